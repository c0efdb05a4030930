# Usage: Rscript rsur_gibbs.R FOLDER SWEEPS SEED ROWS P1 P2 ...
# Reads the columns of [y_1 X_1 y_2 X_2 ...] from FOLDER/data. Writes the seconds that rsurGibbs
# took, and then the columns of its draws of beta and Sigma, to FOLDER/draws. Both hold doubles.
library(bayesm)
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
numbers <- as.integer(arguments[-1])
rows <- numbers[3]
widths <- numbers[-(1:3)]

input <- file(file.path(folder, "data"), "rb")
regdata <- lapply(widths, function(p) {
  y <- readBin(input, "double", rows)
  list(y = y, X = matrix(readBin(input, "double", rows * p), rows))
})
close(input)

# The limit of this prior is Jeffreys's. bayesm 3.1-5 ignores Prior$V and reads a global V.
V <- diag(1e-6, length(widths))
prior <- list(betabar = numeric(sum(widths)), A = diag(1e-12, sum(widths)), nu = 1e-9, V = V)

# rsurGibbs prints its K x K prior before it samples, which is no part of the sampler's cost.
sampler <- rsurGibbs
environment(sampler) <- list2env(list(print = invisible), parent = environment(rsurGibbs))
run <- function(sweeps) sampler(list(regdata = regdata), prior, list(R = sweeps, nprint = 0))

sink(nullfile())
if (sum(widths) < 1000) for (i in 1:3) run(2) # R compiles a function on its first calls
set.seed(numbers[2])
seconds <- system.time(draws <- run(numbers[1]))[["elapsed"]]
sink()
writeBin(c(seconds, unclass(draws$betadraw), unclass(draws$Sigmadraw)), file.path(folder, "draws"))
