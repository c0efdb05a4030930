# Usage: Rscript rsur_gibbs.R FOLDER SWEEPS SEED ROWS P1 P2 ...
# Reads the columns of [y_1 X_1 y_2 X_2 ...] from FOLDER/data, and reports draws of beta and Sigma.
library(bayesm)
source("timing.R")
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

report(run, c("betadraw", "Sigmadraw"), rehearse = sum(widths) < 1000)
