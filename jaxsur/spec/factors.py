"""Columns whose levels sort the rows into groups: fixed effects, random effects and clusters."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.errors import DataError, SpecificationError
from jaxsur.spec.dummies import Dummies
from jaxsur.spec.table import Table


@dataclass(frozen=True, eq=False)
class Factors:
    """The levels of some columns on the rows that a model uses."""

    names: tuple[str, ...]
    codes: np.ndarray  # (n, factors), positions in `levels`
    levels: tuple[pd.Index, ...]
    weights: np.ndarray | None  # of the rows

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels))

    @cached_property
    def dummies(self) -> Dummies:
        return Dummies(self.codes, self.sizes, self.weights)

    def take(self, mask: np.ndarray) -> "Factors":
        """On the rows in a mask, with the levels that occur there."""
        found = [np.unique(codes[mask], return_inverse=True) for codes in self.codes.T]
        return replace(
            self,
            codes=np.array([codes for _, codes in found]).T,
            levels=tuple(each[used] for each, (used, _) in zip(self.levels, found, strict=True)),
            weights=None if self.weights is None else self.weights[mask],
        )

    def locate(self, table: Table, rows: np.ndarray, *, fixed: bool) -> np.ndarray:
        """The codes of some rows of new data. New levels continue the count, unless `fixed`."""
        codes = np.empty((len(rows), len(self.names)), int)
        for f, (name, levels) in enumerate(zip(self.names, self.levels, strict=True)):
            table.require(name, "The new data need the level of each row")
            own, distinct = pd.factorize(table.raw(name).take(rows))
            if (own < 0).any():
                raise DataError(
                    f"Column {name!r} is missing in {table.row(rows[own.argmin()])} of the new "
                    "data. Fill it in or remove the row."
                )
            places = levels.get_indexer(pd.Index(distinct.tolist(), tupleize_cols=False))
            if (new := places < 0).any():
                _check_new(name, levels, distinct[new].tolist(), fixed)
                places[new] = len(levels) + np.arange(new.sum())
            codes[:, f] = places[own]
        if fixed and len(self.names) > 1 and not (known := self.dummies.identifies(codes)).all():
            raise DataError(
                f"The levels of {', '.join(self.names)} in {table.row(rows[known.argmin()])} of "
                "the new data are not connected by rows of the fit, so the sum of their effects "
                "is unknown. Remove the row."
            )
        return codes

    def describe(self) -> str:
        pairs = zip(self.names, self.sizes, strict=True)
        return ", ".join(f"{name} ({counted(size, 'level')})" for name, size in pairs)


class Grouping(NamedTuple):
    """The columns that `absorb=` or else `groups=` names."""

    names: tuple[str, ...] = ()
    argument: str = "absorb"

    @classmethod
    def checked(cls, absorb: Any, groups: Any = None) -> "Grouping":
        fixed, random = _names("absorb", absorb), _names("groups", groups)
        if fixed and random:
            raise SpecificationError(
                "absorb and groups cannot be combined. Keep groups, and write the fixed effects "
                f"in the formulas, as in C({fixed[0]})."
            )
        return cls(random, "groups") if random else cls(fixed)

    def read(self, table: Table, rows: np.ndarray, weights: np.ndarray | None) -> Factors:
        found = [level_codes(table, name, rows, self.argument) for name in self.names]
        for name, (_, levels) in zip(self.names, found, strict=True):
            if len(levels) == len(rows):
                raise DataError(
                    f"{self.argument}: column {name!r} has a level for each of the {len(rows):,} "
                    "rows, so its effects cannot be told from the errors. Name a column whose "
                    "levels repeat."
                )
        codes = np.array([codes for codes, _ in found]).T
        return Factors(self.names, codes, tuple(levels for _, levels in found), weights)


NO_GROUPING = Grouping()


def _check_new(name: str, levels: pd.Index, new: list[Any], fixed: bool) -> None:
    written = {str(level).strip(): level for level in levels}
    for value in new:
        if (twin := written.get(str(value).strip())) is not None:
            raise DataError(
                f"Column {name!r} holds {value!r} in the new data, but {twin!r} in those of the "
                "fit. Write the levels alike, with one type."
            )
    if fixed:
        raise DataError(
            f"The fit has no fixed effect for {name} {new[0]!r}. Predict the levels that it has "
            "seen, or use random effects (groups= in SUR), which extend to new ones."
        )


def _names(argument: str, given: Any) -> tuple[str, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = () if given is None else tuple(given) if several else (given,)
    if isinstance(given, pd.Series | np.ndarray) or not all(isinstance(n, str) for n in names):
        raise SpecificationError(
            f"{argument} must name columns of the table, as in {argument}=['firm', 'year']."
        )
    if repeated := [name for name in names if names.count(name) > 1]:
        raise SpecificationError(f"{argument} names {repeated[0]!r} twice. Remove one.")
    return names


def level_codes(
    table: Table, name: str, rows: np.ndarray, where: str
) -> tuple[np.ndarray, pd.Index]:
    """The level of each of some rows of a table, by position, and the sorted levels among them."""
    table.require(name, where)
    column = table.raw(name)
    if len(rows) < len(column) or (np.diff(rows) < 0).any():
        column = column.take(rows)
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:
        raise DataError(
            f"{where}: column {name!r} mixes values of different types. Use one."
        ) from None
    if (missing := codes < 0).any():
        raise DataError(
            f"{where}: column {name!r} is missing in {table.row(rows[missing.argmax()])} "
            f"({missing.sum():,} of {len(rows):,} rows). Fill it in, or remove those rows."
        )
    if len(levels) < 2:
        raise DataError(
            f"{where}: column {name!r} is constant, {str(levels[0])!r}, in the rows used. Name a "
            "column with several levels, or leave it out."
        )
    values = levels.tolist()
    _check_spelling(values, name, where)
    return codes, pd.Index(values, name=name, tupleize_cols=False)


def _check_spelling(levels: list[Any], name: str, where: str) -> None:
    """Refuse levels that only their spaces tell apart, or that are blank."""
    seen: dict[str, str] = {}
    for level in levels if isinstance(levels[0], str) else ():
        if not (plain := " ".join(str(level).split())):
            raise DataError(
                f"{where}: column {name!r} is blank in some rows. Fill it in, or remove those rows."
            )
        if seen.setdefault(plain, level) != level:
            raise DataError(
                f"{where}: column {name!r} has both {seen[plain]!r} and {level!r}, which differ "
                f"only in their spaces. Write them alike, as with data[{name!r}].str.strip()."
            )
