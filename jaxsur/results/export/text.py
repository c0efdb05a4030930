"""Tables with their numbers rounded for reading, and as plain text."""

import math
import re
from numbers import Integral, Real
from typing import Any, NamedTuple

import pandas as pd

_DECIMALS = {"ess": 0, "r_hat": 3, "inclusion": 3}
_ON_THE_SCALE_OF_SD = re.compile(r"mean|sd|mode|q[\d.e-]+")


class Grid(NamedTuple):
    """A table's cells as text. The first `stubs` columns are its index."""

    head: list[str]
    rows: list[list[str]]
    stubs: int
    numeric: list[bool]  # by column


def rounded(value: float, sd: float) -> str:
    """`value`, down to the third significant digit of `sd`."""
    if not (0 < sd < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    last = math.floor(math.log10(sd)) - 2
    if -8 <= last <= 5:
        return f"{value:.{max(-last, 0)}f}"
    first = math.floor(math.log10(abs(value))) if value else last
    return f"{value:.{min(max(first - last, 0), 16)}e}"


def _sd(row: dict[Any, Any]) -> float:
    """The sd or, where none exists, a quarter of the width of the 95% interval."""
    sd, low, high = (
        float(value) if isinstance(value := row.get(key), Real) else math.nan
        for key in ("sd", "q2.5", "q97.5")
    )
    return (high - low) / 4 if math.isnan(sd) else sd


def table(summary: pd.DataFrame) -> str:
    """A summary as plain text, with no heading over its names."""
    return aligned(grid(summary.rename_axis(index=[None] * summary.index.nlevels)))


def aligned(cells: Grid) -> str:
    rows = [cells.head, *cells.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.rjust if numeric else str.ljust for numeric in cells.numeric]
    return "\n".join(
        "  ".join(pad(cell, n) for pad, cell, n in zip(pads, row, widths, strict=True)).rstrip()
        for row in rows
    )


def label(value: Any) -> str:
    """One line, in which control characters show and do nothing."""
    if isinstance(value, tuple):
        return " ".join(map(label, value))
    text = str(value)
    if isinstance(value, pd.Timestamp):
        text = text.removesuffix(" 00:00:00")
    return "".join(mark if mark.isprintable() else ascii(mark)[1:-1] for mark in text)


def _cell(column: str, value: Any, sd: float) -> str:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, Integral) or not isinstance(value, Real):
        return label(value)
    number = float(value)
    if column == "inclusion" and math.isnan(number):
        return ""
    if column in _DECIMALS:
        return f"{number:.{_DECIMALS[column]}f}"
    if column == "mcse" or (_ON_THE_SCALE_OF_SD.fullmatch(column) and sd >= 0):
        return rounded(number, 10 * number if column == "mcse" else sd)
    return f"{number:.2f}" if 100 <= abs(number) < 1e12 else f"{number:.4g}"


def grid(frame: pd.DataFrame) -> Grid:
    """Any table. A summary's row is rounded to suit its own sd, the rest to four digits or more."""
    stubs, columns = frame.index.nlevels, [label(name) for name in frame.columns]
    rows = []
    for key, *values in frame.itertuples(name=None):
        sd = _sd(dict(zip(columns, values, strict=True)))
        cells = [_cell(*pair, sd) for pair in zip(columns, values, strict=True)]
        rows.append([*map(label, key if stubs > 1 else [key]), *cells])
    head = ["" if name is None else label(name) for name in frame.index.names]
    numeric = [dtype.kind in "iuf" for dtype in frame.dtypes]
    return Grid([*head, *columns], rows, stubs, [False] * stubs + numeric)
