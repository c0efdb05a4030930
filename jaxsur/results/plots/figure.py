"""The subclasses of Matplotlib's own. Only this module imports it, and only when a plot is made."""

from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import dates, figure, ticker
from matplotlib.text import Text


class Figure(figure.Figure):
    """A figure that pyplot does not hold on to, and that Jupyter shows without it."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png", dpi=self.dpi)
        return image.getvalue()


class _Numbers(ticker.Formatter):
    """Matplotlib's own formatters may write TeX, and put an offset where a title is."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x + 0:.12g}".replace("-", "\N{MINUS SIGN}")

    def format_ticks(self, values: Any) -> list[str]:
        rounding = 1e-12 * np.abs(values).max(initial=0)
        return [self(value if abs(value) > rounding else 0) for value in values]


def make_literal(root: Figure) -> None:
    """Keep TeX and mathtext from every label, without touching the user's settings."""
    for axes in root.axes:
        for axis in (axes.xaxis, axes.yaxis):
            formatter = axis.get_major_formatter()
            if isinstance(formatter, ticker.ScalarFormatter):
                axis.set_major_formatter(_Numbers())
            elif isinstance(formatter, dates.AutoDateFormatter | dates.ConciseDateFormatter):
                locator = dates.AutoDateLocator(minticks=3, maxticks=7)
                axis.set_major_locator(locator)
                axis.set_major_formatter(dates.ConciseDateFormatter(locator, usetex=False))
    for text in root.findobj(Text):
        text.set_usetex(False)
        text.set_parse_math(False)
