"""Moves of variable selection that change a shared column's indicators in several equations.

Given Ω and the other coefficients, those of a few columns in all the equations are one Gaussian,
with precision Ω⁻¹[i, j] x_i'x_j + diag(prior). Both moves integrate them out, and then redraw them.

1. One column's indicators are flipped singly or in pairs. Every such flip is scored, and one is
   proposed in proportion to its chance of acceptance (Zanella 2020).
2. An included column trades all its indicators with one that resembles it, or a column's are all
   flipped. The included columns nearest to them are integrated out too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._dense import cholesky, normal_from_precision, solve_lower
from jaxsur.kernels._elementary import log, normal_quantile, open_uniform, split
from jaxsur.posterior.selection import ALWAYS, Selection
from jaxsur.samplers.selection.sweep_operator import first, take

_VISITS, _FLIPS = 12, 4  # the most columns that move 1 takes in a sweep, and its tries at each
_TRADES = 6  # the most tries of move 2 in a sweep
_LARGEST_BLOCK = 24  # coefficients that move 2 integrates out, unless two columns have more
_WHOLE_FLIP = 0.25  # the chance that move 2 flips rather than trades


class Links(NamedTuple):
    """The L columns that are whole terms in several equations, and tie them together."""

    columns: Any  # (L,)
    free: Any  # (L, m) bool: the equations in which it is a whole term
    x: Any  # (L, m, r)
    gram: Any  # (L, m, m)
    partners: Any  # (L, L): in each row, the chances of the column with which to trade


class Model(NamedTuple):
    inside: Array  # (m, P) bool
    delta: Array  # (m, P)
    errors: Array  # (m, r)


def find_links(selection: Selection, single: np.ndarray, columns: np.ndarray) -> Links:
    x = np.ascontiguousarray(selection.x[:, columns].swapaxes(0, 1))
    free = single[:, columns].T
    squares = np.zeros((len(columns),) * 2)
    for gram, own in zip(selection.gram, free.T, strict=True):
        squares += gram[np.ix_(columns, columns)] ** 2 * np.outer(own, own) / len(free.T)
    # The odds of the squared correlation single out the nearest of nearly collinear columns.
    affinity = (squares / (1.01 - squares) + 1e-6) * (1 - np.eye(len(columns)))
    partners = affinity / np.maximum(affinity.sum(axis=1, keepdims=True), 1e-300)
    return Links(columns, free, x, x @ x.swapaxes(1, 2), partners)


def update(
    key: Array, model: Model, inverse: Array, selection: Selection, leads: Array, links: Links
) -> Model:
    """A few of each move, given Ω⁻¹. `leads` marks the first column of each term."""
    count = len(links.columns)
    visits, trades = min(count, _VISITS), min(count, _TRADES) if count > 1 else 0
    keys, given = split(key, visits + trades), (inverse, selection, leads, links)
    model = lax.fori_loop(0, visits, lambda i, now: _flips(keys[i], now, *given), model)
    if trades:
        model = lax.fori_loop(visits, len(keys), lambda i, now: _trade(keys[i], now, *given), model)
    return model


def _pick(weights: Array, u: Array) -> Array:
    """A position, in proportion to its weight. XLA's own cumulative sum is slower than a loop."""
    goal, last = u * weights.sum(), len(weights) - 1

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + 1, carry[1] + take(weights, carry[0] + 1)

    start = (jnp.int32(0), weights[0])
    return lax.while_loop(lambda c: (c[1] < goal) & (c[0] < last), add, start)[0]


def _sweep(table: Array, used: Array, mask: Array) -> tuple[Array, Array]:
    """Goodnight's pivots on a precision (m, m) bordered by its shift, as in `pivots`."""
    index = jnp.arange(len(table), dtype=jnp.int32)

    def one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, table = carry
        here, row = index == k, take(table, k)
        vector = jnp.where(here, jnp.where(take(used, k), 1.0, -1.0), row)
        table = jnp.where(here | here[:, None], 0, table) - vector * vector[:, None] / take(row, k)
        return first(mask & (index[:-1] > k)), table

    return lax.while_loop(lambda c: c[0] < len(mask), one, (first(mask), table))[1], used ^ mask


def _flips(
    key: Array, model: Model, inverse: Array, selection: Selection, leads: Array, links: Links
) -> Model:
    """Move 1, on a column taken at random."""
    m, (key, other) = len(inverse), split(key, 2)
    uniforms = open_uniform(other, (1 + _FLIPS, 3), inverse.dtype)
    link = (uniforms[-1, 0] * len(links.columns)).astype(jnp.int32)
    c, free, x, gram = (take(each, link) for each in links[:4])
    prior, delta, inside = selection.precision[:, c], model.delta[:, c], model.inside[:, c]
    information = inverse * gram
    shift = jnp.sum((inverse @ model.errors) * x, axis=1) + information @ delta
    precision = information + jnp.diag(prior)
    q = jnp.sum(model.inside & leads, axis=1) - inside
    odds = (selection.a + q) / (selection.b + (selection.terms - q - 1))
    entry = jnp.where(free, prior * odds * odds, 1)  # squared, like the other factors below
    index = jnp.arange(m, dtype=jnp.int32)
    same = index == index[:, None]

    def chances(table: Array, used: Array) -> Array:
        """min(1, posterior ratio) for flipping i and j, or i alone where j = i."""
        d, h, cross = jnp.diag(table)[:m], table[m, :m], table[:m, :m]
        factor = jnp.where(used, 1 / entry, entry) / jnp.abs(d)
        # Column j's pivot, once row i's is made.
        d2, h2 = d - cross * cross / d[:, None], h - cross * (h / d)[:, None]
        exponent = (h * h / d)[:, None] + jnp.where(same, 0, h2 * h2 / d2)
        volume = factor[:, None] * jnp.where(same, 1, factor * jnp.abs(d / d2))
        ratio = jnp.sqrt(volume) * jnp.exp(exponent / 2)
        return jnp.where(free & free[:, None] & (index >= index[:, None]), jnp.minimum(ratio, 1), 0)

    def attempt(t: Array, old: tuple[Array, Array, Array]) -> Any:
        table, used, weights = old
        u = take(uniforms, t)

        def propose() -> Any:
            i = _pick(weights.sum(axis=1), u[0])
            mask = free & ((index == i) | (index == _pick(take(weights, i), u[1])))
            moved = _sweep(table, used, mask)
            new = (*moved, chances(*moved))
            accepted = u[2] * jnp.maximum(new[2].sum(), 1) < jnp.maximum(weights.sum(), 1)
            return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)

        # Chances that sum to less than one leave the rest to staying put, which costs nothing.
        total = jnp.minimum(weights.sum(), 1)
        u = u.at[0].divide(total)
        return lax.cond(u[0] < 1, propose, lambda: old)

    table = jnp.block([[precision, shift[:, None]], [shift[None], jnp.zeros((1, 1))]])
    start = _sweep(table, jnp.zeros(m, bool), inside | (selection.group[:, c] == ALWAYS))
    used = lax.fori_loop(0, _FLIPS, attempt, (*start, chances(*start)))[1]

    def redraw() -> tuple[Array, Array]:
        kept = jnp.where((used & used[:, None]) | same, precision, 0)
        new = jnp.where(used, normal_from_precision(key, kept, shift), 0)
        return new, model.errors - (new - delta)[:, None] * x

    new, errors = lax.cond(jnp.any(used | inside), redraw, lambda: (delta, model.errors))
    return Model(
        model.inside.at[:, c].set(jnp.where(free, used, inside)),
        model.delta.at[:, c].set(new),
        errors,
    )


def _trade(
    key: Array, model: Model, inverse: Array, selection: Selection, leads: Array, links: Links
) -> Model:
    """Move 2. The reverse of trading c with d is trading d with c, and a flip is its own."""
    count, m, rows = links.x.shape
    k = min(count, max(2, _LARGEST_BLOCK // m))
    uniforms = open_uniform(key, (4 + k * m,), inverse.dtype)
    occupied = jnp.any(model.inside[:, links.columns].T & links.free, axis=1)
    flipping = uniforms[0] < _WHOLE_FLIP
    c = _pick(jnp.where(flipping | occupied, 1.0, 0.0), uniforms[1])
    d = _pick(take(links.partners, c), uniforms[2])
    block = jnp.stack([c, d])
    if k > 2:
        # The move changes nothing on which this choice depends.
        nearness = (2.0 * occupied + links.partners[block].mean(axis=0)).at[block].set(-1)
        block = jnp.concatenate([block, lax.top_k(nearness, k - 2)[1]])

    columns, free, x = links.columns[block], links.free[block], links.x[block]
    old, delta, prior = (a[:, columns].T for a in (model.inside, model.delta, selection.precision))
    differ = free[0] & free[1] & (old[0] != old[1])
    mask = jnp.stack([jnp.where(flipping, free[0], differ), differ & ~flipping])
    new = old ^ jnp.pad(mask, ((0, k - 2), (0, 0)))
    after = jnp.any(new & free, axis=1)
    then = occupied.sum() - occupied[block].sum() + after.sum()
    back = after[1] * links.partners[d, c] / jnp.maximum(then, 1)
    hastings = jnp.where(flipping, 1, back * occupied.sum() / links.partners[c, d])
    # A flip changes the number of terms in an equation by one at most, and a trade by none.
    q = jnp.sum(model.inside & leads, axis=1) - old[0]
    odds = log((selection.a + q) / (selection.b + (selection.terms - q - 1)))
    change = jnp.sum(jnp.where(flipping & free[0], jnp.where(old[0], -odds, odds), 0))

    flat, prior = x.reshape(k * m, rows), prior.ravel()
    information = jnp.tile(inverse, (k, k)) * (flat @ flat.T)
    shift = jnp.sum((inverse @ model.errors) * x, axis=2).ravel() + information @ delta.ravel()
    always = selection.group[:, columns].T == ALWAYS

    def evidence(inside: Array) -> tuple[Array, Array, Array, Array]:
        used = (inside | always).ravel()
        root = cholesky(jnp.where(used & used[:, None], information, 0) + jnp.diag(prior))
        half = solve_lower(root, jnp.where(used, shift, 0))
        return jnp.sum(half * half / 2 - log(jnp.diag(root))), inside, root, half

    present, proposed = evidence(old), evidence(new)
    accepted = log(uniforms[3] / hastings) < change + proposed[0] - present[0]
    value, inside, root, half = (
        jnp.where(accepted, a, b) for a, b in zip(proposed, present, strict=True)
    )
    drawn = solve_lower(root, half + normal_quantile(uniforms[4:]), transpose=True).reshape(k, m)
    # A model that rounding leaves without a factor is neither entered nor left.
    drawn = jnp.where(jnp.isfinite(value), jnp.where(inside | always, drawn, 0), delta)
    return Model(
        model.inside.at[:, columns].set(inside.T),
        model.delta.at[:, columns].set(drawn.T),
        model.errors - jnp.sum((drawn - delta)[:, :, None] * x, axis=0),
    )
