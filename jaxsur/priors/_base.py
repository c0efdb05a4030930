"""What a model needs from a prior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from jaxsur.posterior.protocols import CoefficientPrior
from jaxsur.posterior.standardise import Standardised
from jaxsur.spec.design import Design


class Resolved(NamedTuple):
    """A prior in the standard coordinates of one data set."""

    coefficients: CoefficientPrior
    # |Ω|^(-(df + m + 1) / 2) exp(-tr(scale Ω⁻¹) / 2). A scale of zeros makes it improper, and the
    # model then checks that the posterior exists.
    df: float
    scale: np.ndarray
    # Whether the prior on the coefficients and their hyperparameters integrates.
    proper: bool = True
    # True for each coefficient that the data, with the restrictions, must identify.
    flat: np.ndarray | bool = False
    # The arrays that the prior adds to the draws: labels for each one's axes, by axis name. The
    # elements of a scalar or a vector are summarised, as `key` or `key[label]`.
    reported: Mapping[str, Mapping[str, Sequence[str]]] = {}
    cautions: tuple[str, ...] = ()


class Prior(ABC):
    """The type of jaxsur's priors. It is not meant to be subclassed elsewhere."""

    # Whether the prior needs each equation's own least squares to exist.
    _relies_on_data: ClassVar[bool] = False

    @abstractmethod
    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        """Check the prior against the design, and put it into standard coordinates."""

    @abstractmethod
    def _describe(self) -> str:
        """One line for a printed model or fit."""
