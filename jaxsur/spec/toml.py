"""Read a small TOML file, however an editor saved it, and say in one line what is wrong with it."""

import codecs
import datetime
import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from jaxsur.errors import SpecificationError

LARGEST_FILE = 4_000_000  # bytes
DEEPEST_NESTING = 8
_TOO_DEEP = f"nests tables or lists more than {DEEPEST_NESTING} deep"
# The UTF-32 mark begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The parser's time and memory grow with the square of the number of parts in a dotted key.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
_CAUSES = {
    "^```": "Delete the lines of backticks round the spec.",
    "[“”„‘’«»]": "It has curly quotes; retype them as straight ones.",
    "[\xa0\u2000-\u200f\u202f\u3000\ufeff]": "It has a no-break or invisible space; retype it.",
    "[−–—]": "It has a dash in place of a minus sign; retype it.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*-?\d+,\d": "Write numbers with a decimal point and no commas.",
    r"""^[^="']*[^\w\s.="'\[\]-][^="']*=|^[^="']*\w[ \[]+\w[^="']*=""": "Put quotes round the key.",
    r"=\s*[^\W\d]": "Put quotes round text.",
}


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    name = os.fspath(path)
    try:
        with open(path, "rb") as file:
            content = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise SpecificationError(f"Cannot read {name[:200]}: {error.strerror}.") from None
    if len(content) > LARGEST_FILE:
        raise SpecificationError(f"{name} is larger than a spec may be, {LARGEST_FILE:,} bytes.")
    text = re.sub(r"\r+\n?", "\n", _decode(content, name)).removesuffix("\x1a")
    try:
        if _LONG_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise SpecificationError(f"{name} {_TOO_DEEP}.") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1 if found else -1][:200]
        cause = next((say for sign, say in _CAUSES.items() if re.search(sign, line)), "")
        if other := re.search(r"\.(json|ya?ml|ini|xml|csv|py|r|do)$", name, re.I):
            cause = f'A spec is TOML, not {other[0]}: write lines like equations = ["y ~ x"].'
        shown = f": {line.strip()[:60]!r}" if line.strip() else ""
        message = f"{name} is not valid TOML. {str(error)[:200]}{shown}. {cause}"
        raise SpecificationError(message.strip()) from None


def _decode(content: bytes, name: str) -> str:
    encoding = next((code for mark, code in _MARKS.items() if content.startswith(mark)), "utf-8")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise SpecificationError(
            f"{name} is not UTF-8 text (see line {line}). Save it with the encoding UTF-8."
        ) from None
    if "\0" in text:
        raise SpecificationError(
            f"{name} is binary, or UTF-16 with no byte-order mark. Save it with the encoding UTF-8."
        )
    return text.lstrip("\ufeff")


def check_plain(value: object, where: str, depth: int = 0) -> None:
    """Refuse all but text, numbers and truth values, in shallow lists and tables."""
    if depth > DEEPEST_NESTING:
        raise SpecificationError(f"The spec {_TOO_DEEP}.")
    if isinstance(value, Mapping):
        for key, item in value.items():
            if not isinstance(key, str):
                raise SpecificationError(f"The keys of a spec are text, but it has {key!r}.")
            check_plain(item, key, depth + 1)
    elif isinstance(value, list | tuple):
        for item in value:
            check_plain(item, where, depth + 1)
    elif isinstance(value, int) and abs(value) >= 2**128:
        raise SpecificationError(f"{where[:60]!r} holds a whole number that is too large.")
    elif not isinstance(value, str | int | float | None):
        raise SpecificationError(
            f"{where[:60]!r} holds a {type(value).__name__}, but a spec holds only text, numbers, "
            "true, false, lists and tables."
            + " Put quotes round a date."
            * isinstance(value, datetime.date)
        )
