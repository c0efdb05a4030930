"""An equation's regressors as one variable runs along a grid and the others are held."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsur.errors import SpecificationError, _suggest
from jaxsur.spec.design import Design
from jaxsur.spec.evaluate import evaluate, fitted_levels
from jaxsur.spec.formulas import clean_name, read_side
from jaxsur.spec.lags import terms_of
from jaxsur.spec.table import Table

_SPLINES = ("bs", "cc", "cr", "cs")
_BASIS = re.compile(rf"\b({'|'.join(_SPLINES)}|poly)\(")
_INVERSES = {"log": np.exp, "log1p": np.expm1, "log2": np.exp2, "sqrt": np.square}


class Profile:
    """One equation of a design made from formulas.

    A design keeps its regressors but not the table, so a variable's values are read back from them.
    """

    def __init__(self, design: Design, j: int) -> None:
        self._spec, self._names = design.regressor_specs[j], design.terms[j]
        self._x = design.xs[j] if design.observed is None else design.xs[j][design.observed[:, j]]
        self._terms = list(terms_of(self._spec))
        self.where = f"Equation {design.labels[j]!r}"
        self.variables = list(dict.fromkeys(name for *_, read in self._terms for name in read))
        self.average: np.ndarray = self._x.mean(axis=0)

    @property
    def curved(self) -> list[str]:
        """The numeric variables inside a spline or a polynomial."""
        from formulaic.parser.types import Term

        table = Table({name: [0] for name in self.variables or ["none"]})
        factors = [f for term, *_ in self._terms for f in term.factors if _BASIS.search(f.expr)]
        numeric = read_side([Term(factors)], table, self.where).numeric
        return [name for name in self.variables if name in numeric]

    def require(self, name: object, argument: str) -> None:
        if name not in self.variables:
            hint = _suggest(name, self.variables, "variables") if self.variables else ""
            raise SpecificationError(
                f"{self.where}: {argument} names {name!r}, which no term reads. {hint}".rstrip()
            )

    def levels(self, name: str) -> list[Any] | None:
        """The levels of a variable that is a factor."""
        for expression, levels in fitted_levels(self._spec).items():
            if name == expression or _call(expression) == ("C", name):
                return list(levels)
        return None

    def span(self, name: str) -> tuple[float, float]:
        """The range of a variable in the fit, or of its spline."""
        for values in (*self._values(name), *self._bounds(name)):
            return float(values.min()), float(values.max())
        raise SpecificationError(
            f"{self.where}: the range of {name!r} cannot be read from its terms. Pass the points "
            "as `grid`, such as np.linspace(0, 1, 50)."
        )

    def held(self, variable: str, at: Mapping[str, Any]) -> dict[str, Any]:
        """`at`, and a value for every variable that shares a term with one that is set."""
        held = dict(at)
        while True:
            known = {variable, *held}
            linked = {name for *_, read in self._terms if known & read.keys() for name in read}
            if linked <= known:
                return held
            held |= {n: self._typical(n) for n in self.variables if n in linked - known}

    def rows(self, variable: str, points: np.ndarray, held: Mapping[str, Any]) -> np.ndarray:
        """Regressors (points, p); the terms that read nothing that is set are at their average."""
        known = {variable, *held}
        spec = self._spec.subset([term for term, _, read in self._terms if known & read.keys()])
        side = read_side(spec.formula, Table({name: [0] for name in known}), self.where)
        if side.pooling:
            raise SpecificationError(
                f"{self.where}: {side.pooling[0]} would be computed afresh from the grid. Fit with "
                "center(x) or scale(x), or with a ready-made column."
            )
        # Each point gets a stretch of equal rows, so that its lags are equal to it.
        lags = {0}.union(*side.lags.values())
        length = max(lags) - min(lags) + 1
        keep = np.tile(np.arange(length) == max(lags), len(points))
        table = Table(pd.DataFrame({variable: points.repeat(length), **held}))
        columns = {n: table.column(n, factor=self.levels(n) is not None) for n in side.lags}
        found = evaluate(
            side, columns, keep, self.where, lambda i: f"point {i // length} of the grid", spec
        )
        x = np.tile(self.average, (len(points), 1))
        x[:, [self._names.index(name) for name in found.names]] = found.values
        return x

    def _typical(self, name: str) -> Any:
        if levels := self.levels(name):
            return levels[0]
        for values in self._values(name):
            return float(values.mean())
        raise SpecificationError(
            f"{self.where}: the curve depends on {name!r}, whose mean cannot be read from its "
            f"terms. Say where to hold it, as in at={{{name!r}: 1.0}}."
        )

    def _values(self, name: str) -> Iterator[np.ndarray]:
        """A variable on the rows of the fit, from each term that can be inverted."""
        for term, columns, read in self._terms:
            if len(term.factors) == 1 and columns and read.keys() == {name}:
                column = self._x[:, self._names.index(columns[0])]
                yield from self._undo(term.factors[0].expr, column, name)

    def _bounds(self, name: str) -> Iterator[np.ndarray]:
        for expression in (f.expr for term, *_ in self._terms for f in term.factors):
            function, argument = _call(expression)
            if function in _SPLINES and (state := self._state(expression)):
                bounds = np.array([state["lower_bound"], state["upper_bound"]], float)
                if argument != name:  # rounding must not carry the ends beyond the knots
                    bounds += 1e-12 * np.ptp(bounds) * np.array([1, -1])
                yield from self._undo(argument, bounds, name)

    def _undo(self, expression: str, values: np.ndarray, name: str) -> Iterator[np.ndarray]:
        if clean_name(expression) == name:
            yield values
            return
        (function, argument), state = _call(expression), self._state(expression)
        if function in _INVERSES:
            values = _INVERSES[function](values)
        elif function == "poly" and "alpha" in state:
            values = values * np.sqrt(state["norms2"][1]) + state["alpha"][0]
        elif function in ("center", "scale", "standardize") and state:
            values = values * (state.get("scale") or 1) + (state.get("center") or 0)
        elif function != "lag" and not (function == "poly" and "raw=True" in expression):
            return
        yield from self._undo(argument, values, name)

    def _state(self, expression: str) -> Any:
        """What a transform learnt."""
        return self._spec.transform_state.get(expression, {})


def _call(expression: str) -> tuple[str, str]:
    """("bs", "log(x)") for "bs(log(x), df=5)"; empty unless the expression is one call."""
    found = re.fullmatch(r"(?:np\.)?(\w+)\((.*)\)", expression)
    if not found:
        return "", ""
    depth, end = 0, len(found[2])
    for mark in re.finditer(r"`[^`]*`|[(\[\]),]", found[2]):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if depth < 0:
            return "", ""
        if mark[0] == "," and depth == 0:
            end = min(end, mark.start())
    argument = found[2][:end]
    return found[1], argument[1:-1] if re.fullmatch("`[^`]*`", argument) else argument
