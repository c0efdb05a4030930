"""The result of fitting simultaneous equations."""

from jaxsur.results.fit import Fit


class StructuralFit(Fit):
    """A `Fit` of simultaneous equations."""
