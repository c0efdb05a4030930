"""Diagnostics of importance weights. They run on every fit, so they use NumPy alone."""

import math
from typing import NamedTuple

import numpy as np

from jaxsur._words import counted
from jaxsur.runtime.pareto import pareto_k, tail_length

PARETO_K_LIMIT = 0.7
ENOUGH_ESS = 100
_BLOCK = 2**15  # numbers that stay in the cache


class WeightHealth(NamedTuple):
    """`pareto_k` is -inf if the largest weights are equal, and NaN if too few to tell."""

    ess: float
    pareto_k: float
    weight_cv: float


def weight_health(log_weights: np.ndarray) -> WeightHealth:
    """Kish's effective sample size, the Pareto tail index and the coefficient of variation.

    Weights that cannot be normalised (all zero, or any NaN or infinite) have an ESS of zero.
    """
    log_weights = np.asarray(log_weights, np.float64)
    n = len(log_weights)
    top = log_weights.max(initial=-np.inf)
    if not np.isfinite(top):
        return WeightHealth(0.0, math.inf, math.inf)

    # A subsample gives a floor under the tail, which spares sorting all the weights.
    tail = tail_length(n)
    stride = max(1, tail // 32)
    floor = _largest(log_weights[::stride], 96)[0] if stride > 1 else -np.inf
    total = squares = 0.0
    above = []
    for start in range(0, n, _BLOCK):
        block = log_weights[start : start + _BLOCK]
        above.append(block[block > floor])
        weights = block - top
        np.exp(weights, out=weights)
        total += float(weights.sum())
        squares += float(np.einsum("i,i", weights, weights))
    ess = min(total * total / squares, float(n))

    if tail < 5:
        k = math.nan
    elif floor == top and np.count_nonzero(log_weights == top) > tail:
        k = -math.inf
    else:
        candidates = np.concatenate(above)
        k = pareto_k(_largest(candidates if len(candidates) > tail else log_weights, tail + 1))
    return WeightHealth(ess, k, math.sqrt(n / ess - 1))


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """The `count` largest values, in rising order."""
    return np.sort(np.partition(values, len(values) - count)[-count:])


def weight_problem(log_weights: np.ndarray, health: WeightHealth | None = None) -> str | None:
    """Why the weights cannot be trusted, if so. Pass their `health` if it is at hand."""
    positive = int(np.count_nonzero(log_weights > -np.inf))
    return health_problem(health or weight_health(log_weights), len(log_weights), positive)


def health_problem(health: WeightHealth, n: int, positive: int) -> str | None:
    """`weight_problem` for n draws, of which so many have a `positive` weight."""
    ess, k, _ = health
    if ess == 0:
        return "The importance weights are all zero or not finite. Use method='gibbs' or 'nuts'."
    # k ignores scale: among nearly equal weights it can be large and yet move no estimate.
    if k > PARETO_K_LIMIT and ess < positive / 2:
        return (
            f"The importance weights are degenerate (Pareto k = {k:.2f}, above {PARETO_K_LIMIT}; "
            f"effective sample size {ess:,.0f} of {counted(n, 'draw')}), so the estimates and "
            "their Monte Carlo errors are unreliable. Use method='gibbs' or 'nuts'."
        )
    if ess < min(ENOUGH_ESS, n / 4):
        return (
            f"A few draws carry most of the importance weight (effective sample size {ess:,.0f} of "
            f"{counted(n, 'draw')}), so the estimates are unreliable. Ask for more draws, or use "
            "method='gibbs' or 'nuts'."
        )
    return None
