"""What a model needs from a prior."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from jaxsur.samplers.posterior import GaussianPrior
from jaxsur.samplers.standardise import Standardised
from jaxsur.spec.design import Design


class Resolved(NamedTuple):
    """A prior in the standard coordinates of one data set."""

    coefficients: GaussianPrior
    # |Ω|^(-(df + m + 1) / 2) exp(-tr(scale Ω⁻¹) / 2)
    df: float
    scale: np.ndarray
    cautions: tuple[str, ...] = ()


class Prior(ABC):
    """The type of jaxsur's priors. It is not meant to be subclassed elsewhere."""

    @abstractmethod
    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        """Check that the posterior exists, and put the prior into standard coordinates."""

    @abstractmethod
    def _describe(self) -> str:
        """One line for a printed model or fit."""
