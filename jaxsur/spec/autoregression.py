"""Series and a number of lags, as the design of a vector autoregression.

Every equation has the same regressors: an intercept, all series at lag 1, all at lag 2, and so on,
and then the exogenous variables.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.errors import DataError, SpecificationError, _suggest
from jaxsur.spec import build
from jaxsur.spec.arguments import whole
from jaxsur.spec.checks import dependent_columns
from jaxsur.spec.design import Design
from jaxsur.spec.formulas import Equation, parse
from jaxsur.spec.quoting import quote
from jaxsur.spec.series import check_lags, decoded, in_time_order, require_consecutive
from jaxsur.spec.structure import Structure
from jaxsur.spec.table import Table

_OUTLYING = 10.0  # standard deviations; the swings of interest rates in 1980 stay below it
_EPISODE = 3  # the largest errors, which do not count towards the usual size
_LAG_TERM = re.compile(r"\[(lag\(([^\[\]]+?)(?:,(\d{1,6}))?\))\]")  # in text without spaces


def from_series(
    variables: Any, data: Any, lags: Any, exogenous: Sequence[str], time: str | None
) -> Design:
    """`variables` are columns or expressions, or a mapping from labels to those."""
    lags = whole("lags", lags, 1)
    table = Table(in_time_order(data, time, None)[0])
    given = names("variables", variables.values() if isinstance(variables, Mapping) else variables)
    if not given:
        raise SpecificationError("There are no variables. Name at least one column.")
    if len(table.index) < 2 * lags + 3:
        raise too_few_rows(len(table.index), lags)
    check_lags(table.index)
    responses = [_response(text, table) for text in given]
    series = [each.response_name for each in responses]
    if repeated := [name for name in series if series.count(name) > 1]:
        raise SpecificationError(f"The variables have {repeated[0]!r} twice. Remove one.")
    sources = [each.formula.removesuffix(" ~ 1") for each in responses]
    terms = [f"lag({source}, {lag})" for lag in range(1, lags + 1) for source in sources]
    right = " + ".join(["1", *terms, *(_exogenous(text, table, responses) for text in exogenous)])
    shared = parse(f"{sources[0]} ~ {right}", table, "The lags and exogenous variables")
    equations = [
        replace(shared, formula=f"{source} ~ {right}", response=own.response)
        for source, own in zip(sources, responses, strict=True)
    ]
    labels = list(map(str, variables)) if isinstance(variables, Mapping) else series
    design = build.from_parsed(labels, equations, table, weights=None, time=time, presample=lags)
    if design.terms[0][0] != "Intercept" or lag_count(design) != lags:
        raise SpecificationError(
            "exogenous may only add terms, such as a column or C(quarter). To leave out the "
            "intercept or a lag, give restrictions."
        )
    require_consecutive(design, "The lags of a vector autoregression")
    _check_series(design, lags)
    return design


def names(argument: str, given: Any) -> tuple[str, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    texts = () if given is None else tuple(given) if several else (given,)
    if not all(isinstance(text, str) for text in texts):
        raise SpecificationError(f"{argument} must be a list of names, not {given!r}.")
    return texts


def lag_count(design: Design) -> int:
    """The number of lags for which the terms after the intercept are all the series, in order."""
    terms, m, lags = design.terms[0], len(design.labels), 0
    while terms[1 + lags * m :][:m] == tuple(f"lag({y}, {lags + 1})" for y in design.responses):
        lags += 1
    return lags


def with_fewer_lags(design: Design, lags: int) -> Design:
    """The same rows and exogenous variables. The result cannot read new data."""
    m, terms = len(design.labels), design.terms[0]
    kept = np.r_[: 1 + lags * m, 1 + lag_count(design) * m : len(terms)]
    return replace(
        design, terms=(tuple(terms[k] for k in kept),) * m, xs=(design.xs[0][:, kept],) * m
    )


def structure_of(design: Design, lags: int) -> Structure:
    """The autoregression as simultaneous equations that are their own reduced form."""
    m, terms = len(design.labels), design.terms[0]
    return Structure(
        endogenous=design.labels,
        predetermined=terms,
        identities=(),
        values=np.hstack([design.y, design.xs[0]]),
        fixed=np.eye(m + len(terms), m),
        variables=np.tile(m + np.arange(len(terms)), m),
        equations=np.repeat(np.arange(m), len(terms)),
        primary=tuple(range(m)),
        completed=(),
        lags={terms[1 + k]: (design.labels[k % m], 1 + k // m) for k in range(m * lags)},
        source=design,
    )


def positions_of(argument: str, given: Iterable[str], design: Design) -> list[int]:
    """The places of some series, each named by its label."""
    for name in given:
        if name not in design.labels:
            hint = _suggest(name, design.labels, "variables")
            raise SpecificationError(f"{argument}: there is no variable {name!r}. {hint}")
    return sorted({design.labels.index(name) for name in given})


def rows_at(argument: str, dates: Any, index: pd.Index) -> np.ndarray:
    """The positions, in rising order, of the rows that some labels or dates name."""
    several = isinstance(dates, Iterable) and not isinstance(dates, str)
    rows = [_row_at(argument, date, index) for date in (dates if several else [dates])]
    if len(set(rows)) < len(rows):
        raise SpecificationError(f"{argument} names one period twice. Remove one.")
    return np.array(sorted(rows), int)


def _row_at(argument: str, date: Any, index: pd.Index) -> int:
    found = np.flatnonzero(index.astype(str) == str(date))
    if not len(found):
        for labels in (index, decoded(index)):
            with suppress(LookupError, TypeError, ValueError, pd.errors.InvalidIndexError):
                found = np.atleast_1d(np.arange(len(index))[labels.get_loc(date)])
    if len(found) != 1:
        problem = (
            f"covers {len(found)} rows" if len(found) else "is none of the rows that are fitted"
        )
        raise SpecificationError(
            f"{argument}: {date!r} {problem}. Write each period as the rows are labelled, from "
            f"{index[0]} to {index[-1]}; time= names the column of labels."
        )
    return int(found[0])


def check_lag_names(statements: Any, design: Design) -> None:
    """Refuse a lag that is no term. The nearest name in spelling is often another series' lag."""
    known, lags = set(map(_squeezed, design.terms[0])), lag_count(design)
    series = {
        _squeezed(name): response
        for label, response in zip(design.labels, design.responses, strict=True)
        for name in (response, re.sub(r"^I\((.*)\)$", r"\1", response), label)
    }
    for text in statements if isinstance(statements, list | tuple) else [statements]:
        for term, name, back in _LAG_TERM.findall(_squeezed(str(text))):
            if term in known:
                continue
            if name not in series:
                exogenous = design.terms[0][1 + lags * len(design.labels) :]
                lagged = [each for each in exogenous if each.startswith("lag(")]
                terms = [*(f"lag({y}, 1)" for y in design.responses), *lagged]
                remedy = f"Lags are written as in {', '.join(terms)}."
            elif 1 <= int(back or 1) <= lags:
                remedy = f"Write lag({series[name]}, {int(back or 1)})."
            else:
                remedy = f"The model has {counted(lags, 'lag')}. Correct the number, or `lags`."
            raise SpecificationError(f"{text!r} has the unknown term {term}. {remedy}")


def _squeezed(text: str) -> str:
    return "".join(text.split())


def too_few_rows(rows: int, lags: int) -> DataError:
    fewer = ", or use fewer lags" if rows >= 5 else ""  # which one lag needs
    return DataError(
        f"There are too few rows for {counted(lags, 'lag')}: {rows}. At least {2 * lags + 3} are "
        f"needed, besides any that missing values or lags within a variable cost. Add rows{fewer}."
    )


def _response(text: str, table: Table) -> Equation:
    """A column, a call such as log(x), or arithmetic, which a formula must wrap in I()."""
    where = f"The variable {text!r}"
    if text in table.names:
        return parse(f"{quote(text)} ~ 1", table, where)
    if "~" in text:
        raise SpecificationError(f"{where} is a formula. Name the series alone, as in 'log(gdp)'.")
    with suppress(SpecificationError):
        found = parse(f"{text} ~ 1", table, where)
        if _squeezed(found.response_name) == _squeezed(text.replace("`", "")):
            return found
    found = parse(f"I({text}) ~ 1", table, where)
    return found


def _exogenous(text: str, table: Table, responses: Sequence[Equation]) -> str:
    source = quote(text) if text in table.names else text
    left = responses[0].formula.removesuffix(" ~ 1")
    read = parse(f"{left} ~ {source}", table, f"The exogenous variable {text!r}").regressors.lags
    for each in responses:
        if set(each.response.lags) <= set(read):
            raise SpecificationError(
                f"The exogenous variable {text!r} reads {each.response_name!r}, which the model "
                "explains. Remove it from exogenous; the lags are added by themselves."
            )
    return source


def _check_series(design: Design, lags: int) -> None:
    (n, m), x, labels = design.y.shape, design.xs[0], np.array(design.labels, object)
    if n < lags + 3:
        raise too_few_rows(n + lags, lags)
    for j, label in enumerate(design.labels):
        if dependent_columns(np.column_stack([x[:, 0], design.y[:, j]])).any():
            raise DataError(
                f"The series {label!r} is constant on the {counted(n, 'row')} used. Remove it."
            )
        if dependent_columns(np.column_stack([design.y[:, j], own_lags(design, lags, j)]))[0]:
            raise DataError(
                f"The series {label!r} follows exactly from its own lags, as a trend or a seasonal "
                "pattern does, so it has no error to model. Move it to exogenous."
            )
    others, exogenous = np.r_[0, 1 + m * lags : x.shape[1]], design.terms[0][1 + m * lags :]
    columns, terms = np.hstack([design.y, x[:, others]]), np.r_[labels, ["Intercept", *exogenous]]
    if n <= columns.shape[1]:  # where any series would be a combination of all the others
        pairs = ([i, j, m] for j in range(m) for i in range(j))
        tied = next((at for at in pairs if dependent_columns(columns[:, at]).any()), [])
    else:
        tied = np.flatnonzero(dependent_columns(columns)).tolist()
    if tied:
        listed = ", ".join(repr(name) for name in terms[tied] if name != "Intercept")
        raise DataError(
            f"{listed} {'are duplicates or collinear' if ',' in listed else 'is constant'} on the "
            "rows used: one is a linear function of the others or of the intercept. Remove it."
        )
    small = design.compressed
    if n > x.shape[1] + m and (exact := dependent_columns(np.hstack([small.y, small.xs[0]]))).any():
        listed = ", ".join(map(repr, np.r_[labels, design.terms[0]][exact][:12]))
        raise DataError(
            f"{listed} are collinear, as when one series is a lag or a difference of another. "
            "Remove one."
        )


def outlier_cautions(design: Design, lags: int, dates: np.ndarray) -> list[str]:
    """A period in which a series is far from its own autoregression, unless it follows a date."""
    n, worst = len(design.y), (_OUTLYING, 0, "")
    covered = np.isin(range(n), dates[:, None] + np.arange(lags + 1))
    if n - covered.sum() < 4 * (lags + 3):
        return []
    for j, label in enumerate(design.labels):
        basis, y = np.linalg.qr(own_lags(design, lags, j)[~covered])[0], design.y[~covered, j]
        errors = np.abs(y - basis @ (basis.T @ y))
        usual = np.sort(errors)[:-_EPISODE]
        sizes = np.zeros(n)
        sizes[~covered] = errors / np.hypot.reduce(usual).clip(1e-300) * np.sqrt(len(usual) - lags)
        if sizes.max() > worst[0]:
            worst = sizes.max(), int(np.argmax(sizes > _OUTLYING)), label
    size, row, label = worst
    if not label:
        return []
    return [
        f"The series {label!r} jumps by up to {size:.3g} times its usual error, first in row "
        f"{design.index[row]}. So few rows can then decide the coefficients and Ω. Correct the "
        f"value, end the data earlier, or name such periods: volatility={str(design.index[row])!r}."
    ]


def own_lags(design: Design, lags: int, series: int) -> np.ndarray:
    """The regressors of one series' own autoregression."""
    m = len(design.labels)
    return design.xs[0][:, np.r_[0, 1 + series : 1 + m * lags : m]]


def block_zeros(design: Design, block: Sequence[str]) -> np.ndarray:
    """(terms, equations): the lags of other series in the equations of a block."""
    m, lags = len(design.labels), lag_count(design)
    inside = np.isin(range(m), positions_of("block_exogenous", block, design))
    if inside.all():
        raise SpecificationError(
            "block_exogenous names every variable. Name only those that the others do not move, "
            "such as the foreign ones."
        )
    zeros = np.zeros((len(design.terms[0]), m), bool)
    zeros[1 : 1 + m * lags] = np.outer(np.tile(~inside, lags), inside)
    return zeros


def since(dates: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the latest of the dates so far (-1 if none), and the periods since it."""
    latest = np.searchsorted(dates, positions, side="right") - 1
    return latest, np.where(latest >= 0, positions - np.append(dates, 0)[latest], 0)
