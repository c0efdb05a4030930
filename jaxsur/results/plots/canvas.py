"""What all plots share: colours, panels, notes, intervals and the choice of what to show."""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.results.draws import Draws
from jaxsur.spec.arguments import choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names = str | Iterable[str] | None
ReportFigure = tuple[str, str, Callable[[], "Figure"]]  # a title, a caption and what draws it

# Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#777777"
CHAINS = (BLUE, "#E69F00", "#009E73", "#CC79A7")
LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
BANDS = "Medians with 50% and 95% intervals."
WIDTH = 8.0  # inches
SMALL = 8.5  # points
PANELS, ROWS = 15, 40  # shown by default
_ON_REQUEST = 10  # times as many may be named
_LETTERS_PER_INCH = 14.5  # of a note


class Sheet:
    """A figure, or a part of one, and the notes that go under it."""

    def __init__(self, part: Any = None) -> None:
        from jaxsur.results.plots.figure import Figure

        self._whole = part is None
        self.figure: Any = Figure(layout="constrained") if part is None else part
        self.notes: list[str] = []
        self.order = "in the model's order"  # how a subset was chosen

    def start(self, title: str, height: float, width: float = WIDTH) -> None:
        self.figure.suptitle(title, fontsize=11, fontweight="bold")
        if self._whole:
            self.figure.set_size_inches(width, height + 0.4)

    def grid(self, title: str, count: int, columns: int = 3, height: float = 1.8) -> list[Any]:
        """`count` panels, row by row."""
        rows = math.ceil(count / columns)
        columns = math.ceil(count / rows)
        self.start(title, max(rows * height, 2.8))
        cells = self.figure.add_gridspec(rows, columns, wspace=0.06, hspace=0.06)
        return [self.panel(cells[i]) for i in range(count)]

    def panel(self, cell: Any) -> Any:
        axes = self.figure.add_subplot(cell)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=SMALL)
        axes.locator_params(nbins=4, steps=[1, 2, 5, 10], min_n_ticks=3)
        return axes

    def choose(
        self, argument: str, given: Any, known: Sequence[str], default: Sequence[str], limit: int
    ) -> list[str]:
        """The names that were `given`, or else the first of the `default` ones, with a note."""
        if given is None:
            if len(default) > limit:
                remedy = f"; choose with `{argument}`" * self._whole
                self.notes.append(f"Showing {limit} of {len(default):,}, {self.order}{remedy}.")
            return list(default[:limit])
        names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
        names = list(dict.fromkeys(choice(argument[:-1], str(name), known) for name in names))
        most = _ON_REQUEST * limit
        if not 0 < len(names) <= most:
            raise SpecificationError(
                f"`{argument}` has {len(names):,} names. Give from 1 to {most}, or leave it out."
            )
        return names

    def parameters(self, fit: Draws, given: Any, default: Sequence[str], limit: int) -> list[str]:
        aliases = fit._parameters._aliases
        names = self.choose("parameters", given, [*fit._parameters, *aliases], default, limit)
        return list(dict.fromkeys(n if n in fit._parameters._owners else aliases[n] for n in names))

    def write_notes(self) -> None:
        width = self.figure.bbox.width / self.figure.dpi
        lines = textwrap.wrap(" ".join(self.notes), int(width * _LETTERS_PER_INCH))
        if lines:
            self.figure.supxlabel("\n".join(lines), fontsize=SMALL, color=GREY)
            if self._whole:
                self.figure.set_figheight(self.figure.get_figheight() + 0.15 * len(lines))

    def finish(self, fit: Draws) -> "Figure":
        from jaxsur.results.plots.figure import make_literal

        if fit.warnings:
            self.notes.append("This fit has warnings: read them before relying on the plot.")
        self.write_notes()
        make_literal(self.figure)
        return self.figure


def fold(name: object, width: int) -> str:
    """A name on at most two lines. One that is longer still loses its middle."""
    text = " ".join(str(name).split())
    if len(text) > 2 * width:
        text = f"{text[: width - 1]}…{text[-width:]}"
    if len(text) <= width:
        return text
    gaps = [
        i for i in range(len(text) - width, width + 1) if text[i] in " [" or text[i - 1] in ",:"
    ]
    cut = gaps[-1] if gaps else width
    return f"{text[:cut]}\n{text[cut:].lstrip()}"


def name_panel(axes: Any, name: object, remark: str = "") -> None:
    width = 88 // axes.get_gridspec().ncols
    axes.set_title(fold(name, width) + (remark and f"\n{remark}"), fontsize=9)


def name_rows(axes: Any, names: Sequence[str]) -> None:
    """Label the rows 0, 1, ... from the top down."""
    axes.set_yticks(range(len(names)), [fold(name, 40) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)


def zero_line(axes: Any, along: str) -> None:
    """Mark zero, if it is in view."""
    low, high = axes.get_xlim() if along == "x" else axes.get_ylim()
    if low < 0 < high:
        (axes.axvline if along == "x" else axes.axhline)(0, color=GREY, linewidth=0.7, zorder=0.5)


def intervals(axes: Any, at: Any, quantiles: np.ndarray, upright: bool = False) -> None:
    """Dots and bars, from quantiles (5, quantities) at `LEVELS`."""
    bars = axes.vlines if upright else axes.hlines
    bars(at, quantiles[0], quantiles[4], color=BLUE, linewidth=1.1, gid="95%")
    bars(at, quantiles[1], quantiles[3], color=BLUE, linewidth=3.5, gid="50%")
    points = (at, quantiles[2]) if upright else (quantiles[2], at)
    axes.plot(*points, "o", color=BLUE, markerfacecolor="white", markersize=5, gid="median")


def fan(axes: Any, at: Any, quantiles: np.ndarray) -> None:
    """A line and bands, from quantiles (5, periods) at `LEVELS`."""
    if len(at) == 1:
        intervals(axes, at, quantiles, upright=True)
        return
    for i, name, alpha in ((0, "95%", 0.18), (1, "50%", 0.3)):
        low, high = quantiles[i], quantiles[4 - i]
        axes.fill_between(at, low, high, color=BLUE, alpha=alpha, linewidth=0, gid=name)
    axes.plot(at, quantiles[2], color=BLUE, linewidth=1.3, gid="median")
