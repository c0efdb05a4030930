"""Where the table lies among titles, notes and totals, in a text file or on a sheet."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxsur.errors import DataError, JaxsurWarning, _warn
from jaxsur.spec.files._dates import is_date
from jaxsur.spec.files._numbers import is_number
from jaxsur.spec.files._options import Options, setting

HEAD = 200  # rows in which the header is looked for
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}
_NOTE = re.compile(r"(sources?|notes?)\s*:|# |```", re.I)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def __str__(self) -> str:
        return repr(", ".join(self.filled)[:50])


def find_header(
    rows: Sequence[Row], options: Options, name: str, unit: str
) -> tuple[list[str], int]:
    """The names of the columns, and the last line above the data. `rows` are not blank."""
    if not rows:
        raise DataError(f"{name} has no rows of data.")
    if options.header_row is None:
        at = _below_titles(rows, options, name, unit)
    else:
        at = next((at for at, row in enumerate(rows) if row.line == options.header_row), -1)
        if at < 0:
            raise DataError(
                f"{name}, {unit} {options.header_row} is empty, so it cannot name the columns. "
                "Correct header_row= (--header-row), which counts from 1."
            )
    header = rows[at]
    if not _second_header(rows[at + 1 :], options):
        return header.cells, header.line
    second = rows[at + 1]
    if options.header_row is None:
        raise _two_headers(header, second, name, unit)
    _warn(f"{name}, {unit} {second.line}: left out {second}, as not data.", JaxsurWarning)
    return header.cells, second.line


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _below_titles(rows: Sequence[Row], options: Options, name: str, unit: str) -> int:
    """The first row that names every column, if the rows above it are too short to."""
    counts = [len(row.filled) for row in rows]
    widest = sorted(counts)[len(counts) * 3 // 4]
    for at, row in enumerate(rows):
        # Row labels often have no name, and a comment may hold any number of commas.
        comment = _NOTE.match(row.filled[0]) and (at + 1 < len(rows))
        if comment and len(row.cells) != len(rows[-1].cells):
            continue
        if counts[at] + (not row.cells[0] and counts[at] > 1) < widest:
            continue
        if at == 0:
            return 0
        above = rows[at - 1]
        if any(_is_value(cell) or cell in options.missing for cell in row.filled):
            break
        rival = above.line + 1 == row.line and len(above.cells) == len(row.cells)
        if rival and 2 * counts[at - 1] > counts[at] and not any(map(_is_value, above.filled)):
            raise _two_headers(above, row, name, unit)
        return at
    # No row names every column: a header may leave some unnamed, such as one of remarks.
    start = next((at for at, count in enumerate(counts) if count > 1), 0)
    if start and not any(map(_is_value, rows[start].filled)):
        return start
    if start and widest > 2:
        raise DataError(
            f"{name}: {unit} {rows[0].line} ({rows[0]}) looks like a title, and {unit} "
            f"{rows[start].line} ({rows[start]}) like data. Say which {unit} names the columns, as "
            f"in {setting('header_row', rows[start].line)}."
        )
    return 0


def _second_header(rows: Sequence[Row], options: Options) -> bool:
    """Whether the first row has words, and no values, above two or more columns of numbers."""
    if len(rows) < 2 or any(map(_is_value, rows[0].filled)):
        return False
    missing, over_numbers = options.missing, 0
    for j, cell in enumerate(rows[0].cells):
        below = [c for row in rows[1:20] for c in row.cells[j : j + 1] if c not in missing]
        word = cell not in missing and cell.lower() not in ("n/a", "na", "null", "..")
        if word and cell in below:
            return False  # a name that recurs, such as a firm's, marks an observation
        over_numbers += word and bool(below) and all(map(is_number, below))
    return over_numbers > 1


def _two_headers(first: Row, second: Row, name: str, unit: str) -> DataError:
    return DataError(
        f"{name}: {unit} {first.line} ({first}) or {unit} {second.line} ({second}) may name the "
        f"columns. Choose with {setting('header_row', first.line)}, which leaves out a row of "
        f"units below it, or {setting('header_row', second.line)}."
    )


def is_note(cells: Sequence[str]) -> bool:
    """Whether a row below the data is a remark, such as "Source: ..."."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    return len(filled) == 1 and bool(_NOTE.match(filled[0]))


def refuse_totals(last: Row, name: str, unit: str) -> None:
    if (label := last.filled[0]).strip(" :").lower() in _TOTALS:
        raise DataError(
            f"{name}, {unit} {last.line}: {label!r} marks a summary, not an observation. "
            f"Delete the {unit}, or rename the cell if it is data."
        )


def without_margins(table: pd.DataFrame) -> pd.DataFrame:
    """The table without columns that have neither a name nor a value."""
    keep = [name != "" or table.iloc[:, j].notna().any() for j, name in enumerate(table.columns)]
    return table if all(keep) else table.loc[:, keep]
