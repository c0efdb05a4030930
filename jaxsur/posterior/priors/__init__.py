"""The mathematics of each prior on the coefficients; see `protocols.CoefficientPrior`."""
