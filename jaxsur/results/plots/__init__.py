"""Plots of a fit."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

from jaxsur.results.draws import Draws
from jaxsur.results.plots import _estimates
from jaxsur.results.plots._canvas import Sheet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names = str | Iterable[str] | None


class Plots(Draws):
    """Plots of a fit."""

    def plot_forest(self, parameters: Names = None) -> "Figure":
        """Medians with 50% and 95% intervals, of the coefficients unless others are named."""
        return self._plot(_estimates.forest, parameters)

    def plot_correlations(self) -> "Figure":
        """A map of the correlations between the equations' errors."""
        return self._plot(_estimates.correlations)

    def _plot(self, draw: Callable[..., None], *arguments: Any) -> "Figure":
        sheet = Sheet()
        draw(self, sheet, *arguments)
        figure: Figure = sheet.finish(self)
        return figure

    def _report_figures(self) -> Iterator[tuple[str, str, "Figure"]]:
        yield (
            "Coefficients",
            "Each dot is a median, with 50% and 95% intervals.",
            self.plot_forest(),
        )
        if _estimates.correlated(self):
            yield "Correlations", "Blue errors move together.", self.plot_correlations()
