"""Stata and Parquet, and the steps of all formats whose columns have types."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsur.errors import DataError, JaxsurWarning, SpecificationError, _warn
from jaxsur.spec.files._columns import as_text, convert, tidy
from jaxsur.spec.files._observations import observations
from jaxsur.spec.files._options import Options


def read_parquet(content: bytes, name: str, options: Options) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content)).read().to_pandas()
    # An index that pandas saved is data if it has a name, or holds more than row numbers.
    if any(table.index.names) or table.index.dtype.kind not in "iu":
        keys = [key for key in table.index.names if key not in table.columns]
        levels = [n for n, key in enumerate(table.index.names) if key in keys]
        table = table.reset_index(level=levels, allow_duplicates=True) if levels else table
    return finish(table, name, options)


def read_stata(content: bytes, name: str, options: Options) -> pd.DataFrame:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            table = reader.read(convert_dates=False, convert_categoricals=False)
            labels = reader.value_labels()
            # pandas has no public way to a variable's format or to the name of its labels.
            formats, label_names = reader._fmtlist, reader._lbllist
    if any(issubclass(each.category, UnicodeWarning) for each in caught):
        _warn(f"{name} has text that is not UTF-8, which was read as Latin-1.", JaxsurWarning)
    for key, form, label_name in zip(list(table), formats, label_names, strict=True):
        column = table[key]
        if column.dtype.kind not in "iuf":
            continue
        # Stata's narrow integers would overflow in a user's arithmetic.
        column = column.astype(np.float64 if column.dtype.kind == "f" else np.int64)
        if unit := re.match(r"%-?(?:t([cCdmq])|d)", form):
            column = _dates(column, unit[1] or "d")
        elif options.value_labels and label_name in labels:
            column = labelled(column, labels[label_name], options)
        table[key] = column
    return finish(table, name, options)


def _dates(counts: pd.Series, unit: str) -> pd.Series:
    """Stata counts periods from the start of 1960."""

    def write(count: int) -> str:
        if unit == "q":
            return f"{1960 + count // 4}Q{count % 4 + 1}"
        if unit == "m":
            return f"{1960 + count // 12}M{count % 12 + 1:02d}"
        moment = np.datetime64("1960-01-01") + np.timedelta64(count, "D" if unit == "d" else "ms")
        return str(moment).replace("T", " ").removesuffix(".000")

    if unit == "C":  # with leap seconds, which no calendar here has; the counts sort rightly
        return counts
    return counts.map({count: write(int(count // 1)) for count in counts.dropna().unique()})


def dates_as_text(moments: pd.Series, period: str = "d") -> pd.Series:
    """Dates in the spelling of all formats: as quarters ("q"), months ("m"), or days and times."""
    if period == "q":
        return moments.dt.to_period("Q").astype(str).where(moments.notna())
    if period == "m":
        return moments.dt.strftime("%YM%m")
    return moments.astype(str).where(moments.notna())


def labelled(codes: pd.Series, labels: dict[Any, str], options: Options) -> pd.Series:
    """A factor if every value has a label. One label, such as 99 "refused", does not make one."""
    absent = [c for c, label in labels.items() if as_text(c) in options.na or label in options.na]
    codes = codes.mask(codes.isin(absent))
    used = sorted(codes.dropna().unique())
    if not used or not all(code in labels for code in used):
        return codes
    names = [tidy(labels[code]) for code in used]
    times = Counter(names)
    names = [
        name if times[name] == 1 else f"{name} ({as_text(code)})"
        for name, code in zip(names, used, strict=True)
    ]
    return pd.Series(pd.Categorical(codes, used).rename_categories(names), codes.index)


def finish(table: pd.DataFrame, name: str, options: Options) -> pd.DataFrame:
    """The observations, with their rows numbered from 1."""
    if len(table) == 0:
        raise DataError(f"{name} has no rows of data.")
    if options.table not in (None, 1, "1"):
        raise SpecificationError(f"{name} holds one table. Leave out table= (--table).")
    table = table.set_axis(pd.Index(list(map(as_text, table.columns))), axis=1)
    table = table.set_axis(pd.RangeIndex(1, len(table) + 1))

    def build(rows: Sequence[int]) -> pd.DataFrame:
        own = table if len(rows) == len(table) else _without_lost_levels(table, table.loc[rows])
        return convert(own, options, "row", typed=True)

    return observations(build, range(1, len(table) + 1), options, name, "row")


def _without_lost_levels(whole: pd.DataFrame, part: pd.DataFrame) -> pd.DataFrame:
    """The label of a row that was left out is no level of its factor."""
    for j, kind in enumerate(part.dtypes):
        if isinstance(kind, pd.CategoricalDtype):
            lost = set(whole.iloc[:, j].dropna()).difference(part.iloc[:, j])
            part.isetitem(j, part.iloc[:, j].cat.remove_categories(list(lost)))
    return part
