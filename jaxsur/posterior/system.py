"""The posterior that every sampler targets, and the algebra of its normal approximation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.protocols import CoefficientPrior, Errors
from jaxsur.posterior.standardise import Arrays, Units


class Endogeneity(NamedTuple):
    """A simultaneous system's endogenous directions, starts and tails, for importance sampling."""

    endogenous: Arrays  # (any, K): unit rows that give the endogenous regressors' coefficients
    slopes: Arrays  # (any, K): the same for all coefficients but the intercepts
    starts: Arrays  # (any, K): values of δ from which to look for modes, 2SLS first
    tail: Arrays  # the order below which the moments of δ exist


class Posterior(NamedTuple):
    """p(δ | y) ∝ p(y | δ) p(δ), on the set that the constraints allow."""

    errors: Errors
    prior: CoefficientPrior
    # For reporting. Under equalities it makes them hold exactly, and so has no inverse.
    units: Units
    constraints: Constraints | None = None


class Simultaneous(Posterior):
    """A `Posterior` with an `Endogeneity`, which only set-up reads, and so is no pytree leaf."""

    endogeneity: Endogeneity

    @classmethod
    def of(cls, posterior: Posterior, endogeneity: Endogeneity) -> "Simultaneous":
        result = cls(*posterior)
        result.endogeneity = endogeneity
        return result

    def _replace(self, /, **changes: Any) -> "Simultaneous":  # type: ignore[override, misc]
        return self.of(Posterior(*self)._replace(**changes), self.endogeneity)


def prior_curvature(prior: CoefficientPrior, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prior's gradient and precision near δ, with hyper[0] at its guess in any `funnel`."""
    gradient, precision = prior.curvature(delta)
    if (funnel := prior.funnel()) is None:
        return gradient, precision
    tightness, (matrix, shift) = np.exp(-prior.guess[0]), funnel
    return gradient + tightness * (shift - matrix @ delta), precision + tightness * matrix


def covariance_root(precision: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of the inverse, without squaring the condition number again."""
    reversed_root = np.linalg.inv(np.linalg.cholesky(precision[..., ::-1, ::-1])).mT
    return np.tril(reversed_root[..., ::-1, ::-1])


def lower_root(root: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of root · root', without forming that product."""
    upper = np.asarray(np.linalg.qr(root.T, mode="r"))
    return np.asarray(upper.T * np.where(np.diag(upper) < 0, -1, 1))


def nan_on_failure(function: Callable[..., np.ndarray], *stacks: np.ndarray) -> np.ndarray:
    """Linear algebra on stacks of matrices, in which a failure gives NaN for that matrix alone.

    NumPy does not say which one failed, so the stacks are halved until it is found. The result has
    the shape of the last stack.
    """
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        if stacks[0].ndim == 2 or len(stacks[0]) == 1:
            return np.full(stacks[-1].shape, np.nan)
        halves = zip(*(np.array_split(each, 2) for each in stacks), strict=True)
        return np.concatenate([nan_on_failure(function, *half) for half in halves])
