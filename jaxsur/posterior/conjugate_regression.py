"""Y = XB + E under a normal-inverse-Wishart prior whose tightness changes from draw to draw.

Ω is inverse Wishart(I, df). Given Ω, row i of B is N(0, v_i Ω), and for the shrunk rows v_i has the
factor λ². One singular value decomposition gives coordinates η, B = Tη, in which the posterior
precision is diagonal for every λ. A few more rows U, whose error variances change too, are added by
Woodbury's identity, through C = diag(variances) + U A⁻¹ U'. No draw factorises a k × k matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._dense import factorise_last
from jaxsur.kernels._elementary import log, split
from jaxsur.kernels._small import back_solve_last, diagonal_last, dot_first, whiten_last
from jaxsur.kernels._variates import normal
from jaxsur.posterior.standardise import Arrays


class Conjugate(NamedTuple):
    """The posterior from the rows of constant variance, and the rows that are still to be added."""

    information: Arrays  # (k,): the precision of η, but for the shrunk rows' λ⁻²
    shrunk: Arrays  # (k,), ones and zeros
    scores: Arrays  # (k, m): the precision times the mean of η
    explained: Arrays  # (k, m): the part of the responses that each shrunk coordinate can fit
    scale: Arrays  # (m, m): of Ω's posterior, as λ grows
    transform: Arrays  # (k, k): T
    rows: Arrays  # (r, k): U
    responses: Arrays  # (r, m)
    df: Arrays  # of Ω's posterior, from all rows
    log_determinant: Arrays  # of the precision of the rows of B that are not shrunk

    @classmethod
    def build(
        cls, factor: np.ndarray, added: np.ndarray, sds: np.ndarray, shrunk: np.ndarray, df: float
    ) -> "Conjugate":
        """`factor` has the inner products of [X Y], and `added` holds the other rows of [X Y].

        `sds` are the roots of v at λ = 1, and `df` counts the prior's and all the rows'.
        """
        k, m, c = len(sds), factor.shape[1] - len(sds), int(np.count_nonzero(~shrunk))
        order = np.argsort(shrunk, stable=True)
        columns = np.hstack([(factor[:, :k] * sds)[:, order], factor[:, k:]])
        prior = np.diag(np.arange(k + m) < c)
        upper = np.asarray(np.linalg.qr(np.vstack([columns, prior]), mode="r"))
        left, singular, right = np.linalg.svd(upper[c:k, c:k])
        explained = left.T @ upper[c:k, k:]
        transform = np.zeros((k, k))
        transform[c:, c:] = right.T
        transform[:c] = np.linalg.solve(upper[:c, :c], np.eye(c, k) - upper[:c, :k] @ transform)
        transform = sds[:, None] * transform[order.argsort()]
        return cls(
            information=np.append(np.ones(c), singular**2),
            shrunk=shrunk[order].astype(float),
            scores=np.vstack([upper[:c, k:], singular[:, None] * explained]),
            explained=np.vstack([np.zeros((c, m)), explained]),
            scale=np.eye(m) + upper[k:, k:].T @ upper[k:, k:],
            transform=transform,
            rows=added[:, :k] @ transform,
            responses=added[:, k:],
            df=np.float64(df),
            log_determinant=2 * np.log(np.abs(upper.diagonal()[:c])).sum(),
        )

    def given(self, tightness: Array, variances: Array) -> "Given":
        """For λ (draws,) and the added rows' variances (r, draws)."""
        shrinkage = self.shrunk[:, None] / tightness**2
        inverse = 1 / (self.information[:, None] + shrinkage)
        scale = self.scale[..., None] + _products(
            self.explained, self.explained, shrinkage * inverse
        )
        log_determinant = -log(inverse * jnp.where(shrinkage > 0, shrinkage, 1)).sum(0)
        root = surprises = None
        if len(self.rows):
            eye = np.eye(len(self.rows), dtype=inverse.dtype)[..., None]
            covariance = eye * variances + _products(self.rows.T, self.rows.T, inverse)
            errors = self.responses[..., None] - _products(self.rows.T, self.scores, inverse)
            root, surprises = factorise_last(covariance, errors)
            scale += cross_last(surprises, surprises)
            log_determinant += 2 * log(diagonal_last(root)).sum(0)
        log_determinant += self.log_determinant
        return Given(inverse, variances, root, surprises, scale, log_determinant)

    def moments(self, given: "Given", chosen: Array) -> tuple[Array, Array]:
        """For some rows of B, their mean (rows, m, draws) and the V of their covariance Ω ⊗ V."""
        loadings = self.transform[chosen].T
        mean = _products(loadings, self.scores, given.inverse)
        covariance = _products(loadings, loadings, given.inverse)
        if given.root is None or given.surprises is None:
            return mean, covariance
        gains = whiten_last(given.root, _products(self.rows.T, loadings, given.inverse))
        return mean + cross_last(gains, given.surprises), covariance - cross_last(gains, gains)

    def draw(self, key: Array, given: "Given", omega_root: Array) -> Array:
        """B (k, m, draws), by perturbing the prior and the rows (Bhattacharya et al. 2016)."""
        (k, size), m, dtype = given.inverse.shape, len(omega_root), omega_root.dtype
        columns = omega_root.swapaxes(0, 1)[:, None]

        def errors(key: Array, count: int) -> Array:
            return dot_first(normal(key, (m, count, size), dtype)[:, :, None], columns)

        own_key, rows_key = split(key, 2)
        inverse = given.inverse[:, None]
        eta = self.scores[..., None] * inverse + jnp.sqrt(inverse) * errors(own_key, k)
        if len(self.rows):
            noise = jnp.sqrt(given.variances)[:, None] * errors(rows_key, len(self.rows))
            eta = self._updated(given, eta, self.responses[..., None] + noise)
        return jnp.tensordot(self.transform, eta, 1)

    def covariance_times(self, given: "Given", chosen: Array, values: Array) -> Array:
        """V[:, chosen] · values, for values (rows, m, draws)."""
        eta = given.inverse[:, None] * jnp.tensordot(self.transform[chosen].T, values, 1)
        eta = self._updated(given, eta, 0.0) if len(self.rows) else eta
        return jnp.tensordot(self.transform, eta, 1)

    def _updated(self, given: "Given", eta: Array, responses: Array | float) -> Array:
        """η + A⁻¹U'C⁻¹ (responses - Uη)."""
        assert given.root is not None
        errors = responses - jnp.tensordot(self.rows, eta, 1)
        solved = back_solve_last(given.root, whiten_last(given.root, errors))
        return eta + given.inverse[:, None] * jnp.tensordot(self.rows.T, solved, 1)


class Given(NamedTuple):
    """The posterior given each draw of λ and of the added rows' variances. Draws come last."""

    inverse: Array  # (k,): A⁻¹
    variances: Array  # (r,)
    root: Array | None  # (r, r): the Cholesky factor of C, if any row is added
    surprises: Array | None  # (r, m): the added rows' prediction errors, whitened by it
    scale: Array  # (m, m): of Ω's inverse Wishart
    log_determinant: Array  # of the covariance of one column of Y, with B integrated out


def cross_last(left: Array, right: Array) -> Array:
    """left' · right, for (r, a, draws) and (r, b, draws)."""
    return dot_first(left[:, :, None], right[:, None])


def _products(left: Array, right: Array, weights: Array) -> Array:
    """left' diag(weights) right for each draw of the weights (k, draws), as one matrix product."""
    return jnp.tensordot(left.T[:, None] * right.T, weights, 1)
