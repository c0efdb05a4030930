"""LAPACK's factorisations, safe to `vmap` from several threads.

On JAX 0.10 a batched LAPACK call waits on the CPU thread pool from inside it, so two such calls
at once can deadlock. Under `vmap` on a CPU these functions run one matrix at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsur.kernels._small import cholesky_last, cholesky_solve_last, dot_first, inverse_lower_last
from jaxsur.kernels._variates import normal

ROUNDING = 32  # a standard deviation of this many rounding errors is taken for zero
_LARGEST_ELEMENTWISE = 12  # LAPACK factorises a larger matrix faster, one at a time


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, looped rather than batched by `vmap` on a CPU. No reverse mode."""
    guarded = custom_vmap(function)

    @guarded.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        stacked = tuple(
            array if is_batched else jnp.broadcast_to(array, (size, *jnp.shape(array)))
            for array, is_batched in zip(arrays, batched, strict=True)
        )
        result = lax.platform_dependent(
            stacked,
            cpu=lambda rows: lax.map(lambda row: guarded(*row), rows),
            default=lambda rows: jax.vmap(function)(*rows),
        )
        return result, jax.tree.map(lambda _: True, result)

    return guarded


def solve_lower(lower: Array, right: Array, transpose: bool = False) -> Array:
    """lower⁻¹ · right, or lower⁻ᵀ · right. Batch it only inside `one_at_a_time`."""
    return lax.linalg.triangular_solve(
        lower, right, left_side=True, lower=True, transpose_a=transpose
    )


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor. Batch it only inside `one_at_a_time`."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def factorise_last(matrix: Array, right: Array) -> tuple[Array, Array]:
    """`cholesky_solve_last`, by whichever way is faster. Each can be differentiated."""
    if len(matrix) <= min(_LARGEST_ELEMENTWISE, right.shape[1] // 2):
        root = cholesky_last(matrix)
        return root, dot_first(inverse_lower_last(root).swapaxes(0, 1)[:, :, None], right[:, None])
    if len(matrix) <= _LARGEST_ELEMENTWISE:
        return cholesky_solve_last(matrix, right)

    def one(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        root = cholesky(pair[0])
        return root, solve_lower(root, pair[1])

    stacks = tuple(jnp.moveaxis(x.reshape(*x.shape[:2], -1), -1, 0) for x in (matrix, right))
    root, solved = lax.platform_dependent(
        stacks, cpu=lambda pairs: lax.map(one, pairs), default=jax.vmap(one)
    )
    return (
        jnp.moveaxis(root, 0, -1).reshape(matrix.shape),
        jnp.moveaxis(solved, 0, -1).reshape(right.shape),
    )


@one_at_a_time
def _shift_by_precision(precision: Array, shift: Array, noise: Array) -> Array:
    root = cholesky(precision)
    return solve_lower(root, solve_lower(root, shift) + noise, transpose=True)


def normal_from_precision(key: Array, precision: Array, shift: Array) -> Array:
    """One draw from N(precision⁻¹ shift, precision⁻¹); NaN unless the precision is definite."""
    return _shift_by_precision(precision, shift, normal(key, shift.shape, shift.dtype))


@one_at_a_time
def covariance_and_precision(scale: Array, factor: Array) -> tuple[Array, Array]:
    """The inverse Wishart draw that a `bartlett` factor gives for a scale, and its inverse."""
    root = cholesky(scale)
    covariance_root = solve_lower(factor, root.T, transpose=True)
    precision_root = solve_lower(root, factor.T, transpose=True)
    return covariance_root.T @ covariance_root, precision_root @ precision_root.T


@jax.custom_jvp
def lq(wide: Array) -> tuple[Array, Array]:
    """A lower triangular L and a Q with orthonormal columns, such that wide = L Q'."""
    rotation, upper = one_at_a_time(lambda a: tuple(lax.linalg.qr(a, full_matrices=False)))(wide.T)
    signs = jnp.where(jnp.diag(upper) < 0, -1, 1)
    return upper.T * signs, rotation * signs


@lq.defjvp
def _lq_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """Zero pivots are left out of L⁻¹, which leaves the derivative of L L' exact at any rank."""
    (lower, rotation), (change,) = lq(*primals), tangents
    live = jnp.diag(lower) > ROUNDING * jnp.finfo(lower.dtype).eps * jnp.abs(lower).sum(1)
    live, eye = live & live[:, None], jnp.eye(len(lower), dtype=lower.dtype)
    relative = (inverse_lower_last(jnp.where(live, lower, eye)) * live) @ change
    inside = relative @ rotation
    turn = jnp.triu(inside, 1).T - jnp.triu(inside, 1)
    slopes = change @ rotation + lower @ turn, relative.T + rotation @ (turn - inside.T)
    return (lower, rotation), slopes
