"""SPSS and SAS files, through ReadStat."""

import datetime
import io
import re
from typing import Any

import pandas as pd

from jaxsur.spec.files import _archives
from jaxsur.spec.files._options import Options
from jaxsur.spec.files._typed import dates_as_text, finish, labelled

# Dates that are shown as a month, a quarter or a week, which the library leaves as counts.
_PERIODS = re.compile(r"QYR|MOYR|WKYR|MONYY|YYMM|MMYY|YYMON|YYQ|YEAR|WORDDAT")
_MONTHS = re.compile(r"MOYR|MONYY|YYMM(?!DD)|MMYY|YYMON")


def read_spss(content: bytes, name: str, options: Options) -> pd.DataFrame:
    return _read("read_sav", content, name, options)


def read_sas(content: bytes, name: str, options: Options) -> pd.DataFrame:
    reader = "read_xport" if content.startswith(b"HEADER") else "read_sas7bdat"
    return _read(reader, content, name, options)


def _read(reader: str, content: bytes, name: str, options: Options) -> pd.DataFrame:
    """The library makes user-missing and special missing values NaN."""
    import pyreadstat

    def read(**settings: Any) -> Any:
        return getattr(pyreadstat, reader)(
            io.BytesIO(content), encoding=options.encoding, **settings
        )

    _, about = read(metadataonly=True)
    width = max(8 * about.number_columns, 8)
    most = max(_archives.limit(len(content)), 8 * len(content))  # a value may be stored in a byte
    rows = max(about.number_rows or 0, 0)
    _archives.check_size(rows * width, most, name)
    forms = {key: form or "" for key, form in about.original_variable_types.items()}
    periods = [form for form in forms.values() if _PERIODS.match(form)]
    table, about = read(extra_date_formats=periods, row_limit=0 if rows else most // width + 1)
    _archives.check_size(len(table) * width, most, name)
    for key, column in list(table.items()):
        if column.dtype.kind in "iuf":
            column = _whole(column)
            if options.value_labels and key in about.variable_value_labels:
                column = labelled(column, about.variable_value_labels[key], options)
        elif column.dtype.kind == "M" or isinstance(_first(column), datetime.date):
            column = dates_as_text(pd.to_datetime(column), _period(forms.get(key, "")))
        table[key] = column
    return finish(table, name, options)


def _first(column: pd.Series) -> Any:
    return next(iter(column.dropna()), None)


def _period(form: str) -> str:
    return "q" if form.startswith(("QYR", "YYQ")) else "m" if _MONTHS.match(form) else "d"


def _whole(column: pd.Series) -> pd.Series:
    """These formats store every number as a float, but a year should print as 1990."""
    whole = ((column == column.round()) & (column.abs() < 2**53)).all()
    return column.astype("int64") if whole else column
