"""Formulas, identities and instruments, turned into a `Design` and its `Structure`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsur.errors import DataError, SpecificationError, _suggest
from jaxsur.spec import build
from jaxsur.spec.design import Design
from jaxsur.spec.expressions import Linear, linear_form, parse_expression
from jaxsur.spec.formulas import Equation, clean_name, parse, read_side
from jaxsur.spec.series import in_time_order
from jaxsur.spec.structure import Structure
from jaxsur.spec.table import Table

# Quoted text and calls are skipped, so that only a formula's own brackets are seen.
_BRACKET = re.compile(
    r"""`[^`]*`|"[^"]*"|'[^']*'|\[((?:`[^`]*`|[^\[\]~`])*)~((?:`[^`]*`|[^\[\]`])*)\]"""
)
LAG_TERM = re.compile(r"lag\(((?:.(?!, *\d+\)$))*.)(?:, *(\d+))?\)")
_BROKEN = 1e-6  # an identity's error, as a share of its terms


def from_equations(
    equations: Mapping[Any, str] | Sequence[str] | str,
    data: Any,
    *,
    identities: Iterable[str] | str,
    endogenous: Iterable[str] | str,
    instruments: Iterable[str] | str,
    lags: Mapping[str, Any] | None,
    weights: Any,
    time: str | None,
) -> tuple[Design, Structure]:
    data, weights = in_time_order(data, time, weights)
    table = Table(data)
    declared, excluded = _texts("endogenous", endogenous), _texts("instruments", instruments)
    declared = [f"`{name}`" if name in table.names else name for name in declared]
    excluded = [f"`{name}`" if name in table.names else name for name in excluded]

    def expand(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        declared.append(found[1])
        excluded.append(found[2])
        return f"({found[1]})"

    def expanded(text: Any) -> Any:
        return _BRACKET.sub(expand, text) if isinstance(text, str) else text

    if isinstance(equations, Mapping):
        equations = {label: expanded(text) for label, text in equations.items()}
    elif isinstance(equations, Sequence):
        equations = list(map(expanded, [equations] if isinstance(equations, str) else equations))
    labels, parsed = build.parse_equations(equations, table, weights)
    left = _source(parsed[0].response.terms[0])

    def terms(texts: Iterable[str], where: str) -> dict[str, Any]:
        formula = parse(f"{left} ~ {' + '.join(['0', *texts])}", table, where)
        return {_name(term): term for term in formula.regressors.terms}

    known = {_name(t): t for e in parsed for t in (*e.response.terms, *e.regressors.terms)}
    known |= (listed := terms(declared, "endogenous")) | (extra := terms(excluded, "instruments"))
    forms = {text: _identity(text, table, known) for text in _texts("identities", identities)}
    defined = [str(next(iter(form))) for form in forms.values()]
    names = list(dict.fromkeys([*(e.response_name for e in parsed), *listed, *defined]))
    if both := [name for name in extra if name in names]:
        raise SpecificationError(f"{both[0]!r} is both endogenous and an instrument. Choose one.")
    used = [name for form in forms.values() for name in form if name not in known and name]
    known |= terms([f"`{n}`" if n in table.names else n for n in used], "identities")
    for name in _derived(known, names, table):
        text = f"`{name}` = {name[2:-1]}"
        forms[text] = form = _identity(text, table, known)
        known |= terms([f"`{n}`" for n in form if n and n not in known], "identities")
        names.append(name)

    exogenous = [_source(term) for name, term in known.items() if name not in [*names, "1"]]
    completed = _to_complete(names, list(listed), parsed, defined, len(forms), bool(extra))
    constant = "1" if "1" in known or any(form.get(None) for form in forms.values()) else "0"
    for name in completed:
        formula = f"{_source(known[name])} ~ {' + '.join([constant, *exogenous])}"
        parsed.append(parse(formula, table, f"Equation {name!r}"))
    others = {name: _source(known[name]) for form in forms.values() for name in form if name}
    formula = f"{left} ~ {' + '.join([constant, *others.values()])}"
    parsed.append(parse(formula, table, "The identities"))
    source = build.from_parsed(
        [*labels, *completed, "(identities)"], parsed, table, weights=weights, time=time
    )
    structure = _structure(source, names, forms, defined, completed, lags)
    sliced = ["labels", "responses", "terms", "xs", "formulas", "response_specs", "regressor_specs"]
    design = replace(source, y=source.y[:, :-1], **{k: getattr(source, k)[:-1] for k in sliced})
    design.reuse(structure.compressed())
    return design, structure


def _texts(name: str, given: Any) -> list[str]:
    if isinstance(given, str):
        return [given]
    texts = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise SpecificationError(f"{name} must be a list of strings, not {given!r}.")
    return texts


def _name(term: Any) -> str:
    return ":".join(clean_name(factor.expr) for factor in term.factors)


def _source(term: Any) -> str:
    """A term as formula text."""
    return ":".join(
        f"`{f.expr}`" if f.eval_method.value == "lookup" else f"{{{f.expr}}}" for f in term.factors
    )


def _identity(text: str, table: Table, known: Iterable[str]) -> Linear:
    """Left less right, beginning with the variable that it defines."""
    lagged = [found[0] for found in re.finditer(r"lag\([^()]*\)", text)]
    names = dict.fromkeys([*table.names, *(name for name in known if name != "1"), *lagged])
    expression = parse_expression(text, names, f"The identity {text!r}", "columns")
    (left, relation, right), *more = expression.comparisons(expression.tree)
    first = linear_form(expression, left)
    if more or relation != "=" or None in first or len(first) != 1:
        raise expression.error(
            "must have the form 'total = a + b - 2*c', with one name on the left."
        )
    form = first - linear_form(expression, right)
    # Formulas put one space after a comma.
    return Linear({k and re.sub(r", *", ", ", k) if k in lagged else k: v for k, v in form.items()})


def _derived(known: Mapping[str, Any], endogenous: Sequence[str], table: Table) -> list[str]:
    """Terms such as I(wages + benefits) that are endogenous by an identity of their own."""

    def current(name: str) -> set[str]:
        return {k for k, lags in read_side([known[name]], table, name).lags.items() if 0 in lags}

    moving = {min(columns): name for name in endogenous if len(columns := current(name)) == 1}
    result = [name for name in known if name not in endogenous and current(name) & set(moving)]
    for name in result:
        try:
            linear = name[:2] == "I(" and _identity(f"`{name}` = {name[2:-1]}", table, known)
        except SpecificationError:
            linear = False
        if not linear or any(k in moving and k not in endogenous for k in linear):
            cause = moving[min(current(name) & set(moving))]
            raise SpecificationError(
                f"The term {name!r} moves with the endogenous {cause!r}, but not linearly. Write "
                "the variable the same way throughout, or list the term in endogenous."
            )
    return result


def _to_complete(
    names: Sequence[str],
    listed: Sequence[str],
    parsed: Sequence[Equation],
    defined: Sequence[str],
    identities: int,
    instruments: bool,
) -> list[str]:
    """The endogenous variables that get a reduced-form equation."""
    explained = {*defined, *(equation.response_name for equation in parsed)}
    loose = [name for name in listed if name not in explained]
    short = len(names) - len(parsed) - identities
    count = (
        f"The system has {len(parsed) + identities} equations and identities for {len(names)} "
        f"endogenous variables ({', '.join(names)})."
    )
    if short < 0:
        raise SpecificationError(
            f"{count} List the other endogenous variables in endogenous, or remove an equation."
        )
    if short and not instruments:
        raise SpecificationError(
            f"{count} It is incomplete: add an equation or identity, or give instruments."
        )
    if instruments and not short:
        raise SpecificationError(
            f"{count} It is complete, so the instruments have no use. List the variables that they "
            "are for in endogenous, or remove them."
        )
    # Where equations share a left-hand side, the first variables listed need no equation.
    return loose[len(loose) - short :]


def _structure(
    source: Design,
    endogenous: list[str],
    identities: Mapping[str, Linear],
    defined: Sequence[str],
    completed: Sequence[str],
    lags: Mapping[str, Any] | None,
) -> Structure:
    columns = dict(zip(source.responses, source.y.T, strict=True))
    for terms, x in zip(source.terms, source.xs, strict=True):
        columns |= dict(zip(terms, x.T, strict=True))
    for name in [*endogenous, *(name for form in identities.values() for name in form if name)]:
        if name not in columns:
            raise SpecificationError(
                f"{name!r} is endogenous or in an identity, so it must be one column of numbers "
                "that an equation or identity uses."
            )
    predetermined = [name for name in columns if name not in endogenous]
    rows = {name: i for i, name in enumerate([*endogenous, *predetermined])}
    values = np.array([columns[name] for name in rows]).T  # by columns, as they come
    m = len(source.labels) - 1
    fixed = np.zeros((len(rows), len(endogenous)))
    fixed[[rows[name] for name in source.responses[:m]], range(m)] = 1
    for j, (text, form) in enumerate(identities.items(), m):
        for key, weight in form.items():
            if weight:
                fixed[rows[key or "Intercept"], j] = weight
        used = fixed[:, j] != 0
        _check_identity(text, values[:, used] * fixed[used, j], source)
    for label, response, terms in zip(
        source.labels[:m], source.responses, source.terms, strict=False
    ):
        if response in terms:
            raise SpecificationError(
                f"Equation {label!r} has {response!r} on both sides. Remove one."
            )

    # The identities determine the variables that they define, wherever they can.
    solved: list[int] = []
    block = fixed[: len(endogenous), m:]
    for i in sorted(range(len(endogenous)), key=lambda i: (endogenous[i] not in defined, -i)):
        if block.size and np.linalg.matrix_rank(block[[*solved, i]]) > len(solved):
            solved.append(i)
    if len(solved) < len(identities):
        raise SpecificationError("One of the identities follows from the others. Remove it.")
    return Structure(
        endogenous=tuple(endogenous),
        predetermined=tuple(predetermined),
        identities=tuple(identities),
        values=values,
        fixed=fixed,
        variables=np.array([rows[name] for terms in source.terms[:m] for name in terms], int),
        equations=np.repeat(range(m), [len(terms) for terms in source.terms[:m]]),
        primary=tuple(i for i in range(len(endogenous)) if i not in solved),
        completed=tuple(completed),
        lags=_lags(lags, endogenous, predetermined),
        source=source,
    )


def _check_identity(text: str, terms: np.ndarray, source: Design) -> None:
    errors = terms.sum(axis=1)
    if (broken := np.abs(errors) > _BROKEN * np.abs(terms).sum(axis=1)).any():
        first = int(broken.argmax())
        raise DataError(
            f"The data break the identity {text!r} in row {source.index[first]}, by "
            f"{errors[first]:.6g} ({np.count_nonzero(broken)} of {len(broken)} rows). Correct the "
            "data or, if they are rounded, compute the left-hand side from the right."
        )


def _lags(
    given: Mapping[str, Any] | None, endogenous: Sequence[str], predetermined: Sequence[str]
) -> dict[str, tuple[str, int]]:
    found = {name: LAG_TERM.fullmatch(name) for name in predetermined}
    lags = {k: (m[1], int(m[2] or 1)) for k, m in found.items() if m and m[1] in endogenous}
    if given is not None and not isinstance(given, Mapping):
        raise SpecificationError("lags must be a dict, such as {'gnpLag': 'gnp', 'x2': ('x', 2)}.")
    for name, origin in (given or {}).items():
        match (origin, 1) if isinstance(origin, str) else origin:
            case (str() as variable, int() as periods) if periods > 0:
                lags[name] = (variable, periods)
            case _:
                raise SpecificationError(
                    f"lags: give {name!r} a variable, or a variable and a number of rows."
                )
        for each, pool, kind in ((name, predetermined, "pre"), (variable, endogenous, "")):
            if each not in pool:
                noun = "predetermined" if kind else "endogenous"
                hint = _suggest(each, pool, f"{noun} variables")
                raise SpecificationError(f"lags: {each!r} is not {noun} in this system. {hint}")
    return lags
