# Usage: Rscript many.R FOLDER SETS SWEEPS BURN_IN ROWS P1 P2 ...
# Reads each data set's columns [y_1 X_1 y_2 X_2 ...] from FOLDER/data, and runs rsurGibbs on one
# after another. Writes the seconds of those calls, and then each set's kept draws, to FOLDER/draws.
library(bayesm)
arguments <- commandArgs(trailingOnly = TRUE)
numbers <- as.integer(arguments[-1])
sweeps <- numbers[2]
rows <- numbers[4]
widths <- numbers[-(1:4)]

input <- file(file.path(arguments[1], "data"), "rb")
equation <- function(p) {
  list(y = readBin(input, "double", rows), X = matrix(readBin(input, "double", rows * p), rows))
}
sets <- replicate(numbers[1], list(regdata = lapply(widths, equation)), simplify = FALSE)
close(input)

# The prior, the global V and the silenced print are explained in rsur_gibbs.R.
V <- diag(1e-6, length(widths))
prior <- list(betabar = numeric(sum(widths)), A = diag(1e-12, sum(widths)), nu = 1e-9, V = V)
environment(rsurGibbs) <- list2env(list(print = invisible), parent = environment(rsurGibbs))
run <- function(set) rsurGibbs(set, prior, list(R = sweeps, nprint = 0))

sink(nullfile())
for (i in 1:3) run(sets[[1]]) # R compiles a function on its first calls
set.seed(1)
seconds <- system.time(fits <- lapply(sets, run))[["elapsed"]]
sink()
kept <- (numbers[3] + 1):sweeps
draws <- lapply(fits, function(fit) cbind(unclass(fit$betadraw), unclass(fit$Sigmadraw))[kept, ])
writeBin(c(seconds, unlist(draws)), file.path(arguments[1], "draws"))
