"""Leave out the rows of a table that are not observations: codes above, and summaries below."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsur.errors import DataError, JaxsurWarning, _warn
from jaxsur.spec.files._columns import as_text
from jaxsur.spec.files._dates import is_date
from jaxsur.spec.files._layout import Row, is_value, left_out
from jaxsur.spec.files._options import Options, setting
from jaxsur.spec.files._summaries import LAST_ROWS, summary_rows

# Labels that need no arithmetic. Any other is known by its numbers.
_TOTALS = (
    "totals?|(grand |sub-? ?)total|total g[eé]n[eé]ral|totale|totaal|totalt|sum|summe|somme|gesamt"
    "|insgesamt|gesamtergebnis|razem|ogółem|celkem|összesen|yhteensä|toplam|итого|всего"
    "|合计|合計|总计|總計|総計|합계"
)
_MEANS = "mean|average|mittelwert|durchschnitt|moyenne|promedio|gemiddelde|среднее|平均|평균"
_SUMMARY = re.compile(rf"(?:(?P<total>{_TOTALS})|{_MEANS})[ :]*", re.I)
# A label such as "OECD average" or "Total SA", which may be that of an observation.
_MENTION = re.compile(rf"(?:.*\W)?(?:{_TOTALS}|{_MEANS})(?:\W.*)?", re.I)
_FORMULA = re.compile(r"=\s*[^\W\d][\w.]*\(.*\)")
_CODES = re.compile(r"(transform(ation)?s?|t-?codes?|factors)( codes?)?[ :]*", re.I)
_UNDATED = "a word in place of a date"
_FIRST_ROWS = 3  # that may be codes
_COLUMNS = 100  # enough to judge a row by
_SAMPLE = 200  # rows, enough to tell what a column holds
# How rarely an observation has a word for its date or number, no name, or a blank line above it.
_WORD, _BLANK, _GAP = 5e-5, 1e-3, 1e-2


def observations(
    build: Callable[[Sequence[int]], pd.DataFrame],
    lines: Sequence[int],
    options: Options,
    name: str,
    unit: str,
) -> pd.DataFrame:
    """The table that `build` makes of the `lines` that are observations.

    It is built again without the others, whose labels may have made text of a column of numbers.
    """
    table = build(lines)
    for find in (_codes, _summaries):
        found = {at: why for at, why in find(table).items() if lines[at] not in options.keep_rows}
        if len(found) == len(lines):
            raise DataError(f"{name} has no rows of data.")
        for at, why in sorted(found.items()):
            left_out(_row(table, at), why, name, unit)
        if found:
            lines = [line for at, line in enumerate(lines) if at not in found]
            table = build(lines)
    if lines[-1] not in options.keep_rows:
        _warn_of_subtotals(table, name, unit)
    for at in {0, len(table) - 1}:
        if lines[at] not in options.keep_rows and (sign := _doubt(table, at)):
            _warn(
                f"{name}, {unit} {lines[at]}: {_row(table, at)} is read as an observation, though "
                f"{sign}. Delete it if it sums up the others; {setting('keep_rows', lines[at])} "
                "says that it does not.",
                JaxsurWarning,
            )
    return table


def _text(cell: Any) -> str:
    return "" if pd.api.types.is_scalar(cell) and pd.isna(cell) else as_text(cell)


def _rows(table: pd.DataFrame, part: slice) -> list[Row]:
    own = table.iloc[part, :_COLUMNS]
    cells = own.to_numpy(object).tolist()
    return [Row(line, list(map(_text, row))) for line, row in zip(own.index, cells, strict=True)]


def _row(table: pd.DataFrame, at: int) -> Row:
    return _rows(table, slice(at, at + 1))[0]


def _numbers(table: pd.DataFrame) -> np.ndarray:
    """The first columns as numbers, with NaN for every other cell."""
    values = np.full((len(table), min(table.shape[1], _COLUMNS)), np.nan, order="F")
    for j, (_, column) in zip(range(_COLUMNS), table.items(), strict=False):
        if column.dtype.kind in "iuf":
            values[:, j] = column.to_numpy(float, na_value=np.nan)
        elif column.dtype == object:  # numbers with a stray cell, such as a label
            start = pd.to_numeric(column.iloc[:_SAMPLE].map(_text), errors="coerce")
            if 2 * start.count() > len(start):
                values[:, j] = pd.to_numeric(column.map(_text), errors="coerce")
    return values


def _is_word(cell: str) -> bool:
    return bool(cell) and not cell[0].isdigit() and not is_value(cell)


def _codes(table: pd.DataFrame) -> dict[int, str]:
    """Rows of small whole numbers under the header, such as FRED-MD's transformations."""
    found: dict[int, str] = {}
    for at, row in enumerate(_rows(table, slice(min(_FIRST_ROWS, len(table) - 1)))):
        below = table.iloc[at + 1 : at + 1 + _SAMPLE]
        if _is_labelled_as_codes(row, below) or _is_unlike_data(row, below):
            found[at] = "codes"
        elif _has_word_for_date(row, below.iloc[_FIRST_ROWS - 1 :]):
            found[at] = _UNDATED
        else:
            break
    return found


def _has_word_for_date(row: Row, others: pd.DataFrame) -> bool:
    """Whether a row has a word where the others, enough to tell, each have a date or a year."""
    j, keys = _key_column(others)
    dated = all(is_date(key) or re.fullmatch(r"(1[6-9]|2[01])\d\d(\d\d){0,2}", key) for key in keys)
    return len(keys) > 4 and dated and _is_word(row.cells[j])


def _is_labelled_as_codes(row: Row, below: pd.DataFrame) -> bool:
    for j, label in enumerate(row.cells):
        if _CODES.fullmatch(label):
            keys = list(map(_text, below.iloc[:, j]))
            return label not in keys and (is_value(keys[-1]) or label.endswith(":"))
    return False


def _is_unlike_data(row: Row, below: pd.DataFrame) -> bool:
    """Whether a row has single digits, or the columns' numbers, where its columns have none."""
    numbered = len(row.cells) > 2 and row.cells == [str(n + 1) for n in range(len(row.cells))]
    codes = [cell for cell in row.cells if is_value(cell)]
    below = below.iloc[_FIRST_ROWS - 1 :]  # past any other rows of codes
    if len(below) < 5 or not (numbered or (codes and all(len(cell) == 1 for cell in codes))):
        return False
    unlike = far = 0
    for cell, column in zip(row.cells, _numbers(below).T, strict=True):
        column = column[np.isfinite(column)]
        if cell in codes and len(column) > 4:
            distance = np.abs(column - float(cell)).min()
            far += distance > max(3 * np.ptp(column), 10)
            unlike += (column == column.round()).mean() < 0.2 or distance > max(np.ptp(column), 10)
    j, keys = _key_column(below)
    label = row.cells[j]
    if keys and all(map(is_value, keys)) and _is_word(label):
        return label.endswith(":") or 2 * unlike >= len(codes)
    if keys and not label:
        return 2 * unlike >= len(codes)
    if keys and numbered and not keys[0].isdecimal():
        return True
    return 1 < len(codes) == far


def _key_column(table: pd.DataFrame) -> tuple[int, list[str]]:
    """The first column that names the rows, and its cells; no cells if there is none."""
    for j, (_, column) in zip(range(_COLUMNS), table.items(), strict=False):
        cells = list(map(_text, column.iloc[:3]))
        if _is_key(cells) and _is_key(cells := list(map(_text, column))):
            return j, cells
    return 0, []


def _is_key(cells: list[str]) -> bool:
    """Whether a column names its rows, by words, dates, years or rising numbers."""
    if not all(cells):
        return False
    if not all(map(str.isdecimal, cells)):
        return all(_is_word(cell) or is_date(cell) for cell in cells)
    numbers = np.array(cells, float)
    steps = np.diff(numbers)
    ordered = len(steps) > 1 and ((steps > 0).all() or (steps == -1).all())
    return bool(ordered or ((numbers > 1500) & (numbers < 2200)).all())


def _summaries(table: pd.DataFrame) -> dict[int, str]:
    size = min(LAST_ROWS, len(table) - 1)
    if size < 1 or not table.shape[1]:
        return {}
    first = len(table) - size
    tail = _rows(table, slice(first, None))
    odds = _odds(table, tail)
    found = summary_rows(_numbers(table), odds) if len(table) > 2 else {}
    labelled = {at: why for at, row in enumerate(tail, first) if (why := _label(table, row))}
    body = table.iloc[: min(max(first, len(table) // 2 + 1), _SAMPLE)]
    undated = [at for at, row in enumerate(tail, first) if _has_word_for_date(row, body)]
    labelled = dict.fromkeys(undated, _UNDATED) | labelled
    # Whatever is set apart below a summary is one too.
    start = len(table)
    while start > first and (start - 1 in found | labelled or odds[start - 1 - first] < _GAP):
        start -= 1
    known = [at for at in found | labelled if at >= start]
    for at in range(min(known, default=len(table)), len(table)):
        found.setdefault(at, labelled.get(at, "a summary"))
    return found


def _odds(table: pd.DataFrame, tail: list[Row]) -> np.ndarray:
    """For each of the last rows, how rarely an observation is set apart as it is."""
    above = min(max(len(table) - len(tail), len(table) // 2 + 1), _SAMPLE)
    j, keys = _key_column(table.iloc[:above])
    of_values = all(map(is_value, keys or map(_text, table.iloc[:above, 0])))
    gaps = np.diff(table.index) > 1
    spaced = bool(gaps[: above - 1].any())
    odds = np.ones(len(tail))
    for n, (row, gap) in enumerate(zip(tail, gaps[-len(tail) :], strict=True)):
        if of_values and _is_word(row.cells[j]):
            odds[n] = _WORD if keys else _BLANK
        elif keys and not row.cells[j]:
            odds[n] = _BLANK
        elif _summary_label(table, row, _MENTION) == 1:
            odds[n] = _GAP
        if gap and not spaced:
            odds[n] *= _GAP
    return odds


def _label(table: pd.DataFrame, row: Row) -> str:
    """What a row's own text says that it holds. A label that recurs is a level of a factor."""
    if any(map(_FORMULA.fullmatch, row.filled)):
        return "a spreadsheet's formulas"
    return "a summary" if _summary_label(table, row, _SUMMARY) == 1 else ""


def _summary_label(table: pd.DataFrame, row: Row, pattern: re.Pattern[str]) -> int:
    """How many rows have the label of this one, if that is the label of a summary."""
    if not row.filled or not pattern.fullmatch(label := row.filled[0]):
        return 0
    return int((table.iloc[:, row.cells.index(label)].astype(object) == label).sum())


def _doubt(table: pd.DataFrame, at: int) -> str:
    """Why the first or the last row may be a summary, though that is not clear."""
    if len(table) < 10 or not table.shape[1]:
        return ""
    row = _row(table, at)
    if _summary_label(table, row, _MENTION) == 1:
        return "its label suggests a total or an average"
    given = {
        j: float(cell) for j, cell in enumerate(row.cells) if re.fullmatch(r"-?\d+\.?\d*", cell)
    }
    near = 0
    for j, value in given.items():
        if (column := table.iloc[:, j]).dtype.kind in "iuf":
            others = np.delete(column.to_numpy(float, na_value=np.nan), at)
            total, largest = np.nansum(others), np.nanmax(np.abs(others), initial=0)
            near += abs(value - total) < 0.15 * abs(total) and abs(value) > 5 * largest
    return "its values are near the sums of the others" if 2 * near > max(len(given), 2) else ""


def _warn_of_subtotals(table: pd.DataFrame, name: str, unit: str) -> None:
    last = _row(table, len(table) - 1)
    if 1 < (count := _summary_label(table, last, re.compile(_TOTALS, re.I))) < len(table):
        _warn(
            f"{name}, {unit} {last.line}: {last.filled[0]!r} labels {count:,} rows, which are read "
            "as observations. Delete them if they are sums of the others.",
            JaxsurWarning,
        )
