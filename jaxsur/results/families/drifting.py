"""The result of a model whose coefficients drift."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.kernels._kalman import CovarianceForm, observe
from jaxsur.results.comparison.evidence import (
    _DRAWS,
    LogEstimate,
    _apart,
    _log_ratio,
    _training_rows,
)
from jaxsur.results.families.drifting_views import DriftingViews
from jaxsur.results.prediction.distribution import RowDistribution
from jaxsur.results.prediction.forecast import _CHUNK, Values
from jaxsur.results.prediction.predictive import Chosen
from jaxsur.results.summaries import statistics
from jaxsur.results.summaries.parameters import Block
from jaxsur.results.summaries.statistics import LEVELS
from jaxsur.results.summaries.tails import Limit
from jaxsur.runtime.driver import Run
from jaxsur.runtime.memory import require_memory
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers.evidence.marginal_likelihood import Integral
from jaxsur.spec.future import Future
from jaxsur.spec.new_data import Rows

_EXPECTED_STREAM = 25  # apart from whatever else the seed drives


class DriftingFit(DriftingViews):
    """What `TVP.fit` returns, for y_t = X_t β_t + ε_t, β_t = A0 θ_t + u_t, θ_t = T θ_(t-1) + η_t.

    Its draws are "states" (θ, by period), "beta" (A0 θ in the last period) and the covariances
    "omega" of ε, "drift" of η and, if the model has it, "deviation" of u. Predictions, residuals
    and criteria of the fit's rows are given each row's own θ_t, with u_t integrated out.

    >>> fit = jaxsur.TVP("consump ~ center(income)", data).fit(1000, seed=0)
    >>> fit.coefficient_paths()["mean"].unstack().shape  # periods, coefficients
    (20, 2)
    """

    _model: Any

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        times, states = self._times, self._model._state_names
        if isinstance(times, pd.PeriodIndex):  # which netCDF cannot store
            times = times.to_timestamp()
        names = self.coefficient_names
        axes = {
            "states": {"time": times, "state": states},
            "drift": {"state": states, "other_state": states},
            "deviation": {"coefficient": names, "other_coefficient": names},
        }
        unlabelled = self._sample.values.keys() - {each.key for each in self._blocks if each.axes}
        self._blocks += tuple(Block(key, axes[key]) for key in axes if key in unlabelled)

    def states(self, levels: Iterable[float] = LEVELS) -> pd.DataFrame:
        """The summary of θ_t given all the data, by time and state, with quantiles at `levels`."""
        names = self._model._state_names
        return self._path_table(np.eye(len(names)), names, "state", levels)

    def coefficient_paths(self, levels: Iterable[float] = LEVELS) -> pd.DataFrame:
        """The summary of A0 θ_t by time and coefficient. It leaves out the deviations u_t."""
        loadings = self._model._loadings
        return self._path_table(loadings, self.coefficient_names, "coefficient", levels)

    def imputed(self, levels: Iterable[float] = LEVELS) -> pd.DataFrame:
        """Missing responses are integrated out: `predict(given=labels)` gives their posterior."""
        if self._design.imputable is None or "imputed" in self._sample.values:
            return super().imputed(levels)
        raise SpecificationError(
            "A time-varying model integrates missing responses out. For their posterior, call "
            f"predict(given={list(self._design.labels)})."
        )

    def log_marginal_likelihood(
        self, draws: int = _DRAWS, *, seed: int | None = None
    ) -> LogEstimate:
        """log p(y) in the data's units, from `draws` of its own. `seed` defaults to the fit's."""
        return _log_ratio([self._integral(None, _apart(self._run(draws, seed), 0))], [])

    def _integrals(self, training: Any, run: Run) -> tuple[Integral, Integral]:
        rows = _training_rows(self._design, training)
        return self._integral(None, _apart(run, 0)), self._integral(rows, _apart(run, 1))

    def _integral(self, rows: np.ndarray | None, run: Run) -> Integral:
        with serial_blas():
            value, mcse, warnings = self._model._log_evidence(rows, run)
        return Integral(float(value), float(mcse), problem=" ".join(warnings) or None)

    @property
    def _times(self) -> pd.Index:
        return self._model._times.to_flat_index()

    def _path_table(
        self, loadings: np.ndarray, names: Sequence[str], kind: str, levels: Iterable[float]
    ) -> pd.DataFrame:
        levels, times = statistics.check_levels(levels), self._times
        states, kept = self._sample.values["states"], self._weighting[0]
        # Pooled coefficients repeat a few states, which are summarised once.
        distinct, copies = np.unique(loadings, axis=0, return_inverse=True)
        parts, stride = [], 1 + _CHUNK // (len(states) * len(distinct))
        for start in range(0, len(times), stride):
            block = states[slice(None) if kept is None else kept, start : start + stride]
            draws = (distinct @ block.transpose(1, 2, 0)).reshape(-1, len(block))
            orders = np.full(len(draws), np.inf)
            parts.append(statistics.describe(draws, self._layout, levels, orders))
        order = len(distinct) * np.arange(len(times))[:, None] + copies.ravel()
        index = pd.MultiIndex.from_product([times, names], names=[times.name or "time", kind])
        return pd.concat(parts).iloc[order.ravel()].set_axis(index)

    def _new_rows(self, new_data: Any, weights: Any, given: Any) -> tuple[Rows, np.ndarray]:
        if new_data is not None:
            raise SpecificationError(
                "The coefficients drift, so a prediction needs a period. Call predict() for the "
                "fit's own rows, or forecast(steps, new_data) for the periods that follow them."
            )
        return super()._new_rows(new_data, weights, given)

    def _distribution(self, values: Values, rows: Rows) -> RowDistribution:
        return self._regression(values, rows)

    def _regression(self, values: Values, rows: Rows) -> RowDistribution:
        x = _block_diagonal(rows.xs)
        states = values["states"][:, self._model._periods[rows.positions]]
        mean = np.einsum("riq,drq->dri", x @ self._model._loadings, states)
        if "deviation" not in values:
            return RowDistribution(mean, values["omega"], rows.weights)
        scale = values["omega"][:, None] / rows.weights[:, None, None]
        return RowDistribution(
            mean, scale + x @ values["deviation"][:, None] @ x.mT, np.ones(len(rows))
        )

    def _path_limit(self, ahead: Future, noisy: bool) -> Limit:
        """With lags, expected values too are taken along a simulated path."""
        return super()._path_limit(ahead, noisy or any(ahead.links))

    def _paths(
        self,
        chosen: Chosen,
        ahead: Future,
        rng: np.random.Generator | None,
        observed: np.ndarray | None = None,
        joint: bool = False,
    ) -> np.ndarray:
        steps, m = ahead.rows.asked.shape
        require_memory(len(chosen.positions), 32 * steps * m)
        expected = rng is None
        rng = rng or np.random.default_rng([_EXPECTED_STREAM, int(self.seed)])
        values = {**chosen.values, "states": chosen.values["states"][:, self._model._periods[-1]]}
        size = steps * m + sum(value[0].size for value in values.values())
        results, stride = [], 1 + _CHUNK // size
        with serial_blas():
            for start in range(0, len(chosen.positions), stride):
                positions = chosen.positions[start : start + stride]
                part = {key: value[positions] for key, value in values.items()}
                results.append(self._filter_ahead(part, ahead, rng, observed, joint, expected))
        return np.concatenate(results)

    def _filter_ahead(
        self,
        values: Values,
        ahead: Future,
        rng: np.random.Generator,
        observed: np.ndarray | None,
        joint: bool,
        expected: bool,
    ) -> np.ndarray:
        """A Kalman filter for each draw runs along its own path, so no future state is simulated.

        A lagged response is correlated with its drifting coefficient, so expected values cannot be
        fed back: they too are taken along a simulated path.
        """
        (steps, m), depth = ahead.rows.asked.shape, len(ahead.history)
        form = CovarianceForm(self._model._transition, values["drift"].T)
        state, count = (values["states"].T, np.zeros(form.drift.shape)), len(values["states"])
        path, result = np.empty((count, depth + steps, m)), []
        path[:, :depth] = ahead.history
        follows = any(ahead.links) or joint or (observed is None and not expected)
        for t in range(steps):
            xs = [np.tile(x[t], (count, 1)) for x in ahead.rows.xs]
            for own, links in zip(xs, ahead.links, strict=True):
                for column, response, back in links:
                    own[:, column] = path[:, depth + t - back, response]
            x = _block_diagonal(xs)
            z = x @ self._model._loadings
            state, _ = form.predict(state)
            noise = values["omega"] / ahead.rows.weights[t]
            if "deviation" in values:
                noise = noise + x @ values["deviation"] @ x.mT
            mean = np.einsum("diq,qd->di", z, state[0])
            rows = RowDistribution(mean[:, None], z @ state[1].T @ z.mT + noise, np.ones(1))
            if follows:
                known = observed[[t]] if joint and observed is not None else np.full((1, m), np.nan)
                path[:, depth + t] = rows.complete(known, rng)[:, 0]
                white = np.linalg.solve(
                    np.linalg.cholesky(noise), np.dstack([path[:, depth + t], z])
                )
                for cell in np.ascontiguousarray(white.transpose(1, 2, 0)):
                    state, _ = observe(form, state, (cell[0], cell[1:]))
            if observed is not None:
                result.append(rows.log_density(observed[[t]])[:, 0])
            else:
                result.append(mean if expected else path[:, depth + t])
        return np.stack(result, axis=1)


def _block_diagonal(xs: Sequence[np.ndarray]) -> np.ndarray:
    """X (rows, m, K), from each equation's regressors (rows, p_j)."""
    owners = np.repeat(np.arange(len(xs)), [x.shape[1] for x in xs])
    return np.where(owners == np.arange(len(xs))[:, None], np.hstack(xs)[:, None], 0)
