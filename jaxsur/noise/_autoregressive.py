"""Errors that follow a stationary vector autoregression."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxsur.errors import ImproperPosteriorError, SpecificationError
from jaxsur.noise._base import Reported, Serial, Values, lag_axes
from jaxsur.posterior.errors.autoregressive import AutoregressiveErrors, radius, stationary
from jaxsur.posterior.protocols import Errors
from jaxsur.posterior.standardise import Standardised, in_units
from jaxsur.spec.arguments import choice, real, whole
from jaxsur.spec.design import Design

_BATCH = 4096
_LEAST_MASS = 0.01  # of the stationary region, under a prior that is simulated
_COUNTED = 20_000  # stationary draws behind the estimate of that mass


@dataclass(frozen=True)
class VAR(Serial):
    """Stationary errors e_t = Φ_1 e_(t-1) + ... + Φ_order e_(t-order) + u_t, with u_t ~ N(0, Ω).

    Φ is uniform on the stationary region or, with `sd`, normal about zero and truncated to it, in
    units of each equation's least-squares residuals. The first `order` errors come from the
    stationary distribution; `initial="conditional"` takes them as given, as Chib and Greenberg
    (1995) do, and needs a proper prior on the coefficients.
    """

    order: int = 1
    _: KW_ONLY
    sd: float | None = None
    initial: str = "stationary"

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", whole("order", self.order, 1))
        choice("initial", self.initial, ("stationary", "conditional"))
        if self.sd is not None:
            object.__setattr__(self, "sd", real("sd", self.sd, 0))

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

    def _reported(self, design: Design) -> Reported:
        return {"phi": lag_axes(design, self.order)}

    @property
    def _memory(self) -> int:
        return self.order

    @property
    def _proper(self) -> bool:
        return self.sd is not None

    def _log_mass(self, m: int) -> tuple[float, float]:
        if self.initial == "conditional":
            raise SpecificationError(
                "With initial='conditional' the first rows have no density, so there is no "
                "marginal likelihood. Use initial='stationary', or jaxsur.partial_bayes_factor."
            )
        share = self._truncated(np.random.default_rng(0), _COUNTED, m)[1]
        return math.log(share), math.sqrt((1 - share) / _COUNTED)

    def _prior_draws(
        self, rng: np.random.Generator, count: int, scale: np.ndarray
    ) -> dict[str, np.ndarray]:
        m = len(scale)
        a = self._truncated(rng, count, m)[0].reshape(count, m, self.order, m)
        return {"phi": a.swapaxes(1, 2) * (scale[:, None] / scale)}

    def _truncated(self, rng: np.random.Generator, count: int, m: int) -> tuple[np.ndarray, float]:
        """Prior draws (count, m, order m), and the share of the normal that is stationary."""
        assert self.sd is not None
        kept, found = [], 0
        while found < count:
            a = self.sd * rng.standard_normal((_BATCH, m, self.order * m))
            kept.append(a[radius(a) < 1])
            found += len(kept[-1])
            if found < _LEAST_MASS * _BATCH * len(kept):
                raise SpecificationError(
                    f"With sd={self.sd:g}, under {_LEAST_MASS:.0%} of the prior is stationary, too "
                    f"little to simulate. Use about sd={0.7 / math.sqrt(m * self.order):.2g}."
                )
        return np.concatenate(kept)[:count], found / (_BATCH * len(kept))

    def _expected(self, values: Values, errors: np.ndarray) -> np.ndarray:
        count, t, m = errors.shape
        result = np.zeros((count, t + 1, m))
        for lag in range(1, min(self.order, t) + 1):
            result[:, lag:] += errors[:, : t + 1 - lag] @ values["phi"][:, lag - 1].swapaxes(1, 2)
        for row in range(1, min(self.order, t + 1)):
            earlier = errors[:, row - 1 :: -1].reshape(count, -1, 1)
            result[:, row] = (_early(values, row)[0] @ earlier)[..., 0]
        return result

    def _unexpected(self, values: Values, positions: np.ndarray) -> np.ndarray:
        if positions.min() >= self.order:
            return values["omega"]
        result = np.repeat(values["omega"][:, None], len(positions), axis=1)
        for at in np.flatnonzero(positions < self.order):
            result[:, at] = _early(values, positions[at])[1]
        return result

    def _stationary(self, values: Values) -> np.ndarray:
        return _early(values, 0)[1]


def _early(values: Values, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The regression of an error on the `row` before it, latest first, and what it leaves."""
    count, _, m, _ = values["phi"].shape
    total = stationary(values["phi"].swapaxes(1, 2).reshape(count, m, -1), values["omega"])
    earlier = slice(m, m * (row + 1))
    slopes = np.linalg.solve(total[:, earlier, earlier], total[:, earlier, :m]).swapaxes(1, 2)
    return slopes, total[:, :m, :m] - slopes @ total[:, earlier, :m]
