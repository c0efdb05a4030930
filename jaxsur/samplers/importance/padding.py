"""A short run's arrays, padded to a few sizes, so that another formula finds its program compiled.

The added coefficients touch nothing, and their variates are zero. The others get the coordinates
of the Sobol points that they would have had, so the draws are those of the unpadded run.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.shared_regressors import Reduced
from jaxsur.posterior.standardise import Units
from jaxsur.posterior.system import Posterior
from jaxsur.posterior.target import Target
from jaxsur.runtime.chunks import Job, chunk_size
from jaxsur.samplers.importance import coefficients_first
from jaxsur.samplers.importance.covariance_first import Quadratic
from jaxsur.samplers.proposals.student import StudentT

_MOST_COEFFICIENTS = 200  # with their padding; more would cost a warm fit too much
_FEW_EQUATIONS = 4
_LEAST_FACTORISED = 16


def padded(job: Job) -> Job:
    """The job as it is, unless its errors are normal, its prior normal or flat, and β is free."""
    target, proposal = job.arguments
    if not isinstance(proposal, StudentT):
        return job
    if isinstance(target, Target) and target.coordinates is None:
        target = Reduced(target.posterior, target.posterior.units)
    if isinstance(target, Reduced):
        errors, prior, _, _ = target.own
        if isinstance(errors, NormalErrors) and isinstance(prior, GaussianPrior):
            return _coefficients_first(errors, prior, target.units, proposal) or job
    if isinstance(target, Quadratic) and target.limits is None and target.weighted_prior is None:
        return _covariance_first(target, proposal) or job
    return job


def _draw(key: Any, arguments: tuple[Any, StudentT, Array], size: int) -> dict[str, Array]:
    """`used` marks the real ones among the variates, in the order in which they are asked for."""
    target, proposal, used = arguments
    values = coefficients_first.draw(key.spread(used), (target, proposal), size)
    assert sum(key.taken) == len(used)
    return values


def _coefficients_first(
    errors: NormalErrors, prior: GaussianPrior, units: Units, proposal: StudentT
) -> Job | None:
    m, p, k = len(errors.slots), errors.slots.shape[1] - 1, len(errors.positions)
    width = _room(p, m)
    units, shared, coefficients = _units(units, k, room := m * width)
    if len(units.centre) > _MOST_COEFFICIENTS:
        return None
    gram, kept = np.zeros((m, width + 1) * 2), np.append(np.arange(p), width)
    gram[np.ix_(np.arange(m), kept, np.arange(m), kept)] = errors.gram
    slots = np.full((m, width + 1), room)
    slots[:, kept] = errors.slots + (errors.slots >= k) * (room - k)
    errors = errors._replace(gram=gram, slots=slots, positions=np.zeros(room, int))
    prior = GaussianPrior(*(_grown(each, room) for each in prior))
    own = Posterior(errors, prior, Units(np.zeros(0), np.zeros(0), np.zeros(0)))
    if not k:  # a point of no elements has weight one, whichever component it is said to be from
        proposal = proposal._replace(log_acceptances=np.zeros(2))
    proposal = proposal._replace(
        centre=_grown(proposal.centre, room), root=_grown(proposal.root, room)
    )
    used = [np.arange(room) < k, np.full(2, k > 0), np.ones(m * (m + 1) // 2, bool), shared]
    size = chunk_size(max(errors.footprint, len(units.centre)))
    arguments = Reduced(own, units), proposal, np.concatenate(used)
    return Job(_draw, arguments, size, rows={"beta": coefficients, "_point": k})


def _covariance_first(target: Quadratic, proposal: StudentT) -> Job | None:
    m, k = len(target.powers), len(target.slopes) - 1
    room = max(-(-k // 8) * 8, _LEAST_FACTORISED)
    units, shared, coefficients = _units(target.units, k, room)
    if len(units.centre) > _MOST_COEFFICIENTS:
        return None
    slopes = np.zeros((room + 1, room + 1, target.slopes.shape[-1]))
    kept, added = np.append(np.arange(k), room), np.arange(k, room)
    slopes[np.ix_(kept, kept)], slopes[added, added, -1] = target.slopes, 1
    used = [np.ones(proposal.normals + 1, bool), np.arange(room) < k, shared]
    size = chunk_size(max((room + 1) ** 2 // 2, m * m, len(units.centre)))
    arguments = target._replace(slopes=slopes, units=units), proposal, np.concatenate(used)
    return Job(_draw, arguments, size, rows={"beta": coefficients})


def _room(regressors: int, m: int) -> int:
    step = 8 if m <= _FEW_EQUATIONS else 4
    return max(-(-regressors // step), 1) * step


def _units(units: Units, own: int, room: int) -> tuple[Units, np.ndarray, int]:
    """Units of φ and γ with room in both; which of γ's variates are real; the real coefficients."""
    m, total = len(units.scale), len(units.centre)
    count = (total - own) // m
    real = np.arange(_room(count, m)) < count
    columns = np.concatenate([np.arange(room) < own, np.tile(real, m)])
    transform = np.zeros((len(columns),) * 2)
    transform[:total, columns] = units.transform
    return Units(_grown(units.centre, len(columns)), transform, units.scale), real.repeat(m), total


def _grown(array: np.ndarray, length: int) -> np.ndarray:
    """With zeros at the end of every axis."""
    grown = np.zeros((length,) * np.ndim(array))
    grown[tuple(map(slice, np.shape(array)))] = array
    return grown
