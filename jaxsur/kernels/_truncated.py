"""Normal variates confined to an interval or to a polytope."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxsur.kernels._dense import cholesky, one_at_a_time, solve_lower
from jaxsur.kernels._elementary import normal_quantile, open_uniform
from jaxsur.kernels._loops import repeat_while

_DEEP = -60.0  # log probabilities below this are inverted by Newton's method


def truncated_normal_quantile(u: Array, low: Array, high: Array) -> Array:
    """A standard normal confined to (low, high), from a uniform u; accurate far into a tail."""
    flip = low > -high
    low, high = jnp.where(flip, -high, low), jnp.where(flip, -low, high)
    log_low, log_high = log_ndtr(jnp.stack([low, high]))
    log_p = log_high + jnp.log(u + (1 - u) * jnp.exp(log_low - log_high))
    target = jnp.minimum(log_p, _DEEP)

    def newton(_: Array, x: Array) -> Array:
        log_cdf = log_ndtr(x)
        return x - (log_cdf - target) * jnp.exp(log_cdf + x * x / 2) * math.sqrt(2 * math.pi)

    start = -jnp.sqrt(-2 * target - jnp.log(-4 * math.pi * target))
    deep = repeat_while(lambda _: jnp.any(log_p < _DEEP), newton, start, 3)
    x = jnp.where(log_p < _DEEP, deep, normal_quantile(jnp.exp(jnp.maximum(log_p, _DEEP))))
    x = jnp.clip(x, low, high)
    return jnp.where(flip, -x, x)


@one_at_a_time
def _whiten(precision: Array, shift: Array, rows: Array) -> tuple[Array, Array, Array]:
    root, r = cholesky(precision), rows.shape[1]
    return root, solve_lower(root, shift), solve_lower(root[-r:, -r:], rows.T).T


@one_at_a_time
def _colour(root: Array, white: Array) -> Array:
    return solve_lower(root, white, transpose=True)


def truncated_normal_sweep(
    key: Array,
    x: Array,
    precision: Array,
    shift: Array,
    rows: Array,
    floors: Array,
    directions: Array,
) -> Array:
    """A reversible move for N(precision⁻¹ shift, precision⁻¹) given rows · x[-r:] ≥ floors.

    With the other elements integrated out, the last r are drawn along each whitened axis and each
    of the `directions` (any, r), forwards or backwards at random. The others follow exactly.
    """
    r = rows.shape[1]
    root, mean, normals = _whiten(precision, shift, rows)
    corner = root[-r:, -r:]
    lines = jnp.concatenate([jnp.eye(r, dtype=x.dtype), directions @ corner])
    lines /= jnp.linalg.norm(lines, axis=1, keepdims=True)
    u = open_uniform(key, (len(lines) + len(x) - r + 1,), x.dtype)
    lines = jnp.where(u[-1] < 0.5, lines, lines[::-1])

    def move(state: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, None]:
        (white, slack), (line, rates, uniform) = state, inputs
        along, reach = white @ line, -jnp.maximum(slack, 0) / jnp.where(rates == 0, 1, rates)
        low = jnp.max(jnp.where(rates > 0, reach, -jnp.inf))
        high = jnp.min(jnp.where(rates < 0, reach, jnp.inf))
        length = truncated_normal_quantile(uniform, along + low, along + high) - along
        return (white + length * line, slack + length * rates), None

    start = (x[-r:] @ corner - mean[-r:], rows @ x[-r:] - floors)
    (white, _), _ = lax.scan(move, start, (lines, lines @ normals.T, u[: len(lines)]))
    return _colour(root, mean + jnp.concatenate([normal_quantile(u[len(lines) : -1]), white]))
