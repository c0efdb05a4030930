"""Bands along rows or periods: predictive checks and forecasts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.noise._base import Serial
from jaxsur.results.plots import canvas
from jaxsur.results.plots.canvas import BLUE, GREY, LEVELS, RED, Sheet
from jaxsur.results.prediction.row_draws import Stream
from jaxsur.runtime.weights import quantiles
from jaxsur.spec.arguments import whole
from jaxsur.spec.new_data import fitted_responses
from jaxsur.spec.series import from_text

_ROWS, _REPLICATES = 200, 4000  # of a predictive check
_EQUATIONS = 8  # shown by default
_HISTORY = 40  # periods, unless the forecast is long
_STREAM = 27  # apart from whatever else the seed drives


def bands(stream: Stream, columns: list[int]) -> np.ndarray:
    """Quantiles (equations, 5, rows). Unlike moments, they always exist."""
    weights = stream.layout.weights
    parts = [
        [quantiles(np.ascontiguousarray(block[..., j].T), weights, LEVELS) for j in columns]
        for block in stream.blocks()
    ]
    return np.concatenate(parts, axis=2)


def axis_values(index: pd.Index) -> np.ndarray | None:
    """The labels as places on an axis, if they are numbers or dates in rising order."""
    index = from_text(index)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
    elif not pd.api.types.is_numeric_dtype(index):
        return None
    return np.asarray(index) if index.is_monotonic_increasing and index.is_unique else None


def whole_ticks(axes: Any, at: np.ndarray) -> None:
    """No tick between whole periods."""
    if at.dtype.kind in "iu":
        axes.locator_params(axis="x", integer=True, nbins=5)


def chosen_equations(labels: tuple[str, ...], sheet: Sheet, equations: Any) -> list[int]:
    return list(map(labels.index, sheet.choose("equations", equations, labels, labels, _EQUATIONS)))


def predictive_check(fit: Any, sheet: Sheet, equations: Any = None) -> None:
    design, columns = fit._explained, chosen_equations(fit._explained.labels, sheet, equations)
    rows, unknown = fit._new_rows(None, None, None)
    serial = isinstance(fit._model._noise, Serial)
    stride = -(-len(rows) // _ROWS)
    # Serial errors are filtered through every row between those shown.
    part = slice(-_ROWS, None) if serial else slice(None, None, stride)
    rows, y = rows[part], fitted_responses(design)[part]

    def blocks(chosen: Any) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([_STREAM, int(fit.seed)])
        return fit._blocks_of(  # type: ignore[no-any-return]
            lambda distribution, some: distribution.complete(unknown[part][some], rng), chosen, rows
        )

    log_weights = fit._sample.log_weights[fit._supported.positions]
    limits = bands(fit._redrawn(blocks, log_weights, _REPLICATES, int(fit.seed)), columns)
    dated = design.index.name is not None or design.index.dtype.kind not in "iu"
    times = axis_values(rows.index) if dated or serial or fit._rows_are_periods else None
    panels = sheet.grid("Predictive check", len(columns), 2, 2.0)
    for axes, j, band in zip(panels, columns, limits, strict=True):
        seen = np.flatnonzero(~np.isnan(y[:, j]))
        if times is None:
            seen = seen[band[2, seen].argsort()]
        at = np.arange(1, len(seen) + 1) if times is None else times[seen]
        band, observed = band[:, seen], y[seen, j]
        inside = (band[0] <= observed) & (observed <= band[4])
        canvas.fan(axes, at, band)
        size = 6 if len(seen) < 60 else 3
        axes.plot(at[inside], observed[inside], ".", color="black", ms=size, gid="inside")
        axes.plot(at[~inside], observed[~inside], "x", color=RED, ms=5, gid="outside")
        whole_ticks(axes, at)
        canvas.name_panel(axes, design.labels[j], f"{inside.sum()} of {len(seen)} in the 95% band")
    notes = ["Points are the data; bands hold 50% and 95% of what the fitted model would generate."]
    if times is None:
        notes.append("Rows are ranked by their predicted median.")
    if stride > 1:
        notes.append(
            f"Showing the last {_ROWS} rows." if serial else f"Showing one row in {stride:,}."
        )
    if serial:
        notes.append("Each row is predicted from the earlier ones.")
    sheet.notes[:0] = notes


def forecast(
    fit: Any, sheet: Sheet, steps: int, new_data: Any, equations: Any, history: Any, **options: Any
) -> None:
    design, columns = fit._explained, chosen_equations(fit._explained.labels, sheet, equations)
    ahead = fit.forecast(steps, new_data, **options)
    steps = len(ahead.index)
    count = max(_HISTORY, 3 * steps) if history is None else whole("history", history, 0)
    recent = slice(max(len(design.y) - count, 0), None)
    past = fitted_responses(design)[recent]
    at, last = axis_values(design.index.append(ahead.index)), len(design.y) - 1
    sheet.notes.insert(0, f"The data, then the forecast. {canvas.BANDS}")
    if at is None:
        at = np.arange(-last, steps + 1)
        sheet.notes.append("Periods count from the fit's last row.")
    if (given := ahead._density.given) is not None:
        sheet.notes.append("The forecast is conditional on the values that are marked in red.")
    panels = sheet.grid("Forecast", len(columns), 2, 2.0)
    for axes, j, band in zip(panels, columns, bands(ahead._weighted, columns), strict=True):
        axes.plot(at[: last + 1][recent], past[:, j], ".-", color="black", lw=1, ms=3, gid="data")
        canvas.fan(axes, at[last + 1 :], band)
        if given is not None and not np.isnan(given[:, j]).all():
            axes.plot(at[last + 1 :], given[:, j], "o", color=RED, ms=4, gid="given")
        if len(past):
            axes.plot(at[last : last + 2], [past[-1, j], band[2, 0]], ":", color=GREY, lw=1)
        whole_ticks(axes, at)
        canvas.name_panel(axes, design.labels[j])


def cumulative_scores(sheet: Sheet, differences: pd.DataFrame, variables: Any, step: int) -> None:
    """From the differences of log scores, with a row for each period and a column a variable."""
    labels = tuple(differences.columns)
    chosen = sheet.choose("variables", variables, labels, labels, _EQUATIONS)
    at = axis_values(differences.index)
    sheet.notes.insert(0, "Where a line rises, the model forecast better than the AR(1).")
    if at is None:
        at = np.arange(1, len(differences) + 1)
        sheet.notes.append("Windows count from the first.")
    title = f"Cumulative log score less an AR(1)'s, {counted(step, 'step')} ahead"
    for axes, label in zip(sheet.grid(title, len(chosen), 2, 2.0), chosen, strict=True):
        axes.plot(at, differences[label].cumsum(), ".-", color=BLUE, lw=1.3, ms=3, gid="scores")
        axes.axhline(0, color=GREY, linewidth=0.7, zorder=0.5)
        whole_ticks(axes, at)
        canvas.name_panel(axes, label)
