"""Rows at which to predict, read as the rows of the fit were."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.errors import (
    DataError,
    JaxsurWarning,
    MissingDataWarning,
    SpecificationError,
    _suggest,
    _warn,
)
from jaxsur.spec.build import _check_text_sorts_by_time, _identifiers, _matrix, _shift
from jaxsur.spec.design import Design
from jaxsur.spec.evaluate import evaluate, fitted_levels
from jaxsur.spec.formulas import Side, clean_name, read_side
from jaxsur.spec.lags import terms_of
from jaxsur.spec.order import order_cautions
from jaxsur.spec.series import decoded
from jaxsur.spec.table import Table


@dataclass(frozen=True, eq=False)
class Rows:
    """Regressors for every equation of a design; zeros in the cells that nobody asked about."""

    xs: tuple[np.ndarray, ...]  # m of (rows, p_j)
    index: pd.Index
    weights: np.ndarray  # (rows,)
    asked: np.ndarray  # (rows, m); False where the regressors are unknown, as in a panel's gaps
    positions: np.ndarray | None = None  # among the rows of the fit; None for new rows
    levels: np.ndarray | None = None  # (rows, factors), as `Factors.locate` gives them

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, part: slice) -> "Rows":
        return Rows(
            tuple(x[part] for x in self.xs),
            self.index[part],
            self.weights[part],
            self.asked[part],
            None if self.positions is None else self.positions[part],
            None if self.levels is None else self.levels[part],
        )

    @property
    def equations(self) -> np.ndarray:
        """The positions of the equations that some row asks about."""
        return np.flatnonzero(self.asked.any(axis=0))


def fitted_rows(design: Design) -> Rows:
    n, m = design.y.shape
    weights = np.ones(n) if design.weights is None else design.weights
    asked = np.ones((n, m), bool) if design.observed is None else design.observed
    if design.imputable is not None:
        asked = asked | design.imputable
    levels = None if design.factors is None else design.factors.codes
    return Rows(design.known_xs or design.xs, design.index, weights, asked, np.arange(n), levels)


def fitted_responses(design: Design) -> np.ndarray:
    """The responses (n, m), with NaN for those that were not observed."""
    return design.y if design.observed is None else np.where(design.observed, design.y, np.nan)


def read_rows(design: Design, data: Any, weights: Any = None, *, quiet: bool = False) -> Rows:
    """The rows of a table, of a list of arrays, or of the fit if `data` is None."""
    grid = None
    if data is None:
        rows = fitted_rows(design)
    elif not design.formulas:
        rows = _from_arrays(design, data)
    else:
        grid = _Grid(design, data)
        rows = grid.regressors(quiet)
    if weights is None:
        return rows
    if not isinstance(weights, str):
        values = _vector(weights, rows.index, "weights")
    elif grid is None:
        raise SpecificationError(
            f"weights={weights!r} names a column, but there is no new table. Pass the numbers."
        )
    else:
        values = grid.by_row(weights, rows)
    if not (valid := values > 0).all():
        first = int(valid.argmin())
        raise DataError(
            f"The weight is {values[first]} in row {rows.index[first]}. Weights must be positive."
        )
    return replace(rows, weights=values)


def read_terms(
    design: Design,
    skipped: Sequence[Collection[str]],
    data: Any,
    weights: Any = None,
    *,
    quiet: bool = False,
) -> Rows:
    """The rows of a table that need not hold each equation's `skipped` terms, which are zero."""
    specs, names = [], []
    for spec, skip in zip(design.regressor_specs, skipped, strict=True):
        kept = [term for term, columns, _ in terms_of(spec) if not set(columns) & set(skip)]
        specs.append(spec.subset(kept))
        names.append(tuple(map(clean_name, specs[-1].column_names)))
    part = replace(design, regressor_specs=tuple(specs), terms=tuple(names))
    rows = read_rows(part, data, weights, quiet=quiet)
    xs = tuple(np.zeros((len(rows), len(terms))) for terms in design.terms)
    for x, terms, own, values in zip(xs, design.terms, names, rows.xs, strict=True):
        x[:, [terms.index(name) for name in own]] = values
    return replace(rows, xs=xs)


def read_given(design: Design, data: Any, rows: Rows, given: Any) -> np.ndarray:
    """The responses to condition on (rows, m), and NaN elsewhere."""
    known = np.full(rows.asked.shape, np.nan)
    if given is None:
        return known
    if isinstance(given, pd.DataFrame) or hasattr(given, "get_column"):
        given = {name: given[name] for name in given.columns}
    elif isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    equations = [_equation(design, rows, label) for label in given]
    if isinstance(given, Mapping):
        for j, values in zip(equations, given.values(), strict=True):
            known[:, j] = _vector(values, rows.index, f"given[{design.labels[j]!r}]")
    elif data is None:
        known[:, equations] = fitted_responses(design)[:, equations]
    elif not design.formulas:
        raise SpecificationError("Arrays hold no responses, so write given={label: values}.")
    else:
        known = _Grid(design, data).responses(rows, equations)
    known[~rows.asked] = np.nan
    for j in equations:
        if np.isnan(known[:, j]).all():
            raise DataError(f"given: {design.labels[j]!r} is missing in every row. Leave it out.")
    if not (rows.asked & np.isnan(known)).any():
        raise SpecificationError("Every response is given, so none is left to predict.")
    return known


def read_responses(design: Design, rows: Rows, wanted: np.ndarray, y: Any) -> Any:
    """The `wanted` cells of a table that has the responses' columns; any other `y` as it is."""
    if not design.formulas or not _is_table(y):
        return y
    table, equations = Table(y), np.flatnonzero(wanted.any(axis=0)).tolist()
    try:
        for j in equations:
            read_side(design.response_specs[j].formula, table, f"Equation {design.labels[j]!r}")
    except SpecificationError:
        if all(design.labels[j] in table.names for j in equations):
            return y
        raise
    return _Grid(design, y).responses(rows, equations)[:, rows.equations]


def read_cells(y: Any, index: pd.Index, labels: Sequence[str], wanted: np.ndarray) -> np.ndarray:
    """An array (rows, equations), or a table with a column for each label that is `wanted`."""
    if _is_table(y):
        table, values = Table(y), np.full(wanted.shape, np.nan)
        for j in np.flatnonzero(wanted.any(axis=0)).tolist():
            table.require(labels[j], "y")
            column = table.column(labels[j]).to_numpy()
            labelled = pd.Series(column, table.index) if _has_index(y) else column
            values[:, j] = _vector(labelled, index, f"y[{labels[j]!r}]")
        return values
    _check_index(y, index, "y")
    values = _matrix(y, "y").astype(np.float64)
    if len(index) == 1 and values.shape == (len(labels), 1):
        values = values.T
    unknown = wanted.any(axis=0)
    if values.shape == (len(index), unknown.sum()):
        partial, values = values, np.full(wanted.shape, np.nan)
        values[:, unknown] = partial
    if values.shape != wanted.shape:
        raise DataError(
            f"y has shape {np.shape(y)}, but the prediction has {counted(len(index), 'row')} and "
            f"{counted(len(labels), 'equation')}. Pass an array {wanted.shape}, or a table."
        )
    if len(infinite := np.argwhere(np.isinf(values))):
        row, j = infinite[0]
        raise DataError(f"y is infinite for {labels[j]!r} in row {index[row]}. Correct the value.")
    return values


def check_order(design: Design, table: Table, what: str) -> None:
    """Refuse new rows that run newest first, unless those of the fit may have too."""
    if design.entity is None:
        for caution in order_cautions(
            table, f"{what} in new data", refuse=not design.cautions, new=True
        ):
            _warn(caution, JaxsurWarning)


def _is_table(data: Any) -> bool:
    return isinstance(data, pd.DataFrame | Mapping) or hasattr(data, "get_column")


def _has_index(data: Any) -> bool:
    if isinstance(data, Mapping):
        return any(map(_has_index, data.values()))
    return isinstance(data, pd.DataFrame | pd.Series)


def _equation(design: Design, rows: Rows, label: object) -> int:
    if str(label) not in design.labels:
        hint = _suggest(label, design.labels, "equations")
        raise SpecificationError(f"given: there is no equation {label!r}. {hint}")
    j = design.labels.index(str(label))
    if j not in rows.equations:
        raise DataError(f"given: the new data have no rows for {label!r}. Add its regressors.")
    return j


def _check_index(values: Any, index: pd.Index, name: str) -> None:
    if isinstance(values, pd.Series) and not values.index.equals(index):
        raise DataError(
            f"{name} is not indexed like the {counted(len(index), 'row')} of the prediction, which "
            f"run from {index[0]} to {index[-1]}. Align it with them, or pass a plain array in "
            "their order."
        )


def _vector(values: Any, index: pd.Index, name: str) -> np.ndarray:
    """One number for each row, or one for all; NaN is left for the caller to judge."""
    _check_index(values, index, name)
    array = _matrix([values] * len(index) if np.isscalar(values) else values, name)
    if array.shape != (len(index), 1):
        raise DataError(
            f"{name} has shape {np.shape(values)}. Give one number, or one for each of the "
            f"{counted(len(index), 'row')}."
        )
    if (infinite := np.isinf(array[:, 0])).any():
        raise DataError(f"{name} is infinite in row {index[infinite.argmax()]}. Correct the value.")
    return array[:, 0].astype(np.float64)


def _from_arrays(design: Design, data: Any) -> Rows:
    m = len(design.labels)
    if not (isinstance(data, Sequence) or getattr(data, "ndim", 0) == 3) or len(data) != m:
        raise DataError(
            f"The model was built from arrays, so new data must be a list of {m} arrays, one "
            f"(rows, p) for each equation. For shared regressors, pass [x] * {m}."
        )
    xs = tuple(_matrix(x, f"xs[{j}]").astype(np.float64) for j, x in enumerate(data))
    n = len(xs[0])
    if n == 0:
        raise DataError("The new data have no rows.")
    for j, (x, terms) in enumerate(zip(xs, design.terms, strict=True)):
        if x.shape != (n, len(terms)):
            raise DataError(
                f"xs[{j}] has shape {x.shape}. It needs the {counted(len(terms), 'column')} of the "
                f"fit, and as many rows as xs[0] ({n})."
            )
        if len(bad := np.argwhere(~np.isfinite(x))):
            row, column = bad[0]
            raise DataError(
                f"xs[{j}] is {x[row, column]} in row {row}, column {column}. "
                "Fill it in or remove the row."
            )
    return Rows(xs, pd.RangeIndex(n), np.ones(n), np.ones((n, m), bool))


class _Grid:
    """A table as rows by equations: `source` holds each cell's position in the table, or -1."""

    def __init__(self, design: Design, data: Any) -> None:
        self.design, self.table, self.labelled = design, Table(data), _has_index(data)
        self._columns: dict[tuple[str, bool], pd.Series] = {}
        n, m = len(self.table.index), len(design.labels)
        if design.entity is None or design.time is None:
            self.index = self.table.index.copy(deep=True)
            self.source = np.broadcast_to(np.arange(n)[:, None], (n, m))
            return
        self.table.require(design.entity, "entity")
        self.table.require(design.time, "time")
        entity_codes, entities = _identifiers(self.table, design.entity, sort=False)
        time_codes, times = _identifiers(self.table, design.time, sort=True)
        for entity in entities:
            if str(entity) not in design.labels:
                raise DataError(
                    f"The fit has no equation for {design.entity} {str(entity)!r}. "
                    f"{_suggest(entity, design.labels, 'entities')}"
                )
        equations = np.array([design.labels.index(str(e)) for e in entities])[entity_codes]
        self.index = pd.Index(times, name=design.time)
        self.source = np.full((len(times), m), -1)
        self.source[time_codes, equations] = np.arange(n)
        if len(repeated := np.flatnonzero(self.source[time_codes, equations] != np.arange(n))):
            first = int(repeated[0])
            raise DataError(
                f"Duplicate rows for {design.entity} {design.labels[equations[first]]!r} at "
                f"{design.time} {times[time_codes[first]]}. A panel has one row for each."
            )

    def regressors(self, quiet: bool) -> Rows:
        design, present = self.design, self.source >= 0
        sides = {
            j: self._side(design.regressor_specs[j], j)
            for j in np.flatnonzero(present.any(axis=0)).tolist()
        }
        asked = present.copy()
        for j, side in sides.items():
            for lag in set().union(*side.lags.values()):
                asked[:, j] &= ~_shift(~present[:, j], lag)
        if design.entity is None:
            asked[:] = asked.all(axis=1, keepdims=True)
        if (asked != present).any():
            self._report_history(present, asked, sides, quiet)
        kept = asked.any(axis=1)
        xs = [np.zeros((kept.sum(), len(terms))) for terms in design.terms]
        for j, side in sides.items():
            if not design.terms[j]:
                continue
            spec = design.regressor_specs[j]
            columns = self._read(side, spec, j)
            for name, lags in side.lags.items():
                needed = np.any([np.roll(asked[:, j], -lag) for lag in lags], axis=0)
                if len(gaps := np.flatnonzero(needed & columns[name].isna().to_numpy())):
                    raise DataError(
                        f"Equation {design.labels[j]!r}: column {name!r} is missing in "
                        f"{self.table.row(self.source[gaps[0], j])} of the new data. "
                        "Fill it in or remove the row."
                    )
            xs[j][asked[kept, j]] = self._evaluate(side, spec, j, columns, asked[:, j])
        levels = None
        if design.factors is not None:
            fixed = design.absorbed is not None
            levels = design.factors.locate(self.table, np.flatnonzero(kept), fixed=fixed)
        return Rows(tuple(xs), self.index[kept], np.ones(kept.sum()), asked[kept], None, levels)

    def responses(self, rows: Rows, equations: Iterable[int]) -> np.ndarray:
        """The left-hand sides (rows, m) of some equations, with NaN for all that is missing."""
        places = self._locate(rows)
        y = np.full(self.source.shape, np.nan)
        for j in equations:
            spec = self.design.response_specs[j]
            side = self._side(spec, j)
            columns = self._read(side, spec, j)
            keep = np.zeros(len(y), bool)
            keep[places] = rows.asked[:, j]
            for name, lags in side.lags.items():
                for lag in lags:
                    keep &= ~_shift(columns[name].isna().to_numpy(), lag)
            if keep.any():
                # An endogenous factor or interaction has a response for each of its columns.
                own = list(map(clean_name, spec.column_names)).index(self.design.responses[j])
                y[keep, j] = self._evaluate(side, spec, j, columns, keep)[:, own]
        return y[places]

    def by_row(self, name: str, rows: Rows) -> np.ndarray:
        """A numeric column with one value in each row; in a panel, at each time."""
        self.table.require(name, "weights")
        values = _vector(self.table.column(name).to_numpy(), self.table.index, f"Column {name!r}")
        cells = values[self.source[self._locate(rows)]]
        first = cells[np.arange(len(rows)), rows.asked.argmax(axis=1)]
        if (differ := (rows.asked & (cells != first[:, None])).any(axis=1) & (first > 0)).any():
            raise DataError(
                f"Column {name!r} differs between entities at {rows.index[differ.argmax()]}. "
                "A panel has one weight for each time."
            )
        return first

    def _locate(self, rows: Rows) -> np.ndarray:
        """Where the rows of a prediction are in this table."""
        extra = len(self.index) - len(rows)
        panel = self.design.entity is not None
        if self.index.equals(rows.index) or not (extra or panel or self.labelled):
            return np.arange(len(rows))
        if self.index.is_unique and rows.index.is_unique:
            places = self.index.get_indexer(rows.index)
            if places.min() >= 0:
                return places
        raise DataError(
            f"The table's {counted(len(self.index), 'row')} cannot be matched with the {len(rows)} "
            f"of the prediction, which run from {rows.index[0]} to {rows.index[-1]}. Give both the "
            "same index, without repeats."
        )

    def _side(self, spec: Any, j: int) -> Side:
        where = f"Equation {self.design.labels[j]!r}"
        side = read_side(spec.formula, self.table, where)
        if side.pooling:
            raise SpecificationError(
                f"{where}: {side.pooling[0]} would be computed afresh from the new rows, and so "
                "mean something else. Fit with center(x) or scale(x), or with a ready-made column."
            )
        if side.lagged and self.design.time is not None:
            self._check_consecutive(self.design.time)
        elif side.lagged:
            check_order(self.design, self.table, "Lags")
        return side

    def _check_consecutive(self, name: str) -> None:
        """Refuse times between which a lag would jump further than it did in the fit."""
        times, fitted = self.index, self.design.index
        if pd.api.types.is_string_dtype(times.dtype):
            _check_text_sorts_by_time(times, name)
        places = fitted.get_indexer(times)
        skips = (np.diff(places) > 1) & (places[:-1] >= 0)
        kinds = {times.dtype.kind, fitted.dtype.kind}
        if kinds <= set("iuf") and isinstance(
            both := decoded(fitted.append(times)), pd.PeriodIndex
        ):
            old, new = np.split(np.asarray(both.astype("int64")), [len(fitted)])
            skips |= np.diff(new) > np.diff(old).max(initial=1)
        elif len(fitted) > 1 and (kinds <= set("iuf") or kinds == {"M"}):
            # Months and working days are unevenly spaced.
            skips |= times[1:] - times[:-1] > 1.5 * (fitted[1:] - fitted[:-1]).max()
        if skips.any():
            first = int(skips.argmax())
            raise DataError(
                f"Lags need consecutive times, but {name} jumps from {times[first]} to "
                f"{times[first + 1]} in the new data. Add the rows between, or predict separately."
            )

    def _report_history(
        self, present: np.ndarray, asked: np.ndarray, sides: Mapping[int, Side], quiet: bool
    ) -> None:
        lagged = {name for side in sides.values() for name, k in side.lags.items() if k != {0}}
        names = ", ".join(map(repr, sorted(lagged)))
        for j in sides:
            if not asked[:, j].any():
                raise DataError(
                    f"Equation {self.design.labels[j]!r}: no new row has its lags of {names}. "
                    "Put the rows that the lags read before the rows to predict."
                )
        if quiet:
            return
        history = np.unique(self.source[present & ~asked])
        _warn(
            f"{len(history)} of the {len(self.table.index)} new rows, starting with "
            f"{self.table.row(history[0])}, only supply lags of {names} and are not predicted. "
            "The prediction's `index` lists those that are.",
            MissingDataWarning,
        )

    def _read(self, side: Side, spec: Any, j: int) -> dict[str, pd.Series]:
        columns, source = {}, self.source[:, j]
        for name in side.lags:
            key = name, name not in side.numeric or name in fitted_levels(spec)
            if key not in self._columns:
                self._columns[key] = self.table.column(name, factor=key[1])
            values = self._columns[key].take(source).reset_index(drop=True)
            columns[name] = values if source.min() >= 0 else values.where(source >= 0)
        return columns

    def _evaluate(
        self, side: Side, spec: Any, j: int, columns: dict[str, pd.Series], keep: np.ndarray
    ) -> np.ndarray:
        def row(position: int) -> str:
            return self.table.row(self.source[position, j])

        where = f"Equation {self.design.labels[j]!r}"
        return evaluate(side, columns, keep, where, row, spec).values
