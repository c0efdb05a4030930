"""Observation weights, from a column or an array to one number for each row; NaN is missing."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsur._words import counted, plural
from jaxsur.errors import DataError, SpecificationError
from jaxsur.spec.table import Table


def row_weights(weights: Any, table: Table) -> np.ndarray:
    """A weight for each row of the table."""
    if isinstance(weights, str):
        table.require(weights, "weights")
        return _checked(table, weights, f"The weights in column {weights!r}")
    return array_weights(weights, table.index)


def array_weights(weights: Any, index: pd.Index) -> np.ndarray:
    """A weight for each label. A Series is matched by its own labels."""
    if not pd.api.types.is_list_like(weights, allow_sets=False) or (
        getattr(weights, "ndim", 1) != 1 or isinstance(weights, dict)
    ):
        raise SpecificationError(
            "weights must be a one-dimensional array with a number for each row, or the name of "
            f"a column if there is a table, not {type(weights).__name__}."
        )
    if len(weights) != len(index):
        raise DataError(
            f"There {plural(len(weights), 'is', 'are')} {counted(len(weights), 'weight')} for "
            f"{counted(len(index), 'row')}. Give one a row."
        )
    return _checked(on_labels("weights", weights, index), "weights", "The weights")


def on_labels(name: str, values: Any, index: pd.Index) -> Table:
    """A table of one column with a value for each label. A Series is matched by its own labels."""
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (index.is_unique and index.isin(values.index).all()):
            raise DataError(
                f"The {name} have a different index from the data. Align them, or pass an array."
            )
        values = values.reindex(index)
    table = Table({name: values})
    table.index = index
    return table


def time_weights(
    weights: Any, table: Table, times: pd.Index, positions: dict[str, np.ndarray]
) -> np.ndarray:
    """A weight for each time of a panel, given each entity's row at each time, or -1."""
    if not isinstance(weights, str) and np.shape(weights) == (len(times),) != (len(table.index),):
        return array_weights(weights, times)
    rows = np.column_stack(list(positions.values()))
    values = np.where(rows >= 0, row_weights(weights, table)[rows], np.nan)
    least, most = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    if (differ := most > least * (1 + 1e-12)).any():
        t, labels = int(differ.argmax()), list(positions)
        raise DataError(
            f"The weights differ between entities at {times.name} {times[t]}: {least[t]:g} for "
            f"{labels[np.nanargmin(values[t])]!r} and {most[t]:g} for "
            f"{labels[np.nanargmax(values[t])]!r}. A weight scales the errors of all equations "
            "together, so give one for each time."
        )
    return np.where((np.isnan(values) & (rows >= 0)).any(axis=1), np.nan, most)


def _checked(table: Table, name: str, what: str) -> np.ndarray:
    column = table.column(name)
    if column.dtype.kind not in "bf":
        raise DataError(f"{what} must be numbers, not text, dates or categories.")
    values = column.to_numpy(np.float64, copy=True)
    if (negative := values < 0).any():
        first = int(negative.argmax())
        raise DataError(
            f"{what} cannot be negative, but {table.row(first)} has {values[first]:g}. "
            "Correct it, or make it zero to drop the row."
        )
    if not (values > 0).any():
        raise DataError(f"{what} are all zero or missing. Give some rows a positive weight.")
    return values
