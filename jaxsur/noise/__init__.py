"""Distributions of the errors."""

from jaxsur.noise._autoregressive import VAR
from jaxsur.noise._base import Noise
from jaxsur.noise._independent import Normal, StudentT

__all__ = ["VAR", "Noise", "Normal", "StudentT"]
