"""Errors that are a moving average of innovations."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from jaxsur.errors import ImproperPosteriorError, ResourceError, SpecificationError
from jaxsur.noise._base import CovariancePrior, Reported, Serial, Values, lag_axes
from jaxsur.posterior.errors.moving_average import MovingAverageErrors
from jaxsur.posterior.errors.moving_average_mode import radius
from jaxsur.posterior.protocols import Errors
from jaxsur.posterior.standardise import Standardised, in_units
from jaxsur.runtime.machine import available_memory
from jaxsur.spec.arguments import real, whole
from jaxsur.spec.design import Design

_BATCH = 10_000
_MOST_BATCHES = 10
_WANTED_ERROR, _WORST_ERROR = 0.003, 0.03  # of the log of the truncation constant
_LEAST_MASS_TO_DRAW = 1e-3


@dataclass(frozen=True)
class VMA(Serial):
    """Errors e_t = u_t + Θ_1 u_(t-1) + ... + Θ_order u_(t-order), with u = 0 before the first row.

    The innovations u are normal with covariance Ω. The prior on Θ is flat on the invertible
    region. With `sd`, it is N(0, sd²) for each element, cut down to that region, when each
    equation is divided by its least-squares residual standard deviation.
    """

    order: int = 1
    sd: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", whole("order", self.order, 1))
        if self.sd is not None:
            object.__setattr__(self, "sd", real("sd", self.sd, 1e-8))

    def _errors(self, design: Design, data: Standardised, resolved: CovariancePrior) -> Errors:
        self._check_series(design)
        (n, m), count = design.y.shape, sum(data.sizes)
        size = self.order * m * m
        # With no more rows than this, some combination of the innovations can vanish altogether.
        least = 0 if resolved.scale.any() else count + size + m
        if self.sd is None:
            least = max(least, max(data.sizes) + (self.order + 1) * m + 1)
        if n < least:
            raise ImproperPosteriorError(
                f"VMA({self.order}) errors need {least} rows under this prior, and there are {n}. "
                "Lower the order, or use priors.Weak() with noise.VMA(sd=0.5)."
            )
        if (needed := 32 * n * m * (size + 1) * (count + 1)) > available_memory():
            raise ResourceError(
                f"VMA({self.order}) errors need {needed / 1e9:,.1f} GB for this system, which is "
                "more than is free. Lower the order, or use fewer equations or noise.VAR."
            )
        rows = in_units(design.y, design.xs, n, data.units)
        log_mass = 0.0 if self.sd is None else log_invertible_mass(self.order, m, self.sd)
        return MovingAverageErrors.build(
            rows, resolved.df, resolved.scale, self.order, self.sd, log_mass
        )

    def _describe(self) -> str:
        prior = "flat" if self.sd is None else f"normal with sd={self.sd:g}"
        return f"VMA({self.order}), invertible, theta {prior}"

    def _reported(self, design: Design) -> Reported:
        return {"theta": lag_axes(design, self.order)}

    @property
    def _proper(self) -> bool:
        return self.sd is not None

    def _expected(self, values: Values, errors: np.ndarray) -> np.ndarray:
        draws, n, m = errors.shape
        expected = np.zeros((max(draws, len(values["theta"])), n + self.order, m))
        for t in range(n):
            u = errors[:, t] - expected[:, t]
            expected[:, t + 1 : t + 1 + self.order] += np.einsum("dlij,dj->dli", values["theta"], u)
        return expected[:, : n + 1]

    def _stationary(self, values: Values) -> np.ndarray:
        theta, omega = values["theta"], values["omega"]
        return np.asarray(omega + (theta @ omega[:, None] @ theta.swapaxes(-1, -2)).sum(1))

    def _prior_draws(
        self, rng: np.random.Generator, count: int, scale: np.ndarray
    ) -> dict[str, np.ndarray] | None:
        if self.sd is None:
            return None
        m = len(scale)
        if log_invertible_mass(self.order, m, self.sd) < np.log(_LEAST_MASS_TO_DRAW):
            raise _too_wide(self.order, m, self.sd)
        kept: list[np.ndarray] = []
        while sum(map(len, kept)) < count:
            theta = rng.normal(0, self.sd, (_BATCH, self.order, m, m))
            kept.append(theta[radius(theta) < 1])
        return {"theta": np.concatenate(kept)[:count] * scale[:, None] / scale}


@lru_cache
def log_invertible_mass(order: int, m: int, sd: float) -> float:
    """The log probability that Θ with N(0, sd²) elements is invertible.

    The curve (c A_1, c² A_2, ...) through a point A on the region's edge is inside it for c < 1.
    Curves are simulated, and the probability along each is found by quadrature.
    """
    rng, lags = np.random.default_rng(0), np.arange(1, order + 1)
    power = m * m * lags.sum()
    nodes, weights = np.polynomial.legendre.leggauss(64)

    def log_integral(squares: np.ndarray, top: np.ndarray) -> np.ndarray:
        c = top[:, None] * (nodes + 1) / 2
        terms = (power - 1) * np.log(c) + np.log(weights * top[:, None])
        for lag in lags:
            terms -= squares[:, lag - 1, None] * c ** (2 * lag) / 2
        return np.asarray(np.logaddexp.reduce(terms, axis=1))

    logs = np.zeros(0)
    for _ in range(_MOST_BATCHES):
        theta = rng.normal(size=(_BATCH, order, m, m))
        edge = radius(sd * theta)[:, None]
        squares = (theta**2).sum((2, 3)) / edge ** (2 * lags)
        top = (((np.sqrt(power) + 8) ** 2 / squares) ** (0.5 / lags)).min(1)
        inside = log_integral(squares, np.minimum(top, 1)) - log_integral(squares, top)
        logs = np.append(logs, inside)
        shares = np.exp(logs - logs.max())
        if (error := shares.std() / shares.mean() / np.sqrt(len(logs))) < _WANTED_ERROR:
            break
    if not error < _WORST_ERROR:
        raise _too_wide(order, m, sd)
    return float(logs.max() + np.log(shares.mean()))


def _too_wide(order: int, m: int, sd: float) -> SpecificationError:
    return SpecificationError(
        f"With sd={sd:g}, hardly any of the normal prior on theta is invertible. Use "
        f"sd={1 / np.sqrt(order * m):.2g} or less, or leave sd out for a flat prior."
    )
