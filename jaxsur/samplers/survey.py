"""Which of a posterior's modes hold real mass, measured from weighted draws.

The search gives local maxima. Some hold next to nothing, and some are bumps on one ridge, which any
sampler crosses. A draw belongs to the mode whose t density is the highest there, and two modes are
distinct only if the draws' density falls to a trough between them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxsur.posterior.modes import Mode, find_modes
from jaxsur.posterior.system import Posterior, Simultaneous
from jaxsur.posterior.target import Located, climb_starts, locate_all
from jaxsur.runtime.chunks import Batch
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.weights import normalised, resample, tempered
from jaxsur.samplers.importance.calibration import PILOT_OUTPUTS, Scheme, acceptable
from jaxsur.samplers.importance.coefficients_first import first_scheme
from jaxsur.samplers.proposals.mixture import laplace_mixture, laplace_shares

REAL_SHARE = 0.01  # of the posterior's mass
_REAL_VARIANCE = 0.2  # that a lighter mode adds in some direction, as a share of the heaviest's
_TROUGH = 0.7  # the density between two modes, as a share of that at the lower one
_BINS = np.linspace(-0.25, 1.25, 13)  # where the two modes are at 0 and 1
_REMOTE = 4.0  # standard errors from least squares, beyond the starts of most chains
_DRAWS = 8192
_STREAM = (9,)
_EXAMPLES = 200  # draws of each mode that are kept
_DF = 10.0


class Survey(NamedTuple):
    """The distinct modes that move the posterior's moments, heaviest first."""

    modes: list[Mode]
    shares: np.ndarray
    examples: list[dict[str, np.ndarray]]  # for each mode, unweighted draws as in `Sample.values`
    measured: bool  # False if the weights were too poor, so that the shares are Laplace's


def notable(posteriors: Sequence[Posterior]) -> list[Scheme | None]:
    """Each posterior's sampler, if it has several modes or one far from least squares.

    The search in NumPy comes first, so that nothing is compiled for the others.
    """
    found = find_modes(posteriors)
    chosen = [i for i, modes in enumerate(found) if modes and _may_be_notable(posteriors[i], modes)]
    schemes: list[Scheme | None] = [None] * len(posteriors)
    for i, located in zip(chosen, locate_all([posteriors[i] for i in chosen]), strict=True):
        if located is not None and (len(located.modes) > 1 or _is_remote(located)):
            schemes[i] = first_scheme(located)
    return schemes


def _may_be_notable(posterior: Posterior, modes: list[Mode]) -> bool:
    """From the modes of the coefficients, and the further starts that `locate_all` would climb."""
    if len(modes) > 1 or isinstance(posterior, Simultaneous):  # one path began at least squares
        return len(modes) > 1
    if not len(posterior.errors.guess) + len(posterior.prior.guess):
        return bool(np.abs(modes[0].centre).max(initial=0) > _REMOTE)
    return len(climb_starts(posterior, modes)) > 1


def _is_remote(located: Located) -> bool:
    """Whether the first mode may be far from least squares, or from the others' first guesses."""
    (errors, prior, units, _), coordinates = located.target
    if coordinates is not None:
        return True
    count = len(units.centre)
    sds = np.append(np.ones(count), np.linalg.norm(located.root[count:], axis=1))
    first = np.concatenate([np.zeros(count), prior.guess, errors.guess])
    return bool(np.any(np.abs(located.centre - first) > _REMOTE * sds))


def survey_all(schemes: Mapping[int, Scheme], batch: Batch) -> dict[int, Survey]:
    """By position, for those calibrated schemes of one shape that have several modes."""
    jobs = {i: scheme.job() for i, scheme in schemes.items() if len(scheme.modes) > 1}
    # One stream gives the same draws twice, from the programs of the pilot runs and the full run.
    points, values = (batch.draw(jobs, _DRAWS, _STREAM, only) for only in (PILOT_OUTPUTS, None))
    return {
        i: _survey(schemes[i].modes, pilot.values["_point"].T, samples[i])
        for pilots, samples in zip(points, values, strict=True)
        for i, pilot in pilots.items()
        if samples[i].health.ess > 0
    }


def _survey(modes: Sequence[Mode], points: np.ndarray, sample: Sample) -> Survey:
    live = np.flatnonzero(sample.log_weights > -np.inf)
    points, log_weights = points[-len(modes[0].centre) :, live], sample.log_weights[live]
    owners = laplace_mixture(modes, _DF).parts(points)[1].argmax(0)
    ess, pareto_k, _ = sample.health
    measured = acceptable(ess / _DRAWS, pareto_k)
    weights = normalised(log_weights)
    shares = np.bincount(owners, weights, len(modes)) if measured else laplace_shares(modes).copy()

    distinct: list[int] = []
    for k in np.argsort(-shares).tolist():
        if not (owners == k).any():
            continue
        for heavier in distinct if measured else ():
            pair = (owners == k) | (owners == heavier)
            direction = _discriminant(modes[heavier], modes[k])
            places = direction @ (points[:, pair] - modes[heavier].centre[:, None])
            if not has_trough(places, weights[pair], shares[k] / 4):
                shares[heavier] += shares[k]
                owners[owners == k] = heavier
                break
        else:
            first = modes[distinct[0] if distinct else k]
            distance = np.linalg.solve(first.root, modes[k].centre - first.centre)
            variance = shares[k] * distance @ distance
            if not distinct or shares[k] >= REAL_SHARE or variance >= _REAL_VARIANCE:
                distinct.append(k)

    distinct.sort(key=lambda k: -shares[k])
    rng, examples = np.random.default_rng(0), []
    for k in distinct:
        own = owners == k
        flattened = np.log(tempered(log_weights[own], _EXAMPLES / 4) + 1e-300)
        chosen = live[own][resample(flattened, rng, _EXAMPLES)]
        examples.append({name: value[chosen] for name, value in sample.values.items()})
    return Survey([modes[k] for k in distinct], shares[distinct], examples, measured)


def _discriminant(first: Mode, second: Mode) -> np.ndarray:
    """Fisher's direction, (Σ1 + Σ2)⁻¹ (μ2 - μ1), scaled so that the modes are one apart."""
    gap = second.centre - first.centre
    direction = np.linalg.solve(first.root @ first.root.T + second.root @ second.root.T, gap)
    return np.asarray(direction / (direction @ gap))


def has_trough(places: np.ndarray, weights: np.ndarray, least: float) -> bool:
    """Whether a density with modes near 0 and 1 dips between them, with `least` mass each side."""
    heights = np.histogram(places, _BINS, weights=weights)[0]
    below = weights[places < _BINS[0]].sum() + heights.cumsum()
    return any(
        heights[i] <= _TROUGH * min(heights[:i].max(), heights[i + 1 :].max())
        and min(below[i - 1], weights.sum() - below[i]) >= least
        for i in range(2, len(heights) - 2)
    )
