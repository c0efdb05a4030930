"""Priors on the coefficients and the error covariance."""

from jaxsur.priors._adaptive import Adaptive
from jaxsur.priors._base import Prior
from jaxsur.priors._conjugate import RecursiveConjugate
from jaxsur.priors._custom import Custom
from jaxsur.priors._default import Jeffreys, Weak
from jaxsur.priors._drifting import Drifting
from jaxsur.priors._hierarchical import Hierarchical
from jaxsur.priors._minnesota import Minnesota
from jaxsur.priors._normal import Normal
from jaxsur.priors._selection import SpikeSlab
from jaxsur.priors._shrinkage import Shrinkage

__all__ = [
    "Adaptive",
    "Custom",
    "Drifting",
    "Hierarchical",
    "Jeffreys",
    "Minnesota",
    "Normal",
    "Prior",
    "RecursiveConjugate",
    "Shrinkage",
    "SpikeSlab",
    "Weak",
]
