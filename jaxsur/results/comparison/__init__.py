"""Information criteria, marginal likelihoods and tables that compare fits."""
