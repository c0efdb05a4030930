"""Effects of causes, as a grid of paths or as intervals."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsur.results.plots import canvas
from jaxsur.results.plots.canvas import LEVELS, SMALL, Sheet
from jaxsur.results.plots.estimates import stack
from jaxsur.results.plots.paths import axis_values, whole_ticks
from jaxsur.results.summaries.curves import envelope
from jaxsur.runtime import weights

_EFFECTS = 8  # shown by default


def draw(
    sheet: Sheet, result: Any, title: str, causes: Any, effects: Any, simultaneous: bool = False
) -> None:
    """A column for each cause and a row for each effect."""
    sources, targets = list(result.axes["cause"]), list(result.axes["effect"])
    slopes = [name for name in sources if name != "Intercept"] or sources
    causes = sheet.choose("causes", causes, sources, slopes, result._causes_shown)
    effects = sheet.choose("effects", effects, targets, targets, _EFFECTS)
    shares = weights.positive(result.log_weights)[1]

    def quantiles(cause: str, effect: str) -> np.ndarray:
        draws = result.weighted_draws[..., sources.index(cause), targets.index(effect)]
        draws = draws.reshape(len(draws), -1).T.copy()
        limits = weights.quantiles(draws, shares, LEVELS)
        if simultaneous:
            for i in (0, 1):
                limits[[i, 4 - i]] = envelope(draws, shares, LEVELS[4 - i] - LEVELS[i])
        return limits

    sheet.notes += result.notes
    if len(result.axes) == 2:
        groups = [
            {effect: quantiles(cause, effect)[:, 0] for effect in effects} for cause in causes
        ]
        stack(sheet, title, groups, [f"Effect of one more unit of {cause}" for cause in causes])
        return
    periods = pd.Index(next(iter(result.axes.values())))
    if (at := axis_values(periods)) is None:
        at = np.arange(len(periods))
        sheet.notes.append(f"Periods count from {periods[0]}.")
    sheet.start(title, max(1.1 * len(effects) + 0.4, 2.8), max(canvas.WIDTH, 2 * len(causes)))
    cells = sheet.figure.add_gridspec(len(effects), len(causes))
    for i, j in np.ndindex(len(effects), len(causes)):
        axes = sheet.panel(cells[i, j])
        canvas.fan(axes, at, quantiles(causes[j], effects[i]))
        canvas.zero_line(axes, "y")
        whole_ticks(axes, at)
        dated = at.dtype.kind == "M"
        axes.tick_params("x", labelbottom=i == len(effects) - 1, labelrotation=90 * dated)
        if i == 0:
            canvas.name_panel(axes, causes[j])
        if j == 0:
            axes.set_ylabel(canvas.fold(effects[i], 15), size=SMALL + 0.5)
    sheet.figure.align_ylabels()
    whole = "Medians, with bands that hold a panel's whole path with probabilities of 50% and 95%."
    sheet.notes.insert(0, whole if simultaneous else canvas.BANDS)


def draw_multipliers(
    fit: Any, sheet: Sheet, result: Any, kind: str, causes: Any, effects: Any, cumulative: bool
) -> None:
    if kind != "interim":
        draw(sheet, result, f"{kind.capitalize()} multipliers", causes, effects)
        return
    draw(sheet, result, f"{'Cumulative' if cumulative else 'Dynamic'} multipliers", causes, effects)
    change = "that lasts" if cumulative else "in one period"
    sheet.notes.insert(
        0,
        f"The effect on each row's variable of one more unit of each column's, for a change "
        f"{change}, by the periods since; 0 is the impact.",
    )
