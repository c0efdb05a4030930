"""Errors that follow a stationary vector autoregression."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

import numpy as np

from jaxsur.errors import ImproperPosteriorError, SpecificationError
from jaxsur.noise._base import Serial, Values
from jaxsur.noise._lag_prior import log_stable_mass
from jaxsur.posterior.errors.autoregressive import AutoregressiveErrors, side_by_side, stationary
from jaxsur.posterior.protocols import Errors
from jaxsur.posterior.standardise import Standardised, in_units
from jaxsur.spec.arguments import choice, real, whole
from jaxsur.spec.design import Design


@dataclass(frozen=True)
class VAR(Serial):
    """Stationary errors e_t = Φ_1 e_(t-1) + ... + Φ_order e_(t-order) + u_t, with u_t ~ N(0, Ω).

    Φ is uniform on the stationary region or, with `sd`, normal about zero and truncated to it, in
    units of each equation's least-squares residuals. The first `order` errors come from the
    stationary distribution; `initial="conditional"` takes them as given, as Chib and Greenberg
    (1995) do, and needs a proper prior on the coefficients.

    >>> print(jaxsur.SUR("consump ~ income", data, noise=jaxsur.noise.VAR(2)))
    SUR...VAR(2) (uniform, stationary start)...
    """

    order: int = 1
    _: KW_ONLY
    sd: float | None = None
    initial: str = "stationary"
    _key, _sign = "phi", 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", whole("order", self.order, 1))
        if self.sd is not None:
            object.__setattr__(self, "sd", real("sd", self.sd, 0))
        choice("initial", self.initial, ("stationary", "conditional"))

    def _errors(self, design: Design, data: Standardised, resolved: Any) -> Errors:
        self._check_series(design)
        exact, (n, m) = self.initial == "stationary", design.y.shape
        if not exact and np.any(resolved.flat) and max(data.sizes) > 0:
            raise ImproperPosteriorError(
                "With initial='conditional', a constant or a trend drops out of the likelihood at "
                "a unit root, so a flat prior can leave no posterior. Use initial='stationary', or "
                "a proper prior such as priors.Weak()."
            )
        least = self.order * (m + 1) + 1
        if not resolved.scale.any() and n >= least:
            # With fewer, some combination of the innovations can be made to vanish.
            x = np.hstack([x / np.abs(x).max(0).clip(1e-300) for x in design.xs])
            lags = np.hstack([np.roll(x, lag, 0) for lag in range(self.order + 1)])[self.order :]
            rank = np.linalg.matrix_rank(lags) if lags.size else 0
            least += m - 1 + min(x.shape[1], rank)
        if n < least:
            raise ImproperPosteriorError(
                f"VAR({self.order}) errors need at least {least} rows here, not {n}. Lower the "
                "order, use fewer equations, or use a proper prior such as priors.Weak()."
            )
        rows = in_units(design.y, design.xs, n, data.units)
        return AutoregressiveErrors.build(
            rows, self.order, resolved.df, resolved.scale, self.sd, exact
        )

    def _describe(self) -> str:
        prior = "uniform" if self.sd is None else f"sd={self.sd:g}"
        return f"VAR({self.order}) ({prior}, {self.initial} start)"

    @property
    def _memory(self) -> int:
        return self.order

    def _may_have_unit_root(self, errors: Errors) -> bool:
        return cast(AutoregressiveErrors, errors).persistent

    def _log_mass(self, m: int) -> tuple[float, float]:
        if self.initial == "conditional":
            raise SpecificationError(
                "With initial='conditional' the first rows have no density, so there is no "
                "marginal likelihood. Use initial='stationary', or jaxsur.partial_bayes_factor."
            )
        assert self.sd is not None
        return log_stable_mass(self.order, m, self.sd)

    def _expected(self, values: Values, errors: np.ndarray) -> np.ndarray:
        count, t, m = errors.shape
        result = np.zeros((count, t + 1, m))
        for lag in range(1, min(self.order, t) + 1):
            result[:, lag:] += errors[:, : t + 1 - lag] @ values["phi"][:, lag - 1].swapaxes(1, 2)
        for row in range(1, min(self.order, t + 1)):
            earlier = errors[:, row - 1 :: -1].reshape(count, -1, 1)
            result[:, row] = (_initial_regression(values, row)[0] @ earlier)[..., 0]
        return result

    def _unexpected(self, values: Values, positions: np.ndarray) -> np.ndarray:
        if positions.min() >= self.order:
            return values["omega"]
        result = np.repeat(values["omega"][:, None], len(positions), axis=1)
        for at in np.flatnonzero(positions < self.order):
            result[:, at] = _initial_regression(values, positions[at])[1]
        return result

    def _stationary(self, values: Values) -> np.ndarray:
        return _initial_regression(values, 0)[1]


def _initial_regression(values: Values, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and residual covariance of e_row on e_(row-1), ..., e_0, for row < order."""
    m, total = values["phi"].shape[-1], stationary(side_by_side(values["phi"]), values["omega"])
    earlier = slice(m, m * (row + 1))
    slopes = np.linalg.solve(total[:, earlier, earlier], total[:, earlier, :m]).swapaxes(1, 2)
    return slopes, total[:, :m, :m] - slopes @ total[:, earlier, :m]
