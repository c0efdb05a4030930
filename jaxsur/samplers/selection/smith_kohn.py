"""Smith and Kohn's (2000) sampler: each indicator given Ω, with all coefficients integrated out.

The coefficients are then drawn together, and Ω from its inverse Wishart conditional, where the
paper has a Metropolis step for each element.

Given Ω, the coefficients have precision H and shift b. The matrix [[H, b], [b', 0]] is kept swept
on the active columns (Goodnight 1979), so its shape is the same in every model: a flip is scored
from the term's own entries, and made by one rank-one update for each of its columns.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.errors import ResourceError
from jaxsur.kernels._dense import cholesky, covariance_and_precision
from jaxsur.kernels._elementary import open_uniform, split
from jaxsur.kernels._metropolis import accept
from jaxsur.kernels._variates import bartlett, normal
from jaxsur.posterior.selection import Selection, State
from jaxsur.runtime.chains import Chains

_MOST_COLUMNS = 1000


class Stacked(NamedTuple):
    """A selection with its K = m P columns in one row, and its T = m G terms in another."""

    selection: Selection
    gram: Any  # (K, K)
    cross: Any  # (m, P, m), of the columns with every response
    term_columns: Any  # (T, the widest term) int: each term's columns, then K


def stack_equations(selection: Selection, method: str) -> tuple[Stacked, ...]:
    """The chains' arguments, one for each of the selection's `starts`."""
    m, columns, _ = selection.x.shape
    total = m * columns
    if total > _MOST_COLUMNS:
        raise ResourceError(
            f"method={method!r} updates a table of all coefficients against each other, and is for "
            f"small systems: {m:,} equations of up to {columns:,} columns make {total:,}, over its "
            f"limit of {_MOST_COLUMNS:,}. Use method='gibbs', which samples the same posterior."
        )
    x = selection.x.reshape(total, selection.x.shape[2])
    steps = np.arange(max(selection.width.max(), 1))
    first = (selection.first + columns * np.arange(m)[:, None]).reshape(-1, 1)
    term_columns = np.where(steps < selection.width.reshape(-1, 1), first + steps, total)
    gram, cross = x @ x.T, selection.x @ selection.y.T
    return tuple(Stacked(each, gram, cross, term_columns) for each in selection.starts())


def _pivot(matrix: Array, k: Array) -> Array:
    """Sweep column k in or, if it is in and its diagonal entry thus negative, out."""
    row, here = matrix[k], jnp.arange(len(matrix)) == k
    reciprocal = 1 / row[k]
    edge = jnp.where(here, -reciprocal, row * jnp.abs(reciprocal))
    # Without the barrier XLA reads the row from the matrix that it writes, and so copies it all.
    row, edge, reciprocal = lax.optimization_barrier((row, edge, reciprocal))
    rest = matrix - (row[:, None] * row) * reciprocal
    return jnp.where(here[:, None], edge, jnp.where(here, edge[:, None], rest))


def _toggle(matrix: Array, columns: Array, count: Array) -> Array:
    """Pivot on the first `count` of some columns."""
    return lax.fori_loop(0, count, lambda i, matrix: _pivot(matrix, columns[i]), matrix)


def _log_bayes_factor(matrix: Array, columns: Array, width: Array, precision: Array) -> Array:
    """log p(y | Ω, the model with a term flipped) - log p(y | Ω, the model)."""
    chosen = jnp.append(columns, len(matrix) - 1)

    def add_column(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        block, total = carry
        pivot, slab = block[i, i], precision[columns[i]]
        ratio = jnp.abs(pivot) * jnp.where(pivot > 0, 1 / slab, slab)
        return _pivot(block, i), total + (block[i, -1] ** 2 / pivot - jnp.log(ratio)) / 2

    start = (matrix[chosen[:, None], chosen], jnp.zeros((), matrix.dtype))
    return lax.fori_loop(0, width, add_column, start)[1]


def _flip(key: Array, gamma: Array, matrix: Array, stacked: Stacked) -> tuple[Array, Array]:
    """Visit each term: propose it from its conditional prior, and accept by the likelihood ratio.

    This is the transition of Ando (2010, section 3.2) once its two proposals are exchanged: a move
    to a value has probability s min(1, ratio), where s is the value's conditional prior.
    """
    selection, total = stacked.selection, gamma.size
    proposing, accepting = open_uniform(key, (2, *gamma.shape), matrix.dtype)
    denominator = (selection.a + selection.b + selection.terms - 1)[:, None]
    numbers = jnp.arange(total).reshape(gamma.shape)

    def following(gamma: Array, after: Array | int) -> Array:
        """The next term for which the prior proposes a change; the others cost nothing."""
        others = gamma.sum(axis=1, keepdims=True) - gamma
        changes = (proposing * denominator < selection.a + others) != gamma
        return jnp.where(changes & (selection.width > 0) & (numbers > after), numbers, total).min()

    def visit(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        term, gamma, matrix = carry
        columns, width = stacked.term_columns[term], selection.width.ravel()[term]
        log_ratio = _log_bayes_factor(matrix, columns, width, selection.precision.ravel())
        flipped = gamma ^ (numbers == term)
        gamma, accepted = accept(accepting.ravel()[term], log_ratio, flipped, gamma)
        return following(gamma, term), gamma, _toggle(matrix, columns, accepted * width)

    start = (following(gamma, -1), gamma, matrix)
    return lax.while_loop(lambda carry: carry[0] < total, visit, start)[1:]


def sweep(key: Array, state: State, stacked: Stacked) -> State:
    """The indicators given Ω, the coefficients given both, and Ω given the coefficients."""
    selection = stacked.selection
    m, columns, rows = selection.x.shape
    total, precision = m * columns, selection.precision.ravel()
    flip_key, delta_key, omega_key = split(key, 3)

    # Built afresh in each sweep, so rounding errors do not accumulate.
    weights = jnp.repeat(jnp.repeat(state.inverse, columns, axis=0), columns, axis=1)
    shift = (stacked.cross * state.inverse[:, None]).sum(axis=2).ravel()
    matrix = jnp.vstack([stacked.gram * weights + jnp.diag(precision), shift])
    matrix = jnp.column_stack([matrix, jnp.append(shift, 0)])
    active = selection.active_columns(state.gamma).ravel()
    matrix = _toggle(matrix, jnp.argsort(~active), active.sum())
    gamma, matrix = _flip(flip_key, state.gamma, matrix, stacked)

    # The swept block is -H⁻¹, and H⁻¹ (b + e) with e ~ N(0, H) is a draw: no factor is needed.
    active = selection.active_columns(gamma).ravel()
    z = normal(delta_key, (total + m * rows,), matrix.dtype)
    weighted = cholesky(state.inverse) @ z[total:].reshape(m, rows)
    noise = (selection.x * weighted[:, None]).sum(axis=2).ravel() + jnp.sqrt(precision) * z[:total]
    delta = -matrix @ jnp.append(jnp.where(active, shift + noise, 0), 0)
    delta = jnp.where(active, delta[:total], 0).reshape(m, columns)

    errors = selection.residuals(delta)
    factor = bartlett(omega_key, selection.n + selection.df, m, (), matrix.dtype)
    omega, inverse = covariance_and_precision(selection.scale + errors @ errors.T, factor)
    return State(gamma, delta, omega, inverse)


@dataclass(frozen=True)
class SmithKohn:
    def start(self, key: Array, stacked: Stacked) -> State:
        return stacked.selection.first_state()

    def step(self, key: Array, state: State, stacked: Stacked, warmup_left: Array) -> State:
        return sweep(key, state, stacked)

    def report(self, state: State, stacked: Stacked) -> dict[str, Array]:
        selection = stacked.selection
        return selection.report(selection.active_columns(state.gamma), state.delta, state.omega)


def chains(selection: Selection) -> Chains:
    return Chains(SmithKohn(), stack_equations(selection, "smith-kohn"), vectorise=False)
