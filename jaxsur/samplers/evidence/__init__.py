"""Integrals of a posterior and of its prior, for marginal likelihoods."""
