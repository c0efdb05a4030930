"""Which terms of a fitted design are lags, and of what."""

import warnings
from collections.abc import Collection, Iterable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from jaxsur.errors import DataError, SpecificationError
from jaxsur.spec.design import Design
from jaxsur.spec.formulas import clean_name, read_side
from jaxsur.spec.series import decoded
from jaxsur.spec.simultaneous import LAG_TERM
from jaxsur.spec.structure import Structure

Reads = dict[str, set[int]]  # for each column of the data, how many rows back it is read


def lag_of(term: str) -> tuple[str, int] | None:
    """("x", 2) for "lag(x, 2)"."""
    found = LAG_TERM.fullmatch(term)
    return (found[1], int(found[2] or 1)) if found and int(found[2] or 1) else None


def terms_of(spec: Any) -> Iterator[tuple[Any, tuple[str, ...], Reads]]:
    """Each term of a fitted spec, the names of its columns, and what it reads."""
    names = list(map(str, spec.variables_by_source.get("data", ())))
    table: Any = SimpleNamespace(names=names, require=lambda *_: None)
    for term, _, columns in spec.structure:
        yield term, tuple(map(clean_name, columns)), read_side([term], table, "").lags


def reads(specs: Iterable[Any]) -> dict[str, Reads]:
    """What each column of some fitted specs reads."""
    return {name: read for spec in specs for _, names, read in terms_of(spec) for name in names}


def check_linear(read: dict[str, Reads], responses: Collection[str], others: Iterable[str]) -> None:
    """Refuse `others` that depend on the responses' past: they cannot be held fixed."""
    moving = {column: name for name in responses for column in read[name]}
    for name in others:
        for column, lags in read[name].items():
            if column in moving and lags != {0}:
                raise SpecificationError(
                    f"The term {name!r} depends on other rows of {moving[column]!r}, but is not a "
                    f"plain lag, so the dynamics cannot be followed. Write lag({moving[column]}) "
                    f"or lag({moving[column]}, 2), or use predict for one step ahead."
                )


def frequency(times: pd.DatetimeIndex) -> Any:
    """The calendar step of some dates, if they have one."""
    # pandas warns that this will be an offset rather than its name, and either will do.
    with warnings.catch_warnings(action="ignore"):
        return times.inferred_freq


def spacing(index: pd.Index) -> np.ndarray | None:
    """How many periods lie between each row and the next, if the labels tell."""
    index = decoded(index)
    if isinstance(index, pd.PeriodIndex):
        index = pd.Index(index.astype("int64"))
    if len(index) < 2 or index.dtype.kind not in "iufM":
        return None
    if not (index.is_monotonic_increasing and index.is_unique):
        return None
    if isinstance(index, pd.DatetimeIndex) and frequency(index):
        return np.ones(len(index) - 1)
    steps = index[1:] - index[:-1]
    return np.asarray(np.round(np.asarray(steps / steps.min(), float)))


def system_lags(structure: Structure) -> dict[str, tuple[str, int]]:
    """The lags of endogenous variables, checked against the data."""
    source, names = structure.source, [*structure.endogenous, *structure.predetermined]
    result = dict(structure.lags)
    for name in structure.predetermined:
        if (lag := lag_of(name)) and lag[0] in structure.lags:
            variable, periods = structure.lags[lag[0]]
            result[name] = variable, periods + lag[1]
    others = [name for name in structure.predetermined if name not in result]
    check_linear(
        reads([*source.regressor_specs, *source.response_specs]), structure.endogenous, others
    )
    for name, (variable, periods) in structure.lags.items():
        if lag_of(name) == (variable, periods):
            continue
        own, origin = (structure.values[:, names.index(each)] for each in (name, variable))
        if (row := _mismatch(source, own, origin, periods)) is not None:
            raise DataError(
                f"{name!r} is declared to be {variable!r} {periods} back, but in row "
                f"{source.index[row]} it is {own[row]:g} and not {origin[row - periods]:g}. "
                "Correct `lags`, or put the rows in the order of time."
            )
    return result


def undeclared(structure: Structure) -> dict[str, str]:
    """Predetermined columns that hold the last row's value of an endogenous variable."""
    y, x = np.split(structure.values.T, [len(structure.endogenous)])
    return {
        name: variable
        for name, own in zip(structure.predetermined, x, strict=True)
        for variable, origin in zip(structure.endogenous, y, strict=True)
        if name not in structure.lags and np.allclose(own[1:], origin[:-1], 1e-6, 0)
    }


def _mismatch(design: Design, own: np.ndarray, origin: np.ndarray, periods: int) -> int | None:
    wrong = np.abs(own[periods:] - origin[:-periods]) > 1e-6 * np.abs(origin).max()
    excused = design.dropped * periods
    if (steps := spacing(design.index)) is not None:
        times = np.append(0, steps.cumsum())
        wrong, excused = wrong & (times[periods:] - times[:-periods] == periods), 0
    return int(wrong.argmax()) + periods if wrong.sum() > excused else None
