"""Quick checks on weights and chains. They run on every fit, so they use NumPy alone."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxsur.runtime.sample import Sample

PARETO_K_LIMIT = 0.7
_R_HAT_LIMIT = 1.05
_ENOUGH_ESS = 100
_BLOCK = 2**15  # numbers that stay in the cache
_SCREENED_DRAWS = 2048
_TOLERATED_INEFFICIENCY = 4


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


def tail_length(draws: int) -> int:
    """How many of the largest weights give the Pareto index."""
    return math.ceil(min(draws / 5, 3 * math.sqrt(draws)))


def pareto_k(log_tail: np.ndarray) -> float:
    """Zhang and Stephens's (2009) estimate, with the prior of Vehtari et al. (2024).

    `log_tail` is sorted, and its first element is the cutoff.
    """
    log_tail = log_tail - log_tail[-1]
    if log_tail[np.isfinite(log_tail)][0] > -1e-9:  # equal but for rounding
        return -math.inf
    excess = np.exp(log_tail[1:]) - np.exp(log_tail[0])
    excess = excess[excess > 1e-300]
    n = len(excess)
    if n < 5:
        return math.inf
    points = 30 + int(math.sqrt(n))
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = grid / (3 * excess[int(n / 4 + 0.5) - 1]) + 1 / excess[-1]
    grid = grid[grid != 0]
    shapes = np.array([np.log1p(-point * excess).sum() for point in grid]) / n
    profile = n * (np.log(-grid / shapes) - shapes - 1)
    posterior = np.exp(profile - profile.max())
    k = np.log1p(-(grid @ posterior / posterior.sum()) * excess).mean()
    return float((n * k + 5) / (n + 10))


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
            f"effective sample size {ess:,.0f} of {n:,} draws), so the estimates and their Monte "
            "Carlo errors are unreliable. Use method='gibbs' or 'nuts'."
        )
    if ess < min(_ENOUGH_ESS, n / 4):
        return (
            f"A few draws carry most of the importance weight (effective sample size {ess:,.0f} "
            f"of {n:,} draws), so the estimates are unreliable. Ask for more draws, or use "
            "method='gibbs' or 'nuts'."
        )
    return None


def _position(key: str, index: tuple[int, ...]) -> str:
    return f"{key}[{','.join(map(str, index))}]" if index else key


def chain_problem(
    sample: "Sample", name: Callable[[str, tuple[int, ...]], str] = _position
) -> str | None:
    """Why the chains cannot be trusted, if so; `name` names an element of `sample.values`."""
    if sample.chains is None:
        return None
    problems = [_mixing_problem(sample, sample.chains, name)]
    if divergences := int(sample.statistics.get("divergences", 0)):
        problems.append(
            f"{divergences:,} of the transitions after warm-up diverged, so the draws may miss "
            "part of the posterior. Raise `warmup`, or compare with another method."
        )
    return " ".join(filter(None, problems)) or None


def _mixing_problem(
    sample: "Sample", chains: int, name: Callable[[str, tuple[int, ...]], str]
) -> str | None:
    length = len(sample.log_weights) // chains
    if length < 4:
        return (
            f"The chains are too short ({length} draws each) to tell whether they have converged. "
            "Ask for more draws or fewer chains."
        )
    half = length // 2
    kept = min(half, max(16, _SCREENED_DRAWS // (2 * chains)))
    starts = (length * np.arange(chains)[:, None] + [0, length - half]).ravel()
    rows = np.add.outer(starts, np.arange(kept) * half // kept)

    screens = {}
    step = max(1, _BLOCK // rows.size)
    for key, value in sample.values.items():
        thinned = np.moveaxis(value, 0, -1)[..., rows].reshape(-1, *rows.shape)
        parts = [_screen(thinned[i : i + step]) for i in range(0, len(thinned), step)]
        if parts:
            screens[key] = np.hstack(parts)
    r_hat, ess = np.hstack(list(screens.values()))
    if np.isinf(ess).all():
        return "The chains never moved from their starting point. Use another method."

    def worst(flat: int) -> str:
        for key, screen in screens.items():  # noqa: B007
            if flat < screen.shape[1]:
                break
            flat -= screen.shape[1]
        return name(key, tuple(map(int, np.unravel_index(flat, sample.values[key].shape[1:]))))

    # The variance between well-mixed chains is a chi-square. Laurent and Massart's (2000) bound
    # on it keeps the chance of any false alarm below 1 in 1,000, however many parameters there are.
    rarity = math.log(2000 * len(r_hat)) / (2 * chains - 1)
    by_chance = (1 + 2 * math.sqrt(rarity) + 2 * rarity) * max(
        _TOLERATED_INEFFICIENCY / half, 1 / kept
    )
    remedy = "Ask for more draws and a longer `warmup`, or use another method."
    if r_hat.max() > max(_R_HAT_LIMIT, math.sqrt(1 + by_chance)):
        return (
            f"The chains have not converged: split R-hat is about {r_hat.max():.3g} for "
            f"{worst(int(r_hat.argmax()))}, so the estimates are unreliable. {remedy}"
        )
    if ess.min() < min(_ENOUGH_ESS, chains * length / 10):
        return (
            f"The chains mix slowly: the effective sample size is about {ess.min():.0f} for "
            f"{worst(int(ess.argmin()))}, so the estimates are unreliable. {remedy}"
        )
    return None


def _screen(halves: np.ndarray) -> np.ndarray:
    """R-hat and a first-order autoregression's ESS, (2, p), for (p, half chains, draws).

    A constant, such as a restricted coefficient, gets an R-hat of 1 and an infinite ESS.
    """
    values = np.array(halves, np.float64, order="C")
    values -= values[:, :1, :1].copy()
    scale = np.abs(values).max(axis=(1, 2))
    moving = scale > 0
    values = values[moving] / scale[moving, None, None]
    values -= values.mean(axis=(1, 2), keepdims=True)
    size = values.shape[1] * values.shape[2]

    steps = np.diff(values)
    variance = np.einsum("pcd,pcd->p", values, values) / size
    gap = np.einsum("pcd,pcd->p", steps, steps) / math.prod(steps.shape[1:]) / (2 * variance)
    result = np.tile([[1.0], [np.inf]], len(halves))
    # Folding shows chains that agree on the centre but not on the spread.
    result[0, moving] = np.maximum(_r_hat(values), _r_hat(np.abs(values)))
    result[1, moving] = size * gap / np.maximum(2 - gap, 1)
    return result


def _r_hat(values: np.ndarray) -> np.ndarray:
    _, chains, n = values.shape
    means = values.mean(axis=2)
    centred = values - means[..., None]
    within = np.einsum("pcd,pcd->p", centred, centred) / (chains * (n - 1))
    return np.sqrt((n - 1) / n + means.var(axis=1, ddof=1) / np.maximum(within, 1e-24))
