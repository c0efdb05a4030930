"""Dates, months and quarters, rewritten so that their alphabetical order is that of time."""

import datetime
import re
from collections.abc import Collection
from itertools import pairwise

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: k for k, name in enumerate(_NAMES.split(), 1) for n in (3, 4, 9)}
_PARTS = {
    "Y": r"(?P<year>(?:1[5-9]|2[01])\d\d)",
    "Z": r"(?P<year>(?:1[5-9]|2[01])?\d\d)",
    "Q": r"q(?P<quarter>[1-4])",
    "M": r"(?P<month>\d\d?)",
    "N": r"(?P<name>[a-z]{3,9})\.?",
    "D": r"(?P<day>\d\d?)",
    "A": r"(?P<first>\d\d?)",
    "B": r"(?P<second>\d\d?)",
    "T": r"(?:[ t](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<seconds>\d\d))? ?(?P<half>[ap]m)?)?",
}
_FORMS = [
    re.compile("".join(_PARTS.get(letter, letter) for letter in form), re.I | re.A)
    for form in (
        "Y[-/.]M[-/.]DT",
        "Y[-/:. ]?Q",
        "Q[-/ ]?Y",
        "Y[-/ ]?(m)M",
        "Y[-/]M",
        "M[-/]Y",
        "A[-/.] ?B[-/.] ?YT",
        "A/B/ZT",
        r"(?=\d\d\.\d\d\.)A\.B\.ZT",
        "D[-. ]{0,2}N[- ]?ZT",
        "N D,? YT",
        "N[- ]?Z",
        "Y[- ]N",
    )
]
_ISO = re.compile(r"\d{4}-\d\d-(\d\d)(?:[ T]\d\d:\d\d[\d:.+\-Z]*)?")
_ORDER = (
    "Say which with day_first=True (--day-first) or day_first=False (--month-first), or write "
    "dates as 1990-12-31."
)
_Parts = dict[str, str]


def is_date(text: str) -> bool:
    return bool(_ISO.fullmatch(text) or _parts(text))


def _parts(text: str) -> _Parts | None:
    for form in _FORMS:
        if found := form.fullmatch(text):
            parts = {key: value for key, value in found.groupdict().items() if value}
            if "name" in parts:
                parts["month"] = str(_MONTHS.get(parts["name"].lower(), 0))
            if 1 <= int(parts.get("month", 1)) <= 12:
                return parts | ({"m": "M"} if "(m)" in form.pattern else {})
    return None


def rewrite(
    texts: Collection[str], day_first: bool | None
) -> tuple[dict[str, str], dict[str, str], bool]:
    """New spellings, what to say of the texts that have none, and whether those are ambiguous."""
    if all(map(_is_fiscal_year, texts)):
        return {}, {}, False
    others = [text for text in texts if not _ISO.fullmatch(text)]
    parsed = {text: parts for text in others if (parts := _parts(text))}
    if 2 * (len(others) - len(parsed)) >= len(texts):
        return {}, {}, False
    if short := [text for text, parts in parsed.items() if len(parts["year"]) == 2]:
        advice = "Its century is not clear. Save the dates with four-digit years, as 1990-12-31."
        return {}, dict.fromkeys(short, advice), True
    open_ = {text: parts for text, parts in parsed.items() if "first" in parts}
    if day_first is None and open_:
        day_first, doubts = _order(open_, set(texts).difference(others))
        if doubts:
            return {}, doubts, True
    new = {text: own for text, parts in parsed.items() if (own := _write(parts, day_first))}
    advice = "It is not a date like the others. Correct it, or check day_first= (--day-first)."
    return new, {text: advice for text in others if text not in new}, False


def _is_fiscal_year(text: str) -> bool:
    """2001/02 among its like is not February."""
    found = re.fullmatch(r"(\d{4})[-/](\d\d)", text)
    return found is not None and (int(found[1]) + 1) % 100 == int(found[2])


def _order(parsed: dict[str, _Parts], iso: set[str]) -> tuple[bool, dict[str, str]]:
    """Whether days come first, and the dates that leave it in doubt."""
    pairs = {text: (int(parts["first"]), int(parts["second"])) for text, parts in parsed.items()}
    days = [text for text, (first, second) in pairs.items() if second <= 12 < first <= 31]
    months = [text for text, (first, second) in pairs.items() if first <= 12 < second <= 31]
    if days and months:
        advice = f"Days come first in {days[0]!r} but second in {months[0]!r}. {_ORDER}"
        return True, dict.fromkeys(pairs, advice)
    # A spreadsheet in the wrong locale converts the dates that it can, with day and month swapped.
    if len(iso) > 1 and (days or months) and all(int(text[8:10]) <= 12 for text in iso):
        advice = (
            "Only part of the column was stored as dates, perhaps with day and month swapped. If "
            "those are right, give day_first=True (--day-first) or False (--month-first)."
        )
        return True, dict.fromkeys(pairs, advice)
    if days or months or all("." in text for text in pairs):  # no country puts months first there
        return not months, {}
    if (day_first := _monthly(parsed.values())) is not None:
        return day_first, {}
    advice = f"Either the day or the month may come first. {_ORDER}"
    return True, {text: advice for text, (first, second) in pairs.items() if first != second}


def _monthly(dates: Collection[_Parts]) -> bool | None:
    """Whether days come first, if that makes a run of months or quarters across a year's end.

    The other reading of 11/1/1990, 12/1/1990, 1/1/1991 would be a few days of each January.
    """
    for day, month in (("first", "second"), ("second", "first")):
        months = sorted({12 * int(parts["year"]) + int(parts[month]) - 1 for parts in dates})
        steps = {later - earlier for earlier, later in pairwise(months)}
        regular = steps in ({1}, {3}) and len(months) > 2 and months[0] // 12 < months[-1] // 12
        if regular and len({int(parts[day]) for parts in dates}) == 1:
            return day == "first"
    return None


def _write(parts: _Parts, day_first: bool | None) -> str | None:
    if "quarter" in parts:
        return f"{parts['year']}Q{parts['quarter']}"
    if "first" in parts:
        day, month = ("first", "second") if day_first else ("second", "first")
        parts = parts | {"day": parts[day], "month": parts[month]}
    if "day" not in parts:
        return f"{parts['year']}{parts.get('m', '-')}{int(parts['month']):02d}"
    keys = ("year", "month", "day", "hour", "minute", "seconds")
    year, in_year, in_month, hour, minute, second = (int(parts.get(key, 0)) for key in keys)
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    try:
        moment = datetime.datetime(year, in_year, in_month, hour, minute, second)
    except ValueError:
        return None
    return str(moment if "hour" in parts else moment.date())
