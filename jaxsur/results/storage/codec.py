"""Python, NumPy and pandas values as JSON, with large arrays set aside. It runs no code.

An object with the key "$" is a value of the type that the key names. Files hold these forms, so
they may be added to but never changed.
"""

import datetime
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

_MOST_INLINE = 64  # elements; a variable of its own costs a file about as much
_SINGLETONS = {"NA": pd.NA, "NaT": pd.NaT}
_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "float": float,
    "decimal": Decimal,
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "missing": _SINGLETONS.__getitem__,
}


class Encoder:
    """`store` puts an array of numbers somewhere, and returns plain data that will find it."""

    def __init__(self, store: Callable[[np.ndarray], Any]) -> None:
        self._store = store

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, pd.DataFrame):
            columns = [value.iloc[:, j].array for j in range(value.shape[1])]
            return self._tagged("frame", index=value.index, names=value.columns, columns=columns)
        if isinstance(value, pd.Series):
            return self._tagged("series", index=value.index, values=value.array)
        if isinstance(value, pd.Index):
            return self._index(value)
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return self._column(value)
        if isinstance(value, Mapping):
            if all(isinstance(key, str) and key != "$" for key in value):
                return {key: self(item) for key, item in value.items()}
            return self._tagged("mapping", keys=list(value), values=list(value.values()))
        if isinstance(value, tuple):
            return self._tagged("tuple", values=list(value))
        if isinstance(value, list | range):
            return [self(item) for item in value]
        return self._scalar(value)

    def _tagged(self, kind: str, /, **parts: Any) -> dict[str, Any]:
        return {"$": kind, **{name: self(part) for name, part in parts.items()}}

    def _scalar(self, value: Any) -> Any:
        for name, singleton in _SINGLETONS.items():
            if value is singleton:
                return self._tagged("missing", text=name)
        timed = (datetime.datetime, datetime.timedelta, np.datetime64, np.timedelta64)
        if isinstance(value, (*timed, pd.Period, pd.Interval)):
            return self._tagged("element", of=pd.Index([value]).array)
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not math.isfinite(value):
            return self._tagged("float", text=str(value))
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, bytes):
            return self._tagged("bytes", text=value.hex())
        for kind in (Decimal, datetime.date, datetime.time):
            if isinstance(value, kind):
                return self._tagged(kind.__name__.lower(), text=str(value))
        return str(value)  # a label of the user's own class

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        if array.dtype.kind in "mM":
            return self._tagged("times", dtype=array.dtype.name, counts=array.astype(np.int64))
        if array.dtype.kind not in "biuf":
            return self._tagged("objects", shape=[*array.shape], values=array.ravel().tolist())
        if array.dtype.itemsize > 8:
            array = array.astype(np.float64)
        # Sums round by the order of their terms, so the layout in memory is kept too.
        order = np.argsort(np.negative(array.strides), kind="stable").tolist()
        form = self._tagged("array", dtype=array.dtype.name, shape=[*array.shape], order=order)
        if array.size <= _MOST_INLINE:
            return form | {"values": self(array.ravel().tolist())}
        return form | {"stored": self._store(array)}

    def _index(self, index: pd.Index) -> dict[str, Any]:
        if isinstance(index, pd.MultiIndex):
            levels = [index.get_level_values(level) for level in range(index.nlevels)]
            return self._tagged("levels", levels=levels)
        if isinstance(index, pd.RangeIndex):
            limits = [index.start, index.stop, index.step]
            return self._tagged("range", name=index.name, limits=limits)
        frequency = index.freqstr if isinstance(index, pd.DatetimeIndex) else None
        return self._tagged("index", name=index.name, values=index.array, frequency=frequency)

    def _column(self, values: Any) -> dict[str, Any]:
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            parts = {"codes": values.codes, "categories": dtype.categories}
            return self._tagged("categorical", ordered=bool(dtype.ordered), **parts)
        if isinstance(dtype, pd.PeriodDtype):
            return self._tagged("periods", frequency=values.freqstr, ordinals=values.asi8)
        if isinstance(dtype, pd.DatetimeTZDtype):
            utc = np.asarray(values.tz_convert(None))
            return self._tagged("zoned", zone=_zone_name(dtype.tz), utc=utc)
        if isinstance(dtype, pd.IntervalDtype):
            ends = {"left": values.left, "right": values.right}
            return self._tagged("intervals", closed=values.closed, **ends)
        if dtype.kind in "biuf" and type(dtype).__name__ not in ("NumpyEADtype", "SparseDtype"):
            filled = values.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
            return self._tagged("nullable", values=filled, missing=np.asarray(values.isna()))
        if (array := np.asarray(values)).dtype.kind != "O":
            return self._array(array)
        try:
            codes, distinct = pd.factorize(array)
        except TypeError:  # they cannot be hashed
            codes, distinct = np.arange(len(array)), array
        text = isinstance(dtype, pd.StringDtype)
        return self._tagged("labels", text=text, codes=codes, distinct=distinct.tolist())


def _zone_name(zone: Any) -> str:
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    return str(getattr(zone, "_filename", zone)).rpartition("zoneinfo/")[2]  # dateutil's has a path


class Decoder:
    """`fetch` returns the array for what an encoder's `store` returned."""

    def __init__(self, fetch: Callable[[Any], np.ndarray]) -> None:
        self._fetch = fetch

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self(item) for item in value]
        if not isinstance(value, dict):
            return value
        parts = {name: self(part) for name, part in value.items() if name != "$"}
        if "$" not in value:
            return parts
        if value["$"] in _FROM_TEXT:
            return _FROM_TEXT[value["$"]](parts["text"])
        if "stored" in parts:
            parts["values"] = self._fetch(parts.pop("stored"))
        return _FROM_PARTS[value["$"]](**parts)


def _array(dtype: str, shape: list[int], order: list[int], values: Any) -> np.ndarray:
    array = np.asarray(values, dtype).reshape(shape)
    return np.asarray(array.transpose(order), order="C").transpose(np.argsort(order).tolist())


def _objects(shape: list[int], values: list[Any]) -> np.ndarray:
    return np.fromiter(values, object, len(values)).reshape(shape)


def _labels(text: bool, codes: np.ndarray, distinct: list[Any]) -> Any:
    values = _objects([-1], [*distinct, None])[codes]
    return pd.Series(values).array if text else values


def _nullable(values: np.ndarray, missing: np.ndarray) -> Any:
    result = pd.array(values, copy=True)
    result[missing] = pd.NA
    return result


def _index(name: Any, values: Any, frequency: str | None) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    with suppress(ValueError):  # a custom calendar has no name that gives it back
        return index if frequency is None else pd.DatetimeIndex(index, freq=frequency)
    return index


def series(values: Any) -> pd.Series:
    """A column of exactly these values, in which pandas does not look for dates or text."""
    return pd.Series(values, dtype=values.dtype, copy=False)


def _frame(index: pd.Index, names: pd.Index, columns: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(series, columns))), pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(names, axis=1)


_FROM_PARTS: dict[str, Callable[..., Any]] = {
    "array": _array,
    "objects": _objects,
    "labels": _labels,
    "nullable": _nullable,
    "index": _index,
    "frame": _frame,
    "tuple": lambda values: tuple(values),
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "element": lambda of: pd.Index(of)[0],
    "times": lambda dtype, counts: counts.astype(dtype),
    "zoned": lambda zone, utc: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "periods": lambda frequency, ordinals: (
        pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).array
    ),
    "intervals": lambda closed, left, right: (
        pd.IntervalIndex.from_arrays(left, right, closed).array
    ),
    "categorical": lambda ordered, codes, categories: pd.Categorical.from_codes(
        codes, categories, ordered
    ),
    "series": lambda index, values: series(values).set_axis(index),
    "range": lambda name, limits: pd.RangeIndex(*limits, name=name),
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
}
