"""The posterior of drifting coefficients, in standard coordinates and with the draws last.

The filter takes one whitened observation at a time, and paths come from Durbin and Koopman's
(2002) simulation smoother, so no step in time factorises a matrix and noise may be singular.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from jaxsur.kernels._elementary import log, normal_quantile
from jaxsur.kernels._small import (
    cholesky_last,
    diagonal_last,
    dot_first,
    lower_last,
    outer_last,
    solve_lower_last,
    sum_first,
)
from jaxsur.kernels._variates import bartlett_concentrations, normal
from jaxsur.posterior.standardise import Arrays

_HALF_LOG_2PI = math.log(2 * math.pi) / 2

# One for each `Spread`: standard deviations (d, draws), or a lower triangular root (d, d, draws).
Roots = dict[str, Array]


class Spread(NamedTuple):
    """A covariance of N things, made of R copies of a diagonal or full block S (d, d).

    With `df`, S is inverse Wishart, or each variance inverse gamma. Without, its standard
    deviations are half-normal and its correlation matrix is uniform.
    """

    embedding: Arrays  # (R, N, d): the covariance is Σ_r E_r S E_r'
    place: Arrays  # (N,): each thing's row of S
    pattern: Arrays  # (N, N): what multiplies S[place, place] in the data's units
    # (d,) if S is diagonal, else (d, d): a root of the inverse Wishart's scale, or the half-normal
    # scales on a diagonal.
    scale: Arrays
    df: Arrays | None
    log_constant: Arrays

    @property
    def full(self) -> bool:
        return self.scale.ndim == 2

    @property
    def size(self) -> int:
        d = len(self.scale)
        return d * (d + 1) // 2 if self.full else d

    def root(self, point: Array) -> tuple[Array, Array]:
        """A root from unconstrained parameters (size, draws), and their log prior density.

        They are the entries of an inverse Wishart root's inverse, or the inverse hyperbolic
        tangents of partial correlations (Lewandowski et al. 2009). Neither prior has a funnel.
        """
        d = len(self.scale)
        x, scale = point[:d], self.scale[..., None]
        if self.df is not None and self.full:
            inverse = lower_last(jnp.exp(-x), point[d:])
            squares = (_product(inverse, jnp.asarray(scale)) ** 2).sum((0, 1))
            powers = 2 * bartlett_concentrations(jnp.asarray(self.df), d)
            return _inverse(inverse), self.log_constant - powers @ x - squares / 2
        if self.df is not None:
            root = jnp.exp(x)
            return root, self.log_constant - (self.df * x + (scale / root) ** 2 / 2).sum(0)
        # The exponential quantile of Φ(x). Unlike a logarithm, it has no long tail towards zero.
        tail = erfc(jnp.where(x < 0, -x, x) / math.sqrt(2)) / 2
        size = jnp.where(x < 0, -jnp.log1p(-tail), -log(tail))
        density = self.log_constant + (size - size**2 / 2 - x**2 / 2).sum(0)
        if not self.full:
            return scale * size, density
        angles = lower_last(jnp.zeros_like(x), point[d:])
        logs = log(jnp.cosh(angles))
        left = jnp.exp(-jnp.einsum("ikb,jk->ijb", logs, np.tri(d, k=-1)))
        shape = (jnp.tanh(angles) + np.eye(d)[..., None]) * left
        density -= (d - np.arange(d)) @ logs.sum(0)
        return (diagonal_last(scale) * size)[:, None] * shape, density

    def point(self, root: Array) -> Array:
        """The parameters of one root, whose columns may have either sign."""
        d = len(root)
        below = np.tril_indices(d, -1)
        root = root * jnp.sign(jnp.diag(root) if self.full else root)
        if self.df is not None:
            return (
                jnp.append(log(jnp.diag(root)), _inverse(root)[below]) if self.full else log(root)
            )
        size = jnp.sqrt((root**2).sum(1)) / jnp.diag(self.scale) if self.full else root / self.scale
        lower, upper = -jnp.expm1(-size), jnp.exp(-size)
        x = jnp.sign(upper - lower) * normal_quantile(jnp.minimum(lower, upper))
        if not self.full:
            return x
        later = jnp.sqrt(root**2 @ np.tri(d, k=-1))
        return jnp.append(x, jnp.arcsinh(root[below] / later[below]))

    def covariance(self, root: Array, units: Arrays | None = None) -> Array:
        """(N, N, draws), in the data's units or else in these."""
        pattern = self.pattern if units is None else self.pattern / units / units[:, None]
        if self.full:
            return outer_last(root)[self.place][:, self.place] * pattern[..., None]
        return (root**2)[self.place] * pattern[..., None]

    def loaded(self, root: Array, embedding: Arrays | None = None) -> Array:
        """The effects (R d, ..., draws) of standard normals, through an embedding (R, ..., d)."""
        columns = jnp.moveaxis(self.embedding if embedding is None else embedding, -1, 1)
        if self.full:
            effects = jnp.einsum("ri...,ijb->rj...b", columns, root)
        else:
            effects = columns[..., None] * jnp.expand_dims(root, range(1, columns.ndim - 1))
        return effects.reshape(math.prod(effects.shape[:2]), *effects.shape[2:])


@jax.custom_jvp
def _inverse(lower: Array) -> Array:
    eye = np.eye(len(lower)).reshape(lower.shape[:2] + (1,) * (lower.ndim - 2))
    return solve_lower_last(jnp.broadcast_to(eye, lower.shape), lower)


@_inverse.defjvp
def _inverse_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -_product(_product(inverse, *tangents), inverse)


def _product(left: Array, right: Array) -> Array:
    """Of matrices whose batch axes come last."""
    return (left[:, :, None] * right).sum(1)


def _times(matrix: Arrays, vectors: Array) -> Array:
    """matrix · vectors (q, ...), for a matrix or its diagonal."""
    if matrix.ndim == 1:
        return jnp.expand_dims(matrix, range(1, vectors.ndim)) * vectors
    return jnp.tensordot(matrix, vectors, 1)


class Latent(NamedTuple):
    """A draw of the states, and the standard normals behind it."""

    first: Array  # (q, draws): θ_0 = mean + root · first
    shocks: Array  # (R d, periods, draws)
    path: Array  # (periods, q, draws)
    whitener: Array  # (m, m, periods or 1, draws): the inverse root of a row's covariance


class StateSpace(NamedTuple):
    """The data on a gapless time axis, zero where they are unobserved, and the prior."""

    y: Arrays  # (m, periods)
    z: Arrays  # (m, periods, q): X_t A0
    observed: Arrays | None  # (m, periods), of zeros and ones
    exposure: Arrays | None  # (R, m, periods, d): X_t times the deviations' embedding
    transition: Arrays  # (q,) or (q, q)
    mean: Arrays  # (q,), of θ_0
    root: Arrays  # (q, q)
    spreads: dict[str, Spread]  # "omega", and any of "drift" and "deviation"
    y_units: Arrays
    state_units: Arrays
    loadings: Arrays  # (K, q), in the data's units

    @property
    def dimension(self) -> int:
        return sum(spread.size for spread in self.spreads.values())

    def roots(self, point: Array) -> tuple[Roots, Array]:
        """From parameters (dimension, draws), with their log prior density."""
        roots, density, start = {}, jnp.zeros(point.shape[1]), 0
        for name, spread in sorted(self.spreads.items()):
            roots[name], part = spread.root(point[start : start + spread.size])
            density, start = density + part, start + spread.size
        return roots, density

    def row_covariance(self, roots: Roots) -> Array:
        """Ω + X_t B0 X_t', (m, m, periods or 1, draws); only its diagonal if the rest is zero.

        An unobserved cell has unit variance, and is independent of the others.
        """
        eye, omega = jnp.eye(len(self.y))[..., None, None], self.spreads["omega"]
        total = omega.covariance(roots["omega"], self.y_units)[:, :, None]
        total = total if omega.full else diagonal_last(total)
        if self.exposure is not None:
            spread, root = self.spreads["deviation"], roots["deviation"]
            if not spread.full:
                extra = (self.exposure**2).sum(0) @ root**2
            elif len(self.exposure) > 1:  # each copy is one equation's
                extra = (jnp.tensordot(self.exposure.sum(0), root, 1) ** 2).sum(2)
            else:
                extra = outer_last(spread.loaded(root, self.exposure).swapaxes(0, 1))
            if total.ndim != extra.ndim:
                total, extra = (each if each.ndim == 4 else eye * each for each in (total, extra))
            total = total + extra
        if self.observed is None:
            return total
        if total.ndim == 3:
            return jnp.where(self.observed[..., None] > 0, total, 1)
        return jnp.where((self.observed * self.observed[:, None])[..., None] > 0, total, eye)

    def whitener(self, roots: Roots) -> Array:
        """The inverse Cholesky factor of `row_covariance`."""
        total = self.row_covariance(roots)
        if total.ndim == 3 or len(total) == 1:
            return lax.rsqrt(total) * np.eye(len(total))[..., None, None]
        return _inverse(cholesky_last(total))

    def _filter(
        self, roots: Roots, whitener: Array, noise: tuple[Array, Array, Array] | None
    ) -> tuple[Array, ...]:
        """Whitened regressors, and each cell's gain, innovation and innovation variance.

        `noise` perturbs the first state, the later ones and the observations.
        """
        (m, _, q), draws = self.z.shape, whitener.shape[-1]
        columns = whitener.transpose(1, 2, 0, 3)
        y = dot_first(columns, jnp.asarray(self.y)[:, :, None, None])
        z = dot_first(columns[:, :, :, None], jnp.asarray(self.z)[:, :, None, :, None])
        mean, pushes, drift = jnp.broadcast_to(self.mean[:, None], (q, draws)), None, 0.0
        if noise is not None:
            mean, pushes, y = mean + noise[0], noise[1], y - noise[2]
        if "drift" in roots:
            drift = self.spreads["drift"].covariance(roots["drift"], self.state_units)  # type: ignore[assignment]

        def observe(state: tuple, cell: tuple) -> tuple[tuple, tuple]:
            (mean, covariance), (value, row) = state, cell
            cross = dot_first(covariance, row[:, None])
            variance = 1 + dot_first(row, cross)
            error, gain = value - dot_first(row, mean), cross * (1 / variance)
            state = (mean + gain * error, covariance - cross * cross[:, None] * (1 / variance))
            return state, (gain, error, variance)

        def period(state: tuple, inputs: tuple) -> tuple[tuple, tuple]:
            mean = _times(self.transition, state[0])
            half = _times(self.transition, state[1]).swapaxes(0, 1)
            state = (
                mean if inputs[0] is None else mean + inputs[0],
                _times(self.transition, half) + drift,
            )
            return lax.scan(observe, state, inputs[1:], unroll=m <= 2)

        covariance = jnp.broadcast_to((self.root @ self.root.T)[..., None], (q, q, draws))
        return z, *lax.scan(period, (mean, covariance), (pushes, y, z))[1]

    def log_density(self, point: Array) -> Array:
        """log p(y, point) for y in the data's units, with the states integrated out."""
        roots, density = self.roots(point)
        whitener = self.whitener(roots)
        _, _, errors, variances = self._filter(roots, whitener, None)
        m, n = self.y.shape
        counts = np.full(m, n) if self.observed is None else self.observed.sum(1)
        density += log(diagonal_last(whitener)).sum((0, 1)) * (n // whitener.shape[2])
        density -= sum_first((errors**2 / variances + log(variances)).sum(0)) / 2
        return density - counts @ (jnp.log(self.y_units) + _HALF_LOG_2PI)

    def smooth(self, key: Array, roots: Roots) -> Latent:
        """An exact draw of the states given the covariances."""
        (m, n, q), whitener = self.z.shape, self.whitener(roots)
        draws = whitener.shape[-1]
        effects = jnp.zeros((0, q, draws))
        if "drift" in roots:
            effects = self.spreads["drift"].loaded(roots["drift"])
        white = normal(key, (q + (m + len(effects)) * n, draws))
        first, rest = white[:q], white[q:].reshape(-1, n, draws)

        def pushes(shocks: Array) -> Array:
            return dot_first(effects[:, None], shocks[:, :, None])

        noise = (self.root @ first, pushes(rest[m:]), rest[:m].swapaxes(0, 1))
        z, gains, errors, variances = self._filter(roots, whitener, noise)

        def recall(score: Array, cell: tuple) -> tuple[Array, None]:
            row, gain, surprise = cell
            return score + row * (surprise - dot_first(gain, score)), None

        def back(score: Array, cells: tuple) -> tuple[Array, Array]:
            score = lax.scan(recall, score, cells, reverse=True, unroll=m <= 2)[0]
            return _times(self.transition.T, score), score

        cells = (z, gains, errors / variances)
        score, scores = lax.scan(back, jnp.zeros((q, draws)), cells, reverse=True)
        first += self.root.T @ score
        shocks = rest[m:] + dot_first(
            effects.swapaxes(0, 1)[:, :, None], scores.swapaxes(0, 1)[:, None]
        )
        path = self.propagate(self.mean[:, None] + self.root @ first, pushes(shocks))
        return Latent(first, shocks, path, whitener)

    def propagate(self, start: Array, pushes: Array) -> Array:
        """The path (periods, q, ...) of x_t = T x_(t-1) + push_t."""

        def forward(state: Array, push: Array) -> tuple[Array, Array]:
            state = _times(self.transition, state) + push
            return state, state

        return lax.scan(forward, start, pushes)[1]

    def report(self, roots: Roots, path: Array) -> dict[str, Array]:
        """The values to keep, in the data's units."""
        states = path * self.state_units[:, None]
        values = {"drift": jnp.zeros((path.shape[1], *path.shape[1:]))}
        values |= {name: self.spreads[name].covariance(root) for name, root in roots.items()}
        return values | {"states": states, "beta": self.loadings @ states[-1]}
