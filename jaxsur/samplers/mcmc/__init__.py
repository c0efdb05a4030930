"""Markov chains: Gibbs samplers, and NumPyro's NUTS on the same posteriors."""
