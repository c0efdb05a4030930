"""Errors that the normal model does not describe, by the bootstrap and by the default fit."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import jaxsur
from calibration.counting import Design, Outcome, outcome

_EQUATIONS = {"a": "a ~ x", "b": "b ~ w"}
_SLOPES = {"a[x]": 1.0, "b[w]": 1.0}
_ROWS, _CLUSTERS = 500, 100
_MIXING = np.linalg.cholesky([[1, 0.5], [0.5, 1]]).T


def _table(regressors: np.ndarray, errors: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(np.hstack([regressors, regressors + errors]), columns=["x", "w", "a", "b"])


def heteroskedastic(rng: np.random.Generator) -> pd.DataFrame:
    """An error's standard deviation is the absolute value of its regressor."""
    regressors = rng.normal(size=(_ROWS, 2))
    return _table(regressors, rng.normal(size=(_ROWS, 2)) @ _MIXING * np.abs(regressors))


def clustered(rng: np.random.Generator) -> pd.DataFrame:
    """Two thirds of the variance of the regressors, and of the errors, is shared in a cluster."""
    codes = np.arange(_ROWS) % _CLUSTERS
    shared, own = rng.normal(size=(2, _CLUSTERS, 2)), rng.normal(size=(2, _ROWS, 2))
    regressors, errors = np.sqrt(2 / 3) * shared[:, codes] + np.sqrt(1 / 3) * own
    return _table(regressors, errors @ _MIXING).assign(cluster=codes)


def trial(simulate: Callable, bootstrap: bool, rng: np.random.Generator, seed: int) -> Outcome:
    data = simulate(rng)
    model = jaxsur.SUR(_EQUATIONS, data)
    if bootstrap:
        fit = model.bootstrap(2000, seed=seed, cluster="cluster" if "cluster" in data else None)
    else:
        fit = model.fit(2000, seed=seed)
    return outcome(fit.summary(), _SLOPES, None)


DESIGNS = [
    Design(
        f"{simulate.__name__}-{'bootstrap' if bootstrap else 'normal'}",
        partial(trial, simulate, bootstrap),
        400 if bootstrap else 100,
        "unfriendly",
        must_cover=bootstrap,
        shape="wrong errors",
        must_not_cover=not bootstrap,
    )
    for simulate in (heteroskedastic, clustered)
    for bootstrap in (True, False)
]
