"""Signs and zeros on the responses to named shocks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from jaxsur._words import counted, plural
from jaxsur.errors import SpecificationError, _suggest
from jaxsur.spec.arguments import whole

LONG_RUN = math.inf  # as a step
_SIGNS = {"+": 1, "-": -1, "0": 0, 1: 1, -1: -1, 0: 0}
_EXAMPLES = {
    "signs": "{'monetary': {'rate': '+', 'prices': '-'}}",
    "zeros": "{'monetary': {'output': [0, 'long-run']}}",
}

Cell = tuple[int, float]  # a variable's position, and a step


class Shock(NamedTuple):
    name: str
    signs: dict[Cell, int]  # 1 or -1
    zeros: tuple[Cell, ...]

    @property
    def steps(self) -> set[float]:
        return {step for _, step in (*self.signs, *self.zeros)}

    def describe(self, labels: Sequence[str]) -> str:
        found: dict[tuple[int, int], list[float]] = {}
        for (variable, step), sign in sorted((self.signs | dict.fromkeys(self.zeros, 0)).items()):
            found.setdefault((variable, sign), []).append(step)
        parts = (f"{labels[i]} {'=><'[sign]} 0 {_when(at)}" for (i, sign), at in found.items())
        return f"{self.name}: {'; '.join(parts)}."


def parse_shocks(signs: Any, zeros: Any, horizon: Any, labels: Sequence[str]) -> list[Shock]:
    """The shocks in the order of `signs`. `horizon` is the last step, or the steps, of a sign."""
    if isinstance(horizon, Iterable):
        usual = _steps("horizon", horizon)
    else:
        usual = list(range(1 + (0 if horizon is None else whole("horizon", horizon, 0))))
    stated: dict[str, dict[Cell, int]] = {}

    def add(name: str, variable: int, steps: Iterable[float], sign: int) -> None:
        for step in steps:
            if stated.setdefault(name, {}).setdefault((variable, step), sign) != sign:
                raise SpecificationError(
                    f"The restrictions on the shock {name!r} contradict each other: the response "
                    f"of {labels[variable]!r} {_when([step])} can have only one of '+', '-' and 0. "
                    "Give each sign its own steps, as in {0: 0, range(1, 5): '-'}."
                )

    for name, variable, given in _entries("signs", signs, labels):
        where = f"signs[{name!r}][{labels[variable]!r}]"
        if isinstance(given, Mapping) and given:
            for steps, sign in given.items():
                add(name, variable, _steps(where, steps), _sign(where, sign))
        else:
            sign = _sign(where, given)
            add(name, variable, usual if sign else [0], sign)
    for name, variable, given in _entries("zeros", zeros, labels):
        add(name, variable, _steps(f"zeros[{name!r}][{labels[variable]!r}]", given), 0)
    shocks = [
        Shock(
            name,
            {cell: sign for cell, sign in cells.items() if sign},
            tuple(sorted(cell for cell, sign in cells.items() if not sign)),
        )
        for name, cells in stated.items()
    ]
    _check(shocks, len(labels))
    return shocks


def most_zeros_first(shocks: Sequence[Shock]) -> list[Shock]:
    """The order in which each shock has room for its zeros, if any order has."""
    return sorted(shocks, key=lambda shock: -len(shock.zeros))


def _entries(argument: str, given: Any, labels: Sequence[str]) -> Iterable[tuple[str, int, Any]]:
    if given is None:
        return
    form = f"{argument} must map each shock's name to its restrictions, as in {_EXAMPLES[argument]}"
    if not isinstance(given, Mapping) or not given:
        raise SpecificationError(f"{form}, not {given!r}.")
    for name, own in given.items():
        if argument == "zeros" and isinstance(own, str | list | tuple):  # names alone: on impact
            own = dict.fromkeys([own] if isinstance(own, str) else map(str, own), 0)
        if not isinstance(name, str) or not isinstance(own, Mapping) or not own:
            raise SpecificationError(f"{form}, but it has {name!r}: {own!r}.")
        for variable, value in own.items():
            if str(variable) not in labels:
                hint = _suggest(variable, labels, "variables")
                raise SpecificationError(
                    f"{argument}[{name!r}]: there is no variable {variable!r}. {hint}"
                )
            yield name, labels.index(str(variable)), value


def _sign(where: str, given: Any) -> int:
    if isinstance(given, bool) or not isinstance(given, str | Real) or given not in _SIGNS:
        raise SpecificationError(
            f"{where} must be '+', '-' or 0, or map steps to those, as in "
            f"{{0: 0, range(1, 5): '-'}}; it is {given!r}."
        )
    return _SIGNS[given]


def _steps(where: str, given: Any) -> list[float]:
    steps = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not steps:
        raise SpecificationError(f"{where} has no steps. Give at least one, such as 0 for impact.")
    what = f"In {where}, a step other than 'long-run'"
    return [
        LONG_RUN if isinstance(step, str) and step == "long-run" else whole(what, step, 0)
        for step in steps
    ]


def _when(steps: Sequence[float]) -> str:
    finite = [step for step in steps if step != LONG_RUN]
    listed = ", ".join(map(str, finite))
    if len(finite) > 2 and finite[-1] - finite[0] == len(finite) - 1:
        listed = f"{finite[0]} to {finite[-1]}"
    text = "on impact" if finite == [0] else f"at {plural(len(finite), 'step')} {listed}"
    return " and ".join([text] * bool(finite) + ["in the long run"] * (LONG_RUN in steps))


def _check(shocks: Sequence[Shock], m: int) -> None:
    if len(shocks) > m:
        raise SpecificationError(
            f"There are {len(shocks)} shocks, but {counted(m, 'variable has', 'variables have')} "
            f"at most {m}. Remove some."
        )
    for place, shock in enumerate(most_zeros_first(shocks), 1):
        if len(shock.zeros) > m - place:
            raise SpecificationError(
                f"There are too many zeros: the shock {shock.name!r} has {len(shock.zeros)}, and "
                f"room for {m - place}. With {m} variables, one shock may have {m - 1}, the next "
                "one fewer, and so on. Remove some."
            )
    for place, shock in enumerate(shocks):
        if not shock.signs:
            raise SpecificationError(
                f"The shock {shock.name!r} has only zeros, which cannot tell a rise from a fall. "
                "Give one of its responses a sign in `signs`."
            )
        opposite = {cell: -sign for cell, sign in shock.signs.items()}
        for other in shocks[:place]:
            if other.zeros == shock.zeros and other.signs in (shock.signs, opposite):
                raise SpecificationError(
                    f"The shocks {other.name!r} and {shock.name!r} have the same pattern"
                    f"{' but for its direction' * (other.signs == opposite)}, so nothing tells "
                    "them apart. Add a restriction on which they differ."
                )
