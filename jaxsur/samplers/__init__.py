"""Internal: the samplers, composed from kernels and run by one driver."""
