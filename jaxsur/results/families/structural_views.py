"""The plots and tables of a fit of simultaneous equations."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.results.export.report import ReportTable
from jaxsur.results.families.effects import Effects, Stability
from jaxsur.results.families.instruments import Instruments
from jaxsur.results.fit import Fit
from jaxsur.results.plots import NO_MULTIPLIERS
from jaxsur.results.plots.canvas import Names, ReportFigure
from jaxsur.results.plots.effects import draw_multipliers
from jaxsur.spec import lags
from jaxsur.spec.first_stage import WEAK_F

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StructuralViews(Instruments, Fit):
    """The base of `StructuralFit` that declares what its plots and its report show."""

    def plot_multipliers(
        self,
        kind: str | None = None,
        *,
        causes: Names = None,
        effects: Names = None,
        steps: int | None = None,
        cumulative: bool = False,
    ) -> "Figure":
        """As `multipliers`; by default "interim" if there are lags, else "impact"."""
        if not self._has_exogenous:
            raise SpecificationError(NO_MULTIPLIERS)
        if kind is None:
            kind = "interim" if self._has_lags or steps is not None or cumulative else "impact"
        result = self.multipliers(kind, steps=steps, cumulative=cumulative)
        return self._plot(draw_multipliers, result, kind, causes, effects, cumulative)

    @property
    def _has_exogenous(self) -> bool:
        return bool(set(self._structure.predetermined) - {"Intercept", *self._structure.lags})

    @property
    def _has_lags(self) -> bool:
        names = self._structure.predetermined
        distributed = any((lag := lags.lag_of(name)) and lag[0] in names for name in names)
        return distributed or bool(lags.system_lags(self._structure))

    def _family_figures(self) -> Iterator[ReportFigure]:
        if self._has_exogenous:
            yield (
                "Impact multipliers",
                "Each bar is the effect, within the period and after all feedback, of one more "
                "unit of an exogenous variable.",
                partial(self.plot_multipliers, "impact"),
            )
        if self._has_exogenous and self._has_lags:
            yield (
                "Dynamic multipliers",
                "Each line follows the effect of a change in one period through later ones.",
                partial(self.plot_multipliers, "interim"),
            )

    def _family_tables(self) -> Iterator[ReportTable]:
        yield ReportTable(
            "Identification",
            "An equation is over-identified if it excludes more variables than it needs to.",
            "print(model)",
            lambda: _identification(self._model, self._design.labels, self._structure.completed),
        )
        if next(self._instrumented(), None) is not None:
            yield ReportTable(
                "Strength of the instruments",
                "How far the excluded variables move each endogenous regressor. A first-stage F, "
                f"or with several regressors a Cragg-Donald F, below about {WEAK_F} is weak, "
                "unless the instruments are many or restrictions make up for it.",
                "fit.instrument_strength()",
                lambda: self.instrument_strength()[
                    ["instruments", "partial_r2", "first_stage_f", "cragg_donald"]
                ],
            )
        yield ReportTable(
            "Impact multipliers",
            "The effect of one more unit of each exogenous variable, within the same period.",
            "fit.multipliers().summary()",
            lambda: _effects(self.multipliers()),
        )
        if lags.system_lags(self._structure):
            yield ReportTable(
                "Stability",
                "In a stable system the effect of a shock dies out.",
                "fit.stability()",
                lambda: _stability(self.stability()),
            )
            yield ReportTable(
                "Long-run multipliers",
                "The final effect of a lasting unit change, given that the system is stable. "
                "These need not have a mean, so only quantiles are shown.",
                'fit.multipliers("long-run").summary()',
                lambda: _effects(self.multipliers("long-run"), True).filter(regex="^q|^ess"),
            )


def _stability(stability: Stability) -> pd.DataFrame:
    rows = {
        "the system is stable": (float(stability.probability), stability.probability.mcse),
        "its dominant root oscillates": tuple(stability.root.loc["oscillates", ["mean", "mcse"]]),
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["probability", "mcse"])


def _effects(effects: Effects, moments: bool = False) -> pd.DataFrame:
    table = effects.summary(moments=moments)
    slopes = table.index.get_level_values("cause") != "Intercept"
    return table[slopes] if slopes.any() else table


def _identification(
    model: Any, labels: tuple[str, ...], completed: tuple[str, ...]
) -> pd.DataFrame:
    statuses = model._identification.statuses(labels, completed)
    return pd.Series(statuses, name="status").rename_axis("equation").to_frame()
