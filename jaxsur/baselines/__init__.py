"""Internal: NumPyro models of the same posteriors."""
