"""Tables from files as people save them."""

import os
from collections.abc import Iterable
from typing import IO, Any

import pandas as pd

from jaxsur.errors import JaxsurWarning, _warn
from jaxsur.spec.files._options import Options
from jaxsur.spec.files._source import load
from jaxsur.spec.table import Table, first_unread

__all__ = ["Options", "load", "read_table"]


def read_table(
    source: str | os.PathLike[str] | IO[Any],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    day_first: bool | None = None,
    na: str | float | Iterable[str | float] = (),
    text: str | Iterable[str] = (),
    value_labels: bool = True,
    table: str | int | None = None,
    keep_rows: int | Iterable[int] = (),
) -> pd.DataFrame:
    """Read a table from a path or an open file: text, a workbook, Stata, SPSS, SAS, R or Parquet.

    The file may be compressed, or alone in a zip archive. Codes under the header and sums or means
    at the end are left out, with a warning.

    Each row is labelled by its line in the file. An option that is not given is found from the
    file. A column that can be read in two ways, or has a stray cell, stays text, and a model that
    uses it is refused with the line, the value and the remedy.

    Args:
        encoding: Of a text file with no byte-order mark, such as "cp1250".
        delimiter: One character, "tab" or "space".
        decimal: "." or ",".
        thousands: The separator; "." or "," makes the other the decimal mark.
        header_row: The line or row that names the columns, counted from 1.
        sheet: A sheet's name, or its number counted from 1.
        day_first: Whether 01/02/1990 is in February.
        na: Further spellings of a missing value, such as "-" or -999.
        text: Columns to keep as written, such as codes with leading zeros.
        value_labels: Whether a variable whose values all have labels becomes a factor.
        table: Of several below one another, its number counted from 1, or words of its title.
        keep_rows: Lines to keep although they look like codes, sums or means.

    >>> data.to_csv("kmenta.csv", sep=";", decimal=",", index=False)
    >>> jaxsur.read_table("kmenta.csv")["price"].head(2).to_dict()
    {2: 100.323, 3: 104.264}
    """
    options = Options(
        encoding,
        delimiter,
        decimal,
        thousands,
        header_row,
        sheet,
        day_first,
        na,
        text,
        value_labels,
        table,
        keep_rows,
    )
    data = load(source, options)
    for name in options.text:
        Table(data).require(name, "text")
    for name, column in data.items():
        if (cell := first_unread(column, ambiguous=True)) is not None:
            _warn(f"{cell.explain(str(name))} It is left as text.", JaxsurWarning)
    return data
