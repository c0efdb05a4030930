"""Stability of a matrix polynomial by repeated squaring, which needs no eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._loops import repeat_while
from jaxsur.kernels._small import dot_first

SQUARINGS = 32  # (1 - 1e-8)^(2^32) is 2e-19


def product_last(left: Array, right: Array) -> Array:
    """left · right, for (r, k, ...) and (k, c, ...)."""
    return dot_first(left.swapaxes(0, 1)[:, :, None], right[:, None])


def companion(coefficients: Array) -> Array:
    """The companion matrix (order m, order m, ...) of (order, m, m, ...)."""
    order, m, _, *batch = coefficients.shape
    top = coefficients.swapaxes(0, 1).reshape(m, order * m, *batch)
    shift = np.eye((order - 1) * m, order * m, dtype=top.dtype)
    shift = shift.reshape(shift.shape + (1,) * len(batch))
    return jnp.concatenate([top, jnp.broadcast_to(shift, (*shift.shape[:2], *batch))])


def is_stable(coefficients: Array) -> Array:
    """Whether x_t = Σ_k coefficients[k - 1] x_(t-k) dies out, for (order, m, m, ...)."""
    power = lax.fori_loop(0, SQUARINGS, lambda _, a: product_last(a, a), companion(coefficients))
    # An overflow leaves NaN, which compares false.
    return (jnp.abs(power) < 1e-6).all((0, 1))


@jax.custom_vjp
def lyapunov(transition: Array, shocks: Array) -> Array:
    """V = transition V transition' + shocks, all (q, q, ...); NaN where it is unstable."""

    def unsettled(state: tuple[Array, Array]) -> Array:
        size = jnp.abs(state[0]).max((0, 1))
        return ((size > 1e-9) & (size < 1e30)).any()

    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, total = state
        later = product_last(product_last(power, total), power.swapaxes(0, 1))
        return product_last(power, power), total + later

    power, total = repeat_while(unsettled, double, (transition, shocks), SQUARINGS)
    return jnp.where((jnp.abs(power) < 1e-6).all((0, 1)), total, jnp.nan)


def _forward(transition: Array, shocks: Array) -> tuple[Array, tuple[Array, Array]]:
    total = lyapunov(transition, shocks)
    return total, (transition, total)


def _backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    transition, total = saved
    adjoint = lyapunov(transition.swapaxes(0, 1), cotangent)
    return product_last(adjoint + adjoint.swapaxes(0, 1), product_last(transition, total)), adjoint


lyapunov.defvjp(_forward, _backward)
