"""The coefficients' prior of `priors.Adaptive` in simultaneous equations.

Σ̂ is the reduced form's residual covariance, and Ω̂ = Γ'Σ̂Γ what it implies for the structural
errors. The prior has three parts, none of which depends on how an equation is normalised.

- An equation's direction is uniform in the metric of Σ̂. Its endogenous regressors' coefficients,
  whitened to w, are then multivariate Cauchy. They are cut off far out, so that no draw is so
  remote that rounding decides its weight.
- D (L, m) holds the other coefficients, on orthonormal bases of the predetermined variables. Row l
  enters the equations P, and is N(0, s_l (Ω̂⁻¹)[P, P]⁻¹): a g-prior in the metric of GLS.
  Integrating it out therefore leaves no factor in Γ, however many rows there are.
- s_l is large and fixed, or the strength s_h ~ inverse gamma(1/2, r_h) of a group of instruments.
  `hyper` is log s_h.

After Chamberlain and Imbens (2004) and Chamberlain (2007).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._elementary import log, open_uniform, split
from jaxsur.kernels._metropolis import accept
from jaxsur.kernels._small import (
    cholesky_last,
    diagonal_last,
    dot_first,
    outer_last,
    solve_lower_last,
    sum_first,
)
from jaxsur.kernels._variates import gamma, normal
from jaxsur.posterior.conditional import Conditional
from jaxsur.posterior.standardise import Arrays

_ANCHOR_SD = 3.0  # of a Gibbs step's anchor about Γ, in least-squares standard errors


def affine(matrix: Arrays, delta: Array) -> Array:
    """matrix · (δ, 1), for a matrix (..., K + 1) and δ (K,) or (K, draws)."""
    return jnp.tensordot(matrix, jnp.concatenate([delta, jnp.ones_like(delta[:1])]), 1)


def inverse_root(matrix: Array) -> Array:
    """L⁻¹ for matrices LL' (m, m, ...)."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)[..., *[None] * (matrix.ndim - 2)]
    return solve_lower_last(jnp.broadcast_to(identity, matrix.shape), cholesky_last(matrix))


def submatrices(matrix: Array, masks: Arrays) -> Array:
    """From (m, m, 1 or P, ...), the submatrix of each mask (m, P), padded with the identity."""
    more = (None,) * (matrix.ndim - 3)
    identity = jnp.eye(len(masks), dtype=matrix.dtype)[..., None, *more]
    return jnp.where((masks[:, None] & masks)[..., *more], matrix, identity)


class InvariantPrior(NamedTuple):
    """A `CoefficientPrior`. Arrays whose last axis is K + 1 are affine functions of δ."""

    gamma: Arrays  # (m, m, K + 1): G, with Ω̂ = G'G in standard coordinates
    log_scale: Arrays  # log |det G| - log |det Γ|
    slopes: Arrays  # (g, K + 1): w
    owners: Arrays  # (m, g): one where an equation has that element of w
    reach: Arrays  # (m,): the largest |w|² of each equation
    log_mass: Arrays  # of the Cauchy densities within that
    effects: Arrays  # (L, m, K + 1): D, with zeros for the equations that a row does not enter
    groups: Arrays  # (L, H + 1): one for a row's group; the last has the fixed s
    patterns: Arrays  # (L, P): one for a row's set of equations
    masks: Arrays  # (m, P): those sets
    rates: Arrays  # (H,): r_h
    log_wide: Arrays  # the fixed log s
    log_jacobian: Arrays  # of δ → (w, D)
    # The inverse of that map.
    centre: Arrays  # (K,): δ where w and D are zero
    slope_moves: Arrays  # (K, g)
    effect_moves: Arrays  # (K, L, m)
    anchors: Arrays  # (g, K): an orthonormal basis of the functions of δ on which Γ depends
    guess: Arrays  # (H,)

    @property
    def normal(self) -> bool:
        return False

    @property
    def sizes(self) -> Arrays:
        """(H + 1,): the coefficients in each group."""
        return self.masks.sum(0).astype(self.groups.dtype) @ self.patterns.T @ self.groups

    def metric(self, delta: Array) -> Array:
        """Ω̂⁻¹, (m, m, ...)."""
        whitener = inverse_root(outer_last(affine(self.gamma, delta).swapaxes(0, 1)))
        return outer_last(whitener.swapaxes(0, 1))

    def log_strengths(self, hyper: Array) -> Array:
        """log s, (H + 1, ...)."""
        return jnp.concatenate([hyper, jnp.full((1, *hyper.shape[1:]), self.log_wide)])

    def log_density(self, delta: Array, hyper: Array) -> Array:
        value, squares = self._without_strengths(delta)
        logs = self.log_strengths(hyper)
        value -= (self.sizes @ logs + dot_first(squares, jnp.exp(-logs))) / 2
        value -= hyper.sum(0) / 2 + self.rates @ jnp.exp(-hyper)
        return value + log(self.rates / math.pi).sum() / 2

    def marginal_log_density(self, delta: Array) -> Array:
        """log p(δ) for δ (K, draws). With s_h integrated out, each group is multivariate Cauchy."""
        value, squares = self._without_strengths(delta)
        shapes = (1 + self.sizes[:-1]) / 2
        value -= (self.sizes[-1] * self.log_wide + squares[-1] * jnp.exp(-self.log_wide)) / 2
        value -= shapes @ log(self.rates[:, None] + squares[:-1] / 2)
        return value + (lax.lgamma(shapes) + log(self.rates / math.pi) / 2).sum()

    def _without_strengths(self, delta: Array) -> tuple[Array, Array]:
        """The terms of the log density that hold no s, and each group's Σ_l D_l Ω̂⁻¹ D_l'."""
        metric, effects = self.metric(delta), affine(self.effects, delta).swapaxes(0, 1)
        squares = self.groups.T @ dot_first(
            dot_first(metric[:, :, None], effects[:, None]), effects
        )
        roots = cholesky_last(submatrices(metric[:, :, None], self.masks))
        value = self.patterns.sum(0) @ sum_first(log(diagonal_last(roots)))
        lengths, shapes = (
            self.owners @ affine(self.slopes, delta) ** 2,
            (1 + self.owners.sum(1)) / 2,
        )
        value += (lax.lgamma(shapes) - shapes * math.log(math.pi)).sum() - shapes @ log(1 + lengths)
        value += self.log_jacobian - self.log_mass - self.sizes.sum() * math.log(2 * math.pi) / 2
        # Ω̂ has no Cholesky factor only where Γ is singular to rounding.
        inside = (self.reach >= lengths.T).all(-1) & jnp.isfinite(value + squares.sum(0))
        return jnp.where(inside, value, -jnp.inf), jnp.where(inside, squares, 0)

    def complete(self, key: Array, delta: Array, hyper: Array, weighted: bool) -> dict[str, Array]:
        return {}

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the Cauchy densities alone: with D flat, the joint mode is near Γ's marginal one."""
        w, rows = self.slopes @ np.append(delta, 1), self.slopes[:, :-1]
        weights = (1 + self.owners.sum(1)) / (1 + self.owners @ w**2) @ self.owners
        return -(weights * w) @ rows, rows.T * weights @ rows

    def strengths_near(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In NumPy: a guess of `hyper` and of its standard deviations, from unshrunk estimates.

        Those have variance 1 + s about zero.
        """
        extended = np.append(delta, 1)
        white = self.effects @ extended @ np.linalg.pinv(self.gamma @ extended)
        squares, sizes = ((white**2).sum(1) @ self.groups)[:-1], self.sizes[:-1]
        strengths = np.maximum(squares / sizes - 1, 0) + 2 * self.rates
        return np.log(strengths), np.minimum(np.sqrt(2 / sizes) * (1 + 1 / strengths), 1.5)

    def wald_of_infinity(self, delta: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """In NumPy, from draws (K, draws): how firmly each equation's slopes are finite.

        The direction a = (1, w) / |(1, w)| is taken to have Bingham's density exp(-a'Ka / 2), and
        the result is the least a'Ka where w is infinite: about the first stage's Wald statistic.
        """
        w, result = (
            self.slopes[:, :-1] @ delta + self.slopes[:, -1:],
            np.full(len(self.owners), np.inf),
        )
        for j in np.flatnonzero(self.owners.any(axis=1)):
            a = np.vstack([np.ones(w.shape[1]), w[self.owners[j] > 0]])
            a /= np.linalg.norm(a, axis=0)
            moments, axes = np.linalg.eigh(
                a * (1 / a.shape[1] if weights is None else weights) @ a.T
            )
            k = axes * (1 / np.maximum(moments, 1e-12) - 1 / moments[-1]) @ axes.T
            result[j] = np.linalg.eigvalsh(k[1:, 1:])[0]
        return result

    def funnel(self) -> None:
        return None

    def start(self, key: Array, delta: Array) -> None:
        return None

    def step(
        self, key: Array, delta: Array, state: None, likelihood: Conditional
    ) -> tuple[Array, None]:
        """Draw s given δ. Then propose δ with Ω̂ frozen at an anchor near Γ, and correct for that.

        The anchor is an auxiliary variable, N(Γ, τ²), so the proposal does not depend on δ.
        """
        strength_key, anchor_key, draw_key, accept_key = split(key, 4)
        squares = self._without_strengths(delta)[1][:-1]
        hyper = log((self.rates + squares / 2) / gamma(strength_key, (1 + self.sizes[:-1]) / 2))
        noise = normal(anchor_key, (len(self.anchors),), delta.dtype)
        anchor = delta + _ANCHOR_SD * noise @ self.anchors
        tightness = self.groups @ jnp.exp(-self.log_strengths(hyper))
        weighted = tightness[:, None, None] * (self.metric(anchor) @ self.effects)
        frozen = jnp.tensordot(self.effects, weighted, ((0, 1), (0, 1)))
        tether = self.anchors.T @ self.anchors / _ANCHOR_SD**2
        precision, shift = frozen[:-1, :-1] + tether, tether @ anchor - frozen[:-1, -1]
        candidate = likelihood.draw(draw_key, delta, precision, shift)

        both = jnp.stack([candidate, delta], 1)
        excess = self.log_density(both, jnp.stack([hyper, hyper], 1))
        excess += dot_first(affine(self.effects, both), affine(weighted, both)).sum(0) / 2
        uniform = open_uniform(accept_key, (), delta.dtype)
        # A chain that starts outside the prior's support moves at once.
        ratio = jnp.where(excess[1] == -jnp.inf, jnp.inf, excess[0] - excess[1])
        return accept(uniform, ratio, candidate, delta)[0], None

    def report(self, state: None) -> dict[str, Array]:
        return {}

    def draw_normal(self, key: Array) -> tuple[Array, Array, dict[str, Array]]:
        """Γ alone: a Cauchy vector is a normal one over the length of one more normal."""
        lengths = jnp.abs(normal(key, (len(self.owners),), self.centre.dtype))
        return self.centre, self.slope_moves / (lengths @ self.owners), {}

    def draw_rest(self, key: Array, delta: Array) -> tuple[Array, Array]:
        """Given Γ, draw s: a covariance root (K, L m) of δ, and the log weight of Γ's cut-off."""
        hyper = log(2 * self.rates / normal(key, self.rates.shape, delta.dtype) ** 2)
        sds = self.groups @ jnp.exp(self.log_strengths(hyper) / 2)
        roots = inverse_root(submatrices(self.metric(delta)[..., None], self.masks))
        root = jnp.einsum("klj,ijl,l->kli", self.effect_moves, roots @ self.patterns.T, sds)
        inside = (self.owners @ affine(self.slopes, delta) ** 2 <= self.reach).all()
        root = jnp.where(inside, root, self.effect_moves).reshape(len(delta), -1)
        return root, jnp.where(inside, -self.log_mass, -jnp.inf)
