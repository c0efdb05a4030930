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
    """The parts of A, for equation j."""

    grams: Array  # (m, P, P); slicing out one would copy it
    number: Array  # j
    weight: Array  # Ω⁻¹[j, j]
    precision: Array  # (P,), of the prior


class Swept(NamedTuple):
    """What is kept of the swept matrix. Going back to an earlier one undoes the pivots since."""

    diagonal: Array  # (P,)
    shift: Array  # (P,); for swept columns, their posterior mean
    perturbed: Array  # (P,); for swept columns, a posterior draw
    included: Array  # (P,) bool: the swept columns, γ
    latest: Array  # (P,): the number of each column's latest pivot, or -1
    pivots: Array  # their number so far


class History(NamedTuple):
    """Pivot t added factors[t] · outer(vectors[t], vectors[t]). Rows from `pivots` on are stale."""

    vectors: Array  # (T, P)
    factors: Array  # (T,)


def take(array: Array, index: Array | int) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, value: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def first_true(mask: Array) -> Array:
    """The first true position, or the length if there is none."""
    return jnp.where(mask, jnp.arange(len(mask), dtype=jnp.int32), len(mask)).min()


def unswept(equation: Equation, squares: Array, shift: Array, noise: Array) -> Swept:
    """The empty model. `squares` is the gram's diagonal, and `noise` is N(0, A)."""
    diagonal = equation.weight * squares + equation.precision
    never = jnp.full(len(shift), -1, jnp.int32)
    return Swept(diagonal, shift, shift + noise, never >= 0, never, jnp.int32(0))


def log_ratio(diagonal: Array, shift: Array, included: Array, precision: Array) -> Array:
    """The change in the log marginal likelihood from flipping a column.

    With d and h its diagonal entry and shift, and λ its prior precision, this is
    (h² / d - log(d / λ)) / 2 for entering, and (h² / d - log(-d λ)) / 2 for leaving.
    """
    volume = jnp.abs(diagonal) * jnp.where(included, precision, 1 / precision)
    return jnp.asarray((shift * shift / diagonal - log(volume)) / 2)


def pivot(equation: Equation, swept: Swept, history: History, k: Array) -> tuple[Swept, History]:
    """Sweep column k in, or out."""
    size, latest, count = len(swept.shift), swept.latest, swept.pivots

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
    vector = jnp.where(here, jnp.where(swept.included, 1.0, -1.0), column)
    factor, included = -1 / take(swept.diagonal, k), swept.included ^ here

    def updated(values: Array) -> Array:
        return jnp.where(here, 0, values) + vector * (factor * take(values, k))

    diagonal = jnp.where(here, 0, swept.diagonal) + factor * vector * vector
    # The bound holds exactly, but rounding can cross it where columns are collinear.
    diagonal = jnp.where(included, diagonal, jnp.maximum(diagonal, equation.precision))
    latest = jnp.where(here, count, latest)
    history = History(put(history.vectors, vector, count), put(history.factors, factor, count))
    shift, perturbed = updated(swept.shift), updated(swept.perturbed)
    return Swept(diagonal, shift, perturbed, included, latest, count + 1), history


def flip(
    equation: Equation, swept: Swept, history: History, mask: Array
) -> tuple[Swept, History, Array]:
    """Pivot on every column in a mask; also the change in the log marginal likelihood."""
    columns = jnp.arange(len(mask), dtype=jnp.int32)

    def one(carry: tuple[Array, Swept, History, Array]) -> tuple[Array, Swept, History, Array]:
        k, swept, history, change = carry
        parts = (swept.diagonal, swept.shift, swept.included, equation.precision)
        change += log_ratio(*(take(part, k) for part in parts))
        return first_true(mask & (columns > k)), *pivot(equation, swept, history, k), change

    start = (first_true(mask), swept, history, jnp.zeros((), swept.shift.dtype))
    return lax.while_loop(lambda carry: carry[0] < len(mask), one, start)[1:]
