"""Summaries of a run whose draws pass by in rounds, in memory that does not grow with it."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsur.results.summaries.parameters import Block, Parameters
from jaxsur.results.summaries.statistics import HEAVY_KURTOSIS, at_least_one_draw
from jaxsur.runtime import convergence
from jaxsur.runtime.health import WeightHealth, pareto_k, tail_length
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.threads import Work
from jaxsur.runtime.weights import between_scrambles

_MOST_BINS = 2**13
_ALL_BINS = 2**24  # over all parameters
_BATCHES = 256  # of each chain
_PIECE = 2**15  # draws whose working copies stay in the cache


class Totals(NamedTuple):
    """What is known of all the draws of a run. Arrays have a row for each named parameter.

    Quantiles come from a histogram of z / (1 + |z|), with z = (draw - origin) / scale, whose bins
    cover the whole line. In the bulk they are a few ten-thousandths of a standard deviation wide.
    """

    draws: int
    positive: int  # draws whose weight is not zero
    health: WeightHealth | None  # None for chains
    moments: np.ndarray  # (p, 4): mean, sd, mcse and ess
    frame: np.ndarray  # (p, 4): origin, scale, the least draw and the greatest
    mass: np.ndarray  # (p, bins), without the draws that are exactly zero
    zero: np.ndarray  # (p,), the mass of those

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """(p, levels)"""
        edges = np.linspace(-1, 1, self.mass.shape[1] + 1)
        result = np.empty((len(self.mass), len(levels)))
        for i, (origin, scale, least, greatest) in enumerate(self.frame):
            below = np.append(0, self.mass[i].cumsum())
            wanted = np.multiply(levels, below[-1] + self.zero[i])
            negative = np.interp(_squash(-origin / scale), edges, below)
            above = wanted > negative + self.zero[i]
            squashed = np.interp(wanted - above * self.zero[i], below, edges)
            with np.errstate(divide="ignore"):
                values = origin + scale * squashed / (1 - np.abs(squashed))
            values[(wanted >= negative) & ~above & (self.zero[i] > 0)] = 0
            values[np.equal(levels, 0)] = least
            result[i] = values.clip(least, greatest)
        return result

    def table(self, names: Sequence[str]) -> pd.DataFrame:
        index = pd.Index(list(names), name="parameter")
        return pd.DataFrame(self.moments, index, ["mean", "sd", "mcse", "ess"], copy=True)


def _squash(z: np.ndarray) -> np.ndarray:
    return z / (1 + np.abs(z))


class RunningSums:
    """Sums over the draws so far. `orders` names the parameters that lack a mean or an sd."""

    def __init__(
        self, blocks: Sequence[Block], first: Sample, orders: Mapping[str, float], most: int
    ) -> None:
        self._blocks, self._chains = blocks, first.chains
        parameters = self._parameters(first)
        self._names = list(parameters)
        self._orders = np.array([orders.get(name, np.inf) for name in self._names])
        count = len(self._names)
        self._frame = np.array([_frame(parameters[name]) for name in self._names])
        self._mass = np.zeros((count, int(np.clip(_ALL_BINS // count, 1024, _MOST_BINS))))
        # Σ w z, then Σ w x and Σ w x², the zeros' mass, Σ w x³ and Σ w x⁴; Σ w² x and Σ w² x².
        # x is z, or where that has no variance, its squashed form.
        self._sums, self._squared = np.zeros((count, 6)), np.zeros((count, 2))
        self._weights = np.zeros(2)  # Σ w and Σ w², with w = exp(log weight - top)
        self._top, self._tail, self._tail_length = -np.inf, np.zeros(0), tail_length(most) + 1
        self._batches = np.zeros((count, self._chains or 0, _BATCHES))
        self._batch = 1
        # By scramble, Σ w x of each parameter and then Σ w.
        self._scrambled = np.zeros((count + 1, first.scrambles or 0))
        self.draws = self._positive = 0

    def _parameters(self, sample: Sample) -> Parameters:
        kept = sample.log_weights > -np.inf
        return Parameters(self._blocks, sample.values, None if kept.all() else kept)

    def add(self, sample: Sample) -> None:
        logs = sample.log_weights[sample.log_weights > -np.inf]
        if len(logs):
            weights = self._weigh(logs)
            slots = self._slots(len(logs))
            turns = None
            if count := self._scrambled.shape[1]:
                turns = (self.draws + np.flatnonzero(sample.log_weights > -np.inf)) % count
                self._scrambled[-1] += np.bincount(turns, weights, count)
            add = partial(self._add, self._parameters(sample), weights, slots, turns)
            Work(0, "", False).run([partial(add, i) for i in range(len(self._names))])
        self.draws += len(sample.log_weights)
        self._positive += len(logs)

    def _weigh(self, logs: np.ndarray) -> np.ndarray:
        if (top := logs.max()) > self._top:
            factor, self._top = math.exp(self._top - top), top
            self._weights *= [factor, factor**2]
            self._sums *= factor
            self._mass *= factor
            self._scrambled *= factor
            self._squared *= factor**2
        weights = np.exp(logs - self._top)
        self._weights += [weights.sum(), weights @ weights]
        if self._chains is None:
            full = len(self._tail) == self._tail_length
            tail = np.append(self._tail, logs[logs > self._tail[0]] if full else logs)
            self._tail = np.sort(tail)[-self._tail_length :]
        return weights

    def _slots(self, draws: int) -> np.ndarray | None:
        """The batch of each of a round's sweeps. Batches double whenever a chain outgrows them."""
        if self._chains is None:
            return None
        sweeps = self.draws // self._chains + np.arange(draws // self._chains)
        while len(sweeps) and sweeps[-1] >= _BATCHES * self._batch:
            pairs = self._batches[..., ::2] + self._batches[..., 1::2]
            self._batches = np.concatenate([pairs, np.zeros_like(pairs)], axis=-1)
            self._batch *= 2
        return sweeps // self._batch

    def _add(
        self,
        parameters: Parameters,
        weights: np.ndarray,
        slots: np.ndarray | None,
        turns: np.ndarray | None,
        i: int,
    ) -> None:
        draws, frame, bins = parameters[self._names[i]], self._frame[i], self._mass.shape[1]
        frame[2:] = min(frame[2], draws.min()), max(frame[3], draws.max())
        for start in range(0, len(draws), _PIECE):
            x, w = draws[start : start + _PIECE], weights[start : start + _PIECE]
            zeros = None if x.all() else x == 0
            x -= frame[0]
            x /= frame[1]
            squashed, first = _squash(x), w @ x
            if self._orders[i] <= 2:
                x[:] = squashed
            weighted = w * x
            if turns is not None:
                own = self._scrambled[i]
                own += np.bincount(turns[start : start + _PIECE], weighted, len(own))
            cubed = weighted * x * x
            self._sums[i, 4:] += cubed.sum(), cubed @ x
            self._sums[i, :4] += first, w @ x, weighted @ x, 0 if zeros is None else w[zeros].sum()
            self._squared[i] += weighted @ w, weighted @ weighted
            squashed += 1
            squashed *= np.nextafter(bins / 2, 0)
            mass = w if zeros is None else np.where(zeros, 0, w)
            self._mass[i] += np.bincount(squashed.astype(np.intp), mass, bins)
        if slots is not None:
            for chain, batches in enumerate(self._batches[i]):
                batches += np.bincount(slots, draws[chain * len(slots) :][: len(slots)], _BATCHES)

    def totals(self) -> Totals:
        """With the estimators of `weights.sd_and_ess`; for chains, on the means of batches."""
        total, squares = self._weights
        concentration = squares / total**2
        centre, mean, second, zero, third, fourth = self._sums.T / total
        variance = np.maximum(second - mean**2, 0)
        health = None
        if self._chains is None:
            error = (self._squared[:, 1] - 2 * mean * self._squared[:, 0]) / total**2
            error += mean**2 * concentration
            ess = min(1 / concentration, self.draws)
            k = pareto_k(self._tail[-tail_length(self.draws) - 1 :])
            health = WeightHealth(ess, k, math.sqrt(self.draws / ess - 1))
        else:
            means = self._batches[..., : self.draws // self._chains // self._batch] / self._batch
            share = means[0].size * self._batch / self.draws
            error = (
                share * means.var(axis=(1, 2)) / convergence.ess(means) if means.size else np.nan
            )
        origin, scale, least, greatest = self._frame.T
        sizes = np.full(len(mean), 1 / concentration)
        np.divide(variance, error, out=sizes, where=(greatest > least) & (error != 0))
        fourth = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
        heavy = (fourth > HEAVY_KURTOSIS * variance**2) & (sizes > self._positive)
        sizes[heavy] = min(1 / concentration, self._positive)  # as in `statistics.moments`
        sizes[self._orders <= 2] = np.minimum(sizes[self._orders <= 2], self._positive)
        sd = scale * np.sqrt(variance / (1 - concentration if concentration < 1 else np.nan))
        sd[self._orders <= 2] = np.nan
        centre = np.where(self._orders <= 1, np.nan, origin + scale * centre)
        mcse = sd / np.sqrt(sizes)
        if self._scrambled.size:
            sums = (self._scrambled[:-1] - np.outer(mean, self._scrambled[-1])) / total
            mcse = at_least_one_draw(scale * between_scrambles(sums, self.draws), sd, sizes)
        moments = np.column_stack([centre, sd, mcse, sizes])
        frame, mass = self._frame.copy(), self._mass / total
        return Totals(self.draws, self._positive, health, moments, frame, mass, zero)


def _frame(draws: np.ndarray) -> tuple[float, float, float, float]:
    lower, median, upper = np.quantile(draws, (0.25, 0.5, 0.75))
    return median, upper - lower or np.ptp(draws) or abs(median) or 1.0, np.inf, -np.inf
