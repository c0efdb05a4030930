"""Predictions and residuals of a fit."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxsur.errors import SamplingWarning, _warn
from jaxsur.noise._base import Serial
from jaxsur.results.draws import Draws
from jaxsur.results.prediction.distribution import Responses, RowDistribution
from jaxsur.results.prediction.row_draws import Cells, Density, Prediction, RowDraws, Stream
from jaxsur.results.summaries.parameters import Values
from jaxsur.results.summaries.tails import Limit, lowest
from jaxsur.runtime.health import weight_problem
from jaxsur.runtime.memory import require_memory
from jaxsur.runtime.threads import Work, serial_blas
from jaxsur.runtime.weights import effective_size, resample
from jaxsur.spec import new_data as reader
from jaxsur.spec.arguments import whole
from jaxsur.spec.design import Design
from jaxsur.spec.new_data import Rows

_BLOCK = 2**22  # numbers in all draws of a block of rows
_CHUNK = 2**19  # numbers worked on at once
_NOISE_STREAM, _CHOICE_STREAM = 21, 22  # apart from whatever else the seed drives

# What to compute from the distribution of some rows, and which rows they are.
Statistic = Callable[[Responses, slice], np.ndarray]


class Chosen(NamedTuple):
    """Some draws of the parameters, not yet copied."""

    values: Values
    positions: np.ndarray


Blocks = Callable[[Chosen], Iterator[np.ndarray]]


class Predictive(Draws):
    def _distribution(self, values: Values, rows: Rows) -> Responses:
        """The distribution of some rows' responses under some draws.

        Predictions, residuals and criteria know the model through this method alone. For rows of
        the fit, `rows.positions` says which they are, so that it may depend on earlier ones.
        """
        return self._in_series(values, rows, self._regression(values, rows))

    def _in_series(self, values: Values, rows: Rows, each: RowDistribution) -> RowDistribution:
        """Allow for serial errors: given the earlier ones in the fit's rows, else stationary."""
        noise = self._model._noise
        if not isinstance(noise, Serial):
            return each
        if rows.positions is None or not self._follows_data:
            return each._replace(scale=noise._stationary(values))
        at = np.asarray(rows.positions)
        first = 0 if noise._memory is None else max(0, at.min() - noise._memory)
        expected = noise._expected(values, self._past_errors(values, slice(first, at.max())))
        mean = each.mean + expected[:, at - first]
        return each._replace(mean=mean, scale=noise._unexpected(values, at))

    def _past_errors(self, values: Values, part: slice) -> np.ndarray:
        """The errors (draws, rows, m) of a stretch of the fit's rows."""
        xs = self._design.xs
        betas = np.split(values["beta"], np.cumsum([x.shape[1] for x in xs])[:-1], axis=1)
        means = [beta @ x[part].T for beta, x in zip(betas, xs, strict=True)]
        return np.asarray(self._design.y[part] - np.stack(means, axis=-1))

    def _regression(self, values: Values, rows: Rows) -> RowDistribution:
        mean = np.empty((len(values["beta"]), len(rows.xs), len(rows))).swapaxes(1, 2)
        ends = np.cumsum([x.shape[1] for x in rows.xs])
        for j, beta in enumerate(np.split(values["beta"], ends[:-1], axis=1)):
            np.matmul(beta, rows.xs[j].T, out=mean[..., j])
        if rows.levels is not None:
            mean += self._row_effects(values, rows)
        return RowDistribution(mean, values["omega"], rows.weights, self._degrees(values))

    def _row_effects(self, values: Values, rows: Rows) -> np.ndarray | float:
        """The sum (draws, rows, m) of the effects of each row's levels."""
        total: np.ndarray | float = 0.0
        if rows.levels is None or (factors := self._design.factors) is None:
            return total
        if "row_effects" in values:  # their posterior mean, for the likelihood at that point
            return np.asarray(values["row_effects"][:, rows.positions])
        for factor, (codes, size) in enumerate(zip(rows.levels.T, factors.sizes, strict=True)):
            # To the prior every level is new.
            levels, places = np.unique(codes + size * (not self._follows_data), return_inverse=True)
            total = total + self._model._level_effects.draw(values, factor, levels)[:, places]
        return total

    def _degrees(self, values: Values) -> np.ndarray | None:
        return self._model._noise._degrees_of_freedom(values)

    @property
    def _explained(self) -> Design:
        """The design whose responses and rows `_distribution` describes."""
        return self._design

    @property
    def _scored(self) -> np.ndarray:
        """Which of those responses have a density."""
        return np.ones(len(self._explained.labels), bool)

    def _row_limit(self, rows: Rows, noisy: bool) -> Limit:
        """The orders (rows, m) that the parameters leave to predictions, or to their means."""
        tails = self._tails
        serial = lowest(tails.level_by_equation, tails.stationary if noisy else Limit())
        if rows.positions is not None and self._follows_data:
            # Once an earlier error is known, a unit root does no harm.
            first = np.asarray(rows.positions)[:, None] == 0
            serial = serial._replace(orders=np.where(first, serial.orders, np.inf))
        return lowest(tails.regression(noisy), serial)

    def _new_rows(self, new_data: Any, weights: Any, given: Any) -> tuple[Rows, np.ndarray]:
        rows = reader.read_rows(self._design, new_data, weights)
        return rows, reader.read_given(self._design, new_data, rows, given)

    def predict(
        self,
        new_data: Any = None,
        *,
        given: Any = None,
        weights: Any = None,
        draws: int | None = None,
        seed: int | None = None,
        update: bool = False,
    ) -> Prediction:
        """The predictive distribution at the rows of `new_data`, or else at those of the fit.

        `new_data` is a table like the model's, or a list of arrays; it needs no responses.
        `given` lists the equations whose responses are known and in `new_data`, or maps their
        labels to values. They inform the other errors of their row and, with `update`, the
        parameters too. `weights` are numbers or a column's name; new rows have 1 by default.
        `draws` and `seed` default to those of the fit.

        Under serial errors a row of the fit is predicted from the earlier ones, and a new row has
        the errors' stationary covariance. Use `forecast` for the periods that follow the fit.
        """
        design = self._explained
        seed = int(self.seed) if seed is None else whole("seed", seed, 0)
        count = None if draws is None else whole("draws", draws, 1)
        rows, known = self._new_rows(new_data, weights, given)
        equations, chosen = rows.equations, self._supported
        log_weights = self._sample.log_weights[chosen.positions]
        if update and given is not None:
            log_weights = self._updated(log_weights, rows, known)
            count = count or len(self._sample.log_weights)

        def blocks(noisy: bool, source: Chosen) -> Iterator[np.ndarray]:
            rng = np.random.default_rng([_NOISE_STREAM, seed]) if noisy else None
            return self._blocks_of(
                lambda each, part: each.complete(known[part], rng)[..., equations], source, rows
            )

        def terms(y: np.ndarray, joint: bool) -> Iterator[np.ndarray]:
            both = known.copy()
            both[:, equations] = np.where(np.isnan(y), known[:, equations], y)
            return self._blocks_of(
                lambda each, part: each.log_density(both[part]) - each.log_density(known[part]),
                chosen,
                rows,
            )

        labels = tuple(design.labels[j] for j in equations)

        def cells(noisy: bool) -> Cells:
            errors = self._tails.errors((~np.isnan(known)).sum(axis=1, keepdims=True))
            orders, reason = lowest(self._row_limit(rows, noisy), errors if noisy else Limit())
            orders = np.broadcast_to(orders, known.shape)[:, equations]
            return Cells(rows.index, labels, rows.asked[:, equations], orders, reason)

        read = partial(
            reader.read_responses, design, rows, rows.asked & np.isnan(known) & self._scored
        )
        known_cells, scored = known[:, equations], self._scored[equations]
        density = Density(terms, log_weights, self._layout, known_cells, read, scored)
        return self._prediction(cells, blocks, density, count, seed)

    def _prediction(
        self,
        cells: Callable[[bool], Cells],
        blocks: Any,
        density: Density,
        count: int | None,
        seed: int,
    ) -> Prediction:
        """From `cells(noisy)` and `blocks(noisy, chosen)`: expected values unless `noisy`."""
        expected, noisy = (
            self._streams(each)
            if count is None
            else (self._redrawn(each, density.log_weights, count, seed),)
            for each in (partial(blocks, False), partial(blocks, True))
        )
        return Prediction(
            cells(True), *noisy, expected=RowDraws(cells(False), *expected), density=density
        )

    def residuals(self) -> RowDraws:
        """The responses less their expected values: `.draws` (draws, rows, m) and `.summary()`.

        They are not scaled by the rows' weights, and are NaN where a response was not observed.
        """
        rows, y = reader.fitted_rows(self._design), reader.fitted_responses(self._design)
        blocks = partial(
            self._blocks_of,
            lambda each, part: y[part] - each.mean,
            rows=rows,
            distribution=self._regression,
        )
        cells = Cells(rows.index, self._design.labels, ~np.isnan(y), *self._residual_limit)
        return RowDraws(cells, *self._streams(blocks))

    @property
    def _residual_limit(self) -> Limit:
        return lowest(self._tails.regression(noisy=False), self._tails.level_by_equation)

    @cached_property
    def _supported(self) -> Chosen:
        """The sampler's draws that have weight."""
        positions = self._with_weight(np.arange(len(self._sample.log_weights)))
        return Chosen(self._sample.values, positions)

    @property
    def _equally_weighted(self) -> Chosen:
        return Chosen(self._resampled, np.arange(len(self._sample.log_weights)))

    def _blocks_of(
        self,
        statistic: Statistic,
        chosen: Chosen,
        rows: Rows,
        distribution: Any = None,
        density: bool = False,
    ) -> Iterator[np.ndarray]:
        """A statistic (draws, rows, ...) for one block of rows after another.

        Each block factorises every draw of Ω again, so blocks are as wide as memory allows. A
        `density` is one number a row, and takes no random numbers, so that threads can share it.
        """
        count, m = len(chosen.positions), len(rows.xs)
        width = max(1, _BLOCK // count if density else _BLOCK // (count * m))
        parameters = sum(value[0].size for value in chosen.values.values())

        def chunk(positions: np.ndarray, block: Rows, part: slice) -> np.ndarray:
            values = {key: value[positions] for key, value in chosen.values.items()}
            return statistic((distribution or self._distribution)(values, block), part)

        for first in range(0, len(rows), width):
            block = rows[part := slice(first, first + width)]
            step = max(1, _CHUNK // (len(block) * m + parameters))
            pieces = np.split(chosen.positions, range(step, count, step))
            tasks = [partial(chunk, positions, block, part) for positions in pieces]
            with serial_blas():
                results = Work(0, "", False).run(tasks) if density else [task() for task in tasks]
            yield np.concatenate(results)

    def _streams(self, blocks: Blocks) -> tuple[Stream, Stream]:
        """One that matches `draws`, and one that keeps the weights, for summaries."""
        supported = self._supported
        return (
            Stream(lambda: blocks(self._equally_weighted), len(self._sample.log_weights)),
            Stream(lambda: blocks(supported), len(supported.positions), self._layout),
        )

    def _redrawn(self, blocks: Blocks, log_weights: np.ndarray, count: int, seed: int) -> Stream:
        """Any number of draws, by systematic resampling of those that have weight."""
        require_memory(count, 64 * len(self._design.labels))
        rng = np.random.default_rng([_CHOICE_STREAM, seed])
        picked = resample(log_weights, rng, count)
        chosen = Chosen(self._sample.values, self._supported.positions[picked])

        def ess() -> float:
            kish = float(effective_size(log_weights))
            if self._sample.chains is None:
                return kish
            return kish * float(self._kept_moments["ess"].min()) / len(log_weights)

        return Stream(lambda: blocks(chosen), count, source_ess=ess)

    def _updated(self, log_weights: np.ndarray, rows: Rows, known: np.ndarray) -> np.ndarray:
        """The log weights once the `known` responses have joined the data."""
        blocks = self._blocks_of(lambda each, p: each.log_density(known[p]), self._supported, rows)
        log_weights = log_weights + sum(block.sum(axis=1) for block in blocks)
        if weight_problem(log_weights):
            _warn(
                "The given responses move the posterior too far for its draws to follow (effective "
                f"sample size {effective_size(log_weights):,.0f}). Use update=False, or fit "
                "again with these rows and missing='impute'.",
                SamplingWarning,
            )
        return log_weights
