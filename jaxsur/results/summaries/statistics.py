"""Posterior summaries of plain arrays (parameters, draws), weighted or in chains."""

from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.results.summaries import arviz_adapter

LEVELS = (0.025, 0.5, 0.975)
_BLOCK = 2**19  # numbers summarised at once
_QUANTILE_BINS = 1024

Columns = dict[str, np.ndarray]


class Layout(NamedTuple):
    """How the draws came about: independently, perhaps with weights, or in chains."""

    weights: np.ndarray | None = None  # positive, summing to one; None if they are equal
    chains: int | None = None  # laid out as in `Sample`


def normalise(log_weights: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """A mask of the draws that have weight (None if all), and their weights (None if equal)."""
    weights = np.exp(log_weights - log_weights.max())
    kept = None if weights.all() else weights > 0
    if kept is not None:
        weights = weights[kept]
    return kept, None if weights.min() == 1 else weights / weights.sum()


def resample(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As many positions as there are weights, by systematic resampling, in random order."""
    n = len(log_weights)
    edges = np.cumsum(np.exp(log_weights - log_weights.max()))
    reached = np.minimum(np.floor(edges / edges[-1] * n + rng.random()), n).astype(np.intp)
    return rng.permutation(np.repeat(np.arange(n), np.diff(reached, prepend=0)))


def check_levels(levels: Iterable[float] | float) -> tuple[float, ...]:
    given = tuple(levels) if np.iterable(levels) else (levels,)  # type: ignore[arg-type]
    checked = [float(level) for level in given if isinstance(level, Real)]
    if len(checked) < len(given) or not all(0 <= level <= 1 for level in checked):
        raise SpecificationError(
            f"`levels` must be probabilities from 0 to 1, such as (0.05, 0.95), not {levels!r}."
        )
    return tuple(dict.fromkeys(checked))


def tabulate(
    statistic: Callable[[np.ndarray, Layout], Columns],
    draws: Mapping[str, np.ndarray],
    layout: Layout,
) -> pd.DataFrame:
    """A statistic's columns by name, from a block of rows at a time so that memory is bounded."""
    rows = iter(draws.values())
    parts = []
    for first in rows:
        block = np.array([first, *islice(rows, _BLOCK // len(first))], np.float64)
        parts.append(statistic(block, layout))
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return pd.DataFrame(columns, pd.Index(list(draws), name="parameter"))


def summary_table(estimates: pd.DataFrame, *locations: pd.DataFrame) -> pd.DataFrame:
    """The columns of `moments`, with quantiles or modes set between mcse and ess."""
    return pd.concat([estimates.iloc[:, :3], *locations, estimates.iloc[:, 3:]], axis=1).copy()


def _standardise(draws: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Means, scales, and deviations of order one whose squares neither overflow nor underflow.

    Subtracting one of the draws keeps the digits that differ, and leaves a constant exactly zero.
    """
    weights = layout.weights
    origin = draws[:, 0 if weights is None else weights.argmax()]
    deviations = draws - origin[:, None]
    scale = np.ptp(deviations, axis=1)
    deviations /= np.where(scale > 0, scale, 1)[:, None]
    shift = deviations.mean(axis=1) if weights is None else np.einsum("pd,d", deviations, weights)
    deviations -= shift[:, None]
    return origin + scale * shift, scale, deviations


def _by_chain(draws: np.ndarray, chains: int) -> np.ndarray:
    length = draws.shape[1] // chains
    return draws[:, : chains * length].reshape(len(draws), chains, length)


def moments(draws: np.ndarray, layout: Layout) -> Columns:
    """Mean, sd, mcse and ess = (sd / mcse)², and r_hat for chains.

    With weights w, mcse² = Σ w² (x - mean)², the delta-method variance of a ratio (Geweke 1989).
    Like sd², it is divided by 1 - Σ w², which is Bessel's correction when the weights are equal.
    """
    weights, chains = layout
    n = draws.shape[1]
    mean, scale, deviations = _standardise(draws, layout)
    if weights is None:
        concentration = 1 / n
        variance = np.einsum("pd,pd->p", deviations, deviations) / n
        ess = np.full(len(draws), float(n))
    else:
        concentration = float(np.einsum("d,d", weights, weights))
        weighted = deviations * weights
        variance = np.einsum("pd,pd->p", weighted, deviations)
        error = np.einsum("pd,pd->p", weighted, weighted)
        ess = np.full(len(draws), 1 / concentration)
        np.divide(variance, error, out=ess, where=(error > 0) & (concentration < 1))
    convergence = {}
    if chains is not None:
        stacked = _by_chain(deviations, chains)
        ess = arviz_adapter.ess(stacked)
        convergence["r_hat"] = np.where(scale > 0, arviz_adapter.r_hat(stacked), 1)
    # One draw says nothing of the spread.
    sd = scale * np.sqrt(variance / (1 - concentration if concentration < 1 else np.nan))
    return {"mean": mean, "sd": sd, "mcse": sd / np.sqrt(ess), "ess": ess, **convergence}


def _quantiles(draws: np.ndarray, layout: Layout, levels: tuple[float, ...]) -> np.ndarray:
    if layout.weights is None:
        return np.quantile(draws, levels, axis=1)
    return np.column_stack([_weighted_quantiles(row, layout.weights, levels) for row in draws])


def _weighted_quantiles(
    row: np.ndarray, weights: np.ndarray, levels: tuple[float, ...]
) -> np.ndarray:
    """Exact, but sorting only the histogram bin that holds each level: a full sort is slow."""
    pilot = np.sort(row[:: max(1, len(row) // 1000)])
    low, high = pilot[len(pilot) // 100], pilot[-1 - len(pilot) // 100]
    bins = ((row.clip(low, high) - low) / (high - low or 1) * _QUANTILE_BINS).astype(np.uint16)
    below = np.append(0, np.bincount(bins, weights).cumsum())
    result = np.empty(len(levels))
    for i, target in enumerate(np.multiply(levels, below[-1])):
        chosen = max(int(below.searchsorted(target)) - 1, 0)
        members = np.flatnonzero(bins == chosen)
        members = members[row[members].argsort()]
        mass = below[chosen] + weights[members].cumsum()
        result[i] = row[members[mass[:-1].searchsorted(target)]]
    return result


def level_name(level: float) -> str:
    return f"q{100 * level:.12g}"


def quantiles(draws: np.ndarray, layout: Layout, levels: tuple[float, ...] = LEVELS) -> Columns:
    """Columns such as q2.5; with weights, the inverse of the weighted distribution function."""
    values = _quantiles(draws, layout, levels)
    return {level_name(level): row for level, row in zip(levels, values, strict=True)}


def modes(draws: np.ndarray, layout: Layout) -> Columns:
    """The draw nearest the peak of a binned Gaussian kernel estimate of each marginal density."""
    weights = layout.weights
    size = draws.shape[1] if weights is None else 1 / np.square(weights).sum()
    lower, result, upper = _quantiles(draws, layout, (0.25, 0.5, 0.75))
    bins, reach = 4001, 8  # the grid spans `reach` interquartile ranges each side of the median
    # A mode wants a wider bandwidth than a density does: n^(-1/7) rather than n^(-1/5).
    bandwidth = 0.6 * size ** (-1 / 7) * bins / (2 * reach)
    kernel = np.exp(-0.5 * (np.arange(-1000, 1001) / bandwidth) ** 2)
    for i in np.flatnonzero(upper > lower):
        row = (draws[i] - result[i]) / (upper[i] - lower[i])
        mass, edges = np.histogram(row, bins, (-reach, reach), weights=weights)
        peak = np.convolve(mass, kernel, "same").argmax()
        result[i] = draws[i, np.abs(row - edges[peak : peak + 2].mean()).argmin()]
    return {"mode": result}


def geweke(draws: np.ndarray, layout: Layout) -> Columns:
    """Geweke's (1992) z: the first tenth of the chains against their last half."""
    stacked = _by_chain(_standardise(draws, layout)[2], layout.chains or 1)
    length = stacked.shape[2]
    if length < 2 * arviz_adapter.SHORTEST_CHAIN:
        return {"geweke": np.full(len(draws), np.nan)}
    early = stacked[..., : max(arviz_adapter.SHORTEST_CHAIN, length // 10)]
    late = stacked[..., -(length // 2) :]
    difference = early.mean(axis=(1, 2)) - late.mean(axis=(1, 2))
    variance = sum(
        part.var(axis=(1, 2), ddof=1) / arviz_adapter.ess(part) for part in (early, late)
    )
    return {"geweke": difference / np.sqrt(np.maximum(variance, 1e-24))}


def scores(row: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The normal scores of one quantity's draws, which have all moments whatever its tails."""
    from scipy.special import ndtri

    places = np.unique(row, return_inverse=True)[1]
    mass = np.bincount(places, weights)
    return np.asarray(ndtri(((mass.cumsum() - mass / 2) / mass.sum()).clip(1e-12, 1 - 1e-12)))[
        places
    ]


def existing_moments(draws: np.ndarray, layout: Layout, orders: np.ndarray) -> Columns:
    """`moments`, with NaN for those not below each row's order; its ESS is then that of ranks."""
    result = moments(draws, layout)
    heavy = np.flatnonzero((orders <= 2) & (result["sd"] > 0))
    if len(heavy):
        ranked = np.array([scores(draws[i], layout.weights) for i in heavy])
        result["ess"][heavy] = moments(ranked, layout)["ess"]
        result["sd"][heavy] = result["mcse"][heavy] = np.nan
        result["mean"][heavy[orders[heavy] <= 1]] = np.nan
    return result


def describe(
    draws: np.ndarray, layout: Layout, levels: tuple[float, ...], orders: np.ndarray
) -> pd.DataFrame:
    """The summary of an array (quantities, draws) whose moments exist below `orders`."""
    parts, step = [], 1 + _BLOCK // draws.shape[1]
    for start in range(0, len(draws), step):
        block = np.array(draws[start : start + step], np.float64, order="C")
        estimates = pd.DataFrame(existing_moments(block, layout, orders[start : start + step]))
        located = pd.DataFrame(quantiles(block, layout, levels) if levels else {})
        parts.append(summary_table(estimates, located))
    return pd.concat(parts, ignore_index=True)
