"""Posterior summaries of plain arrays (parameters, draws), weighted or in chains.

`moments` and `quantiles` also take (fits, parameters, draws), with weights (fits, draws).
"""

from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.runtime import convergence, weights
from jaxsur.runtime.convergence import SHORTEST_CHAIN, by_chain
from jaxsur.runtime.weights import Scrambles

LEVELS = (0.025, 0.5, 0.975)
_BLOCK = 2**19  # numbers summarised at once
HEAVY_KURTOSIS = 20  # above that of any chi-square; one remote draw gives hundreds

Columns = dict[str, np.ndarray]


class Layout(NamedTuple):
    """How the draws came about: independently, perhaps with weights, or in chains."""

    weights: np.ndarray | None = None  # positive, summing to one; None if they are equal
    chains: int | None = None  # laid out as in `Sample`
    scrambles: Scrambles | None = None  # if the draws are evenly spread

    def error(self, terms: np.ndarray) -> float:
        """The standard deviation of a sum of centred terms, one for each draw."""
        if self.scrambles is not None:
            return float(self.scrambles.error(terms))
        return float(np.sqrt(terms @ terms / convergence.efficiency(terms, self.chains)))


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


def moments(draws: np.ndarray, layout: Layout) -> Columns:
    """Mean, sd, mcse and ess, and r_hat for chains.

    mcse = sd / √ess, unless the draws are evenly spread, for which ess takes no credit.
    """
    mean, scale, deviations = weights.centred(draws, layout.weights)
    sd, ess = weights.sd_and_ess(deviations, layout.weights)
    sd, r_hat = scale * sd, {}
    if layout.chains is not None:
        chains = by_chain(deviations, layout.chains)
        ess = convergence.ess(chains)
        r_hat["r_hat"] = np.where(scale > 0, convergence.r_hat(chains), 1)
    _limit_heavy_tailed(ess, deviations, layout.weights)
    mcse = sd / np.sqrt(ess)
    if layout.scrambles is not None:
        deviations *= (
            1 / draws.shape[-1] if layout.weights is None else layout.weights[..., None, :]
        )
        mcse = at_least_one_draw(scale * layout.scrambles.error(deviations), sd, ess)
    return {"mean": mean, "sd": sd, "mcse": mcse, "ess": ess, **r_hat}


def at_least_one_draw(mcse: np.ndarray, sd: np.ndarray, ess: np.ndarray) -> np.ndarray:
    """Scrambles can all count alike, as for an indicator, and yet be off by part of a draw."""
    return np.asarray(np.maximum(mcse, sd / ess))


def errors(draws: np.ndarray, layout: Layout, levels: tuple[float, ...] = LEVELS) -> Columns:
    """The Monte Carlo errors of the sd and of quantiles, from those of e² and of indicators."""
    _, scale, deviations = weights.centred(draws, layout.weights)
    squares = moments(deviations**2, layout)
    result = {"sd_mcse": scale * squares["mcse"] / (2 * np.sqrt(squares["mean"].clip(1e-300)))}
    size = draws.shape[1] if layout.weights is None else 1 / (layout.weights @ layout.weights)
    for level in levels:
        # The slope of the quantile function, over as far as a quantile of random draws may be off.
        reach = 2 * np.sqrt(level * (1 - level) / size)
        low, high = max(level - reach, 0), min(level + reach, 1)
        below, at, above = weights.quantiles(draws, layout.weights, (low, level, high))
        error = moments((draws <= at[:, None]).astype(float), layout)["mcse"]
        result[f"{level_name(level)}_mcse"] = error * (above - below) / (high - low or np.nan)
    return result


def _limit_heavy_tailed(ess: np.ndarray, deviations: np.ndarray, shares: np.ndarray | None) -> None:
    """Give Kish's ESS to a heavy-tailed quantity whose own exceeds the draws.

    Where one remote draw carries the variance, Σ w e² / Σ w² e² is 1 / w for that draw's weight,
    which may be any size. An indicator is bounded, so its ESS stands however rare it is.
    """
    size = deviations.shape[-1]
    count = size if shares is None else np.count_nonzero(shares, axis=-1, keepdims=True)
    for index in zip(*np.nonzero(ess > count), strict=True):
        row, w = (
            deviations[index],
            np.full(size, 1 / size) if shares is None else shares[index[:-1]],
        )
        squares = row * row
        heavy = (w * squares) @ squares > HEAVY_KURTOSIS * (w @ squares) ** 2
        if heavy and ((row > row.min()) & (row < row.max())).any():
            ess[index] = min(1 / (w @ w), size)


def level_name(level: float) -> str:
    return f"q{100 * level:.12g}"


def quantiles(draws: np.ndarray, layout: Layout, levels: tuple[float, ...] = LEVELS) -> Columns:
    """Columns such as q2.5; with weights, the inverse of the weighted distribution function."""
    values = weights.quantiles(draws, layout.weights, levels) if levels else ()
    return {level_name(level): row for level, row in zip(levels, values, strict=True)}


def modes(draws: np.ndarray, layout: Layout) -> Columns:
    """The draw nearest the peak of a binned Gaussian kernel estimate of each marginal density."""
    size = draws.shape[1] if layout.weights is None else 1 / np.square(layout.weights).sum()
    lower, result, upper = weights.quantiles(draws, layout.weights, (0.25, 0.5, 0.75))
    bins, reach = 4001, 8  # the grid spans `reach` interquartile ranges each side of the median
    # A mode wants a wider bandwidth than a density does: n^(-1/7) rather than n^(-1/5).
    bandwidth = 0.6 * size ** (-1 / 7) * bins / (2 * reach)
    kernel = np.exp(-0.5 * (np.arange(-1000, 1001) / bandwidth) ** 2)
    for i in np.flatnonzero(upper > lower):
        row = (draws[i] - result[i]) / (upper[i] - lower[i])
        mass, edges = np.histogram(row, bins, (-reach, reach), weights=layout.weights)
        peak = np.convolve(mass, kernel, "same").argmax()
        result[i] = draws[i, np.abs(row - edges[peak : peak + 2].mean()).argmin()]
    return {"mode": result}


def geweke(draws: np.ndarray, layout: Layout) -> Columns:
    """Geweke's (1992) z: the first tenth of the chains against their last half."""
    stacked = by_chain(weights.centred(draws, None)[2], layout.chains or 1)
    length = stacked.shape[2]
    if length < 2 * SHORTEST_CHAIN:
        return {"geweke": np.full(len(draws), np.nan)}
    early = stacked[..., : max(SHORTEST_CHAIN, length // 10)]
    late = stacked[..., -(length // 2) :]
    difference = early.mean(axis=(1, 2)) - late.mean(axis=(1, 2))
    variance = sum(part.var(axis=(1, 2), ddof=1) / convergence.ess(part) for part in (early, late))
    return {"geweke": difference / np.sqrt(np.maximum(variance, 1e-24))}


def scores(row: np.ndarray, probabilities: np.ndarray | None) -> np.ndarray:
    """The normal scores of one quantity's draws, which have all moments whatever its tails."""
    from scipy.special import ndtri

    mass, places = weights.distinct_masses(row, probabilities)
    below = (mass.cumsum() - mass / 2) / mass.sum()
    return np.asarray(ndtri(below.clip(1e-12, 1 - 1e-12)))[places]


def existing_moments(draws: np.ndarray, layout: Layout, orders: np.ndarray) -> Columns:
    """`moments`, with NaN for those not below each row's order; its ESS is then that of ranks."""
    result = moments(draws, layout)
    heavy = np.flatnonzero((orders <= 2) & (result["sd"] > 0))
    if len(heavy):
        ranked = np.array([scores(draws[i], layout.weights) for i in heavy])
        result["ess"][heavy] = np.minimum(moments(ranked, layout)["ess"], draws.shape[1])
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
        located = pd.DataFrame(quantiles(block, layout, levels))
        parts.append(summary_table(estimates, located))
    return pd.concat(parts, ignore_index=True)
