"""The result of a model whose coefficients drift."""

from jaxsur.results.fit import Fit


class DriftingFit(Fit):
    """What `TVP.fit` returns. "beta" holds the coefficients of the last period."""
