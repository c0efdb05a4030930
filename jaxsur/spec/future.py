"""The periods that follow the rows of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur.errors import DataError, SpecificationError
from jaxsur.spec import lags
from jaxsur.spec.design import Design
from jaxsur.spec.new_data import Rows, check_order, fitted_responses, read_terms
from jaxsur.spec.series import decoded, encoded
from jaxsur.spec.structure import Structure
from jaxsur.spec.table import Table

Lags = Sequence[Mapping[str, tuple[int, int]]]  # by equation and term: a response, and how far back


class Future(NamedTuple):
    rows: Rows  # with zeros for the lagged responses
    # For each of `rows.xs`: a column, the response that it lags, and how far back.
    links: Sequence[Sequence[tuple[int, int, int]]]
    history: np.ndarray  # the responses of the fit's last rows, as far back as the lags read


def of_regressions(design: Design, steps: int, data: Any) -> Future:
    if not design.formulas:
        raise SpecificationError(
            "A model built from arrays does not know its lags. Use predict, or write formulas."
        )
    links, labels = [], range(len(design.labels))
    for j, terms in enumerate(design.terms):
        peers = {design.responses[i]: i for i in (labels if design.entity is None else [j])}
        read = lags.reads([design.regressor_specs[j]])
        explained = lags.reads(design.response_specs[i] for i in peers.values())
        found = {name: lag for name in terms if (lag := lags.lag_of(name)) and lag[0] in peers}
        links.append({name: (peers[v], back) for name, (v, back) in found.items()})
        others = [name for name in terms if name not in found]
        lags.check_linear(read | explained, peers, others)
        current = {column for each in explained.values() if len(each) == 1 for column in each}
        for name in others:
            if name in peers or current & set(read[name]):
                raise SpecificationError(
                    f"Equation {design.labels[j]!r}: the term {name!r} reads a response of the "
                    "same period, which a forecast does not know. Use jaxsur.SEM."
                )
    rows, history = _read(design, fitted_responses(design), links, (), steps, data)
    pairs = zip(design.terms, links, strict=True)
    return Future(rows, [[(t.index(k), *v) for k, v in own.items()] for t, own in pairs], history)


def of_structure(structure: Structure, steps: int, data: Any) -> Future:
    """Every endogenous variable has the same regressors, so `links` has one entry."""
    source, names = structure.source, structure.endogenous
    own = {k: (names.index(v), back) for k, (v, back) in lags.system_lags(structure).items()}
    y = structure.values[:, : len(names)]
    rows, history = _read(source, y, [own] * len(source.labels), names, steps, data)
    links = [(structure.predetermined.index(name), *lag) for name, lag in own.items()]
    return Future(predetermined(structure, rows), [links], history)


def predetermined(structure: Structure, rows: Rows) -> Rows:
    """Rows of `structure.source`, as the rows of the reduced form."""
    columns: dict[str, np.ndarray] = {}
    for terms, x in zip(structure.source.terms, rows.xs, strict=True):
        columns |= dict(zip(terms, x.T, strict=True))
    x = np.array([columns[name] for name in structure.predetermined]).reshape(-1, len(rows)).T
    count = len(structure.endogenous)
    return replace(rows, xs=(x,) * count, asked=np.ones((len(rows), count), bool))


def _read(
    design: Design, y: np.ndarray, links: Lags, unknown: Sequence[str], steps: int, data: Any
) -> tuple[Rows, np.ndarray]:
    # Lags of plain regressors start from the fit's last rows too.
    echoes = []
    for j, terms in enumerate(design.terms):
        for name in terms:
            lag = lags.lag_of(name)
            if lag and lag[0] in terms and not lags.lag_of(lag[0]) and name not in links[j]:
                echoes.append((j, terms.index(name), terms.index(lag[0]), lag[1]))
    skipped = [
        {*unknown, *own, *(design.terms[j][k] for i, k, _, _ in echoes if i == j)}
        for j, own in enumerate(links)
    ]
    depth = max([0, *(back for own in links for _, back in own.values()), *(e[3] for e in echoes)])
    doubtful = depth > 0 and design.kept is not None and not design.kept.iloc[-depth:].all()
    following = _following(design.index, steps, doubtful)
    if data is None:
        index = pd.RangeIndex(1, steps + 1, name="step") if following is None else following
        _check_self_contained(design, skipped, index.name)
        rows = read_terms(replace(design, entity=None), skipped, pd.DataFrame(index=index))
    else:
        check_order(design, Table(data), "Forecasts")
        rows = read_terms(design, skipped, data, quiet=True)
    dated = data is not None and depth > 0 and _continues(design, rows.index, following)
    if len(rows) < steps or (len(rows) > steps and depth > 0 and not dated):
        raise DataError(
            f"new_data gives {len(rows)} periods, but steps is {steps}. Give one row for each step."
        )
    rows = rows[:steps]
    for row, j in np.argwhere(~rows.asked)[:1]:
        raise DataError(
            f"A forecast needs every equation, but new_data lacks {design.labels[j]!r} at "
            f"{rows.index[row]}. Add that row."
        )
    if doubtful and not dated:
        raise DataError(
            f"The fit dropped some of the last rows, and ends with row {design.index[-1]}. "
            "Remove the incomplete rows before building the model, or label new_data so that it "
            "follows on from that row."
        )
    _check_history(design, depth, doubtful)
    for j, column, origin, back in echoes:
        past = design.xs[j][-back:, origin]
        rows.xs[j][:, column] = np.append(past, rows.xs[j][:, origin])[:steps]
    return rows, y[len(y) - depth :]


def _following(index: pd.Index, steps: int, gaps: bool) -> pd.Index | None:
    """The labels of the next periods, if the fit's are evenly spaced but for its `gaps`."""
    if (times := decoded(index)) is not index:
        following = _following(times, steps, gaps)
        return None if following is None else encoded(following)
    spacing = lags.spacing(index)
    if spacing is None or not (gaps or spacing.max() == 1):
        return None
    if isinstance(index, pd.DatetimeIndex):
        frequency = lags.frequency(index) or lags.frequency(index[-3:])
        if frequency is None:
            return None
        return pd.date_range(index[-1], periods=steps + 1, freq=frequency, name=index.name)[1:]
    times = index.astype("int64") if isinstance(index, pd.PeriodIndex) else index
    step = min(times[1:] - times[:-1])
    return pd.Index([index[-1] + k * step for k in range(1, steps + 1)], name=index.name)


def _continues(design: Design, index: pd.Index, following: pd.Index | None) -> bool:
    """Whether the labels show that new rows come next; an error if they show otherwise."""
    if design.time is None and index.name is None and index.equals(pd.RangeIndex(len(index))):
        return False
    kinds = {index.dtype.kind, design.index.dtype.kind}
    numbers = kinds <= set("iuf")
    if following is None or not (numbers or type(index) is type(following)):
        wrong, dated = design.index.is_unique and index[0] in design.index, False
    else:
        size, dated = min(len(index), len(following)), True
        own, due = index[:size], following[:size]
        wrong = not np.allclose(own, due, 1e-12, 0) if numbers else bool((own != due).any())
    if wrong:
        raise DataError(
            f"The fit's last complete row is {design.index[-1]}, but new_data runs from {index[0]} "
            f"to {index[-1]}. A forecast starts in the next period and skips none: give those rows."
        )
    return dated


def _check_self_contained(design: Design, skipped: Sequence[set[str]], known: object) -> None:
    needed = {
        column: None
        for spec, skip in zip(design.regressor_specs, skipped, strict=True)
        for name, read in lags.reads([spec]).items()
        for column in read
        if name not in skip and column != known
    } | dict.fromkeys(design.factors.names if design.factors else ())
    if needed:
        raise SpecificationError(
            f"The forecast needs future values of {', '.join(map(repr, needed))}. Pass new_data."
        )


def _check_history(design: Design, depth: int, doubtful: bool) -> None:
    last = design.index[len(design.index) - depth :]
    spacing = lags.spacing(design.index) if doubtful and depth > 1 else None
    if depth > len(design.index) or (spacing is not None and spacing[1 - depth :].max() > 1):
        raise DataError(
            f"The lags read the last {depth} periods, but the fit lacks some of them, up to row "
            f"{design.index[-1]}. Fill in the missing values, or end the data earlier."
        )
    if depth and design.observed is not None:
        for row, j in np.argwhere(~design.observed[-depth:])[:1]:
            raise DataError(
                f"The lags read row {last[row]}, where {design.labels[j]!r} is not observed. Fill "
                "it in, or end the data earlier."
            )
