"""Forecasts of a vector autoregression, which may be conditional on paths of some series."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsur.errors import DataError, SamplingWarning, _warn
from jaxsur.results.families.autoregressive import Autoregressive
from jaxsur.results.plots import Plots, paths
from jaxsur.results.plots.canvas import Names, ReportFigure
from jaxsur.results.prediction.forecast import _CHUNK, Forecasts
from jaxsur.results.prediction.normal_paths import NormalPaths
from jaxsur.results.prediction.predictive import Chosen
from jaxsur.results.prediction.row_draws import Prediction
from jaxsur.results.summaries.tails import Limit, lowest
from jaxsur.runtime.health import weight_problem
from jaxsur.runtime.memory import require_memory
from jaxsur.runtime.threads import serial_blas
from jaxsur.runtime.weights import effective_size
from jaxsur.spec import future
from jaxsur.spec.arguments import flag, whole
from jaxsur.spec.future import Future
from jaxsur.spec.new_data import Rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LAST_ROW = "Only the last row tells how large the volatility has become."


class AutoregressiveForecasts(Autoregressive, Forecasts, Plots):
    def forecast(
        self,
        steps: int,
        new_data: Any = None,
        *,
        given: Any = None,
        update: bool = True,
        draws: int | None = None,
        seed: int | None = None,
    ) -> Prediction:
        """The joint predictive distribution of the `steps` periods after the fit's last row.

        `new_data` holds their exogenous variables, if there are any. `given` maps variables' labels
        to paths on which the forecast is conditional (Waggoner and Zha 1999), or is a table of
        such columns. A path is one number for all steps, or starts in the first step and has None
        or NaN where it is free. With `update` the paths inform the parameters too, by importance
        weights. `draws` and `seed` default to those of the fit.

        >>> fit = jaxsur.BVAR(["consump", "price"], data, lags=1).fit(1000, seed=0)
        >>> fit.forecast(3, given={"price": [110, None, 112]}).draws[0, ::2, 1].tolist()
        [110.0, 112.0]
        """
        update = flag("update", update)
        ahead = self._future(whole("steps", steps, 1), new_data)
        known = future.read_paths(given, self._design, ahead.rows.index)
        exact = partial(self._paths_given, known)
        if np.isnan(known).all():
            return self._forecast(ahead, exact, draws, seed)
        log_weights = self._weights_given(known, ahead) if update else None
        return self._forecast(ahead, exact, draws, seed, known, log_weights)

    def plot_forecast(
        self,
        steps: int = 8,
        new_data: Any = None,
        *,
        given: Any = None,
        update: bool = True,
        equations: Names = None,
        history: int | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> "Figure":
        """The fan of `forecast(steps, new_data, given=given)`, after `history` rows of the data."""
        options = {"given": given, "update": update, "draws": draws, "seed": seed}
        return self._plot(paths.forecast, steps, new_data, equations, history, **options)

    def _family_figures(self) -> Iterator[ReportFigure]:
        yield from super()._family_figures()
        if future.needs_no_data(self._design, self._model._lags):
            caption = "The bands hold each period's value with probabilities of 50% and 95%."
            yield "Forecast", caption, self.plot_forecast

    def _future(self, steps: int, new_data: Any) -> Future:
        return future.of_autoregression(self._design, self._model._lags, steps, new_data)

    def _future_responses(self, rows: Rows, wanted: np.ndarray, y: Any) -> Any:
        return super()._future_responses(rows, wanted, future.by_time(self._design, y))

    def _path_limit(self, ahead: Future, noisy: bool) -> Limit:
        limit, (n, m) = super()._path_limit(ahead, noisy), self._design.y.shape
        # A scale with a Pareto(1) prior, seen in m errors, has the tail s^-(m + 2).
        unsure = noisy and n - 1 in self._model._dates
        return lowest(limit, Limit(m + 1, _LAST_ROW)) if unsure else limit

    def _over_paths(
        self, statistic: Callable[[NormalPaths], Any], chosen: Chosen, x: np.ndarray, cells: int
    ) -> np.ndarray:
        """A statistic (draws, ...) of the periods that follow, whose regressors are x (steps, k).

        It may hold the loadings of so many `cells` on all shocks.
        """
        (n, m), steps, lags = self._design.y.shape, len(x), self._model._lags
        require_memory(len(chosen.positions), 32 * steps * m)
        stride = 1 + _CHUNK // (m * x.shape[1] + (steps + lags) * m * (1 + cells))
        results = []
        with serial_blas():
            for start in range(0, len(chosen.positions), stride):
                positions = chosen.positions[start : start + stride]
                values = {key: value[positions] for key, value in chosen.values.items()}
                distribution = NormalPaths(
                    np.ascontiguousarray(self._coefficients(values)),
                    np.linalg.cholesky(values["omega"]),
                    self._volatility(values, n + np.arange(steps)),
                    x,
                    self._design.y[n - lags :],
                )
                results.append(statistic(distribution))
        return np.concatenate(results)

    def _paths_given(
        self,
        known: np.ndarray,
        chosen: Chosen,
        ahead: Future,
        rng: np.random.Generator | None,
        observed: np.ndarray | None = None,
        joint: bool = False,
    ) -> np.ndarray:
        """`_paths` given the `known` cells. Under each draw the densities are exact."""
        x, cells = ahead.rows.xs[0], int(np.sum(~np.isnan(known)))
        if observed is None:
            return self._over_paths(lambda each: each.complete(known, rng), chosen, x, cells)
        steps, m = known.shape
        if not joint and not cells:
            return self._over_paths(
                lambda each: each.marginals().log_density(observed), chosen, x, m
            )
        scored = np.ones((1, steps, 1), bool) if joint else np.eye(steps, dtype=bool)[..., None]
        paths = np.where(scored & np.isnan(known), observed, known)

        def densities(each: NormalPaths) -> np.ndarray:
            both = np.column_stack([each.log_density(y) for y in paths])
            return np.asarray(both - each.log_density(known)[:, None])

        cells = max(np.sum(~np.isnan(y)) * np.isnan(y).any() for y in (known, *paths))
        return self._over_paths(densities, chosen, x, cells)

    def _weights_given(self, known: np.ndarray, ahead: Future) -> np.ndarray:
        """The log weights of the draws once the `known` cells have joined the data."""
        chosen, cells = self._supported, int(np.sum(~np.isnan(known)))
        with np.errstate(over="ignore", invalid="ignore"):
            densities = self._over_paths(
                lambda each: each.log_density(known), chosen, ahead.rows.xs[0], cells
            )
        if not np.isfinite(densities.max()):
            raise DataError(
                "given is so far from the forecast that its density is zero. Write it in the units "
                "of the model's variables."
            )
        log_weights = self._sample.log_weights[chosen.positions] + densities
        if weight_problem(log_weights):
            _warn(
                "The given paths are so unlikely, or so informative, that a few draws carry the "
                f"forecast (effective sample size {effective_size(log_weights):,.0f} of "
                f"{len(log_weights):,}). Check that they are in the units of the model's "
                "variables. Then fit with more draws, or pass update=False to leave the "
                "parameters' posterior as it is.",
                SamplingWarning,
            )
        return np.asarray(log_weights)
