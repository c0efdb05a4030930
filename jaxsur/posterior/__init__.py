"""What is sampled: densities and conditionals in standard coordinates, and their modes."""
