"""The modes of a density that has no closed iteration, by L-BFGS on its gradient."""

from collections.abc import Callable, Generator
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.posterior.modes import Mode, heaviest, height_of
from jaxsur.posterior.system import covariance_root
from jaxsur.runtime.programs import program
from jaxsur.runtime.settings import in_precision

_SETTLED = 0.01  # the squared length of Newton's step from a climb's end, if that is a maximum
_VALLEY = 0.01  # the least fall of the log density on the way from one mode to a higher one
_MEMORY = 30  # steps that L-BFGS remembers
_MOST_STEPS = 500
_MOST_TRIALS = 25  # of one line search
_FLAT = 1e-2  # the gradient that ends a climb, per first-guess standard deviation
_DIFFERENCE = 1e-3  # the step that gives the Hessian, in first-guess standard deviations
_WIDEST = 10.0  # the most that the first guess of a standard deviation may grow


def by_differences(target: Any, point: Array, step: float = 1e-3) -> Array:
    """A target's log density, whose gradient is that of central differences.

    That is one batch of a target that takes draws last, and compiles faster than its derivative.
    """
    d, fixed = len(point), lax.stop_gradient(point)
    steps = step * np.hstack([np.eye(d), -np.eye(d), np.zeros((d, 8 - 2 * d % 8))])
    values = target.log_density(fixed[:, None] + steps)[0]
    slopes = (values[:d] - values[d : 2 * d]) / (2 * step)
    return jnp.asarray(values[-1] + slopes @ (point - fixed))


def climb_all(
    log_density: Callable[[Any, Array], Array],
    arguments: Any,
    starts: np.ndarray,
    root: np.ndarray,
    difference: float = _DIFFERENCE,
) -> list[Mode]:
    """The distinct maxima of `log_density(arguments, point)` with real mass, the heaviest first.

    `root` is a first guess of the covariance's lower root, and `log_density` a module-level
    function, so that it compiles once. A start (S, d) where the density is not finite is dropped.
    If all are, the first guess is returned with a height of -inf.
    """
    guesses = {index: Mode(start, root) for index, start in enumerate(starts)}
    return list(climb_from(log_density, arguments, guesses, difference=difference).values())


def climb_from(
    log_density: Callable[[Any, Array], Array],
    arguments: Any,
    guesses: dict[int, Mode],
    kept: int = 0,
    difference: float = _DIFFERENCE,
) -> dict[int, Mode]:
    """As `climb_all`, from starts that have their own roots, and by the index of the start.

    A climb that ends short of a maximum, as at the edge of the support, counts only if it is the
    first and no maximum is higher. Other ends with an index below `kept` stay, as no `maximum`.
    """
    first, guess = next(iter(guesses.items()))
    with in_precision():
        placed = jax.device_put(arguments)
        compiled = program(_evaluate, (log_density,), placed, np.zeros(len(guess.centre)))

        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
            result = np.asarray(compiled(placed, point))
            return (result[0], result[1:]) if np.isfinite(result).all() else (-np.inf, 0 * point)

        ends: dict[int, Mode] = {}
        maxima: list[int] = []
        for index, guess in guesses.items():
            if (end := _climb(evaluate, guess, [ends[i] for i in maxima], difference)) is not None:
                ends[index] = end[0]
                maxima += [index] * end[1]
        if not ends:
            return {first: guesses[first]._replace(height=-np.inf)}
        first = next(iter(ends))
        if first not in maxima and all(height_of(ends[i]) < height_of(ends[first]) for i in maxima):
            maxima.append(first)
        separate: list[int] = []
        for index in sorted(maxima, key=lambda i: -height_of(ends[i])):
            if all(_separate(evaluate, ends[index], ends[higher]) for higher in separate):
                separate.append(index)
    separate.sort(key=lambda i: -ends[i].log_mass)
    count = len(heaviest([ends[i] for i in separate], 0))
    found = {i: ends[i] for i in separate[:count]}
    for index, mode in ends.items():
        if index < kept and not any(other.covers(mode.centre) for other in found.values()):
            found[index] = mode._replace(maximum=False)
    return found


_Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]  # a log density and its gradient


def _climb(
    evaluate: _Evaluate, guess: Mode, known: list[Mode], difference: float
) -> tuple[Mode, bool] | None:
    """A climb's end and whether that is a maximum; None if it cannot start or joins a known one."""
    start, root = guess.centre, guess.root
    whiteners = [(np.linalg.inv(mode.root), mode) for mode in known]
    path = _lbfgs(len(start))
    x = next(path)
    while True:
        point = start + root @ x
        height, gradient = evaluate(point)
        for whitener, mode in whiteners:
            if np.sum((whitener @ (point - mode.centre)) ** 2) < 1 and height <= height_of(mode):
                return None
        try:
            x = path.send((-height, -gradient @ root))
        except StopIteration as end:
            x, cost, slope = end.value
            break
    if cost == np.inf:
        return None
    centre = start + root @ x
    slopes = np.array([-evaluate(at)[1] @ root for at in centre + difference * root.T])
    hessian = (slopes - slope) / difference
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    maximum = values[0] > 0 and np.sum((slope @ vectors) ** 2 / values) < _SETTLED
    precision = vectors * np.maximum(np.abs(values), _WIDEST**-2) @ vectors.T
    return Mode(centre, root @ covariance_root(precision), -float(cost)), bool(maximum)


def _separate(evaluate: _Evaluate, lower: Mode, higher: Mode) -> bool:
    """Whether the density falls on the line from one maximum to a higher one."""
    line = lower.centre + np.outer([0.5, 0.3, 0.15, 0.05, 0.01], higher.centre - lower.centre)
    return not higher.covers(lower.centre) and any(
        evaluate(point)[0] < height_of(lower) - _VALLEY for point in line
    )


def _evaluate(log_density: Any, arguments: Any, point: Array) -> Array:
    """The log density and then its gradient."""
    return jnp.hstack(jax.value_and_grad(log_density, argnums=1)(arguments, point))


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
