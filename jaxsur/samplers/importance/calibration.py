"""Kloek and van Dijk's (1976) stages: each fits the proposal to a pilot run of the one before.

This one loop serves every model and proposal, for one data set or a batch. The pilot runs do not
depend on the number of draws asked for, and none of their draws is kept.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from jaxsur.errors import SamplingError
from jaxsur.posterior.modes import Mode
from jaxsur.runtime.chunks import Batch, ChunkKernel, Job, run_chunks
from jaxsur.runtime.driver import Run
from jaxsur.runtime.health import PARETO_K_LIMIT, WeightHealth
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.weights import effective_size

# Each is a share: the weights' effective sample size over the number of draws.
LEAST_SHARE = 0.1  # below which the default 10,000 draws are worth less than a Gibbs run's
EVEN = 0.5  # from which a heavy tail among the weights moves no estimate
_GOOD_ENOUGH = 0.8
_ALL_BUT_EQUAL = 0.95
_HOPELESS = 0.003

_GAIN = 1.1  # in the share, that a stage must bring to count as progress
_CLOSE = 0.8  # to the best share, which a later and better informed proposal need only come
_TRIAL_DRAWS = 256
PILOT_OUTPUTS = ("_point", "_log_weight")


class Proposal(Protocol):
    """An importance function, as a pytree of arrays."""

    def refit(self, points: np.ndarray, log_weights: np.ndarray) -> Self:
        """A proposal closer to the target, from this one's weighted draws (..., draws)."""


class Stages(NamedTuple):
    """The pilot runs that a proposal may take."""

    draws: tuple[int, ...]
    # How many stages in a row may fail to gain. With None all are run, and the last is used.
    patience: int | None = None
    # Whether the first proposal is often all but exact, so that a batch should try it briefly.
    trial: bool = False


ONE_COMPONENT = Stages((4096, *[16384] * 5), patience=2, trial=True)
SEVERAL_COMPONENTS = Stages((8192,) * 12, patience=4)


def fixed_stages(count: int) -> Stages:
    return Stages(SEVERAL_COMPONENTS.draws[:1] * count)


class Scheme(NamedTuple):
    """An importance sampler: a kernel that takes `(target, proposal)`.

    Besides its results it returns the proposal's draws as "_point", and log(target / proposal) at
    those as "_log_weight". A `pilot_kernel` returns only these and "log_weight", at less cost.
    """

    kernel: ChunkKernel
    target: Any
    proposal: Proposal
    size: int
    stages: Stages = ONE_COMPONENT
    pilot_kernel: ChunkKernel | None = None
    # The target's modes, in the last coordinates of a point. A fit reports them if several.
    modes: Sequence[Mode] = ()
    may_miss_modes: bool = False  # whether the proposal was placed without regard to any but one
    pad: Callable[[Job], Job] | None = None

    def job(self, pilot: bool = False) -> Job:
        kernel = (pilot and self.pilot_kernel) or self.kernel
        in_batch = min(self.size, _TRIAL_DRAWS) if self.stages.trial else None
        return Job(kernel, (self.target, self.proposal), self.size, in_batch, self.pad)

    def sample(self, run: Run) -> Sample:
        return run_chunks(self.job(), run)

    def log_weights(self, run: Run) -> np.ndarray:
        """log(target / proposal) at fresh draws. The mean of its exponential is the integral."""
        return run_chunks(self.job(True), run, only=("_log_weight",)).values["_log_weight"]


class Calibration(NamedTuple):
    """A scheme, and how its weights did in a pilot run."""

    scheme: Scheme
    share: float
    health: WeightHealth  # with no Pareto k where the weights are `EVEN`


def no_mode() -> SamplingError:
    return SamplingError(
        "The posterior's mode could not be found, because a matrix was singular or not finite. "
        "Rescale data of extreme size, or use a proper prior such as priors.Adaptive()."
    )


def acceptable(share: float, pareto_k: float) -> bool:
    """Whether weights can be relied on. Among even weights k can be large and yet do no harm."""
    return share >= EVEN or (share >= LEAST_SHARE and not pareto_k > PARETO_K_LIMIT)


def shares(samples: Sequence[Sample]) -> list[float]:
    """Kish's effective sample size as a share of the draws, for samples of one length."""
    draws = len(samples[0].log_weights)
    if len(samples) == 1:  # whose checks are kept for the fit
        return [samples[0].health.ess / draws]
    return list((effective_size(np.array([each.log_weights for each in samples])) / draws).tolist())


def calibrate(scheme: Scheme, run: Run) -> Calibration:
    return calibrate_all({0: scheme}, Batch(run))[0]


def calibrate_all(schemes: Mapping[int, Scheme], batch: Batch) -> dict[int, Calibration]:
    """By position, the best of each data set's stages. The schemes are of one kind and shape."""
    stages, searches = next(iter(schemes.values())).stages, {i: _Search() for i in schemes}
    waiting = dict(schemes)
    trial = [(0, _TRIAL_DRAWS)] * (stages.trial and batch.work is not None)
    for stage, draws in (*trial, *enumerate(stages.draws)):
        jobs = {i: scheme.job(pilot=True) for i, scheme in waiting.items()}
        for pilots in batch.draw(jobs, draws, (0, stage), PILOT_OUTPUTS):
            for (i, pilot), share in zip(pilots.items(), shares([*pilots.values()]), strict=True):
                if draws == _TRIAL_DRAWS and share < _ALL_BUT_EQUAL:  # too few to fit anything to
                    continue
                scheme = waiting.pop(i)
                searches[i].record(scheme, pilot, share)
                if searches[i].goes_on(stage) and pilot.values["_point"].size:
                    points = np.moveaxis(pilot.values["_point"], 0, -1)
                    with suppress(np.linalg.LinAlgError):  # which leaves the best proposal so far
                        proposal = scheme.proposal.refit(points, pilot.values["_log_weight"])
                        waiting[i] = scheme._replace(proposal=proposal)
        if not waiting:
            break
    return {i: search.best for i, search in searches.items()}


class _Search:
    """One data set's progress through the stages."""

    best: Calibration
    latest = highest = 0.0
    stalls = 0

    def record(self, scheme: Scheme, pilot: Sample, share: float) -> None:
        first = self.highest == 0
        self.stalls = 0 if share >= _GAIN * self.highest else self.stalls + 1
        self.latest, self.highest = share, max(self.highest, share)
        # A sudden fall means that this pilot found mass that the earlier ones missed.
        replaces = self.stalls == 1 or scheme.stages.patience is None
        if first or (share > 0 and (replaces or share > _CLOSE * self.best.share)):
            if share < EVEN:
                health = pilot.health
            else:
                variation = math.sqrt(max(1 / share - 1, 0))
                health = WeightHealth(share * len(pilot.log_weights), math.nan, variation)
            self.best = Calibration(scheme, share, health)

    def goes_on(self, stage: int) -> bool:
        (draws, patience, _), share = self.best.scheme.stages, self.best.share
        if self.latest == 0 or stage == len(draws) - 1:
            return False
        if patience is None:
            return True
        finished = share > (EVEN if self.stalls else _GOOD_ENOUGH) or self.stalls >= patience
        return not (finished or (stage >= patience and self.highest < _HOPELESS))
