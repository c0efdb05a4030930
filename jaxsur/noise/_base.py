"""What a model needs from a distribution of errors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, Protocol

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.noise._lag_prior import stable_draws
from jaxsur.posterior.errors.autoregressive import radius
from jaxsur.posterior.protocols import Errors
from jaxsur.posterior.standardise import Standardised
from jaxsur.spec.design import Design
from jaxsur.spec.series import require_consecutive

Values = Mapping[str, np.ndarray]  # draws by name, in the data's units, with the draws first
Reported = Mapping[str, Mapping[str, Sequence[str]]]


class CovariancePrior(Protocol):
    """The prior |Ω|^(-(df + m + 1) / 2) exp(-tr(scale Ω⁻¹) / 2), in standard coordinates."""

    @property
    def df(self) -> float: ...

    @property
    def scale(self) -> np.ndarray: ...


class Noise(ABC):
    """The type of jaxsur's error distributions. It is not meant to be subclassed elsewhere.

    >>> isinstance(model.noise, jaxsur.noise.Noise)
    True
    """

    @abstractmethod
    def _errors(self, design: Design, data: Standardised, resolved: CovariancePrior) -> Errors:
        """The likelihood of the design's rows, in `data.units`, which more rows may have set."""

    @abstractmethod
    def _describe(self) -> str:
        """One line for a printed model or fit."""

    def _reported(self, design: Design) -> Reported:
        """The arrays added to the draws besides "omega": labels for each one's axes, by name."""
        return {}

    def _may_have_unit_root(self, errors: Errors) -> bool:
        """Whether the data behind `errors`, which `_errors` made, leave room for a unit root."""
        return False

    def _degrees_of_freedom(self, values: Values) -> np.ndarray | None:
        """ν (draws,) if the errors are Student t, and None if they are normal."""
        return None

    def _admits(self, values: Values) -> bool:
        """Whether averages of draws are values that the parameters can take."""
        return True

    def _error_order(self, values: Values, weights: np.ndarray) -> float:
        """The order below which an error has moments, given the coefficients and Ω."""
        return np.inf

    def _rows_spent(self, m: int) -> int:
        """The degrees of freedom that each of m equations loses to this error model."""
        return 0

    def _unit_roots(
        self, design: Design | None, values: Values, weights: np.ndarray
    ) -> Sequence[int]:
        """Which of the roots 1 and -1 a run can come near. Prior draws have no `design`."""
        return ()

    def _stationary_order(self, fitted: bool) -> float:
        """The order below which an error has moments if a unit root is possible."""
        return np.inf


class Serial(Noise):
    """Errors that depend on earlier ones; Ω is the covariance of their innovations.

    Results know them through these methods, in NumPy and in the data's units.
    """

    order: int
    sd: float | None  # of the normal prior on each lag coefficient; None for a flat prior
    _key: ClassVar[str]  # the lag coefficients' name in the draws
    _sign: ClassVar[int]  # that makes them those of a stable autoregression

    def _reported(self, design: Design) -> Reported:
        lags, labels = [str(lag) for lag in range(1, self.order + 1)], design.labels
        return {self._key: {"lag": lags, "equation": labels, "other_equation": labels}}

    def _admits(self, values: Values) -> bool:
        """The stable region is not convex, with several equations or more than two lags."""
        return bool((radius(self._sign * values[self._key]) < 1).all())

    def _rows_spent(self, m: int) -> int:
        """Stability bounds the effects of an error's own lags, but not those of the others'."""
        return self.order * (m - 1) if self.sd is None else 0

    @property
    def _memory(self) -> int | None:
        """How many of the latest errors the next one depends on; None for all."""
        return None

    @property
    def _proper(self) -> bool:
        """Whether the prior of the dynamics is proper, and normalised but for `_log_mass`."""
        return self.sd is not None

    def _log_mass(self, m: int) -> tuple[float, float]:
        """The log integral of that prior as `log_density` has it, and its Monte Carlo error."""
        return 0.0, 0.0

    @abstractmethod
    def _expected(self, values: Values, errors: np.ndarray) -> np.ndarray:
        """E[e_t | earlier errors], (draws, t + 1, m), for errors (draws, t, m) and the next."""

    def _unexpected(self, values: Values, positions: np.ndarray) -> np.ndarray:
        """Var[e_t | earlier errors] at some rows of the fit: (draws, m, m), or one for each row."""
        return values["omega"]

    @abstractmethod
    def _stationary(self, values: Values) -> np.ndarray:
        """The covariance (draws, m, m) of an error whose neighbours are unknown."""

    def _prior_draws(
        self, rng: np.random.Generator, count: int, scale: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The reported arrays under a proper prior, for equations of size `scale` (m,)."""
        assert self.sd is not None
        return {self._key: self._sign * stable_draws(rng, count, self.order, self.sd, scale)}

    def _check_series(self, design: Design) -> None:
        """Refuse all but complete, unweighted rows of consecutive periods."""
        what = f"{type(self).__name__} errors"
        if design.observed is not None:
            raise SpecificationError(
                f"{what} cannot be combined with missing='impute'. Fill in the missing values, or "
                "keep one complete stretch of rows."
            )
        if design.weights is not None:
            raise SpecificationError(f"{what} cannot be combined with weights. Leave them out.")
        require_consecutive(design, what)
