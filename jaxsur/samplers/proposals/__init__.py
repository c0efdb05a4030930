"""Importance functions: densities that can be drawn from, and refitted to weighted draws."""
