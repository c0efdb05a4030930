"""Linear algebra on small matrices whose batch axes come last: (m, m, ...).

Every operation is then elementwise along the draws and vectorises, where LAPACK would be called
once a matrix. Loops over m are rolled, so compile time does not grow with m. Each loop carries
its next column: computed in the same step, XLA would repeat the division for all m² entries.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LONGEST_UNROLLED_SUM = 48

_State = tuple[Array, Array]


def _take(array: Array, index: Array | int) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def cholesky_last(matrix: Array) -> Array:
    """The lower Cholesky factor; it holds NaN if the matrix is not positive definite.

    Columns B beyond the square (m, m + r, ...) add the rows (lower⁻¹ B)' below the factor.
    """
    m = len(matrix)
    rows = np.arange(matrix.shape[1]).reshape((-1,) + (1,) * (matrix.ndim - 2))

    def column_of(rest: Array, j: Array | int) -> Array:
        column = _take(rest, j)
        # The column after the last is never used, but a NaN in it would reach gradients.
        pivot = jnp.where(j < m, _take(column, j), 1)
        return jnp.where(rows >= j, column * (1 / jnp.sqrt(pivot)), 0)

    def eliminate(state: _State, j: Array) -> tuple[_State, Array]:
        rest, column = state
        rest = rest - column[:m, None] * column
        return (rest, column_of(rest, j)), column

    start = (matrix, column_of(matrix, 0))
    return lax.scan(eliminate, start, jnp.arange(1, m + 1))[1].swapaxes(0, 1)


def solve_lower_last(right: Array, lower: Array) -> Array:
    """right · lower⁻¹, for right (r, m, ...) and a lower triangular (m, m, ...)."""
    m = len(lower)
    reciprocal = 1 / diagonal_last(lower)

    def substitute(state: _State, j: Array) -> tuple[_State, Array]:
        rest, column = state
        rest = rest - _take(lower, j)[:, None] * column
        following = jnp.maximum(j - 1, 0)
        return (rest, _take(rest, following) * _take(reciprocal, following)), column

    start = (right.swapaxes(0, 1), right[:, -1] * reciprocal[-1])
    return lax.scan(substitute, start, jnp.arange(m), reverse=True)[1].swapaxes(0, 1)


def cholesky_solve_last(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor of a matrix (m, m, ...), and lower⁻¹ · right (m, r, ...)."""
    m, both = len(matrix), cholesky_last(jnp.concatenate([matrix, right], 1))
    return both[:m], both[m:].swapaxes(0, 1)


def back_solve_last(lower: Array, right: Array) -> Array:
    """lower⁻ᵀ · right, for right (m, r, ...)."""
    return solve_lower_last(right.swapaxes(0, 1), lower).swapaxes(0, 1)


def whiten_last(lower: Array, right: Array) -> Array:
    """lower⁻¹ · right. With both axes reversed, the transpose is lower triangular again."""
    return back_solve_last(lower[::-1, ::-1].swapaxes(0, 1), right[::-1])[::-1]


@jax.custom_jvp
def inverse_lower_last(lower: Array) -> Array:
    """lower⁻¹, for a lower triangular (m, m, ...)."""
    eye = np.eye(len(lower), dtype=lower.dtype).reshape(lower.shape[:2] + (1,) * (lower.ndim - 2))
    return solve_lower_last(jnp.broadcast_to(eye, lower.shape), lower)


inverse_lower_last.defjvps(
    lambda change, inverse, _: -matmul_last(matmul_last(inverse, change), inverse)
)


def matmul_last(left: Array, right: Array) -> Array:
    """left · right, for (r, k, ...) and (k, c, ...), as one reduction, which compiles quickly."""
    return (left[:, :, None] * right).sum(1)


def times_last(matrix: Any, vectors: Any) -> Any:
    """matrix · vectors (q, ...), for one matrix (q, q) or its diagonal, in JAX or in NumPy."""
    if matrix.ndim == 1:
        return matrix.reshape(-1, *(1,) * (vectors.ndim - 1)) * vectors
    return (jnp if isinstance(vectors, Array) else np).tensordot(matrix, vectors, 1)


def _rows(array: Array) -> list[Array]:
    return [lax.index_in_dim(array, k, keepdims=False) for k in range(len(array))]


def sum_first(terms: Array) -> Array:
    """The sum over the first axis. XLA fuses and vectorises short sums only when written out."""
    if not 0 < len(terms) <= _LONGEST_UNROLLED_SUM:
        return terms.sum(0)
    return reduce(lax.add, _rows(terms))


def dot_first(left: Array, right: Array) -> Array:
    """Σ_k left[k] * right[k], broadcast, without storing the terms. NumPy stays NumPy."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.einsum("k...,k...->...", left, right)
    if not 0 < len(left) <= _LONGEST_UNROLLED_SUM:
        return jnp.einsum("k...,k...->...", left, right)
    return reduce(lax.add, map(lax.mul, _rows(left), _rows(right)))


def outer_last(factor: Array) -> Array:
    """factor · factor', exactly symmetric, for factor (m, k, ...)."""
    columns = factor.swapaxes(0, 1)
    product = dot_first(columns[:, :, None], columns[:, None])
    return (
        product if len(columns) <= _LONGEST_UNROLLED_SUM else (product + product.swapaxes(0, 1)) / 2
    )


def diagonal_last(matrix: Array) -> Array:
    """The diagonal, (m, ...)."""
    m = len(matrix)
    return lax.slice_in_dim(matrix.reshape(m * m, *matrix.shape[2:]), 0, m * m, m + 1)


def lower_last(diagonal: Array, below: Array) -> Array:
    """The lower triangular matrix with a diagonal (m, ...) and, row by row, the entries below."""
    m = len(diagonal)
    index = np.zeros((m, m), np.int32)
    index[np.diag_indices(m)] = 1 + np.arange(m)
    index[np.tril_indices(m, -1)] = 1 + m + np.arange(len(below))
    entries = jnp.concatenate([jnp.zeros_like(diagonal[:1]), diagonal, below])
    return entries.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
