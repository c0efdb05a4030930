"""Coordinates in which some coefficients follow their conditional mode and scale.

Given the endogenous variables' coefficients, a simultaneous system is a SUR. Measuring the others
from that SUR's GLS estimate, in its standard errors, straightens the posterior's funnels and
curved ridges. It is only a change of variables, so its quality affects speed alone.
"""

import math
from typing import Any, NamedTuple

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
from jaxsur.posterior.conditional_prior import FixedPrecision, LearnedPrecision, SeparateRows
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.priors.invariant import InvariantPrior, affine, inverse_root
from jaxsur.posterior.protocols import CoefficientPrior
from jaxsur.posterior.standardise import Arrays
from jaxsur.posterior.target import Coordinates


class Profiled(NamedTuple):
    """δ = outer(z[k:]) + inner · (two GLS steps + a root of their covariance · z[:k]).

    The inner directions are `dense` ones, which are factorised together, and then any `rows`.
    """

    outer: Coordinates
    dense: Arrays  # (K, d), orthonormal
    rows: SeparateRows | None
    log_volume: Arrays  # of the inner directions
    errors: NormalErrors
    grams: Arrays  # (2, *gram.shape): each step's cross-products, for its estimate of Ω
    precisions: Arrays  # (d², m²): from Ω⁻¹ to the precision
    scores: Arrays  # (m², d, K + 1): from (δ, 1) to the gradient's multipliers of Ω⁻¹
    prior: Any  # a `FixedPrecision` or a `LearnedPrecision`

    @classmethod
    def build(
        cls,
        outer: Coordinates,
        inner: np.ndarray,
        errors: NormalErrors,
        prior: CoefficientPrior,
        near: np.ndarray,
    ) -> "Profiled":
        """For orthonormal directions (K, k), and a δ `near` the mode."""
        gram, lift, dense, rows, log_volume = errors.gram, errors.multiplier_map(), inner, None, 0.0
        if isinstance(prior, InvariantPrior):
            held = np.linalg.svd(inner)[0][:, inner.shape[1] :].T
            rows = SeparateRows.find(prior, errors, held)
        if rows is not None:
            values = rows.effects.swapaxes(0, 1)[rows.masks][:, :-1] @ inner
            dense = inner @ np.linalg.svd(values)[2][len(values) :].T
            log_volume = np.linalg.slogdet(inner.T @ np.c_[dense, rows.moves[:, rows.masks]])[1]
        m, d = len(gram), dense.shape[1]
        moves = -lift[..., :-1] @ dense
        half = np.einsum("iak,iajb->ijkb", moves, gram)
        products = half @ moves
        if isinstance(prior, InvariantPrior):
            # The first step takes Ω̂ = G'G for Ω: `gamma` gives G's rows from v.
            columns = np.einsum("ijk,jak->jai", prior.gamma, lift).reshape(-1, m)
            first = errors.df * (columns @ columns.T).reshape(gram.shape)
            added: Any = LearnedPrecision.build(prior, dense)
        else:
            # It takes Ω from what no exogenous regressor explains, which with one endogenous
            # regressor and a flat prior leads straight to the conditional mode.
            against = half.transpose(0, 2, 1, 3).reshape(m * d, -1)
            among = products.transpose(0, 2, 1, 3).reshape(m * d, -1)
            explained = against.T @ np.linalg.pinv(among, 1e-10, hermitian=True) @ against
            # Keeping 1e-6 of what is explained leaves that Ω definite when the fit is perfect.
            first = gram - (1 - 1e-6) * explained.reshape(gram.shape)
            pull, precision = prior.curvature(near)
            added = FixedPrecision.build(precision, pull + precision @ near, dense)
        return cls(
            outer,
            dense,
            rows,
            np.float64(log_volume),
            errors,
            np.stack([first, gram]),
            products.reshape(m * m, d * d).T,
            (half @ lift).reshape(m * m, d, len(inner) + 1),
            added,
        )

    def transform(self, z: Array, hyper: Array) -> tuple[Array, Array]:
        """δ and the log Jacobian, for z (any, draws). A GLS step adds H⁻¹g, the last also L⁻ᵀz."""
        d, m, size = self.dense.shape[1], len(self.errors.slots), z.shape[1]
        k = len(z) - self.outer.loose.shape[1] - self.outer.tight.shape[1]
        start, log_jacobian = self.outer.transform(z[k:], hyper)
        metric = self.prior.metric(start, hyper)

        def step(state: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Array]:
            (delta, unexplained), (gram, noise) = state, inputs
            products = self.errors._replace(gram=gram).cross_products(delta) + unexplained
            inverse = self.errors.df * outer_last(inverse_root(products).swapaxes(0, 1))
            move, change = self._dense_step(delta, inverse, metric, noise * z[:d]) if d else (0, 0)
            if self.rows is not None:
                more, also, unexplained = self.rows.step(delta, inverse, metric, noise * z[d:k])
                move, change = move + more, change + also
            return (delta + move, unexplained), jnp.asarray(change)

        state = start, jnp.zeros((m, m, size), z.dtype)
        (delta, _), changes = lax.scan(step, state, (self.grams, jnp.arange(2, dtype=z.dtype)))
        # The steps fail only where Γ is singular to rounding, and there the density is zero.
        valid = jnp.isfinite(changes[1] + sum_first(delta))
        log_jacobian += changes[1] + self.log_volume
        return jnp.where(valid, delta, start), jnp.where(valid, log_jacobian, -jnp.inf)

    def _dense_step(self, delta: Array, inverse: Array, metric: Any, z: Array) -> tuple[Any, Any]:
        d, inverse = len(z), inverse.reshape(len(self.scores), -1)
        gradient, precision = self.prior.curvature(delta, metric)
        gradient += dot_first(affine(self.scores, delta), inverse[:, None])
        precision += (self.precisions @ inverse).reshape(d, d, -1)
        # With H = LL' bordered by the gradient g, the Cholesky factor's last row is L⁻¹g.
        border = jnp.concatenate([gradient, jnp.full_like(gradient[:1], 1e30)])
        bordered = jnp.concatenate([precision, gradient[:, None]], 1)
        factor = cholesky_last(jnp.concatenate([bordered, border[None]]))
        move = solve_lower_last(factor[d:, :d] + z, factor[:d, :d])[0]
        return self.dense @ move, -sum_first(log(diagonal_last(factor)[:d]))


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
