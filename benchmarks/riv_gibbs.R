# Usage: Rscript riv_gibbs.R FOLDER SWEEPS SEED ROWS SD DF SCALE
# Reads the columns y, x, z1 and z2 from FOLDER/data. Writes the seconds that rivGibbs took, and
# then its draws of the coefficient of x, to FOLDER/draws. Both hold doubles.
library(bayesm)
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

sink(nullfile())
for (i in 1:3) run(2) # R compiles a function on its first calls
set.seed(numbers[2])
seconds <- system.time(draws <- run(numbers[1]))[["elapsed"]]
sink()
writeBin(c(seconds, as.vector(draws$betadraw)), file.path(folder, "draws"))
