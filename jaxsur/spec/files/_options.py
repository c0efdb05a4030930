"""What the user has said about a file."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from jaxsur.errors import SpecificationError

# Shorter than pandas' list, in which "None" and "null" would swallow levels of a factor.
MISSING = ("", ".", "NA", "N/A", "#N/A", "NaN", "nan")
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass
class Options:
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None
    sheet: str | int | None = None
    day_first: bool | None = None
    na: Any = ()
    text: Any = ()
    value_labels: bool = True
    table: str | int | None = None
    keep_rows: Any = ()

    def __post_init__(self) -> None:
        self.na, self.text = _strings(self.na), _strings(self.text)
        if (mark := self.delimiter) is not None:
            mark = _DELIMITERS.get(str(mark), str(mark))
            valid = len(mark) == 1 and mark.isascii() and not mark.isalnum()
            self._check("delimiter", valid and mark not in '"\r\n\0', "a mark such as ';', or tab")
            self.delimiter = mark
        self._check("decimal", self.decimal in (None, ".", ","), "'.' or ','")
        valid = self.thousands in (None, ".", ",", "'", " ", "space")
        self._check("thousands", valid, "'.', ',', an apostrophe or space")
        if self.thousands in (".", ","):
            self._check("thousands", self.thousands != self.decimal, "other than the decimal mark")
            self.decimal = "," if self.thousands == "." else "."
        valid = self.header_row is None or _is_count(self.header_row)
        self._check("header_row", valid, "the number of a line, counted from 1")
        self._check("day_first", self.day_first in (None, True, False), "True or False")
        self._check("value_labels", self.value_labels in (None, True, False), "True or False")
        self._check("encoding", isinstance(self.encoding, str | None), "a name such as 'cp1252'")
        valid = self.table is None or type(self.table) is str or _is_count(self.table)
        self._check("table", valid, "a title, or a number counted from 1")
        rows = _several(self.keep_rows)
        self._check("keep_rows", all(map(_is_count, rows)), "numbers of lines, counted from 1")
        self.keep_rows = tuple(map(int, rows))

    def _check(self, name: str, valid: bool, expected: str) -> None:
        if not valid:
            raise SpecificationError(
                f"{name} (--{name.replace('_', '-')}) must be {expected}, not "
                f"{getattr(self, name)!r}."
            )

    @property
    def missing(self) -> frozenset[str]:
        return frozenset((*MISSING, *self.na))


def setting(name: str, value: object) -> str:
    """An option as it is given in Python and on the command line."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {value!r})"


def _is_count(value: object) -> bool:
    return isinstance(value, numbers.Integral) and int(value) >= 1


def _several(values: Any) -> tuple[Any, ...]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        return () if values is None else (values,)
    return tuple(values)


def _strings(values: Any) -> tuple[str, ...]:
    return tuple(str(value).strip() for value in _several(values))
