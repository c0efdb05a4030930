"""Direct Monte Carlo: δ from a calibrated t, weighted by κ / q, then Ω given δ exactly."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsur.kernels._elementary import split
from jaxsur.kernels._small import lower_last, sum_first
from jaxsur.kernels._variates import (
    bartlett_concentrations,
    covariance_last,
    gamma_candidate,
    normal,
)
from jaxsur.samplers.driver import Run, chunk_size, run_chunks
from jaxsur.samplers.health import WeightHealth, weight_health
from jaxsur.samplers.posterior import Posterior, laplace
from jaxsur.samplers.proposal import StudentT
from jaxsur.samplers.sample import Sample

_PILOT_DRAWS = (2048, 8192, 8192, 8192, 16384, 16384)
_GOOD_ENOUGH = 0.9  # ESS as a share of the draws
_HOPELESS = 0.003


class Calibration(NamedTuple):
    """A proposal, and how its weights did in a pilot run."""

    proposal: StudentT
    share: float  # ESS / draws
    health: WeightHealth


def draw(key: Array, arguments: tuple[Posterior, StudentT], size: int) -> dict[str, Array]:
    """One chunk. The weights allow for the gamma candidates, as in `StudentT.draw`."""
    posterior, proposal = arguments
    m, used = len(posterior.units.scale), proposal.normals
    normal_key, proposal_key = split(key, 2)
    z = normal(normal_key, (used + m * (m + 1) // 2, size), proposal.centre.dtype)
    delta, log_proposal = proposal.draw(proposal_key, z[:used])
    log_target, root = posterior.log_density(delta)
    concentrations = bartlett_concentrations(posterior.errors.df, m)[:, None]
    gammas, log_acceptance = gamma_candidate(z[used : used + m], concentrations)
    omega = covariance_last(root, lower_last(jnp.sqrt(2 * gammas), z[used + m :]))
    return {
        "beta": posterior.units.beta(delta),
        "omega": posterior.units.omega(omega),
        "log_weight": log_target - log_proposal + sum_first(log_acceptance),
        "_point": delta,
        "_log_weight": log_target - log_proposal,
    }


def _size(posterior: Posterior) -> int:
    m, width = posterior.errors.slots.shape
    return chunk_size(m * (m + width))


def calibrate(posterior: Posterior, run: Run) -> Calibration:
    """Kloek and van Dijk's (1976) two stages, repeated while the weights improve.

    The pilot runs do not depend on `run.draws`, and none of their draws is kept.
    """
    mode, root = laplace(posterior)
    m, width = posterior.errors.slots.shape
    df = max(float(posterior.errors.df) - m - width + 2, 3.0)
    proposal, best = StudentT.build(mode, root, df), None
    for stage, draws in enumerate(_PILOT_DRAWS):
        pilot = run_chunks(
            draw,
            (posterior, proposal),
            _size(posterior),
            replace(run, draws=draws, progress=False),
            stream=(stage,),
            only=("_point", "_log_weight"),
        )
        health = weight_health(pilot.log_weights)
        latest = Calibration(proposal, health.ess / draws, health)
        stalled = best is not None and latest.share < 1.1 * best.share
        if best is None or stage == 1 or latest.share > best.share:
            best = latest
        finished = stalled and best.share > 0.2 if stage < 3 else stalled
        hopeless = health.ess == 0 or (stage >= 2 and best.share < _HOPELESS)
        if best.share > _GOOD_ENOUGH or finished or hopeless or not len(mode):
            break
        proposal = proposal.refit(pilot.values["_point"].T, pilot.values["_log_weight"])
    assert best is not None
    return best


def sample(posterior: Posterior, proposal: StudentT, run: Run) -> Sample:
    return run_chunks(draw, (posterior, proposal), _size(posterior), run)
