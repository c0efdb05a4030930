"""A user's table, read a column at a time so that unused columns cost and matter nothing."""

import numbers
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.errors import DataError, JaxsurWarning, SpecificationError, _suggest, _warn

# Deliberately loose: "1,5", "$1 200" and "12%" are numbers to a person, never levels of a factor.
_NUMBER_LIKE = re.compile(
    r"[\s'(+\-−–$€£¥]*[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?[\s%)$€£¥\-]*",
)

_CURRENCY = (
    r"(?:US|[ACRS]|AU|CA|HK|NZ|NT|MX)?\$|[¢-¥\u20a0-\u20c0円元원฿]|zł|Kč|kr\.?|Ft|Fr\.|Rs\.?|Rp|руб\.?"
    "|USD|EUR|GBP|JPY|CHF|CNY|RMB|CAD|AUD|NZD|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|BGN|RUB|UAH|TRY|INR"
    "|PKR|BDT|IDR|MYR|SGD|HKD|TWD|KRW|THB|VND|PHP|BRL|MXN|ARS|CLP|COP|ZAR|NGN|KES|EGP|ILS|AED|SAR"
    "|DEM|DM|(?i:usd|eur|gbp|chf|euros?|dollars?|cents?|yen|yuan|pesos?|rupees?|francs?)"
)
_SCALE = r"(?:[kKmMB]|bn|mn|(?i:mio|mrd|thousands?|millions?|billions?))\.?"
_MEASURE = (
    r"(?:[kcm]?m[23²³]|km|cm|mm|kg|Kg|KG|lbs?|oz|ft|sq\.? ?ft|mi|mph|ha|hp|[kMGT]Wh?"
    r"|[kMG]?Hz|[kKMGT]B|°[CF]?|%|‰|pp|bps?|ppm|tons?|tonnes?|miles?|acres?"
    r"|(?:kilo)?(?:met|lit)(?:er|re)s?|grams?)"
)
# A few whole values of these often name treatments, as in "10 mg" and "3 months".
_DOSE = r"[mµ]?g|m?l|mL|[mtskh]|min|sec|hrs?|yrs?|(?:second|minute|hour|day|week|month|year)s?"
UNIT = rf"{_CURRENCY}|{_MEASURE}|{_DOSE}|{_SCALE}"
_QUANTITY = re.compile(
    rf"\s*[(+\-−]?(?P<before>{_CURRENCY})?\s*(?P<number>[+\-−]?[.,]?\d(?:[\d.,'’]|\s(?=\d{{3}}))*)"
    r"(?P<space>\s*)(?P<after>[^\d\s\-–+<>)][^\d]{0,19}?[23]?)?\)?\s*"
)
_PER = r"(?:\s?(?:/|per )\s?\w+)?"
_MONEY = re.compile(rf"(?:{_SCALE}\s*)?(?:{_CURRENCY})(?:\s*{_SCALE})?{_PER}")
_MEASURED = re.compile(_MEASURE + _PER)
_DOSED = re.compile(rf"(?:{_DOSE}|{_SCALE}(?<![KMB])){_PER}")
_PERIOD = re.compile(r"(1[89]|20)\d\d ?[HhMmQq][23]")  # 1990m2 is February, not an area
_FEW_LEVELS = 10


class Doubt(NamedTuple):
    """Why some cells of a file were left as text."""

    problem: str
    advice: str
    unit: str  # what the file calls a row
    ambiguous: bool = False  # an option would settle it


class Unread(str):
    """A cell that is left as text, and stops any model that needs its value.

    The doubt is kept in the cell, so that it follows it through sorting and grouping, and goes when
    the user corrects the cell or drops its row.
    """

    doubt: Doubt
    line: int

    @classmethod
    def of(cls, text: str, doubt: Doubt, line: int) -> "Unread":
        cell = cls(text)
        cell.doubt, cell.line = doubt, line
        return cell

    def explain(self, name: str) -> str:
        problem, advice, unit, _ = self.doubt
        return (
            f"Column {name!r} {problem} {str(self)!r} in {unit} {self.line} of the file. "
            f"{advice.replace('{name}', name)}"
        )


def first_unread(values: pd.Series, *, ambiguous: bool = False) -> Unread | None:
    cells = values.to_numpy() if values.dtype == object else ()
    unread = (cell for cell in cells if isinstance(cell, Unread))
    return next((cell for cell in unread if cell.doubt.ambiguous or not ambiguous), None)


class Table:
    """A pandas or polars data frame, or a mapping of columns."""

    def __init__(self, data: Any) -> None:
        self._polars = type(data).__module__.startswith("polars") and hasattr(data, "get_column")
        if isinstance(data, Mapping):
            data = _frame_from_mapping(data)
        if not (self._polars or isinstance(data, pd.DataFrame)):
            raise DataError(
                "The data must be a pandas or polars DataFrame or a dict of columns, "
                f"not {type(data).__name__}."
            )
        if len(data) == 0:
            raise DataError("The data have no rows.")
        self._data = data
        self.index = pd.RangeIndex(len(data)) if self._polars else data.index
        self.columns = [str(name) for name in data.columns]
        self._levels = {
            str(name): level
            for level, name in enumerate(self.index.names)
            if name is not None and str(name) not in self.columns
        }
        self.names = [*self.columns, *self._levels]

    def require(self, name: str, where: str) -> None:
        if name not in self.names:
            hint = _suggest(name, self.names, "columns")
            raise SpecificationError(f"{where}: the data have no column {name!r}. {hint}")
        if self.columns.count(name) > 1:
            raise DataError(f"{where}: more than one column is named {name!r}. Rename one.")
        if where == "time":  # whose values are sorted without passing through `column`
            _refuse_unread(name, self.raw(name))

    def row(self, position: int) -> str:
        """How a message refers to a row."""
        return f"row {self.index[position]}"

    def raw(self, name: str) -> pd.Series:
        """A column as it is, indexed by position. It may share the user's memory."""
        if self._polars:
            return _from_polars(self._data.get_column(name))
        if name in self._levels:
            return pd.Series(self.index.get_level_values(self._levels[name]))
        return self._data.iloc[:, self.columns.index(name)].reset_index(drop=True)

    def column(self, name: str, *, factor: bool = False) -> pd.Series:
        """A checked column: float64, boolean, dates, text or categorical.

        `factor` says that the user asked for levels, so that text may look like numbers.
        """
        values = self.raw(name)
        if isinstance(values.dtype, pd.CategoricalDtype):
            return values
        if values.dtype.kind == "c":
            raise DataError(f"Column {name!r} holds complex numbers. Use real ones.")
        if values.dtype.kind not in "biuf":
            if not pd.api.types.is_string_dtype(values.dtype):
                return values
            if not factor:
                _refuse_unread(name, values)
            if not self._holds_numbers(name, values, factor):
                return values.astype(object)
        elif values.dtype == bool or (factor and values.dtype.kind in "iu"):
            return values
        # Integers become floats because their powers and products overflow silently.
        array = values.to_numpy(dtype=np.float64, na_value=np.nan)
        if (infinite := np.isinf(array)).any():
            first = int(infinite.argmax())
            raise DataError(
                f"Column {name!r} is infinite ({array[first]}) in {self.row(first)}. "
                "Correct the value, or make it missing to drop the row."
            )
        return pd.Series(array, copy=False)

    def _holds_numbers(self, name: str, values: pd.Series, factor: bool) -> bool:
        """Whether a column of objects is numeric; one that is only nearly so is refused."""
        try:
            distinct = list(values.dropna().unique())
        except TypeError:
            raise DataError(f"Column {name!r} must hold one number or word in each row.") from None
        if all(map(_is_number, distinct)):
            return True
        like = sum(_is_number(v) or bool(_NUMBER_LIKE.fullmatch(str(v))) for v in distinct)
        if factor:
            return False
        if 2 * like < len(distinct):
            self._check_units(name, values, distinct, like)
            return False
        text = [value for value in distinct if not _is_number(value)]
        stray = next((value for value in text if not _parses(value)), text[0])
        first = int(values.isin([stray]).argmax())
        raise DataError(
            f"Column {name!r} looks numeric but has the text {stray!r} in {self.row(first)}. "
            f"Make it a number or a missing value; if the column is a factor, write C({name})."
        )

    def _check_units(self, name: str, values: pd.Series, distinct: list[Any], plain: int) -> None:
        """Refuse such as "10 EUR" as levels, or warn where they may have been meant so."""
        found = _quantities(distinct[:1000], plain * min(1, 1000 / len(distinct)))
        if found is None:
            return
        example, certain = found
        row = self.row(int(values.isin([example]).argmax()))
        cause = f"Column {name!r} looks numeric but has the text {example!r} in {row}"
        remedy = f"Remove the unit to make it a number; if the column is a factor, write C({name})."
        if certain:
            raise DataError(f"{cause}. {remedy}")
        _warn(f"{cause}, so it is fitted as a factor. {remedy}", JaxsurWarning)


def _quantities(distinct: list[Any], plain: float) -> tuple[str, bool] | None:
    """A number with a unit, if most values are such or `plain`, and whether they are no levels."""
    found = [_QUANTITY.fullmatch(value) for value in distinct if isinstance(value, str)]
    parts = [each for each in found if each and (each["before"] or each["after"])]
    parts = [each for each in parts if not _PERIOD.fullmatch(each.string)]
    many = len(parts) > _FEW_LEVELS
    fractions = any(re.search(r"[.,]\d", each["number"]) for each in parts)

    def most(own: list[re.Match[str]]) -> bool:
        return bool(own) and 2 * (len(own) + plain) >= len(distinct)

    if most(own := [p for p in parts if p["before"] or _MONEY.fullmatch(p["after"])]):
        return own[0].string, True
    if most(own := [p for p in parts if _MEASURED.fullmatch(p["after"] or "")]):
        return own[0].string, many or fractions
    if most(own := own + [p for p in parts if _DOSED.fullmatch(p["after"] or "")]):
        return own[0].string, fractions and len(own) > _FEW_LEVELS // 2
    # Any other word is a unit only if it is the same throughout.
    own = [each for each in parts if each["space"] or (many and fractions)]
    if most(own) and len({each["after"] for each in own}) == 1 and (many or fractions):
        return own[0].string, many and fractions
    return None


def _refuse_unread(name: str, values: pd.Series) -> None:
    if (cell := first_unread(values)) is not None:
        raise DataError(cell.explain(name))


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_)


def _parses(value: object) -> bool:
    try:
        return bool(np.isfinite(float(str(value))))
    except ValueError:
        return False


def _from_polars(column: Any) -> pd.Series:
    """Convert through NumPy, because `to_pandas` needs pyarrow."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
    if type(column.dtype).__name__ == "Categorical":
        return pd.Series(pd.Categorical(column.to_list()))
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    return pd.Series(column.to_numpy(), copy=False)


def _frame_from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns: dict[Any, pd.Series] = {}
    index = None
    for name, values in data.items():
        if type(values).__module__.startswith("polars"):
            values = _from_polars(values)
        elif isinstance(values, pd.Series):
            if index is not None and not index.equals(values.index):
                raise DataError(
                    f"Column {name!r} has a different index from the columns before it. "
                    "Align them in one DataFrame."
                )
            index = values.index
        if not pd.api.types.is_list_like(values, allow_sets=False) or (
            getattr(values, "ndim", 1) != 1
        ):
            raise DataError(f"Column {name!r} must be one-dimensional, with a value for each row.")
        columns[name] = pd.Series(values, copy=False).reset_index(drop=True)
        first = next(iter(columns))
        if len(columns[name]) != len(columns[first]):
            raise DataError(
                f"Column {name!r} has {counted(len(columns[name]), 'row')} but {first!r} has "
                f"{len(columns[first])}. All columns need the same length."
            )
    frame = pd.DataFrame(columns, copy=False)
    if index is not None:
        frame.index = index
    return frame
