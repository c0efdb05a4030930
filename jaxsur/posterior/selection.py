"""The posterior of variable selection, and what all its samplers share.

In standard coordinates, equation j is y[j] = delta[j] @ x[j] + error, and each of the n rows of
errors is N(0, Ω). The joint density of the indicators γ, the coefficients δ and Ω is proportional
to the product of

    |Ω|^(-(n + df + m + 1) / 2) exp(-tr((E E' + scale) Ω⁻¹) / 2), with E = `residuals`;
    N(δ[j, c] | 0, 1 / precision[j, c]) for each `active` column, the others being zero;
    B(a + q_j, b + terms[j] - q_j) for each equation, which includes q_j of its terms.

With many terms for the rows, the prior on q_j gives the full model a local mode, usually of no
mass, that single flips cannot leave.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import open_uniform

ALWAYS = -1
PADDING = -2


class Selection(NamedTuple):
    """m equations, padded with zeros to P columns and G >= 1 terms, on r <= n rotated rows.

    An equation's `always` columns come first, orthonormal. Each term follows, orthogonal to them
    and orthonormal within itself; if it lacks full rank, its own block of `gram` is a projection.
    """

    x: Any  # (m, P, r)
    y: Any  # (m, r), less its prior mean
    gram: Any  # (m, P, P), x[j] @ x[j].T
    n: Any  # the rows before rotation, as a float
    group: Any  # (m, P) int: each column's term within its equation, ALWAYS or PADDING
    first: Any  # (m, G) int: each term's first column
    width: Any  # (m, G) int: its number of columns; zero for padding
    terms: Any  # (m,) int
    precision: Any  # (m, P), of a coefficient's prior; positive, even for padding
    a: Any
    b: Any
    df: Any
    scale: Any  # (m, m)
    # In the data's units, equation j's coefficients are centre[j] + transform[j] @ delta[j], in
    # the order of its columns here, and its errors are spread[j] times as large.
    centre: Any  # (m, P)
    transform: Any  # (m, P, P)
    spread: Any  # (m,)
    position: Any  # (K,) int: where each of the model's coefficients lies in a flattened (m, P)
    # These guide samplers, and are no part of the posterior.
    searched: Any  # (m, G) bool: the terms that a forward search keeps
    variance: Any  # (m,), of the residuals that it leaves
    full: Any  # the chance that `start` includes every term rather than none


class State(NamedTuple):
    gamma: Array  # (m, G) bool; false for padding
    delta: Array  # (m, P); zero where not `active`
    omega: Array  # (m, m)
    inverse: Array  # (m, m), of omega


def active(gamma: Array, selection: Selection) -> Array:
    """Whether each column is in the model, (m, P)."""
    group = selection.group
    chosen = jnp.take_along_axis(gamma, jnp.maximum(group, 0), axis=1, mode="promise_in_bounds")
    return (group == ALWAYS) | ((group >= 0) & chosen)


def residuals(delta: Array, selection: Selection) -> Array:
    """The errors that coefficients (m, P) leave, (m, r)."""
    return jnp.asarray(selection.y - jnp.einsum("jp,jpr->jr", delta, selection.x))


def start(key: Array, selection: Selection) -> State:
    """The empty or the full model, with zero coefficients and the forward search's variances."""
    variance = jnp.asarray(selection.variance)
    full = open_uniform(key, (), variance.dtype) < selection.full
    gamma = full & (selection.width > 0)
    return State(
        gamma, jnp.zeros_like(selection.centre), jnp.diag(variance), jnp.diag(1 / variance)
    )


def report(state: State, selection: Selection) -> dict[str, Array]:
    """In the data's units: "beta" (K,), "omega" (m, m) and, by coefficient, "included" (K,)."""
    return values(active(state.gamma, selection), state.delta, state.omega, selection)


def values(columns: Array, delta: Array, omega: Array, selection: Selection) -> dict[str, Array]:
    """As `report`, given the `active` columns."""
    beta = selection.centre + jnp.einsum("jpq,jq->jp", selection.transform, delta)
    return {
        "beta": beta.ravel()[selection.position],
        "omega": omega * (selection.spread * selection.spread[:, None]),
        "included": columns.ravel()[selection.position],
    }


def starts(selection: Selection) -> tuple[Selection, ...]:
    """What the chains take in turn: unless `full` is 0 or 1, an empty start and a full one."""
    wanted = [selection.full] if selection.full in (0, 1) else [0, 1]
    return tuple(selection._replace(full=np.float64(full)) for full in wanted)
