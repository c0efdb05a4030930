"""The name of the file that a table came from, which pandas carries along in its `attrs`."""

import os
from pathlib import PureWindowsPath
from typing import Any

import pandas as pd

_KEY = "jaxsur_file"


def bare_name(path: Any) -> str | None:
    """Without its folders, in any system's spelling, since a report is passed on to others."""
    if not isinstance(path, str | os.PathLike):
        return None
    # Bytes that are no text could not be saved.
    return PureWindowsPath(os.fsdecode(path)).name.encode(errors="replace").decode() or None


def mark(table: pd.DataFrame, source: Any) -> pd.DataFrame:
    """Note the name of a path or an open file. A stream has none."""
    path = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    table.attrs.pop(_KEY, None)  # Parquet keeps that of an earlier file
    if path != "<stdin>" and (name := bare_name(path)):
        table.attrs[_KEY] = name
    return table


def file_of(data: Any) -> str | None:
    return bare_name(data.attrs.get(_KEY)) if isinstance(data, pd.DataFrame) else None
