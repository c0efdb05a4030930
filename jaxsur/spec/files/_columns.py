"""From cells to columns of numbers, dates or text. What is in doubt stays text, and is marked."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxsur.spec.files import _dates, _numbers
from jaxsur.spec.files._options import Options, setting
from jaxsur.spec.table import Doubt, Unread

# Among words these may be words, such as the symbol of sodium.
_MISSING_NUMBERS = {"na", "n/a", "n.a.", "#n/a", "#na", "#nv", "nan", "<na>", "null"}
_MISSING_MARKS = re.compile(r"\.\.|:( ?[a-z]{1,4})? ?(@[A-Z])?")  # the World Bank's and Eurostat's
_TRUTHS = {"true": True, "false": False}
_SAMPLE = 1000  # distinct texts, enough to tell that a column holds words


def tidy(text: str) -> str:
    text = text.strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text.strip("\u200b\ufeff"))


def as_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return tidy(str(cell))


def convert(
    table: pd.DataFrame,
    options: Options,
    unit: str,
    *,
    points: bool = False,
    typed: bool = False,
) -> pd.DataFrame:
    """Read the columns that still hold text.

    `unit` is what messages call a row. With `points`, 1.234 has a decimal point unless the file
    shows otherwise. A `typed` format tells numbers from text itself.
    """
    names = list(table.columns)
    table = table.set_axis(range(len(names)), axis=1)
    cells, marks = {}, set()
    for j, name in enumerate(names):
        column = table[j]
        if name in options.text:
            table[j] = _Cells(column, {""}, options, unit).as_written()
        elif pd.api.types.is_string_dtype(column.dtype):
            if typed and pd.api.types.infer_dtype(column) != "string":
                continue
            missing = {"", *options.na} if typed else options.missing
            cells[j] = _Cells(column, missing, options, unit)
            if not typed or options.decimal:
                marks.add(cells[j].weigh())
        elif not typed and column.dtype.kind == "f" and shows_points(column):
            marks.add(".")
    marks.discard(None)
    for j, own in cells.items():
        table[j] = own.numbers(marks, points) if own.evidence else own.words()
    plain = (_numbers.plain(code, options.decimal or ".") or code for code in options.na)
    codes = pd.to_numeric(pd.Series(list(plain), dtype=object), errors="coerce").dropna()
    for j in table.columns if len(codes) else ():
        if table[j].dtype.kind in "iuf":
            table[j] = table[j].mask(table[j].isin(codes))
    return table.set_axis(pd.Index(names), axis=1)


def shows_points(column: pd.Series) -> bool:
    """Whether some number cannot have been written with a point between thousands."""
    size = np.abs(column.to_numpy(float))
    size = size[np.isfinite(size)]
    size = size[size != size.round()]
    return bool(((size < 1) | (size >= 1000) | (np.abs(size.round(3) - size) > 1e-9)).any())


class _Cells:
    """A column by its distinct cells: text, or numbers that a workbook stored as such."""

    def __init__(
        self, column: pd.Series, missing: Collection[str], options: Options, unit: str
    ) -> None:
        self.index, self.options, self.unit = column.index, options, unit
        self.codes, distinct = pd.factorize(column)
        cells = [tidy(cell) if isinstance(cell, str) else cell for cell in distinct.tolist()]
        self.cells: list[Any] = [None if cell in missing else cell for cell in cells]
        self.texts = list(dict.fromkeys(cell for cell in self.cells if isinstance(cell, str)))
        self.evidence: _numbers.Evidence | None = None

    def weigh(self) -> str | None:
        """See whether most cells are numbers, and return the decimal mark that they show."""
        if any(isinstance(cell, bool) for cell in self.cells):
            self.cells = [str(cell) if isinstance(cell, bool) else cell for cell in self.cells]
            self.texts = [cell for cell in self.cells if isinstance(cell, str)]
        stored = sum(not isinstance(cell, str | None) for cell in self.cells)
        unmarked = [text for text in self.texts if not _MISSING_MARKS.fullmatch(text)]
        texts = [text for text in unmarked if text.lower() not in _MISSING_NUMBERS]
        if not stored and unmarked and not any(map(_numbers.is_number, texts[:_SAMPLE])):
            return None
        evidence = _numbers.weigh(texts)
        if 2 * (stored + evidence.numbers) < stored + len(texts):
            return None
        absent = set(self.texts).difference(texts)
        self.cells = [None if cell in absent else cell for cell in self.cells]
        self.texts, self.evidence = texts, evidence
        return evidence.mark

    def numbers(self, marks: set[Any], points: bool) -> pd.Series:
        """`marks` are the decimal marks that the file's columns show."""
        assert self.evidence is not None
        mark, either = self.options.decimal or self.evidence.mark, self.evidence.either
        if mark is None and len(marks) == 1:
            (mark,) = marks
        elif mark is None and points and not any("," in text for text in either):
            mark = "."
        if mark is None:
            unclear = either
        else:
            unclear = set() if self.options.decimal else _numbers.slips(self.texts, either, mark)
        advice = (
            f"Say which the decimal mark is, with {setting('decimal', '.')} or "
            f"{setting('decimal', ',')}."
        )
        doubt = Doubt(
            "has a decimal mark or a thousands separator in", advice, self.unit, ambiguous=True
        )
        doubts = dict.fromkeys(unclear, doubt)
        advice = (
            "Make it a number or a missing value, or declare it missing with na= (--na); if the "
            "column is a factor, write C({name})."
        )
        stray = Doubt("looks numeric but has the text", advice, self.unit)
        advice = f"Correct it, or change the decimal mark from {setting('decimal', mark)}."
        foreign = stray._replace(advice=advice)
        new = {}
        for text in self.texts:
            if text in unclear:
                continue
            if (number := _numbers.plain(text, mark or ".")) is None:
                doubts[text] = foreign if _numbers.is_number(text) else stray
            else:
                new[text] = number
        if doubts:
            return self._text(new, doubts)
        values = pd.Series([new.get(cell, cell) for cell in self.cells], dtype=object)
        return self._spread(pd.to_numeric(values))

    def words(self) -> pd.Series:
        if self.texts and all(str(cell).lower() in _TRUTHS for cell in self.cells if cell):
            truths = [np.nan if c is None else _TRUTHS.get(str(c).lower(), c) for c in self.cells]
            return self._spread(pd.Series(truths, dtype=object)).infer_objects()
        if not any(map(_dates.is_date, self.texts[:_SAMPLE])):
            return self.as_written()
        new, unread, ambiguous = _dates.rewrite(self.texts, self.options.day_first)
        doubts = {
            text: Doubt("looks like dates but has", advice, self.unit, ambiguous)
            for text, advice in unread.items()
        }
        return self._text(new, doubts)

    def as_written(self) -> pd.Series:
        return self._text({}, {})

    def _text(self, new: dict[str, str], doubts: dict[str, Doubt]) -> pd.Series:
        texts = [np.nan if cell is None else new.get(cell) or as_text(cell) for cell in self.cells]
        if not doubts:
            return self._spread(pd.Series(texts))
        values = self._spread(pd.Series(texts, dtype=object)).to_numpy(copy=True)
        marked = np.array([*(cell in doubts for cell in self.cells), False])[self.codes]
        for at, label in zip(np.flatnonzero(marked), self.index[marked], strict=True):
            values[at] = Unread.of(values[at], doubts[values[at]], label)
        return pd.Series(values, self.index, dtype=object)

    def _spread(self, distinct: pd.Series) -> pd.Series:
        return distinct.reindex(self.codes).set_axis(self.index)
