"""Coordinates for the covariances of a drifting model whose regressors are nearly collinear.

The data then tell the sum of those states' drift variances, and trade it against Ω, but say little
about its parts. So a point holds each such sum and the entries of Ω as they are, but for a bend
that keeps variances positive, and the angles that split each sum, down a binary tree.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jaxsur.kernels._elementary import log, log_add
from jaxsur.kernels._small import (
    cholesky_last,
    diagonal_last,
    inverse_lower_last,
    lower_last,
    matmul_last,
)
from jaxsur.posterior.standardise import Arrays
from jaxsur.posterior.state_space import DriftingPosterior, Roots

_ALIKE = 0.95  # the cosine of two regressors, from which their drifts stand in for each other
_BEND = 2.0
_FARTHEST = 12.0  # standard deviations, beyond which an angle has no mass and would underflow
_FIRST_SHARE = 0.2  # of a row's variance, that each sum of drifts and each error is guessed to add


class SummedDrifts(NamedTuple):
    """A point is d sums or angles, the m variances of Ω, and its covariances."""

    model: DriftingPosterior
    # (3, d, d): whether each drift's standard deviation is a multiple of each sum's root, of each
    # angle's cosine, and of its sine
    tree: Arrays
    units: Arrays  # (d + m,): of the sums and the variances; 1 for an angle

    @property
    def bent(self) -> np.ndarray:
        """In NumPy: whether each of the first d + m elements is a sum or a variance."""
        return np.append(self.tree[0].any(0), np.ones(len(self.model.y), bool))

    def start(self, drift: float, omega: float) -> np.ndarray:
        """In NumPy: the point with these sums and variances, even splits and no covariance."""
        d, m = self.tree.shape[1], len(self.model.y)
        point = np.append(np.full(d, drift), np.full(m, omega)) * self.bent
        return np.pad(point, (0, m * (m - 1) // 2))

    def centred_at(self, point: np.ndarray) -> "SummedDrifts":
        """In NumPy: with units in which this point's sums and variances are about one."""
        values = np.logaddexp(0, _BEND * point[: len(self.units)]) / _BEND
        return self._replace(units=self.units * np.where(self.bent, values, 1))

    def roots(self, point: Array) -> tuple[Roots, Array]:
        """As in `DriftingPosterior`. The density is NaN where Ω is not positive definite."""
        d, units = self.tree.shape[1], jnp.asarray(self.units)[:, None]
        first, covariances = point[: len(units)], point[len(units) :]
        values = units * jnp.logaddexp(0, _BEND * first) / _BEND
        log_slopes = log(units) - log_add(0 * first, -_BEND * first)
        drift, of_drift = self._drift(first[:d], values[:d], log_slopes[:d])
        omega, of_omega = self._omega(values[d:], covariances, jnp.sqrt(units[d:]))
        return {"drift": drift, "omega": omega}, of_drift + of_omega + log_slopes[d:].sum(0)

    def _drift(self, x: Array, sums: Array, log_slopes: Array) -> tuple[Array, Array]:
        """Half-normals in polar coordinates, with the angles π Φ(x) / 2."""
        prior, tree = self.model.priors["drift"], jnp.asarray(self.tree, x.dtype)
        angle = math.pi / 4 * erfc(jnp.minimum(jnp.abs(x), _FARTHEST) / math.sqrt(2))
        pair = log(jnp.stack([jnp.cos(angle), jnp.sin(angle)]))
        logs = jnp.concatenate([log(sums)[None] / 2, jnp.where(x < 0, pair, pair[::-1])])
        counts = tree.sum(1)[..., None]
        radial = log_slopes - logs[0] - sums / 2 + math.log(math.pi / 2) / 2
        own = jnp.where(counts[0] > 0, radial, math.log(math.pi / 2) - x**2 / 2)
        density = prior.log_constant + (own + (jnp.maximum(counts - 1, 0) * logs).sum(0)).sum(0)
        return prior.scale[:, None] * jnp.exp(jnp.einsum("kij,kjb->ib", tree, logs)), density

    def _omega(self, variances: Array, covariances: Array, sds: Array) -> tuple[Array, Array]:
        """The inverse Wishart's density, in the variances and in covariances over `sds`."""
        prior, m = self.model.priors["omega"], len(variances)
        rows, columns = np.tril_indices(m, -1)
        half = lower_last(variances / 2, covariances * sds[rows] * sds[columns])
        root = cholesky_last(half + half.swapaxes(0, 1))
        white = matmul_last(inverse_lower_last(root), jnp.asarray(prior.scale)[..., None])
        constant = prior.log_constant - m * math.log(2) + (m - 1) * log(sds).sum()
        powers = (jnp.asarray(prior.df) + m + 1) * log(diagonal_last(root)).sum(0)
        return root, constant - powers - (white**2).sum((0, 1)) / 2


def summed(model: DriftingPosterior) -> SummedDrifts | None:
    """None unless some regressors are alike, and the covariances have their default forms."""
    drift, omega = model.priors.get("drift"), model.priors["omega"]
    if drift is None or len(model.priors) > 2 or drift.df is not None or not omega.full:
        return None
    if drift.full or len(drift.embedding) > 1:
        return None
    columns = model.z.reshape(-1, model.z.shape[-1]) @ drift.embedding[0] * drift.scale
    lengths = np.linalg.norm(columns, axis=0)
    if not lengths.all() or (tree := _tree_of_alike(columns / lengths)) is None:
        return None
    sums = np.where(tree[0].any(0), _FIRST_SHARE * model.y.shape[1] / lengths**2, 1)
    return SummedDrifts(model, tree, np.append(sums, np.full(len(model.y), _FIRST_SHARE)))


def _tree_of_alike(columns: np.ndarray) -> np.ndarray | None:
    """States join, the closest first, while their regressors, of length one, are alike."""
    cosines, d = np.tril(np.abs(columns.T @ columns), -1), columns.shape[1]
    tree = np.zeros((3, d, d), bool)
    tree[0] = np.eye(d)
    rows, others = np.nonzero(cosines > _ALIKE)
    for pair in np.argsort(-cosines[rows, others].round(9), stable=True):
        first, second = sorted(tree[0, [rows[pair], others[pair]]].argmax(1))
        if first != second:  # the second's element becomes the angle between the two
            tree[1:, :, second] = tree[0, :, [first, second]]
            tree[0, :, first], tree[0, :, second] = tree[1:, :, second].any(0), False
    return tree if len(rows) else None
