"""Direct Monte Carlo: independent weighted draws from a calibrated proposal."""
