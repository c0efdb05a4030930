"""Fitted curves, with pointwise and simultaneous bands."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsur.errors import SamplingWarning, SpecificationError, _suggest, _warn
from jaxsur.results.draws import Draws
from jaxsur.results.summaries import statistics
from jaxsur.results.summaries.statistics import LEVELS, Layout
from jaxsur.runtime import weights
from jaxsur.spec.arguments import real
from jaxsur.spec.curves import Profile
from jaxsur.spec.grids import grid_points

POINTS = 101
_BLOCK = 2**21  # numbers in all draws of a stretch of the grid


class Curves(Draws):
    def curve(
        self,
        label: Any,
        variable: str,
        grid: Any = None,
        *,
        levels: Iterable[float] = LEVELS,
        at: Mapping[str, Any] | None = None,
        centre: str | float | None = "mean",
        simultaneous: float | None = None,
    ) -> pd.DataFrame:
        """How equation `label` moves with `variable`, through all the terms that read it.

        `grid` is the points, or how many (101), evenly spaced over the variable's range. `at` holds
        other variables at values. Those that interact with one that is set default to their mean
        or first level, and are listed in the table's `attrs["at"]`. The remaining terms stay at
        their average over the rows of the fit.

        The curve is the expected response less, by `centre`: "mean", the average fitted value; a
        number, the curve at that value of the variable; None, nothing. The quantiles at `levels`
        are pointwise. `simultaneous=0.95` adds `lower` and `upper`, between which the whole curve
        lies with that probability.
        """
        j = self._curved_equation(label)
        profile, at = Profile(self._design, j), _checked_at(at)
        profile.require(variable, "variable")
        if profile.levels(variable) is not None:
            raise SpecificationError(
                f"{profile.where}: {variable!r} is a factor, so it has no curve. Its effects are "
                "in summary(); to draw another variable's curve at one of its levels, use `at`."
            )
        if variable in at:
            raise SpecificationError(f"at holds {variable!r}, which the curve varies. Use `grid`.")
        for name in at:
            profile.require(name, "at")
        span = (0.0, 0.0) if np.iterable(grid) else profile.span(variable)
        points = grid_points(POINTS if grid is None else grid, *span)
        held = profile.held(variable, at)
        x = profile.rows(variable, points, held)
        if isinstance(centre, str):
            if centre != "mean":
                raise SpecificationError(
                    f"centre must be 'mean', a value of {variable!r} or None, not {centre!r}."
                )
            x -= profile.average
        elif centre is not None:
            x -= profile.rows(variable, np.array([real("centre", centre)]), held)

        beta, own = self._equation_draws(j)
        limits = np.array([self._orders.get(name, np.inf) for name in own])
        orders = np.where(x != 0, limits, np.inf).min(axis=1)
        table = bands(lambda part: x[part] @ beta, orders, self, levels, simultaneous)
        if (orders <= 2).any():
            _warn(
                f"{profile.where}: coefficients of the curve lack a mean or an sd, so it shows NaN "
                "for them. Use the quantiles, or a proper prior such as priors.Adaptive().",
                SamplingWarning,
            )
        table.index = pd.Index(points, name=variable)
        table.attrs["at"] = held
        return table

    def curves(
        self,
        grid: Any = None,
        *,
        levels: Iterable[float] = LEVELS,
        at: Mapping[str, Any] | None = None,
        centre: str | float | None = "mean",
        simultaneous: float | None = None,
    ) -> pd.DataFrame:
        """`curve` for each variable in a spline or polynomial, by equation, variable and value.

        Each curve takes from `at` the other variables that its equation reads.
        """
        labels, at, tables = self._design.labels, _checked_at(at), {}
        options: dict[str, Any] = {"centre": centre, "simultaneous": simultaneous}
        options["levels"] = statistics.check_levels(levels)
        profiles = [Profile(self._design, self._curved_equation(label)) for label in labels]
        known = dict.fromkeys(name for profile in profiles for name in profile.variables)
        for name in at.keys() - known.keys():
            hint = _suggest(name, known, "variables")
            raise SpecificationError(f"at names {name!r}, which no term reads. {hint}")
        for label, profile in zip(labels, profiles, strict=True):
            for variable in profile.curved:
                own = {k: v for k, v in at.items() if k != variable and k in profile.variables}
                tables[label, variable] = self.curve(label, variable, grid, at=own, **options)
        if not tables:
            raise SpecificationError(
                "No equation has a spline or polynomial, such as bs(x, df=5) or poly(x, 3). "
                "For any other variable, use curve(label, variable)."
            )
        result = pd.concat(tables, names=["equation", "variable", "value"])
        result.attrs = {"at": {key: table.attrs["at"] for key, table in tables.items()}}
        return result

    def _curved_equation(self, label: Any) -> int:
        design = self._design
        if "states" in self._sample.values:
            raise SpecificationError(
                "The coefficients vary over time, so there is no one curve. Use "
                "coefficient_paths() or predict()."
            )
        if not design.formulas:
            raise SpecificationError(
                "The model was built from arrays, so it does not know which columns form a curve. "
                "Build it from formulas, or use predict(xs).expected on a grid."
            )
        if str(label) not in design.labels:
            hint = _suggest(label, design.labels, "equations")
            raise SpecificationError(f"There is no equation {label!r}. {hint}")
        return design.labels.index(str(label))

    def _equation_draws(self, j: int) -> tuple[np.ndarray, tuple[str, ...]]:
        """One equation's coefficients (p, draws that have weight), and their names."""
        sizes = [len(terms) for terms in self._design.terms]
        names = self.coefficient_names[sum(sizes[:j]) : sum(sizes[: j + 1])]
        return np.array([self._parameters[name] for name in names]), names


def _checked_at(at: Any) -> dict[str, Any]:
    if at is None:
        return {}
    if not isinstance(at, Mapping) or any(np.ndim(v) or pd.isna(v) for v in at.values()):
        raise SpecificationError(
            f"at must map each variable to one value, as in at={{'z': 2.0}}, not {at!r}."
        )
    return dict(at)


def stretches(points: int, draws: int) -> Iterator[slice]:
    """Parts of a grid whose draws fit in memory."""
    step = 1 + _BLOCK // draws
    return (slice(start, start + step) for start in range(0, points, step))


def bands(
    values: Callable[[slice], np.ndarray],
    orders: np.ndarray,
    fit: Draws,
    levels: Iterable[float],
    simultaneous: float | None,
) -> pd.DataFrame:
    """The summary of a curve. `values` gives (points, draws) for a stretch of its grid.

    At each point, moments exist below `orders`.
    """
    levels, layout = statistics.check_levels(levels), fit._layout
    if simultaneous is not None and not (isinstance(simultaneous, float) and 0 < simultaneous < 1):
        raise SpecificationError(
            f"simultaneous must be a probability, such as 0.95, or None, not {simultaneous!r}."
        )
    parts = list(stretches(len(orders), len(fit._sample.log_weights)))
    tables = [statistics.describe(values(part), layout, levels, orders[part]) for part in parts]
    table = pd.concat(tables, ignore_index=True).drop(columns="r_hat", errors="ignore")
    if simultaneous is not None:
        inside = _deepest((row for part in parts for row in values(part)), layout, simultaneous)
        blocks = (values(part)[:, inside] for part in parts)
        table["lower"], table["upper"] = np.hstack([(b.min(axis=1), b.max(axis=1)) for b in blocks])
    return table


def envelope(draws: np.ndarray, shares: np.ndarray | None, probability: float) -> np.ndarray:
    """The limits (2, points) that hold a whole curve (points, draws) with some probability."""
    inside = draws[:, _deepest(draws, Layout(shares), probability)]
    return np.array([inside.min(axis=1), inside.max(axis=1)])


def _deepest(rows: Iterable[np.ndarray], layout: Layout, probability: float) -> np.ndarray:
    """A mask of the least extreme draws of a curve that together have some probability.

    A draw is as extreme as its smallest tail probability along the grid (Besag, Green, Higdon and
    Mengersen 1995). Unlike multiples of an sd, this suits skewed curves, spikes and heavy tails.
    """
    depth: Any = np.inf
    for row in rows:
        mass, places = weights.distinct_masses(row, layout.weights)
        depth = np.minimum(depth, np.minimum(mass.cumsum(), mass[::-1].cumsum()[::-1])[places])
    probabilities = np.ones(len(depth)) if layout.weights is None else layout.weights
    return np.asarray(-depth <= weights.quantiles(-depth[None], probabilities, [probability])[0])
