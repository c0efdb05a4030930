"""Internal: tables, formulas and priors turned into plain arrays."""
