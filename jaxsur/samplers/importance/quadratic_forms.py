"""Coefficients that are normal given the errors' parameters, so that they integrate out.

Their density is exp(-v'Fv / 2), with v = (-φ, 1) for the free coefficients φ. F is linear in a few
features of those parameters, such as the elements of Ω⁻¹, so one product gives it for every draw.
"""

import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log
from jaxsur.kernels._small import cholesky_last, diagonal_last, solve_lower_last, sum_first
from jaxsur.kernels._variates import normal
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.system import Posterior


def multipliers(errors: NormalErrors, limits: Constraints | None) -> np.ndarray:
    """The map (m, p + 1, any) from v to what multiplies each equation's columns."""
    k = len(errors.positions)
    return (errors.multiplier_map() * np.append(-np.ones(k), 1)) @ _from_free(k, limits)


def of_products(errors: NormalErrors, limits: Constraints | None) -> np.ndarray:
    """The symmetric matrix (m, m, ...) of each element of S(δ)."""
    expand = multipliers(errors, limits)
    pairs = expand.mT[:, None] @ np.asarray(errors.gram).swapaxes(1, 2) @ expand
    return (pairs + pairs.mT) / 2


def of_prior(posterior: Posterior) -> np.ndarray:
    """The matrix of a normal prior; of any other, zero."""
    _, prior, units, limits = posterior
    k = len(units.centre)
    if not isinstance(prior, GaussianPrior):
        prior = GaussianPrior.build(*np.zeros((2, k)))
    offsets = np.column_stack([np.eye(k), prior.mean]) @ _from_free(k, limits)
    return offsets.T @ prior.curvature(prior.mean)[1] @ offsets


def _from_free(k: int, limits: Constraints | None) -> np.ndarray:
    """(-δ, 1) as a linear function of v."""
    if limits is None:
        return np.eye(k + 1)
    return np.block([[limits.basis, -limits.origin[:, None]], [0 * limits.basis[:1], 1]])


def slopes(penalty: np.ndarray, *pairs: np.ndarray) -> np.ndarray:
    """F's slopes on the lower triangle of each of some symmetric matrices, and then on a one."""
    parts = []
    for each in pairs:
        rows, columns = np.tril_indices(len(each))
        parts.append(each[rows, columns] * (1 + (rows > columns))[:, None, None])
    return np.moveaxis(np.concatenate([*parts, penalty[None]]), 0, -1).copy()


def integrated(form: Array) -> tuple[Array, Array]:
    """The log of the integral over φ, up to a constant, and F's Cholesky factor, with draws last.

    The factor's last row holds the whitened mean of φ, then the root of the form's minimum.
    """
    diagonal = diagonal_last(root := cholesky_last(form))
    return -(diagonal[-1] ** 2) / 2 - sum_first(log(diagonal[:-1])), root


def draw(key: Array, root: Array, limits: Constraints | None) -> Array:
    """δ (K, draws), from the factor that `integrated` gives."""
    k, size = len(root) - 1, root.shape[-1]
    white = root[k, :k] + normal(key, (k, size), root.dtype)
    free = solve_lower_last(white[None], root[:k, :k])[0] if k else white
    return free if limits is None else limits.delta(free)
