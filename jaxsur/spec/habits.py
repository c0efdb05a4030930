"""The spelling here of what R and Stata write otherwise, as a hint for a formula that failed."""

import keyword
import re

import numpy as np

from jaxsur.spec.quoting import Aliases, unquoted
from jaxsur.spec.table import Table

_NAME = r"[^\W\d]\w*"
_OPERATORS = r"(?:(?:[LFDSlfds]\d*)+\.)+"
_STATA = re.compile(
    rf"(?<![\w.])(c\.|i\.|i?b(?:n|\d+)\.|i(?=[LFlf]\d*\.))?({_OPERATORS})?({_NAME})"
)
_ARGUMENT = r"((?:[^(),]|\([^()]*\))+)"
_FUNCTIONS = {
    r"diff|d|D|np\.diff": "I({0} - lag({0}{1}))",
    r"L|l|Lag|shift|stats::lag|dplyr::lag": "lag({0}{1})",
    r"(?:as\.)?factor|as\.character|ordered|relevel|i|EntityEffects": "C({0})",
    r"ln|Log|LOG": "log({0})",
    r"ns|s|rcs|splines::ns": "cr({0}, df=4)",
    r"ifelse|cond|if_else": "np.where({0}{1})",
    r"pmax": "np.maximum({0}{1})",
    r"pmin": "np.minimum({0}{1})",
    r"as\.(?:numeric|integer)": "I(1.0 * ({0}))",
}
_BAR = (
    "'|' has no meaning here. Write instruments as y ~ x + [w ~ z] in a SEM, and a group's effects "
    "as + C(group)."
)


def hint(formula: str, table: Table) -> str:
    """A sentence that gives the right spelling, or nothing."""
    return (
        _quoting(formula, table) or _stata(formula, table) or _functions(formula) or _signs(formula)
    )


def column_as_written(formula: str, table: Table) -> list[str]:
    """The columns whose names are not words, and stand in a formula without backticks."""
    bare = unquoted(formula)
    return sorted(
        (
            name
            for name in table.names
            if name in bare
            and not name.isidentifier()
            and re.search(r"[^\W\d]", name)
            and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare)
        ),
        key=len,
        reverse=True,
    )


def _quoting(formula: str, table: Table) -> str:
    bare = unquoted(formula)
    for name in column_as_written(formula, table):
        # A name with dots needs them only inside a function.
        if not re.fullmatch(r"[\w.]+", name) or re.search(rf"\w\([^()]*{re.escape(name)}", bare):
            return f"Put backticks round `{name}`."
    for name in table.names:
        if keyword.iskeyword(name) and re.search(rf"\b{name}\b", bare):
            return f"Inside a function, write Q({name!r}) for {name}, which Python reserves."
    return ""


def _stata(formula: str, table: Table) -> str:
    def rewrite(found: re.Match[str]) -> str:
        kind, operators, text = found.groups()
        if text not in table.names or found[0] in table.names:
            return found[0]
        for letter, digits in reversed(re.findall(r"([A-Z])(\d*)", (operators or "").upper())):
            text = _in_time(letter, int(digits or 1), text)
        if base := re.search(r"\d+", kind or ""):
            return f"C({text}, Treatment({base[0]}))"
        return f"C({text})" if kind not in (None, "c.") else text

    def lags(found: re.Match[str]) -> str:
        first, last = sorted(map(int, found.group(1, 2)))
        return " + ".join(_in_time("L", k, found[3]) for k in range(first, last + 1))

    formula = (aliases := Aliases(formula)).text
    text = re.sub(rf"\b[Ll]\((\d\d?)/(\d\d?)\)\.({_NAME})", lags, formula)
    text = re.sub(rf"\bc\.({_NAME})##c\.\1\b", r"\1 + I(\1**2)", text)
    text = re.sub(rf"\bc\.({_NAME})#c\.\1\b", r"I(\1**2)", text)
    text = _STATA.sub(rewrite, text).replace("##", "*").replace("#", ":")
    text = re.sub(r"(?<![\w.])\(([\w ]+)=([\w ]+)\)", _brackets, text)
    spelt = aliases.restore(" ".join(text.split()))
    return f"That is Stata's spelling. Write {spelt!r}." if text != formula else ""


def _brackets(found: re.Match[str]) -> str:
    return f"[{' + '.join(found[1].split())} ~ {' + '.join(found[2].split())}]"


def _in_time(letter: str, count: int, text: str) -> str:
    """One of Stata's operators: a lag, a lead, a repeated difference or a seasonal one."""
    if letter == "D" and 1 < count <= 3:
        return _in_time("D", 1, _in_time("D", count - 1, text))
    back = -count if letter == "F" else count
    lagged = text if back == 0 else f"lag({text})" if back == 1 else f"lag({text}, {back})"
    return lagged if letter in "LF" else f"I({text} - {lagged})"


def _functions(formula: str) -> str:
    for found in re.finditer(rf"(?<![\w.:])(?=([\w.:]+)\({_ARGUMENT}(,[^()]*)?\))", formula):
        name, first, rest = found[1], found[2].strip(), found[3] or ""
        call = f"{name}({found[2]}{rest})"
        if name == "offset":
            return f"For {call}, subtract it from the response, as in I(y - {first}) ~ x."
        if name == "cbind":
            return "Give one formula for each response."
        if name in ("L", "lag") and (span := re.fullmatch(r", *(\d\d?):(\d\d?) *", rest)):
            lags = (_in_time("L", k, first) for k in range(int(span[1]), int(span[2]) + 1))
            return f"Write {' + '.join(lags)} for {call}."
        if name == "lead":
            return f"Write lag({first}, -{rest.strip(', ') or 1}) for {call}."
        for names, spelling in _FUNCTIONS.items():
            if re.fullmatch(names, name):
                return f"Write {spelling.format(first, rest)} for {call}."
        if isinstance(getattr(np, name, None), np.ufunc) and not re.match(
            "log(2|10)?$|exp|abs", name
        ):
            return f"Write np.{call}."
    return ""


def _signs(formula: str) -> str:
    bare = unquoted(formula)
    if re.search(r"\[[^\]]*~", bare):
        return "Brackets name instruments: use jaxsur.SEM."
    if "|" in re.sub(r"\w\((?:[^()]|\([^()]*\))*\)|\{.*\}", "", bare):
        return _BAR
    if "~" not in bare and bare.count("=") == 1:
        return f"Write {formula.replace('=', '~')!r}."
    if found := re.search(r"(?<![\w(.])(\w+ *[*/] *[\d.]+|[\d.]+ *[*/] *\w+)(?![\w(.])", bare):
        return f"For arithmetic, write I({found[0]})."
    return ""
