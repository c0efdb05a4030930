"""Formulas and a table, a panel or plain arrays, turned into a `Design`."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur._words import counted, plural
from jaxsur.errors import DataError, JaxsurWarning, MissingDataWarning, SpecificationError, _warn
from jaxsur.spec.absorption import (
    check_absorbed,
    dynamic_cautions,
    with_factors,
    without_intercepts,
)
from jaxsur.spec.arguments import choice
from jaxsur.spec.design import Design, read_only
from jaxsur.spec.evaluate import Evaluated, evaluate
from jaxsur.spec.factors import NO_GROUPING, Grouping
from jaxsur.spec.formulas import Equation, Side, clean_name, parse
from jaxsur.spec.order import order_cautions
from jaxsur.spec.series import check_lags, in_time_order
from jaxsur.spec.size import check_equations, check_system
from jaxsur.spec.table import Table
from jaxsur.spec.weights import array_weights, row_weights, time_weights

_OWN_LABELS = (
    "Give each its own, as in {'demand': 'q ~ p + w', 'supply': 'q ~ p + z'}. Equations with one "
    "left-hand side are a jaxsur.SEM, with the other variable that they determine in endogenous=."
)


def from_formulas(
    equations: Mapping[Any, str] | Sequence[str] | str,
    data: Any,
    *,
    missing: str = "drop",
    weights: Any = None,
    time: str | None = None,
    dynamic: bool = False,
    identified: bool = False,
    grouping: Grouping = NO_GROUPING,
) -> Design:
    """One equation for each formula, labelled by its key or else by its response.

    The model is `dynamic` if it joins neighbouring rows even where no formula has a lag. If it
    must be `identified` by the data alone, a factor has only the levels at which its equation's
    response is observed, and an equation with far too few rows is refused early.
    """
    data, weights = in_time_order(data, time, weights)
    table = Table(data)
    labels, parsed = parse_equations(equations, table, weights, grouping)
    design = from_parsed(
        labels,
        parsed,
        table,
        missing=missing,
        weights=weights,
        time=time,
        identified=identified,
        grouping=grouping,
    )
    design = without_intercepts(design)
    check_absorbed(design, identified=identified)
    if dynamic and time is None and not _lags(parsed) and _unlabelled(table.index):
        return cautioned(design, order_cautions(table, "The model's dynamics", refuse=False))
    return design


def _unlabelled(index: pd.Index) -> bool:
    """Other labels are judged by the model's own check of its periods."""
    return bool(index.name is None and index.dtype.kind in "iu" and index.is_monotonic_increasing)


def cautioned(design: Design, cautions: Iterable[str]) -> Design:
    """Warn now, and leave the warnings with the design for its fits to repeat."""
    new = [text for text in dict.fromkeys(cautions) if text not in design.cautions]
    for text in new:
        _warn(text, JaxsurWarning)
    return replace(design, cautions=(*design.cautions, *new)) if new else design


def _lags(equations: Iterable[Equation]) -> set[int]:
    sides = (side for each in equations for side in (each.response, each.regressors))
    return {lag for side in sides for lags in side.lags.values() for lag in lags} - {0}


def parse_equations(
    equations: Mapping[Any, str] | Sequence[str] | str,
    table: Table,
    weights: Any,
    grouping: Grouping = NO_GROUPING,
) -> tuple[list[str], list[Equation]]:
    reserved = ((weights,) if isinstance(weights, str) else ()) + grouping.names
    if isinstance(equations, str):
        equations = [equations]
    if isinstance(equations, Mapping):
        labels = [str(label) for label in equations]
        parsed = [
            parse(text, table, f"Equation {str(k)!r}", reserved=reserved)
            for k, text in equations.items()
        ]
    elif isinstance(equations, Sequence):
        parsed = [parse(text, table, f"Equation {text!r}", reserved=reserved) for text in equations]
        labels = [equation.response_name for equation in parsed]
    else:
        raise SpecificationError(
            "The equations must be {label: formula} or a list of formulas, "
            f"not {type(equations).__name__}."
        )
    if not parsed:
        raise SpecificationError("There are no equations. Give at least one formula.")
    return labels, parsed


def from_parsed(
    labels: list[str],
    parsed: list[Equation],
    table: Table,
    *,
    missing: str = "drop",
    weights: Any,
    time: str | None,
    identified: bool = False,
    grouping: Grouping = NO_GROUPING,
    presample: int = 0,
) -> Design:
    """The first `presample` rows are meant only to supply lags, so their loss is not reported."""
    cautions = []
    if (lags := _lags(parsed)) and time is not None:
        check_lags(table.index)
    elif lags and grouping.names:
        raise SpecificationError(
            f"With {grouping.argument}, lag() would take the row above even where that belongs to "
            f"another {grouping.names[0]}. Make the lag a column first, as in data.groupby("
            f"{grouping.names[0]!r})['x'].shift(), or for a single series name its time=."
        )
    elif lags:  # with the newest row first, a lead may have been written to get a lag
        cautions = order_cautions(table, "Lags", refuse=max(lags) > 0)
    _check_labels(labels, _OWN_LABELS)
    check_equations(len(labels), len(table.index), "formulas", "Fit fewer of them together.")
    rows = _Rows(table)
    weights = None if weights is None else row_weights(weights, table)
    sources = [rows] * len(parsed)
    design = _assemble(
        labels, parsed, sources, table.index, missing, weights, identified, presample
    )
    design = with_factors(design, table, grouping)
    return cautioned(design, [*cautions, *dynamic_cautions(design)])


def from_panel(
    formula: str,
    data: Any,
    *,
    entity: str,
    time: str,
    missing: str = "drop",
    weights: Any = None,
    identified: bool = False,
) -> Design:
    """One equation for each entity, in order of appearance, and one row for each time."""
    table = Table(data)
    entity, time = str(entity), str(time)
    table.require(entity, "entity")
    table.require(time, "time")
    if entity == time:
        raise SpecificationError(f"entity and time are both {time!r}. Name two different columns.")
    reserved = (entity, time, weights) if isinstance(weights, str) else (entity, time)
    equation = parse(formula, table, f"Equation {formula!r}", reserved=reserved)
    entity_codes, entities = _identifiers(table, entity, sort=False)
    time_codes, times = _identifiers(table, time, sort=True)
    check_equations(len(entities), len(times), f"values of {entity!r}", pooling_advice(entity))
    if pd.api.types.is_string_dtype(times.dtype):
        table.column(time)  # refuses stray text among numbers
        if equation.response.lagged or equation.regressors.lagged:
            _check_text_sorts_by_time(times, time)
    elif (
        isinstance(times, pd.CategoricalIndex)
        and _lags([equation])
        and order_cautions(Table({"date": times}), "Lags", refuse=False)
    ):
        raise DataError(
            f"Lags follow the order of the categories of {time!r}, which begin with "
            f"{times[0]!r} and do not run oldest first. Convert it to numbers or dates."
        )
    labels = [str(value) for value in entities]
    _check_labels(labels, f"Give column {entity!r} values of one type.")

    rows = {}
    checked: dict[tuple[str, bool], pd.Series] = {}
    for code, label in enumerate(labels):
        own = np.flatnonzero(entity_codes == code)
        positions = np.full(len(times), -1)
        positions[time_codes[own]] = own
        if len(repeated := own[positions[time_codes[own]] != own]):
            first = int(repeated[0])
            raise DataError(
                f"Duplicate rows for {entity} {label!r} at {time} {times[time_codes[first]]}: "
                f"{table.row(first)} and {table.row(positions[time_codes[first]])}. "
                "A panel has one row for each entity and time."
            )
        rows[label] = positions
    del entity_codes, time_codes
    times = times.rename(time)
    weights = None if weights is None else time_weights(weights, table, times, rows)
    sources = [_Rows(table, positions, checked) for positions in rows.values()]
    design = _assemble(
        labels, [equation] * len(labels), sources, times, missing, weights, identified
    )
    return replace(design, entity=entity, time=time)


def pooling_advice(entity: str) -> str:
    """For a panel with too many entities to give each an equation."""
    return (
        "To fit one equation to all rows, leave out entity and time; to control for the entities, "
        f"use SUR(formula, data, absorb={entity!r}) (--absorb)."
    )


def from_arrays(y: Any, xs: Iterable[Any], *, missing: str = "drop", weights: Any = None) -> Design:
    """`y` is (n, m) and `xs` holds m arrays (n, p_j). No intercept is added."""
    y = _matrix(y, "y")
    n, m = y.shape
    if n == 0 or m == 0:
        raise DataError(f"y has shape {y.shape}. It needs a row and a column at least.")
    check_equations(m, n, "columns of y", "Give y a row for each observation, or fewer columns.")
    if not isinstance(xs, Sequence) and getattr(xs, "ndim", 0) != 3:
        raise DataError(
            "xs must be a list with one (n, p) array for each column of y. "
            f"For shared regressors, pass [x] * {m}."
        )
    given = list(xs)
    if len(given) != m:
        raise DataError(
            f"y has shape {y.shape}, so {counted(m, 'equation')}, but xs has "
            f"{counted(len(given), 'array')}. Give one (n, p) array for each column of y."
        )
    # Equations that share an array share its copy.
    distinct: dict[int, np.ndarray] = {}
    gaps: dict[int, np.ndarray] = {}
    causes = ["y"] if _missing_rows(y, "y").any() else []
    for j, x in enumerate(given):
        if id(x) not in distinct:
            name = f"xs[{j}]"
            distinct[id(x)] = values = _matrix(x, name)
            if len(values) != n:
                raise DataError(
                    f"{name} has {counted(len(values), 'row')} but y has {n}. They must match."
                )
            gaps[id(x)] = _missing_rows(values, name)
            if gaps[id(x)].any():
                causes.append(name)
    index = pd.RangeIndex(n)
    if weights is not None:
        weights = array_weights(weights.to_numpy() if hasattr(weights, "iloc") else weights, index)
    labels = tuple(f"y{j}" for j in range(m))
    known = ~np.array([gaps[id(x)] for x in given]).T
    cells = _select(labels, ~np.isnan(y), known, weights, missing, causes, "rows")
    whole = bool(cells.keep.all())

    def copy(values: np.ndarray) -> np.ndarray:
        return read_only((values if whole else values[cells.keep]).astype(np.float64, copy=whole))

    copies = {key: copy(distinct.pop(key)) for key in list(distinct)}
    regressors = tuple(copies[id(x)] for x in given)
    terms = tuple(tuple(f"x{k}" for k in range(x.shape[1])) for x in regressors)
    return cells.apply(Design(labels, labels, terms, copy(y), regressors, index))


class _Cells(NamedTuple):
    """What is used of a table's rows and equations."""

    keep: np.ndarray  # (rows,)
    observed: np.ndarray  # (rows, m), false outside `keep`
    known: np.ndarray  # (rows, m): the regressors are there; false outside `keep`
    weights: np.ndarray | None
    dropped: int

    def apply(self, design: Design) -> Design:
        """Finish a design that has the kept rows, every row's label and any unobserved values."""
        weights = None if self.weights is None else read_only(self.weights[self.keep])
        design = replace(design, weights=weights, dropped=self.dropped)
        if not self.keep.all():
            kept = pd.Series(self.keep, design.index)
            design = replace(design, index=design.index[self.keep], kept=kept)
        if np.count_nonzero(self.observed) == design.y.size:
            return design
        observed, known = self.observed[self.keep], self.known[self.keep]

        def zeroed(mask: np.ndarray) -> tuple[np.ndarray, ...]:
            return tuple(
                x if rows.all() else read_only(np.where(rows[:, None], x, 0.0))
                for x, rows in zip(design.xs, mask.T, strict=True)
            )

        return replace(
            design,
            y=read_only(np.where(observed, design.y, 0.0)),
            xs=zeroed(observed),
            observed=read_only(observed),
            imputable=read_only(known & ~observed),
            known_xs=zeroed(known),
        )


def _select(
    labels: Sequence[str],
    responses: np.ndarray,
    known: np.ndarray,
    weights: np.ndarray | None,
    missing: str,
    causes: list[str],
    unit: str,
    presample: int = 0,
) -> _Cells:
    """Choose rows from masks (rows, m) of the responses and regressors that are there."""
    impute = choice("missing", missing, ("drop", "impute")) == "impute"
    observed = responses & known
    keep = observed.any(axis=1) if impute else observed.all(axis=1)
    wanted = np.ones_like(keep) if weights is None else weights != 0
    wanted[:presample] = False
    if weights is not None:
        keep &= weights > 0
        causes = [*causes, "weights"] if np.isnan(weights).any() else causes
    dropped = _report_missing(keep[wanted], causes, unit)
    observed &= keep[:, None]
    if not (seen := observed.any(axis=0)).all():
        raise DataError(
            f"Equation {labels[seen.argmin()]!r} is observed on no row: each lacks its response "
            "or a regressor. Remove the equation, or what is mostly missing."
        )
    if impute and (lost := (responses & ~known)[keep].sum(axis=0)).any():
        listed = _listed([f"{lost[j]} of {labels[j]!r}" for j in range(len(lost)) if lost[j]])
        _warn(
            "Regressors are not imputed, so responses whose regressors are missing count as "
            f"unobserved: {listed}.",
            MissingDataWarning,
        )
    if impute and len(apart := np.argwhere(np.triu(~(observed.T @ observed)))):
        listed = _listed([f"{labels[i]!r} with {labels[j]!r}" for i, j in apart])
        _warn(
            f"Some equations are never observed together ({listed}), so their correlation rests "
            "on the prior.",
            MissingDataWarning,
        )
    return _Cells(keep, observed, known & keep[:, None], weights, dropped)


@dataclass(eq=False)
class _Rows:
    """The rows of a table that one equation sees."""

    table: Table
    positions: np.ndarray | None = None  # for an entity, its row at each time, or -1
    # Entities share this, so that a long column is checked once.
    checked: dict[tuple[str, bool], pd.Series] | None = None

    def column(self, name: str, side: Side) -> pd.Series:
        factor = name not in side.numeric
        if self.positions is None or self.checked is None:
            return self.table.column(name, factor=factor)
        if (name, factor) not in self.checked:
            self.checked[name, factor] = self.table.column(name, factor=factor)
        values = self.checked[name, factor].take(self.positions).reset_index(drop=True)
        return values if self.positions.min() >= 0 else values.where(self.positions >= 0)

    def row(self, position: int) -> str:
        return self.table.row(position if self.positions is None else self.positions[position])

    def evaluate(
        self, side: Side, keep: np.ndarray, label: str, identified: bool = False
    ) -> Evaluated:
        columns = {name: self.column(name, side) for name in side.lags}
        return evaluate(side, columns, keep, f"Equation {label!r}", self.row, identified=identified)


def _assemble(
    labels: list[str],
    equations: list[Equation],
    sources: list[_Rows],
    index: pd.Index,
    missing: str,
    weights: np.ndarray | None,
    identified: bool,
    presample: int = 0,
) -> Design:
    parts = list(zip(labels, equations, sources, strict=True))
    present = np.ones((2, len(parts), len(index)), dtype=bool)  # responses, then regressors
    causes = []
    for j, (label, equation, rows) in enumerate(parts):
        _check_response(label, equation, rows)
        absent = None if rows.positions is None else rows.positions < 0
        if absent is not None and absent.any():
            causes.append(f"times absent for {label!r}")
            present[0, j] &= ~absent
        for k, side in enumerate((equation.response, equation.regressors)):
            for name, lags in side.lags.items():
                gaps = rows.column(name, side).isna().to_numpy()
                if (gaps if absent is None else gaps & ~absent).any():
                    causes.append(repr(name))
                if lags != {0} and not presample:
                    causes.append(f"lags of {name!r}")
                for lag in lags:
                    present[k, j] &= ~_shift(gaps, lag)
    unit = "rows" if sources[0].positions is None else "rows of each entity"
    cells = _select(
        labels, present[0].T, present[1].T, weights, missing, causes or ["lags"], unit, presample
    )
    keep = cells.keep

    y = np.empty((np.count_nonzero(keep), len(parts)), order="F")
    # Regressors come first, while y is untouched and so takes no memory.
    shared: dict[tuple[_Rows, object], Evaluated] = {}
    regressors = []
    for j, (label, equation, rows) in enumerate(parts):
        key, known = (rows, equation.regressors.key), cells.known[:, j]
        if key not in shared:
            shared[key] = rows.evaluate(equation.regressors, known, label, identified)
            if len(shared) == 1 and rows.positions is not None:  # the other entities are alike
                check_system(len(parts), len(y), len(parts) * len(shared[key].names), 0)
        x = shared[key]
        if identified and (lost := _unidentified(label, x, cells.observed[known, j])).any():
            known[np.flatnonzero(known)[lost]] = False  # in `cells` too
            x = rows.evaluate(equation.regressors, known, label, identified)
        if len(x.values) < len(y):
            padded = np.zeros((len(y), len(x.names)), order="F")
            padded[known[keep]] = x.values
            x = x._replace(values=padded)
        regressors.append(x)
    response_specs = []
    for j, (label, equation, rows) in enumerate(parts):
        response = rows.evaluate(equation.response, cells.observed[:, j], label)
        if response.names != (equation.response_name,):
            raise SpecificationError(
                f"Equation {label!r}: the response {equation.response_name} must be one column "
                "of numbers, not a factor or a basis."
            )
        y[cells.observed[keep, j], j] = response.values[:, 0]
        response_specs.append(response.spec)
    design = Design(
        labels=tuple(labels),
        responses=tuple(equation.response_name for equation in equations),
        terms=tuple(x.names for x in regressors),
        y=read_only(y),
        xs=tuple(read_only(x.values) for x in regressors),
        index=index.copy(deep=True),
        formulas=tuple(equation.formula for equation in equations),
        response_specs=tuple(response_specs),
        regressor_specs=tuple(x.spec for x in regressors),
        columns=frozenset(k for e in equations for k in (*e.response.lags, *e.regressors.lags)),
    )
    return cautioned(cells.apply(design), _misreadings(labels, equations, regressors))


def _unidentified(label: str, x: Evaluated, observed: np.ndarray) -> np.ndarray:
    """The rows of `x` that have a level at which the equation is never observed."""
    lost = np.zeros(len(observed), bool)
    for name, values in x.factors.items() if not observed.all() else ():
        if re.match(r"C\(.*(levels=|Treatment\(|contr\.)", name):  # which may name the level
            continue
        if (unseen := ~values.isin(values[observed].unique()).to_numpy()).any():
            lost |= unseen
            _warn(
                f"Equation {label!r} is never observed where {clean_name(name)} is "
                f"{_listed(list(map(repr, values[unseen].unique().tolist())))}, so it has no "
                f"coefficient there, and {counted(unseen.sum(), 'cell is', 'cells are')} not "
                "imputed.",
                MissingDataWarning,
            )
    return lost


def _misreadings(
    labels: list[str], equations: list[Equation], regressors: list[Evaluated]
) -> list[str]:
    """One message for each, naming the equations that have it."""
    found: dict[str, list[str]] = {}
    for label, equation, x in zip(labels, equations, regressors, strict=True):
        empty = [
            f"the term {term} has no effect: a factor in it has one level in the rows used, or "
            "other terms cover it. Remove it."
            for term, _, columns in x.spec.structure
            if not columns
        ]
        for text in (*equation.misreadings, *empty):
            found.setdefault(text, []).append(repr(label))
    return [
        f"{plural(len(names), 'Equation')} {_listed(names)}: {text}"
        for text, names in found.items()
    ]


def _check_labels(labels: list[str], remedy: str) -> None:
    counts = Counter(labels)
    for label in labels:
        if not label.strip():
            raise SpecificationError("An equation has an empty label. Give it a name.")
        if counts[label] > 1:
            raise SpecificationError(f"Two equations have the label {label!r}. {remedy}")


def _check_response(label: str, equation: Equation, rows: _Rows) -> None:
    for name in equation.response.bare:
        values = rows.column(name, equation.response)
        if values.dtype.kind != "f" and pd.api.types.infer_dtype(values) != "boolean":
            first = int(values.notna().argmax())
            raise DataError(
                f"Equation {label!r}: the response {name!r} must be numeric, but it holds text, "
                f"dates or categories, such as {str(values[first])!r} in {rows.row(first)}."
            )


def _shift(missing: np.ndarray, lag: int) -> np.ndarray:
    """Where a column is missing once lagged; it is unknown beyond the ends of the table."""
    shifted = np.ones_like(missing)
    size = max(len(missing) - abs(lag), 0)
    start = max(lag, 0)
    shifted[start : start + size] = missing[start - lag : start - lag + size]
    return shifted


def _listed(items: list[str]) -> str:
    return ", ".join(items[:6]) + (f" and {len(items) - 6} more" if len(items) > 6 else "")


def _report_missing(keep: np.ndarray, causes: list[str], unit: str) -> int:
    dropped = len(keep) - int(np.count_nonzero(keep))
    listed = _listed(list(dict.fromkeys(causes)))
    if dropped == len(keep):
        raise DataError(
            f"No rows are left: every one has a missing value ({listed}). "
            "Leave out what is mostly missing."
        )
    if dropped:
        _warn(
            f"Dropped {dropped} of {len(keep)} {unit} from all equations "
            f"because of missing values ({listed}).",
            MissingDataWarning,
        )
    return dropped


def _identifiers(table: Table, name: str, *, sort: bool) -> tuple[np.ndarray, pd.Index]:
    try:
        codes, distinct = pd.factorize(table.raw(name), sort=sort)
    except TypeError:
        raise DataError(f"Column {name!r} mixes values of different types. Use one.") from None
    if codes.min() < 0:
        raise DataError(
            f"Column {name!r} is missing in {table.row(int(codes.argmin()))}. "
            "Every row of a panel needs its entity and time: fill it in or remove the row."
        )
    return codes, distinct


def _check_text_sorts_by_time(times: pd.Index, name: str) -> None:
    """Alphabetical order is the order of time for 1990Q1 or 1990-01-31, but not for 31/1/1990."""
    if pd.api.types.infer_dtype(times) != "string":
        return
    for value in times:
        if len(value) != len(times[0]) or not re.fullmatch(r"\d{4}([-/ :.TQqMmWwHh]+\d+)*", value):
            raise DataError(
                f"Lags need the order of time, but column {name!r} holds text such as {value!r}. "
                "Convert it to numbers or dates."
            )


def _matrix(values: Any, name: str) -> np.ndarray:
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = np.where(pd.isna(array), np.nan, array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a rectangular array of numbers: {error}.") from None
    if array.dtype.kind not in "biuf":
        kind = "text" if array.dtype.kind in "SUT" else array.dtype
        raise DataError(f"{name} must hold real numbers, not {kind}.")
    if array.ndim not in (1, 2):
        raise DataError(f"{name} must have shape (rows, columns), not {array.shape}.")
    return array[:, None] if array.ndim == 1 else array


def _missing_rows(values: np.ndarray, name: str) -> np.ndarray:
    if np.isfinite(values).all():
        return np.zeros(len(values), dtype=bool)
    if len(infinite := np.argwhere(np.isinf(values))):
        row, column = infinite[0]
        raise DataError(
            f"{name} is infinite ({values[row, column]}) in row {row}, column {column}. "
            "Correct the value, or make it NaN to drop the row."
        )
    return np.isnan(values).any(axis=1)
