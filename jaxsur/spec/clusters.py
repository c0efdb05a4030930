"""The cluster of each row that a model uses, from a column of its table or from an array."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.errors import DataError, SpecificationError, _suggest
from jaxsur.spec.design import Design
from jaxsur.spec.factors import level_codes
from jaxsur.spec.series import in_time_order
from jaxsur.spec.table import Table
from jaxsur.spec.weights import on_labels

FEW_CLUSTERS = 40
_DOMINATED = 20  # an effective number of clusters
_HEAD = 1000  # rows that show whether a column is a measurement
_AS_VALUES = "Pass the values themselves, as in cluster=data[name]."


class Clusters(NamedTuple):
    codes: np.ndarray  # (n,), from zero, on the design's rows
    number: int
    description: str  # such as "48 clusters by state"


class Snapshot(NamedTuple):
    """A table as it was when a model was built, since any column may be named as clusters later."""

    table: Table
    time: str | None  # the column on which the rows were sorted
    omitted: tuple[str, ...]
    spare: bool  # whether it has columns that the model does not read, as a saved one has not

    @classmethod
    def of(cls, data: Any, time: Any, used: Collection[str]) -> "Snapshot":
        table = Table(data)
        spare = any(name not in used for name in table.columns)
        time = None if time is None else str(time)
        if isinstance(data, pd.DataFrame) and int(pd.__version__.split(".")[0]) >= 3:
            return cls(Table(data.copy(deep=False)), time, (), spare)  # copied only on a write
        if table._polars:
            return cls(Table(data.clone()), time, (), spare)
        return cls(table, time, (), spare).copied()

    def __reduce__(self) -> tuple[Any, ...]:
        """A column that the model never reads must not swell its pickle, or prevent it."""
        return type(self), tuple(self.copied())

    def copied(self) -> "Snapshot":
        """A real copy, which leaves out the columns that cannot be labels."""
        table, columns, omitted = self.table, {}, list(self.omitted)
        for name in dict.fromkeys(table.columns):
            column = table.raw(name)
            if name != self.time and (table.columns.count(name) > 1 or _no_labels(column)):
                omitted.append(name)
            else:
                columns[name] = column.copy(deep=True)
        frame = pd.DataFrame(columns, pd.RangeIndex(len(table.index)), copy=False)
        frame.index = table.index.copy(deep=True)
        return self._replace(table=Table(frame), omitted=tuple(omitted))


def _no_labels(column: pd.Series) -> bool:
    """Whether a column holds arbitrary objects, or measurements that do not repeat."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column).startswith(("mixed", "unknown"))
    if column.dtype.kind != "f":
        return False
    head = column.iloc[:_HEAD].dropna()
    return bool(head.is_unique and (head != head.round()).any())


def cluster_codes(model: Any, cluster: Any) -> Clusters:
    """`cluster` is a column of the model's table, or a value for each row of that table.

    A Series is matched by its labels. A row of a panel is a time, so a value for each will do.
    """
    design: Design = model._design
    snapshot: Snapshot | None = model._recipe.snapshot
    if snapshot is None and design.formulas:
        raise SpecificationError(
            "cluster needs the model's table, which was not restored from the file. Build the "
            "model again from the data."
        )
    index = design.index if design.kept is None else design.kept.index
    used = np.arange(len(index)) if design.kept is None else np.flatnonzero(design.kept)
    if isinstance(cluster, str):
        table, name, by = _with_column(snapshot, cluster), cluster, f" by {cluster}"
    else:
        if design.entity is not None and np.shape(cluster) == (len(index),):
            snapshot = None
        table = _as_table(cluster, index if snapshot is None else snapshot.table.index)
        name, label = "clusters", getattr(cluster, "name", None)
        by = f" by {label}" if label and isinstance(label, str) else ""
    if snapshot is not None and design.entity is not None:
        codes = _of_times(snapshot, table, name, used, index)
    else:
        if snapshot is not None and (time := snapshot.time) is not None:
            stamps = {time: snapshot.table.raw(time)}
            used = in_time_order(stamps, time, np.arange(len(index)))[1][used]
        codes = level_codes(table, name, used, "cluster")[0]
    number = int(codes.max()) + 1
    return Clusters(codes, number, f"{counted(number, 'cluster')}{by}")


def too_few(clusters: Clusters, weights: np.ndarray | None = None) -> str | None:
    """The start of a warning, if the clusters are few or a few of them hold most of the rows."""
    if clusters.number < FEW_CLUSTERS:
        return f"There are only {clusters.description}, fewer than about {FEW_CLUSTERS}"
    shares = np.bincount(clusters.codes, weights)
    shares = shares / shares.sum()
    if (effective := 1 / (shares @ shares)) < _DOMINATED:
        return (
            f"A few of the {clusters.description} dominate: the largest has {shares.max():.0%} of "
            f"the data, and they are worth {effective:.0f} of equal size"
        )
    return None


def _with_column(snapshot: Snapshot | None, name: str) -> Table:
    if snapshot is None:
        raise SpecificationError(
            f"cluster={name!r} names a column, but the model was built from arrays. Give an array "
            "with a value for each row."
        )
    if name in snapshot.omitted:
        raise SpecificationError(
            f"cluster: column {name!r} was not kept with the model, since it holds measurements "
            f"or mixed types, or shares its name. {_AS_VALUES}"
        )
    if name not in snapshot.table.names and not snapshot.spare:
        raise SpecificationError(
            f"cluster: the data have no column {name!r}. "
            f"{_suggest(name, snapshot.table.names, 'columns')} The model of a loaded fit has "
            f"only the columns that it reads. {_AS_VALUES}"
        )
    return snapshot.table


def _as_table(values: Any, index: pd.Index) -> Table:
    listed = pd.api.types.is_list_like(values, allow_sets=False) and hasattr(values, "__len__")
    if not listed or getattr(values, "ndim", 1) != 1 or isinstance(values, dict):
        raise SpecificationError(
            "cluster must be the name of a column, or a one-dimensional array with a value for "
            f"each row, not {type(values).__name__}."
        )
    if len(values) != len(index):
        names = isinstance(values, list | tuple) and 0 < len(values) <= 3
        if names and all(isinstance(each, str) for each in values):
            raise SpecificationError(
                f"cluster takes one column, as in cluster={values[0]!r}, not a list of them. "
                "Clustering in several dimensions is not offered."
            )
        raise DataError(
            f"cluster has {counted(len(values), 'value')} for {counted(len(index), 'row')}. Give "
            "one for each row of the data, including any that the model dropped."
        )
    return on_labels("clusters", values, index)


def _of_times(
    snapshot: Snapshot, table: Table, name: str, used: np.ndarray, times: pd.Index
) -> np.ndarray:
    """The cluster of each time used, from a column of a long table."""
    moments = pd.factorize(snapshot.table.raw(str(snapshot.time)), sort=True)[0]
    rows = np.flatnonzero(np.isin(moments, used))
    codes, moments = level_codes(table, name, rows, "cluster")[0], moments[rows]
    result = np.zeros(len(times), int)
    result[moments] = codes
    if (differ := result[moments] != codes).any():
        raise DataError(
            f"cluster: {name!r} differs between entities at {times.name} "
            f"{times[moments[differ.argmax()]]}. Here each entity is an equation and a row is a "
            "time, so clusters must be groups of times. To cluster by entity, fit one equation "
            "to the long table, with absorb= for the entities' effects."
        )
    return np.asarray(result[used])
