# Usage: Rscript riv_gibbs.R FOLDER SWEEPS SEED ROWS SD DF SCALE
# Reads the columns y, x, z1 and z2 from FOLDER/data, and reports draws of the two equations'
# coefficients and of Sigma, in which x comes first.
library(bayesm)
source("timing.R")
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
numbers <- as.numeric(arguments[-1])
rows <- numbers[3]

columns <- matrix(readBin(file.path(folder, "data"), "double", 4 * rows), rows)
data <- list(y = columns[, 1], x = columns[, 2], z = cbind(1, columns[, 3:4]), w = matrix(1, rows))
precision <- numbers[4]^-2
prior <- list(
  md = numeric(3), Ad = diag(precision, 3), mbg = numeric(2), Abg = diag(precision, 2),
  nu = numbers[5], V = diag(numbers[6], 2)
)
run <- function(sweeps) rivGibbs(data, prior, list(R = sweeps, nprint = 0))

report(run, c("gammadraw", "betadraw", "deltadraw", "Sigmadraw"))
