"""The posterior that every sampler targets, and its normal approximation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.protocols import CoefficientPrior, Errors
from jaxsur.posterior.standardise import Arrays, Units

_MODE_ITERATIONS = 100
_MODE_TOLERANCE = 1e-4  # of the squared step, in posterior standard deviations


class Endogeneity(NamedTuple):
    """What the importance samplers know of a simultaneous system."""

    endogenous: Arrays  # (any, K): unit rows that give the endogenous regressors' coefficients
    slopes: Arrays  # (any, K): the same for all coefficients but the intercepts
    starts: Arrays  # (any, K): values of δ from which to look for modes, 2SLS first
    tail: Arrays  # the order below which moments exist


class Posterior(NamedTuple):
    errors: Errors
    prior: CoefficientPrior
    # For reporting. Under equalities it makes them hold exactly, and so has no inverse.
    units: Units
    constraints: Constraints | None = None


class Simultaneous(Posterior):
    """A `Posterior` like any other, with notes for set-up code that programs never see."""

    endogeneity: Endogeneity

    @classmethod
    def of(cls, posterior: Posterior, endogeneity: Endogeneity) -> "Simultaneous":
        result = cls(*posterior)
        result.endogeneity = endogeneity
        return result

    def _replace(self, /, **changes: Any) -> "Simultaneous":  # type: ignore[override, misc]
        return self.of(Posterior(*self)._replace(**changes), self.endogeneity)


def prior_curvature(prior: CoefficientPrior, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prior's gradient and precision near δ, with any funnel at its first guess."""
    gradient, precision = prior.curvature(delta)
    if (funnel := prior.funnel()) is None:
        return gradient, precision
    tightness, (matrix, shift) = np.exp(-prior.guess[0]), funnel
    return gradient + tightness * (shift - matrix @ delta), precision + tightness * matrix


def laplace(
    posterior: Posterior,
    start: np.ndarray | None = None,
    known: Sequence[tuple[np.ndarray, np.ndarray]] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """The mode of the free coefficients φ, by iterated GLS, and the curvature there.

    Each inequality adds the log of its slack to the density. The mode then lies about as far from
    a bound that binds as the posterior mean does. A climb from δ = `start` ends early if it comes
    close to one of the `known` results.
    """
    limits = posterior.constraints
    free = np.zeros(len(posterior.units.centre) if limits is None else limits.basis.shape[1])
    rows, floors = np.zeros((0, len(free))), np.zeros(0)
    if limits is not None:
        rows, floors = np.zeros((len(limits.rows), len(free))), limits.floors
        rows[:, limits.bounded], free[limits.bounded] = limits.rows, limits.interior
    if start is not None:
        step = (start if limits is None else limits.free(start)) - free
        free = free + step / max(1, -(rows @ step / (rows @ free - floors)).min(initial=0) / 0.9)
    for _ in range(_MODE_ITERATIONS):
        delta = free if limits is None else limits.delta(free)
        gradient, hessian, least_squares = posterior.errors.curvature(delta)
        pull, precision = prior_curvature(posterior.prior, delta)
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
        for mode, metric in known:
            if (free - mode) @ metric @ (free - mode) < 1:
                return mode, metric
    try:
        np.linalg.cholesky(curvatures[0])
    except np.linalg.LinAlgError:  # short of the mode; the result only seeds a calibration
        return free, curvatures[1]
    return free, curvatures[0]


def covariance_root(precision: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of the inverse, without squaring the condition number again."""
    return np.tril(np.linalg.inv(np.linalg.cholesky(precision[::-1, ::-1])).T[::-1, ::-1])
