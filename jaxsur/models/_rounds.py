"""Runs made in rounds: those that keep only some draws, and those that go on to a target ESS."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.results.checks import Check
from jaxsur.results.draws import Draws
from jaxsur.results.summaries.streaming import RunningSums
from jaxsur.runtime.driver import Run
from jaxsur.runtime.memory import require_memory
from jaxsur.runtime.sample import Sample
from jaxsur.spec.arguments import real, whole

_FIRST_ROUND = 10_000  # enough for `auto` to judge the weights, and to place the histograms
_MOST_GROWTH = 8  # an ESS estimated from few draws is rough
_MOST_INEFFICIENCY = 200  # draws for each effective one, unless max_draws says otherwise

Result = TypeVar("Result", bound=Draws)


class Goal(NamedTuple):
    keep: int | None
    ess: float | None
    least: int  # draws
    most: int
    unit: int  # every round but the last holds a multiple of this, so that chains stay even

    @property
    def first_round(self) -> int:
        if self.keep is None:
            return self.least
        return min(self.least, _rounded_up(max(self.keep, _FIRST_ROUND), self.unit))


def _rounded_up(count: float, unit: int) -> int:
    return math.ceil(count / unit) * unit


def checked_goal(
    run: Run, keep: int | None, target_ess: float | None, max_draws: int | None
) -> Goal | None:
    """None if one round, kept whole, is all that is asked for."""
    unit = run.chain_count
    if keep is not None:
        keep = whole("keep", keep, run.chains or 1)
    if target_ess is None:
        if max_draws is not None:
            raise SpecificationError("max_draws limits target_ess. Give both, or only draws.")
        streamed = keep is not None and keep < run.draws
        return Goal(keep, None, run.draws, run.draws, unit) if streamed else None
    ess = real("target_ess", target_ess, above=0)
    if max_draws is None:
        most = max(run.draws, math.ceil(_MOST_INEFFICIENCY * ess))
    else:
        most = whole("max_draws", max_draws, unit)
    return Goal(keep, ess, min(_rounded_up(run.draws, unit), most), most, unit)


class _KeptDraws:
    """The first `keep` independent draws, or `keep` draws of chains thinned evenly, or all."""

    def __init__(self, keep: int | None, first: Sample) -> None:
        self._keep, self._chains, self._scrambles = keep, first.chains or 1, first.scrambles
        self._independent = first.chains is None
        self._parts: list[dict[str, np.ndarray]] = []  # of arrays (..., chains, sweeps)
        self._seen, self._held, self._stride = 0, 0, 1

    def expect(self, draws: int) -> int:
        """Thin chains enough for so many more draws, and say to every how many sweeps."""
        sweeps, keep = self._seen + draws // self._chains, self._keep or math.inf
        while not self._independent and -(-sweeps // self._stride) > 2 * max(
            keep / self._chains, 1
        ):
            if self._parts:
                self._parts = [{name: v[..., ::2].copy() for name, v in self._joined().items()}]
            self._held, self._stride = -(-self._held // 2), 2 * self._stride
        return self._stride

    def add(self, sample: Sample, thinned_from: int | None = None) -> None:
        """A sample may be what the stride leaves of so many draws."""
        length = len(sample.log_weights) // self._chains
        chosen = np.arange(length)
        if thinned_from is None:
            stride = self.expect(len(sample.log_weights))
            chosen = chosen[-self._seen % stride :: stride]
        self._seen += length if thinned_from is None else thinned_from // self._chains
        if self._independent and self._keep is not None:
            chosen = chosen[: self._keep - self._held]
        if not len(chosen):
            return
        part = {}
        for name, value in (sample.values | {"": sample.log_weights}).items():
            value = np.moveaxis(value[: self._chains * length], 0, -1)
            value = value.reshape(*value.shape[:-1], self._chains, length)
            part[name] = value if len(chosen) == length else value.take(chosen, -1)
        self._parts.append(part)
        self._held += len(chosen)

    @property
    def wanted(self) -> int:
        """How many of the next draws must come to the host, if any do."""
        if self._keep is None:
            return sys.maxsize
        return self._keep - self._held if self._independent else 0

    def _joined(self) -> dict[str, np.ndarray]:
        if len(self._parts) > 1:
            names = self._parts[0]
            self._parts = [{k: np.concatenate([p[k] for p in self._parts], -1) for k in names}]
        return self._parts[0]

    def sample(self, statistics: dict[str, float]) -> Sample:
        joined, held = self._joined(), self._held * self._chains
        values = {name: value.reshape(*value.shape[:-2], held) for name, value in joined.items()}
        if self._keep is not None and self._keep < held:
            length, spare = divmod(self._keep, self._chains)
            count = length + (spare > 0)
            starts = self._held * np.arange(self._chains)[:, None]
            grid = starts + np.arange(count) * self._held // count
            chosen = np.append(grid[:, :length], grid[:spare, -1])
            values = {name: value.take(chosen, -1) for name, value in values.items()}
        values = {name: np.moveaxis(value, -1, 0) for name, value in values.items()}
        log_weights = values.pop("")
        chains = None if self._independent else self._chains
        return Sample(values, log_weights, chains, statistics, scrambles=self._scrambles)


def in_rounds(sample: Sample, finish: Callable[[Sample], Result], goal: Goal) -> Result:
    """Continue from a first round to the goal."""
    kept, first, sums = _KeptDraws(goal.keep, sample), finish(sample), None
    if goal.keep is not None:
        sums = RunningSums(first._blocks, sample, first._orders, goal.most)
    size = 8 + sum(value[0].nbytes for value in sample.values.values())
    check, wanted = first._check_finite, goal.least

    def take(sample: Sample) -> int:
        check(sample)
        kept.add(sample)
        if sums is not None:
            sums.add(sample)
        return len(sample.log_weights)

    done = take(sample)
    while True:
        while done < wanted:
            more, tallied, unit = sample.more, sample.tallied, sample.chains or 1
            assert more is not None
            assert tallied is not None
            count = (wanted - done) // unit * unit
            if sums is None or kept.wanted or not count:
                done += take(sample := more(min(wanted - done, kept.wanted or unit)))
                continue
            sums.tally.expect(count)
            check(sample := tallied(count, sums.tally, kept.expect(count)))
            kept.add(sample, count)
            done = sums.tally.draws = done + count
        joined = kept.sample(sample.statistics)
        if sums is not None and len(joined.log_weights) < done:
            joined = replace(joined, totals=sums.totals())
        fit = finish(joined)
        if goal.ess is None or (ess := fit._moments["ess"].min()) >= goal.ess:
            return fit
        if done == goal.most:
            shortfall = (
                f"The smallest ESS is {ess:,.0f} after {done:,} draws, short of the target "
                f"of {goal.ess:,.0f}. Raise max_draws, or use another method."
            )
            fit._cautions = (*(fit._cautions or ()), Check("Target", shortfall))
            return fit
        growth = np.fmin(1.05 * goal.ess / ess, _MOST_GROWTH)
        wanted = min(_rounded_up(done * growth, goal.unit), goal.most)
        del fit, joined
        if goal.keep is None:
            require_memory(wanted, 2 * size)
