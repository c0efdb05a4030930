"""Regressors that every equation has, whose coefficients integrate out under a flat prior.

Let the orthonormal Z span them, and write δ_j = B_j φ_j + A_j γ_j, where Q_j A_j = Z and
Z'Q_j B_j = 0. Then φ has the posterior of a system with Z projected out, and one degree of freedom
fewer for each column of Z. Given Ω, each row of (γ_1, ..., γ_m) is N(Z'e, Ω), whatever φ is. If all
regressors are shared, no φ is left and the posterior is in closed form (Tiao and Zellner 1964).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import split
from jaxsur.kernels._small import dot_first, outer_last
from jaxsur.kernels._variates import normal
from jaxsur.posterior.errors.normal import NormalErrors, log_wishart_integral
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.standardise import Units
from jaxsur.posterior.system import Posterior
from jaxsur.posterior.target import Parts, Target

_SAME = 1e-12  # the squared sines of the angles between a direction and each equation's regressors


class Reduced(NamedTuple):
    """A target whose point is φ. Its density has the integral of the whole posterior's."""

    own: Posterior  # of φ
    units: Units  # of φ and then of γ - Z'e, by equation

    def log_density(self, point: Array) -> tuple[Array, Parts]:
        return Target(self.own, None).log_density(point)

    def is_singular(self, parts: Parts, value: Array) -> Array:
        return jnp.isnan(value)

    def complete(self, key: Array, parts: Parts, weighted: bool) -> dict[str, Array]:
        errors, (omega_key, shared_key) = self.own.errors, split(key, 2)
        assert isinstance(errors, NormalErrors)
        omega_root, weight = errors.omega_root(omega_key, parts.reused, weighted)
        return with_shared(shared_key, self.units, parts.delta, omega_root) | weight


def with_shared(key: Array, units: Units, own: Array, omega_root: Array) -> dict[str, Array]:
    """β and Ω from φ (any, draws) and a root of Ω (m, m, draws). `units` may expect no γ."""
    m, _, size = omega_root.shape
    if count := (len(units.centre) - len(own)) // m:
        z = normal(key, (count, m, size), own.dtype)
        shared = dot_first(omega_root.swapaxes(0, 1)[:, :, None], z.swapaxes(0, 1)[:, None])
        own = jnp.concatenate([own, shared.reshape(m * count, size)])
    return {"beta": units.beta(own), "omega": units.omega(outer_last(omega_root))}


def integrated_out(posterior: Posterior, most_own: float = math.inf) -> Reduced | None:
    """None if nothing integrates out, or if φ would have more than `most_own` elements."""
    errors, prior, units, limits = posterior
    if not (type(posterior) is Posterior and isinstance(errors, NormalErrors) and limits is None):
        return None
    if not isinstance(prior, GaussianPrior) or prior.precision.any() or not len(units.centre):
        return None
    gram, m, p = np.asarray(errors.gram), len(errors.slots), errors.slots.shape[1] - 1
    used, each = errors.slots[:, :p] < len(errors.positions), np.arange(m)
    # Q_j · white_j is orthonormal, as Q_j is not on a part of the rows.
    squares = gram[each, :p, each, :p] + ~used[:, None] * np.eye(p)
    white = np.linalg.inv(np.linalg.cholesky(squares)).mT
    cosines = white[0].T @ gram[0, :p, :, :p].swapaxes(0, 1) @ white
    sines, directions = np.linalg.eigh(m * np.eye(p) - (cosines @ cosines.mT).sum(0))
    count = np.count_nonzero(sines < _SAME)
    if not count or used.sum() - m * count > most_own:
        return None
    shared = cosines.mT @ _basis(directions[:, :count] @ directions[:, :count].T)[:, :count]
    own = _basis(used[:, None] * np.eye(p) - shared @ shared.mT)[..., : p - count]
    shared, own, kept = white @ shared, white @ own, used[:, count:]
    fitted = shared[0].T @ gram[0, :p, :, p]  # Z'e

    change = np.zeros((m, p + 1, p + 1 - count))
    change[:, :p, :-1], change[:, p, -1] = own, 1
    for _ in range(2):
        gram = (change.mT @ gram.reshape(m, p + 1, -1)).reshape(m * (p + 1 - count), -1).T
    gram = gram.reshape(m, p + 1 - count, m, -1).copy()
    gram[:, -1, :, -1] -= fitted.T @ fitted
    df = float(errors.df) - count
    constant = errors.log_constant + np.log(white.diagonal(0, 1, 2)).sum()
    constant += log_wishart_integral(df, m) - log_wishart_integral(df + count, m)
    constant += m * count / 2 * math.log(2 * math.pi)
    positions = np.flatnonzero(np.column_stack([kept, np.zeros(m, bool)]))

    columns = [_block_diagonal(own)[:, kept.ravel()], _block_diagonal(shared)]
    transform = units.transform @ np.hstack(columns)[used.ravel()]
    centre = units.centre + transform[:, (k := len(positions)) :] @ fitted.T.ravel()
    reduced = Posterior(
        NormalErrors.from_gram(gram, df, positions, constant),
        GaussianPrior.build(np.zeros(k), np.zeros(k))._replace(log_constant=prior.log_constant),
        Units(np.zeros(k), np.eye(k), np.ones(m)),
    )
    return Reduced(reduced, Units(centre, transform, units.scale))


def _basis(projector: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span a projector (..., p, p), and then columns of zeros.

    Gram and Schmidt's, since eigenvectors would turn with every rounding error, and so would draws.
    """
    columns, p = np.zeros_like(projector), projector.shape[-1]
    for i in range(p):
        rest = projector[..., i] - np.vecdot(columns[..., :i], columns[..., None, i, :i])
        pivot = rest[..., i, None]
        columns[..., i] = rest / np.sqrt(np.where(pivot > 0.3 / p, pivot, np.inf))
    order = np.argsort(~columns.any(-2, keepdims=True), stable=True)
    return np.take_along_axis(columns, order, -1)


def _block_diagonal(blocks: np.ndarray) -> np.ndarray:
    m, rows, columns = blocks.shape
    return (np.eye(m)[:, None, :, None] * blocks[:, :, None]).reshape(m * rows, m * columns)
