"""Where the header lies among titles and notes, in a text file or on a sheet."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from jaxsur.errors import DataError, JaxsurWarning, _warn
from jaxsur.spec.files._dates import is_date
from jaxsur.spec.files._numbers import is_number
from jaxsur.spec.files._options import Options, setting
from jaxsur.spec.table import UNIT

HEAD = 200  # rows in which the header is looked for
NOTE = re.compile(
    r"(sources?|notes?|data from database|last updated)\s*:|# |```|copyright (\d{4}|©|\(c\))|© ",
    re.I,
)
# The name of a sheet or a file that describes the data beside it.
ABOUT = re.compile(r"(?<![a-z])(read ?_?me|meta-?data|codebook|licen[cs]e)(?![a-z])", re.I)
_UNITS = re.compile(
    rf"[(\[].*[)\]]|(?<![\w/])(?:{UNIT})(?!\w)|\b(?i:units?|per ?cent|index|thousands?)\b"
)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def __str__(self) -> str:
        return repr(", ".join(self.filled)[:50])


def left_out(row: Row, holding: str, name: str, unit: str) -> None:
    _warn(
        f"{name}, {unit} {row.line}: left out {row}, which holds {holding}. If it is an "
        f"observation, keep it with {setting('keep_rows', row.line)}.",
        JaxsurWarning,
    )


def find_header(rows: Sequence[Row], options: Options, name: str, unit: str) -> tuple[Row, int]:
    """The row that names the columns, and the last line above the data. `rows` are not blank."""
    if not rows:
        raise DataError(f"{name} has no rows of data.")
    if options.header_row is None:
        at = _below_preamble(rows, options) or _below_titles(rows, options, name, unit)
    else:
        at = next((at for at, row in enumerate(rows) if row.line == options.header_row), -1)
        if at < 0:
            raise DataError(
                f"{name}, {unit} {options.header_row} is empty, so it cannot name the columns. "
                "Correct header_row= (--header-row), which counts from 1."
            )
    header = rows[at]
    words = _words_over_numbers(rows[at + 1 :], options)
    units = _are_units(words) and not _are_units(header.filled[1:], bare=True)
    if not (units or len(words) > 1) or (second := rows[at + 1]).line in options.keep_rows:
        return header, header.line
    if options.header_row is None and not units:
        raise _two_headers(header, second, name, unit)
    left_out(second, "units" if units else "no numbers", name, unit)
    return header, second.line


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def names_periods(cells: Sequence[str]) -> bool:
    """Whether a row is labels and successive years, as in "Country, 2000, 2001, 2002"."""
    cells = [cell for cell in cells if cell]
    years = [cell for cell in cells if is_value(cell)]
    if not all(re.fullmatch(r"(1[89]|2[01])\d\d", cell) for cell in years):
        return False
    steps = {int(later) - int(earlier) for earlier, later in pairwise(years)}
    return steps in ({1}, {-1}, {5}, {10}) and len(cells) > max(len(years), 3)


def _are_units(cells: Sequence[str], *, bare: bool = False) -> bool:
    """Whether most cells mention a unit. `bare` ones are nothing else."""
    match = _UNITS.fullmatch if bare else _UNITS.search
    cells = [cell for cell in cells if cell.strip("-–—")]
    if any(re.match(r"\W*(?!1[ ,.]?000|000|\d{4} ?=|\d{4} \w)\d", cell) for cell in cells):
        return False  # "12%" and "$5" are values
    return bool(cells) and 2 * sum(bool(match(cell)) for cell in cells) > len(cells) - (not bare)


def _below_preamble(rows: Sequence[Row], options: Options) -> int:
    """The header, found upwards from the data, as lines of a preamble may have as many cells.

    It is 0 where that is not clear.
    """
    starts = (is_value(row.filled[0]) or any(map(is_number, row.filled)) for row in rows)
    at = next((at for at, start in enumerate(starts) if start), 0)
    data = rows[at]
    if names_periods(data.cells) and all(len(row.filled) < len(data.filled) for row in rows[:at]):
        return at
    if at < 2:
        return 0
    top, above, header = rows[0], rows[at - 2], rows[at - 1]
    titled = len(top.filled) == 1 or len(top.cells) != len(data.cells) or not header.cells[0]
    apart = above.line + 1 < header.line or len(above.filled) == 1
    adjacent = header.line + 1 == data.line and len(header.cells) == len(data.cells)
    if not (titled and apart and adjacent) or _are_units(header.filled, bare=True):
        return 0
    names = [name for name, cell in zip(header.cells[1:], data.cells[1:], strict=True) if cell]
    named = all(re.search(r"\w", name) and name not in options.missing for name in names)
    recurs = any(header.cells[0] == row.cells[0] != "" for row in rows[at : at + 20])
    return at - 1 if names and named and not recurs else 0


def _below_titles(rows: Sequence[Row], options: Options, name: str, unit: str) -> int:
    """The first row that names every column, if the rows above it are too short to."""
    counts = [len(row.filled) for row in rows]
    widest = sorted(counts)[len(counts) * 3 // 4]
    for at, row in enumerate(rows):
        # Row labels often have no name, and a comment may hold any number of commas.
        comment = NOTE.match(row.filled[0]) and (at + 1 < len(rows))
        if comment and len(row.cells) != len(rows[-1].cells):
            continue
        if counts[at] + (not row.cells[0] and counts[at] > 1) < widest:
            continue
        if at == 0:
            return 0
        above = rows[at - 1]
        if any(is_value(cell) or cell in options.missing for cell in row.filled):
            break
        rival = above.line + 1 == row.line and len(above.cells) == len(row.cells)
        if rival and 2 * counts[at - 1] > counts[at] and not any(map(is_value, above.filled)):
            raise _two_headers(above, row, name, unit)
        return at
    # No row names every column: a header may leave some unnamed, such as one of remarks.
    start = next((at for at, count in enumerate(counts) if count > 1), 0)
    if start and not any(map(is_value, rows[start].filled)):
        return start
    if start and widest > 2:
        raise DataError(
            f"{name}: {unit} {rows[0].line} ({rows[0]}) looks like a title, and {unit} "
            f"{rows[start].line} ({rows[start]}) like data. Say which {unit} names the columns, as "
            f"in {setting('header_row', rows[start].line)}."
        )
    return 0


def _words_over_numbers(rows: Sequence[Row], options: Options) -> list[str]:
    """The cells of the first row that stand above columns of numbers, if it has no values."""
    if len(rows) < 2 or any(map(is_value, rows[0].filled)):
        return []
    missing, words = options.missing | {"..", ":"}, []
    for j, cell in enumerate(rows[0].cells):
        below = [c for row in rows[1:20] for c in row.cells[j : j + 1] if c not in missing]
        word = cell not in missing and cell.lower() not in ("n/a", "na", "null") and cell[0] != ":"
        if word and (cell in below or re.match(r"(?!1000 )-?[\d.]+ [a-z]{1,4}$", cell)):
            return []  # a name that recurs, or a value with a flag, marks an observation
        if word and below and all(map(is_number, below)):
            words.append(cell)
    return words


def _two_headers(first: Row, second: Row, name: str, unit: str) -> DataError:
    return DataError(
        f"{name}: {unit} {first.line} ({first}) or {unit} {second.line} ({second}) may name the "
        f"columns. Choose with {setting('header_row', first.line)}, which leaves out a row of "
        f"units below it, or {setting('header_row', second.line)}."
    )


def without_margins(table: pd.DataFrame) -> pd.DataFrame:
    """The table without columns that have neither a name nor a value."""
    keep = [name != "" or table.iloc[:, j].notna().any() for j, name in enumerate(table.columns)]
    return table if all(keep) else table.loc[:, keep]
