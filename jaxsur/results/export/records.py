"""Tables for other programs to read: CSV and JSON, with every digit."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsur.results.export.text import label


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    cell = re.sub(r"\r(?!\n)", "\n", cell)  # csv would leave it unquoted, to start a new row
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """The index as the first columns, and every column with a name of its own."""
    names: list[str] = []
    for name in (*frame.index.names, *frame.columns):
        name = "row" if name is None else name if isinstance(name, str) else label(name)
        while name in names:
            name += "_"
        names.append(name)
    stubs = frame.index.nlevels
    return frame.set_axis(names[stubs:], axis=1).rename_axis(index=names[:stubs]).reset_index()


def csv_text(frame: pd.DataFrame) -> str:
    flat = _flat(frame)
    for name, dtype in flat.dtypes.items():
        if dtype.kind == "O":
            flat[name] = flat[name].map(lambda c: as_text(c) if isinstance(c, str) else c)
    text: str = flat.rename(columns=as_text).to_csv(index=False, lineterminator="\n")
    return text.removesuffix("\n")


def json_rows(frame: pd.DataFrame) -> str:
    return json_text(_flat(frame).to_dict("records"))


def json_text(document: Any) -> str:
    return json.dumps(_plain(document), indent=2, allow_nan=False, default=label)


def _plain(value: Any) -> Any:
    """Python's own types, with null for the numbers that JSON lacks."""
    if isinstance(value, Mapping) or hasattr(value, "to_dict"):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is pd.NA or value is pd.NaT:
        return None
    return None if isinstance(value, float) and not math.isfinite(value) else value
