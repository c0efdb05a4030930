"""From a path or an open file to a table, by the reader that its content calls for."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsur.errors import DataError, JaxsurError, SpecificationError
from jaxsur.spec.files._archives import unpack
from jaxsur.spec.files._options import Options
from jaxsur.spec.files._r import read_r
from jaxsur.spec.files._spss_sas import read_sas, read_spss
from jaxsur.spec.files._text import read_text
from jaxsur.spec.files._typed import read_parquet, read_stata
from jaxsur.spec.files._workbook import read_workbook
from jaxsur.spec.origin import mark

# What it is, how it starts, the suffixes that promise it, and its reader. Many a ".xls" is text.
_FORMATS = (
    ("a workbook", rb"PK\x03\x04|\xd0\xcf\x11\xe0", (".xlsx", ".xlsm", ".ods"), read_workbook),
    ("a Stata file", rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01", (".dta",), read_stata),
    ("a Parquet file", rb"PAR1[\x00-\x1f]", (".parquet",), read_parquet),
    ("an SPSS file", rb"\$FL[23]@\(#\)", (".sav", ".zsav"), read_spss),
    (
        "a SAS file",
        rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
        (".sas7bdat", ".xpt"),
        read_sas,
    ),
    (
        "an R file",
        rb"(RD[XAB][23]\n)?([XB]\n(\x00|[\x02\x03]\x00)|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n)",
        (".rds",),
        read_r,
    ),
)


def load(source: Any, options: Options, name: str | None = None) -> pd.DataFrame:
    is_path = isinstance(source, str | os.PathLike)
    if not (is_path or hasattr(source, "read")):
        raise SpecificationError(
            f"The source must be a path or an open file, not {type(source).__name__}."
        )
    name = name or str(os.fspath(source) if is_path else getattr(source, "name", "the file"))
    try:
        content = Path(os.path.expanduser(source)).read_bytes() if is_path else source.read()
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {name}: {getattr(error, 'strerror', 0) or error}.") from None
    if isinstance(content, str):
        content = content.encode("utf-8-sig", "replace")
    with _damage(name, "a compressed file"):
        content, name = unpack(content, name)
    found = [each for each in _FORMATS if re.match(each[1], content)]
    if not found and b"\0" in content[:4096] and not content.startswith((b"\xff\xfe", b"\xfe\xff")):
        found = [each for each in _FORMATS if name.lower().endswith(each[2])]
    if not found:
        return mark(read_text(content, name, options), source)
    kind, _, _, reader = found[0]
    with _damage(name, kind):
        return mark(reader(content, name, options), source)


@contextmanager
def _damage(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (JaxsurError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # the libraries raise every kind for a damaged file
        reason = " ".join(str(error).split())[:100].rstrip(".")
        raise DataError(
            f"Cannot read {name} as {kind} ({reason}). It may be cut short, locked with a password "
            "or of another kind: save it again, or as CSV."
        ) from None
