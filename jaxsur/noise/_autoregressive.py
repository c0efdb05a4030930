"""Errors that follow a stationary vector autoregression."""

from collections.abc import Sequence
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

# Above this likelihood ratio statistic for a unit root, at least nine in ten runs of 10,000 draws
# give a constant's sd within a tenth of its usual value.
_RULED_OUT = 16
_VISIBLE = 0.005  # a share of the draws near a unit root, for where least squares misses it
_PRIOR_ROWS = 20  # prior draws are judged as those of a sample of this size
_MOST_DRAWS = 4000  # that are examined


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
                "a proper prior such as priors.Adaptive()."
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
                "order, use fewer equations, or use a proper prior such as priors.Adaptive()."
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

    def _rows_spent(self, m: int) -> int:
        return super()._rows_spent(m) + self.order * (self.initial == "conditional")

    def _unit_roots(
        self, design: Design | None, values: Values, weights: np.ndarray
    ) -> Sequence[int]:
        """Those that the least-squares residuals allow, or that the draws come within 1 / n of."""
        kept = np.flatnonzero(weights)
        kept = kept[:: 1 + len(kept) // _MOST_DRAWS]
        phi, shares = values["phi"][kept], weights[kept] / weights[kept].sum()
        n, residuals = _PRIOR_ROWS, None
        if design is not None:
            pairs = zip(design.xs, design.y.T, strict=True)
            n, residuals = len(design.y), np.column_stack([_residuals(x, y) for x, y in pairs])

        def possible(root: int) -> bool:
            signs = float(root) ** np.arange(max(n, self.order + 1))
            if residuals is not None:
                statistic = _unit_root_statistic(residuals * signs[:n, None], self.order)
                if statistic < _RULED_OUT:
                    return True
            # The trace is Σ 1 / (1 - λ) over the eigenvalues λ of Φ(root), whatever the units.
            total = np.einsum("dlij,l->dij", phi, signs[1 : self.order + 1])
            inverse = np.linalg.inv(np.eye(total.shape[1]) * (1 + 1e-12) - total)
            return bool(shares @ (np.einsum("dii->d", inverse) > n + len(total[0])) > _VISIBLE)

        return [root for root in (1, -1) if possible(root)]

    def _stationary_order(self, fitted: bool) -> float:
        """The variance is of order 1 / ε, and the first row's density gives ε the factor √ε."""
        return 3.0 if fitted and self.initial == "stationary" else 2.0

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


def _residuals(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    x = x / np.hypot.reduce(x, axis=0, initial=0).clip(1e-300)
    return np.asarray(y - x @ np.linalg.lstsq(x, y)[0])


def _unit_root_statistic(errors: np.ndarray, order: int) -> float:
    """Johansen's (1988) likelihood ratio statistic for one unit root, -n log(1 - r²).

    r is the least canonical correlation of Δe_t with e_(t-1), given the earlier differences.
    """
    n, changes = len(errors) - order, np.diff(errors, axis=0)
    earlier = np.hstack([np.empty((n, 0)), *(changes[k : k + n] for k in range(order - 1))])
    left, right = (
        np.linalg.qr(_residuals(earlier, each))[0] for each in (changes[-n:], errors[-n - 1 : -1])
    )
    r = np.linalg.svd(left.T @ right, compute_uv=False)[-1]
    return float(-n * np.log(max(1 - r**2, 1e-300)))


def _initial_regression(values: Values, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and residual covariance of e_row on e_(row-1), ..., e_0, for row < order."""
    m, total = values["phi"].shape[-1], stationary(side_by_side(values["phi"]), values["omega"])
    earlier = slice(m, m * (row + 1))
    slopes = np.linalg.solve(total[:, earlier, earlier], total[:, earlier, :m]).swapaxes(1, 2)
    return slopes, total[:, :m, :m] - slopes @ total[:, earlier, :m]
