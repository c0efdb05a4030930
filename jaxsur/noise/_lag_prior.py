"""Lag coefficients A (order, m, m) with N(0, sd²) elements, truncated to the stable region.

A is stable if x_t = Σ A_l x_(t-l) dies out. Φ is stationary if it is stable, and Θ is invertible
if -Θ is, so by symmetry the two priors have one normalising constant.
"""

from functools import lru_cache

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.posterior.errors.autoregressive import radius
from jaxsur.runtime.weights import log_mean

_BATCH = 10_000
_MOST_BATCHES = 10
_WANTED_ERROR, _WORST_ERROR = 0.003, 0.03  # of the log of the normalising constant
_LEAST_MASS_TO_DRAW = 1e-3


def stable_draws(
    rng: np.random.Generator, count: int, order: int, sd: float, scale: np.ndarray
) -> np.ndarray:
    """Draws (count, order, m, m) by rejection, in the units of equations of size `scale` (m,)."""
    m, kept = len(scale), list[np.ndarray]()
    if log_stable_mass(order, m, sd)[0] < np.log(_LEAST_MASS_TO_DRAW):
        raise _too_wide(order, m, sd)
    while sum(map(len, kept)) < count:
        a = rng.normal(0, sd, (_BATCH, order, m, m))
        kept.append(a[radius(a) < 1])
    return np.asarray(np.concatenate(kept)[:count] * scale[:, None] / scale)


@lru_cache
def log_stable_mass(order: int, m: int, sd: float) -> tuple[float, float]:
    """The log probability of the stable region under the normal, and its Monte Carlo error.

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
        a = -rng.normal(size=(_BATCH, order, m, m))
        edge = radius(sd * a)[:, None]
        squares = (a**2).sum((2, 3)) / edge ** (2 * lags)
        top = (((np.sqrt(power) + 8) ** 2 / squares) ** (0.5 / lags)).min(1)
        inside = log_integral(squares, np.minimum(top, 1)) - log_integral(squares, top)
        logs = np.append(logs, inside)
        log_mass, error = log_mean(logs)
        if error < _WANTED_ERROR:
            break
    if not error < _WORST_ERROR:
        raise _too_wide(order, m, sd)
    return log_mass, error


def _too_wide(order: int, m: int, sd: float) -> SpecificationError:
    return SpecificationError(
        f"With sd={sd:g}, hardly any of the normal prior on the lag coefficients is stationary "
        f"or invertible. Use sd={1 / np.sqrt(order * m):.2g} or less, or no sd for a flat prior."
    )
