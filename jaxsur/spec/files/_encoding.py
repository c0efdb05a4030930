"""From the bytes of a text file to UTF-8."""

import codecs
import re

from jaxsur.errors import DataError, JaxsurWarning, SpecificationError, _warn
from jaxsur.spec.files._options import setting

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # first, as it begins with UTF-16's
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PAGES = "cp1252 is Western European, cp1250 Central European, cp1251 Cyrillic"
_BEYOND_ASCII = re.compile(rb"[\x80-\xff]+")


def to_utf8(content: bytes, name: str, encoding: str | None) -> bytes:
    """The text with no byte-order mark. A mark outranks `encoding`, which may serve many files."""
    encoding = next((own for mark, own in _MARKS if content.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(content[:4096])
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise SpecificationError(f"Unknown encoding (--encoding) {encoding!r}. {_PAGES}.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise DataError(
                f"{_quote(content, error.start, name)} is not {encoding} text. Correct it, or name "
                "the right encoding with encoding= (--encoding)."
            ) from None
        _refuse_binary(content, name)
        text = _western(content, name, error.start)
    content = text.lstrip("\ufeff").rstrip("\x1a").encode()
    _refuse_binary(content, name)
    return content


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if 4 * abs(even - odd) > len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_binary(content: bytes, name: str) -> None:
    if (at := content.find(0)) >= 0:
        raise DataError(
            f"{name} has a NUL byte in line {_line(content, at)}, so it is damaged or not text. "
            "Save it as CSV, Excel, Stata or Parquet."
        )


def _western(content: bytes, name: str, first: int) -> str:
    """Windows' Western code page, which is taken quietly only where its neighbour agrees."""
    doubtful = None
    for found in _BEYOND_ASCII.finditer(content):
        run, (start, end) = found[0], found.span()
        reading = run.decode("cp1252", "replace")
        # Other scripts come in long runs, and valid UTF-8 here means that encodings are mixed.
        if len(run) > 3 or "\ufffd" in reading or "\ufffd" not in run.decode("utf-8", "replace"):
            raise DataError(
                f"{_quote(content, first, name)} is not UTF-8, and its code page is not clear. "
                f"Save the file as 'CSV UTF-8', or name it, as in {setting('encoding', 'cp1251')}: "
                f"{_PAGES}."
            )
        in_word = content[start - 1 : start].isalpha() or content[end : end + 1].isalpha()
        agreed = reading == run.decode("cp1250", "replace") and (in_word or not reading.isalpha())
        if doubtful is None and not agreed and reading != "\xa0":
            doubtful = start
    if doubtful is not None:
        _warn(
            f"{_quote(content, doubtful, name, 'cp1252')} was read as cp1252, but other code pages "
            f"spell it otherwise. Confirm or change that with {setting('encoding', 'cp1252')}: "
            f"{_PAGES}.",
            JaxsurWarning,
        )
    return content.decode("cp1252")


def _line(content: bytes, at: int) -> int:
    return len(content[: at + 1].splitlines())


def _quote(content: bytes, at: int, name: str, encoding: str = "utf-8") -> str:
    """The line and the cell that hold a byte."""
    before = re.split(rb'[,;\t|"\r\n]', content[max(at - 30, 0) : at])[-1]
    after = re.split(rb'[,;\t|"\r\n]', content[at : at + 30])[0]
    return f"{name}, line {_line(content, at)}: {(before + after).decode(encoding, 'replace')!r}"
