"""Importance sampling with a proposal that is calibrated on pilot runs, for any model."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from jaxsur.runtime.chunks import ChunkKernel, run_chunks
from jaxsur.runtime.driver import Run
from jaxsur.runtime.health import WeightHealth
from jaxsur.runtime.sample import Sample

_PILOT_DRAWS = (4096, 16384, 16384, 16384, 16384, 16384)
_GOOD_ENOUGH = 0.8  # ESS as a share of the draws
_HOPELESS = 0.003


class Proposal(Protocol):
    """A pytree of arrays."""

    def refit(self, points: np.ndarray, log_weights: np.ndarray) -> Self:
        """A proposal closer to the target, from this one's weighted draws (..., draws)."""


class Scheme(NamedTuple):
    """A kernel that takes `(target, proposal)`.

    Besides its results it returns the proposal's draws as "_point", and their own log weights as
    "_log_weight".
    """

    kernel: ChunkKernel
    target: Any
    proposal: Proposal
    size: int

    def sample(self, run: Run, **options: Any) -> Sample:
        return run_chunks(self.kernel, (self.target, self.proposal), self.size, run, **options)


class Calibration(NamedTuple):
    """A scheme, and how its weights did in a pilot run."""

    scheme: Scheme
    share: float  # ESS / draws
    health: WeightHealth


def calibrate(scheme: Scheme, run: Run) -> Calibration:
    """Kloek and van Dijk's (1976) two stages, repeated while the weights improve.

    The pilot runs do not depend on `run.draws`, and none of their draws is kept.
    """
    best = None
    for stage, draws in enumerate(_PILOT_DRAWS):
        pilot = scheme.sample(
            replace(run, draws=draws, progress=False),
            stream=(0, stage),
            only=("_point", "_log_weight"),
        )
        health = pilot.health
        latest = Calibration(scheme, health.ess / draws, health)
        stalled = best is not None and latest.share < 1.1 * best.share
        # A light-tailed proposal can be lucky in a pilot, so a later one need only come close.
        if best is None or latest.share > 0.8 * best.share:
            best = latest
        points = np.moveaxis(pilot.values["_point"], 0, -1)
        finished = best.share > _GOOD_ENOUGH or (stalled and (best.share > 0.5 or stage >= 3))
        hopeless = health.ess == 0 or (stage >= 2 and best.share < _HOPELESS)
        if finished or hopeless or not points.size:
            break
        scheme = scheme._replace(
            proposal=scheme.proposal.refit(points, pilot.values["_log_weight"])
        )
    assert best is not None
    return best
