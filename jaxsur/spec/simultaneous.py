"""Formulas, identities and instruments, turned into a `Design` and its `Structure`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsur.errors import DataError, SpecificationError, _suggest
from jaxsur.spec import build
from jaxsur.spec.absorption import check_absorbed, without_intercepts
from jaxsur.spec.completion import (
    breaks_identity,
    columns_by_term,
    exact_relations,
    with_reduced_forms,
)
from jaxsur.spec.design import Design
from jaxsur.spec.expressions import Linear, linear_form, parse_expression
from jaxsur.spec.factors import NO_GROUPING, Grouping
from jaxsur.spec.formulas import Equation, parse, read_side, term_name
from jaxsur.spec.instruments import borrowed, with_own_instruments, without_brackets
from jaxsur.spec.series import in_time_order
from jaxsur.spec.structure import Structure
from jaxsur.spec.table import Table

LAG_TERM = re.compile(r"lag\((.+?)(?:, *(?:k=|offset=)?(\d+))?\)")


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
    impose: bool,
    grouping: Grouping = NO_GROUPING,
) -> tuple[Design, Structure]:
    """With `impose`, an identity that the data show replaces its variable's reduced form."""
    data, weights = in_time_order(data, time, weights)
    table = Table(data)
    declared, shared = _texts("endogenous", endogenous), _texts("instruments", instruments)
    declared = [f"`{name}`" if name in table.names else name for name in declared]
    shared = [f"`{name}`" if name in table.names else name for name in shared]
    equations, brackets = without_brackets(equations)
    labels, parsed = build.parse_equations(equations, table, weights, grouping)
    left, doubts = _source(parsed[0].response.terms[0]), list[str]()

    known = {term_name(t): t for e in parsed for t in (*e.response.terms, *e.regressors.terms)}
    in_equations, as_written = set(known), {term: term for term in known.values()}

    def terms(texts: Iterable[str], where: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for text in texts:
            formula = parse(f"{left} ~ 0 + {text}", table, where)
            doubts.extend(f"Among the {where}: {doubt}" for doubt in formula.misreadings)
            written = (as_written.get(term, term) for term in formula.regressors.terms)  # g:x, x:g
            found |= {term_name(term): term for term in written}
        return _by_degree(found)

    inside, stated = (
        [terms(each.endogenous, "endogenous") for each in brackets],
        terms(declared, "endogenous"),
    )
    listed = _by_degree(stated, *inside)
    common = terms(shared, "instruments")
    own = [terms(each.instruments, "instruments") for each in brackets]
    extra = _by_degree(common, *own)
    known |= listed | extra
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

    others = [name for form in forms.values() for name in form if name]
    idle = any(name not in {*in_equations, *others} for name in common) or (common and not listed)
    loose = _to_complete(names, list(listed), parsed, defined, len(forms), bool(extra), bool(idle))
    shifted = any(form.get(None) for form in forms.values())
    constant = "1" if "1" in known or shifted else "0"

    def holding(held: Iterable[str], where: str) -> Equation:
        texts = dict.fromkeys([constant, *(_source(known[name]) for name in held)])
        return replace(parse(f"{left} ~ {' + '.join(texts)}", table, where), misreadings=())

    exogenous = [name for name in known if name not in [*names, "1"]]
    unplaced = [name for name in loose if name not in in_equations]
    helpers = {"(identities)": holding([*others, *unplaced], "The identities")}
    if loose or any(own):
        helpers["(instruments)"] = holding(exogenous, "The instruments")
    whole = build.from_parsed(
        [*labels, *helpers],
        [*parsed, *helpers.values()],
        table,
        weights=weights,
        time=time,
        grouping=grouping,
    )
    # An identity has no effects of its own, so it keeps its constant and any absorbed variable.
    whole = without_intercepts(whole, spared=len(labels) if shifted else None)
    check_absorbed(whole, identified=True, spared=len(labels))

    # From here on a variable is a column, of which a factor or an interaction may have several.
    columns = columns_by_term(whole)
    names = [column for name in names for column in columns.get(name, [name])]
    completed = [column for name in loose for column in columns.get(name, [name])]
    m = len(labels)
    source = with_reduced_forms(whole, m, completed, forms)
    structure = _structure(source, m + len(completed), names, forms, defined, completed, lags)
    found = exact_relations(structure)
    if not impose:
        doubts += [
            f"The data satisfy {text} exactly, so the reduced form of {name!r} leaves Ω singular "
            "but for the prior. Add that to the identities, or use prior=priors.Adaptive()."
            for name, (text, _) in found.items()
        ]
    elif found:
        completed = [name for name in completed if name not in found]
        forms |= {f"{text} (found in the data)": form for text, form in found.values()}
        source = with_reduced_forms(whole, m, completed, forms)
        defined += found
        structure = _structure(source, m + len(completed), names, forms, defined, completed, lags)
    allowed = [[*each, *common] if each else None for each in own]
    explained = {*(each.response_name for each in parsed), *defined} - set(found)
    for j, (label, equation) in enumerate(zip(labels, parsed, strict=True)):
        elsewhere = ({*listed, *explained} if own[j] else {*listed} - explained) - {
            *inside[j],
            *stated,
        }
        if plain := [
            name for name in map(term_name, equation.regressors.terms) if name in elsewhere
        ]:
            allowed[j] = None
            doubts.append(borrowed(label, plain))
    structure, pooled = with_own_instruments(structure, whole, columns, allowed, extra)
    design = build.cautioned(source.first(m + len(completed)), [*doubts, *pooled])
    design.reuse(structure.compressed())
    return design, structure


def _by_degree(*groups: Mapping[str, Any]) -> dict[str, Any]:
    """Terms by name, in the order that a formula of them all would give."""
    joined = {name: term for group in groups for name, term in group.items()}
    return dict(sorted(joined.items(), key=lambda item: item[1].degree))


def _texts(name: str, given: Any) -> list[str]:
    if isinstance(given, str):
        return [given]
    texts = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise SpecificationError(f"{name} must be a list of strings, not {given!r}.")
    return texts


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
    idle: bool,
) -> list[str]:
    """The endogenous terms that get reduced forms. Only those could use `idle` instruments."""
    explained = {*defined, *(equation.response_name for equation in parsed)}
    loose = [name for name in listed if name not in explained]
    short = len(names) - len(parsed) - identities
    count = (
        f"The system has {len(parsed) + identities} equations and identities for {len(names)} "
        f"endogenous variables ({', '.join(names)})."
    )
    if short < 0:
        raise SpecificationError(
            f"{count} List the other endogenous variables, such as the price in supply and demand, "
            "in endogenous= (--endogenous), or remove an equation."
        )
    if short and not instruments:
        raise SpecificationError(
            f"{count} It is incomplete: add an equation or identity, or give instruments."
        )
    if idle and not short:
        raise SpecificationError(
            f"{count} It is complete, so the instruments have no use. List the variables that they "
            "are for in endogenous, or remove them."
        )
    # Where equations share a left-hand side, the first variables listed need no equation.
    return loose[len(loose) - short :]


def _structure(
    source: Design,
    m: int,
    endogenous: list[str],
    identities: Mapping[str, Linear],
    defined: Sequence[str],
    completed: Sequence[str],
    lags: Mapping[str, Any] | None,
) -> Structure:
    columns = source.variables
    for name in [*endogenous, *(name for form in identities.values() for name in form if name)]:
        if name not in columns:
            raise SpecificationError(
                f"{name!r} is endogenous or in an identity, so it must be one column of numbers "
                "that an equation or identity uses."
            )
    predetermined = [name for name in columns if name not in endogenous]
    rows = {name: i for i, name in enumerate([*endogenous, *predetermined])}
    values = np.array([columns[name] for name in rows]).T  # by columns, as they come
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
    if (broken := breaks_identity(terms)).any():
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
