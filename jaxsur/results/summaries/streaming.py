"""Summaries of a run whose draws are not kept, in memory that does not grow with it."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsur.errors import SamplingError
from jaxsur.results.summaries.parameters import Block, Parameters
from jaxsur.results.summaries.statistics import HEAVY_KURTOSIS, at_least_one_draw
from jaxsur.runtime import convergence
from jaxsur.runtime.health import WeightHealth
from jaxsur.runtime.pareto import pareto_k, tail_length
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.tally import BATCHES, Frame, Tally, squash
from jaxsur.runtime.weights import between_scrambles

_MOST_BINS = 2**13
_ALL_BINS = 2**24  # over all parameters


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
            negative = np.interp(squash(-origin / scale), edges, below)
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


class RunningSums:
    """Sums over the draws so far. `orders` names the parameters that lack a mean or an sd."""

    def __init__(
        self, blocks: Sequence[Block], first: Sample, orders: Mapping[str, float], most: int
    ) -> None:
        kept = first.log_weights > -np.inf
        parameters = Parameters(blocks, first.values, None if kept.all() else kept)
        self._names, self._even = list(parameters), bool(first.scrambles)
        self._orders = np.array([orders.get(name, np.inf) for name in self._names])
        origin, scale = np.transpose([_centre_and_spread(parameters[k]) for k in self._names])
        places = tuple({b.key: b.places(first.values)} for b in blocks if b.positions)
        top, tail = np.float64(first.log_weights.max()), np.int32(tail_length(most) + 1)
        frame = Frame(places, origin, scale, self._orders <= 2, top, tail)
        bins = int(np.clip(_ALL_BINS // len(self._names), 1024, _MOST_BINS))
        self.tally = Tally(frame, bins, first.chains)

    def add(self, sample: Sample) -> None:
        self.tally.add_from_host(sample.values, sample.log_weights)

    def totals(self) -> Totals:
        """With the estimators of `weights.sd_and_ess`; for chains, on the means of batches."""
        tally, sums, draws = self.tally, self.tally.sums, self.tally.draws
        (total, squares, positive), powers = sums.weights.sum(-1), sums.powers.sum(-1)
        if not (finite := np.isfinite(powers[0])).all():
            raise SamplingError(
                f"{self._names[finite.argmin()]} or its weight is NaN or infinite in some draws. "
                "Rescale data of extreme size, or use a proper prior such as priors.Adaptive()."
            )
        concentration = squares / total**2
        centre, mean, second, third, fourth, zero = powers[:6] / total
        variance = np.maximum(second - mean**2, 0)
        health = None
        if tally.chains is None:
            error = (powers[7] - 2 * mean * powers[6]) / total**2
            error += mean**2 * concentration
            ess = min(1 / concentration, draws)
            k = pareto_k(sums.tail[-tail_length(draws) - 1 :])
            health = WeightHealth(ess, k, math.sqrt(draws / ess - 1))
        else:
            batches = sums.batches.reshape(len(mean), -1, BATCHES)
            means = batches[..., : draws // tally.chains // tally.batch] / tally.batch
            share = means[0].size * tally.batch / draws
            error = (
                share * means.var(axis=(1, 2)) / convergence.ess(means) if means.size else np.nan
            )
        origin, scale = tally.frame.origin, tally.frame.scale
        least, greatest = sums.extremes.max(-1) * [[-1], [1]]
        sizes = np.full(len(mean), 1 / concentration)
        np.divide(variance, error, out=sizes, where=(greatest > least) & (error != 0))
        fourth = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
        heavy = (fourth > HEAVY_KURTOSIS * variance**2) & (sizes > positive)
        sizes[heavy] = min(1 / concentration, positive)  # as in `statistics.moments`
        sizes[self._orders <= 2] = np.minimum(sizes[self._orders <= 2], positive)
        sd = scale * np.sqrt(variance / (1 - concentration if concentration < 1 else np.nan))
        sd[self._orders <= 2] = np.nan
        centre = np.where(self._orders <= 1, np.nan, origin + scale * centre)
        mcse = sd / np.sqrt(sizes)
        if self._even:
            parts = (sums.powers[1] - np.outer(mean, sums.weights[0])) / total
            mcse = at_least_one_draw(scale * between_scrambles(parts, draws), sd, sizes)
        moments = np.column_stack([centre, sd, mcse, sizes])
        frame, mass = np.column_stack([origin, scale, least, greatest]), sums.mass / total
        return Totals(draws, int(positive), health, moments, frame, mass, zero)


def _centre_and_spread(draws: np.ndarray) -> tuple[float, float]:
    lower, median, upper = np.quantile(draws, (0.25, 0.5, 0.75))
    return median, upper - lower or np.ptp(draws) or abs(median) or 1.0
