"""The default sampler of variable selection.

Given Ω and the others' residuals, an equation is one regression with a known variance. Its
indicators move with its coefficients integrated out:

1. One of the included single columns, at random, is replaced by a draw from among itself and the
   excluded ones, so that correlated predictors trade places.
2. Every single column has a Gibbs update, in order. The chances of all are computed at once, and
   the scan jumps to the first that flips.
3. Now and then, all the terms that the forward search left out are flipped together. That joins
   the full model's local mode to the sparse models.
4. Each wider term is flipped, and then swapped with a term that resembles it.

Its coefficients are then drawn. After the last equation, columns that tie the equations together
have their indicators moved (see `selection_across`) and are redrawn across all of them, and then Ω.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxsur.kernels._dense import covariance_and_precision, normal_from_precision
from jaxsur.kernels._elementary import fold_in, log, normal_quantile, open_uniform, split
from jaxsur.kernels._variates import bartlett
from jaxsur.posterior import selection as shared
from jaxsur.posterior.selection import ALWAYS, Selection
from jaxsur.runtime.chains import Chains, run_chains
from jaxsur.runtime.driver import Run
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.selection import across_equations
from jaxsur.samplers.selection import sweep_operator as pivots
from jaxsur.samplers.selection.sweep_operator import Equation, History, Table, first, put, take

# The chance of trying move 3 with more than half of the terms in, and with fewer.
_LEAP_FROM_LARGE, _LEAP_FROM_SMALL = 1 / 8, 1 / 1024
# Updates by equation are too slow for a column if they close less of the way to equilibrium.
_SLOWEST_RATE = 0.3


class Plan(NamedTuple):
    """What the moves need besides the posterior. An equation has at most B wider terms."""

    squares: Any  # (m, P), the diagonal of gram
    single: Any  # (m, P) bool: columns that are whole terms
    leads: Any  # (m, P) bool: the first column of each term
    unsearched: Any  # (m, P) bool
    wide: Any  # (m, B) term numbers
    wide_count: Any  # (m,)
    partners: Any  # (m, B, G) cumulative chances of the term with which to swap
    tied: Any  # (C,) the columns to redraw across equations
    tied_gram: Any  # (C, m, m)
    links: across_equations.Links


Arguments = tuple[Selection, Plan]


class State(NamedTuple):
    inside: Array  # (m, P) bool: the columns of the included terms
    delta: Array
    errors: Array  # (m, r)
    omega: Array
    inverse: Array
    history: History  # working space, too large to clear at every sweep


@dataclass(frozen=True)
class CollapsedGibbs:
    pivots: int  # the most that one equation's update can make

    def start(self, key: Array, arguments: Arguments) -> State:
        selection, _ = arguments
        gamma, delta, omega, inverse = shared.start(key, selection)
        inside = shared.active(gamma, selection) & (selection.group >= 0)
        rows = self.pivots + pivots.BLOCK
        history = History(jnp.zeros((rows, delta.shape[1])), jnp.zeros(rows))
        return State(inside, delta, selection.y, omega, inverse, history)

    def step(self, key: Array, state: State, arguments: Arguments, warmup_left: Array) -> State:
        selection, plan = arguments
        m, size, rows = selection.x.shape
        dtype = state.delta.dtype
        keys = split(key, 5)
        normals = normal_quantile(open_uniform(keys[0], (m, size + rows), dtype))
        uniforms = open_uniform(keys[1], (m, 2 * size + 3 + 3 * plan.wide.shape[1]), dtype)

        def equation(j: Array, state: State) -> State:
            return _equation(j, state, selection, plan, take(normals, j), take(uniforms, j))

        state = lax.fori_loop(0, m, equation, state)
        if len(plan.links.columns):
            model = across_equations.Model(state.inside, state.delta, state.errors)
            given = (state.inverse, selection, plan.leads, plan.links)
            inside, delta, errors = across_equations.update(keys[4], model, *given)
            state = state._replace(inside=inside, delta=delta, errors=errors)
        if len(plan.tied):

            def column(i: Array, state: State) -> State:
                return _across(fold_in(keys[2], i), i, state, selection, plan)

            state = lax.fori_loop(0, len(plan.tied), column, state)
        factor = bartlett(keys[3], selection.df + selection.n, m, (), dtype)
        scale = selection.scale + state.errors @ state.errors.T
        omega, inverse = covariance_and_precision(scale, factor)
        return state._replace(omega=omega, inverse=inverse)

    def report(self, state: State, arguments: Arguments) -> dict[str, Array]:
        selection, _ = arguments
        columns = state.inside | (selection.group == ALWAYS)
        return shared.values(columns, state.delta, state.omega, selection)


def _equation(
    j: Array, state: State, selection: Selection, plan: Plan, normals: Array, uniforms: Array
) -> State:
    """New indicators and coefficients for equation j."""
    x, y, precision = (take(each, j) for each in (selection.x, selection.y, selection.precision))
    size, row = len(x), take(state.inverse, j)
    equation = Equation(selection.gram, j.astype(jnp.int32), take(row, j), precision)
    target = row @ state.errors + equation.weight * (y - take(state.errors, j))
    noise = jnp.sqrt(equation.weight) * (x @ normals[size:]) + jnp.sqrt(precision) * normals[:size]
    table = pivots.unswept(equation, take(plan.squares, j), x @ target, noise)

    inside = take(state.inside, j)
    table, history = _singles(equation, table, state.history, inside, selection, plan, uniforms)
    table, history = _blocks(equation, table, history, selection, plan, uniforms[2 * size + 1 :])

    # The `always` columns are orthogonal to all others, so they need no pivot.
    kept = take(selection.group, j) == ALWAYS
    delta = jnp.where(table.inside, table.noisy, jnp.where(kept, table.noisy / table.diagonal, 0))
    return state._replace(
        inside=put(state.inside, table.inside, j),
        delta=put(state.delta, delta, j),
        errors=put(state.errors, y - delta @ x, j),
        history=history,
    )


def _singles(
    equation: Equation,
    table: Table,
    history: History,
    inside: Array,
    selection: Selection,
    plan: Plan,
    uniforms: Array,
) -> tuple[Table, History]:
    """Sweep in the columns that are `inside`, with moves 1 and 2."""
    size, j, precision = len(inside), equation.number, equation.precision
    columns, single = jnp.arange(size, dtype=jnp.int32), take(plan.single, j)
    terms = take(selection.terms, j)

    # Leaving the column out from the start makes the swap cost no pivot.
    lots = jnp.where(inside & single, uniforms[:size], 0)
    dropped = first(inside & single & (lots == lots.max()))
    table, history, _ = pivots.flip(equation, table, history, inside & (columns != dropped))
    merit = pivots.log_ratio(table.diagonal, table.shift, table.inside, precision)
    gumbel = -log(-log(jnp.where(columns == dropped, uniforms[2 * size], uniforms[:size])))
    merit = jnp.where(single & ~table.inside, merit + gumbel, -jnp.inf)
    replacement = lax.argmax(merit, 0, np.int32)

    u = uniforms[size : 2 * size]
    hurdle = jnp.where(single, (u / (1 - u)) ** 2, jnp.inf)

    def following(table: Table, q: Array, passed: Array | int) -> Array:
        """The next column whose odds of flipping beat u / (1 - u). Squaring spares logarithms."""
        enter = (selection.a + q) / (selection.b + (terms - q - 1))
        leave = (selection.b + (terms - q)) / (selection.a + (q - 1))
        odds = jnp.where(table.inside, leave * leave / precision, enter * enter * precision)
        odds *= jnp.exp(table.shift**2 / table.diagonal)
        return first((hurdle * jnp.abs(table.diagonal) < odds) & (columns > passed))

    def event(carry: tuple[Array, Array, Array, Table, History]) -> Any:
        k, swapping, q, table, history = carry
        q += jnp.where(take(table.inside, k), -1, 1)
        table, history = pivots.pivot(equation, table, history, k)
        return following(table, q, jnp.where(swapping, -1, k)), False, q, table, history

    q, swapping = jnp.sum(table.inside & take(plan.leads, j)), dropped < size
    k = jnp.where(swapping, replacement, following(table, q, -1))
    return lax.while_loop(lambda c: c[0] < size, event, (k, swapping, q, table, history))[3:]


def _blocks(
    equation: Equation,
    table: Table,
    history: History,
    selection: Selection,
    plan: Plan,
    uniforms: Array,
) -> tuple[Table, History]:
    """Moves 3 and 4. Each flips a set of terms, and is its own reverse."""
    j, wide = equation.number, plan.wide.shape[1]
    leads, terms = take(plan.leads, j), take(selection.terms, j)

    def chance_of_leap(table: Table) -> Array:
        large = 2 * jnp.sum(table.inside & leads) > terms
        return jnp.where(large, _LEAP_FROM_LARGE, _LEAP_FROM_SMALL)

    def log_prior(table: Table) -> Array:
        q = jnp.sum(table.inside & leads)
        return gammaln(jnp.stack([selection.a + q, selection.b + (terms - q)])).sum()

    def move(i: Array, carry: tuple[Table, History]) -> tuple[Table, History]:
        """Move 0 is the leap; each wider term then has a flip and a swap."""
        old, history = carry
        mask = take(plan.unsearched, j)
        if wide:
            slot, group = jnp.maximum(i - 1, 0) // 2, take(selection.group, j)
            own = group == plan.wide[j, slot]
            partner = jnp.sum(plan.partners[j, slot] < uniforms[2 + 2 * wide + slot])
            other = group == partner
            differ = jnp.any(own & old.inside) != jnp.any(other & old.inside)
            mask = jnp.where(i == 0, mask, jnp.where(i % 2 == 1, own, (own | other) & differ))
        new, history, change = pivots.flip(equation, old, history, mask)
        change += log_prior(new) - log_prior(old)
        change += jnp.where(i == 0, jnp.log(chance_of_leap(new) / chance_of_leap(old)), 0)
        u = take(uniforms, 1 + i)
        accepted = jnp.log(u / (1 - u)) < change
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old), history

    begin = jnp.where(uniforms[0] < chance_of_leap(table), 0, 1)
    return lax.fori_loop(begin, 1 + 2 * take(plan.wide_count, j), move, (table, history))


def _across(key: Array, i: Array, state: State, selection: Selection, plan: Plan) -> State:
    """Redraw one column's coefficient in all the equations that include it."""
    c = plan.tied[i]
    x, prior, delta = selection.x[:, c], selection.precision[:, c], state.delta[:, c]
    used = state.inside[:, c] | (selection.group[:, c] == ALWAYS)
    precision = jnp.where(used & used[:, None], state.inverse * plan.tied_gram[i], 0)
    shift = jnp.sum(state.inverse * (x @ state.errors.T), axis=1) - prior * delta
    step = jnp.where(used, normal_from_precision(key, precision + jnp.diag(prior), shift), 0)
    return state._replace(
        delta=state.delta.at[:, c].add(step), errors=state.errors - step[:, None] * x
    )


def prepare(selection: Selection) -> tuple[CollapsedGibbs, Plan]:
    group, width = selection.group, selection.width
    size = group.shape[1]

    def by_column(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, np.maximum(group, 0), axis=1)

    counts = (width > 1).sum(axis=1)
    wide = np.argsort(width <= 1, axis=1, kind="stable")[:, : counts.max()]
    partners = np.ones((*wide.shape, width.shape[1]))
    for j in np.flatnonzero(counts):
        terms, own = selection.terms[j], wide[j, : counts[j]]
        starts = selection.first[j, :terms]
        overlap = np.add.reduceat(np.add.reduceat(selection.gram[j] ** 2, starts)[own], starts, 1)
        # The mean squared canonical correlation, squared again to favour near duplicates.
        affinity = (overlap / np.minimum(width[j, own, None], width[j, :terms])) ** 2
        affinity[np.arange(len(own)), own] = 0
        running = np.cumsum(affinity + 1e-12, axis=1)
        partners[j, : len(own), :terms] = running / running[:, -1:]
    single = (group >= 0) & (by_column(width) == 1)
    used = (group == ALWAYS) | ((group >= 0) & by_column(selection.searched))
    inverse = _error_precision(selection, used)
    tied, tied_gram = _tied(selection, inverse, used)
    linked, _ = _tied(selection, inverse, single)
    plan = Plan(
        squares=np.einsum("jpp->jp", selection.gram).copy(),
        single=single,
        leads=(group >= 0) & (by_column(selection.first) == np.arange(size)),
        unsearched=(group >= 0) & ~by_column(selection.searched),
        wide=wide,
        wide_count=counts,
        partners=partners,
        tied=tied,
        tied_gram=tied_gram,
        links=across_equations.find_links(selection, single, linked),
    )
    # A column is swept in at the start, in a flip and in the leap; a swap takes two terms.
    return CollapsedGibbs(int(3 * size + 2 * counts.max() * width.max())), plan


def _error_precision(selection: Selection, used: np.ndarray) -> np.ndarray:
    """Ω⁻¹ after least squares on the `used` columns, scaled to a unit diagonal."""
    errors = np.array(selection.y)
    for j, x in enumerate(selection.x):
        errors[j] -= np.linalg.lstsq(x[used[j]].T, errors[j], rcond=None)[0] @ x[used[j]]
    inverse = np.linalg.inv(selection.scale + errors @ errors.T)
    return np.asarray(inverse / np.sqrt(np.outer(np.diag(inverse), np.diag(inverse))))


def _tied(
    selection: Selection, inverse: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `used` columns that are alike in equations whose errors are, and their cross-products."""
    m = len(used)
    tied, grams = [], []
    for c in np.flatnonzero(used.sum(axis=0) > 1):
        gram = selection.x[:, c] @ selection.x[:, c].T
        if np.linalg.eigvalsh((inverse * gram)[np.ix_(used[:, c], used[:, c])])[0] < _SLOWEST_RATE:
            tied.append(c)
            grams.append(gram)
    return np.array(tied, int), np.reshape(grams, (-1, m, m))


def chains(selection: Selection) -> Chains:
    kernel, plan = prepare(selection)
    return Chains(kernel, tuple((each, plan) for each in shared.starts(selection)), vectorise=False)


def sample(selection: Selection, run: Run) -> Sample:
    return run_chains(chains(selection), run)
