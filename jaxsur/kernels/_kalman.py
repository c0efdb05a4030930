"""The Kalman filter, smoother and simulation smoother, by orthogonal transformations alone.

Given the earlier observations, a state is a_t + S_t w_t with w_t standard normal. An observation
projects (w_t, e_t), and a QR factorisation rotates what is left into w_(t+1) and a part on which
the future does not depend. The backward pass undoes those rotations. No covariance is subtracted
from another or inverted, so any of them may be huge or singular.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsur.kernels._dense import one_at_a_time
from jaxsur.kernels._variates import normal

_ROUNDING = 32  # a spread of this many rounding errors is taken for zero

_Pair = tuple[Array, Array]
_Triple = tuple[Array, Array, Array]


class StateSpace(NamedTuple):
    """y_t = Z_t x_t + G_t e_t and x_(t+1) = T x_t + R u_t, with e and u standard normal.

    A root is any matrix, of any width and rank, whose product with its transpose is the covariance.
    """

    design: ArrayLike  # Z: (n, m, q), or (m, q) for every period
    noise_root: ArrayLike  # G: (n, m, r) or (m, r)
    transition: ArrayLike  # T: (q, q)
    drift_root: ArrayLike  # R: (q, s)
    initial_mean: ArrayLike  # (q,), of the first period's state, before its observation
    initial_root: ArrayLike  # (q, k)


class StateEstimates(NamedTuple):
    """A normal distribution for each period's state."""

    means: Array  # (n, q)
    roots: Array  # (n, q, q), lower triangular
    log_likelihoods: Array  # (n,), of each period's observed cells given the earlier periods

    @property
    def covariances(self) -> Array:
        return self.roots @ self.roots.mT

    @property
    def log_likelihood(self) -> Array:
        return self.log_likelihoods.sum(-1)


class _Period(NamedTuple):
    """x_t = mean + root w_t, and given y so far w_t = shift + gain w_(t+1) + rest · noise."""

    mean: Array
    root: Array
    shift: Array
    gain: Array
    rest: Array
    log_likelihood: Array


def kalman_filter(model: StateSpace, y: ArrayLike) -> StateEstimates:
    """Each state given y (n, m) up to its own period, and the log likelihood.

    NaN in y marks a missing cell, whose rows of Z and G are ignored. A cell that earlier ones fix
    exactly adds nothing to the likelihood; if it contradicts them, the results are NaN.
    """

    def estimate(period: _Period) -> tuple[Array, Array]:
        spread = period.root @ jnp.hstack([period.gain, period.rest])
        return period.mean + period.root @ period.shift, _square(spread)

    periods = _forward(model, y)
    means, roots = lax.map(estimate, periods)
    return StateEstimates(means, roots, periods.log_likelihood)


def kalman_smoother(model: StateSpace, y: ArrayLike) -> StateEstimates:
    """Each state given all of y (n, m), which is read as by `kalman_filter`."""

    def step(later: _Pair, period: _Period) -> tuple[_Pair, _Pair]:
        mean = period.shift + period.gain @ later[0]
        root = _square(jnp.hstack([period.gain @ later[1], period.rest]))
        return (mean, root), (period.mean + period.root @ mean, period.root @ root)

    periods = _forward(model, y)
    q, dtype = periods.mean.shape[1], periods.mean.dtype
    start = (jnp.zeros(q, dtype), jnp.eye(q, dtype=dtype))
    means, roots = lax.scan(step, start, periods, reverse=True)[1]
    return StateEstimates(means, roots, periods.log_likelihood)


def ffbs(key: Array, model: StateSpace, y: ArrayLike, shape: Sequence[int] = ()) -> Array:
    """Independent paths (n, q, *shape) of the states given y (n, m), from one pass of the filter.

    Forward filtering, backward sampling (Carter and Kohn 1994); y is read as by `kalman_filter`.
    """
    periods = _forward(model, y)
    (n, q), dtype = periods.mean.shape, periods.mean.dtype
    size, keys = (q, math.prod(shape)), jax.random.split(key, n + 1)

    def step(later: Array, inputs: tuple[Array, _Period]) -> tuple[Array, Array]:
        key, period = inputs
        w = period.gain @ later + _square(period.rest) @ normal(key, size, dtype)
        w += period.shift[:, None]
        return w, period.mean[:, None] + period.root @ w

    paths = lax.scan(step, normal(keys[n], size, dtype), (keys[:n], periods), reverse=True)[1]
    return paths.reshape(n, q, *shape)


def _forward(model: StateSpace, y: ArrayLike) -> _Period:
    dtype = jnp.result_type(*map(jnp.asarray, (*model, y)), float)
    design, noise, transition, drift, mean, root, y = (jnp.asarray(a, dtype) for a in (*model, y))
    (n, m), q, r = y.shape, len(mean), noise.shape[-1]
    design, noise = jnp.broadcast_to(design, (n, m, q)), jnp.broadcast_to(noise, (n, m, r))
    seen, eps = ~jnp.isnan(y), jnp.finfo(dtype).eps
    # A missing cell becomes the statement 0 = 0.
    design, noise = jnp.where(seen[..., None], design, 0), jnp.where(seen[..., None], noise, 0)

    def step(state: _Triple, inputs: _Triple) -> tuple[_Triple, _Period]:
        (mean, root, largest), (z, g, y) = state, inputs
        # A root keeps the rounding errors of the largest values that it has held.
        largest = jnp.maximum(largest, jnp.abs(root).sum(1))
        floors = _ROUNDING * eps * (jnp.abs(z) @ largest + jnp.abs(g).sum(1))
        slack = _ROUNDING * floors + jnp.sqrt(eps) * (jnp.abs(y) + jnp.abs(z) @ jnp.abs(mean))
        cells = (jnp.hstack([z @ root, g]), y - z @ mean, floors, slack)
        start = (jnp.zeros(q + r, dtype), jnp.eye(q + r, dtype=dtype))
        (shift, left), terms = lax.scan(_observe, start, cells)
        shift, left = shift[:q], left[:q]
        rotation, upper = _qr(jnp.hstack([transition @ (root @ left), drift]).T)
        gain = left @ rotation[: q + r]
        rest = jnp.pad(left, ((0, 0), (0, drift.shape[1]))) - gain @ rotation.T
        period = _Period(mean, root, shift, gain, rest, terms.sum())
        return (transition @ (mean + root @ shift), upper.T, largest), period

    start = (mean, _square(root), jnp.zeros(q, dtype))
    return lax.scan(step, start, (design, noise, jnp.where(seen, y, 0)))[1]


def _observe(
    state: tuple[Array, Array], cell: tuple[Array, ...]
) -> tuple[tuple[Array, Array], Array]:
    """Condition v = shift + left · noise on row · v = value."""
    (shift, left), (row, value, floor, slack) = state, cell
    loading, surprise = row @ left, value - row @ shift
    sd = jnp.sqrt(loading @ loading)
    fixed = sd <= floor
    sd = jnp.where(fixed, 1, sd)
    direction = jnp.where(fixed, 0, loading / sd)
    z = jnp.where(fixed, jnp.where(jnp.abs(surprise) <= slack, 0, jnp.nan), surprise / sd)
    moved = left @ direction
    term = -z * z / 2 - jnp.where(fixed, 0, jnp.log(sd) + math.log(2 * math.pi) / 2)
    return (shift + moved * z, left - jnp.outer(moved, direction)), term


@one_at_a_time
def _qr(matrix: Array) -> tuple[Array, Array]:
    rotation, upper = lax.linalg.qr(matrix, full_matrices=False)
    return rotation, upper


def _square(root: Array) -> Array:
    """A lower triangular root of the same covariance."""
    rows, columns = root.shape
    return jnp.asarray(_qr(jnp.pad(root, ((0, 0), (0, max(rows - columns, 0)))).T)[1].T)
