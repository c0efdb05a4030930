"""Reduced forms for the endogenous variables that no equation explains, or their identities."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.spec.design import BY_EQUATION, Design, read_only
from jaxsur.spec.expressions import Linear
from jaxsur.spec.formulas import clean_name, term_name
from jaxsur.spec.structure import Structure

_BROKEN = 1e-6  # an identity's error, as a share of its terms; single precision stays within it


def columns_by_term(design: Design) -> dict[str, list[str]]:
    """The names of each term's columns, in all the ways that the equations code it."""
    found: dict[str, dict[str, None]] = {}
    for spec in design.regressor_specs:
        for term, _, columns in spec.structure:
            found.setdefault(term_name(term), {}).update(dict.fromkeys(map(clean_name, columns)))
    return {name: list(columns) for name, columns in found.items()}


def breaks_identity(terms: np.ndarray) -> np.ndarray:
    """Whether each row of terms (rows, any) fails to sum to zero."""
    return np.asarray(np.abs(terms.sum(axis=1)) > _BROKEN * np.abs(terms).sum(axis=1))


def with_reduced_forms(
    whole: Design, m: int, completed: Sequence[str], identities: Mapping[str, Linear]
) -> Design:
    """The m equations, one for each `completed` variable, and those that hold other variables.

    `whole` has the m equations, one for the identities' variables and perhaps one that has
    all the predetermined variables.
    """
    if len(whole.labels) == m + 1:
        return whole
    *equations, reduced = ({k: getattr(whole, k)[j] for k in BY_EQUATION} for j in range(m + 2))
    right = whole.formulas[-1].partition(" ~ ")[2]
    for name in completed:
        if name in whole.labels:
            raise SpecificationError(
                f"Two equations have the label {name!r}, as that variable gets a reduced form. "
                "Give yours another."
            )
        own = {"labels": name, "responses": name, "formulas": f"`{name}` ~ {right}"}
        equations.insert(-1, reduced | own | {"response_specs": _spec_of(whole, name)})
    held = {name for each in equations for name in (each["responses"], *each["terms"])}
    if needed := {name or "Intercept" for form in identities.values() for name in form} - held:
        equations.append(_only(reduced, needed))
    parts: dict[str, Any] = {key: tuple(each[key] for each in equations) for key in BY_EQUATION}
    variables = whole.variables
    y = np.array([variables[name] for name in parts["responses"]]).T
    return replace(whole, y=read_only(y), **parts)


def _spec_of(design: Design, column: str) -> Any:
    """A fitted spec of the term that has this column."""
    for spec in design.regressor_specs:
        for term, _, columns in spec.structure:
            if column in map(clean_name, columns):
                return spec.subset([term])
    raise SpecificationError(f"{column!r} is endogenous, but gives no column. Remove it.")


def _only(equation: dict[str, Any], needed: set[str]) -> dict[str, Any]:
    """An equation with just the terms that have a `needed` column."""
    spec = equation["regressor_specs"]
    spec = spec.subset([t for t, _, own in spec.structure if needed & set(map(clean_name, own))])
    terms = tuple(map(clean_name, spec.column_names))
    x = equation["xs"][:, [equation["terms"].index(name) for name in terms]]
    return equation | {"regressor_specs": spec, "terms": terms, "xs": read_only(x)}


def exact_relations(structure: Structure) -> dict[str, tuple[str, Linear]]:
    """The identity, as text and form, of each completed variable that the data show to have one.

    A reduced form for such a variable would make the errors' covariance singular.
    """
    count, names = len(structure.endogenous), [*structure.endogenous, *structure.predetermined]
    if not structure.completed or structure.source.free_rows < len(names) + 2:
        return {}
    found = {}
    # Variables that the user's identities give follow from the others, and would hide nothing.
    given = [i for i in structure.primary if names[i] not in structure.completed]
    for name in structure.completed:
        i = names.index(name)
        weights = _combination(structure, i, np.array([*given, *range(count, len(names))]))
        if min(weights, default=count) >= count:
            given.append(i)
            continue
        parts = {names[k]: weight for k, weight in weights.items()}
        form = Linear({name: 1.0} | {key: -weight for key, weight in parts.items()})
        found[name] = f"{name} = {_written(parts)}", form
    return found


def _combination(structure: Structure, i: int, among: np.ndarray) -> dict[int, float]:
    """The fewest and roundest weights on other variables that give variable i; or none."""
    lengths = np.hypot.reduce(structure.weighted).clip(1e-300)
    unit, values = structure.weighted / lengths, structure.values

    def solved(used: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.lstsq(unit[:, used], unit[:, i], rcond=_BROKEN / 10)[0])

    full = solved(among)
    if np.linalg.norm(unit[:, i] - unit[:, among] @ full) > _BROKEN * (1 + np.abs(full).sum()):
        return {}
    for least, digits in product((1e-3, 1e-6, 1e-9), (3, 12)):
        used = among[np.abs(full) > least]
        weights = [float(f"{w:.{digits}g}") for w in solved(used) * lengths[i] / lengths[used]]
        if not breaks_identity(np.column_stack([-values[:, i], values[:, used] * weights])).any():
            return dict(zip(used.tolist(), weights, strict=True))
    return {}


def _written(parts: Mapping[str, float]) -> str:
    def term(name: str, size: str) -> str:
        return size if name == "Intercept" else name if size == "1" else f"{size}*{name}"

    terms = (f"{'-' if w < 0 else '+'} {term(name, f'{abs(w):g}')}" for name, w in parts.items())
    return " ".join(terms).removeprefix("+ ")
