"""The generalised Pareto tail of importance weights: its index, and the smoothing that it gives.

The fit is Zhang and Stephens's (2009), and the rest follows Vehtari et al. (2024).
"""

import math

import numpy as np

from jaxsur.runtime.weights import normalised

_GRID_VALUES = 2**17  # worked on at once
_ROUNDING = 1e-9  # within which log weights are equal


def tail_length(draws: int, efficiency: float = 1.0) -> int:
    """How many of the largest weights make the tail. `efficiency` is a chain's ESS a draw."""
    return math.ceil(min(draws / 5, 3 * math.sqrt(draws / efficiency)))


def pareto_k(log_tail: np.ndarray) -> float:
    """`log_tail` is sorted, and its first element is the cutoff."""
    return _fitted(log_tail)[0]


def smoothed(log_weights: np.ndarray, efficiency: float) -> tuple[np.ndarray, float]:
    """Log weights (draws,) with the fitted quantiles in place of their tail, and Pareto k."""
    count = tail_length(len(log_weights), efficiency) + 1
    places = np.argpartition(log_weights, -count)[-count:]
    places = places[log_weights[places].argsort()]
    cutoff, top = log_weights[places[[0, -1]]]
    k, scale, size = _fitted(log_weights[places]) if np.isfinite(top) else (math.inf, 0.0, 0)
    if k == -math.inf and np.ptp(log_weights) > _ROUNDING:  # a chain that stuck at its largest
        k = math.inf
    if not math.isfinite(k):
        return log_weights, k
    exponential = -np.log1p(-(np.arange(size) + 0.5) / size)
    with np.errstate(over="ignore"):  # no weight may exceed the largest raw one anyway
        excess = scale * (np.expm1(k * exponential) / k if k else exponential)
    result = log_weights.copy()
    result[places[-size:]] = top + np.log(np.minimum(excess + np.exp(cutoff - top), 1))
    return result, k


def _fitted(log_tail: np.ndarray) -> tuple[float, float, int]:
    """k, the scale as a share of the largest weight, and how many weights exceed the cutoff."""
    log_tail = log_tail - log_tail[-1]
    if log_tail[np.isfinite(log_tail)][0] > -_ROUNDING:
        return -math.inf, math.nan, 0
    excess = np.exp(log_tail[1:]) - np.exp(log_tail[0])
    excess = excess[excess > 1e-300]
    if (n := len(excess)) < 5:
        return math.inf, math.nan, n
    points = 30 + int(math.sqrt(n))
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = grid / (3 * excess[int(n / 4 + 0.5) - 1]) + 1 / excess[-1]
    grid, step = grid[grid != 0], max(1, _GRID_VALUES // n)
    parts = (grid[first : first + step, None] for first in range(0, len(grid), step))
    shapes = np.concatenate([np.log1p(-part * excess).sum(1) for part in parts]) / n
    point = grid @ normalised(n * (np.log(-grid / shapes) - shapes - 1))
    k = np.log1p(-point * excess).mean()
    return float((n * k + 5) / (n + 10)), float(-k / point), n
