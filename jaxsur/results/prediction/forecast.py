"""Dynamic forecasts, which feed simulated responses into their own lags."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from jaxsur.noise._base import Serial
from jaxsur.results.prediction.distribution import Responses, RowDistribution
from jaxsur.results.prediction.predictive import Chosen, Predictive
from jaxsur.results.prediction.row_draws import Cells, Density, Prediction
from jaxsur.results.summaries.parameters import Values
from jaxsur.results.summaries.tails import Limit, lowest
from jaxsur.runtime.memory import require_memory
from jaxsur.runtime.threads import serial_blas
from jaxsur.spec import future
from jaxsur.spec.arguments import whole
from jaxsur.spec.future import Future
from jaxsur.spec.new_data import Rows, read_responses

_CHUNK = 2**19  # numbers worked on at once
_PATH_STREAM, _DENSITY_STREAM = 23, 24  # apart from whatever else the seed drives
POWERS = (
    "Step h holds the lags' coefficients to the power h, and on this many rows their posterior has "
    "too few moments for that."
)


class Forecasts(Predictive):
    def forecast(
        self, steps: int, new_data: Any = None, *, draws: int | None = None, seed: int | None = None
    ) -> Prediction:
        """The joint predictive distribution of the `steps` periods after the fit's last row.

        `new_data` holds their exogenous variables, if there are any. Lags start from the fit's last
        rows. `draws` and `seed` default to those of the fit.
        """
        ahead = self._future(whole("steps", steps, 1), new_data)
        return self._forecast(ahead, self._paths, draws, seed)

    def _forecast(
        self,
        ahead: Future,
        paths: Callable[..., np.ndarray],
        draws: int | None,
        seed: int | None,
        known: np.ndarray | None = None,
        log_weights: np.ndarray | None = None,
    ) -> Prediction:
        """From `paths` like `_paths`, which may hold some cells at `known` values.

        `log_weights` replace those of the draws that have weight.
        """
        seed = int(self.seed) if seed is None else whole("seed", seed, 0)
        count = None if draws is None else whole("draws", draws, 1)
        rows, supported = ahead.rows, self._supported
        if log_weights is None:
            log_weights = self._sample.log_weights[supported.positions]
        else:
            count = count or len(self._sample.log_weights)
        free = rows.asked if known is None else np.isnan(known)

        def blocks(noisy: bool, chosen: Chosen) -> Iterator[np.ndarray]:
            rng = np.random.default_rng([_PATH_STREAM, seed]) if noisy else None
            yield paths(chosen, ahead, rng)

        def terms(y: np.ndarray, joint: bool) -> Iterator[np.ndarray]:
            rng = np.random.default_rng([_DENSITY_STREAM, seed])
            yield paths(supported, ahead, rng, y, joint)

        def cells(noisy: bool) -> Cells:
            errors = self._tails.errors() if noisy else Limit()
            orders, reason = lowest(self._path_limit(ahead, noisy), errors)
            orders = np.where(free, orders, np.inf)
            return Cells(rows.index, self._explained.labels, rows.asked, orders, reason)

        read = partial(self._future_responses, rows, free & self._scored)
        density = Density(terms, log_weights, self._layout, known, read, self._scored)
        return self._prediction(cells, blocks, density, count, seed)

    def _future_responses(self, rows: Rows, wanted: np.ndarray, y: Any) -> Any:
        return read_responses(self._explained, rows, wanted, y)

    def _path_limit(self, ahead: Future, noisy: bool) -> Limit:
        """The orders (steps, m) that the parameters leave to forecasts, or to their means.

        By Hölder's inequality 1 / order adds up over a product, such as a lag and its coefficient.
        """
        tails, steps = self._tails, len(ahead.rows)
        if not any(ahead.links):
            return tails.regression(noisy)
        coefficients, scales = tails.orders(steps)
        own = np.minimum(tails.by_equation(coefficients), scales if noisy else np.inf)
        starts = np.cumsum([0, *(x.shape[1] for x in ahead.rows.xs)])
        rates = np.tile(1 / own, (steps, 1))
        for t, j in np.ndindex(rates.shape):
            for column, response, back in ahead.links[j]:
                if back <= t:
                    product = 1 / coefficients[starts[j] + column] + rates[t - back, response]
                    rates[t, j] = max(rates[t, j], product)
        with np.errstate(divide="ignore"):
            return Limit(np.round(1 / rates, 9), POWERS)

    def _future_coefficients(
        self, values: Values, steps: int, rng: np.random.Generator | None
    ) -> np.ndarray:
        """The coefficients (draws, steps, K): simulated if they drift, expected without `rng`."""
        beta = values["beta"]
        return np.broadcast_to(beta[:, None], (len(beta), steps, beta.shape[1]))

    def _future_errors(self, values: Values, past: np.ndarray) -> RowDistribution:
        """The distribution of one period's errors, given the fit's rows and the errors since then.

        `past` is (draws, periods so far, m), and the mean (draws, 1, m).
        """
        mean = np.zeros((len(past), 1, past.shape[2]))
        if isinstance(noise := self._model._noise, Serial):
            recent = slice(-(noise._memory or 0), None)
            errors = np.concatenate([self._past_errors(values, recent), past], axis=1)
            mean = noise._expected(values, errors[:, recent])[:, -1:]
        return RowDistribution(mean, values["omega"], np.ones(1), self._degrees(values))

    def _future(self, steps: int, new_data: Any) -> Future:
        return future.of_regressions(self._design, steps, new_data)

    def _period(self, beta: np.ndarray, xs: list[np.ndarray], errors: RowDistribution) -> Responses:
        """The distribution of one period's responses, for regressors (draws, p_j)."""
        return errors._replace(mean=errors.mean + _regressions(beta, xs)[:, None])

    def _period_errors(self, beta: np.ndarray, xs: list[np.ndarray], y: np.ndarray) -> np.ndarray:
        return np.asarray(y - _regressions(beta, xs))

    def _paths(
        self,
        chosen: Chosen,
        ahead: Future,
        rng: np.random.Generator | None,
        observed: np.ndarray | None = None,
        joint: bool = False,
    ) -> np.ndarray:
        """Paths (draws, steps, responses), or the log densities (draws, steps) of `observed`.

        Each is the density given the path so far, which if `joint` follows the observed one.
        """
        (steps, width), depth = ahead.rows.asked.shape, len(ahead.history)
        m, unknown = len(self._design.labels), np.full((1, width), np.nan)
        require_memory(len(chosen.positions), 32 * steps * width)
        size = steps * width + sum(value[0].size for value in chosen.values.values())
        if isinstance(noise := self._model._noise, Serial):
            size += (noise._memory or len(self._design.y)) * m
        results, stride = [], 1 + _CHUNK // size
        for start in range(0, len(chosen.positions), stride):
            positions = chosen.positions[start : start + stride]
            values = {key: value[positions] for key, value in chosen.values.items()}
            count, betas = len(positions), self._future_coefficients(values, steps, rng)
            path, errors = np.empty((count, depth + steps, width)), np.empty((count, steps, m))
            path[:, :depth], densities = ahead.history, np.empty((count, steps))
            with serial_blas():
                for t in range(steps):
                    xs = []
                    for x, links in zip(ahead.rows.xs, ahead.links, strict=False):
                        xs.append(np.tile(x[t], (count, 1)))
                        for column, response, back in links:
                            xs[-1][:, column] = path[:, depth + t - back, response]
                    shocks = self._future_errors(values, errors[:, :t])
                    shifted = shocks.mean + self._row_effects(values, ahead.rows[t : t + 1])
                    period = self._period(betas[:, t], xs, shocks._replace(mean=shifted))
                    known = unknown
                    if observed is not None:
                        densities[:, t] = period.log_density(observed[[t]])[:, 0]
                        known = observed[[t]] if joint else unknown
                    path[:, depth + t] = period.complete(known, rng)[:, 0]
                    errors[:, t] = self._period_errors(betas[:, t], xs, path[:, depth + t])
            results.append(path[:, depth:] if observed is None else densities)
        return np.concatenate(results)


def _regressions(beta: np.ndarray, xs: list[np.ndarray]) -> np.ndarray:
    parts = np.split(beta, np.cumsum([x.shape[1] for x in xs])[:-1], axis=1)
    return np.column_stack([np.einsum("dp,dp->d", b, x) for b, x in zip(parts, xs, strict=True)])
