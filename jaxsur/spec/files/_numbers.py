"""Numbers written with a decimal point or a decimal comma, and with thousands separators."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

_SPACES = " \xa0\u202f\u2009'’"
OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    mark, other = re.escape(decimal), re.escape(OTHER[decimal])
    grouped = rf"[1-9]\d{{0,2}}(?P<by>[{other}{_SPACES}])\d{{3}}(?:(?P=by)\d{{3}})*"
    indian = rf"[1-9]\d?(?:{other}\d\d)+{other}\d{{3}}" if decimal == "." else "(?!)"
    plain = rf"(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?|inf|infinity"
    return re.compile(rf"[+\-−–]?(?:{plain}|(?:{grouped}|{indian})(?:{mark}\d*)?)", re.A | re.I)


_PATTERNS = {mark: _pattern(mark) for mark in OTHER}
_TO_PLAIN = {
    mark: str.maketrans(f"{mark}−–", ".--", f"{other}{_SPACES}") for mark, other in OTHER.items()
}


class Evidence(NamedTuple):
    """What the distinct texts of a column say about its decimal mark."""

    numbers: int
    votes: dict[str, int]  # for each mark, the texts that only it can read
    either: set[str]  # such as 1.234, which the two marks read differently

    @property
    def mark(self) -> str | None:
        return max(self.votes, key=self.votes.__getitem__) if any(self.votes.values()) else None


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def plain(text: str, decimal: str) -> str | None:
    """A number as Python writes it, or None if `text` is none with this decimal mark."""
    return text.translate(_TO_PLAIN[decimal]) if _PATTERNS[decimal].fullmatch(text) else None


def weigh(texts: Iterable[str]) -> Evidence:
    numbers, votes, either = 0, dict.fromkeys(OTHER, 0), set()
    with_point, with_comma = (pattern.fullmatch for pattern in _PATTERNS.values())
    for text in texts:
        point, comma = with_point(text), with_comma(text)
        if not (point or comma):
            continue
        numbers += 1
        if not (point and comma):
            votes["." if point else ","] += 1
        elif "." in text or "," in text:
            either.add(text)
    return Evidence(numbers, votes, either)


def slips(texts: Collection[str], either: set[str], decimal: str) -> set[str]:
    """Texts such as 1,234 among 0.512 and 1.733: as likely a slip of the finger as a thousand."""
    other = OTHER[decimal]
    suspects = {text for text in either if other in text}
    if not suspects:
        return suspects
    rest = [text for text in texts if text not in suspects and plain(text, decimal)]
    if any(other in text for text in rest):
        return set()
    unlike = re.compile(rf"{re.escape(decimal)}\d{{3}}|\d{{4}}")
    return suspects if any(map(unlike.search, rest)) else set()
