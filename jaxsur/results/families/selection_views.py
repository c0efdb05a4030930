"""The plots and tables of a fit that selects variables."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.results.export.report import ReportTable
from jaxsur.results.fit import Fit
from jaxsur.results.plots import canvas
from jaxsur.results.plots.canvas import BLUE, GREY, ROWS, SMALL, Names, ReportFigure, Sheet
from jaxsur.results.plots.estimates import BY_INCLUSION
from jaxsur.results.plots.priors import COMPONENTS, Curve, PriorCurves, normal_mixture
from jaxsur.results.summaries.parameters import Block

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _SpikeSlabPrior(PriorCurves):
    def _marginal(
        self, block: Block, name: str, grid: np.ndarray, rng: np.random.Generator
    ) -> Curve:
        """β is normal given the included terms: each is orthogonal to those that are always in."""
        prior = self._model._selection
        if block.key == "omega":
            return self._inverse_wishart(prior, prior.error_units, block, name, grid, rng)
        j, column = divmod(int(prior.position[block.positions[name][0]]), prior.group.shape[1])
        group, parts = prior.group[j], prior.transform[j, column] ** 2 / prior.precision[j]
        if group[column] >= 0:
            slab = normal_mixture(grid, 0, parts[group == group[column]].sum(keepdims=True))
            return np.asarray(slab * prior.a / (prior.a + prior.b))
        terms = np.bincount(group[group >= 0], parts[group >= 0])
        uniforms = rng.random((COMPONENTS, len(terms)))
        included = uniforms < rng.beta(prior.a, prior.b, (COMPONENTS, 1))
        variances = parts[group < 0].sum() + included @ terms
        return normal_mixture(grid, prior.centre[j, column], variances)


class SelectionViews(Fit):
    """The base of `SparseFit` that declares what its plots and its report show."""

    _coefficients_note = "A coefficient is zero in the models that leave it out."
    _prior_curves = _SpikeSlabPrior

    def plot_inclusion(self, parameters: Names = None) -> "Figure":
        """The coefficients' probabilities of inclusion, largest first."""
        return self._plot(_draw_inclusion, parameters)

    @property
    def _inclusion(self: Any) -> Mapping[str, float]:
        return dict(self.inclusion()[self._model._groups >= 0].items())

    def _draw_side(self, sheet: Sheet) -> None:
        if self._inclusion:
            _draw_inclusion(self, sheet, limit=12)
        else:
            super()._draw_side(sheet)

    def _family_figures(self) -> Iterator[ReportFigure]:
        caption = "The longer a bar, the more probable it is that the term belongs in its equation."
        if self._inclusion:
            yield "Inclusion", caption, self.plot_inclusion

    def _family_tables(self: Any) -> Iterator[ReportTable]:
        yield ReportTable(
            "Inclusion probabilities",
            "How probable it is that each coefficient belongs in the model, most probable first. "
            "gap is the largest difference between the chains' answers.",
            "fit.inclusion_table()",
            lambda: self.inclusion_table()[["inclusion", "mcse", "gap"]].sort_values(
                "inclusion", ascending=False, kind="stable"
            ),
        )
        yield ReportTable(
            "Most probable models",
            "size counts the coefficients that were open to selection.",
            "fit.top_models()",
            self.top_models,
        )


def _draw_inclusion(fit: Any, sheet: Sheet, parameters: Any = None, limit: int = ROWS) -> None:
    shares = fit.inclusion()
    ranked = sorted(fit._inclusion, key=lambda name: -shares[name])
    sheet.order = BY_INCLUSION
    names = sheet.choose("parameters", parameters, list(shares.index), ranked, limit)
    if not names:
        raise SpecificationError("Every term is in `always`, so none is selected. Use plot_forest.")
    sheet.start("Probabilities of inclusion", 0.9 + 0.22 * len(names))
    axes = sheet.panel(sheet.figure.add_gridspec()[0])
    values = shares[names].to_numpy()
    bars = axes.barh(range(len(names)), values, 0.7, color=np.where(values >= 0.5, BLUE, "#9CC6E0"))
    axes.bar_label(bars, fmt="%.2f", padding=3, fontsize=SMALL)
    prior = fit._model._explicit
    share = prior.a / (prior.a + prior.b)
    axes.axvline(share, color=GREY, linestyle="--", linewidth=1, zorder=0.5, gid="prior")
    axes.set(xlim=(0, 1.09), xticks=[0, 0.25, 0.5, 0.75, 1])
    canvas.name_rows(axes, names)
    sheet.notes.insert(
        0,
        f"Dark bars reach a half. The dashed line is the prior probability, {share:.2g}."
        + " Terms that are always in are left out." * (parameters is None),
    )
