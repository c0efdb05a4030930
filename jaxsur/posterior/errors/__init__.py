"""The mathematics of each error model; see `protocols.Errors`."""
