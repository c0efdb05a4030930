"""The flags that say how to read a file of data."""

import argparse
import sys
from collections.abc import Collection
from dataclasses import fields, replace

import pandas as pd

from jaxsur.spec.files import Options, load
from jaxsur.spec.table import Table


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
    add(
        "--no-value-labels",
        action="store_false",
        dest="value_labels",
        help="read Stata's codes, not their labels",
    )


def options(arguments: argparse.Namespace) -> Options:
    return Options(**{field.name: getattr(arguments, field.name) for field in fields(Options)})


def read(
    arguments: argparse.Namespace, path: str, *, text_column: str | Collection[str] | None = None
) -> pd.DataFrame:
    """The table at `path`, or on standard input for "-". Each `text_column` is read as written."""
    given = options(arguments)
    texts = [text_column] if isinstance(text_column, str) else text_column or ()
    source, name = (sys.stdin.buffer, "standard input") if path == "-" else (path, path)
    table = load(source, replace(given, text=(*given.text, *texts)), name)
    for column in given.text:
        Table(table).require(column, "--text")
    return table
