"""Coordinates in which some coefficients follow their conditional mode and scale.

Given the endogenous variables' coefficients, a simultaneous system is a SUR. Measuring the others
from that SUR's GLS estimate, in its standard errors, straightens the posterior's funnels and
curved ridges. It is only a change of variables, so its quality affects speed alone.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxsur.kernels._elementary import log
from jaxsur.kernels._small import (
    cholesky_last,
    diagonal_last,
    dot_first,
    outer_last,
    solve_lower_last,
    sum_first,
)
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.standardise import Arrays
from jaxsur.posterior.target import Coordinates


class Profiled(NamedTuple):
    """δ = outer(z[k:]) + inner · (two GLS steps + a root of their covariance · z[:k])."""

    outer: Coordinates
    inner: Arrays  # (K, k), orthonormal
    errors: NormalErrors
    # The first step takes Ω from what no exogenous regressor explains, which with one endogenous
    # regressor and a flat prior leads straight to the conditional mode.
    grams: Arrays  # (2, *gram.shape)
    precisions: Arrays  # (k², m²): from S⁻¹ to the precision
    scores: Arrays  # (m² k, K + 1): from (δ, 1) to the gradient's multipliers of S⁻¹
    prior_precision: Arrays  # (k, k)
    prior_scores: Arrays  # (k, K + 1)

    @classmethod
    def build(
        cls,
        outer: Coordinates,
        inner: np.ndarray,
        errors: NormalErrors,
        prior: tuple[np.ndarray, np.ndarray],
    ) -> "Profiled":
        """`prior` is a precision P and a shift b, for exp(b'δ - δ'Pδ / 2)."""
        gram, (count, k) = errors.gram, inner.shape
        m, width = gram.shape[:2]
        # The multipliers v of `NormalErrors`, from (δ, 1).
        lift = np.zeros((m * width, count + 1))
        lift[errors.positions, np.arange(count)], lift[width - 1 :: width, -1] = -1, 1
        lift = lift.reshape(m, width, -1)
        moves = -lift[..., :-1] @ inner
        half = np.einsum("iak,iajb->ijkb", moves, gram)
        products = half @ moves
        precisions = errors.df * products.reshape(m * m, k * k).T
        scores = errors.df * (half @ lift).reshape(-1, count + 1)
        against = half.transpose(0, 2, 1, 3).reshape(m * k, -1)
        among = products.transpose(0, 2, 1, 3).reshape(m * k, -1)
        explained = against.T @ np.linalg.pinv(among, 1e-10, hermitian=True) @ against
        # Keeping 1e-6 of what is explained leaves the first Ω definite when the fit is perfect.
        grams = np.stack([gram - (1 - 1e-6) * explained.reshape(gram.shape), gram])
        precision, shift = prior
        prior = inner.T @ precision @ inner, inner.T @ np.column_stack([-precision, shift])
        return cls(outer, inner, errors, grams, precisions, scores, *prior)

    def transform(self, z: Array, hyper: Array) -> tuple[Array, Array]:
        """δ and the log Jacobian, for z (d, draws). A GLS step adds H⁻¹g, the last also L⁻ᵀz."""
        k, m, size = self.inner.shape[1], len(self.errors.slots), z.shape[1]
        start, log_jacobian = self.outer.transform(z[k:], hyper)
        identity = jnp.broadcast_to(jnp.eye(m, dtype=z.dtype)[..., None], (m, m, size))

        def step(delta: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            gram, noise = inputs
            root = cholesky_last(self.errors._replace(gram=gram).cross_products(delta))
            inverse = outer_last(solve_lower_last(identity, root).swapaxes(0, 1)).reshape(m * m, -1)
            extended = jnp.concatenate([delta, jnp.ones_like(delta[:1])])
            scores = (self.scores @ extended).reshape(m * m, k, size)
            gradient = dot_first(scores, inverse[:, None]) + self.prior_scores @ extended
            precision = (self.precisions @ inverse).reshape(k, k, size)
            precision += self.prior_precision[..., None]
            # With H = LL' bordered by the gradient g, the Cholesky factor's last row is L⁻¹g.
            border = jnp.concatenate([gradient, jnp.full_like(gradient[:1], 1e30)])
            bordered = jnp.concatenate([precision, gradient[:, None]], 1)
            factor = cholesky_last(jnp.concatenate([bordered, border[None]]))
            move = solve_lower_last(factor[k:, :k] + noise * z[:k], factor[:k, :k])[0]
            return delta + self.inner @ move, diagonal_last(factor)[:k]

        delta, diagonals = lax.scan(step, start, (self.grams, jnp.arange(2, dtype=z.dtype)))
        change = sum_first(log(diagonals[1]))
        # The steps fail only where Γ is singular to rounding, and there the density is zero.
        valid = jnp.isfinite(change + sum_first(delta))
        return jnp.where(valid, delta, start), jnp.where(valid, log_jacobian - change, -jnp.inf)


class Cut(NamedTuple):
    """Bounds by rejection: a point that breaks them is moved inside, and has no density."""

    rows: Arrays
    floors: Arrays
    interior: Arrays

    def transform(self, z: Array) -> tuple[Array, Array]:
        inside = jnp.all(self.rows @ z >= self.floors[:, None], axis=0)
        return jnp.where(inside, z, self.interior[:, None]), jnp.where(inside, 0, -jnp.inf)


class Uniform(NamedTuple):
    """From standard normals to uniform points of the box low + edges · [0, 1]^r, then a `Cut`."""

    low: Arrays
    edges: Arrays
    log_volume: Arrays
    cut: Cut

    def transform(self, z: Array) -> tuple[Array, Array]:
        points, inside = self.cut.transform(self.low[:, None] + self.edges @ ndtr(z))
        return points, inside + self.log_volume - sum_first(z**2 + math.log(2 * math.pi)) / 2
