"""Smith and Kohn's (2000) sampler: each indicator given Ω, with all coefficients integrated out.

The coefficients are then drawn together, and Ω from its inverse Wishart conditional, where the
paper has a Metropolis step for each element.

Given Ω, the coefficients have precision H and shift b. The table [[H, b], [b', 0]] is kept swept on
the active columns (Goodnight 1979), so its shape is the same in every model: a flip is priced from
the term's own entries, and made by one rank-one update for each of its columns.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.errors import ResourceError
from jaxsur.kernels._dense import cholesky, covariance_and_precision
from jaxsur.kernels._elementary import open_uniform, split
from jaxsur.kernels._variates import bartlett, normal
from jaxsur.posterior import selection as shared
from jaxsur.posterior.selection import Selection, State
from jaxsur.runtime.chains import Chains, run_chains
from jaxsur.runtime.driver import Run
from jaxsur.runtime.sample import Sample

_MOST_COLUMNS = 1000


class System(NamedTuple):
    """A selection with its K = m P columns in one row, and its T = m G terms in another."""

    selection: Selection
    gram: Any  # (K, K)
    cross: Any  # (m, P, m), of the columns with every response
    members: Any  # (T, the widest term) int: each term's columns, then K


def flatten(selection: Selection, method: str) -> tuple[System, ...]:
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
    first = selection.first + columns * np.arange(m)[:, None]
    members = np.where(steps < selection.width.reshape(-1, 1), first.reshape(-1, 1) + steps, total)
    gram, cross = x @ x.T, selection.x @ selection.y.T
    return tuple(System(each, gram, cross, members) for each in shared.starts(selection))


def _pivot(table: Array, k: Array) -> Array:
    """Sweep column k in or, if it is in and its diagonal entry thus negative, out."""
    row, here = table[k], jnp.arange(len(table)) == k
    reciprocal = 1 / row[k]
    edge = jnp.where(here, -reciprocal, row * jnp.abs(reciprocal))
    # Without the barrier XLA reads the row from the table that it writes, and so copies the table.
    row, edge, reciprocal = lax.optimization_barrier((row, edge, reciprocal))
    rest = table - (row[:, None] * row) * reciprocal
    return jnp.where(here[:, None], edge, jnp.where(here, edge[:, None], rest))


def _toggle(table: Array, columns: Array, count: Array) -> Array:
    """Pivot on the first `count` of some columns."""
    return lax.fori_loop(0, count, lambda i, table: _pivot(table, columns[i]), table)


def _gain(table: Array, columns: Array, width: Array, precision: Array) -> Array:
    """log p(y | Ω, the model with a term flipped) - log p(y | Ω, the model)."""
    chosen = jnp.append(columns, len(table) - 1)

    def price(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        block, total = carry
        pivot, slab = block[i, i], precision[columns[i]]
        ratio = jnp.abs(pivot) * jnp.where(pivot > 0, 1 / slab, slab)
        return _pivot(block, i), total + (block[i, -1] ** 2 / pivot - jnp.log(ratio)) / 2

    start = (table[chosen[:, None], chosen], jnp.zeros((), table.dtype))
    return lax.fori_loop(0, width, price, start)[1]


def _flip(key: Array, gamma: Array, table: Array, system: System) -> tuple[Array, Array]:
    """Visit each term: propose it from its conditional prior, and accept by the likelihood ratio.

    This is the transition of Ando (2010, section 3.2) once its two proposals are exchanged: a move
    to a value has probability s min(1, ratio), where s is the value's conditional prior.
    """
    selection, total = system.selection, gamma.size
    proposing, accepting = open_uniform(key, (2, *gamma.shape), table.dtype)
    room = (selection.a + selection.b + selection.terms - 1)[:, None]
    places = jnp.arange(total).reshape(gamma.shape)

    def following(gamma: Array, after: Array | int) -> Array:
        """The next term for which the prior proposes a change; the others cost nothing."""
        others = gamma.sum(axis=1, keepdims=True) - gamma
        changes = (proposing * room < selection.a + others) != gamma
        return jnp.where(changes & (selection.width > 0) & (places > after), places, total).min()

    def visit(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        term, gamma, table = carry
        columns, width = system.members[term], selection.width.ravel()[term]
        gain = _gain(table, columns, width, selection.precision.ravel())
        accepted = jnp.log(accepting.ravel()[term]) < gain
        gamma = gamma ^ (accepted & (places == term))
        return following(gamma, term), gamma, _toggle(table, columns, accepted * width)

    start = (following(gamma, -1), gamma, table)
    return lax.while_loop(lambda carry: carry[0] < total, visit, start)[1:]


def sweep(key: Array, state: State, system: System) -> State:
    """The indicators given Ω, the coefficients given both, and Ω given the coefficients."""
    selection = system.selection
    m, columns, rows = selection.x.shape
    total, precision = m * columns, selection.precision.ravel()
    flip_key, delta_key, omega_key = split(key, 3)

    # Built afresh in each sweep, so rounding errors do not accumulate.
    weights = jnp.repeat(jnp.repeat(state.inverse, columns, axis=0), columns, axis=1)
    shift = (system.cross * state.inverse[:, None]).sum(axis=2).ravel()
    table = jnp.vstack([system.gram * weights + jnp.diag(precision), shift])
    table = jnp.column_stack([table, jnp.append(shift, 0)])
    active = shared.active(state.gamma, selection).ravel()
    table = _toggle(table, jnp.argsort(~active), active.sum())
    gamma, table = _flip(flip_key, state.gamma, table, system)

    # The swept block is -H⁻¹, and H⁻¹ (b + e) with e ~ N(0, H) is a draw: no factor is needed.
    active = shared.active(gamma, selection).ravel()
    z = normal(delta_key, (total + m * rows,), table.dtype)
    errors = cholesky(state.inverse) @ z[total:].reshape(m, rows)
    noise = (selection.x * errors[:, None]).sum(axis=2).ravel() + jnp.sqrt(precision) * z[:total]
    delta = -table @ jnp.append(jnp.where(active, shift + noise, 0), 0)
    delta = jnp.where(active, delta[:total], 0).reshape(m, columns)

    left = shared.residuals(delta, selection)
    factor = bartlett(omega_key, selection.n + selection.df, m, (), table.dtype)
    return State(gamma, delta, *covariance_and_precision(selection.scale + left @ left.T, factor))


@dataclass(frozen=True)
class SmithKohn:
    def start(self, key: Array, system: System) -> State:
        return shared.start(key, system.selection)

    def step(self, key: Array, state: State, system: System, warmup_left: Array) -> State:
        return sweep(key, state, system)

    def report(self, state: State, system: System) -> dict[str, Array]:
        return shared.report(state, system.selection)


def chains(selection: Selection) -> Chains:
    return Chains(SmithKohn(), flatten(selection, "smith-kohn"), vectorise=False)


def sample(selection: Selection, run: Run) -> Sample:
    return run_chains(chains(selection), run)
