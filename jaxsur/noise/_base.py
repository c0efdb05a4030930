"""What a model needs from a distribution of errors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from jaxsur.samplers.protocols import Errors
from jaxsur.samplers.standardise import Standardised
from jaxsur.spec.design import Design

Reported = Mapping[str, Mapping[str, Sequence[str]]]


class CovariancePrior(Protocol):
    """|Ω|^(-(df + m + 1) / 2) exp(-tr(scale Ω⁻¹) / 2), in standard coordinates."""

    @property
    def df(self) -> float: ...

    @property
    def scale(self) -> np.ndarray: ...


class Noise(ABC):
    """The type of jaxsur's error distributions. It is not meant to be subclassed elsewhere."""

    @abstractmethod
    def _errors(self, design: Design, data: Standardised, resolved: CovariancePrior) -> Errors:
        """The likelihood of the design's rows, in `data.units`, which more rows may have set."""

    @abstractmethod
    def _describe(self) -> str:
        """One line for a printed model or fit."""

    def _reported(self, design: Design) -> Reported:
        """The arrays added to the draws besides "omega": labels for each one's axes, by name."""
        return {}
