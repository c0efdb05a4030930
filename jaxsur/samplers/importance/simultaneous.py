"""Importance sampling of simultaneous equations: an adaptive mixture, or a single density.

A point is (inner, outer). The inner coefficients are `Profiled` and drawn from one t. The outer
ones, which hold all that is far from normal, come independently from a `Mixture`.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.errors import SpecificationError
from jaxsur.kernels._elementary import split
from jaxsur.kernels._variates import normal
from jaxsur.posterior.bounds import Box, Star, fit_bounds
from jaxsur.posterior.conditional_coordinates import Cut, Profiled, Uniform
from jaxsur.posterior.errors.jacobian import Feedback
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.modes import climb
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.standardise import Standardised
from jaxsur.posterior.system import Endogeneity, Posterior, Simultaneous, covariance_root, laplace
from jaxsur.posterior.target import Coordinates, Target, _slope, locate
from jaxsur.runtime.chunks import chunk_size
from jaxsur.runtime.driver import Run
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.weights import tempered
from jaxsur.samplers.importance.calibration import Calibration, Scheme
from jaxsur.samplers.proposals import mixture
from jaxsur.samplers.proposals.mixture import Component, Mixture, lower_root
from jaxsur.samplers.proposals.student import StudentT

# Degrees of freedom. No sample can tell the first from a normal.
SINGLE = {"normal": 1e6, "student": 5.0, "cauchy": 1.0}
_MOST_PROFILED = 32  # coefficients; each draw factorises a matrix of this order twice
_DISPERSIONS = (0.5, 1.0, 3.0)
_PILOT_DRAWS = 8192
_MOST_STAGES = 12
_GOOD_ENOUGH = 0.8  # ESS as a share of the draws

_Mode = tuple[np.ndarray, np.ndarray]  # φ, and a root of its covariance


class Product(NamedTuple):
    inner: StudentT | None
    outer: Mixture


def draw(key: Array, arguments: tuple[Target, Product], size: int) -> dict[str, Array]:
    """One chunk, as in `coefficients_first.draw`."""
    target, (inner, outer) = arguments
    normal_key, inner_key, outer_key, rest_key = split(key, 4)
    first = 0 if inner is None else inner.normals
    z = normal(normal_key, (first + outer.normals, size), outer.centres.dtype)
    point, log_proposal = outer.draw(outer_key, z[first:])
    if inner is not None:
        head, log_head = inner.draw(inner_key, z[:first])
        point, log_proposal = jnp.concatenate([head, point]), log_proposal + log_head
    log_target, parts = target.log_density(point)
    values = target.complete(rest_key, parts, weighted=True)
    own = log_target - log_proposal
    # Where Γ is singular to rounding S(δ) may be too. A NaN of the prior's must still surface.
    singular = jnp.isnan(own) & ~jnp.isnan(
        target.posterior.prior.log_density(parts.delta, parts.hyper)
    )
    own = jnp.where(singular, -jnp.inf, own)
    log_weight = jnp.where(own == -jnp.inf, own, own + values.pop("log_weight"))
    values = {name: jnp.where(singular, 0, value) for name, value in values.items()}
    return values | {"log_weight": log_weight, "_point": point, "_log_weight": own}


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
    starts = np.vstack([two_stage, steps @ across.T, -steps @ across.T])
    return Endogeneity(normals[endogenous], normals[~constant], starts, np.float64(tail))


def adapt(posterior: Simultaneous, run: Run, stages: int | None = None) -> Calibration:
    """A mixture that starts with a component at each mode, and is refitted while that helps."""
    tail = float(np.clip(posterior.endogeneity.tail, 0.75, 3))
    modes = _modes(posterior)
    if _has_others(posterior):
        target, inner, found = _climbed(posterior, modes)
    else:
        target, inner, frame = _target(posterior, posterior.endogeneity.endogenous, modes[0])
        found = _images(posterior, target, frame, modes)
    d = len(found[0][0])
    components = [Component(1.0, centre, root, max(8.0, 2 * d)) for centre, root in found]
    components = mixture.guarded(components, tail, caution=5)
    best, stalls, last = None, 0, stages or _MOST_STAGES
    for stage in range(last):
        scheme = _scheme(target, inner, Mixture.build(components, mixture.SLOTS))
        pilot = _pilot(scheme, run, stage)
        latest = Calibration(scheme, pilot.health.ess / _PILOT_DRAWS, pilot.health)
        stalls = stalls + 1 if best is not None and latest.share < 1.08 * best.share else 0
        # A pilot can be lucky in missing some of the mass, so a later one need only come close.
        if best is None or latest.share > 0.8 * best.share or stalls == 1:
            best = latest
        settled = latest.share > _GOOD_ENOUGH or (stalls and latest.share > 0.5) or stalls > 3
        if (settled and stages is None) or stage == last - 1 or not latest.share:
            break
        points, log_weights = pilot.values["_point"].T, pilot.values["_log_weight"]
        components = mixture.refit(components, points[-d:], log_weights, tail)
        if inner is not None and latest.share > 0.05:
            live = log_weights > -np.inf
            inner = inner.refit(points[:-d, live], log_weights[live])
    assert best is not None
    return best


def single(posterior: Simultaneous, run: Run, df: float, stages: int) -> Scheme:
    """Kloek and van Dijk's density: at the mode, and then at each stage's mean and covariance."""
    if _has_others(posterior):
        inner, (target, centre, root) = None, locate(Posterior(*posterior))
    else:
        mode = _modes(posterior)[0]
        target, inner, frame = _target(
            posterior, posterior.endogeneity.slopes, mode, _cut(posterior)
        )
        centre, root = frame.T @ mode[0], lower_root(frame.T @ mode[1])
    component, d = Component(1.0, centre, root, df), len(centre)
    for stage in range(stages - 1):
        pilot = _pilot(_scheme(target, inner, Mixture.build([component])), run, stage)
        if not pilot.health.ess:
            break
        weights = tempered(pilot.values["_log_weight"], least=5 * d + 20)
        component = mixture.moments(component, pilot.values["_point"].T[-d:], weights, 1.0)
    return _scheme(target, inner, Mixture.build([component]))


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
            return _scheme(
                target, inner, Mixture.build([Component(1.0, centre, root, SINGLE["normal"])])
            )
    if cut is None or cut.rows.shape[1] < d or (box := _box(cut)) is None:
        raise refusal
    target, inner, _ = _target(posterior, slopes, mode, box)
    standard = Component(1.0, np.zeros(d), np.eye(d), SINGLE["normal"])
    return _scheme(target, inner, Mixture.build([standard]))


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


def _scheme(target: Target, inner: StudentT | None, outer: Mixture) -> Scheme:
    k = 0 if inner is None else inner.normals
    largest = max(target.posterior.errors.footprint, k * k, outer.centres.size)
    proposal: Any = Product(inner, outer)
    return Scheme(draw, target, proposal, chunk_size(largest))


def _pilot(scheme: Scheme, run: Run, stage: int) -> Sample:
    pilot = replace(run, draws=_PILOT_DRAWS, progress=False)
    return scheme.sample(pilot, stream=(0, stage), only=("_point", "_log_weight"))


def _has_others(posterior: Posterior) -> bool:
    return bool(len(posterior.errors.guess) + len(posterior.prior.guess))


def _split(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal bases, as columns, of the rows' span and of what is orthogonal to it."""
    _, singular, right = np.linalg.svd(rows)
    rank = np.count_nonzero(singular > 1e-9)
    return right[:rank].T, right[rank:].T


def _modes(posterior: Simultaneous) -> list[_Mode]:
    """The distinct ends of the climbs from each start, 2SLS and OLS first."""
    two_stage, *dispersed = posterior.endogeneity.starts
    found: list[tuple[np.ndarray, np.ndarray]] = []
    modes = []
    for start in [two_stage, 0 * two_stage, *dispersed]:
        # A start may lie where Γ is singular, or lead off along a ridge.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            mode, precision = laplace(posterior, start, found)
            new = all((mode - at) @ metric @ (mode - at) > 1 for at, metric in found)
            if new and np.isfinite(mode).all() and np.isfinite(precision).all():
                modes.append((mode, covariance_root(precision)))
                found.append((mode, precision))
    if not modes:
        mode, precision = laplace(posterior)
        modes.append((mode, covariance_root(precision)))
    return modes


def _target(
    posterior: Posterior, normals: np.ndarray, mode: _Mode, bounds: Any = None
) -> tuple[Target, StudentT | None, np.ndarray]:
    """Profile what moves neither `normals` · δ nor any bound. Also the outer directions of φ."""
    limits, errors = posterior.constraints, posterior.errors
    errors = errors.errors if isinstance(errors, Feedback) else errors
    count, free = len(posterior.units.centre), len(mode[0])
    basis = np.eye(count) if limits is None else limits.basis
    origin = np.zeros(count) if limits is None else limits.origin
    loose = free if limits is None else limits.bounded.start
    across, along = _split(normals @ basis[:, :loose])
    k = along.shape[1]
    if not isinstance(errors, NormalErrors) or k > _MOST_PROFILED or k == free:
        across, k = np.eye(loose), 0
    frame = np.hstack([np.eye(free)[:, :loose] @ across, np.eye(free)[:, loose:]])
    if bounds is None and limits is not None and len(limits.rows):
        corner = lower_root(mode[1][loose:])
        bounds = fit_bounds(limits.rows, limits.floors, mode[0][loose:], corner)[0]
    outer = Coordinates(
        origin, basis[:, :loose] @ across, basis[:, loose:], np.float64(0), bounds, None
    )
    bare = Posterior(*posterior)
    if not k:
        return Target(bare, outer), None, frame
    assert isinstance(errors, NormalErrors)
    delta = origin + basis @ mode[0]
    pull, precision = posterior.prior.curvature(delta)
    prior = precision, pull + precision @ delta
    profiled: Any = Profiled.build(outer, basis[:, :loose] @ along, errors, prior)
    # For an intercept in each equation under a flat prior, this t is their exact conditional.
    df = max(float(errors.df) - min(k, sum(errors.slots.shape)), 3.0)
    root = math.sqrt(max(errors.df / df, 1)) * np.eye(k)
    return Target(bare, profiled), StudentT.build(np.zeros(k), root, df, df), frame


def _unbounded(bounds: Box | Star, points: np.ndarray) -> np.ndarray:
    """The inverse of `bounds.transform`, for (r, draws); NaN outside the bounds."""
    with np.errstate(all="ignore"):
        if isinstance(bounds, Box):
            below = np.linalg.solve(bounds.inverse, points) - bounds.low[:, None]
            above = bounds.width[:, None] - below
            return np.asarray(below + np.log(np.expm1(-below) / np.expm1(-above)))
        steps = np.linalg.solve(bounds.root, points - bounds.centre[:, None])
        used = np.maximum((bounds.rates @ steps).max(0), 1e-9)
        return np.asarray(steps * np.arctanh(used) / used)


def _images(
    posterior: Posterior, target: Target, frame: np.ndarray, modes: list[_Mode]
) -> list[_Mode]:
    """The modes' normal approximations in the outer coordinates."""
    coordinates: Any = target.coordinates
    bounds = getattr(coordinates, "outer", coordinates).bounds
    images = [(frame.T @ mode, frame.T @ root) for mode, root in modes]
    if bounds is None:
        return [(centre, lower_root(root)) for centre, root in images]
    assert posterior.constraints is not None
    r, result = posterior.constraints.rows.shape[1], []
    for centre, root in images:
        points = centre[:, None] + 1e-5 * np.column_stack([0 * centre, root])
        points[-r:] = _unbounded(bounds, points[-r:])
        if np.isfinite(points).all():
            result.append((points[:, 0], lower_root((points[:, 1:] - points[:, :1]) / 1e-5)))
    return result


def _climbed(posterior: Posterior, modes: list[_Mode]) -> tuple[Target, None, list[_Mode]]:
    """With parameters besides δ nothing is profiled, and each mode is climbed in all of them."""
    target, centre, root = locate(Posterior(*posterior))
    found, limits, coordinates = [(centre, root)], posterior.constraints, target.coordinates
    for mode, _ in modes:
        z = mode if limits is None else limits.delta(mode)
        if coordinates is not None:
            axes = np.hstack([coordinates.loose, coordinates.tight])
            z = np.linalg.lstsq(axes, z - coordinates.offset)[0]
            if coordinates.bounds is not None:
                r = coordinates.tight.shape[1]
                z[-r:] = _unbounded(coordinates.bounds, z[-r:, None])[:, 0]
        if np.isfinite(z).all() and len(found) < mixture.SLOTS - mixture.GUARDS:
            peak, spread = climb(_slope, target, np.append(z, centre[len(z) :]), root)
            if all(np.linalg.norm(np.linalg.solve(s, peak - at)) > 1 for at, s in found):
                found.append((peak, spread))
    return target, None, found
