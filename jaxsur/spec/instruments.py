"""Instruments in brackets, as in `y ~ x + [w ~ z]`, which belong to one equation."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsur.spec.build import _listed
from jaxsur.spec.design import Design
from jaxsur.spec.structure import Structure, span

# Quoted text and calls are skipped, so that only a formula's own brackets are seen.
_BRACKET = re.compile(
    r"""`[^`]*`|"[^"]*"|'[^']*'|\[((?:`[^`]*`|[^\[\]~`])*)~((?:`[^`]*`|[^\[\]`])*)\]"""
)
_APART = 1e-9  # from a span, for a column of length one


class Brackets(NamedTuple):
    """The two sides of each bracket in one formula."""

    endogenous: list[str]
    instruments: list[str]


def without_brackets(equations: Any) -> tuple[Any, list[Brackets]]:
    """The equations with their endogenous regressors as plain terms, and each one's brackets."""
    brackets: list[Brackets] = []

    def expand(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        brackets[-1].endogenous.append(found[1])
        brackets[-1].instruments.append(found[2])
        return f"({found[1]})"

    def expanded(text: Any) -> Any:
        brackets.append(Brackets([], []))
        return _BRACKET.sub(expand, text) if isinstance(text, str) else text

    if isinstance(equations, Mapping):
        equations = {label: expanded(text) for label, text in equations.items()}
    elif isinstance(equations, Sequence):
        equations = list(map(expanded, [equations] if isinstance(equations, str) else equations))
    return equations, brackets


def with_own_instruments(
    structure: Structure,
    whole: Design,
    columns: Mapping[str, Sequence[str]],
    allowed: Sequence[Sequence[str] | None],
    instruments: Collection[str],
) -> tuple[Structure, list[str]]:
    """The structure with each equation's instruments, and where the posterior's differ from them.

    `allowed` has the terms that an equation adds to its predetermined regressors, or None if it
    takes all. `columns` names each term's columns in `whole`.
    """
    named = [name for term in instruments for name in columns[term]]
    outside = [name for name in dict.fromkeys(named) if name not in structure.predetermined]
    if outside:
        variables = whole.variables
        structure = replace(structure, outside=np.array([variables[name] for name in outside]).T)
    names, count = [*structure.predetermined, *outside], len(structure.endogenous)
    own, cautions = [tuple(range(len(names)))] * len(structure.primary), []
    for j, terms in enumerate(allowed):
        if terms is None:
            continue
        regressors = structure.variables[structure.equations == j] - count
        listed = (names.index(name) for term in terms for name in columns[term])
        chosen = tuple(sorted({*regressors[regressors >= 0].tolist(), *listed}))
        if len(chosen) < len(names) and (foreign := _beyond(structure, chosen)):
            own[j] = chosen
            if pooled := [names[k] for k in foreign if k < len(structure.predetermined)]:
                cautions.append(_pooled(whole.labels[j], pooled))
    if outside and (unused := _beyond(structure, range(len(structure.predetermined)))):
        cautions.append(
            f"The posterior and FIML make no use of {_quoted([names[k] for k in unused])}, since "
            "every endogenous variable has an equation or identity of its own, and none has it. "
            "Add it to the equation of the variable that it moves."
        )
    elif len(set(own)) == 1 and len(own[0]) == len(names):
        return structure, cautions
    return replace(structure, own=tuple(own)), cautions


def _beyond(structure: Structure, chosen: Sequence[int]) -> list[int]:
    """The candidates for instruments that the `chosen` ones do not span."""
    x = structure.candidates
    basis = span(x[:, list(chosen)])
    apart = np.hypot.reduce(x - basis @ (basis.T @ x)) > _APART * np.hypot.reduce(x)
    return list(np.flatnonzero(apart).tolist())


def _pooled(label: str, names: Sequence[str]) -> str:
    return (
        f"Equation {label!r} does not list {_quoted(names)} among its instruments, but the "
        "posterior and FIML use every predetermined variable of a system in every equation, and "
        "are biased if one is not valid there. If it is valid, add it to the brackets; if not, add "
        "it to the equation as a regressor, or fit the equation alone. 2SLS, LIML and 3SLS keep to "
        "each equation's own instruments."
    )


def _quoted(names: Sequence[str]) -> str:
    return _listed(list(map(repr, names)))
