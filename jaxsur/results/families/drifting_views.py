"""The plots and tables of a fit whose coefficients drift."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsur.results.export.report import ReportTable
from jaxsur.results.fit import Fit
from jaxsur.results.plots import canvas, paths
from jaxsur.results.plots.canvas import LEVELS, PANELS, Names, ReportFigure, Sheet
from jaxsur.results.plots.priors import COMPONENTS, DRAWS, Curve, PriorCurves, normal_mixture
from jaxsur.results.summaries.parameters import Block
from jaxsur.runtime import weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHARED = (
    "A shared coefficient is common to the equations that have its term, and leaves out their "
    "deviations from it. summary() repeats it under each equation's name."
)
_PERIODS = 12  # in a report's table of the states


class _DriftingPrior(PriorCurves):
    def _marginal(
        self, block: Block, name: str, grid: np.ndarray, rng: np.random.Generator
    ) -> Curve:
        """The last period's coefficients are normal given the covariance of the drift."""
        space, at = self._model._space, block.positions[name]
        if block.key != "beta":
            return self._covariance(block, space.priors[block.key], at, grid, rng)
        reach = [self._model._loadings[at[0]]]
        for _ in self._model._times:
            reach.append(reach[-1] @ self._model._transition)
        first, shocks = reach[-1] * space.state_units, np.array(reach[:-1])
        variances = np.sum((first @ space.root) ** 2, keepdims=True)
        if (drift := space.priors.get("drift")) is not None:
            places = np.eye(len(drift.scale))[drift.place]
            loads = places.T @ (shocks.T @ shocks * drift.pattern) @ places
            used = np.flatnonzero(np.diag(loads))
            blocks = _block_draws(drift, used, COMPONENTS, rng)
            variances = variances + np.einsum("dij,ij->d", blocks, loads[np.ix_(used, used)])
        return normal_mixture(grid, first @ space.mean, variances)

    def _covariance(
        self, block: Block, prior: Any, at: Any, grid: np.ndarray, rng: np.random.Generator
    ) -> Curve:
        from scipy import stats

        i, j = at
        if i != j:
            pairs = _block_draws(prior, prior.place[[i, j]], DRAWS, rng)
            return self._entry(block, pairs * prior.pattern[np.ix_(at, at)], (0, 1), grid)
        size = np.sum(prior.scale[prior.place[i]] ** 2) * prior.pattern[i, i]
        if prior.df is None:  # the square of a half-normal
            return np.asarray(stats.chi2.pdf(grid, 1, scale=size))
        df = prior.df - (len(prior.scale) - 1) * prior.full
        return np.asarray(stats.invgamma.pdf(grid, df / 2, scale=size / 2))


class DriftingViews(Fit):
    """The base of `DriftingFit` that declares what its plots and its report show."""

    _coefficients_title = "Coefficients in the last period"
    _rows_are_periods = True
    _prior_curves = _DriftingPrior
    _others_caption = (
        f"{Fit._others_caption} drift is the variance of a state's change from period to period."
    )

    def plot_states(self, states: Names = None) -> "Figure":
        """The paths of the states that drift, unless others are named."""
        return self._plot(_draw_states, states)

    @cached_property
    def _shared(self) -> Mapping[str, str]:
        # From the arguments, which a saved fit has even where its model cannot be built again.
        if not self._recipe.arguments.get("pooled"):
            return {}
        terms = [term for equation in self._design.terms for term in equation]
        uses, pairs = Counter(terms), zip(self.coefficient_names, terms, strict=True)
        return {name: f"{term} (shared)" for name, term in pairs if uses[term] > 1}

    @property
    def _coefficients_note(self) -> str:  # type: ignore[override]
        return "Coefficients are those of the last period." + f" {_SHARED}" * bool(self._shared)

    def _printed(self) -> tuple[pd.DataFrame, list[str]]:
        table, lines = super()._printed()
        return table, [*lines, "", self._coefficients_note] if self._shared else lines

    def _draw_main(self, sheet: Sheet) -> None:
        _draw_states(self, sheet, limit=10)

    def _family_figures(self) -> Iterator[ReportFigure]:
        caption = "Each line follows a coefficient through time; its bands show the uncertainty."
        yield "States", caption, self.plot_states

    def _family_tables(self: Any) -> Iterator[ReportTable]:
        caption = (
            f"The drifting states given all the data, in up to {_PERIODS} evenly spaced periods. "
            "fit.states() has every period."
        )
        yield ReportTable("States", caption, "fit.states()", lambda: _some_periods(self.states()))


def _draw_states(fit: Any, sheet: Sheet, chosen: Any = None, limit: int = PANELS) -> None:
    known = list(fit._model._state_names)
    drifting = [
        name for name, moves in zip(known, fit._model._shape.drifting, strict=True) if moves
    ]
    names = sheet.choose("states", chosen, known, drifting or known, limit)
    sheet.notes.insert(0, f"{canvas.BANDS} Every period's estimate uses all the data.")
    if chosen is None and 0 < len(drifting) < len(known):
        sheet.notes.append("Constant states are left out.")
    times = paths.axis_values(fit._times)
    at = np.arange(1, len(fit._times) + 1) if times is None else times
    panels = sheet.grid("Paths of the states", len(names), 2 if len(names) <= 10 else 3, 1.7)
    for axes, name in zip(panels, names, strict=True):
        draws = fit._sample.values["states"][..., known.index(name)]
        draws = np.ascontiguousarray(fit._with_weight(draws).T)
        canvas.fan(axes, at, weights.quantiles(draws, fit._layout.weights, LEVELS))
        canvas.zero_line(axes, "y")
        paths.whole_ticks(axes, at)
        canvas.name_panel(axes, name)


def _some_periods(states: pd.DataFrame) -> pd.DataFrame:
    count = states.index.get_level_values(1).nunique()
    periods = np.unique(np.linspace(0, len(states) // count - 1, _PERIODS).round().astype(int))
    return states.iloc[(count * periods + np.arange(count)[:, None]).ravel()].swaplevel()


def _block_draws(prior: Any, used: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Prior draws of the rows and columns `used` of the block S that a covariance repeats."""
    from scipy import stats

    d, k, scale = len(prior.scale), len(used), prior.scale[used]
    if not prior.full or not k:
        squares = rng.chisquare(1 if prior.df is None else prior.df, (count, k))
        variances = scale.reshape(k) ** 2 * (squares if prior.df is None else 1 / squares)
        return np.asarray(variances[..., None] * np.eye(k))
    if prior.df is not None:
        draws = stats.invwishart.rvs(float(prior.df) - d + k, scale @ scale.T, count, rng)
        return np.reshape(draws, (count, k, k))
    # Unit vectors in d + 1 dimensions have inner products that are uniform on correlation matrices.
    roots = rng.standard_normal((count, k, d + 1))
    sds = np.linalg.norm(scale, axis=1) * np.abs(rng.standard_normal((count, k)))
    roots *= (sds / np.linalg.norm(roots, axis=2))[..., None]
    return np.asarray(roots @ roots.mT)
