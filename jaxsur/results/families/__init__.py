"""What the fit of each family of models adds to `Fit`."""
