"""Rows as a time series: their order, and the periods between them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.errors import DataError
from jaxsur.spec.design import Design
from jaxsur.spec.table import Table

_RENUMBER = "If the rows are consecutive as they stand, number them 0, 1, 2, ... instead."


def in_time_order(data: Any, time: str | None, weights: Any) -> tuple[Any, Any]:
    """A table sorted on a column and labelled by it, and its weights in that order."""
    if time is None:
        return data, weights
    table, time = Table(data), str(time)
    table.require(time, "time")
    stamps = pd.Index(table.raw(time), name=time)
    if stamps.hasnans:
        row = table.row(int(stamps.isna().argmax()))
        raise DataError(f"Column {time!r} is missing in {row}. Fill it in or remove the row.")
    clock = clock_of(stamps)
    if clock is None:
        raise _unreadable(stamps)
    order = np.argsort(clock, kind="stable")
    _check_order(stamps[order], clock[order])
    frame = pd.DataFrame({name: table.raw(name) for name in table.names}).set_axis(stamps)
    if np.ndim(weights) == 1 and len(weights) == len(order):
        weights = np.asarray(weights)[order]
    return frame.iloc[order], weights


def periods(design: Design) -> np.ndarray:
    """The period of each row used, counted from the first; a gap or a dropped row skips some.

    Labels that are not times, such as names, leave the rows' order to say it.
    """
    labels = design.index if design.kept is None else design.kept.index
    clock = clock_of(labels)
    if clock is None and design.time is not None:
        raise _unreadable(labels)
    counts = _counts(labels, clock)
    counts = counts if design.kept is None else counts[design.kept.to_numpy()]
    return np.asarray(counts - counts[0])


def _counts(labels: pd.Index, clock: np.ndarray | None) -> np.ndarray:
    if clock is None or len(labels) < 2:
        return np.arange(len(labels))
    _check_order(labels, clock)
    steps = np.diff(clock)
    ratios = steps / steps[steps < 1.1 * steps.min()].mean()
    # Decimal years such as 1990.083 are rounded.
    if (uneven := np.abs(ratios - ratios.round()) > 0.1).any():
        at = int(uneven.argmax())
        raise DataError(
            f"The times are unevenly spaced, as from {labels[at]} to {labels[at + 1]}. Give one "
            f"row for each period. {_RENUMBER}"
        )
    return np.append(0, ratios.round().cumsum()).astype(int)


def require_consecutive(design: Design, what: str) -> None:
    """Refuse a gap inside the series, across which `what` would join two rows."""
    _refuse_gaps(design.index, periods(design), what)


def check_lags(labels: pd.Index) -> None:
    """Refuse times between which a lag, which counts rows, would skip a period."""
    _refuse_gaps(labels, _counts(labels, clock_of(labels)), "Lags")


def are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= 1700 and values.max() <= 2200)


def decoded(labels: pd.Index) -> pd.Index:
    """Whole numbers such as 19904, 199012 and 19901231 as quarters, months and days."""
    if labels.dtype.kind not in "iuf" or len(labels) < 2 or isinstance(labels, pd.RangeIndex):
        return labels
    codes = labels.to_numpy(float, na_value=np.nan)
    for base, frequency, most in ((10, "Q", 4), (100, "M", 12), (10_000, "D", 1231)):
        years, rest = np.divmod(codes, base)
        if not (
            are_years(years) and (rest % 1 == 0).all() and 1 <= rest.min() <= rest.max() <= most
        ):
            continue
        if frequency == "D":
            dates = pd.to_datetime(codes.astype(int).astype(str), format="%Y%m%d", errors="coerce")
            return labels if dates.hasnans else dates.rename(labels.name)
        ordinals = ((years - 1970) * most + rest - 1).astype(int)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency, name=labels.name)
    return labels


def encoded(times: pd.Index) -> pd.Index:
    """The numbers that `decoded` reads as these times."""
    layout = (
        {"Q": "%Y%q", "M": "%Y%m"}[times.freqstr[0]]
        if isinstance(times, pd.PeriodIndex)
        else "%Y%m%d"
    )
    return times.strftime(layout).astype(int).rename(times.name)


def from_text(labels: pd.Index) -> pd.Index:
    """Text such as 1959Q1, 1959m12, 1959-12 and 1959-12-31 as times; other labels as they are."""
    if pd.api.types.infer_dtype(labels) != "string" or labels.hasnans or labels.empty:
        return labels
    clock = clock_of(labels)
    if clock is None or not are_years(np.array([int(text[:4]) for text in labels])):
        return labels
    if letter := re.search("[QM]", labels[0].upper()):
        ordinals = clock - 1970 * (4 if letter[0] == "Q" else 12) - 1
        return pd.PeriodIndex.from_ordinals(ordinals, freq=letter[0], name=labels.name)
    return pd.to_datetime(labels, format="ISO8601")


def as_text(times: pd.Index, like: pd.Index) -> pd.Index:
    """Times written as the labels are that `from_text` read."""
    if isinstance(times, pd.PeriodIndex):
        between, width = like[-1][4:].rstrip("0123456789"), min(map(len, like)) - 4
        parts = times.quarter if "Q" in between.upper() else times.month
        digits = width - len(between)
        texts = [f"{y}{between}{k:0{digits}}" for y, k in zip(times.year, parts, strict=True)]
    else:
        between = "T" if "T" in like[-1] else " "
        texts = [time.isoformat(between)[: len(like[-1])] for time in times]
    return pd.Index(texts, name=like.name)


def _refuse_gaps(labels: pd.Index, counts: np.ndarray, what: str) -> None:
    if (gaps := np.diff(counts) > 1).any():
        before, after = labels[gaps.argmax() :][:2]
        raise DataError(
            f"{what} need consecutive periods, but those between {before} and {after} are absent "
            f"or were dropped for missing values ({counted(int(gaps.sum()), 'gap')} in all). "
            f"Fill them in, or keep one unbroken stretch. {_RENUMBER}"
        )


def clock_of(labels: pd.Index) -> np.ndarray | None:
    """The labels as numbers that are evenly spaced if the periods are, or None."""
    labels = decoded(labels)
    kind = pd.api.types.infer_dtype(labels)
    if kind == "string" and all(re.fullmatch(r"\d{4}[-/ ]?[QqMm]\d\d?", text) for text in labels):
        per_year = 4 if "q" in labels[0].lower() else 12
        return np.array([int(t[:4]) * per_year + int(re.split("[QqMm]", t)[1]) for t in labels])
    if kind == "string" and all(re.fullmatch(r"\d{4}(-\d\d[-\d:T ]*)?", text) for text in labels):
        labels = pd.to_datetime(labels, format="ISO8601", errors="coerce")
    elif kind in ("date", "datetime"):
        labels = pd.DatetimeIndex(labels)
    if isinstance(labels, pd.MultiIndex) or labels.hasnans:
        return None
    if isinstance(labels, pd.PeriodIndex):
        return np.asarray(labels.astype("int64"))
    if isinstance(labels, pd.DatetimeIndex):
        return _calendar(labels)
    return labels.to_numpy(float) if labels.dtype.kind in "iuf" else None


def _calendar(dates: pd.DatetimeIndex) -> np.ndarray:
    """In months, weekdays or days where the dates keep to those, else in seconds."""
    local = dates.tz_localize(None)
    if (local != local.normalize()).any() and len(set(local.time)) > 1:
        return np.asarray((dates - dates.min()).total_seconds())
    days = local.to_numpy().astype("datetime64[D]")
    months = days.astype("datetime64[M]").astype(int)
    if len(set(months)) == len(set(days)) and (local.day.nunique() == 1 or np.ptp(local.day) <= 5):
        return np.asarray(months)
    return np.busday_count(days.min(), days) if np.is_busday(days).all() else days.astype(int)


def _check_order(labels: pd.Index, clock: np.ndarray) -> None:
    if (repeated := pd.Index(clock).duplicated()).any():
        raise DataError(
            f"The time {labels[repeated.argmax()]} labels more than one row. Keep one row for "
            f"each period; SUR and TVP take long data by from_panel. {_RENUMBER}"
        )
    if (backwards := np.diff(clock) < 0).any():
        at = int(backwards.argmax())
        raise DataError(
            f"The rows are not in the order of time: {labels[at + 1]} follows {labels[at]}. Sort "
            f"them, or name the column of times with time=. {_RENUMBER}"
        )


def _unreadable(labels: pd.Index) -> DataError:
    return DataError(
        f"Column {labels.name!r} holds values such as {labels[0]!r}, whose order in time is not "
        "clear. Convert it to numbers or dates."
    )
