"""Which columns enter a model together, and the standard coordinates of variable selection."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsur.errors import DataError, SpecificationError, _suggest
from jaxsur.posterior.selection import ALWAYS, PADDING, Selection
from jaxsur.spec.checks import _ROUNDING, _unit, check_design
from jaxsur.spec.design import Design

_LONGEST_SEARCH = 200  # terms
# A term that keeps less of its squared length than this adds nothing to a search.
_SPENT = 1e-10
_EXACT = 1e-20  # a smaller share of the response's variance is rounding


class Terms(NamedTuple):
    """The terms that may be left out, numbered through all the equations."""

    groups: np.ndarray  # (K,): each coefficient's term, or ALWAYS
    names: tuple[str, ...]  # `label[term]`


def find_terms(design: Design, always: Iterable[str] | str) -> Terms:
    """`always` names terms, or any of their columns, bare or as `label[term]`."""
    wanted = [always] if isinstance(always, str) or not isinstance(always, Iterable) else [*always]
    if strange := [name for name in wanted if not isinstance(name, str)]:
        raise SpecificationError(
            f'always takes names of terms, such as ["Intercept", "a[x]"], not {strange[0]!r}. '
            "For none, give always=()."
        )
    groups: list[int] = []
    names: list[str] = []
    known: dict[str, None] = {}
    for j, (label, columns) in enumerate(zip(design.labels, design.terms, strict=True)):
        owners = _owners(design, j)
        members: dict[str, list[str]] = {}
        for owner, column in zip(owners, columns, strict=True):
            members.setdefault(owner, [owner]).append(column)
        numbers = {}
        for owner, bare in members.items():
            aliases = dict.fromkeys([*bare, *(f"{label}[{name}]" for name in bare)])
            known |= aliases
            numbers[owner] = len(names) if aliases.keys().isdisjoint(wanted) else ALWAYS
            if numbers[owner] != ALWAYS:
                names.append(f"{label}[{owner}]")
        groups += [numbers[owner] for owner in owners]
    # The default must also suit equations without an intercept.
    if wanted != ["Intercept"] and (unknown := [name for name in wanted if name not in known]):
        hint = _suggest(unknown[0], known, "terms")
        raise SpecificationError(f"always names no term {unknown[0]!r}. {hint}")
    if not names:
        raise SpecificationError(
            "Every term is in `always`, so there is nothing to select. Add terms, or use SUR."
        )
    return Terms(np.array(groups), tuple(names))


def _owners(design: Design, j: int) -> list[str]:
    """The name of the term that each of an equation's columns belongs to."""
    owners = list(design.terms[j])
    if design.regressor_specs:
        for term, indices in design.regressor_specs[j].term_indices.items():
            for index in indices if str(term) != "1" else ():
                owners[index] = str(term)
    return owners


def build_selection(
    design: Design,
    terms: Terms,
    *,
    wide_sd: float,
    slab: float,
    a: float,
    b: float,
    df: float,
    scale: np.ndarray | None,
) -> Selection:
    """The posterior. `wide_sd` is that of the g-prior; a missing `scale` comes from the data."""
    (n, m), small = design.y.shape, design.compressed
    sizes = [len(columns) for columns in design.terms]
    groups = np.split(terms.groups, np.cumsum(sizes)[:-1])
    _check(design, groups)
    counts = np.array([len(np.unique(each[each >= 0])) for each in groups])
    size, rows = max(sizes), len(small.y)
    x, y = np.zeros((m, size, rows)), np.zeros((m, rows))
    group, precision = np.full((m, size), PADDING), np.ones((m, size))
    first, width = np.zeros((2, m, counts.max()), int)
    centre, transform = np.zeros((m, size)), np.zeros((m, size, size))
    searched, variance, units = np.zeros(first.shape, bool), np.ones(m), np.ones(m)
    position = []
    for j, (numbers, p, count) in enumerate(zip(groups, sizes, counts, strict=True)):
        order = np.argsort(numbers, kind="stable")
        position.append(j * size + np.argsort(order))
        group[j, :p] = np.where(numbers < 0, ALWAYS, numbers - counts[:j].sum())[order]
        kept = int(np.sum(numbers < 0))
        width[j, :count] = np.bincount(group[j, kept:p])
        first[j, :count] = kept + np.cumsum(width[j, :count]) - width[j, :count]
        x[j, :p], back = _orthonormal(small.xs[j][:, order], kept, width[j, :count])

        basis, constant = x[j, :kept], _unit(small.constant[:, None])[:, 0]
        response, mean = small.y[:, j], np.zeros(rows)
        if np.sum((constant - basis @ constant @ basis) ** 2) < 1e-12:
            mean = constant * (constant @ response)
        response = response - mean
        left = response - basis @ response @ basis
        units[j] = _length(left) / np.sqrt(n)
        y[j] = response / units[j]
        centre[j, :p], transform[j, :p, :p] = back[:, :kept] @ (basis @ mean), back * units[j]
        precision[j, :kept], precision[j, kept:] = 1 / (wide_sd**2 * y[j] @ y[j]), 1 / (slab**2 * n)
        searched[j, :count], variance[j] = _search(
            x[j], left / units[j], first[j, :count], width[j, :count], n - kept
        )
        if variance[j] < _EXACT:
            raise DataError(
                f"Equation {design.labels[j]!r} fits exactly: {design.responses[j]!r} is a linear "
                "combination of a few of its terms, so its error variance is zero. Remove the "
                "equation, or the term that makes it an identity."
            )
    if scale is None:
        standard = max(df - m - 1, 1) * np.diag(variance)
    else:
        standard = scale / units / units[:, None]
    return Selection(
        x=x,
        y=y,
        gram=x @ x.swapaxes(1, 2),
        n=np.float64(n),
        group=group,
        first=first,
        width=width,
        terms=counts,
        precision=precision,
        a=np.float64(a),
        b=np.float64(b),
        df=np.float64(df),
        scale=standard,
        centre=centre,
        transform=transform,
        error_units=units,
        position=np.concatenate(position),
        searched=searched,
        variance=variance,
        full=np.float64(0.5),
    )


def empty_terms(selection: Selection, terms: Terms) -> list[str]:
    """The terms that lie in the span of their equation's `always` columns."""
    used = selection.x.any(axis=2).ravel()[selection.position]
    alive = set(terms.groups[used].tolist())
    return [name for number, name in enumerate(terms.names) if number not in alive]


def _check(design: Design, groups: list[np.ndarray]) -> None:
    """The data must identify the `always` columns, but not the others."""
    check_design(design, flat=False)
    kept = [np.flatnonzero(numbers < 0) for numbers in groups]
    if having := [j for j, columns in enumerate(kept) if len(columns)]:
        part = replace(
            design,
            labels=tuple(design.labels[j] for j in having),
            responses=tuple(design.responses[j] for j in having),
            terms=tuple(tuple(design.terms[j][c] for c in kept[j]) for j in having),
            y=design.y[:, having],
            xs=tuple(design.xs[j][:, kept[j]] for j in having),
        )
        check_design(part, flat=True)


def _length(columns: np.ndarray) -> np.ndarray:
    """Euclidean lengths down the first axis, without overflow; one for a column of zeros."""
    length = np.hypot.reduce(columns, axis=0, initial=0.0)
    return np.where(length > 0, length, 1)


def _orthonormal(x: np.ndarray, kept: int, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard columns (p, rows), and the matrix T for which they are (x @ T).T."""
    lengths = _length(x)
    x = x / lengths
    columns, back = np.zeros(x.shape[::-1]), np.zeros((len(lengths), len(lengths)))
    basis, factor = np.linalg.qr(x[:, :kept])
    signs = np.sign(np.diag(factor))
    basis, inverse = basis * signs, np.linalg.inv(factor) * signs
    columns[:kept], back[:kept, :kept] = basis.T, inverse
    shared = basis.T @ x
    x = x - basis @ shared
    x -= basis @ (basis.T @ x)
    for end, width in zip(kept + np.cumsum(widths), widths, strict=True):
        own = slice(end - width, end)
        left, singular, right = np.linalg.svd(x[:, own], full_matrices=False)
        rank = int(np.sum(singular > _ROUNDING))
        # The symmetric root depends neither on LAPACK's signs nor on the order of the rows.
        columns[own] = right[:rank].T @ left[:, :rank].T
        back[own, own] = right[:rank].T / singular[:rank] @ right[:rank]
    back[:kept, kept:] = -inverse @ shared[:, kept:] @ back[kept:, kept:]
    return columns, back / lengths[:, None]


def _search(
    x: np.ndarray, y: np.ndarray, first: np.ndarray, width: np.ndarray, df: int
) -> tuple[np.ndarray, float]:
    """The best model on a greedy path, and its residual variance; `y` has `df` degrees of freedom.

    A term scores its likelihood ratio, less Schwarz's penalty and twice the log of the number of
    terms, which is about what the best of so many useless terms gains (Foster and George 1994).
    The path runs on past poor terms, since the last of a group may be the one that pays.
    """
    chosen = np.zeros(len(first), bool)
    best, variance, score, top = chosen.copy(), float(y @ y / df), 0.0, 0.0
    x, price = x.copy(), np.log(df)
    for _ in range(min(len(first), _LONGEST_SEARCH)):
        along, squares = x @ y, np.einsum("pr,pr->p", x, x)
        ranks = (squares[first] > _SPENT).astype(int)
        gains = ranks * along[first] ** 2 / np.maximum(squares[first], _SPENT)
        for term in np.flatnonzero((width > 1) & ~chosen).tolist():
            basis = _span(x[first[term] :][: width[term]])
            ranks[term], gains[term] = len(basis), np.sum((basis @ y) ** 2)
        allowed = ~chosen & (ranks > 0) & (ranks <= df - 2)
        if not allowed.any() or y @ y < _ROUNDING**2:
            break
        remaining = np.maximum(1 - gains / (y @ y), 1e-16)
        merit = -(df - ranks) * np.log(remaining) - ranks * price - 2 * np.log(len(first))
        term = int(np.argmax(np.where(allowed, merit, -np.inf)))
        basis = _span(x[first[term] :][: width[term]])
        x -= x @ basis.T @ basis
        y = y - basis @ y @ basis
        chosen[term], df, score = True, df - len(basis), score + merit[term]
        if score > top:
            best, variance, top = chosen.copy(), float(y @ y / df), score
    return best, variance


def _span(rows: np.ndarray) -> np.ndarray:
    _, singular, right = np.linalg.svd(rows, full_matrices=False)
    return right[singular**2 > _SPENT]
