"""Sign restrictions: rotations a second through the public call, against a NumPy loop."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import Tables, timed
from jaxsur import BVAR, priors
from jaxsur.errors import SamplingWarning
from jaxsur.runtime.threads import serial_blas

_PATTERNS = np.array([[1, -1, 1], [1, 1, 1], [1, 1, -1]])  # each shock's signs on three series
_HORIZON, _STEPS, _ROTATIONS = 2, 20, 1024


def run(quick: bool) -> Tables:
    rows = {}
    for m, lags in [(3, 1)] if quick else [(6, 5), (20, 12)]:
        fit = _fit(m, lags, 256 if quick else 1024)
        draws = len(fit.log_weights)
        for shocks in (1,) if quick else (1, 3):
            signs = {
                f"shock {j}": {f"y{i}": int(sign) for i, sign in enumerate(pattern)}
                for j, pattern in enumerate(_PATTERNS[:shocks])
            }
            ours = partial(
                fit.impulse_responses, _STEPS, signs=signs, horizon=_HORIZON, rotations=_ROTATIONS
            )
            looped = 2 if quick else 32
            with warnings.catch_warnings(action="ignore", category=SamplingWarning), serial_blas():
                first, result = timed(ours)
                rate = draws * _ROTATIONS / min(timed(ours)[0] for _ in range(2))
                seconds, share = timed(partial(_loop, fit, m, lags, shocks, looped))
            theirs = looped * _ROTATIONS / seconds
            rows[f"m={m}, lags={lags}, shocks={shocks}"] = {
                "jaxsur": rate,
                "NumPy loop": theirs,
                "times the loop": rate / theirs,
                "first call, seconds": first,
                "share accepted": result.accepted,
                "in the loop": share,
            }
    yield f"Rotations a second, {_ROTATIONS} for each draw", pd.DataFrame(rows).T


def _fit(m: int, lags: int, draws: int) -> Any:
    rng = np.random.default_rng(0)
    y = rng.normal(size=(400, m))
    for t in range(1, len(y)):
        y[t] += 0.8 * y[t - 1]
    data = pd.DataFrame(y).add_prefix("y")
    prior = priors.Minnesota(tightness=0.2, sum_of_coefficients=False, unit_root=False)
    return BVAR(list(data), data, lags=lags, prior=prior).fit(draws, seed=0)


def _loop(fit: Any, m: int, lags: int, shocks: int, draws: int) -> float:
    """The share accepted. It has the same savings, and computes no responses beyond the signs'.

    That is, the restricted rows are found once a draw, only the restricted columns are drawn, and
    a column whose signs are all wrong counts.
    """
    rng, values, accepted = np.random.default_rng(0), fit.weighted_draws, 0
    for beta, omega in zip(values["beta"][:draws], values["omega"][:draws], strict=True):
        slopes = beta.reshape(m, -1)[:, 1:].reshape(m, lags, m)
        path = [np.linalg.cholesky(omega)]
        for step in range(_HORIZON):
            path.append(sum(slopes[:, k] @ path[step - k] for k in range(min(step + 1, lags))))
        rows = [(np.array(path)[:, :3] * each[:, None]).reshape(-1, m) for each in _PATTERNS]
        for _ in range(_ROTATIONS):
            q = rng.standard_normal((m, shocks))
            if shocks > 1:  # the signs of one column do not depend on its length
                q = np.linalg.qr(q)[0]
            for j in range(shocks):
                if np.count_nonzero(rows[j] @ q[:, j] > 0) not in (0, len(rows[j])):
                    break
            else:
                accepted += 1
    return accepted / (draws * _ROTATIONS)
