"""What results need from the model that made them."""

from typing import Any, Protocol

import numpy as np

from jaxsur.posterior.standardise import Standardised
from jaxsur.posterior.system import Posterior
from jaxsur.priors._base import Prior, Resolved
from jaxsur.spec.design import Design


class Source(Protocol):
    _design: Design
    _data: Standardised
    _prior: Prior
    _noise: Any
    _resolved: Resolved

    @property
    def _posterior(self) -> Posterior:
        """What the samplers drew from."""

    @property
    def _level_effects(self) -> Any:
        """What draws the effect of each level of a factor, given the parameters."""

    def _assumptions(self) -> list[tuple[str, str]]:
        """What a printed fit says besides its prior."""

    def _posterior_on(self, rows: np.ndarray) -> Posterior:
        """The posterior from the rows in a mask, with the same prior, units and restrictions."""
