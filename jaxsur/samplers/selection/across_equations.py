"""Moves of variable selection that change a shared column's indicators in several equations.

Given Ω and the other coefficients, those of a few columns in all the equations are one Gaussian,
with precision Ω⁻¹[i, j] x_i'x_j + diag(prior). Both moves integrate them out, and then redraw them.

1. One column's indicators are flipped singly or in pairs. Every such flip is scored, and one is
   proposed in proportion to its probability of acceptance (Zanella 2020).
2. An included column trades all its indicators with one that resembles it, or a column's are all
   flipped. The included columns nearest to them are integrated out too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._dense import cholesky, normal_from_precision, solve_lower
from jaxsur.kernels._elementary import log, normal_quantile, open_uniform, split
from jaxsur.kernels._metropolis import accept
from jaxsur.posterior.selection import ALWAYS, Selection
from jaxsur.samplers.selection.sweep_operator import first_true, take

_VISITS, _FLIPS = 12, 4  # the most columns that move 1 takes in a sweep, and its tries at each
_TRADES = 6  # the most tries of move 2 in a sweep
_LARGEST_BLOCK = 24  # coefficients that move 2 integrates out, unless two columns have more
_WHOLE_FLIP = 0.25  # the probability that move 2 flips rather than trades


class Links(NamedTuple):
    """The L columns that are whole terms in several equations, and tie them together."""

    columns: Any  # (L,)
    free: Any  # (L, m) bool: the equations in which it is a whole term
    x: Any  # (L, m, r)
    gram: Any  # (L, m, m)
    partners: Any  # (L, L): in each row, the probabilities of the column with which to trade
    leads: Any  # (m, P) bool: the first column of each term


class Regressions(NamedTuple):
    """The part of a chain's state that these moves change."""

    included: Array  # (m, P) bool
    delta: Array  # (m, P)
    errors: Array  # (m, r)


def find_links(selection: Selection, single: Any, leads: Any, columns: np.ndarray) -> Links:
    x = np.ascontiguousarray(selection.x[:, columns].swapaxes(0, 1))
    free = single[:, columns].T
    squares = np.zeros((len(columns),) * 2)
    for gram, own in zip(selection.gram, free.T, strict=True):
        squares += gram[np.ix_(columns, columns)] ** 2 * np.outer(own, own) / len(free.T)
    # The odds of the squared correlation single out the nearest of nearly collinear columns.
    affinity = (squares / (1.01 - squares) + 1e-6) * (1 - np.eye(len(columns)))
    partners = affinity / np.maximum(affinity.sum(axis=1, keepdims=True), 1e-300)
    return Links(columns, free, x, x @ x.swapaxes(1, 2), partners, leads)


def update(
    key: Array, state: Regressions, inverse: Array, selection: Selection, links: Links
) -> Regressions:
    """A few of each move, given Ω⁻¹."""
    count = len(links.columns)
    visits, trades = min(count, _VISITS), min(count, _TRADES) if count > 1 else 0
    keys, given = split(key, visits + trades), (inverse, selection, links)
    state = lax.fori_loop(0, visits, lambda i, now: _flips(keys[i], now, *given), state)
    if trades:
        state = lax.fori_loop(visits, len(keys), lambda i, now: _trade(keys[i], now, *given), state)
    return state


def _pick(weights: Array, u: Array) -> Array:
    """A position, in proportion to its weight. XLA's own cumulative sum is slower than a loop."""
    goal, last = u * weights.sum(), len(weights) - 1

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + 1, carry[1] + take(weights, carry[0] + 1)

    start = (jnp.int32(0), weights[0])
    return lax.while_loop(lambda c: (c[1] < goal) & (c[0] < last), add, start)[0]


def _sweep(matrix: Array, used: Array, mask: Array) -> tuple[Array, Array]:
    """Goodnight's pivots on a precision (m, m) bordered by its shift, as in `sweep_operator`."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, matrix = carry
        here, row = index == k, take(matrix, k)
        vector = jnp.where(here, jnp.where(take(used, k), 1.0, -1.0), row)
        rest = jnp.where(here | here[:, None], 0, matrix)
        return first_true(mask & (index[:-1] > k)), rest - vector * vector[:, None] / take(row, k)

    _, matrix = lax.while_loop(lambda c: c[0] < len(mask), one, (first_true(mask), matrix))
    return matrix, used ^ mask


def _flips(
    key: Array, state: Regressions, inverse: Array, selection: Selection, links: Links
) -> Regressions:
    """Move 1, on a column taken at random."""
    m, (key, other) = len(inverse), split(key, 2)
    uniforms = open_uniform(other, (1 + _FLIPS, 3), inverse.dtype)
    link = (uniforms[-1, 0] * len(links.columns)).astype(jnp.int32)
    c, free, x, gram = (take(each, link) for each in links[:4])
    prior, delta, included = selection.precision[:, c], state.delta[:, c], state.included[:, c]
    information = inverse * gram
    shift = jnp.sum((inverse @ state.errors) * x, axis=1) + information @ delta
    precision = information + jnp.diag(prior)
    q = jnp.sum(state.included & links.leads, axis=1) - included
    odds = selection.prior_odds(q, selection.terms)
    entry = jnp.where(free, prior * odds * odds, 1)  # squared, like the other factors below
    index = jnp.arange(m, dtype=jnp.int32)
    same = index == index[:, None]

    def acceptance(matrix: Array, used: Array) -> Array:
        """min(1, posterior ratio) for flipping i and j, or i alone where j = i."""
        d, h, cross = jnp.diag(matrix)[:m], matrix[m, :m], matrix[:m, :m]
        factor = jnp.where(used, 1 / entry, entry) / jnp.abs(d)
        # Column j's pivot, once row i's is made.
        d2, h2 = d - cross * cross / d[:, None], h - cross * (h / d)[:, None]
        exponent = (h * h / d)[:, None] + jnp.where(same, 0, h2 * h2 / d2)
        volume = factor[:, None] * jnp.where(same, 1, factor * jnp.abs(d / d2))
        ratio = jnp.sqrt(volume) * jnp.exp(exponent / 2)
        return jnp.where(free & free[:, None] & (index >= index[:, None]), jnp.minimum(ratio, 1), 0)

    def attempt(t: Array, old: tuple[Array, Array, Array]) -> Any:
        matrix, used, weights = old
        u = take(uniforms, t)

        def propose() -> Any:
            i = _pick(weights.sum(axis=1), u[0])
            mask = free & ((index == i) | (index == _pick(take(weights, i), u[1])))
            moved = _sweep(matrix, used, mask)
            new = (*moved, acceptance(*moved))
            ratio = jnp.maximum(weights.sum(), 1) / jnp.maximum(new[2].sum(), 1)
            return accept(u[2], jnp.log(ratio), new, old)[0]

        # Probabilities that sum to less than one leave the rest to staying put, at no cost.
        total = jnp.minimum(weights.sum(), 1)
        u = u.at[0].divide(total)
        return lax.cond(u[0] < 1, propose, lambda: old)

    matrix = jnp.block([[precision, shift[:, None]], [shift[None], jnp.zeros((1, 1))]])
    start = _sweep(matrix, jnp.zeros(m, bool), included | (selection.group[:, c] == ALWAYS))
    used = lax.fori_loop(0, _FLIPS, attempt, (*start, acceptance(*start)))[1]

    def redraw() -> tuple[Array, Array]:
        kept = jnp.where((used & used[:, None]) | same, precision, 0)
        new = jnp.where(used, normal_from_precision(key, kept, shift), 0)
        return new, state.errors - (new - delta)[:, None] * x

    new, errors = lax.cond(jnp.any(used | included), redraw, lambda: (delta, state.errors))
    return Regressions(
        state.included.at[:, c].set(jnp.where(free, used, included)),
        state.delta.at[:, c].set(new),
        errors,
    )


def _trade(
    key: Array, state: Regressions, inverse: Array, selection: Selection, links: Links
) -> Regressions:
    """Move 2. The reverse of trading c with d is trading d with c, and a flip is its own."""
    count, m, rows = links.x.shape
    k = min(count, max(2, _LARGEST_BLOCK // m))
    uniforms = open_uniform(key, (4 + k * m,), inverse.dtype)
    occupied = jnp.any(state.included[:, links.columns].T & links.free, axis=1)
    flipping = uniforms[0] < _WHOLE_FLIP
    c = _pick(jnp.where(flipping | occupied, 1.0, 0.0), uniforms[1])
    d = _pick(take(links.partners, c), uniforms[2])
    block = jnp.stack([c, d])
    if k > 2:
        # The move changes nothing on which this choice depends.
        nearness = (2.0 * occupied + links.partners[block].mean(axis=0)).at[block].set(-1)
        block = jnp.concatenate([block, lax.top_k(nearness, k - 2)[1]])

    columns, free, x = links.columns[block], links.free[block], links.x[block]
    old, delta = state.included[:, columns].T, state.delta[:, columns].T
    differ = free[0] & free[1] & (old[0] != old[1])
    mask = jnp.stack([jnp.where(flipping, free[0], differ), differ & ~flipping])
    new = old ^ jnp.pad(mask, ((0, k - 2), (0, 0)))
    after = jnp.any(new & free, axis=1)
    then = occupied.sum() - occupied[block].sum() + after.sum()
    back = after[1] * links.partners[d, c] / jnp.maximum(then, 1)
    hastings = jnp.where(flipping, 1, back * occupied.sum() / links.partners[c, d])
    # A flip changes the number of terms in an equation by one at most, and a trade by none.
    q = jnp.sum(state.included & links.leads, axis=1) - old[0]
    odds = log(selection.prior_odds(q, selection.terms))
    change = jnp.sum(jnp.where(flipping & free[0], jnp.where(old[0], -odds, odds), 0))

    flat, prior = x.reshape(k * m, rows), selection.precision[:, columns].T.ravel()
    information = jnp.tile(inverse, (k, k)) * (flat @ flat.T)
    shift = jnp.sum((inverse @ state.errors) * x, axis=2).ravel() + information @ delta.ravel()
    always = selection.group[:, columns].T == ALWAYS

    def log_marginal(included: Array) -> tuple[Array, Array, Array, Array]:
        used = (included | always).ravel()
        root = cholesky(jnp.where(used & used[:, None], information, 0) + jnp.diag(prior))
        half = solve_lower(root, jnp.where(used, shift, 0))
        return jnp.sum(half * half / 2 - log(jnp.diag(root))), included, root, half

    present, proposed = log_marginal(old), log_marginal(new)
    log_ratio = log(hastings) + change + proposed[0] - present[0]
    value, included, root, half = accept(uniforms[3], log_ratio, proposed, present)[0]
    drawn = solve_lower(root, half + normal_quantile(uniforms[4:]), transpose=True).reshape(k, m)
    # A set of terms that rounding leaves without a factor is neither entered nor left.
    drawn = jnp.where(jnp.isfinite(value), jnp.where(included | always, drawn, 0), delta)
    return Regressions(
        state.included.at[:, columns].set(included.T),
        state.delta.at[:, columns].set(drawn.T),
        state.errors - jnp.sum((drawn - delta)[:, :, None] * x, axis=0),
    )
