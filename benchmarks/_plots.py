"""Panels that compare samplers. Matplotlib is loaded late, to stay out of measured processes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLES = {
    "dmc": {"color": "#0072B2", "marker": "o"},
    "gibbs": {"color": "#009E73", "marker": "s"},
    "nuts": {"color": "#D55E00", "marker": "^"},
    "bayesm": {"color": "#555555", "marker": "D"},
}


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def _legend(figure: "Figure") -> "Figure":
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    return figure


def by_family(
    table: pd.DataFrame, columns: Sequence[str], limits: Mapping[str, float] | None = None
) -> "Figure":
    """A panel for each column and a row for each family. A column with a limit has it drawn."""
    families, limits = list(table["family"].unique()), limits or {}
    figure = _figure(1.5 + 3.2 * len(columns), 1.4 + 0.4 * len(families))
    panels = figure.subplots(1, len(columns), sharey=True, squeeze=False)[0]
    for axes, column in zip(panels, columns, strict=True):
        for sampler, rows in table.groupby("sampler", sort=False):
            places = rows["family"].map(families.index) + 0.14 * (
                list(_STYLES).index(sampler) - 1.5
            )
            axes.plot(rows[column], places, linestyle="", label=sampler, **_STYLES[sampler])
        axes.set_xlabel(column)
        if column in limits:
            axes.axvline(limits[column], color="black", linestyle="--", linewidth=1)
        if table[column].max() > 20 * table[column].min() and column not in limits:
            axes.set_xscale("log")
        else:
            axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
        axes.grid(axis="x", alpha=0.3)
        for row in range(0, len(families), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    panels[0].set_yticks(range(len(families)), families)
    panels[0].set_ylim(len(families) - 0.5, -0.5)
    return _legend(figure)


def by_size(table: pd.DataFrame, columns: Sequence[str]) -> "Figure":
    """Log-log panels: a row for each column, against each quantity that was varied."""
    groups = table.groupby("varied", sort=False)
    figure = _figure(3.2 * len(groups), 0.6 + 2.5 * len(columns))
    grid = figure.subplots(len(columns), len(groups), sharex="col", sharey="row", squeeze=False)
    for panels, (varied, part) in zip(grid.T, groups, strict=True):
        for axes, column in zip(panels, columns, strict=True):
            for sampler, rows in part.groupby("sampler", sort=False):
                axes.loglog(rows[varied], rows[column], label=sampler, **_STYLES[sampler])
            axes.grid(alpha=0.3)
        sizes = part[varied].unique()
        panels[-1].set_xticks(sizes, [f"{size:,}" for size in sizes])
        panels[-1].set_xticks([], minor=True)
        panels[-1].set_xlabel(varied)
    for axes, column in zip(grid[:, 0], columns, strict=True):
        axes.set_ylabel(column)
    return _legend(figure)
