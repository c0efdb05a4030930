"""CSV, TSV and other delimited text."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

import pandas as pd

from jaxsur.errors import DataError
from jaxsur.spec.files import _layout
from jaxsur.spec.files._columns import convert, shows_points, tidy
from jaxsur.spec.files._encoding import to_utf8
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
    delimiter = delimiter or _delimiter(content, name, options.header_row)
    if delimiter == " ":
        content = re.sub(rb"(?<! ) +(?=[\r\n]|\Z)", b"", content)
    head = _head(content, delimiter, HEAD + (options.header_row or 0))
    header, above = _layout.find_header(head, options, name, "line")
    lines, wanted = _scan(content, delimiter, len(header), above, name)

    def parse(texts: list[int], columns: list[int] | None = None) -> pd.DataFrame:
        missing = list(options.missing)
        return pd.read_csv(
            _stream(content, newline=None),
            sep=delimiter,
            header=None,
            names=range(len(header)),
            usecols=columns,
            skiprows=lambda record: record >= len(wanted) or not wanted[record],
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
    if len(table) != len(lines):
        raise DataError(f"{name}: its quotes leave unclear where the rows end. Check them.")
    table = table.set_axis(pd.Index(header), axis=1).set_axis(pd.Index(lines))
    return convert(_layout.without_margins(table), options, "line", points=delimiter == ",")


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
        headed = count > 1 and not numeric[0]
        if mark != " " or (any(numeric) and len(cut[0]) > 1):
            scores[mark] = (headed, count + sum(numeric) - uncut), rows[0]
    best = sorted(scores, key=lambda mark: scores[mark][0], reverse=True)
    if len(best) > 1 and scores[best[0]][0] == scores[best[1]][0]:
        raise DataError(
            f"{name}, line {scores[best[0]][1].line}: either {best[0]!r} or {best[1]!r} may "
            f"separate the cells. Say which, as in {setting('delimiter', best[1])}."
        )
    return best[0] if best else ","


def _scan(
    content: bytes, delimiter: str, width: int, above: int, name: str
) -> tuple[list[int], list[bool]]:
    """The line of each row of data, and for every record whether it is such a row."""
    reader = _reader(content, delimiter, strict=True)
    lines, wanted = [], []
    last: list[str] = []
    notes: list[tuple[int, int, list[str]]] = []  # they are remarks only if no data follow

    def refuse_ragged(line: int, row: list[str]) -> None:
        if len(row) != width:
            raise DataError(
                f"{name}, line {line}: {len(row)} cells, but the header has {width}. A cell that "
                f"holds {delimiter!r} needs quotes; if the header or the delimiter is another, "
                "give header_row= (--header-row) or delimiter= (--delimiter)."
            )

    try:
        for row in reader:
            wanted.append(reader.line_num > above and any(map(str.strip, row)))
            if not wanted[-1]:
                continue
            if len(row) != width or not row[-1]:
                if _layout.is_note(row) or (len(row) != width and _layout.is_note(row[:1])):
                    notes.append((len(wanted) - 1, reader.line_num, row))
                    continue
                refuse_ragged(reader.line_num, row)
            while notes:
                _, line, cells = notes.pop(0)
                refuse_ragged(line, cells)
                lines.append(line)
            lines.append(reader.line_num)
            last = row
    except csv.Error as error:
        raise DataError(f"{name}, line {reader.line_num}: {error}. Check its quotes.") from None
    if not lines:
        raise DataError(f"{name} has no rows of data.")
    for record, _, _ in notes:
        wanted[record] = False
    _layout.refuse_totals(Row(lines[-1], [cell.strip() for cell in last]), name, "line")
    return lines, wanted
