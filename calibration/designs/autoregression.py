"""`BVAR` under its default prior: three series, two lags and 200 rows."""

from functools import partial

import numpy as np
import pandas as pd

import jaxsur
from calibration.counting import Design, Outcome, outcome
from calibration.judging import Marginal, wrong_rows
from tests.models.bvar_oracle import Oracle, simulate

_SERIES, _LAGS, _ROWS, _STEPS = ["a", "b", "c"], 2, 200, 8
_REFERENCES = 1  # data sets that are also compared with quadrature
_OMEGA = np.array([[1, 0.5, 0.2], [0.5, 1, -0.2], [0.2, -0.2, 1]])
_SPILL = np.array([[0.3, 0.1, 0], [0, 0.2, 0.1], [-0.1, 0, 0.4]])
# The lag matrices: of growth that is persistent and spills over, and of the levels that it sums to.
_TRUTHS = {
    "levels": [np.eye(3) + _SPILL, -_SPILL],
    "differences": [_SPILL, np.zeros((3, 3))],
}


def _responses(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(steps, cause, effect), to the recursive shocks."""
    steps = [np.zeros((3, 3)), np.linalg.cholesky(_OMEGA).T]
    for _ in range(_STEPS):
        steps.append(steps[-1] @ first + steps[-2] @ second)
    return np.array(steps[1:])


def trial(kind: str, start: float, rng: np.random.Generator, seed: int) -> Outcome:
    """The intervals of the slopes, of Ω, and of responses and forecasts at the last step."""
    b = np.vstack([np.full(3, 0.2), *_TRUTHS[kind]])
    errors = rng.multivariate_normal(np.zeros(3), _OMEGA, _ROWS + _STEPS)
    series, future = np.split(simulate(b, errors, np.full((_LAGS, 3), start)), [-_STEPS])
    fit = jaxsur.BVAR(_SERIES, pd.DataFrame(series, columns=_SERIES), lags=_LAGS).fit(
        4096, seed=seed
    )
    table, faults = fit.summary(), None
    names = [name for name in table.index if not name.startswith("corr[")]
    values = zip(names, np.r_[b.T.ravel(), _OMEGA[np.triu_indices(3)]], strict=False)
    truth = dict(values)
    if seed < _REFERENCES:
        draws = zip(truth, Oracle(series, _LAGS).draws(20_000, 18)[1].T, strict=False)
        faults = wrong_rows(table, {name: Marginal.of_draws(own) for name, own in draws})
    result = outcome(table, {k: v for k, v in truth.items() if "Intercept" not in k}, faults)
    responses = fit.impulse_responses(_STEPS, draws=1000, seed=seed).draws
    forecasts = fit.forecast(_STEPS, draws=1000, seed=seed).draws
    for draws, right in ((responses, _responses(*_TRUTHS[kind])), (forecasts, future)):
        low, high = np.quantile(draws[:, -1], [0.025, 0.975], axis=0)
        result.covered += ((low < right[-1]) & (right[-1] < high)).ravel().tolist()
        result.widths += (high - low).ravel().tolist()
    return result


DESIGNS = [
    # 500 is the size of 100 times a logarithm. At zero the dummy rows say nothing of the slopes.
    Design("bvar-levels", partial(trial, "levels", 500.0), 40, "friendly", True, "bvar"),
    Design("bvar-from-zero", partial(trial, "levels", 0.0), 10, "unfriendly", False, "bvar"),
    Design("bvar-differences", partial(trial, "differences", 0.0), 15, "unfriendly", True, "bvar"),
]
