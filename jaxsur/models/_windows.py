"""Refit a vector autoregression on expanding windows, and score its forecasts."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsur._words import counted
from jaxsur.errors import DataError, JaxsurError, SamplingWarning, SpecificationError, _warn
from jaxsur.models.many import _derived_seeds, _fit_alone, _fit_together
from jaxsur.posterior.minnesota import MinnesotaPosterior, Volatility
from jaxsur.results.many import Outcome
from jaxsur.results.prediction.evaluation import ForecastEvaluation, Window, scored
from jaxsur.runtime.driver import Run
from jaxsur.runtime.memory import require_memory
from jaxsur.runtime.threads import Progress, serial_blas
from jaxsur.spec import autoregression
from jaxsur.spec.arguments import whole
from jaxsur.spec.design import Design

_HELD = 2**25  # numbers in the draws of the windows that are sampled together
_ROWS_AT_ONCE, _LONG_AGO = 8, 1e30  # periods


def evaluate(model: Any, start: Any, steps: Any, run: Run) -> ForecastEvaluation:
    design = model._design
    n, m = design.y.shape
    first = n // 2 if start is None else autoregression._row_at("start", start, design.index)
    horizons = _horizons(steps, design, first)
    _check_first_window(model, first, horizons[-1])
    # A window's seed depends on where it ends, and so not on the start or on later rows.
    origins, seeds = range(first, n - horizons[0] + 1), _derived_seeds(run.seed, n)
    parameters = m * (design.xs[0].shape[1] + m)
    require_memory(run.draws, 8 * parameters)
    size, windows = max(1, _HELD // (run.draws * parameters)), []
    with serial_blas(), closing(Progress("windows", run.progress)) as bar:
        for done in range(0, len(origins), size):
            outcomes = [Outcome(origin, seeds[origin]) for origin in origins[done : done + size]]
            windows += _scores(model, outcomes, horizons, replace(run, progress=False))
            bar.show(len(windows), len(origins))
    evaluation = ForecastEvaluation(design, windows, run.seed)
    for caution in evaluation._caution:
        _warn(caution, SamplingWarning)
    return evaluation


def _horizons(steps: Any, design: Design, first: int) -> np.ndarray:
    if isinstance(steps, str) or not np.iterable(steps):
        steps = range(1, whole("steps", steps, 1) + 1)
    else:
        steps = sorted({whole("Each step", step, 1) for step in steps})
    if not steps:
        raise SpecificationError("steps is empty. Give a number, or a list such as [1, 4].")
    if steps[-1] > (left := len(design.y) - first):
        raise SpecificationError(
            f"Step {steps[-1]} cannot be scored on the {counted(left, 'row')} from "
            f"{design.index[first]} on. Use an earlier start, or fewer steps."
        )
    return np.array(steps)


def _check_first_window(model: Any, first: int, step: int) -> None:
    """The others hold its rows. An AR(1) on n rows has a mean for fewer than n - 2 steps."""
    design, least = model._design, max(model._lags, step) + 3
    if first < least:
        raise DataError(
            f"Only {counted(first, 'row is', 'rows are')} fitted before {design.index[first]}, and "
            f"the first window needs at least {least}. Use a later start."
        )
    window = design.take(np.arange(len(design.y)) < first)
    try:
        autoregression._check_series(window, model._lags)
    except DataError as error:
        raise _in_window(error, design, first) from None


def _scores(model: Any, outcomes: list[Any], horizons: np.ndarray, run: Run) -> list[Window]:
    """Sample some windows, named by their numbers of rows, as one batch. No draw outlives this."""
    design, windows = model._design, []
    for outcome in outcomes:
        rows = np.arange(len(design.y)) < outcome.name
        try:
            outcome.model = model._variant(design.take(rows), model._stated)
        except JaxsurError as error:
            raise _in_window(error, design, outcome.name) from None
        if len(outcome.model._dates):
            outcome.model._target = _padded(outcome.model._target)
    with np.errstate(all="ignore"):  # the draws are checked
        _fit_together(outcomes, "auto", run)
    for outcome in outcomes:
        if outcome.pending:
            _fit_alone(outcome, "auto", run)
        if outcome.error is not None:
            raise _in_window(outcome.error, design, outcome.name)
        windows.append(scored(outcome.fit, design, horizons))
    return windows


def _padded(target: MinnesotaPosterior) -> MinnesotaPosterior:
    """The same posterior, in a shape that neighbouring windows share, and so one program.

    Each row since a break is an array's row. Zeros whose volatility has faded to one add nothing.
    """
    volatility, regression = target.hyperprior.volatility, target.posterior
    assert volatility is not None
    more = (0, -len(volatility.distances) % _ROWS_AT_ONCE)
    latest, rows, responses = (
        np.pad(each, (more, (0, 0)))
        for each in (volatility.latest, regression.rows, regression.responses)
    )
    distances = np.pad(volatility.distances, more, constant_values=_LONG_AGO)
    return target._replace(
        hyperprior=target.hyperprior._replace(volatility=Volatility(latest, distances)),
        posterior=regression._replace(rows=rows, responses=responses),
    )


def _in_window(error: Exception, design: Design, origin: int) -> Exception:
    return type(error)(
        f"In the window that ends in {design.index[origin - 1]}: {error} A later start may mend it."
    )
