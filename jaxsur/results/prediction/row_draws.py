"""Draws of a quantity with a value for each row and equation, and their predictive density."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.errors import DataError, SamplingWarning, SpecificationError, _warn
from jaxsur.results.export import html, text
from jaxsur.results.summaries import statistics
from jaxsur.results.summaries.statistics import LEVELS, Layout
from jaxsur.runtime import convergence, weights
from jaxsur.runtime.health import weight_health, weight_problem
from jaxsur.runtime.memory import require_memory
from jaxsur.spec.new_data import read_cells

_PRINTED_CELLS = 60
_SHOWN_NUMBERS = 5_000_000  # to summarise more would stall a notebook that only displays them


class Cells(NamedTuple):
    index: pd.Index
    labels: tuple[str, ...]
    asked: np.ndarray  # (rows, m); the other cells hold NaN and are left out of summaries
    # Below which orders moments exist, broadcast to (rows, m), and why no higher.
    orders: np.ndarray | float = np.inf
    reason: str = ""


class Stream(NamedTuple):
    """Draws that are made on demand, the same each time, a block (draws, rows, m) at a time."""

    blocks: Callable[[], Iterable[np.ndarray]]
    size: int
    layout: Layout = Layout()
    # For draws resampled from others, the effective size of those; it adds to their error.
    source_ess: Callable[[], float] | None = None


class Density(NamedTuple):
    """The density of responses under each draw of the parameters.

    `terms(y, joint)` yields blocks (draws, some rows) of log densities, for `y` (rows, m) with NaN
    in the cells to integrate out. Each column is a row's own density or, if `joint`, a term of the
    sum that is the density of all rows. The two differ only if the rows depend on one another.
    """

    terms: Callable[[np.ndarray, bool], Iterable[np.ndarray]]
    log_weights: np.ndarray  # (draws,), finite
    layout: Layout = Layout()  # of which only the chains and scrambles count
    given: np.ndarray | None = None  # (rows, m): the responses conditioned on, else NaN
    read: Callable[[Any], Any] | None = None  # turns the user's table into an array
    scored: np.ndarray | bool = True  # (m,): false for responses that follow from the others


class RowDraws:
    """Posterior draws for each row and equation. They are computed when first asked for."""

    def __init__(self, cells: Cells, equal: Stream, weighted: Stream | None = None) -> None:
        self._cells, self._equal, self._weighted = cells, equal, weighted or equal

    @property
    def index(self) -> pd.Index:
        """The rows' labels; for a panel, the times."""
        return self._cells.index

    @property
    def labels(self) -> tuple[str, ...]:
        """The equations along the last axis of `draws`."""
        return self._cells.labels

    @cached_property
    def draws(self) -> np.ndarray:
        """Equally weighted draws (draws, rows, equations), read-only."""
        asked = self._cells.asked
        require_memory(self._equal.size, 8 * asked.size)
        result, start = np.empty((self._equal.size, *asked.shape)), 0
        for block in self._equal.blocks():
            result[:, start : start + block.shape[1]] = block
            start += block.shape[1]
        result[:, ~asked] = np.nan
        result.flags.writeable = False
        return result

    def summary(self, levels: Iterable[float] = LEVELS) -> pd.DataFrame:
        """Mean, sd, Monte Carlo error, quantiles at `levels` and ESS, by row and equation."""
        levels = statistics.check_levels(levels)
        stream, asked = self._weighted, self._cells.asked
        limits = np.broadcast_to(self._cells.orders, asked.shape)
        parts, start = [], 0
        for block in stream.blocks():
            part = slice(start, start := start + block.shape[1])
            values, orders = block.transpose(1, 2, 0)[asked[part]], limits[part][asked[part]]
            if len(values):
                parts.append(statistics.describe(values, stream.layout, levels, orders))
        table = pd.concat(parts).drop(columns="r_hat", errors="ignore")
        if stream.source_ess is not None:
            table["ess"] = 1 / (1 / table["ess"] + 1 / stream.source_ess())
            table["mcse"] = table["sd"] / np.sqrt(table["ess"])
        if table["sd"].isna().to_numpy()[limits[asked] <= 2].any():
            _warn(
                f"{self._cells.reason} Moments that need not exist are NaN: use the quantiles.",
                SamplingWarning,
            )
        rows, equations = np.nonzero(asked)
        table.index = pd.MultiIndex.from_arrays(
            [self.index.to_flat_index()[rows], np.array(self.labels, object)[equations]],
            names=[self.index.name or "row", "equation"],
        )
        return table

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: draws of shape {self._equal.size, *self._cells.asked.shape}>"
        )

    def _repr_html_(self) -> str:
        cells, count = self._cells.asked.sum(), self._equal.size
        facts = [
            (type(self).__name__, f"{counted(count, 'draw')} of each of {counted(cells, 'value')}")
        ]
        if cells * count > _SHOWN_NUMBERS:
            return html.for_notebook(facts, None, notes=["See summary()."])
        return html.for_notebook(facts, self.summary())

    def __str__(self) -> str:
        if self._cells.asked.sum() > _PRINTED_CELLS:
            return f"{self!r}; see summary()"
        table = self.summary()
        table.index = pd.Index([f"{label}[{row}]" for row, label in table.index])
        return text.table(table)


class Prediction(RowDraws):
    """The posterior predictive distribution of some rows, as returned by `fit.predict`.

    `expected` holds the draws and summary of the rows' expected values, without the errors.

    >>> prediction = model.fit(seed=0).predict(data.tail(3), draws=500)
    >>> prediction.draws.shape, prediction.labels
    ((500, 3, 2), ('demand', 'price'))
    """

    def __init__(
        self,
        cells: Cells,
        equal: Stream,
        weighted: Stream | None = None,
        *,
        expected: RowDraws,
        density: Density,
    ) -> None:
        super().__init__(cells, equal, weighted)
        self.expected, self._density = expected, density

    def log_density(self, y: Any, *, by_row: bool = False, skip_missing: bool = False) -> Any:
        """The joint log predictive density of all the rows; with `by_row`, a Series of their own.

        `y` is an array (rows, equations) or a table with the responses. Rows share the parameters,
        so their joint density is not the product of their own. A missing response is an error,
        unless `skip_missing` asks to integrate it out.
        """
        value = self.score(y, by_row=by_row, skip_missing=skip_missing)["log_density"]
        return value if by_row else float(value)

    def score(self, y: Any, *, by_row: bool = False, skip_missing: bool = False) -> Any:
        """`log_density` with its mcse and the ESS of the draws that carry it.

        A Series, or with `by_row` a DataFrame.
        """
        density = self._density
        blocks = density.terms(self._responses(y, skip_missing), not by_row)
        if by_row:
            columns: Iterable[Any] = (column for block in blocks for column in block.T)
        else:
            columns = [sum(block.sum(axis=1) for block in blocks)]
        records, unreliable = [], []
        for position, column in enumerate(columns):
            if not np.isfinite(column.max()):
                raise DataError("y is so far from the prediction that its density is zero.")
            value, terms = weights.log_average(column, density.log_weights)
            efficiency = convergence.efficiency(terms, density.layout.chains)
            health = weight_health(density.log_weights + column)
            health = health._replace(ess=health.ess * min(efficiency, 1))
            records.append((float(value), density.layout.error(terms), health.ess))
            if weight_problem(column, health):
                unreliable.append(position)
        table = pd.DataFrame(records, columns=["log_density", "mcse", "ess"])
        if unreliable:
            what, remedy = "the joint density", "Score fewer rows at once, use by_row=True, or fit"
            if by_row:
                first = self.index[unreliable[0]]
                rows = counted(len(table), "row")
                what = f"the density in {len(unreliable)} of {rows}, from row {first}"
                remedy = "Check those rows, or fit"
            _warn(
                f"A few draws carry {what} (effective sample size {table['ess'].min():,.0f} of "
                f"{len(density.log_weights):,}), so it is probably too low and its Monte Carlo "
                f"error too small. {remedy} with more draws.",
                SamplingWarning,
            )
        return table.set_axis(self.index) if by_row else table.iloc[0].rename(None)

    def _responses(self, y: Any, skip_missing: bool) -> np.ndarray:
        """The cells to score, with NaN in all others."""
        if y is None:
            raise SpecificationError("Pass the responses, as an array or as a table that has them.")
        index, labels, asked = self._cells[:3]
        given, read = self._density.given, self._density.read
        wanted = asked if given is None else asked & np.isnan(given)
        wanted = wanted & self._density.scored
        values = read_cells(y if read is None else read(y), index, labels, wanted)
        gaps = wanted & np.isnan(values)
        if gaps.any() and (not skip_missing or (gaps == wanted).all()):
            row, j = np.argwhere(gaps)[0]
            raise DataError(
                f"y is missing for {labels[j]!r} in row {index[row]}. Fill it in, or pass "
                "skip_missing=True for the density of the other responses, if there are any."
            )
        if given is not None:
            differ = ~np.isnan(values + given) & ~np.isclose(values, given, rtol=1e-6, atol=0)
            for row, j in np.argwhere(differ)[:1]:
                raise DataError(
                    f"y has {values[row, j]:g} for {labels[j]!r} in row {index[row]}, where "
                    f"{given[row, j]:g} was given. Make them agree, or predict again."
                )
        return np.where(wanted, values, np.nan)
