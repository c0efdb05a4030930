"""Restrictions on coefficients, from their text to `Constraints`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.posterior.bounds import distinct_directions
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.standardise import Units
from jaxsur.spec.expressions import linear_form, parse_expression

_CANCELLED = 1e-12  # a sum this small against its terms is zero
_LEAST_ROOM = 1e-9  # between bounds, in least-squares standard errors


class Restriction(NamedTuple):
    """weights · (β, 1) is zero or, for an inequality, positive."""

    text: str
    weights: np.ndarray  # (K + 1,)
    equality: bool


def restriction_texts(given: Iterable[str] | str | None) -> tuple[str, ...]:
    if given is None or isinstance(given, str):
        return () if given is None else (given,)
    if not isinstance(given, Iterable) or isinstance(given, dict):
        raise SpecificationError(
            f"restrictions must be a list of strings, such as ['a[x] = b[x]'], not {given!r}."
        )
    return tuple(given)


def parse_restrictions(texts: Sequence[str], names: Sequence[str]) -> list[Restriction]:
    result = []
    for text in texts:
        expression = parse_expression(text, names, f"The restriction {text!r}", "coefficients")
        for left, relation, right in expression.comparisons(expression.tree):
            form = linear_form(expression, left) - linear_form(expression, right)
            if set(form) == {None}:
                raise expression.error("compares two numbers. Name a coefficient.")
            weights = np.array([form.get(name, 0.0) for name in [*names, None]])
            result.append(
                Restriction(text, -weights if "<" in relation else weights, relation == "=")
            )
    return result


def constrain(restrictions: Sequence[Restriction], units: Units) -> tuple[Constraints, Units]:
    """The restrictions on δ, and units under which the equalities hold exactly, not to rounding."""
    errors = np.linalg.norm(units.transform, axis=1)
    solved = _solve([each for each in restrictions if each.equality], errors)[0]
    pivots = list(solved)
    rows = np.reshape(list(solved.values()), (len(solved), len(units.centre) + 1))
    if len(solved) == len(units.centre):
        raise SpecificationError(
            "The restrictions fix every coefficient. Remove one, or subtract the known fit from "
            "the responses and write 'y ~ 0'."
        )
    normals, offsets = _standard(rows, units)
    q, r = np.linalg.qr(normals.T, mode="complete")
    origin = q[:, : len(rows)] @ np.linalg.solve(r[: len(rows)].T, offsets)
    bounds = [each for each in restrictions if not each.equality]
    constraints = _bound(bounds, solved, units, origin, q[:, len(rows) :])

    rows[range(len(rows)), pivots] = 0
    centre, transform = units.centre.copy(), units.transform.copy()
    centre[pivots] = 0 - rows[:, :-1] @ units.centre - rows[:, -1]
    transform[pivots] = -rows[:, :-1] @ units.transform
    return constraints, Units(centre, transform, units.scale)


def _substitute(weights: np.ndarray, solved: dict[int, np.ndarray]) -> np.ndarray:
    """Eliminate the coefficients that have been solved for."""
    terms = np.array([weights, *(-weights[k] * row for k, row in solved.items() if weights[k])])
    total = terms.sum(0)
    return np.where(np.abs(total) > _CANCELLED * np.abs(terms).max(0), total, 0)


def independent(equalities: Sequence[Restriction]) -> list[int]:
    """The positions of the equalities that do not follow from earlier ones."""
    return _solve(equalities, 1.0)[1]


def solved_for_pivots(equalities: Sequence[Restriction], sds: np.ndarray) -> dict[int, np.ndarray]:
    """For each coefficient that the others determine, weights on (β, 1) whose sum is zero."""
    return _solve(equalities, sds)[0]


def _solve(
    equalities: Sequence[Restriction], errors: np.ndarray | float
) -> tuple[dict[int, np.ndarray], list[int]]:
    """Gauss-Jordan elimination: a row for each coefficient that the others determine.

    Also the positions of the equalities that were needed. `errors` are the coefficients' sds.
    """
    solved: dict[int, np.ndarray] = {}
    needed = []
    for position, (text, weights, _) in enumerate(equalities):
        row = _substitute(weights, solved)
        if row[:-1].any():
            # Solving for the least certain coefficient loses the fewest digits.
            pivot = int(np.argmax(np.abs(row[:-1]) * errors))
            latest = {pivot: row / row[pivot]}
            solved = {k: _substitute(other, latest) for k, other in solved.items()} | latest
            needed.append(position)
        elif row[-1]:
            raise _contradiction(text, weights, solved)
    return solved, needed


def _contradiction(
    text: str, weights: np.ndarray, solved: dict[int, np.ndarray]
) -> SpecificationError:
    others = "the equalities among the others" if weights[list(solved)].any() else "itself"
    return SpecificationError(
        f"The restriction {text!r} contradicts {others}. Correct or remove it."
    )


def _standard(rows: np.ndarray, units: Units) -> tuple[np.ndarray, np.ndarray]:
    """Unit normals and offsets in δ, for rows on (β, 1)."""
    normals = rows[:, :-1] @ units.transform
    lengths = np.hypot.reduce(normals, axis=1)
    return normals / lengths[:, None], -(rows[:, :-1] @ units.centre + rows[:, -1]) / lengths


def _bound(
    inequalities: Sequence[Restriction],
    solved: dict[int, np.ndarray],
    units: Units,
    origin: np.ndarray,
    basis: np.ndarray,
) -> Constraints:
    texts: list[str] = []
    rows, floors = np.zeros((0, basis.shape[1])), np.zeros(0)
    for text, weights, _ in inequalities:
        reduced = _substitute(weights, solved)
        if not reduced[:-1].any():
            if reduced[-1] < 0 or (reduced[-1] == 0 and _strict(text)):
                raise _contradiction(text, weights, solved)
            continue
        (normal,), (offset,) = _standard(reduced[None], units)
        length = np.linalg.norm(normal @ basis)
        row, floor = normal @ basis / length, (offset - normal @ origin) / length
        same = np.linalg.norm(rows - row, axis=1) < _CANCELLED
        if not same.any():
            texts, rows, floors = [*texts, text], np.vstack([rows, row]), np.append(floors, floor)
        elif floor > floors[k := int(same.argmax())]:
            texts[k], floors[k] = text, floor
    if not texts:
        return Constraints(origin, basis, np.zeros((0, 0)), floors, floors, np.zeros((0, 0)))
    _, singular, right = np.linalg.svd(rows)
    rank = np.count_nonzero(singular > 1e-10)
    rotation = np.roll(right, -rank, axis=0).T
    rows = rows @ rotation[:, -rank:]
    edges = np.linalg.pinv(distinct_directions(rows)).T
    return Constraints(
        origin, basis @ rotation, rows, floors, _interior(rows, floors, texts), edges
    )


def _strict(text: str) -> bool:
    return not any(sign in text for sign in ("<=", ">=", "≤", "≥"))


def _interior(rows: np.ndarray, floors: np.ndarray, texts: Sequence[str]) -> np.ndarray:
    """A point as far inside as there is room for, up to one standard error."""
    from scipy.optimize import linprog

    r = rows.shape[1]
    result = linprog(
        -np.eye(r + 1)[-1],
        np.column_stack([-rows, np.ones(len(rows))]),
        -floors,
        bounds=[(None, None)] * r + [(None, 1)],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if result.x is None:
        raise SpecificationError(
            "A bound in the restrictions is too far from what the data say to compute with. "
            "Check its units."
        )
    if (room := (rows @ result.x[:-1] - floors).min()) > _LEAST_ROOM:
        return np.asarray(result.x[:-1])
    involved = np.flatnonzero(np.abs(result.ineqlin.marginals) > 1e-12)
    listed = ", ".join(map(repr, dict.fromkeys(texts[k] for k in involved.tolist())))
    if room < -_LEAST_ROOM:
        raise SpecificationError(
            f"The restrictions {listed} contradict one another, given any equalities. "
            "Correct or remove one."
        )
    raise SpecificationError(
        f"The restrictions {listed} leave no room between them. Write an equality instead."
    )
