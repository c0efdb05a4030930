"""The posterior that every sampler targets, and its normal approximation."""

from typing import NamedTuple

import numpy as np

from jaxsur.samplers.constraints import Constraints
from jaxsur.samplers.protocols import CoefficientPrior, Errors
from jaxsur.samplers.standardise import Units

_MODE_ITERATIONS = 100
_MODE_TOLERANCE = 1e-4  # of the squared step, in posterior standard deviations


class Posterior(NamedTuple):
    errors: Errors
    prior: CoefficientPrior
    # For reporting. Under equalities it makes them hold exactly, and so has no inverse.
    units: Units
    constraints: Constraints | None = None


def laplace(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """The mode of the free coefficients φ, by iterated GLS, and the curvature there.

    Each inequality adds the log of its slack to the density. The mode then lies about as far from
    a bound that binds as the posterior mean does.
    """
    limits = posterior.constraints
    free = np.zeros(len(posterior.units.centre) if limits is None else limits.basis.shape[1])
    rows, floors = np.zeros((0, len(free))), np.zeros(0)
    if limits is not None:
        rows, floors = np.zeros((len(limits.rows), len(free))), limits.floors
        rows[:, limits.bounded], free[limits.bounded] = limits.rows, limits.interior
    funnel = posterior.prior.funnel()
    for _ in range(_MODE_ITERATIONS):
        delta = free if limits is None else limits.delta(free)
        gradient, hessian, least_squares = posterior.errors.curvature(delta)
        pull, precision = posterior.prior.curvature(delta)
        if funnel is not None:
            tightness = np.exp(-posterior.prior.guess[0])
            pull = pull + tightness * (funnel[1] - funnel[0] @ delta)
            precision = precision + tightness * funnel[0]
        gradient, curvatures = gradient + pull, [hessian + precision, least_squares + precision]
        barrier = rows / (rows @ free - floors)[:, None]
        if limits is not None:
            gradient = limits.free(gradient) + barrier.sum(0)
            curvatures = [
                limits.basis.T @ c @ limits.basis + barrier.T @ barrier for c in curvatures
            ]
        step = np.linalg.solve(curvatures[1], gradient)
        # No step uses up more than nine tenths of any slack.
        free = free + step / max(1, -(barrier @ step).min(initial=0) / 0.9)
        if step @ gradient < _MODE_TOLERANCE:
            break
    try:
        np.linalg.cholesky(curvatures[0])
    except np.linalg.LinAlgError:  # short of the mode; the result only seeds a calibration
        return free, curvatures[1]
    return free, curvatures[0]


def covariance_root(precision: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of the inverse, without squaring the condition number again."""
    return np.tril(np.linalg.inv(np.linalg.cholesky(precision[::-1, ::-1])).T[::-1, ::-1])
