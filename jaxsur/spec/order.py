"""Whether the rows of a table run oldest first, as far as its index and its columns show."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsur.errors import DataError
from jaxsur.spec.series import are_years, clock_of, decoded
from jaxsur.spec.table import Table

_CALENDAR = re.compile(r"f?(years?|yr)|fy|\w*date|datum|jahr|ann[eé]e|a[nñ]n?o|ym|y+(q|m+d*)", re.I)
_COUNTER = re.compile(r"t|time|period|quarter|qtr|month|week|day|time_period", re.I)
_LAYOUTS = (
    *(f"%{month}{gap}%{year}" for month in "bB" for gap in " -" for year in "Yy"),
    *(
        gap.join((*two, year))
        for gap in "/.-"
        for two in (("%m", "%d"), ("%d", "%m"))
        for year in ("%Y", "%y")
    ),
    *(
        gap.join(("%d", month, year))
        for gap in ("-", " ", "")
        for month in ("%b", "%B")
        for year in ("%Y", "%y")
    ),
    *("%b %d, %Y", "%B %d, %Y", "%Y/%m/%d", "%Y-%m-%dT%H:%M:%S%z"),
)
_YEAR = r"(?<!\d)(1[7-9]\d\d|2[01]\d\d)(?!\d)"


class _Times(NamedTuple):
    name: str | None  # None for an index without one
    clock: np.ndarray
    certain: bool  # that these are times, and not such as a time to maturity


def order_cautions(table: Table, what: str, *, refuse: bool, new: bool = False) -> list[str]:
    """Why rows that `what` takes as they stand may not be in the order of time.

    One column of dates that rises throughout clears the table. Rows that are `new` to a fit cannot
    be sorted by its `time`.
    """
    found, counted = [], False
    for times in _all_times(table):
        steps = np.diff(times.clock)
        if (steps > 0).all() and times.certain:
            return []
        if (steps < 0).any():
            found.append(((steps <= 0).all(), times.certain, steps.all(), times.name))
        counted |= bool((steps > 0).all())
    if not found:
        return []
    backwards, certain, distinct, name = max(found, key=lambda each: each[:3])
    # A trend may have been added to rows that run backwards.
    if not (backwards or certain) or (counted and not (backwards and certain)):
        return []
    source = "the index" if name is None else repr(name)
    problem = f"{what} take the rows as they stand, but by {source}"
    remedy = "Sort the rows oldest first"
    if (
        distinct
        and name is not None
        and not new
        and clock_of(pd.Index(table.raw(name))) is not None
    ):
        remedy += f", or build the model with time={name!r} (--time {name})"
    if not backwards:
        return [
            f"{problem} they are not in the order of time. {remedy}; for several entities use "
            "from_panel (--entity)."
        ]
    message = f"{problem} the newest comes first. {remedy}."
    if refuse and certain:
        raise DataError(message)
    return [message]


def _all_times(table: Table) -> Iterator[_Times]:
    unnamed = [None] if table.index.nlevels == 1 and table.index.name is None else []
    for name in [*unnamed, *table.names]:
        values = pd.Index(table.index if name is None else table.raw(name)).dropna()
        if isinstance(values, pd.CategoricalIndex):
            values = values.astype(values.categories.dtype)
        if len(values) < 2 or values.dtype.kind in "bc":
            continue
        if values.dtype.kind in "iuf":
            yield from _from_numbers(name, values)
        elif (clock := _from_dates(values)) is not None:
            yield _Times(name, clock, True)


def _from_numbers(name: str | None, values: pd.Index) -> Iterator[_Times]:
    """Years and such as 199001 are times if they are so named, or if they step evenly.

    An index that seems to hold years may only number the rows.
    """
    numbers, named = values.to_numpy(float), bool(name and _CALENDAR.fullmatch(name))
    counter = bool(name and _COUNTER.fullmatch(name))
    if are_years(numbers) or decoded(values) is not values:
        steps = np.diff(clock if (clock := clock_of(values)) is not None else numbers)
        even = len(steps) > 3 and 0 < abs(steps[0]) <= 5 and np.allclose(steps, steps[0], 0.05)
        if named or counter or even:
            yield _Times(name, numbers, name is not None or not are_years(numbers))
    elif named or counter:
        yield _Times(name, numbers, False)


def _from_dates(labels: pd.Index) -> np.ndarray | None:
    kind = pd.api.types.infer_dtype(labels)
    if kind != "string":
        return clock_of(labels) if kind in ("date", "datetime", "datetime64", "period") else None
    first = labels[0]
    if len(first) > 30 or not re.search(r"\d\d", first):
        return None
    if not first.isdecimal() and (clock := clock_of(labels)) is not None:
        return clock
    readings = []
    for layout in _LAYOUTS:
        with suppress(ValueError):
            datetime.strptime(first, layout)
            dates = pd.to_datetime(labels, format=layout, utc=True)
            readings.append(np.asarray((dates - dates.min()).total_seconds()))
    for clock in (*readings, *_by_year(labels)):
        if (np.diff(clock) >= 0).all() or (np.diff(clock) <= 0).all():
            return clock
    return next(iter(readings), None)


def _by_year(labels: pd.Index) -> Iterator[np.ndarray]:
    """Text that has a year, and perhaps a number within it: "Q1 2000", "2000:1", "1970/71"."""
    if re.search(_YEAR, labels[0]):
        texts = pd.Series(labels, dtype="string")
        years = texts.str.extract(_YEAR)[0].astype(float)
        within = texts.str.replace(_YEAR, " ", n=1, regex=True).str.extract(r"(\d+)")[0]
        if years.notna().all():
            yield np.asarray(1000 * years + within.astype(float).fillna(0).clip(0, 999), float)
