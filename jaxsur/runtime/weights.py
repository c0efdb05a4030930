"""Importance weights in NumPy, with the draws on the last axis. `kernels` has the same in JAX.

Draws (..., quantities, draws) go with normalised `weights` (..., draws), or None if they are equal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_QUANTILE_BINS = 1024
_SORTED_DRAWS = 2500  # with more, a histogram finds a quantile sooner than a full sort


class Scrambles(NamedTuple):
    """Draw t of a run belongs to scramble t % number. Only different scrambles are independent."""

    number: int
    kept: np.ndarray | None = None  # (all the run's draws,): those at hand, if not all

    def among(self, chosen: np.ndarray | None) -> "Scrambles":
        """For those of the draws at hand that are in a mask."""
        if chosen is None or self.kept is None:
            return self if chosen is None else self._replace(kept=chosen)
        kept = self.kept.copy()
        kept[self.kept] = chosen
        return self._replace(kept=kept)

    def members(self, draws: int) -> list[np.ndarray]:
        """Each scramble's positions among the draws at hand."""
        turns = (np.arange(draws) if self.kept is None else np.flatnonzero(self.kept)) % self.number
        return [np.flatnonzero(turns == turn) for turn in np.unique(turns)]

    def sums(self, terms: np.ndarray) -> np.ndarray:
        """(..., count) from terms (..., draws)."""
        if self.kept is not None:
            terms, given = np.zeros((*terms.shape[:-1], len(self.kept))), terms
            terms[..., self.kept] = given
        rounds, spare = divmod(terms.shape[-1], self.number)
        whole = terms[..., : rounds * self.number].reshape(*terms.shape[:-1], rounds, self.number)
        sums = whole.sum(axis=-2)
        sums[..., :spare] += terms[..., rounds * self.number :]
        return np.asarray(sums)

    def error(self, terms: np.ndarray) -> np.ndarray:
        """The standard error of the sum of terms (..., draws) that are centred to sum to zero."""
        draws = terms.shape[-1] if self.kept is None else len(self.kept)
        return between_scrambles(self.sums(terms), draws)


def between_scrambles(sums: np.ndarray, draws: int) -> np.ndarray:
    """`Scrambles.error`, from each scramble's sum (..., scrambles)."""
    count = min(sums.shape[-1], draws)
    return np.asarray(np.sqrt(np.vecdot(sums, sums) * count / (count - 1 or np.nan)))


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """w / Σw."""
    return _log_sum_and_shares(log_weights)[1]


def positive(log_weights: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """A mask of the draws that have weight (None if all), and their weights (None if equal)."""
    weights = normalised(log_weights)
    kept = None if weights.all() else weights > 0
    weights = weights if kept is None else weights[kept]
    return kept, None if weights.min() == weights.max() else weights


def effective_size(log_weights: np.ndarray) -> np.ndarray:
    """Kish's (Σw)² / Σw²; zero for weights that cannot be normalised."""
    with np.errstate(invalid="ignore"):
        weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    squares = np.einsum("...d,...d->...", weights, weights)
    return np.asarray(np.nan_to_num(weights.sum(axis=-1) ** 2 / squares))


def log_mean(log_weights: np.ndarray, scrambles: int | None = None) -> tuple[float, float]:
    """The log of the mean of a run's weights (draws,), and its Monte Carlo error."""
    top = log_weights.max()
    weights = np.exp(log_weights - top)
    mean = weights.mean()
    error = weights.std() / np.sqrt(len(weights))
    if scrambles is not None:
        error = Scrambles(scrambles).error(weights - mean) / len(weights)
    return float(top + np.log(mean)), float(error / mean)


def log_average(log_values: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log f̄, for f̄ = Σ w f / Σw, and each draw's term w (f / f̄ - 1) / Σw in its error."""
    log_total, weights = _log_sum_and_shares(log_weights)
    log_sum, shares = _log_sum_and_shares(log_weights + log_values)
    shares -= weights
    return log_sum - log_total, shares


def _log_sum_and_shares(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    top = log_weights.max(axis=-1, keepdims=True)
    weights = np.exp(log_weights - top)
    total = weights.sum(axis=-1, keepdims=True)
    weights /= total
    return (top + np.log(total))[..., 0], weights


def tempered(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Normalised weights, flattened if need be until their ESS is `least` or an eighth of them."""
    offsets = log_weights - log_weights.max()
    for power in 0.75 ** np.arange(60):
        weights = np.exp(power * offsets)
        weights /= weights.sum()
        if 1 / (weights @ weights) >= min(least, len(weights) / 8):
            break
    return weights


def resample(log_weights: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """The positions of `count` draws, by systematic resampling, in random order."""
    edges = np.cumsum(normalised(log_weights))
    reached = np.minimum(np.floor(edges / edges[-1] * count + rng.random()), count).astype(np.intp)
    return rng.permutation(np.repeat(np.arange(len(edges)), np.diff(reached, prepend=0)))


def centred(draws: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """Means, ranges, and (x - mean) / range, whose squares neither overflow nor underflow.

    Subtracting one of the draws keeps the digits that differ, and leaves a constant exactly zero.
    """
    origin = draws[..., :1]
    if weights is not None:
        origin = np.take_along_axis(draws, weights.argmax(axis=-1)[..., None, None], -1)
    deviations = draws - origin
    scale = np.ptp(deviations, axis=-1)
    deviations /= np.where(scale > 0, scale, 1)[..., None]
    if weights is None:
        shift = deviations.mean(axis=-1)
    else:
        shift = np.einsum("...pd,...d->...p", deviations, weights)
    deviations -= shift[..., None]
    return origin[..., 0] + scale * shift, scale, deviations


def sd_and_ess(deviations: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviation of independent centred draws e, and the ESS of their mean.

    sd² = Σ w e² / (1 - Σ w²), which has Bessel's correction when the weights are equal, and
    ESS = Σ w e² / Σ w² e², from the delta-method variance of a ratio (Geweke 1989).
    """
    n = deviations.shape[-1]
    if weights is None:
        squares = np.einsum("...d,...d->...", deviations, deviations)
        return np.sqrt(squares / (n - 1 or np.nan)), np.full(squares.shape, float(n))
    concentration = np.einsum("...d,...d->...", weights, weights)[..., None]
    weighted = deviations * weights[..., None, :]
    variance = np.einsum("...d,...d->...", weighted, deviations)
    error = np.einsum("...d,...d->...", weighted, weighted)
    ess = np.ones_like(error) / concentration
    np.divide(variance, error, out=ess, where=(error > 0) & (concentration < 1))
    return np.sqrt(variance / np.where(concentration < 1, 1 - concentration, np.nan)), ess


def quantiles(draws: np.ndarray, weights: np.ndarray | None, levels: Sequence[float]) -> np.ndarray:
    """(levels, ..., quantities): the inverse of the weighted distribution function."""
    if weights is None:
        return np.quantile(draws, levels, axis=-1)
    result = np.empty((len(levels), *draws.shape[:-1]))
    if draws.shape[-1] > _SORTED_DRAWS:
        for index in np.ndindex(draws.shape[:-1]):
            result[:, *index] = _binned_quantiles(draws[index], weights[index[:-1]], levels)
        return result
    order = draws.argsort(axis=-1)
    mass = np.empty(draws.shape)
    for index in np.ndindex(weights.shape[:-1]):
        weights[index][order[index]].cumsum(axis=-1, out=mass[index])
    for i, level in enumerate(levels):
        place = (mass >= level * mass[..., -1:]).argmax(axis=-1, keepdims=True)
        result[i] = np.take_along_axis(draws, np.take_along_axis(order, place, -1), -1)[..., 0]
    return result


def _binned_quantiles(row: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Exact, but sorting only the histogram bin that holds each level."""
    pilot = np.sort(row[:: max(1, len(row) // 1000)])
    low, high = pilot[len(pilot) // 100], pilot[-1 - len(pilot) // 100]
    bins = ((row.clip(low, high) - low) / (high - low or 1) * _QUANTILE_BINS).astype(np.uint16)
    below = np.append(0, np.bincount(bins, weights).cumsum())
    result = np.empty(len(levels))
    for i, target in enumerate(np.multiply(levels, below[-1])):
        chosen = max(int(below.searchsorted(target)) - 1, 0)
        inside = np.flatnonzero(bins == chosen)
        inside = inside[row[inside].argsort()]
        mass = below[chosen] + weights[inside].cumsum()
        result[i] = row[inside[mass[:-1].searchsorted(target)]]
    return result


def distinct_masses(row: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each distinct value of a quantity, in rising order, and each draw's place."""
    places = np.unique(row, return_inverse=True)[1]
    return np.bincount(places, weights), places
