"""The search for a posterior's modes, from many starts and for many data sets at once.

`find_modes` iterates generalised least squares on the coefficients, in NumPy, and gives the
heaviest mode first, by Laplace's approximation of its mass. `climbing` is for densities that have
no such closed iteration.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from jaxsur.posterior import dispersed_starts
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.errors.jacobian import Feedback
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.priors.custom import CustomPrior, Density
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.protocols import (
    CoefficientPrior,
    Errors,
    Multimodal,
    NearlyNormal,
    ScaleMixture,
)
from jaxsur.posterior.system import (
    Posterior,
    Simultaneous,
    covariance_root,
    nan_on_failure,
    prior_curvature,
)
from jaxsur.runtime.batches import stack, take
from jaxsur.runtime.programs import call

_MOST_ITERATIONS = 100
_CONVERGED = 1e-4  # the squared length of a last step, in posterior standard deviations
_MERGED = 0.25  # the squared distance, in the same units, at which two paths become one
_BLOCK_VALUES = 2**15  # in one (K, K) matrix of each data set that is iterated together
_NEWTON_STEPS = 25
_LEVEL = 1e-6  # a Hessian's eigenvalue, against the precision of GLS, that is zero to rounding
_ROUNDS = 3  # of further starts, while each finds a new mode
_MOST_MODES = 8
_NEGLIGIBLE = math.log(1e5)  # how far a mode's log mass may be below the heaviest one's


class Mode(NamedTuple):
    """A local maximum of a density, and the normal approximation N(centre, root · root') there."""

    centre: np.ndarray
    root: np.ndarray  # lower triangular
    # The log density, up to a constant that a posterior's modes share. A lone mode may lack it.
    height: float | None = None
    maximum: bool = True  # false where a path ended on a ridge, which a proposal should still cover

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, up to a constant that a posterior's modes share."""
        return (self.height or 0.0) + float(np.log(np.abs(np.diag(self.root))).sum())

    def moved(self, centre: np.ndarray, root: np.ndarray) -> "Mode":
        """The same mode, with the same mass, in other coordinates."""
        height = None if self.height is None else self.log_mass - Mode(centre, root).log_mass
        return Mode(centre, root, height, self.maximum)

    @property
    def precision(self) -> np.ndarray:
        inverse = np.linalg.inv(self.root)
        return np.asarray(inverse.T @ inverse)

    def covers(self, point: np.ndarray) -> bool:
        """Whether the point is within one standard deviation, and so is no other mode."""
        return bool(np.linalg.norm(np.linalg.solve(self.root, point - self.centre)) <= 1)


def find_modes(posteriors: Sequence[Posterior]) -> list[list[Mode]]:
    """Each posterior's distinct modes of the free coefficients φ, the heaviest first.

    The posteriors have one shape. Each inequality adds the log of its slack to the density, so a
    mode lies about as far from a bound that binds as the posterior mean does. A list is empty if
    every start met a singular matrix. No result depends on the other posteriors.

    A simultaneous system keeps the end of every path, with those that are no maximum last. Where
    there is `extra` or `hyper`, these are only starts, and `target.locate_all` has the last word.
    """
    layouts = defaultdict(list)
    for index, posterior in enumerate(posteriors):
        errors = _without_feedback(posterior.errors)
        layout = errors.positions.tobytes() if isinstance(errors, NormalErrors) else None
        layouts[layout, isinstance(posterior, Simultaneous)].append(index)
    found: dict[int, list[Mode]] = {}
    for indices in layouts.values():
        size = max(1, _BLOCK_VALUES // (1 + len(posteriors[0].units.centre) ** 2))
        for block in (indices[first : first + size] for first in range(0, len(indices), size)):
            with np.errstate(all="ignore"):  # a start may lead off along a ridge
                found.update(zip(block, _search([posteriors[i] for i in block]), strict=True))
    return [found[index] for index in range(len(posteriors))]


def first_mode(posterior: Posterior) -> Mode:
    """The heaviest mode or, in a simultaneous system, the one reached from least squares."""
    if isinstance(posterior, Simultaneous):
        with np.errstate(all="ignore"):
            [modes] = _ends([posterior], [[_inside(posterior)]])
    else:
        [modes] = find_modes([posterior])
    for mode in modes:
        return mode
    raise np.linalg.LinAlgError("The search for the posterior's mode met a singular matrix.")


def modes_if_normal(posterior: Posterior, errors: NearlyNormal) -> list[np.ndarray]:
    """δ at each mode that normal errors in place of these would give, if there are several."""
    posterior = posterior._replace(errors=errors.as_normal())
    with np.errstate(all="ignore"):
        [modes] = _explored([posterior], _ends([posterior], [[_inside(posterior)]]))
    return [delta_at(posterior, mode.centre) for mode in modes[:_MOST_MODES] if len(modes) > 1]


def approximation_at(posterior: Posterior, delta: np.ndarray) -> Mode | None:
    """The nearest allowed φ, with the covariance of generalised least squares there."""
    [free] = _allowed(posterior, [delta])
    with np.errstate(all="ignore"):
        gls = _iteration([posterior])(np.zeros(1, int), free[None])[2][0]
        root = nan_on_failure(covariance_root, gls)
    return Mode(free, root) if np.isfinite(root).all() else None


def delta_at(posterior: Posterior, free: np.ndarray) -> np.ndarray:
    limits = posterior.constraints
    return free if limits is None else np.asarray(limits.origin + free @ limits.basis.T)


def _without_feedback(errors: Errors) -> Any:
    return errors.errors if isinstance(errors, Feedback) else errors


def _inside(posterior: Posterior) -> np.ndarray:
    """φ at least squares, or else at a point within the bounds."""
    if (limits := posterior.constraints) is None:
        return np.zeros(len(posterior.units.centre))
    return np.concatenate([np.zeros(limits.bounded.start), limits.interior])


def _allowed(posterior: Posterior, deltas: list[np.ndarray]) -> list[np.ndarray]:
    """Values of δ as values of φ within the bounds."""
    if (limits := posterior.constraints) is None:
        return deltas
    inside = _inside(posterior)
    barrier = _barrier(limits, inside)
    return [inside + _shortened(limits.free(at) - inside, barrier) for at in deltas]


def _first_starts(posterior: Posterior) -> list[np.ndarray]:
    """Values of φ: least squares and, in a simultaneous system, 2SLS before it and others after."""
    if not isinstance(posterior, Simultaneous):
        return [_inside(posterior)]
    offered = [*posterior.endogeneity.starts]
    if isinstance(posterior.prior, Multimodal):
        offered.extend(posterior.prior.mode_starts())
    starts = _allowed(posterior, offered)
    starts.insert(1, _inside(posterior))
    return starts


def _search(posteriors: list[Posterior]) -> list[list[Mode]]:
    found, first = _ends(posteriors, list(map(_first_starts, posteriors))), posteriors[0]
    if isinstance(first, Simultaneous):
        return list(map(_ordered, posteriors, found))
    if not isinstance(first.errors, NormalErrors):
        return found
    # Laplace's method understates the mass at the centre of a mixture of normals, by up to e^(K/2).
    allowance = 0 if first.prior.normal else len(first.units.centre) / 2
    return [heaviest(modes, allowance) for modes in _explored(posteriors, found)]


def heaviest(modes: list[Mode], allowance: float) -> list[Mode]:
    """Of modes in order of mass, those that can matter."""
    if len(modes) < 2:
        return modes
    least = modes[0].log_mass - _NEGLIGIBLE - allowance
    return [modes[0], *(mode for mode in modes[1:_MOST_MODES] if mode.log_mass > least)]


def _explored(posteriors: list[Posterior], found: list[list[Mode]]) -> list[list[Mode]]:
    """Under normal errors: all the maxima that further starts reach, given each first mode."""
    size, known = len(posteriors[0].units.centre), [i for i, modes in enumerate(found) if modes]
    if not known or not len(found[known[0]][0].centre):
        return found
    errors: Any = posteriors[0].errors
    (m, width), found = errors.slots.shape, list(found)
    few, many = (dispersed_starts.affordable(size, thorough) for thorough in (False, True))
    alone = misfit = np.zeros(len(known), bool)
    gaussian = isinstance(posteriors[0].prior, GaussianPrior)
    if many:
        delta = np.array([delta_at(posteriors[i], found[i][0].centre) for i in known])
        stacked = stack([posteriors[i].errors for i in known])
        gap, expected = dispersed_starts.shortfall(stacked, delta)
        misfit = gap > 1.5 * expected + 5
        if gaussian:
            prior = stack([posteriors[i].prior for i in known])
            gap = gap + np.vecdot(prior.curvature(delta)[0], prior.mean - delta) / 2
        alone = dispersed_starts.rules_out_others(gap, stacked.df)

    starts = {}
    for i, settled, poor in zip(known, alone, misfit, strict=True):
        if not (settled and gaussian):
            count = 0 if settled else min(many, 4 * m * (m - 1)) if poor else min(few, 2 * m, 8)
            starts[i] = dispersed_starts.from_prior(posteriors[i].prior, size)
            starts[i] += dispersed_starts.from_correlations(posteriors[i], 0, count)
    for turn in range(1, _ROUNDS + 1):
        if not (indices := [i for i, own in starts.items() if own]):
            break
        points = [
            [mode.centre for mode in found[i]] + _allowed(posteriors[i], starts[i]) for i in indices
        ]
        starts = {}
        for i, ends in zip(indices, _ends([posteriors[i] for i in indices], points), strict=True):
            if len(ends) <= len(found[i]):
                continue
            posterior, before = posteriors[i], len(found[i])
            found[i] = _maxima(posterior, ends)
            if len(found[i]) > before and turn < _ROUNDS:
                best = [delta_at(posterior, mode.centre) for mode in found[i][:_MOST_MODES]]
                starts[i] = dispersed_starts.recombined(best, errors.positions // width)[:many]
                count = min(many, 2 * m * (m - 1))
                starts[i] += dispersed_starts.from_correlations(posterior, turn, count)
    return found


def _maxima(posterior: Posterior, ends: list[Mode]) -> list[Mode]:
    """The distinct maxima that Newton's method reaches from the paths' ends, the heaviest first.

    Generalised least squares also comes to rest at a saddle, or on a nearly level ridge. The first
    end stays whatever it is, unless a maximum is higher.
    """
    iterate, free = _iteration([posterior], newton=True), np.array([end.centre for end in ends])
    converged, hessians = np.zeros(len(free), bool), np.empty((*free.shape, free.shape[1]))
    for _ in range(_NEWTON_STEPS):
        if not len(going := np.flatnonzero(~converged)):
            break
        moved, lengths, _, hessians[going] = iterate(0 * going, free[going])
        converged[going] = done = lengths < _CONVERGED
        free[going[~done]] = moved[~done]
    roots: Any = nan_on_failure(covariance_root, hessians[converged]) if converged.any() else []
    first, *modes = _with_heights(posterior, [ends[0], *map(Mode, free[converged], roots)])
    if not converged[0] and all(height_of(mode) < height_of(first) for mode in modes):
        modes.append(first)
    distinct = _distinct(sorted(modes, key=height_of, reverse=True))
    return sorted(distinct, key=lambda mode: -mode.log_mass)


def _distinct(modes: list[Mode]) -> list[Mode]:
    """Those that no earlier one covers."""
    distinct = []
    while len(modes) > 1:
        first, *others = modes
        gaps = np.array([mode.centre for mode in others]) - first.centre
        apart = np.linalg.norm(np.linalg.solve(first.root, gaps.T), axis=0) > 1
        distinct.append(first)
        modes = list(compress(others, apart))
    return distinct + modes


def _ordered(posterior: Posterior, ends: list[Mode]) -> list[Mode]:
    """All the ends of a simultaneous system's paths: the maxima by mass, and then the others."""
    if len(ends) < 2 or not isinstance(_without_feedback(posterior.errors), NormalErrors):
        return ends
    free = np.array([end.centre for end in ends])
    lengths = _iteration([posterior], newton=True)(np.zeros(len(ends), int), free)[1]
    modes = _with_heights(posterior, ends)
    costs = np.where(lengths < _MERGED, [-mode.log_mass for mode in modes], np.inf)
    order = np.argsort(costs, kind="stable")
    return [modes[i]._replace(maximum=bool(costs[i] < np.inf)) for i in order]


def height_of(mode: Mode) -> float:
    assert mode.height is not None
    return mode.height


def _with_heights(posterior: Posterior, modes: list[Mode]) -> list[Mode]:
    """For normal errors, with or without feedback."""
    deltas = delta_at(posterior, np.array([mode.centre for mode in modes]))
    heights = _without_feedback(posterior.errors).height(deltas)
    if isinstance(posterior.errors, Feedback):
        heights = heights + posterior.errors.height(deltas)
    heights = heights + _prior_heights(posterior.prior, deltas)
    return [mode._replace(height=float(h)) for mode, h in zip(modes, heights, strict=True)]


def _prior_heights(prior: CoefficientPrior, deltas: np.ndarray) -> np.ndarray:
    """The log density that `curvature` describes, up to a constant, at each δ (any, K)."""
    if isinstance(prior, GaussianPrior):
        return prior.height(deltas)
    if isinstance(prior, ScaleMixture):
        return np.array([prior.profile(delta)[0] for delta in deltas])
    # The integral of the gradient along the line from the first, by Gauss and Legendre's rule.
    nodes, weights = _legendre()
    slopes = [
        [prior_curvature(prior, deltas[0] + (node + 1) / 2 * step)[0] @ step for node in nodes]
        for step in deltas[1:] - deltas[0]
    ]
    heights = np.append(0, np.reshape(slopes, (-1, len(nodes))) @ weights / 2)
    if isinstance(prior, CustomPrior):
        # Its `curvature` holds only near the posterior, and far away may rise without bound.
        exact = np.array([call(_custom_density, (), prior.density, delta) for delta in deltas])
        if np.isfinite(exact[0]):
            heights = np.minimum(heights, np.nan_to_num(exact - exact[0], nan=-np.inf))
    return heights


def _custom_density(density: Density, delta: Any) -> Any:
    return density(delta)


@cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(12)


def _barrier(limits: Constraints, free: np.ndarray) -> np.ndarray:
    """The gradient in φ (..., d) of the log of each inequality's slack, (..., q, d)."""
    loose = free.shape[-1] - limits.rows.shape[-1]
    rows = np.concatenate([np.zeros((*limits.floors.shape, loose)), limits.rows], axis=-1)
    return np.asarray(rows / (rows @ free[..., None] - limits.floors[..., None]))


def _shortened(step: np.ndarray, barrier: np.ndarray) -> np.ndarray:
    """The step, or as much of it as uses up nine tenths of some slack."""
    used = -(barrier @ step[..., None]).min(-2, initial=0)
    return np.asarray(step / np.maximum(1, used / 0.9))


def _selector(trees: list[Any]) -> Callable[[np.ndarray], Any]:
    """From indices of data sets to their trees as one. A single tree broadcasts as it is."""
    return partial(take, stack(trees)) if len(trees) > 1 else lambda _: trees[0]


def _curvatures(
    curvature: Callable[..., Any], parts: list[Any], matrices: int, broadcasts: bool
) -> Callable[[np.ndarray, np.ndarray], Any]:
    """`curvature(part, δ)` as a function of indices of data sets and of a δ for each."""
    if broadcasts:
        select = _selector(parts)
        return lambda owners, delta: curvature(select(owners), delta)

    def looped(owners: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, ...]:
        gradients = np.full(delta.shape, np.nan)
        precisions = np.full((matrices, *delta.shape, delta.shape[1]), np.nan)
        for path, owner in enumerate(owners):
            with suppress(np.linalg.LinAlgError):
                gradients[path], *precisions[:, path] = curvature(parts[owner], delta[path])
        return gradients, *precisions

    return looped


def _iteration(
    posteriors: list[Posterior], newton: bool = False
) -> Callable[[np.ndarray, np.ndarray], Any]:
    """One step φ + G⁻¹g, for the gradient g and the precision G of generalised least squares.

    It takes indices of data sets and a φ for each. It gives the next φ, g'G⁻¹g, G, and minus the
    Hessian. With `newton`, the step and its length are those of `_newton_step`.
    """
    errors, priors, _, constraints = map(list, zip(*posteriors, strict=True))
    normal = isinstance(_without_feedback(errors[0]), NormalErrors)
    likelihood = _curvatures(type(errors[0]).curvature, errors, 2, normal)
    prior = _curvatures(prior_curvature, priors, 1, isinstance(priors[0], GaussianPrior))
    select = _selector(constraints[:1] if constraints[0] is None else constraints)

    def iterate(owners: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, ...]:
        limits = select(owners)
        delta = free if limits is None else limits.origin + np.vecdot(limits.basis, free[:, None])
        gradient, hessian, gls = likelihood(owners, delta)
        pull, precision = prior(owners, delta)
        gradient, hessian, gls = gradient + pull, hessian + precision, gls + precision
        if newton and isinstance(priors[0], ScaleMixture):
            pairs = zip(owners, delta, strict=True)
            hessian = hessian - np.array([priors[owner].profile(at)[1] for owner, at in pairs])
        if limits is not None:
            basis, barrier = limits.basis, _barrier(limits, free)
            gradient = (gradient[:, None] @ basis)[:, 0] + barrier.sum(1)
            hessian, gls = (basis.mT @ c @ basis + barrier.mT @ barrier for c in (hessian, gls))
        step = nan_on_failure(np.linalg.solve, gls, gradient[..., None])[..., 0]
        lengths = np.vecdot(step, gradient)
        if newton:
            step, lengths = _newton_step(gradient, hessian, gls)
        moved = free + (step if limits is None else _shortened(step, barrier))
        return moved, lengths, gls, hessian

    return iterate


def _newton_step(
    gradient: np.ndarray, hessian: np.ndarray, gls: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A damped step by the Hessian's absolute eigenvalues, which leads away from a saddle.

    Also the squared length of the undamped step, which is infinite unless the Hessian is definite.
    """
    root = nan_on_failure(covariance_root, gls)
    whitened = root.mT @ hessian @ root
    values, vectors = np.linalg.eigh(np.where(np.isfinite(whitened), whitened, 0))
    axes = root @ vectors
    slopes = (gradient[:, None] @ axes)[:, 0]
    moves = slopes / np.maximum(np.abs(values), _LEVEL)
    lengths = np.vecdot(moves, slopes)
    step = np.vecdot(axes, moves[:, None]) / (1 + np.sqrt(lengths))[:, None]
    return step, np.where(values[:, 0] > _LEVEL, lengths, np.inf)


def _ends(posteriors: list[Posterior], starts: list[list[np.ndarray]]) -> list[list[Mode]]:
    """Advance every path, a data set's start, until it converges, fails or joins an earlier one."""
    iterate = _iteration(posteriors)
    free, counts = np.array([start for own in starts for start in own]), list(map(len, starts))
    most = max(counts)
    owners, ranks = (np.arange(most) < np.array(counts)[:, None]).nonzero()
    points = np.full((len(starts), most, free.shape[1]), np.nan)  # NaN where there is no path
    hessians, fallbacks = np.empty((2, *points.shape, free.shape[1]))
    for left in reversed(range(_MOST_ITERATIONS)):
        free, lengths, gls, hessian = iterate(owners, free)
        moving = lengths >= (_CONVERGED if left else np.nan)
        if most > 1:
            points[owners, ranks] = free
            gaps = points[owners] - free[:, None]
            near = np.vecdot(gaps @ gls, gaps) < _MERGED
            merged = (near & (np.arange(most) < ranks[:, None])).any(1)
            free[merged], moving[merged] = np.nan, False
        if not moving.all():
            ended = ~moving
            at = owners[ended], ranks[ended]
            points[at], hessians[at], fallbacks[at] = free[ended], hessian[ended], gls[ended]
            owners, ranks, free = owners[moving], ranks[moving], free[moving]
            if not len(free):
                break

    owners, ranks = np.isfinite(points).all(2).nonzero()
    at = owners, ranks
    roots = nan_on_failure(covariance_root, hessians[at])
    # Short of a mode the Hessian may be indefinite. The result only seeds a calibration.
    if (failed := ~np.isfinite(roots).all((1, 2))).any():
        roots[failed] = nan_on_failure(covariance_root, fallbacks[at][failed])
        failed = ~np.isfinite(roots).all((1, 2))
    found: list[list[Mode]] = [[] for _ in posteriors]
    for owner, centre, root in zip(*(x[~failed] for x in (at[0], points[at], roots)), strict=True):
        found[owner].append(Mode(centre, root))
    return list(map(_distinct, found))
