"""The periods that follow the rows of a fit."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.errors import DataError, SpecificationError
from jaxsur.spec import lags
from jaxsur.spec.autoregression import positions_of
from jaxsur.spec.design import Design
from jaxsur.spec.new_data import Rows, _is_table, check_order, fitted_responses, read_terms
from jaxsur.spec.series import as_text, decoded, encoded, from_text, in_time_order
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


def of_autoregression(design: Design, order: int, steps: int, data: Any) -> Future:
    """All equations have the same regressors, so only the first one's are read."""
    m, terms = len(design.labels), design.terms[0]
    links = [(1 + k, k % m, 1 + k // m) for k in range(m * order)]
    first = replace(
        design,
        labels=design.labels[:1],
        terms=design.terms[:1],
        xs=design.xs[:1],
        regressor_specs=design.regressor_specs[:1],
    )
    own = {terms[column]: (series, back) for column, series, back in links}
    data = by_time(design, data)
    rows, history = _read(first, design.y, [own], (), steps, data, _following_text)
    index, following = rows.index, _following_text(design.index, steps, False)
    if following is not None and index.name is None and index.dtype.kind in "iu":
        index = following if design.index.name else index
    rows = replace(rows, xs=rows.xs * m, index=index, asked=np.ones((steps, m), bool))
    return Future(rows, [links] * m, history)


def needs_no_data(design: Design, order: int) -> bool:
    """Whether an autoregression's future follows from its own rows."""
    if design.kept is not None and not design.kept.iloc[-1]:
        return False
    if len(design.terms[0]) > 1 + order * len(design.labels):
        try:
            of_autoregression(design, order, 1, None)
        except (DataError, SpecificationError):
            return False
    return True


def by_time(design: Design, data: Any) -> Any:
    """A table labelled by the column that labels the fit's rows, if it has that column."""
    time = design.index.name
    if isinstance(time, str) and _is_table(data) and time in Table(data).names:
        return in_time_order(data, time, None)[0]
    return data


def read_paths(given: Any, design: Design, index: pd.Index) -> np.ndarray:
    """The values (steps, m) on which a forecast is conditional, and NaN in the free cells."""
    known = np.full((len(index), len(design.labels)), np.nan)
    if given is None:
        return known
    if not _is_table(given):
        raise SpecificationError(
            "given must map variables to their paths, as in "
            f"{{{design.labels[-1]!r}: [5, 5, None, 4]}}, or be a table with such columns."
        )
    paths = dict(given if isinstance(given, Mapping) else {k: given[k] for k in given.columns})
    if (time := design.index.name) in paths and time not in design.labels:
        times = pd.Index(list(paths.pop(time)), name=time)
        paths = {k: _dated(path, times, k) for k, path in paths.items()}
    for label, path in paths.items():
        (j,), name = positions_of("given", [str(label)], design), f"given[{label!r}]"
        values = _path(path, len(index), name)
        known[_steps_of(path, len(values), index, name), j] = values
        if np.isnan(values).all():
            raise DataError(f"{name} has no value in any step. Leave it out.")
    if not np.isnan(known).any():
        raise SpecificationError(
            "Every variable is given in every step, so nothing is left to forecast. For the "
            "density of that path, use forecast(steps).log_density."
        )
    return known


def _dated(path: Any, times: pd.Index, label: object) -> pd.Series:
    if np.ndim(path) and len(path) != len(times):
        raise DataError(
            f"given[{label!r}] has {counted(len(path), 'value')} for "
            f"{counted(len(times), 'time')}. Give one for each."
        )
    return pd.Series(list(path) if np.ndim(path) else path, times)


def _path(path: Any, steps: int, name: str) -> np.ndarray:
    cells = np.array(path, object)
    cells = np.full(steps, path) if cells.ndim == 0 else cells
    numbers = [np.nan if cell is None or cell is pd.NA else cell for cell in cells.tolist()]
    for cell in numbers:
        if not isinstance(cell, Real) or isinstance(cell, bool) or math.isinf(cell):
            raise DataError(
                f"{name} holds {cell!r}. Give a finite number for each step, or None to leave it "
                "free."
            )
    if len(numbers) > steps:
        raise DataError(
            f"{name} has {counted(len(numbers), 'value')}, but steps is {steps}. Shorten it, or "
            "ask for more steps."
        )
    return np.array(numbers, float)


def _steps_of(path: Any, count: int, index: pd.Index, name: str) -> np.ndarray:
    """A path starts in the first step, unless its labels say otherwise."""
    if not isinstance(path, pd.Series):
        return np.arange(count)
    labels = path.index
    places = index.astype(str).get_indexer(labels.astype(str)) if index.is_unique else [-1]
    if min(places, default=0) >= 0 and labels.is_unique:
        return np.asarray(places)
    if labels.name is None and labels.equals(pd.RangeIndex(count)):
        return np.arange(count)
    raise DataError(
        f"{name} is labelled from {labels[0]} to {labels[-1]}, but the forecast runs from "
        f"{index[0]} to {index[-1]}. Label it with those periods, each once, or pass a list."
    )


def predetermined(structure: Structure, rows: Rows) -> Rows:
    """Rows of `structure.source`, as the rows of the reduced form."""
    columns: dict[str, np.ndarray] = {}
    for terms, x in zip(structure.source.terms, rows.xs, strict=True):
        columns |= dict(zip(terms, x.T, strict=True))
    x = np.array([columns[name] for name in structure.predetermined]).reshape(-1, len(rows)).T
    count = len(structure.endogenous)
    return replace(rows, xs=(x,) * count, asked=np.ones((len(rows), count), bool))


def _read(
    design: Design,
    y: np.ndarray,
    links: Lags,
    unknown: Sequence[str],
    steps: int,
    data: Any,
    labels_after: Callable[[pd.Index, int, bool], pd.Index | None] | None = None,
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
    following = (labels_after or _following)(design.index, steps, doubtful)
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
            f"new_data gives {counted(len(rows), 'period')}, but steps is {steps}. Give one row "
            "for each step."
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


def _following_text(index: pd.Index, steps: int, gaps: bool) -> pd.Index | None:
    """`_following`, for labels that may also be times written as text, such as 1959Q1."""
    times = from_text(index)
    following = _following(times, steps, gaps)
    return following if following is None or times is index else as_text(following, index)


def _continues(design: Design, index: pd.Index, following: pd.Index | None) -> bool:
    """Whether the labels show that new rows come next; an error if they show otherwise."""
    if design.time is None and index.name is None and index.equals(pd.RangeIndex(len(index))):
        return False
    kinds = {index.dtype.kind, design.index.dtype.kind}
    numbers = kinds <= set("iuf")
    numbered = (
        index.dtype.kind in "iuf" and design.index.dtype.kind == "O"
    )  # but the fit's are text
    alike = type(index) is type(following) and not numbered
    if following is None or not (numbers or alike):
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
