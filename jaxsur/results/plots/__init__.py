"""Plots of a fit."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

from jaxsur.errors import SpecificationError
from jaxsur.results.draws import Draws
from jaxsur.results.plots import _densities, _estimates, _multipliers, _paths, _sampling
from jaxsur.results.plots._canvas import Sheet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names = str | Iterable[str] | None


class Plots(Draws):
    """Plots of a fit. Each is a new Matplotlib figure, which pyplot does not know of."""

    def plot(self) -> "Figure":
        """An overview: the main estimates, the errors' correlations and the sampler's health."""
        sheet = Sheet()
        sheet.figure.set_size_inches(13, 7.5)
        left, right = sheet.figure.subfigures(1, 2, wspace=0.04)
        parts = main, upper, lower = [
            Sheet(part) for part in (left, *right.subfigures(2, height_ratios=[4, 3]))
        ]
        if hasattr(self, "states"):
            _paths.states(self, main, limit=10)
        else:
            _estimates.forest(self, main, limit=24)
        if self._selects:
            _estimates.inclusion(self, upper, limit=12)
        elif _estimates.correlated(self) and 3 < len(self._design.labels) <= 20:
            _estimates.correlations(self, upper)
        else:
            pairs = [name for name in self._parameters if name.startswith("corr[")]
            names = pairs if 0 < len(pairs) <= 3 else None
            _densities.densities(self, upper, names, True, simulate=False, limit=6)
        if self._sample.chains is None:
            _sampling.weights(self, lower)
        else:
            _sampling.trace(self, lower, limit=2)
        for part in parts:
            part.write_notes()
        return sheet.finish(self)

    def plot_density(self, parameters: Names = None, *, prior: bool = True) -> "Figure":
        """Marginal densities, of the coefficients unless others are named, with a proper prior's.

        A coefficient that some models leave out has a stem at zero, for that probability.
        """
        if not isinstance(prior, bool):
            raise SpecificationError(f"prior must be True or False, not {prior!r}.")
        return self._plot(_densities.densities, parameters, prior)

    def plot_forest(self, parameters: Names = None) -> "Figure":
        """Medians with 50% and 95% intervals, of the coefficients unless others are named."""
        return self._plot(_estimates.forest, parameters)

    def plot_correlations(self) -> "Figure":
        """The correlations between the equations' errors: intervals, or a map if they are many."""
        return self._plot(_estimates.correlations)

    def plot_weights(self) -> "Figure":
        """The importance weights of independent draws, and how few draws carry them."""
        return self._plot(_sampling.weights)

    def plot_trace(self, parameters: Names = None) -> "Figure":
        """The chains' paths, for the parameters of smallest ESS unless others are named."""
        return self._plot(_sampling.trace, parameters)

    def plot_autocorrelation(self, parameters: Names = None) -> "Figure":
        """The chains' autocorrelations, for the same parameters as `plot_trace`."""
        return self._plot(_sampling.autocorrelation, parameters)

    def plot_predictive_check(self, equations: Names = None) -> "Figure":
        """The observed responses against the bands of `predict()`."""
        return self._plot(_paths.predictive_check, equations)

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
        return self._plot(_paths.forecast, steps, new_data, equations, history, **options)

    def plot_states(self, states: Names = None) -> "Figure":
        """For `TVP`: the paths of the states that drift, unless others are named."""
        return self._plot(_paths.states, states)

    def plot_inclusion(self, parameters: Names = None) -> "Figure":
        """For `SparseSUR`: the coefficients' probabilities of inclusion, largest first."""
        return self._plot(_estimates.inclusion, parameters)

    def plot_multipliers(
        self,
        kind: str | None = None,
        *,
        causes: Names = None,
        effects: Names = None,
        steps: int | None = None,
        cumulative: bool = False,
    ) -> "Figure":
        """For `SEM`: as `multipliers`; by default "interim" if there are lags, else "impact"."""
        return self._plot(_multipliers.multipliers, kind, causes, effects, steps, cumulative)

    def _plot(self, draw: Callable[..., None], *arguments: Any, **options: Any) -> "Figure":
        sheet = Sheet()
        draw(self, sheet, *arguments, **options)
        return sheet.finish(self)

    @property
    def _selects(self) -> bool:
        return any(group >= 0 for group in getattr(self, "_groups", ()))

    def _report_figures(self) -> Iterator[tuple[str, str, "Figure"]]:
        """A title, a caption and a figure for each plot that suits the fit. Nothing is compiled."""
        yield (
            "Coefficients",
            "Each dot is a median, and the thick and thin bars hold the coefficient with "
            "probabilities of 50% and 95%.",
            self.plot_forest(),
        )
        if self._selects:
            yield (
                "Inclusion",
                "The longer a bar, the more probable it is that the term belongs in its equation.",
                self.plot_inclusion(),
            )
        if hasattr(self, "states"):
            yield (
                "States",
                "Each line follows a coefficient through time, and its bands show the uncertainty.",
                self.plot_states(),
            )
        yield (
            "Densities",
            "A curve is high at the values that are most probable given the data.",
            self._plot(_densities.densities, None, True, simulate=False),
        )
        if _estimates.correlated(self):
            yield (
                "Error correlations",
                "A correlation near 1 means that two equations' errors move together, and one near "
                "-1 that they move in opposite directions.",
                self.plot_correlations(),
            )
        if _multipliers.applies(self):
            yield (
                "Impact multipliers",
                "Each bar is the effect, within the period and after all feedback, of one more "
                "unit of an exogenous variable.",
                self.plot_multipliers("impact"),
            )
            if _multipliers.dynamic(self):
                yield (
                    "Dynamic multipliers",
                    "Each line follows the effect of a change in one period through later ones.",
                    self.plot_multipliers("interim"),
                )
        yield (
            "Predictive check",
            "If the model suits the data, about 19 points in 20 lie in the pale band, with no "
            "pattern about the line.",
            self.plot_predictive_check(),
        )
        if self._sample.chains is not None:
            yield (
                "Traces",
                "Chains that have converged overlap in a level band, with no drift or long stalls.",
                self.plot_trace(),
            )
            yield (
                "Autocorrelations",
                "The faster a curve falls to zero, the more each draw adds to the precision.",
                self.plot_autocorrelation(),
            )
        elif not self._equal_weights:
            yield (
                "Importance weights",
                "The nearer the curve is to the dashed line, the more evenly the draws share the "
                "weight and the more precise the results are.",
                self.plot_weights(),
            )
