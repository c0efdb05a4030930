"""Read a plain CSV file, and refuse by name what pandas would otherwise guess at."""

import argparse
import csv
import io
import sys
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from jaxsur.errors import DataError

# Shorter than pandas' list, in which "None" and "null" would swallow levels of a factor.
_MISSING = ["", "NA", "N/A", "#N/A", "NaN", "nan"]
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the data (found from the file if clear)").add_argument
    add("--encoding", metavar="NAME", help="of a text file, such as cp1252")
    add("--delimiter", metavar="MARK", help="between cells: one character, tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--thousands", metavar="MARK", help="the thousands separator, such as , or .")
    add("--header-row", type=int, metavar="N", help="the line that names the columns, from 1")
    add("--sheet", metavar="NAME", help="of a workbook: its name, or its number from 1")
    add("--day-first", action="store_true", default=None, help="01/02/1990 is 1 February")
    add(
        "--month-first",
        action="store_false",
        default=None,
        dest="day_first",
        help="01/02/1990 is 2 January",
    )
    add("--na", action="append", default=[], metavar="TEXT", help="a further missing-value code")
    add("--text", action="append", default=[], metavar="COLUMN", help="keep a column as written")


def read(
    arguments: argparse.Namespace, path: str, *, text_column: str | Collection[str] | None = None
) -> pd.DataFrame:
    """The table at `path`, or on standard input for "-". Each `text_column` is read as written."""
    return read_csv(path, text_column=text_column)


def read_csv(path: str, *, text_column: str | Collection[str] | None = None) -> pd.DataFrame:
    """A table whose rows are labelled by their lines. Each `text_column` is read as written."""
    texts = [text_column] if isinstance(text_column, str) else text_column or ()
    name = "standard input" if path == "-" else path
    try:
        content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror}.") from None
    try:
        if b"\0" in content:
            raise UnicodeError
        header, lines, filled = _scan(content, name)
    except UnicodeError:
        raise DataError(f"{name} is not UTF-8 text. Save it as 'CSV UTF-8'.") from None
    data = pd.read_csv(
        _text(content, newline=None),
        header=None,
        names=range(len(header)),
        skiprows=lambda record: record >= len(filled) or not filled[record],
        skipinitialspace=True,
        keep_default_na=False,
        na_values={j: [""] if key in texts else _MISSING for j, key in enumerate(header)},
        dtype={j: str for j, key in enumerate(header) if key in texts},
        low_memory=False,
    )
    for j in data.columns:
        if pd.api.types.infer_dtype(data[j]) == "string":
            data[j] = data[j].str.strip()
    data.columns = pd.Index(header)
    data.index = pd.Index(lines)
    return data


def _text(content: bytes, newline: str | None) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8-sig", newline=newline)


def _scan(content: bytes, name: str) -> tuple[list[str], list[int], list[bool]]:
    """The header, the line of each row of data, and for every record whether it is such a row."""
    reader = csv.reader(_text(content, newline=""), skipinitialspace=True, strict=True)
    header: list[str] = []
    last: list[str] = []
    lines, filled = [], []
    try:
        for row in reader:
            blank = not any(map(str.strip, row))
            filled.append(bool(header) and not blank)
            if blank:
                continue
            if not header:
                header = [cell.strip() for cell in row]
                if len(header) == 1 and any(mark in header[0] for mark in ";\t|"):
                    raise DataError(
                        f"{name} is not separated by commas: line {reader.line_num} is "
                        f"{header[0][:60]!r}. Save it with commas and decimal points."
                    )
                continue
            if len(row) != len(header):
                raise DataError(
                    f"{name}, line {reader.line_num}: {len(row)} cells, but the header has "
                    f"{len(header)}. The first line must name the columns, and a cell that holds "
                    "a comma needs quotes."
                )
            lines.append(reader.line_num)
            last = row
    except csv.Error as error:
        raise DataError(f"{name}, line {reader.line_num}: {error}. Check its quotes.") from None
    if not lines:
        raise DataError(f"{name} has no rows of data.")
    if last[0].strip(" :").lower() in _TOTALS:
        raise DataError(
            f"{name}, line {lines[-1]}: {last[0]!r} marks a summary, not an observation. "
            "Delete the line, or rename the cell if it is data."
        )
    return header, lines, filled
