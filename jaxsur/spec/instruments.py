"""Instruments in brackets, as in `y ~ x + [w ~ z]`, which belong to one equation."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsur.spec.build import _listed
from jaxsur.spec.design import Design
from jaxsur.spec.quoting import unquoted
from jaxsur.spec.structure import Structure, span

_APART = 1e-9  # from a span, for a column of length one


class Brackets(NamedTuple):
    """The two sides of each bracket in one formula."""

    endogenous: list[str]
    instruments: list[str]


def without_brackets(equations: Any) -> tuple[Any, list[Brackets]]:
    """The equations with their endogenous regressors as plain terms, and each one's brackets."""
    brackets: list[Brackets] = []

    def expanded(text: Any) -> Any:
        brackets.append(own := Brackets([], []))
        while isinstance(text, str) and (found := _first_bracket(text)):
            start, tilde, end = found
            own.endogenous.append(text[start + 1 : tilde])
            own.instruments.append(text[tilde + 1 : end])
            text = f"{text[:start]}({own.endogenous[-1]}){text[end + 1 :]}"
        return text

    if isinstance(equations, Mapping):
        equations = {label: expanded(text) for label, text in equations.items()}
    elif isinstance(equations, Sequence):
        equations = list(map(expanded, [equations] if isinstance(equations, str) else equations))
    return equations, brackets


def _first_bracket(text: str) -> tuple[int, int, int] | None:
    """The positions of "[", "~" and "]", outside quotes and calls. Lists may stand within."""
    opened: list[list[int]] = []  # each bracket's position, and those of the tildes directly in it
    for mark in re.finditer(r"[][()~]", unquoted(text)):
        if mark[0] in "[(":
            opened.append([mark.start()])
        elif opened and mark[0] == "~":
            opened[-1].append(mark.start())
        elif opened and len(found := opened.pop()) > 1 and text[found[0]] + mark[0] == "[]":
            return found[0], found[1], mark.start()
    return None


def borrowed(label: str, names: Sequence[str]) -> str:
    """For regressors that are endogenous only by what other equations say."""
    return (
        f"Equation {label!r} has {_quoted(names)} outside brackets, but another equation makes "
        "that endogenous, so it is instrumented here too, by all predetermined variables. If that "
        "is meant, put it in brackets or in endogenous; if not, fit the equation alone."
    )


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
