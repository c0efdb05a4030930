"""Distributions of the errors."""

from jaxsur.noise._autoregressive import VAR
from jaxsur.noise._base import Noise
from jaxsur.noise._independent import Normal, StudentT
from jaxsur.noise._moving_average import VMA

__all__ = ["VAR", "VMA", "Noise", "Normal", "StudentT"]
