"""Goodnight's (1979) sweep operator on one equation's precision, kept as a sum of rank-one terms.

With A = weight · gram + diag(precision) and the columns in γ swept, the matrix holds -A_γ⁻¹ among
them and a Schur complement among the others. Only its diagonal and two right-hand sides are kept
up to date, and they give the effect on the marginal likelihood of flipping any column. The t-th
pivot costs O(t P), whatever the size of the model could be.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsur.kernels._elementary import log

BLOCK = 8  # past pivots that one pass takes in; the history needs as many spare rows


class Equation(NamedTuple):
    grams: Array  # (m, P, P); slicing out one would copy it
    number: Array
    weight: Array
    precision: Array  # (P,)


class Table(NamedTuple):
    """Putting back an earlier table undoes the pivots since."""

    diagonal: Array  # (P,)
    shift: Array  # (P,); for swept columns, their posterior mean
    noisy: Array  # (P,); for swept columns, a posterior draw
    inside: Array  # (P,) bool: swept
    latest: Array  # (P,): the number of each column's latest pivot, or -1
    made: Array  # the number of pivots


class History(NamedTuple):
    """Pivot t added factors[t] · outer(vectors[t], vectors[t]). Rows from `made` on are stale."""

    vectors: Array  # (T, P)
    factors: Array  # (T,)


def take(array: Array, index: Array | int) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, value: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def first(mask: Array) -> Array:
    """The first true position, or the length if there is none."""
    return jnp.where(mask, jnp.arange(len(mask), dtype=jnp.int32), len(mask)).min()


def unswept(equation: Equation, squares: Array, shift: Array, noise: Array) -> Table:
    """The empty model. `squares` is the gram's diagonal, and `noise` is N(0, A)."""
    diagonal = equation.weight * squares + equation.precision
    never = jnp.full(len(shift), -1, jnp.int32)
    return Table(diagonal, shift, shift + noise, never >= 0, never, jnp.int32(0))


def log_ratio(diagonal: Array, shift: Array, inside: Array, precision: Array) -> Array:
    """The change in the log marginal likelihood from flipping a column."""
    volume = jnp.abs(diagonal) * jnp.where(inside, precision, 1 / precision)
    return jnp.asarray((shift * shift / diagonal - log(volume)) / 2)


def pivot(equation: Equation, table: Table, history: History, k: Array) -> tuple[Table, History]:
    """Sweep column k in, or out."""
    size, latest, count = len(table.shift), table.latest, table.made

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, column = carry
        for i in range(BLOCK):
            t = start + i
            row = take(history.vectors, t)
            entry = lax.dynamic_slice(history.vectors, (t, k), (1, 1), allow_negative_indices=False)
            # A pivot replaces its row and column outright, which spares a cancellation.
            live = (t >= latest) & (t < count)
            column += jnp.where(live, row * (entry[0] * take(history.factors, t)), 0)
        return start + BLOCK, column

    corner = (equation.number, k, jnp.int32(0))
    row = lax.dynamic_slice(equation.grams, corner, (1, 1, size), allow_negative_indices=False)
    own = take(latest, k)
    column = jnp.where((latest < 0) & (own < 0), equation.weight * row[0, 0], 0)
    _, column = lax.while_loop(lambda c: c[0] < count, add, (jnp.maximum(own, 0), column))

    here = jnp.arange(size, dtype=jnp.int32) == k
    vector = jnp.where(here, jnp.where(table.inside, 1.0, -1.0), column)
    factor, inside = -1 / take(table.diagonal, k), table.inside ^ here

    def swept(values: Array) -> Array:
        return jnp.where(here, 0, values) + vector * (factor * take(values, k))

    diagonal = jnp.where(here, 0, table.diagonal) + factor * vector * vector
    # The bound holds exactly, but rounding can cross it where columns are collinear.
    diagonal = jnp.where(inside, diagonal, jnp.maximum(diagonal, equation.precision))
    latest = jnp.where(here, count, latest)
    return (
        Table(diagonal, swept(table.shift), swept(table.noisy), inside, latest, count + 1),
        History(put(history.vectors, vector, count), put(history.factors, factor, count)),
    )


def flip(
    equation: Equation, table: Table, history: History, mask: Array
) -> tuple[Table, History, Array]:
    """Pivot on every column in a mask; also the change in the log marginal likelihood."""
    columns = jnp.arange(len(mask), dtype=jnp.int32)

    def one(carry: tuple[Array, Table, History, Array]) -> tuple[Array, Table, History, Array]:
        k, table, history, change = carry
        parts = (table.diagonal, table.shift, table.inside, equation.precision)
        change += log_ratio(*(take(part, k) for part in parts))
        return first(mask & (columns > k)), *pivot(equation, table, history, k), change

    start = (first(mask), table, history, jnp.zeros((), table.shift.dtype))
    return lax.while_loop(lambda carry: carry[0] < len(mask), one, start)[1:]
