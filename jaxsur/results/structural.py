"""The result of fitting simultaneous equations."""

from jaxsur.results.effects import Multipliers
from jaxsur.results.fit import Fit


class StructuralFit(Multipliers, Fit):
    """A `Fit` of simultaneous equations."""
