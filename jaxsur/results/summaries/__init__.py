"""From draws to tables: moments, quantiles, densities and probabilities."""
