"""R's .rds and .RData files, through rdata, which runs no R code."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur.errors import DataError
from jaxsur.spec.files import _archives
from jaxsur.spec.files._options import Options
from jaxsur.spec.files._typed import dates_as_text, finish, labelled

_REMEDY = "In R, save one data frame of plain columns: saveRDS(as.data.frame(x), 'x.rds')."


class _Object(NamedTuple):
    """A value of R that has a class."""

    value: Any
    attributes: dict[str, Any]

    def inherits(self, *classes: str) -> bool:
        return not set(classes).isdisjoint(self.attributes["class"])


class _EveryClass(dict[Any, Any]):
    """Keeps the attributes, which the library drops for such as dates and value labels."""

    def get(self, key: Any, default: Any = None) -> Any:
        return _Object


def read_r(content: bytes, name: str, options: Options) -> pd.DataFrame:
    import rdata

    workspace = content.startswith(b"RD")
    constructors = _limited(rdata.parser.DEFAULT_ALTREP_MAP, _archives.limit(len(content)), name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of encodings and classes, which are checked below
        parsed = rdata.parser.parse_data(content, altrep_constructor_dict=constructors)
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        saved = rdata.conversion.convert(parsed, _EveryClass(), default_encoding=encoding)
    objects = saved.values() if workspace else [saved]
    frames = [own for own in objects if isinstance(own, _Object) and own.inherits("data.frame")]
    if len(frames) != 1:
        raise DataError(f"{name} holds {len(frames) or 'no'} data frames. {_REMEDY}")
    columns, attributes = frames[0]
    if len(columns) != len(attributes.get("names", ())):
        raise DataError(f"{name} has two columns of one name. Rename one in R.")
    table = pd.DataFrame(
        {
            str(key): _column(own, options, f"{name}, column {str(key)!r}")
            for key, own in columns.items()
        }
    )
    labels = attributes["row.names"]
    # Names of rows are data, unless they are the numbers that a subset kept.
    if labels.dtype.kind in "UO" and not all(str(label).isdecimal() for label in labels):
        table.insert(0, "rownames", labels.tolist(), allow_duplicates=True)
    return finish(table, name, options)


def _limited(constructors: Any, most: int, name: str) -> dict[bytes, Any]:
    """R stores 1:1e9 in a few bytes, so sequences count towards the limit on unpacking."""
    size = 0.0

    def counting(construct: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def expand(state: Any) -> Any:
            nonlocal size
            size += 8 * abs(state.value[0])
            _archives.check_size(size, most, name)
            return construct(state)

        return expand

    return {
        key: counting(own) if key.startswith(b"compact_") else own
        for key, own in constructors.items()
    }


def _column(saved: Any, options: Options, where: str) -> pd.Series:
    if not isinstance(saved, _Object):
        return _plain(saved, where)
    column, attributes = _plain(saved.value, where), saved.attributes
    if saved.inherits("factor"):
        levels = {n: level for n, level in enumerate(attributes["levels"], 1) if level is not None}
        return labelled(column.where(column.isin(levels)), levels, options)
    if saved.inherits("Date"):
        return dates_as_text(pd.to_datetime(column // 1, unit="D"))
    if saved.inherits("POSIXct"):
        zone = str(next(iter(attributes.get("tzone", ())), "")) or "UTC"
        moments = pd.to_datetime(column.round(3), unit="s", utc=True)
        return dates_as_text(moments.dt.tz_convert(zone).dt.tz_localize(None))
    if saved.inherits("yearmon", "yearqtr"):
        months = (column * 12).round()
        days = pd.to_datetime(100 * (months // 12) + months % 12 + 1, format="%Y%m")
        return dates_as_text(days, "m" if saved.inherits("yearmon") else "q")
    if saved.inherits("integer64"):  # the bits of whole numbers, stored as floats
        whole = pd.Series(np.asarray(saved.value).view(np.int64))
        return whole.mask(whole == np.iinfo(np.int64).min)
    if "labels" in attributes and column.dtype.kind in "if":
        return _haven(column, attributes, options)
    return column


def _haven(column: pd.Series, attributes: dict[str, Any], options: Options) -> pd.Series:
    """A variable that the haven package read from Stata or SPSS."""
    absent = column.isin(np.asarray(attributes.get("na_values", ())))
    if "na_range" in attributes:
        absent |= column.between(*np.asarray(attributes["na_range"]))
    column, codes = column.mask(absent), attributes["labels"]
    if not options.value_labels or not hasattr(codes, "coords"):
        return column
    names = codes.coords[codes.dims[0]].values.tolist()
    return labelled(column, dict(zip(codes.values.tolist(), names, strict=True)), options)


def _plain(values: Any, where: str) -> pd.Series:
    if isinstance(
        values, list | dict
    ):  # a list in each cell, which stops only a model that uses it
        return pd.Series([[cell] for cell in values], dtype=object)
    values = getattr(values, "values", values)  # one with names or dimensions is labelled
    if not isinstance(values, np.ndarray) or values.size != len(values):
        raise DataError(f"{where} is a matrix or a table. {_REMEDY}")
    values = values.reshape(-1)
    if np.ma.is_masked(values):
        kind = object if values.dtype == bool else float
        return pd.Series(values.astype(kind).filled(np.nan))
    values = np.asarray(values)
    if values.dtype.kind == "f":  # R's NA is a kind of NaN whose every use makes NumPy warn
        values = np.where(np.isnan(values), np.nan, values)
    if values.dtype.kind in "OS" and any(isinstance(cell, bytes) for cell in values):
        raise DataError(f"{where} is not UTF-8. Name its encoding with encoding= (--encoding).")
    return pd.Series(values.astype(np.int64) if values.dtype.kind == "i" else values)
