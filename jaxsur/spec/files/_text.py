"""CSV, TSV and other delimited text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.errors import DataError
from jaxsur.spec.files import _layout, _publishers
from jaxsur.spec.files._blocks import Block
from jaxsur.spec.files._columns import shows_points, tidy
from jaxsur.spec.files._encoding import to_utf8
from jaxsur.spec.files._grid import read_grid
from jaxsur.spec.files._layout import HEAD, Row
from jaxsur.spec.files._numbers import is_number
from jaxsur.spec.files._options import Options, setting

_DECLARED = re.compile(rb'"?sep=([,;|\t])"?[ ,;\t]*(?=[\r\n])', re.I)  # Excel's first line
_MARKUP = re.compile(rb"\s*(<(\?xml|!doctype|html|table)|[\[{]\s*[\[{\"].*\":)", re.I)


def read_text(content: bytes, name: str, options: Options) -> pd.DataFrame:
    content = to_utf8(content, name, options.encoding)
    if _MARKUP.match(content[:200]):
        raise DataError(f"{name} is HTML, XML or JSON, not a table. Save it as CSV or .xlsx.")
    delimiter = options.delimiter
    if declared := _DECLARED.match(content):
        delimiter, content = delimiter or declared[1].decode(), content[declared.end() :]
    if delimiter is None and re.match(
        rf"{_publishers.EUROSTAT.pattern} *\t", str(content[:500], "latin-1")
    ):
        delimiter, options = "\t", replace(options, decimal=options.decimal or ".")
    delimiter = delimiter or _delimiter(content, name, options.header_row)
    if delimiter == " ":
        content = re.sub(rb"(?<! ) +(?=[\r\n]|\Z)", b"", content)
    head = _head(content, delimiter, HEAD + (options.header_row or 0))
    ends: list[int] = []  # the last line of each record, which quotes may make longer than one

    def cells(block: Block, lines: Sequence[int]) -> pd.DataFrame:
        if (row := block.ragged) is not None:
            raise DataError(
                f"{name}, line {row.line}: {counted(len(row.cells), 'cell')}, but the header has "
                f"{len(block.header.cells)}. A cell that holds {delimiter!r} needs quotes; if the "
                "header or the delimiter is another, give header_row= (--header-row) or "
                "delimiter= (--delimiter)."
            )
        wanted = np.isin(ends, lines).tolist()
        table = _parse(content, delimiter, block.header.cells, wanted, options)
        if len(table) != len(lines):
            raise DataError(f"{name}: its quotes leave unclear where the rows end. Check them.")
        return table

    rows = _records(content, delimiter, ends, name)
    return read_grid(head, rows, cells, options, name, "line", points=delimiter == ",")


def _parse(
    content: bytes, delimiter: str, header: list[str], wanted: list[bool], options: Options
) -> pd.DataFrame:
    def parse(texts: list[int], columns: list[int] | None = None) -> pd.DataFrame:
        missing = list(options.missing)
        return pd.read_csv(
            _stream(content, newline=None),
            sep=delimiter,
            header=None,
            names=range(len(header)),
            usecols=columns,
            skiprows=lambda record: record >= len(wanted) or not wanted[record],
            nrows=sum(wanted),
            skipinitialspace=True,
            keep_default_na=False,
            na_values={j: [""] if key in options.text else missing for j, key in enumerate(header)},
            dtype=dict.fromkeys(texts, str),
            low_memory=False,
        )

    table = parse(
        [j for j, key in enumerate(header) if key in options.text or options.decimal == ","]
    )
    # pandas takes the point of 1.234 for granted, which is safe only if no cell can hold a comma.
    if options.decimal is None and (delimiter != "," or b'"' in content):
        unsure = [j for j in table if table[j].dtype.kind == "f" and not shows_points(table[j])]
        if unsure:
            table[unsure] = parse(unsure, unsure)
    return table


def _stream(content: bytes, newline: str | None) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline=newline)


def _reader(content: bytes, delimiter: str, *, strict: bool) -> Any:
    stream = _stream(content, newline="")
    return csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _head(content: bytes, delimiter: str, size: int) -> list[Row]:
    reader, rows = _reader(content, delimiter, strict=False), []
    try:
        for cells in islice((cells for cells in reader if any(map(tidy, cells))), min(size, 10**9)):
            rows.append(Row(reader.line_num, list(map(tidy, cells))))
    except csv.Error:
        rows.append(Row(reader.line_num, ['"']))  # the full scan will report it
    return rows


def _delimiter(content: bytes, name: str, header_row: int | None) -> str:
    """The mark that cuts most rows into the same number of cells, and most cells into numbers."""
    scores: dict[str, tuple[tuple[bool, int], Row]] = {}
    first = header_row or 0
    for mark in ",;\t| ":
        if mark == " " and scores:
            break
        rows = [row for row in _head(content, mark, 50 + first) if row.line >= first]
        if not rows:
            return ","
        cut = [row.filled if mark == " " else row.cells for row in rows]
        widths = Counter(len(cells) for cells in cut if len(cells) > 1)
        if not widths or (mark != "," and 2 * widths.total() < len(rows) and not scores):
            continue  # a stray mark in a single column
        ((width, count),) = widths.most_common(1)
        if mark == "," and count == len(rows) and not re.search("[;\t|]", "".join(cut[0])):
            return mark
        even = [cells for cells in cut if len(cells) == width]
        numeric = [sum(map(is_number, cells)) for cells in even]
        uncut = sum(bool(re.search("[;\t|]", cell)) for cells in even for cell in cells)
        # Decimal commas cut the data evenly too, but not the header.
        headed = count > 1 and (not numeric[0] or _layout.names_periods(even[0]))
        if mark != " " or (any(numeric) and len(cut[0]) > 1):
            scores[mark] = (headed, count + sum(numeric) - uncut), rows[0]
    best = sorted(scores, key=lambda mark: scores[mark][0], reverse=True)
    if len(best) > 1 and scores[best[0]][0] == scores[best[1]][0]:
        raise DataError(
            f"{name}, line {scores[best[0]][1].line}: either {best[0]!r} or {best[1]!r} may "
            f"separate the cells. Say which, as in {setting('delimiter', best[1])}."
        )
    return best[0] if best else ","


def _records(
    content: bytes, delimiter: str, ends: list[int], name: str
) -> Iterator[tuple[int, list[str]]]:
    """Every record with its last line, which is also added to `ends`."""
    reader = _reader(content, delimiter, strict=True)
    try:
        for row in reader:
            ends.append(reader.line_num)
            yield reader.line_num, row
    except csv.Error as error:
        raise DataError(f"{name}, line {reader.line_num}: {error}. Check its quotes.") from None
