"""The flags that say how to read a file of data."""

import argparse
import sys
from collections.abc import Collection
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from jaxsur.errors import SpecificationError, _suggest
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
    add("--table", metavar="TITLE", help="of several in a file: words of its title, or its number")
    add(
        "--keep-rows",
        type=line_numbers,
        action="extend",
        default=[],
        metavar="N,N",
        help="lines to keep although they look like codes, sums or means",
    )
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
        help="read a labelled variable's codes, not their labels",
    )


def line_numbers(text: str) -> list[int]:
    return [int(each) for each in text.split(",")]


def add_spec(arguments: argparse.Namespace, settings: Any) -> None:
    """Take the options of a spec's [read] table. A flag replaces one, or adds to its list."""
    if not isinstance(settings, dict):
        raise SpecificationError("'read' must be a table: [read], then lines like table = 2.")
    defaults = vars(Options())
    for key, value in settings.items():
        if key not in defaults:
            hint = _suggest(key[:60], defaults, "keys")
            raise SpecificationError(f"[read] has no key {key[:60]!r}. {hint}")
        if isinstance(defaults[key], tuple):
            value = [*(value if isinstance(value, list) else [value]), *getattr(arguments, key)]
        elif getattr(arguments, key) != defaults[key]:
            continue
        setattr(arguments, key, value)
    options(arguments)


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
