"""The posterior of drifting coefficients, in standard coordinates and with the draws last.

    y_t = X_t (A0 θ_t + u_t) + ε_t,   θ_t = T θ_(t-1) + η_t

The errors ε, drifts η and deviations u have covariances Ω, Q and B0. Each row is whitened by
Ω + X_t B0 X_t', so the Kalman filter of `kernels` factorises no matrix as it steps through time.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from jaxsur.kernels._elementary import log, normal_quantile
from jaxsur.kernels._kalman import CovarianceForm, Steps, backward, deviances, forward
from jaxsur.kernels._small import (
    cholesky_last,
    diagonal_last,
    dot_first,
    inverse_lower_last,
    lower_last,
    matmul_last,
    outer_last,
    sum_first,
    times_last,
)
from jaxsur.kernels._variates import bartlett_concentrations, normal
from jaxsur.posterior.standardise import Arrays

_HALF_LOG_2PI = math.log(2 * math.pi) / 2

# For each covariance: standard deviations (d, draws), or a lower triangular root (d, d, draws).
Roots = dict[str, Array]


class CovariancePrior(NamedTuple):
    """The covariance of N errors, drifts or deviations, as R copies of a block S (d, d).

    S is diagonal or full. With `df` it is inverse Wishart, or each variance inverse gamma. Without,
    its standard deviations are half-normal and its correlation matrix is uniform.
    """

    embedding: Arrays  # (R, N, d): the covariance is Σ_r E_r S E_r'
    place: Arrays  # (N,): the row of S for each error, drift or deviation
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

    def at_scales(self, scales: np.ndarray | float) -> np.ndarray:
        """In NumPy: parameters (size,) whose first d, the sizes, are these. No correlation."""
        d = len(self.scale)
        return np.append(np.broadcast_to(scales, d), np.zeros(self.size - d))

    @property
    def favoured(self) -> np.ndarray:
        """In NumPy: parameters near the prior's mode, which for a half-normal is near zero."""
        if self.df is None:
            return self.at_scales(-2.0)
        scales = np.abs(np.diag(self.scale) if self.full else self.scale)
        return self.at_scales(np.log(scales / np.sqrt(self.df)))

    def root(self, point: Array) -> tuple[Array, Array]:
        """A root from unconstrained parameters (size, draws), and their log prior density.

        They are the entries of an inverse Wishart root's inverse, or the inverse hyperbolic
        tangents of partial correlations (Lewandowski et al. 2009). Neither prior has a funnel.
        """
        d = len(self.scale)
        x, scale = point[:d], self.scale[..., None]
        if self.df is not None and self.full:
            inverse = lower_last(jnp.exp(-x), point[d:])
            squares = (matmul_last(inverse, jnp.asarray(scale)) ** 2).sum((0, 1))
            powers = 2 * bartlett_concentrations(jnp.asarray(self.df), d)
            return inverse_lower_last(inverse), self.log_constant - powers @ x - squares / 2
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
                jnp.append(log(jnp.diag(root)), inverse_lower_last(root)[below])
                if self.full
                else log(root)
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


class Latent(NamedTuple):
    """A draw of the states, and the standard normals behind it."""

    first: Array  # (q, draws): θ_0 = mean + root · first
    shocks: Array  # (R d, periods, draws): the normals behind η
    path: Array  # (periods, q, draws)
    whitener: Array  # (m, m, periods or 1, draws): the inverse root of a row's covariance


class DriftingPosterior(NamedTuple):
    """The data on a gapless time axis, zero where they are unobserved, and the prior."""

    y: Arrays  # (m, periods)
    z: Arrays  # (m, periods, q): X_t A0
    observed: Arrays | None  # (m, periods), of zeros and ones
    exposure: Arrays | None  # (R, m, periods, d): X_t times the deviations' embedding
    transition: Arrays  # (q,) or (q, q)
    mean: Arrays  # (q,), of θ_0
    root: Arrays  # (q, q)
    priors: dict[str, CovariancePrior]  # "omega", and any of "drift" and "deviation"
    y_units: Arrays
    state_units: Arrays
    loadings: Arrays  # (K, q), in the data's units

    @property
    def dimension(self) -> int:
        return sum(prior.size for prior in self.priors.values())

    def roots(self, point: Array) -> tuple[Roots, Array]:
        """From parameters (dimension, draws), with their log prior density."""
        roots, density, start = {}, jnp.zeros(point.shape[1]), 0
        for name, prior in sorted(self.priors.items()):
            roots[name], part = prior.root(point[start : start + prior.size])
            density, start = density + part, start + prior.size
        return roots, density

    def row_covariance(self, roots: Roots) -> Array:
        """Ω + X_t B0 X_t', (m, m, periods or 1, draws); only its diagonal if the rest is zero.

        An unobserved cell has unit variance, and is independent of the others.
        """
        eye, omega = jnp.eye(len(self.y))[..., None, None], self.priors["omega"]
        total = omega.covariance(roots["omega"], self.y_units)[:, :, None]
        total = total if omega.full else diagonal_last(total)
        if self.exposure is not None:
            prior, root = self.priors["deviation"], roots["deviation"]
            if not prior.full:
                extra = (self.exposure**2).sum(0) @ root**2
            elif len(self.exposure) > 1:  # each copy is one equation's
                extra = (jnp.tensordot(self.exposure.sum(0), root, 1) ** 2).sum(2)
            else:
                extra = outer_last(prior.loaded(root, self.exposure).swapaxes(0, 1))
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
        return inverse_lower_last(cholesky_last(total))

    def _filter(
        self, roots: Roots, whitener: Array, noise: tuple[Array, Array, Array] | None = None
    ) -> tuple[CovarianceForm, Steps]:
        """The Kalman filter of the whitened rows. `noise` is added to the means of θ_0, η and ε."""
        q, draws = len(self.mean), whitener.shape[-1]
        columns = whitener.transpose(1, 2, 0, 3)
        y = dot_first(columns, jnp.asarray(self.y)[:, :, None, None])
        z = dot_first(columns[:, :, :, None], jnp.asarray(self.z)[:, :, None, :, None])
        mean, shocks = jnp.broadcast_to(self.mean[:, None], (q, draws)), None
        if noise is not None:
            mean, shocks, y = mean + noise[0], noise[1], y - noise[2]
        form = CovarianceForm(self.transition, 0.0)
        if "drift" in roots:
            drift = self.priors["drift"].covariance(roots["drift"], self.state_units)
            form = form._replace(drift=drift)
        covariance = jnp.broadcast_to((self.root @ self.root.T)[..., None], (q, q, draws))
        steps = forward(form, (mean, covariance), y, z, shocks)
        # The loadings are z itself, so the loop need not copy them.
        return form, steps._replace(cells=steps.cells._replace(loading=z))

    def log_density(self, point: Array) -> Array:
        """log p(y, point) for y in the data's units, with the states integrated out."""
        roots, density = self.roots(point)
        return density + self.log_likelihood(roots)

    def log_likelihood(self, roots: Roots) -> Array:
        whitener = self.whitener(roots)
        cells = self._filter(roots, whitener)[1].cells
        m, n = self.y.shape
        counts = np.full(m, n) if self.observed is None else self.observed.sum(1)
        density = log(diagonal_last(whitener)).sum((0, 1)) * (n // whitener.shape[2])
        density -= sum_first(deviances(cells).sum(0)) / 2
        return density - counts @ (jnp.log(self.y_units) + _HALF_LOG_2PI)

    def smooth(self, key: Array, roots: Roots) -> Latent:
        """An exact draw of the states given the covariances (Durbin and Koopman 2002)."""
        (m, n, q), whitener = self.z.shape, self.whitener(roots)
        draws = whitener.shape[-1]
        effects = jnp.zeros((0, q, draws))
        if "drift" in roots:
            effects = self.priors["drift"].loaded(roots["drift"])
        white = normal(key, (q + (m + len(effects)) * n, draws))
        first, rest = white[:q], white[q:].reshape(-1, n, draws)

        def drifts(shocks: Array) -> Array:
            return dot_first(effects[:, None], shocks[:, :, None])

        noise = (self.root @ first, drifts(rest[m:]), rest[:m].swapaxes(0, 1))
        form, steps = self._filter(roots, whitener, noise)
        score, scores = backward(form.retreat, jnp.zeros((q, draws)), steps)
        first += self.root.T @ score
        shocks = rest[m:] + dot_first(
            effects.swapaxes(0, 1)[:, :, None], scores.swapaxes(0, 1)[:, None]
        )
        path = self.propagate(self.mean[:, None] + self.root @ first, drifts(shocks))
        return Latent(first, shocks, path, whitener)

    def propagate(self, start: Array, drifts: Array) -> Array:
        """The path (periods, q, ...) of x_t = T x_(t-1) + η_t."""

        def step(state: Array, drift: Array) -> tuple[Array, Array]:
            state = times_last(self.transition, state) + drift
            return state, state

        return lax.scan(step, start, drifts)[1]

    def report(self, roots: Roots, path: Array) -> dict[str, Array]:
        """The values to keep, in the data's units."""
        states = path * self.state_units[:, None]
        values = {"drift": jnp.zeros((path.shape[1], *path.shape[1:]))}
        values |= {name: self.priors[name].covariance(root) for name, root in roots.items()}
        return values | {"states": states, "beta": self.loadings @ states[-1]}
