"""The effects of exogenous variables in simultaneous equations."""

from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.results.plots import _canvas as canvas
from jaxsur.results.plots._canvas import LEVELS, SMALL, Sheet
from jaxsur.results.plots._estimates import stack
from jaxsur.results.summaries import statistics
from jaxsur.spec import lags

_CAUSES, _EFFECTS = 4, 8  # shown unasked


def applies(fit: Any) -> bool:
    """Whether the fit is of simultaneous equations with more than an intercept to respond to."""
    if not hasattr(fit, "multipliers"):
        return False
    return bool(set(fit._structure.predetermined) - {"Intercept", *fit._structure.lags})


def dynamic(fit: Any) -> bool:
    names = fit._structure.predetermined
    echoes = any((lag := lags.lag_of(name)) and lag[0] in names for name in names)
    return echoes or bool(lags.system_lags(fit._structure))


def multipliers(
    fit: Any,
    sheet: Sheet,
    kind: str | None = None,
    causes: Any = None,
    effects: Any = None,
    steps: int | None = None,
    cumulative: bool = False,
) -> None:
    if not applies(fit):
        raise SpecificationError(
            "Only an SEM fit with exogenous variables has multipliers. Use plot_forest for the "
            "coefficients."
        )
    if kind is None:
        kind = "interim" if dynamic(fit) or steps is not None or cumulative else "impact"
    result = fit.multipliers(kind, steps=steps, cumulative=cumulative)
    sources, targets = list(result.axes["cause"]), list(result.axes["effect"])
    slopes = [name for name in sources if name != "Intercept"]
    causes = sheet.choose("causes", causes, sources, slopes, _CAUSES)
    effects = sheet.choose("effects", effects, targets, targets, _EFFECTS)
    layout = statistics.Layout(statistics.normalise(result.log_weights)[1])

    def quantiles(cause: str, effect: str) -> np.ndarray:
        draws = result.weighted_draws[..., sources.index(cause), targets.index(effect)]
        return statistics._quantiles(draws.reshape(len(draws), -1).T.copy(), layout, LEVELS)

    sheet.notes += result.notes
    if kind != "interim":
        groups = [
            {effect: quantiles(cause, effect)[:, 0] for effect in effects} for cause in causes
        ]
        heads = [f"Effect of one more unit of {cause}" for cause in causes]
        stack(sheet, f"{kind.capitalize()} multipliers", groups, heads)
        return
    title = "Cumulative multipliers" if cumulative else "Dynamic multipliers"
    sheet.start(title, max(1.1 * len(effects) + 0.4, 2.8), max(canvas.WIDTH, 2 * len(causes)))
    cells = sheet.figure.add_gridspec(len(effects), len(causes))
    for i, j in np.ndindex(len(effects), len(causes)):
        axes = sheet.panel(cells[i, j])
        canvas.fan(axes, np.array(result.axes["step"]), quantiles(causes[j], effects[i]))
        canvas.zero_line(axes, "y")
        axes.locator_params(axis="x", integer=True, nbins=5)
        axes.tick_params(labelbottom=i == len(effects) - 1)
        if i == 0:
            canvas.name_panel(axes, causes[j])
        if j == 0:
            axes.set_ylabel(canvas.fold(effects[i], 15), size=SMALL + 0.5)
    sheet.figure.align_ylabels()
    change = "that lasts" if cumulative else "in one period"
    sheet.notes.insert(
        0,
        f"The effect on each row's variable of one more unit of each column's, for a change "
        f"{change}, by the periods since; 0 is the impact. {canvas.BANDS}",
    )
