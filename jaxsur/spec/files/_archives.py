"""Compressed files and zip archives, unpacked in memory up to a limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from jaxsur.errors import DataError
from jaxsur.spec.files._layout import ABOUT

ALWAYS = 100_000_000  # bytes that any file may unpack to
LARGEST = 1_000_000_000
RATIO = 100  # between those, of the unpacked size to the file's
_DEEPEST = 3  # a zip may hold an .rds, which is compressed itself
_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_OTHERS = re.compile(rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ][0 ]", re.S)
_WORKBOOK = {"[Content_Types].xml", "xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_TABLES = re.compile(
    r".*\.(csv|tsv|tab|txt|dat|xls[xmb]?|ods|dta|parquet|z?sav|sas7bdat|xpt|rds|rda|rdata|gz|zip)",
    re.I,
)


def limit(packed: int) -> int:
    """The most bytes that a file of this size may unpack to."""
    return min(LARGEST, max(ALWAYS, RATIO * packed))


def check_size(size: float, most: int, name: str) -> None:
    if size > most:
        raise DataError(
            f"{name} unpacks to more than {most / 1e6:,.0f} MB, the limit for a compressed file of "
            "its size. If you trust it, unpack it or save it uncompressed, as CSV or with R's "
            "saveRDS(compress = FALSE), and read that."
        )


def unpack(content: bytes, name: str) -> tuple[bytes, str]:
    """The table inside, and its name for messages. Any other content is returned as it is."""
    most = limit(len(content))
    for _ in range(_DEEPEST + 1):
        if _OTHERS.match(content):
            break
        opener = next((own for start, own in _STREAMS.items() if re.match(start, content)), None)
        if opener is not None:
            content = _read(opener(io.BytesIO(content)), most, name)
            continue
        if not (content.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(content))):
            return content, name
        archive = zipfile.ZipFile(io.BytesIO(content))
        if _WORKBOOK.intersection(archive.namelist()):
            size = sum(entry.file_size for entry in archive.infolist())
            check_size(size, max(most, RATIO * len(content)), name)
            return content, name
        entry = _only_table(archive, name)
        check_size(entry.file_size, most, name)
        content, name = _read(archive.open(entry), most, name), f"{name}/{entry.filename}"
    raise DataError(f"{name} is compressed in a way that is not read. Unpack it first.")


def _read(stream: Any, most: int, name: str) -> bytes:
    """Sizes that a file declares may be false, so the bytes are counted."""
    unpacked = io.BytesIO()
    with stream:
        while part := stream.read(2**22):
            check_size(unpacked.tell() + len(part), most, name)
            unpacked.write(part)
    return unpacked.getvalue()


def _only_table(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    """The one file that is data, beside such as the World Bank's metadata or a README."""
    files = [
        (entry, PurePosixPath(entry.filename).name)
        for entry in archive.infolist()
        if not entry.is_dir() and not re.search(r"(^|/)(__MACOSX/|\.[^./]|~\$)", entry.filename)
    ]
    files = [(entry, own) for entry, own in files if _TABLES.fullmatch(own)] or files
    files = [(entry, own) for entry, own in files if not ABOUT.search(own)] or files
    if not files:
        raise DataError(f"{name} is an empty archive. Download it again.")
    if len(files) > 1:
        listed = ", ".join(repr(entry.filename) for entry, _ in files[:12])
        raise DataError(f"{name} holds {len(files):,} files: {listed}. Unpack it, and read one.")
    return files[0][0]
