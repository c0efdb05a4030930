"""Priors on the coefficients and the error covariance."""

from jaxsur.priors._base import Prior
from jaxsur.priors._default import Jeffreys, Weak

__all__ = ["Jeffreys", "Prior", "Weak"]
