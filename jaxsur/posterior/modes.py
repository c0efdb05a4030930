"""A normal approximation to a density that has no closed iteration for its mode."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsur.posterior.system import covariance_root
from jaxsur.runtime.machine import program

_STEP = 1e-3  # of the differences that give the Hessian, in first-guess standard deviations
_WIDEST = 10.0  # the most that the first guess of a standard deviation may grow


def climb(
    slope: Callable[[Any, Array], tuple[Array, Array]],
    arguments: Any,
    start: np.ndarray,
    root: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and a lower covariance root, from first guesses of both.

    `slope(arguments, point)` gives the log density and its gradient. It is the only program: an
    optimiser and a Hessian in JAX would take longer to compile than this takes to run.
    """
    from scipy.optimize import minimize

    with jax.enable_x64(True):
        placed = jax.device_put(arguments)
        evaluate = program(slope, (), placed, start)

        def cost(white: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = map(np.asarray, evaluate(placed, start + root @ white))
            if np.isfinite(value) and np.isfinite(gradient).all():
                return float(first - value), -gradient @ root
            return 1e6, np.zeros(len(white))

        first = float(evaluate(placed, start)[0])
        if not np.isfinite(first):
            return start, root
        options = {"gtol": 1e-2, "ftol": 1e-10, "maxiter": 500, "maxcor": 30}
        white = minimize(cost, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options).x
        hessian = np.array([cost(white + step)[1] for step in _STEP * np.eye(len(start))])
        hessian = (hessian - cost(white)[1]) / _STEP
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    precision = vectors * np.maximum(np.abs(values), _WIDEST**-2) @ vectors.T
    return start + root @ white, root @ covariance_root(precision)
