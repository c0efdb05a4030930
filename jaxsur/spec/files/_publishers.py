"""The conventions of Eurostat and of Kenneth French's data library."""

import re
from collections.abc import Sequence

import pandas as pd

from jaxsur.errors import JaxsurWarning, _warn
from jaxsur.spec.files._layout import Row
from jaxsur.spec.files._options import Options

EUROSTAT = re.compile(r"[\w,]+\\(TIME_PERIOD|time|geo)\b", re.I)  # the first cell of its header
_FLAGGED = re.compile(r"^\s*(-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?) +([a-z]{1,4}(?:@[A-Z])?)\s*$")
_DECLARED = re.compile(
    r"missing (?:data|values?) (?:are|is) (?:indicated|coded) (?:by|as)(.*)", re.I
)
_FRENCH_CODES = (-99.99, -999.0)


def without_flags(
    table: pd.DataFrame, options: Options, name: str, unit: str, *, warn: bool
) -> pd.DataFrame:
    """Eurostat's cells, such as "101.1 p", as their numbers. `table` still holds them as text."""
    if not (table.shape[1] and EUROSTAT.match(table.columns[0])):
        return table
    table, flags, example = table.copy(), [], ""
    for j in range(1, table.shape[1]):
        column = table.iloc[:, j]
        if table.columns[j] in options.text or column.dtype.kind != "O":
            continue
        parts = column.astype("string").str.extract(_FLAGGED).dropna()
        if len(parts):
            line = parts.index[0]
            example = example or f"{column[line].strip()!r} in {unit} {line}"
            flags += parts[1].tolist()
            table.isetitem(j, parts[0].astype(object).reindex(column.index).fillna(column))
    if flags and warn:
        _warn(
            f"{name}: {len(flags):,} of the values carry Eurostat's flags "
            f"({', '.join(sorted(set(flags)))}), such as {example}. They were read as numbers: "
            "p is provisional, e estimated, b a break in the series and u unreliable.",
            JaxsurWarning,
        )
    return table


def with_library_conventions(
    table: pd.DataFrame, preamble: Sequence[Row], name: str
) -> pd.DataFrame:
    """Name a first column of dates such as 199001, and apply the missing-value codes."""
    declared = _DECLARED.search(" ".join(", ".join(row.filled) for row in preamble))
    sentence = re.split(r"\.(?:\s|$)", declared[1])[0] if declared else ""
    codes = [float(code) for code in re.findall(r"-?\d+(?:\.\d+)?", sentence)]
    if (dates := _unnamed_dates(table, years=bool(preamble))) is not None:
        table = table.copy().rename(columns={"": "date"})
        table["date"] = dates
        codes += _FRENCH_CODES if preamble else ()
    count = 0
    for j in range(table.shape[1]) if codes else ():
        column = table.iloc[:, j]
        if column.dtype.kind in "if" and (absent := column.isin(codes)).any():
            count += int(absent.sum())
            table.isetitem(j, column.mask(absent))
    if count:
        shown = " or ".join(f"{code:g}" for code in dict.fromkeys(codes))
        _warn(
            f"{name}: {count:,} of the values are {shown}, and were read as missing.", JaxsurWarning
        )
    return table


def _unnamed_dates(table: pd.DataFrame, *, years: bool) -> pd.Series | None:
    """Months and years stay whole numbers, and days are spelt as all other dates are."""
    names = list(table.columns)
    if names[:1] != [""] or "" in names[1:] or "date" in names:
        return None
    column = table.iloc[:, 0]
    if column.dtype.kind != "i":
        return None
    if years and column.between(1800, 2199).all():
        return column
    if (column.between(180001, 219912) & (column % 100).between(1, 12)).all():
        return column
    if column.between(18000101, 21991231).all():
        days = pd.to_datetime(column.astype(str), format="%Y%m%d", errors="coerce")
        return days.dt.strftime("%Y-%m-%d") if days.notna().all() else None
    return None
