"""Excel and OpenDocument workbooks."""

import datetime
import io
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxsur.errors import DataError, SpecificationError, _suggest
from jaxsur.spec.files._blocks import Block
from jaxsur.spec.files._columns import as_text
from jaxsur.spec.files._grid import read_grid
from jaxsur.spec.files._layout import ABOUT, HEAD, Row
from jaxsur.spec.files._numbers import is_number
from jaxsur.spec.files._options import Options, setting

_Grid = dict[int, list[Any]]  # the rows that are not blank, by their numbers


def read_workbook(content: bytes, name: str, options: Options) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    sheet, grid = _choose(CalamineWorkbook.from_filelike(io.BytesIO(content)), name, options.sheet)
    name = f"{name}, sheet {sheet!r}"
    head = [_row(grid, line) for line in list(grid)[: HEAD + (options.header_row or 0)]]
    rows = ((line, grid.get(line, [])) for line in range(1, max(grid, default=0) + 1))

    def cells(block: Block, lines: Sequence[int]) -> pd.DataFrame:
        columns = zip(*(grid[line] for line in lines), strict=True)
        return pd.DataFrame(dict(enumerate(map(_column, columns))))

    return read_grid(head, rows, cells, options, name, "row")


def _row(grid: _Grid, line: int) -> Row:
    return Row(line, list(map(as_text, grid[line])))


def _column(cells: tuple[Any, ...]) -> pd.Series:
    """Numbers stay numbers, whatever the decimal mark. The rest is as a CSV file would have it."""
    timed = any(isinstance(cell, datetime.datetime) for cell in cells)

    def value(cell: Any) -> Any:
        if type(cell) in (float, int):
            return int(cell) if abs(cell) < 2**53 and cell == int(cell) else cell
        if timed and type(cell) is datetime.date:
            return f"{cell} 00:00:00"
        return str(cell) or None

    return pd.Series(list(map(value, cells)), dtype=object)


def _choose(book: Any, name: str, sheet: str | int | None) -> tuple[str, _Grid]:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    def grid(title: str) -> _Grid:
        own = book.get_sheet_by_name(title, load_merged_cells=False)
        rows = own.to_python() if own.start else []
        first = own.start[0] + 1 if own.start else 1
        return {n: row for n, row in enumerate(rows, first) if any(map(as_text, row))}

    titles = book.sheet_names
    if sheet is not None:
        numbered = {str(number): title for number, title in enumerate(titles, 1)}
        if isinstance(sheet, str) and sheet in titles:
            return sheet, grid(sheet)
        if title := numbered.get(str(sheet), str(sheet) if str(sheet) in titles else None):
            return title, grid(title)
        raise SpecificationError(
            f"{name} has no sheet {sheet!r}; their numbers start at 1. "
            f"{_suggest(sheet, titles, 'sheets')}"
        )
    grids = {
        each.name: grid(each.name)
        for each in book.sheets_metadata
        if each.typ == SheetTypeEnum.WorkSheet and each.visible == SheetVisibleEnum.Visible
    }
    found = [title for title, own in grids.items() if _has_numbers(own)]
    found = found or [title for title, own in grids.items() if own]
    found = [title for title in found if not ABOUT.search(title)] or found
    if not found:
        raise DataError(f"{name} has no rows of data on a visible sheet.")
    if len(found) > 1:
        raise DataError(
            f"{name} has data on the sheets {', '.join(map(repr, found[:12]))}. Choose one, as in "
            f"{setting('sheet', found[0])}."
        )
    return found[0], grids[found[0]]


def _has_numbers(grid: _Grid) -> bool:
    """Whether two rows hold numbers, as a sheet of notes does not."""
    return sum(any(map(is_number, _row(grid, line).filled)) for line in list(grid)[:HEAD]) > 1
