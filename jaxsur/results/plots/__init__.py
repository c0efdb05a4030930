"""Plots of a fit."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from jaxsur.errors import SpecificationError
from jaxsur.results.draws import Draws
from jaxsur.results.plots import densities, estimates, paths, sampling
from jaxsur.results.plots.canvas import Names, ReportFigure, Sheet
from jaxsur.results.plots.priors import PriorCurves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_MULTIPLIERS = (
    "Only an SEM or BVAR fit with exogenous variables has multipliers. Use plot_forest for the "
    "coefficients or, for a BVAR's shocks, impulse_responses().plot()."
)


class Plots(Draws):
    """Plots of a fit. Each is a new Matplotlib figure, which pyplot does not know of."""

    _coefficients_note = ""  # what a reader must know of them, under their plots and their table
    _rows_are_periods = False  # if so, rows are drawn in order even where they have no dates
    _prior_curves = PriorCurves

    def plot(self) -> "Figure":
        """An overview: the main estimates, the errors' correlations and the sampler's health."""
        sheet = Sheet()
        sheet.figure.set_size_inches(13, 7.5)
        left, right = sheet.figure.subfigures(1, 2, wspace=0.04)
        parts = main, upper, lower = [
            Sheet(part) for part in (left, *right.subfigures(2, height_ratios=[4, 3]))
        ]
        self._draw_main(main)
        self._draw_side(upper)
        if self._sample.chains is None:
            sampling.weights(self, lower)
        else:
            sampling.trace(self, lower, limit=2)
        for part in parts:
            part.write_notes()
        return sheet.finish(self)

    def plot_density(self, parameters: Names = None, *, prior: bool = True) -> "Figure":
        """Marginal densities, of the coefficients unless others are named, with a proper prior's.

        A coefficient that some models leave out has a stem at zero, for that probability.
        """
        if not isinstance(prior, bool):
            raise SpecificationError(f"prior must be True or False, not {prior!r}.")
        return self._plot(densities.densities, parameters, prior)

    def plot_forest(self, parameters: Names = None) -> "Figure":
        """Medians with 50% and 95% intervals, of the coefficients unless others are named."""
        return self._plot(estimates.forest, parameters)

    def plot_correlations(self) -> "Figure":
        """The correlations between the equations' errors: intervals, or a map if they are many."""
        return self._plot(estimates.correlations)

    def plot_weights(self) -> "Figure":
        """The importance weights of independent draws, and how few draws carry them."""
        return self._plot(sampling.weights)

    def plot_trace(self, parameters: Names = None) -> "Figure":
        """The chains' paths, for the parameters of smallest ESS unless others are named."""
        return self._plot(sampling.trace, parameters)

    def plot_autocorrelation(self, parameters: Names = None) -> "Figure":
        """The chains' autocorrelations, for the same parameters as `plot_trace`."""
        return self._plot(sampling.autocorrelation, parameters)

    def plot_predictive_check(self, equations: Names = None) -> "Figure":
        """The observed responses against the bands of `predict()`."""
        return self._plot(paths.predictive_check, equations)

    def plot_forecast(
        self,
        steps: int = 8,
        new_data: Any = None,
        *,
        equations: Names = None,
        history: int | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> "Figure":
        """The fan of `forecast(steps, new_data)`, after the last `history` rows of the data."""
        options = {"draws": draws, "seed": seed}
        return self._plot(paths.forecast, steps, new_data, equations, history, **options)

    def plot_states(self, states: Names = None) -> "Figure":
        """For `TVP`: the paths of the states that drift, unless others are named."""
        raise SpecificationError(
            "Only a TVP fit has states that drift. Use plot_forest for constant coefficients."
        )

    def plot_inclusion(self, parameters: Names = None) -> "Figure":
        """For `SparseSUR`: the coefficients' probabilities of inclusion, largest first."""
        raise SpecificationError(
            "Only a SparseSUR fit has probabilities of inclusion. Use plot_forest for this one."
        )

    def plot_multipliers(
        self,
        kind: str | None = None,
        *,
        causes: Names = None,
        effects: Names = None,
        steps: int | None = None,
        cumulative: bool = False,
    ) -> "Figure":
        """For `SEM` and `BVAR`: as `multipliers`; by default "interim" with lags, else "impact"."""
        raise SpecificationError(NO_MULTIPLIERS)

    def _plot(self, draw: Callable[..., None], *arguments: Any, **options: Any) -> "Figure":
        sheet = Sheet()
        draw(self, sheet, *arguments, **options)
        return sheet.finish(self)

    @property
    def _inclusion(self) -> Mapping[str, float]:
        """P(β ≠ 0) of each coefficient whose prior has a point mass at zero."""
        return {}

    def _draw_main(self, sheet: Sheet) -> None:
        """The left half of `plot`."""
        estimates.forest(self, sheet, limit=24)

    def _draw_side(self, sheet: Sheet) -> None:
        """The upper right of `plot`."""
        if estimates.correlated(self) and 3 < len(self._design.labels) <= 20:
            estimates.correlations(self, sheet)
        else:
            pairs = [name for name in self._parameters if name.startswith("corr[")]
            names = pairs if 0 < len(pairs) <= 3 else None
            densities.densities(self, sheet, names, True, simulate=False, limit=6)

    def _family_figures(self) -> Iterable[ReportFigure]:
        """The plots that a family adds to a report, after that of the coefficients."""
        return ()

    def _report_figures(self) -> Iterator[ReportFigure]:
        """The plots that suit the fit. Drawing them compiles nothing."""
        yield (
            "Coefficients",
            "Each dot is a median, and the thick and thin bars hold the coefficient with "
            "probabilities of 50% and 95%.",
            self.plot_forest,
        )
        yield from self._family_figures()
        yield (
            "Densities",
            "A curve is high at the values that are most probable given the data.",
            partial(self._plot, densities.densities, None, True, simulate=False),
        )
        if estimates.correlated(self):
            yield (
                "Error correlations",
                "A correlation near 1 means that two equations' errors move together, and one near "
                "-1 that they move in opposite directions.",
                self.plot_correlations,
            )
        yield (
            "Predictive check",
            "If the model suits the data, about 19 points in 20 lie in the pale band, with no "
            "pattern about the line.",
            self.plot_predictive_check,
        )
        if self._sample.chains is not None:
            yield (
                "Traces",
                "Chains that have converged overlap in a level band, with no drift or long stalls.",
                self.plot_trace,
            )
            yield (
                "Autocorrelations",
                "The faster a curve falls to zero, the more each draw adds to the precision.",
                self.plot_autocorrelation,
            )
        elif not self._equal_weights:
            yield (
                "Importance weights",
                "The nearer the curve is to the dashed line, the more evenly the draws share the "
                "weight and the more precise the results are.",
                self.plot_weights,
            )
