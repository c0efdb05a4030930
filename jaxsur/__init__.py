"""Bayesian systems of regression equations in JAX."""
