"""Which of the last rows of a matrix are sums or means of the rows above them.

A row is judged by the chance that an observation would agree so well: for each cell, the density
of its column there times the width of the agreement, multiplied over the columns.
"""

import math
import warnings
from functools import cached_property

import numpy as np

LAST_ROWS = 8  # that may be summaries
_CHANCE = 1e-4  # below which an agreement is no accident
_SAMPLE = 2000  # rows, enough for a column's density and its decimals
_SINGLE = 2e-7  # the relative error of a number that was stored in single precision
_UNITS = 10.0 ** -np.arange(16)


def summary_rows(values: np.ndarray, odds: np.ndarray) -> dict[int, str]:
    """The positions of the summaries in `values` (rows, columns), and what each one holds.

    `odds` has, for each of the last rows, how rarely an observation is set apart as that row is by
    its label or a blank line: 1 if it is not.
    """
    rows = len(values)
    first = max(rows - len(odds), 2)
    rarity = dict(zip(range(rows - len(odds), rows), odds, strict=True))
    present = np.isfinite(values)
    counts = (
        present[:first].sum(0) + np.cumsum(present[first - 1 :], 0) - present[first - 1 : first]
    )
    filled = np.where(present, values, 0.0)
    best: dict[int, str] = {}
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of columns with no values
        sums = filled[: first - 1].sum(0) + np.cumsum(filled[first - 1 :], 0)
        units = _units(values[first:])
        usual = np.nanmedian(_units(values[: min(first, _SAMPLE // 10)]), axis=0)
        for cut in range(rows - 1, first - 1, -1):
            body = _Body(values[:cut], sums[cut - first], counts[cut - first], usual)
            tail = range(cut, rows)
            found = {at: body.explain(values[at], units[at - first], rarity[at]) for at in tail}
            if all(chance >= _CHANCE for _, chance in found.values()):
                continue
            kinds = {
                at: kind or body.other_statistic(values[at], units[at - first], rarity[at])
                for at, (kind, _) in found.items()
            }
            # An observation just above the totals may equal the minimum or the median by chance.
            clear = found[cut][1] < _CHANCE or rarity[cut] < 1
            if kinds[cut] and (clear or not best):
                best = {at: kind for at, kind in kinds.items() if kind}
    # Sums with observations below them may be a coincidence of a short stretch of rows.
    return best if best and len(best) == rows - min(best) else {}


def _units(values: np.ndarray) -> np.ndarray:
    """The last decimal place that each value uses: 0.01 for 3.25, and 1 for 300."""
    units = np.full(values.shape, np.nan)
    for unit in _UNITS[::-1]:
        units[np.abs(np.round(values / unit) * unit - values) <= _SINGLE * np.abs(values)] = unit
    return np.where(np.isnan(units) & np.isfinite(values), _SINGLE * np.abs(values), units)


class _Body:
    """The rows above a supposed summary. `unit` is each column's usual last decimal place."""

    def __init__(
        self, values: np.ndarray, sums: np.ndarray, counts: np.ndarray, unit: np.ndarray
    ) -> None:
        self.values, self.sums, self.counts, self.unit = values, sums, counts, unit

    @cached_property
    def sample(self) -> np.ndarray:
        return self.values[:: -(-len(self.values) // _SAMPLE)]

    @cached_property
    def counters(self) -> np.ndarray:
        """The columns that number the rows, which a summary's row may continue."""
        steps = np.diff(self.values[-_SAMPLE:], axis=0)
        return np.asarray((steps == 1).all(0))

    def explain(self, row: np.ndarray, unit: np.ndarray, rarity: float) -> tuple[str, float]:
        """Whether a row holds sums or means, and the chance of that in an observation."""
        cells = np.isfinite(row) & (self.counts > 1)
        cells &= ~(self.counters & (row == self.values[-1] + 1))
        rounding = unit / 2 + _SINGLE * np.abs(row)
        # A published total is that of the values before they were rounded.
        slack = self.unit * np.sqrt(self.counts)
        off = np.abs(row - self.sums)
        exact = cells & (off <= rounding)
        sums = cells & (off <= np.maximum(rounding + slack, 5e-4 * np.abs(row)))
        if rarity < 1:  # a formula may have missed a few rows
            sums |= cells & (off <= 0.1 * np.abs(self.sums))
        elif sums.any():  # each value of a series that doubles is near the sum of those before it
            sums &= exact | (np.abs(self.sums) > 2.5 * np.nanmax(np.abs(self.sample), axis=0))
        means = cells & (
            np.abs(row - self.sums / self.counts) <= rounding + slack / self.counts / 2
        )
        least = 2 * np.maximum(np.fmin(unit, self.unit), _SINGLE * np.abs(row))
        widths = np.where(exact | means, least, np.maximum(least, 2 * np.maximum(off, slack)))
        total = int(cells.sum())
        # A sum may stand beside a ratio or a weighted mean. A mean is too common a value for that.
        fewest = total if rarity == 1 else (total + 1) // 2
        best = "", 1.0
        for kind, agree, needed, choices in (
            ("the sums of the rows above", sums, (total + 1) // 2, 1),
            ("the means of the rows above", means, fewest, 1),
            ("sums and means of the rows above", sums | means, fewest, 2**total),
        ):
            if (count := int(agree.sum())) < max(needed, 1):
                continue
            chance = self._chance(row, unit, widths, agree) * math.comb(total, count) * choices
            chance *= rarity if count == total else math.sqrt(rarity)
            if chance < best[1]:
                best = kind, chance
        return best

    def _chance(
        self, row: np.ndarray, unit: np.ndarray, widths: np.ndarray, agree: np.ndarray
    ) -> float:
        """The density is from the distance to the k-th nearest value, and thins past the ends."""
        chances: dict[bytes, float] = {}
        for j in np.flatnonzero(agree):
            column = self.sample[np.isfinite(self.sample[:, j]), j]
            if (size := len(column)) < 2 or not (spread := np.ptp(column)):
                continue
            distances = np.sort(np.abs(column - row[j]))
            k = max(2, math.isqrt(size))
            chance = widths[j] * k / (2 * size * distances[k - 1])
            if distances[0] > spread:
                chance *= spread / distances[0]
            elif unit[j] >= self.unit[j] and 2 * (levels := len(set(column))) <= size:
                chance = max(chance, 1 / (levels + 1))  # such as the centre of a design
            chance = max(chance, np.mean(distances == 0))
            # A column that repeats another in other units is no further evidence.
            shape = np.abs(column - column[0]) / spread
            key = shape.round(5).tobytes()
            chances[key] = min(chances.get(key, 1.0), float(chance))
        return math.prod(chances.values())

    def other_statistic(self, row: np.ndarray, unit: np.ndarray, rarity: float) -> str:
        """What a row beside the sums or means holds; empty if it may be an observation."""
        cells = np.isfinite(row) & (self.counts > 1)
        cells &= ~(self.counters & (row > self.values[-1]))
        rounding = unit / 2 + _SINGLE * np.abs(row)
        for kind, statistic in self._statistics:
            if cells.any() and (np.abs(row - statistic) <= rounding)[cells].all():
                return f"the {kind} of the rows above"
        return "a summary of the rows above" if rarity < 1 else ""

    @cached_property
    def _statistics(self) -> list[tuple[str, np.ndarray]]:
        variances = [np.nanvar(self.values, axis=0, ddof=ddof) for ddof in (0, 1)]
        quartiles = np.nanquantile(self.values, [0, 0.25, 0.5, 0.75, 1], axis=0)
        return [
            ("means", self.sums / self.counts),
            ("counts", self.counts),
            *zip(("minima", "quartiles", "medians", "quartiles", "maxima"), quartiles, strict=True),
            *(("variances", each) for each in variances),
            *(("standard deviations", np.sqrt(each)) for each in variances),
        ]
