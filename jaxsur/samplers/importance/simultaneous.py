"""The first proposals for simultaneous equations: an adaptive mixture, or a single density.

A point is (inner, outer). Given the endogenous regressors' coefficients the system is a SUR, so the
other, inner coefficients are placed about its GLS estimate and drawn from one t. The outer ones,
which hold all that is far from normal, come independently from a `Mixture`.
"""

import math
from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.posterior.bounds import fit_bounds
from jaxsur.posterior.conditional_coordinates import Cut, Profiled, Uniform
from jaxsur.posterior.errors.jacobian import Feedback
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.modes import Mode, find_modes
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.priors.invariant import InvariantPrior
from jaxsur.posterior.standardise import Standardised
from jaxsur.posterior.system import (
    Endogeneity,
    Posterior,
    Simultaneous,
    covariance_root,
    lower_root,
)
from jaxsur.posterior.target import Coordinates, Located, Target, block_diagonal, images, locate_all
from jaxsur.runtime.chunks import chunk_size
from jaxsur.samplers.importance.calibration import SEVERAL_COMPONENTS, Scheme, fixed_stages, no_mode
from jaxsur.samplers.importance.coefficients_first import draw
from jaxsur.samplers.proposals.mixture import Component, Mixture, at_modes
from jaxsur.samplers.proposals.product import Product
from jaxsur.samplers.proposals.student import StudentT

# Degrees of freedom. No sample can tell the first from a normal.
SINGLE = {"normal": 1e6, "student": 5.0, "cauchy": 1.0}
_MOST_INNER = 32  # coefficients; each draw factorises a matrix of this order twice
_DISPERSIONS = (0.5, 1.0, 3.0)
_MOST_DISPERSED = 100  # coefficients; with more, climbs from those starts cost more than the draws


def describe(
    data: Standardised, endogenous: np.ndarray, constant: np.ndarray, tail: float
) -> Endogeneity:
    """From masks of the coefficients. The starts are 2SLS, and pairs dispersed about OLS."""
    normals = data.units.transform / np.hypot.reduce(data.units.transform, axis=1)[:, None]
    across, along = _split(normals[endogenous])
    regressors = [columns[:size].T for columns, size in zip(data.columns, data.sizes, strict=True)]
    exogenous = np.hstack([q @ along[data.equations == j] for j, q in enumerate(regressors)])
    z = _split(exogenous.T)[0].T
    two_stage = np.concatenate(
        [
            np.linalg.lstsq(z @ q, z @ columns[-1], rcond=1e-6)[0]
            for q, columns in zip(regressors, data.columns, strict=True)
        ]
    )
    # A step of √n in δ changes an equation's fit by as much as its residuals.
    steps = np.random.default_rng(0).standard_normal((len(_DISPERSIONS), across.shape[1]))
    steps = math.sqrt(data.n) * np.array(_DISPERSIONS)[:, None] * (np.sign(steps) + steps) / 2
    steps = steps[: len(steps) * (len(two_stage) <= _MOST_DISPERSED)]
    starts = np.vstack([two_stage, steps @ across.T, -steps @ across.T])
    return Endogeneity(normals[endogenous], normals[~constant], starts, np.float64(tail))


def adaptive(posterior: Simultaneous, stages: int | None = None) -> Scheme:
    """A mixture that starts with a component at each mode, and is refitted while that helps."""
    if _has_others(posterior):
        inner, (target, modes) = None, _located(posterior)
    else:
        modes = _modes(posterior)
        target, inner, frame = _target(posterior, posterior.endogeneity.endogenous, modes[0])
        if isinstance(posterior.prior, InvariantPrior):  # weak instruments leave Γ at its prior
            modes.insert(1, _as_the_prior(posterior, modes[0]))
        coordinates: Any = target.coordinates
        bounds = (coordinates if inner is None else coordinates.outer).bounds
        modes = _outer(posterior, bounds, frame, modes)
    tail = 1.0 if isinstance(posterior.prior, InvariantPrior) else posterior.endogeneity.tail
    tail = float(np.clip(tail, 0.75, 3))
    maxima = [mode for mode in modes if mode.maximum]
    return _scheme(target, inner, at_modes(modes, tail), stages)._replace(modes=maxima)


def single(posterior: Simultaneous, df: float, stages: int) -> Scheme:
    """Kloek and van Dijk's density: at the mode, and then at each stage's mean and covariance."""
    if _has_others(posterior):
        inner, (target, (mode, *_)) = None, _located(posterior)
    else:
        mode, slopes = _modes(posterior)[0], posterior.endogeneity.slopes
        target, inner, frame = _target(posterior, slopes, mode, _cut(posterior))
        (mode,) = _outer(posterior, None, frame, [mode])
    proposal = _density(mode.centre, mode.root, df)
    return _scheme(target, inner, proposal, stages)._replace(may_miss_modes=True)


def from_prior(posterior: Simultaneous) -> Scheme:
    """The slopes from a normal prior, or else uniformly from the box that their bounds give."""
    refusal = SpecificationError(
        "importance='prior' needs normal errors, and either a proper normal prior or a lower and "
        "an upper bound on every coefficient but the intercepts. Add them, or use "
        "importance='mixture'."
    )
    if _has_others(posterior):
        raise refusal
    prior, limits, slopes = posterior.prior, posterior.constraints, posterior.endogeneity.slopes
    mode, cut = _modes(posterior)[0], _cut(posterior)
    if isinstance(prior, InvariantPrior):
        target, inner, frame = _target(posterior, posterior.endogeneity.endogenous, mode, cut)
        (mode,) = _outer(posterior, None, frame, [_as_the_prior(posterior, mode)])
        return _scheme(target, inner, _density(mode.centre, mode.root, SINGLE["cauchy"]), stages=1)
    target, inner, frame = _target(posterior, slopes, mode, cut)
    d = frame.shape[1]
    if isinstance(prior, GaussianPrior):
        shift, precision = prior.curvature(np.zeros(len(prior.mean)))
        if limits is not None:
            precision, shift = limits.restrict(precision, shift)
        # The marginal of the outer coordinates, in which the intercepts' prior may be flat.
        rest = _split(frame.T)[1]
        sweep = frame.T - frame.T @ precision @ rest @ np.linalg.pinv(
            rest.T @ precision @ rest, hermitian=True, rcond=1e-13
        ) @ rest.T * (np.abs(rest.T @ precision @ rest).max(initial=0) > 1e-13 * precision.max())
        marginal = sweep @ precision @ sweep.T
        if np.linalg.eigvalsh(marginal)[0] > 1e-14 * precision.max():
            centre, root = np.linalg.solve(marginal, sweep @ shift), covariance_root(marginal)
            return _scheme(target, inner, _density(centre, root, SINGLE["normal"]), stages=1)
    if cut is None or cut.rows.shape[1] < d or (box := _box(cut)) is None:
        raise refusal
    target, inner, _ = _target(posterior, slopes, mode, box)
    return _scheme(target, inner, _density(np.zeros(d), np.eye(d), SINGLE["normal"]), stages=1)


def _as_the_prior(posterior: Posterior, mode: Mode) -> Mode:
    """The mode, with Γ moved to the centre of its Cauchy prior and given that scale."""
    prior, limits = posterior.prior, posterior.constraints
    assert isinstance(prior, InvariantPrior)
    delta = mode.centre if limits is None else limits.delta(mode.centre)
    moves = prior.slope_moves if limits is None else limits.free(prior.slope_moves)
    centre = mode.centre - moves @ prior.slopes @ np.append(delta, 1)
    return Mode(centre, lower_root(np.hstack([mode.root, moves])), maximum=False)


def _outer(posterior: Posterior, bounds: Any, frame: np.ndarray, modes: list[Mode]) -> list[Mode]:
    """Modes of φ in the outer coordinates, followed by any `hyper`."""
    prior, limits, found = posterior.prior, posterior.constraints, images(bounds, frame, modes)
    if not isinstance(prior, InvariantPrior):
        return found
    first = modes[0].centre
    hyper, sds = prior.strengths_near(first if limits is None else limits.delta(first))
    return [
        mode.moved(np.append(mode.centre, hyper), block_diagonal(mode.root, np.diag(sds)))
        for mode in found
    ]


def _density(centre: np.ndarray, root: np.ndarray, df: float) -> Mixture:
    return Mixture.build([Component(1.0, centre, root, df)])


def _cut(posterior: Posterior) -> Cut | None:
    limits = posterior.constraints
    if limits is None or not len(limits.rows):
        return None
    return Cut(limits.rows, limits.floors, limits.interior)


def _box(cut: Cut) -> Uniform | None:
    """The box of independent directions that are bounded on both sides, if there are enough."""
    opposite = np.linalg.norm(cut.rows[:, None] + cut.rows, axis=2) < 1e-12
    pairs: list[np.ndarray] = []
    for pair in np.argwhere(np.triu(opposite)):
        if np.linalg.matrix_rank(cut.rows[[p[0] for p in [*pairs, pair]]]) > len(pairs):
            pairs.append(pair)
    if len(pairs) < cut.rows.shape[1]:
        return None
    lower, upper = np.transpose(pairs)
    inverse = np.linalg.inv(cut.rows[lower])
    edges = inverse * -(cut.floors[upper] + cut.floors[lower])
    return Uniform(inverse @ cut.floors[lower], edges, np.linalg.slogdet(edges)[1], cut)


def _scheme(target: Target, inner: StudentT | None, outer: Mixture, stages: int | None) -> Scheme:
    largest = [target.posterior.errors.footprint, outer.centres.size]
    if isinstance(profiled := target.coordinates, Profiled):
        rows = 0 if profiled.rows is None else profiled.rows.masks.size * len(profiled.rows.masks)
        largest += [(profiled.dense.shape[1] + 1) ** 2, rows]
    size = chunk_size(max(largest))
    proposal = outer if inner is None else Product(inner, outer)
    pilots = SEVERAL_COMPONENTS if stages is None else fixed_stages(stages)
    return Scheme(draw, target, proposal, size, pilots)


def _has_others(posterior: Posterior) -> bool:
    """Whether the coefficients are far from normal given Γ and `hyper`, so that none is inner."""
    errors, prior = posterior[:2]
    return bool(len(errors.guess) or (len(prior.guess) and not isinstance(prior, InvariantPrior)))


def _split(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal bases, as columns, of the rows' span and of what is orthogonal to it."""
    _, singular, right = np.linalg.svd(rows)
    rank = np.count_nonzero(singular > 1e-9)
    return right[:rank].T, right[rank:].T


def _modes(posterior: Simultaneous) -> list[Mode]:
    if not (modes := find_modes([posterior])[0]):
        raise no_mode()
    return modes


def _located(posterior: Simultaneous) -> Located:
    if (located := locate_all([posterior])[0]) is None:
        raise no_mode()
    return located


def _target(
    posterior: Posterior, normals: np.ndarray, mode: Mode, bounds: Any = None
) -> tuple[Target, StudentT | None, np.ndarray]:
    """The target, the inner block's proposal and the outer directions of φ.

    A direction is inner if it moves neither `normals` · δ nor any bound.
    """
    limits, errors = posterior.constraints, posterior.errors
    errors = errors.errors if isinstance(errors, Feedback) else errors
    count, free = len(posterior.units.centre), len(mode.centre)
    basis = np.eye(count) if limits is None else limits.basis
    origin = np.zeros(count) if limits is None else limits.origin
    loose = free if limits is None else limits.bounded.start
    across, along = _split(normals @ basis[:, :loose])
    k = along.shape[1]
    # Under this prior most directions need no joint factorisation, and none does well outside.
    too_many = k > _MOST_INNER and not isinstance(posterior.prior, InvariantPrior)
    if not isinstance(errors, NormalErrors) or too_many or k == free + len(posterior.prior.guess):
        across, k = np.eye(loose), 0
    frame = np.hstack([np.eye(free)[:, :loose] @ across, np.eye(free)[:, loose:]])
    if bounds is None and limits is not None and len(limits.rows):
        corner = lower_root(mode.root[loose:])
        bounds = fit_bounds(limits.rows, limits.floors, mode.centre[loose:], corner)[0]
    outer = Coordinates(
        origin, basis[:, :loose] @ across, basis[:, loose:], np.float64(0), bounds, None
    )
    bare = Posterior(*posterior)
    if not k:
        return Target(bare, outer), None, frame
    assert isinstance(errors, NormalErrors)
    delta = origin + basis @ mode.centre
    profiled: Any = Profiled.build(outer, basis[:, :loose] @ along, errors, posterior.prior, delta)
    # For an intercept in each equation under a flat prior, this t is their exact conditional.
    df = max(float(errors.df) - min(k, sum(errors.slots.shape)), 3.0)
    dense = np.arange(k) < profiled.dense.shape[1]
    root = np.diag(np.where(dense, math.sqrt(max(errors.df / df, 1)), 1))
    return Target(bare, profiled), StudentT.build(np.zeros(k), root, df, df), frame
