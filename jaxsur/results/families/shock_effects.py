"""The effects of a vector autoregression's shocks, and how they print."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.results.export import text
from jaxsur.results.families.effects import Effects
from jaxsur.runtime import weights

_ROWS, _PERIODS = 40, 4  # printed


class ShockEffects(Effects):
    """`Effects` by step or time, shock (cause) and variable (effect)."""

    _causes_shown = 6

    def __init__(
        self, *arguments: Any, title: str, accepted: float | None, cautions: list[str], **more: Any
    ) -> None:
        super().__init__(*arguments, **more)
        self._title, self.accepted, self._cautions = title, accepted, tuple(cautions)

    def __repr__(self) -> str:
        return str(self)

    def __str__(self) -> str:
        (axis, periods), (_, causes), (_, effects) = self.axes.items()
        last = len(periods) - 1
        if axis == "time":
            shown = list(range(max(last + 1 - _PERIODS, 0), last + 1))
        else:
            shown = sorted({0, min(max(last // 5, 1), last), last // 2, last})
        pairs = [f"{cause} -> {effect}" for cause in causes for effect in effects]
        shares, columns = weights.positive(self.log_weights)[1], {}
        for at in shown:
            draws = self._values[:, at].reshape(len(self._values), -1)[:, :_ROWS].T.copy()
            limits = weights.quantiles(draws, shares, (0.05, 0.5, 0.95))
            heading = text.label(periods[at]) if axis == "time" else f"step {periods[at]}"
            columns[heading] = [_interval(*each) for each in limits.T]
        parts = [
            f"{self._title}: medians and 90% intervals, from {counted(len(self._values), 'draw')}",
            text.table(pd.DataFrame(columns, pairs[:_ROWS])),
        ]
        if len(pairs) > _ROWS or len(shown) < len(periods):
            some = f"the first {_ROWS} of {len(pairs):,} rows, at " * (len(pairs) > _ROWS)
            parts.append(
                f"Showing {some}{len(shown)} of {len(periods):,} "
                f"{'periods' if axis == 'time' else 'steps'}; summary() and bands() have all."
            )
        parts.append("\n".join(map(text.label, self.notes)))
        warnings = (*self._fit.warnings, *self._cautions)
        return "\n\n".join([*parts, *(f"Warning: {message}" for message in warnings)])


def _interval(low: float, median: float, high: float) -> str:
    if np.isclose(low, high, rtol=1e-9, atol=0):
        return f"{median + 0:.4g}"
    middle, lower, upper = (text.rounded(value, high - low) for value in (median, low, high))
    return f"{middle} [{lower}, {upper}]"
