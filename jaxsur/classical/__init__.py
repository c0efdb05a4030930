"""Classical estimators in NumPy, from least squares to full-information maximum likelihood."""
