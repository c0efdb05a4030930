"""The search for a posterior's modes, from many starts and for many data sets at once.

`find_modes` iterates generalised least squares on the coefficients, in NumPy. `climb_all` is for
densities that have no such closed iteration, and runs L-BFGS in JAX.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.errors.jacobian import Feedback
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.protocols import Errors, Multimodal
from jaxsur.posterior.system import (
    Posterior,
    Simultaneous,
    covariance_root,
    nan_on_failure,
    prior_curvature,
)
from jaxsur.runtime.batches import stack, take
from jaxsur.runtime.machine import program

_MOST_ITERATIONS = 100
_CONVERGED = 1e-4  # the squared length of a last step, in posterior standard deviations
_MERGED = 0.25  # the squared distance, in the same units, at which two paths become one
_BLOCK_VALUES = 2**16  # in one (K, K) matrix of each data set that is iterated together

_WIDTH = 4  # points at which one call of the L-BFGS program evaluates the density
_MOST_EVALUATIONS = 1000
_MOST_TRIALS = 25  # of one line search
_FLAT = 1e-2  # the gradient that ends a climb, per first-guess standard deviation
_DIFFERENCE = 1e-3  # the step that gives the Hessian, in first-guess standard deviations
_WIDEST = 10.0  # the most that the first guess of a standard deviation may grow


class Mode(NamedTuple):
    """A local maximum of a density, and the normal approximation N(centre, root · root') there."""

    centre: np.ndarray
    root: np.ndarray  # lower triangular
    height: float | None = None  # the log density, which the closed iteration does not evaluate

    @property
    def precision(self) -> np.ndarray:
        inverse = np.linalg.inv(self.root)
        return np.asarray(inverse.T @ inverse)

    def covers(self, point: np.ndarray) -> bool:
        """Whether the point is within one standard deviation, and so is no other mode."""
        return bool(np.linalg.norm(np.linalg.solve(self.root, point - self.centre)) <= 1)


def find_modes(posteriors: Sequence[Posterior]) -> list[list[Mode]]:
    """Each posterior's distinct modes of the free coefficients φ, in the order of their starts.

    The posteriors have one shape. Each inequality adds the log of its slack to the density, so a
    mode lies about as far from a bound that binds as the posterior mean does. A list is empty if
    every start met a singular matrix. No result depends on the other posteriors.
    """
    layouts = defaultdict(list)
    for index, posterior in enumerate(posteriors):
        errors = _without_feedback(posterior.errors)
        layouts[errors.positions.tobytes() if isinstance(errors, NormalErrors) else b""].append(
            index
        )
    found: dict[int, list[Mode]] = {}
    for indices in layouts.values():
        size = max(1, _BLOCK_VALUES // len(posteriors[0].units.centre) ** 2)
        for block in (indices[first : first + size] for first in range(0, len(indices), size)):
            with np.errstate(all="ignore"):  # a start may lead off along a ridge
                found.update(zip(block, _search([posteriors[i] for i in block]), strict=True))
    return [found[index] for index in range(len(posteriors))]


def first_mode(posterior: Posterior) -> Mode:
    """The mode that the iteration reaches from least squares, even in a simultaneous system."""
    for mode in find_modes([Posterior(*posterior)])[0]:
        return mode
    raise np.linalg.LinAlgError("The search for the posterior's mode met a singular matrix.")


def _without_feedback(errors: Errors) -> Errors:
    return errors.errors if isinstance(errors, Feedback) else errors


def _starts(posterior: Posterior) -> list[np.ndarray]:
    """Values of φ: 2SLS if there is one, OLS or a point within the bounds, and those offered."""
    errors, prior, units, limits = posterior
    simultaneous = isinstance(posterior, Simultaneous)
    offered = [*posterior.endogeneity.starts] if isinstance(posterior, Simultaneous) else []
    for part in (_without_feedback(errors), prior):
        if issubclass(type(part), Multimodal):  # cached, as `isinstance` of a protocol is not
            offered.extend(part.mode_starts())  # type: ignore[union-attr]
    inside = np.zeros(len(units.centre) if limits is None else limits.basis.shape[1])
    if limits is not None:
        inside[limits.bounded] = limits.interior
        barrier = _barrier(limits, inside)
        offered = [inside + _shortened(limits.free(at) - inside, barrier) for at in offered]
    offered.insert(int(simultaneous), inside)
    return offered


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


def _iteration(posteriors: list[Posterior]) -> Callable[[np.ndarray, np.ndarray], Any]:
    """One step φ + G⁻¹g, for the gradient g and the precision G of generalised least squares.

    It takes indices of data sets and a φ for each. It gives the next φ, g'G⁻¹g, G, and minus the
    Hessian.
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
        if limits is not None:
            basis, barrier = limits.basis, _barrier(limits, free)
            gradient = (gradient[:, None] @ basis)[:, 0] + barrier.sum(1)
            hessian, gls = (basis.mT @ c @ basis + barrier.mT @ barrier for c in (hessian, gls))
        step = nan_on_failure(np.linalg.solve, gls, gradient[..., None])[..., 0]
        moved = free + (step if limits is None else _shortened(step, barrier))
        return moved, np.vecdot(step, gradient), gls, hessian

    return iterate


def _search(posteriors: list[Posterior]) -> list[list[Mode]]:
    """Advance every path, a data set's start, until it converges, fails or joins an earlier one."""
    starts, iterate = [_starts(each) for each in posteriors], _iteration(posteriors)
    owners, ranks = np.array([(i, j) for i, own in enumerate(starts) for j in range(len(own))]).T
    free, most = np.array([start for own in starts for start in own]), max(map(len, starts))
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

    at = np.isfinite(points).all(2).nonzero()
    roots = nan_on_failure(covariance_root, hessians[at])
    # Short of a mode the Hessian may be indefinite. The result only seeds a calibration.
    if (failed := ~np.isfinite(roots).all((1, 2))).any():
        roots[failed] = nan_on_failure(covariance_root, fallbacks[at][failed])
        failed = ~np.isfinite(roots).all((1, 2))
    found: list[list[Mode]] = [[] for _ in posteriors]
    for owner, centre, root, singular in zip(at[0], points[at], roots, failed, strict=True):
        if not singular and not any(mode.covers(centre) for mode in found[owner]):
            found[owner].append(Mode(centre, root))
    return found


def climb_all(
    log_density: Callable[[Any, Array], Array], arguments: Any, starts: np.ndarray, root: np.ndarray
) -> list[Mode]:
    """The distinct maxima of `log_density(arguments, point)`, in the order of the starts (S, d).

    `root` is a first guess of the covariance's lower root, and `log_density` a module-level
    function, so that it compiles once. A start where the density is not finite is dropped. If all
    are, the first guess is returned with a height of -inf.
    """
    return _climb_all(with_gradient(log_density), arguments, starts, root)


@cache
def with_gradient(log_density: Callable[[Any, Array], Array]) -> Any:
    return jax.value_and_grad(log_density, argnums=1)


def _climb_all(slope: Any, arguments: Any, starts: np.ndarray, root: np.ndarray) -> list[Mode]:
    with jax.enable_x64(True):
        placed, size = jax.device_put((arguments, root)), len(root)
        compiled = program(_lbfgs, (slope,), *placed, np.zeros((_WIDTH, size)), np.int32(0))

        def run(points: np.ndarray, evaluations: int) -> np.ndarray:
            padded = np.resize(points, (-(-len(points) // _WIDTH), _WIDTH, size))
            results = [compiled(*placed, block, np.int32(evaluations)) for block in padded]
            return np.concatenate(results)[: len(points)]

        found: list[Mode] = []
        for start, end in zip(starts, run(starts, _MOST_EVALUATIONS), strict=True):
            height, centre, gradient = -end[0], start + root @ end[1 : size + 1], end[-size:]
            if np.isfinite(height) and not any(mode.covers(centre) for mode in found):
                nearby = run(centre + _DIFFERENCE * root.T, evaluations=1)[:, -size:]
                hessian = (nearby - gradient) / _DIFFERENCE
                values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
                precision = vectors * np.maximum(np.abs(values), _WIDEST**-2) @ vectors.T
                found.append(Mode(centre, root @ covariance_root(precision), float(height)))
    return found or [Mode(starts[0], root, -np.inf)]


class _LineSearch(NamedTuple):
    """A search for a step length t at which x - t · direction meets the weak Wolfe conditions."""

    memory: Any  # of L-BFGS, with x as its `params` and the gradient there as its `updates`
    cost: Any  # minus the log density at x
    direction: Any
    length: Any = 1.0
    too_short: Any = 0.0
    too_long: Any = np.inf
    trials: Any = 0


def _lbfgs(slope: Any, arguments: Any, root: Array, starts: Array, evaluations: Array) -> Array:
    """For each start: the least cost, the x of start + root · x there, and the gradient in x.

    Each pass of the loop evaluates the density once, whether to shorten a step, lengthen it or
    take it (Lewis and Overton 2013), so its gradient compiles once. One pass evaluates the start.
    """
    import optax

    lbfgs, zero = optax.scale_by_lbfgs(memory_size=30), np.zeros(len(root))

    def advance(start: Array, state: Any) -> Any:
        count, _, best, line = state
        x = line.memory.params - line.length * line.direction
        value, gradient = slope(arguments, start + root @ x)
        cost, gradient, descent = -value, -gradient @ root, line.memory.updates @ line.direction
        result = jnp.concatenate([cost[None], x, gradient])
        lower = jnp.isfinite(result).all() & (cost <= line.cost - 1e-4 * line.length * descent)
        taken = lower & (gradient @ line.direction <= 0.9 * descent)

        too_short = jnp.where(lower, line.length, line.too_short)
        too_long = jnp.where(lower, line.too_long, line.length)
        length = jnp.where(too_long < jnp.inf, (too_short + too_long) / 2, 4 * too_short)
        retry = _LineSearch(*line[:3], length, too_short, too_long, line.trials + 1)
        direction, memory = lbfgs.update(gradient, line.memory, x)
        done = jnp.where(
            taken,
            (jnp.abs(gradient).max() < _FLAT) | (line.cost - cost < 1e-9),
            (count == 0) | (line.trials >= _MOST_TRIALS),
        )
        line = optax.tree.where(taken, _LineSearch(memory, cost, direction), retry)
        return count + 1, done, jnp.where(lower, result, best), line

    def descend(start: Array) -> Array:
        best = np.concatenate([[np.inf], zero, zero])
        state = 0, False, best, _LineSearch(lbfgs.init(zero), np.inf, zero)
        return lax.while_loop(  # type: ignore[return-value]
            lambda state: (state[0] < evaluations) & ~state[1], partial(advance, start), state
        )[2]

    return jax.vmap(descend)(starts) if len(starts) > 1 else descend(starts[0])[None]


def climb(slope: Any, arguments: Any, start: np.ndarray, root: np.ndarray) -> tuple[Any, Any]:
    return _climb_all(slope, arguments, start[None], root)[0][:2]
