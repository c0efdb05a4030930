"""What a model needs from a prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.protocols import CoefficientPrior, Errors
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors._outliers import misled_covariance
from jaxsur.priors._values import describe
from jaxsur.spec.design import Design
from jaxsur.spec.structure import Structure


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
    # If Ω's prior depends on the coefficients: from β (draws, K), matrices T such that Ω = T'WT,
    # where W has the inverse Wishart above.
    rescale: Callable[[np.ndarray], np.ndarray] | None = None
    # If Ω's prior has hyperparameters: from errors with the prior above, errors that learn them.
    wrap: Callable[[Errors], Errors] | None = None


class Prior(ABC):
    """The type of jaxsur's priors. It is not meant to be subclassed elsewhere.

    >>> isinstance(model.prior, jaxsur.priors.Prior)
    True
    """

    # Whether the prior needs each equation's own least squares to exist.
    _relies_on_data: ClassVar[bool] = False
    # The one method of `fit` that can take the prior, if the others cannot.
    _only_method: ClassVar[str | None] = None

    @abstractmethod
    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        """Check the prior against the design, and put it into standard coordinates."""

    def _resolve_system(
        self, structure: Structure, design: Design, data: Standardised, heavy_tails: bool
    ) -> Resolved:
        """`_resolve` for simultaneous equations, whose errors may have `heavy_tails`."""
        return self._resolve(design, data)

    def _with_outliers(self, resolved: Resolved, design: Design, data: Standardised) -> Resolved:
        """The prior under Student t errors, or a warning if outlying rows have misled it."""
        if not resolved.scale.any():
            return resolved
        cautions = misled_covariance(design, data, resolved.scale)
        return resolved._replace(cautions=(*resolved.cautions, *cautions))

    def _restricted(self, resolved: Resolved, limits: Constraints | None) -> CoefficientPrior:
        """The prior on δ, with whatever its Gibbs step needs to keep to these restrictions."""
        return resolved.coefficients

    def _describe(self) -> str:
        """One line for a printed model or fit."""
        arguments = (f"{name}={describe(value)}" for name, value in given(self).items())
        return f"{type(self).__name__}({', '.join(arguments)})"


def given(instance: Any) -> dict[str, Any]:
    """The arguments of a prior or an error model that are not None."""
    values = {field.name: getattr(instance, field.name) for field in fields(instance) if field.init}
    return {name: value for name, value in values.items() if value is not None}
