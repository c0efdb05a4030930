"""Priors on the coefficients and the error covariance."""

from jaxsur.priors._base import Prior
from jaxsur.priors._default import Jeffreys, Weak
from jaxsur.priors._hierarchical import Hierarchical

__all__ = ["Hierarchical", "Jeffreys", "Prior", "Weak"]
