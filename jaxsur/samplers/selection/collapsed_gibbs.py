"""Collapsed Gibbs sampling of indicators, the default sampler of variable selection.

Given Ω and the others' residuals, an equation is one regression with a known variance. Its
indicators move with its coefficients integrated out:

1. One of the included single columns, at random, is replaced by a draw from among itself and the
   excluded ones, so that correlated predictors trade places.
2. Every single column has a Gibbs update, in order. All their odds are computed at once, and
   the scan jumps to the first that flips.
3. Now and then, all the terms that the forward search left out are flipped together. That joins
   the full model's local mode to the sparse models.
4. Each wider term is flipped, and then swapped with a term that resembles it.

Its coefficients are then drawn. After the last equation, columns that tie the equations together
have their indicators moved (see `across_equations`) and are redrawn across all of them, and then Ω.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxsur.kernels._dense import covariance_and_precision, normal_from_precision
from jaxsur.kernels._elementary import fold_in, log, normal_quantile, open_uniform, split
from jaxsur.kernels._metropolis import accept
from jaxsur.kernels._variates import bartlett
from jaxsur.posterior.selection import ALWAYS, Selection
from jaxsur.runtime.chains import Chains
from jaxsur.samplers.selection import across_equations, sweep_operator
from jaxsur.samplers.selection.sweep_operator import Equation, History, Swept, first_true, put, take

# The probability of trying move 3 with more than half of the terms in, and with fewer.
_JUMP_FROM_LARGE, _JUMP_FROM_SMALL = 1 / 8, 1 / 1024
# Updates by equation are too slow for a column if they close less of the way to equilibrium.
_SLOWEST_RATE = 0.3


class Schedule(NamedTuple):
    """What the moves need besides the posterior. An equation has at most B wider terms."""

    squares: Any  # (m, P), the diagonal of gram
    single: Any  # (m, P) bool: columns that are whole terms
    leads: Any  # (m, P) bool: the first column of each term
    unsearched: Any  # (m, P) bool: the columns that the forward search left out
    wide: Any  # (m, B) term numbers
    wide_count: Any  # (m,)
    partners: Any  # (m, B, G) cumulative probabilities of the term with which to swap
    tied: Any  # (C,) the columns to redraw across equations
    tied_gram: Any  # (C, m, m), of each such column across the equations
    links: across_equations.Links


Arguments = tuple[Selection, Schedule]
_Given = tuple[Equation, Selection, Schedule]


class State(NamedTuple):
    included: Array  # (m, P) bool: the columns of the included terms
    delta: Array
    errors: Array  # (m, r)
    omega: Array
    inverse: Array
    history: History  # working space, too large to clear at every sweep


@dataclass(frozen=True)
class CollapsedGibbs:
    most_pivots: int  # that one equation's update can make

    def start(self, key: Array, arguments: Arguments) -> State:
        selection, _ = arguments
        gamma, delta, omega, inverse = selection.first_state()
        included = selection.active_columns(gamma) & (selection.group >= 0)
        rows = self.most_pivots + sweep_operator.BLOCK
        history = History(jnp.zeros((rows, delta.shape[1])), jnp.zeros(rows))
        return State(included, delta, selection.y, omega, inverse, history)

    def step(self, key: Array, state: State, arguments: Arguments, warmup_left: Array) -> State:
        selection, schedule = arguments
        m, size, rows = selection.x.shape
        dtype = state.delta.dtype
        keys = split(key, 5)
        normals = normal_quantile(open_uniform(keys[0], (m, size + rows), dtype))
        uniforms = open_uniform(keys[1], (m, 2 * size + 3 + 3 * schedule.wide.shape[1]), dtype)

        def equation(j: Array, state: State) -> State:
            return _update_equation(
                j, state, selection, schedule, take(normals, j), take(uniforms, j)
            )

        state = lax.fori_loop(0, m, equation, state)
        if len(schedule.links.columns):
            fitted = across_equations.Regressions(state.included, state.delta, state.errors)
            moved = across_equations.update(
                keys[4], fitted, state.inverse, selection, schedule.links
            )
            state = state._replace(**moved._asdict())
        if len(schedule.tied):

            def column(i: Array, state: State) -> State:
                return _redraw_tied(fold_in(keys[2], i), i, state, selection, schedule)

            state = lax.fori_loop(0, len(schedule.tied), column, state)
        factor = bartlett(keys[3], selection.df + selection.n, m, (), dtype)
        scale = selection.scale + state.errors @ state.errors.T
        omega, inverse = covariance_and_precision(scale, factor)
        return state._replace(omega=omega, inverse=inverse)

    def report(self, state: State, arguments: Arguments) -> dict[str, Array]:
        selection, _ = arguments
        columns = state.included | (selection.group == ALWAYS)
        return selection.report(columns, state.delta, state.omega)


def _update_equation(
    j: Array,
    state: State,
    selection: Selection,
    schedule: Schedule,
    normals: Array,
    uniforms: Array,
) -> State:
    """New indicators and coefficients for equation j."""
    x, y, precision = (take(each, j) for each in (selection.x, selection.y, selection.precision))
    size, row = len(x), take(state.inverse, j)
    equation = Equation(selection.gram, j.astype(jnp.int32), take(row, j), precision)
    target = row @ state.errors + equation.weight * (y - take(state.errors, j))
    noise = jnp.sqrt(equation.weight) * (x @ normals[size:]) + jnp.sqrt(precision) * normals[:size]
    swept = sweep_operator.unswept(equation, take(schedule.squares, j), x @ target, noise)

    given = (equation, selection, schedule)
    swept, history = _single_columns(swept, state.history, take(state.included, j), uniforms, given)
    swept, history = _term_blocks(swept, history, uniforms[2 * size + 1 :], given)

    # The `always` columns are orthogonal to all others, so they need no pivot.
    kept = take(selection.group, j) == ALWAYS
    delta = jnp.where(kept, swept.perturbed / swept.diagonal, 0)
    delta = jnp.where(swept.included, swept.perturbed, delta)
    return state._replace(
        included=put(state.included, swept.included, j),
        delta=put(state.delta, delta, j),
        errors=put(state.errors, y - delta @ x, j),
        history=history,
    )


def _single_columns(
    swept: Swept, history: History, included: Array, uniforms: Array, given: _Given
) -> tuple[Swept, History]:
    """Sweep in the `included` columns, with moves 1 and 2."""
    equation, selection, schedule = given
    size, j, precision = len(included), equation.number, equation.precision
    columns, single = jnp.arange(size, dtype=jnp.int32), take(schedule.single, j)
    terms = take(selection.terms, j)

    # Leaving the column out from the start makes the swap cost no pivot.
    priority = jnp.where(included & single, uniforms[:size], 0)
    dropped = first_true(included & single & (priority == priority.max()))
    swept, history, _ = sweep_operator.flip(
        equation, swept, history, included & (columns != dropped)
    )
    score = sweep_operator.log_ratio(swept.diagonal, swept.shift, swept.included, precision)
    gumbel = -log(-log(jnp.where(columns == dropped, uniforms[2 * size], uniforms[:size])))
    score = jnp.where(single & ~swept.included, score + gumbel, -jnp.inf)
    replacement = lax.argmax(score, 0, np.int32)

    u = uniforms[size : 2 * size]
    threshold = jnp.where(single, (u / (1 - u)) ** 2, jnp.inf)

    def following(swept: Swept, q: Array, passed: Array | int) -> Array:
        """The next column whose odds of flipping beat u / (1 - u). Squaring spares logarithms."""
        enter = selection.prior_odds(q, terms)
        leave = (selection.b + (terms - q)) / (selection.a + (q - 1))
        odds = jnp.where(swept.included, leave * leave / precision, enter * enter * precision)
        odds *= jnp.exp(swept.shift**2 / swept.diagonal)
        return first_true((threshold * jnp.abs(swept.diagonal) < odds) & (columns > passed))

    def event(carry: tuple[Array, Array, Array, Swept, History]) -> Any:
        k, swapping, q, swept, history = carry
        q += jnp.where(take(swept.included, k), -1, 1)
        swept, history = sweep_operator.pivot(equation, swept, history, k)
        return following(swept, q, jnp.where(swapping, -1, k)), False, q, swept, history

    q, swapping = jnp.sum(swept.included & take(schedule.leads, j)), dropped < size
    k = jnp.where(swapping, replacement, following(swept, q, -1))
    return lax.while_loop(lambda c: c[0] < size, event, (k, swapping, q, swept, history))[3:]


def _term_blocks(
    swept: Swept, history: History, uniforms: Array, given: _Given
) -> tuple[Swept, History]:
    """Moves 3 and 4. Each flips a set of terms, and is its own reverse."""
    equation, selection, schedule = given
    j, wide = equation.number, schedule.wide.shape[1]
    leads, terms = take(schedule.leads, j), take(selection.terms, j)

    def jump_rate(swept: Swept) -> Array:
        large = 2 * jnp.sum(swept.included & leads) > terms
        return jnp.where(large, _JUMP_FROM_LARGE, _JUMP_FROM_SMALL)

    def log_prior(swept: Swept) -> Array:
        q = jnp.sum(swept.included & leads)
        return gammaln(jnp.stack([selection.a + q, selection.b + (terms - q)])).sum()

    def move(i: Array, carry: tuple[Swept, History]) -> tuple[Swept, History]:
        """Step 0 is move 3; each wider term then has a flip and a swap."""
        old, history = carry
        mask = take(schedule.unsearched, j)
        if wide:
            slot, group = jnp.maximum(i - 1, 0) // 2, take(selection.group, j)
            own = group == schedule.wide[j, slot]
            partner = jnp.sum(schedule.partners[j, slot] < uniforms[2 + 2 * wide + slot])
            other = group == partner
            differ = jnp.any(own & old.included) != jnp.any(other & old.included)
            mask = jnp.where(i == 0, mask, jnp.where(i % 2 == 1, own, (own | other) & differ))
        new, history, change = sweep_operator.flip(equation, old, history, mask)
        change += log_prior(new) - log_prior(old)
        change += jnp.where(i == 0, jnp.log(jump_rate(new) / jump_rate(old)), 0)
        u = take(uniforms, 1 + i)  # Barker (1965) accepts if u / (1 - u) < exp(change)
        return accept(u, change + jnp.log(1 - u), new, old)[0], history

    begin = jnp.where(uniforms[0] < jump_rate(swept), 0, 1)
    return lax.fori_loop(begin, 1 + 2 * take(schedule.wide_count, j), move, (swept, history))


def _redraw_tied(
    key: Array, i: Array, state: State, selection: Selection, schedule: Schedule
) -> State:
    """Redraw one column's coefficient in all the equations that include it."""
    c = schedule.tied[i]
    x, prior, delta = selection.x[:, c], selection.precision[:, c], state.delta[:, c]
    used = state.included[:, c] | (selection.group[:, c] == ALWAYS)
    precision = jnp.where(used & used[:, None], state.inverse * schedule.tied_gram[i], 0)
    shift = jnp.sum(state.inverse * (x @ state.errors.T), axis=1) - prior * delta
    step = jnp.where(used, normal_from_precision(key, precision + jnp.diag(prior), shift), 0)
    return state._replace(
        delta=state.delta.at[:, c].add(step), errors=state.errors - step[:, None] * x
    )


def prepare(selection: Selection) -> tuple[CollapsedGibbs, Schedule]:
    """In NumPy: the kernel, and the schedule of its moves."""
    group, width = selection.group, selection.width
    size = group.shape[1]

    def by_column(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, np.maximum(group, 0), axis=1)

    counts = (width > 1).sum(axis=1)
    wide = np.argsort(width <= 1, axis=1, kind="stable")[:, : counts.max()]
    partners = np.ones((*wide.shape, width.shape[1]))
    for j in np.flatnonzero(counts):
        terms, own = selection.terms[j], wide[j, : counts[j]]
        edges = selection.first[j, :terms]
        overlap = np.add.reduceat(np.add.reduceat(selection.gram[j] ** 2, edges)[own], edges, 1)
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
    leads = (group >= 0) & (by_column(selection.first) == np.arange(size))
    schedule = Schedule(
        squares=np.einsum("jpp->jp", selection.gram).copy(),
        single=single,
        leads=leads,
        unsearched=(group >= 0) & ~by_column(selection.searched),
        wide=wide,
        wide_count=counts,
        partners=partners,
        tied=tied,
        tied_gram=tied_gram,
        links=across_equations.find_links(selection, single, leads, linked),
    )
    # A column is swept in at the start, in a flip and in move 3; a swap takes two terms.
    return CollapsedGibbs(int(3 * size + 2 * counts.max() * width.max())), schedule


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
    kernel, schedule = prepare(selection)
    return Chains(kernel, tuple((each, schedule) for each in selection.starts()), vectorise=False)
