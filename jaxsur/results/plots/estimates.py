"""Credible intervals of parameters, and the errors' correlations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.results.draws import Draws
from jaxsur.results.plots import canvas
from jaxsur.results.plots.canvas import LEVELS, ROWS, SMALL, Sheet

_SCALES = 12  # the largest ratio of magnitudes within one panel
_TERMS = 6  # the most that get a panel each
_EQUATIONS = 40  # in a map of correlations
BY_INCLUSION = "those most often included"
_AS_BARS = 3  # equations too few for a map
_WITH_INTERVALS, _WITH_NUMBERS = 7, 13  # equations whose cells have room for them


def quantiles_of(fit: Draws, names: Sequence[str]) -> np.ndarray:
    """(5, names), as in the summary: from all draws made, if only some were kept."""
    if fit._sample.totals is not None:
        return np.asarray(fit._own_quantiles(LEVELS).loc[list(names)]).T
    return np.hstack([fit._quantile_table({n: fit._parameters[n]}, LEVELS).T for n in names])


def coefficients(fit: Any, sheet: Sheet, limit: int) -> list[str]:
    """In the order in which a plot that cannot show all should take them."""
    names, inclusion = fit._distinct(fit.coefficient_names), fit._inclusion
    if inclusion and len(names) > limit:
        sheet.order = BY_INCLUSION
        names.sort(key=lambda name: -inclusion.get(name, 1))
    return names


def forest(fit: Draws, sheet: Sheet, parameters: Any = None, limit: int = ROWS) -> None:
    names = sheet.parameters(fit, parameters, coefficients(fit, sheet, limit), limit)
    if parameters is None:
        names.sort(key=fit.coefficient_names.index)
    quantiles = dict(zip(names, quantiles_of(fit, names).T, strict=True))
    groups = _by_term(fit, names) or _by_scale(quantiles)
    title = "Coefficients" if set(names) <= set(fit.coefficient_names) else "Parameters"
    shared = fit._shared if parameters is None else {}
    stack(sheet, title, [{shared.get(n, n): quantiles[n] for n in group} for group in groups])
    sheet.notes += remarks(fit, names)


def remarks(fit: Any, names: Sequence[str]) -> list[str]:
    """The family's note on its coefficients, if any of them is shown."""
    shown = set(names) & set(fit.coefficient_names)
    return [fit._coefficients_note] if shown and fit._coefficients_note else []


def stack(
    sheet: Sheet, title: str, groups: Sequence[Mapping[str, np.ndarray]], heads: Sequence[str] = ()
) -> None:
    """Named intervals, in panels one above another."""
    sizes = [len(group) + 0.2 for group in groups]
    step = 0.3 if max(len(name) for group in groups for name in group) > 40 else 0.22
    sheet.start(title, 0.5 + step * sum(sizes) + (0.6 if heads else 0.35) * len(groups))
    cells = sheet.figure.add_gridspec(len(groups), height_ratios=sizes)
    for i, group in enumerate(groups):
        axes = sheet.panel(cells[i])
        axes.locator_params(axis="x", nbins=7)
        canvas.intervals(axes, np.arange(len(group)), np.column_stack(list(group.values())))
        canvas.name_rows(axes, list(group))
        canvas.zero_line(axes, "x")
        if heads:
            canvas.name_panel(axes, heads[i])
    sheet.notes.insert(0, canvas.BANDS + " Each panel has its own scale." * (len(groups) > 1))


def _by_term(fit: Draws, names: Sequence[str]) -> list[list[str]]:
    """If the equations have the same few terms, the coefficients of each term."""
    terms, every = fit._design.terms, fit.coefficient_names
    if len(terms) < 3 or len(set(terms)) > 1 or not set(names) <= set(every):
        return []
    groups: dict[int, list[str]] = {}
    for name in names:
        groups.setdefault(every.index(name) % len(terms[0]), []).append(name)
    return list(groups.values()) if len(groups) <= _TERMS else []


def _by_scale(quantiles: Mapping[str, np.ndarray]) -> list[list[str]]:
    """Groups of similar magnitude, so that an intercept does not shrink the slopes to dots."""
    sizes = {name: np.abs(values).max() for name, values in quantiles.items()}
    places, place, top = {}, -1, np.inf
    for name in sorted(sizes, key=lambda name: -sizes[name]):
        if place < 0 or 0 < sizes[name] < top / _SCALES:
            place, top = place + 1, sizes[name]
        places[name] = place
    return [[name for name in sizes if places[name] == i] for i in range(place + 1)]


def correlated(fit: Draws) -> bool:
    labels = fit._design.labels
    return len(labels) > 1 and f"corr[{labels[0]},{labels[1]}]" in fit._parameters


def correlations(fit: Draws, sheet: Sheet) -> None:
    if not correlated(fit):
        raise SpecificationError(
            "This model has one equation or uncorrelated errors, so it has no correlations. Use "
            "plot_density with the name of a variance in summary()."
        )
    labels = fit._design.labels[:_EQUATIONS]
    m = len(labels)
    rows, columns = np.tril_indices(m - 1)
    names = [f"corr[{labels[j]},{labels[i + 1]}]" for i, j in zip(rows, columns, strict=True)]
    quantiles = quantiles_of(fit, names)
    if m <= _AS_BARS:
        stack(sheet, "Correlations of the errors", [dict(zip(names, quantiles.T, strict=True))])
        axes = sheet.figure.axes[0]
        axes.set_xlim(-1, 1)
        canvas.zero_line(axes, "x")
        return
    low, _, median, _, high = quantiles
    cells = np.full((m - 1, m - 1), np.nan)
    cells[rows, columns] = median
    side = min(1.8 + 0.7 * m, max(6.5, 2 + 0.16 * m))
    sheet.start("Correlations of the errors", side - 0.6, max(side + 1.5, 5.5))
    axes = sheet.panel(sheet.figure.add_gridspec()[0])
    mesh = axes.pcolormesh(*[np.arange(m) - 0.5] * 2, cells, cmap="RdBu", vmin=-1, vmax=1)
    mesh.set(edgecolor="white", linewidth=0.5)
    scale = sheet.figure.colorbar(mesh, ticks=[-1, -0.5, 0, 0.5, 1], shrink=0.8)
    scale.ax.tick_params(labelsize=SMALL)
    canvas.name_rows(axes, labels[1:])
    tilt = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    crowded = m * max(map(len, labels)) > 80
    axes.set_xticks(
        range(m - 1), [canvas.fold(x, 24) for x in labels[:-1]], **tilt if crowded else {}
    )
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.grid(False)
    for i, j, a, b, c in zip(rows, columns, low, median, high, strict=True):
        if m <= _WITH_NUMBERS:
            text = f"{b:.2f}" + f"\n{a:.2f} to {c:.2f}" * (m <= _WITH_INTERVALS)
            colour, weight = "white" if abs(b) > 0.6 else "black", "bold" if a * c > 0 else "normal"
            axes.text(j, i, text, ha="center", va="center", size=7.5, color=colour, weight=weight)
    clear = low * high > 0
    if m > _WITH_NUMBERS:
        axes.plot(columns[clear], rows[clear], ".", color="black", markersize=3)
    sheet.notes.append(
        f"Medians{' and 95% intervals' * (m <= _WITH_INTERVALS)}; "
        f"{'dotted' if m > _WITH_NUMBERS else 'bold'} where the 95% interval excludes zero."
    )
    if m < len(fit._design.labels):
        sheet.notes.append(
            f"Showing the first {m} of {len(fit._design.labels):,} equations; plot_forest takes "
            "the name of any correlation."
        )
