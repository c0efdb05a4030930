"""Linear algebra on small matrices whose batch axes come last: (m, m, ...).

Every operation is then elementwise along the draws and vectorises, where LAPACK would be called
once a matrix. Loops over m are rolled, so compile time does not grow with m.
"""

import jax.numpy as jnp
from jax import Array, lax


def _row_numbers(matrix: Array) -> Array:
    return jnp.arange(len(matrix)).reshape((-1,) + (1,) * (matrix.ndim - 2))


def cholesky_last(matrix: Array) -> Array:
    """The lower Cholesky factor; it holds NaN if the matrix is not positive definite."""
    rows = _row_numbers(matrix)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = jnp.where(rows >= j, rest[j] / jnp.sqrt(rest[j, j]), 0)
        return rest - column[:, None] * column, column

    return lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[1].swapaxes(0, 1)


def solve_lower_last(right: Array, lower: Array) -> Array:
    """right · lower⁻¹, for right (r, m, ...) and a lower triangular (m, m, ...)."""

    def substitute(rest: Array, j: Array) -> tuple[Array, Array]:
        column = rest[j] / lower[j, j]
        return rest - lower[j][:, None] * column, column

    steps = jnp.arange(len(lower))
    return lax.scan(substitute, right.swapaxes(0, 1), steps, reverse=True)[1].swapaxes(0, 1)


def outer_last(factor: Array) -> Array:
    """factor · factor', exactly symmetric."""

    def add(total: Array, column: Array) -> tuple[Array, None]:
        return total + column[:, None] * column, None

    start = jnp.zeros((len(factor), len(factor), *factor.shape[2:]), factor.dtype)
    return lax.scan(add, start, factor.swapaxes(0, 1))[0]


def diagonal_last(matrix: Array) -> Array:
    """The diagonal, (m, ...)."""
    m = len(matrix)
    return lax.slice_in_dim(matrix.reshape(m * m, *matrix.shape[2:]), 0, m * m, m + 1)
