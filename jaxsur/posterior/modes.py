"""The search for a posterior's modes, from many starts and for many data sets at once.

`find_modes` iterates generalised least squares on the coefficients, in NumPy. `climb_all` is for
densities that have no such closed iteration, and runs L-BFGS on their gradients.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
from jaxsur.runtime.programs import program

_MOST_ITERATIONS = 100
_CONVERGED = 1e-4  # the squared length of a last step, in posterior standard deviations
_MERGED = 0.25  # the squared distance, in the same units, at which two paths become one
_BLOCK_VALUES = 2**15  # in one (K, K) matrix of each data set that is iterated together

_WIDTH = 4  # points at which one call evaluates a density that has several starts
_MEMORY = 30  # steps that L-BFGS remembers
_MOST_STEPS = 500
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
        layout = errors.positions.tobytes() if isinstance(errors, NormalErrors) else None
        layouts[layout].append(index)
    found: dict[int, list[Mode]] = {}
    for indices in layouts.values():
        size = max(1, _BLOCK_VALUES // (1 + len(posteriors[0].units.centre) ** 2))
        for block in (indices[first : first + size] for first in range(0, len(indices), size)):
            with np.errstate(all="ignore"):  # a start may lead off along a ridge
                found.update(zip(block, _search([posteriors[i] for i in block]), strict=True))
    return [found[index] for index in range(len(posteriors))]


def first_mode(posterior: Posterior) -> Mode:
    """The mode that the iteration reaches from least squares, even in a simultaneous system."""
    for mode in find_modes([Posterior(*posterior)])[0]:
        return mode
    raise np.linalg.LinAlgError("The search for the posterior's mode met a singular matrix.")


def _without_feedback(errors: Errors) -> Any:
    return errors.errors if isinstance(errors, Feedback) else errors


def _starts(posteriors: list[Posterior]) -> list[list[np.ndarray]]:
    """Values of φ: 2SLS if there is one, OLS or a point within the bounds, and those offered."""
    errors, prior, units, limits = posteriors[0]
    from_errors, from_prior = (
        issubclass(type(part), Multimodal) for part in (_without_feedback(errors), prior)
    )
    zero = np.zeros(len(units.centre) if limits is None else limits.basis.shape[1])

    def starts(posterior: Any) -> list[np.ndarray]:
        simultaneous, inside = isinstance(posterior, Simultaneous), zero
        offered = [*posterior.endogeneity.starts] if simultaneous else []
        if from_errors:
            offered.extend(_without_feedback(posterior.errors).mode_starts())
        if from_prior:
            offered.extend(posterior.prior.mode_starts())
        if (limits := posterior.constraints) is not None:
            inside = np.concatenate([zero[: limits.bounded.start], limits.interior])
            barrier = _barrier(limits, inside)
            offered = [inside + _shortened(limits.free(at) - inside, barrier) for at in offered]
        offered.insert(simultaneous, inside)
        return offered

    return [starts(posterior) for posterior in posteriors]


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
    starts, iterate = _starts(posteriors), _iteration(posteriors)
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

    at = np.isfinite(points).all(2).nonzero()
    roots = nan_on_failure(covariance_root, hessians[at])
    # Short of a mode the Hessian may be indefinite. The result only seeds a calibration.
    if (failed := ~np.isfinite(roots).all((1, 2))).any():
        roots[failed] = nan_on_failure(covariance_root, fallbacks[at][failed])
        failed = ~np.isfinite(roots).all((1, 2))
    found: list[list[Mode]] = [[] for _ in posteriors]
    for owner, centre, root in zip(*(x[~failed] for x in (at[0], points[at], roots)), strict=True):
        if most == 1 or not any(mode.covers(centre) for mode in found[owner]):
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
    # One start needs no `vmap`, which makes a gradient slower to compile.
    size, shape = len(root), (len(root),) if len(starts) == 1 else (_WIDTH, len(root))
    with jax.enable_x64(True):
        placed = jax.device_put(arguments)
        compiled = program(_evaluate, (log_density,), placed, np.zeros(shape))

        def costs(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Minus the log density at each point, and its gradient along the root's columns."""
            blocks = np.resize(points, (math.ceil(points.size / math.prod(shape)), *shape))
            results = np.vstack([compiled(placed, block) for block in blocks])[: len(points)]
            results[~np.isfinite(results).all(1)] = [-np.inf] + [0] * size
            return -results[:, 0], -results[:, 1:] @ root

        paths = {index: _lbfgs(size) for index in range(len(starts))}
        trials, ends = {index: next(path) for index, path in paths.items()}, {}
        while trials:
            points = np.array([starts[index] + root @ x for index, x in trials.items()])
            for index, cost, gradient in zip(list(trials), *costs(points), strict=True):
                try:
                    trials[index] = paths[index].send((cost, gradient))
                except StopIteration as end:
                    ends[index] = end.value
                    del trials[index]

        found: list[Mode] = []
        for index, (x, cost, gradient) in sorted(ends.items()):
            centre = starts[index] + root @ x
            if cost < np.inf and not any(mode.covers(centre) for mode in found):
                hessian = (costs(centre + _DIFFERENCE * root.T)[1] - gradient) / _DIFFERENCE
                values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
                precision = vectors * np.maximum(np.abs(values), _WIDEST**-2) @ vectors.T
                found.append(Mode(centre, root @ covariance_root(precision), -float(cost)))
    return found or [Mode(starts[0], root, -np.inf)]


def _evaluate(log_density: Any, arguments: Any, points: Array) -> Array:
    """The log density and then its gradient, along the last axis."""
    if points.ndim == 2:
        return jax.vmap(partial(_evaluate, log_density, arguments))(points)
    return jnp.hstack(jax.value_and_grad(log_density, argnums=1)(arguments, points))


def _lbfgs(size: int) -> Generator[np.ndarray, Any, tuple[np.ndarray, float, np.ndarray]]:
    """Minimise from zero: yield each x, receive its cost and gradient, and return the best three.

    Optax gives the directions. Step lengths are bisected until they meet the weak Wolfe conditions
    (Lewis and Overton 2013), in Python: compiling that loop would double the wait for a first fit.
    """
    x = np.zeros(size)
    cost, gradient = yield x
    update, memory = _direction_program(size, jax.default_device.value)
    for _ in range(_MOST_STEPS):
        if np.abs(gradient).max() < _FLAT:
            break
        direction, memory = update(gradient, memory, x)
        origin, before, direction = x, cost, -np.asarray(direction)
        descent, length, too_short, too_long = gradient @ direction, 1.0, 0.0, np.inf
        for _ in range(_MOST_TRIALS):
            trial = origin + length * direction
            trial_cost, trial_gradient = yield trial
            if trial_cost > before + 1e-4 * length * descent:
                too_long = length
            else:
                x, cost, gradient, too_short = trial, trial_cost, trial_gradient, length
                if gradient @ direction >= 0.9 * descent:
                    break
            length = (too_short + too_long) / 2 if too_long < np.inf else 4 * length
        else:  # at the edge of the support, or at a kink
            break
        if before - cost < 1e-9:
            break
    return x, cost, gradient


@cache
def _direction_program(size: int, device: Any) -> tuple[Any, Any]:
    """The update of L-BFGS, compiled for the default device, and its empty memory."""
    import optax

    lbfgs, zero = optax.scale_by_lbfgs(_MEMORY), np.zeros(size)
    memory = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(lbfgs.init, zero))
    return program(lbfgs.update, (), zero, memory, zero), memory
