"""Columns whose levels sort the rows into groups: fixed effects, random effects and clusters."""

import numpy as np
import pandas as pd

from jaxsur.errors import DataError
from jaxsur.spec.table import Table


def level_codes(
    table: Table, name: str, rows: np.ndarray, where: str
) -> tuple[np.ndarray, pd.Index]:
    """The level of each of some rows of a table, by position, and the sorted levels among them."""
    table.require(name, where)
    column = table.raw(name)
    if len(rows) < len(column) or (np.diff(rows) < 0).any():
        column = column.take(rows)
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:
        raise DataError(
            f"{where}: column {name!r} mixes values of different types. Use one."
        ) from None
    if (missing := codes < 0).any():
        raise DataError(
            f"{where}: column {name!r} is missing in {table.row(rows[missing.argmax()])} "
            f"({missing.sum():,} of {len(rows):,} rows). Fill it in, or remove those rows."
        )
    if len(levels) < 2:
        raise DataError(
            f"{where}: column {name!r} is constant, {str(levels[0])!r}, in the rows used. Name a "
            "column with several levels, or leave it out."
        )
    return codes, pd.Index(levels.tolist(), name=name, tupleize_cols=False)
