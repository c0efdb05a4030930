"""The effects of a factor's levels."""

from typing import Any

import numpy as np

from jaxsur.results.plots import canvas
from jaxsur.results.plots.canvas import ROWS, Sheet
from jaxsur.results.plots.paths import bands, chosen_equations

_NUMBERS, _DRAWS = 4_000_000, (400, 4_000)  # in an equation's effects; the draws' bounds


def effects(fit: Any, sheet: Sheet, factor: str, size: int, equations: Any) -> None:
    labels = fit._design.labels
    columns = chosen_equations(labels, sheet, equations)
    drawn = fit.effects(factor, draws=int(np.clip(_NUMBERS // size, *_DRAWS)))
    named = size <= ROWS
    panels = sheet.grid(f"Effects of {factor}", len(columns), 2, 1 + 0.2 * size if named else 2.4)
    for axes, j, band in zip(panels, columns, bands(drawn._weighted, columns), strict=True):
        order = band[2].argsort()
        if named:
            canvas.intervals(axes, np.arange(size), band[:, order])
            canvas.name_rows(axes, list(map(str, drawn.index[order])))
        else:
            canvas.fan(axes, np.arange(1, size + 1), band[:, order])
        canvas.zero_line(axes, "x" if named else "y")
        canvas.name_panel(axes, labels[j])
    sheet.notes.insert(0, f"{canvas.BANDS} Levels are ranked by their medians.")
