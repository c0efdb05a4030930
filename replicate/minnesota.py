"""Kuschnig and Vashold (2021): a quarterly VAR whose Minnesota prior is learned from the data.

It takes one CSV, `fred_qd` of the R package BVAR 1.0.1, with the columns GDPC1, PCECC96, GPDIC1,
HOANBS, GDPCTPI and FEDFUNDS in 243 quarters from 1959. Later vintages give other numbers. Otherwise
it runs on the bundled quarterly data, which have nothing to be compared with.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxsur

LAGS = 5
PUBLISHED = ["GDPC1", "PCECC96", "GPDIC1", "HOANBS", "GDPCTPI", "FEDFUNDS"]
BUNDLED = ["realgdp", "realcons", "realinv", "m1", "cpi", "tbilrate"]

# What their package estimates for the prior's scales, and the mode that they print.
_VARIANCES = [0.007751703, 0.006043859, 0.038277071, 0.006270230, 0.002380763, 0.824920995]
_MODE = {"tightness": 1.51378, "sum_of_coefficients": 0.12617, "unit_root": 0.47673}
_HYPERPRIORS = {"tightness": (0.2, 0.4), "sum_of_coefficients": (1, 1), "unit_root": (1, 1)}
_QUADRATURE = pd.DataFrame(
    {"mean by quadrature": [1.539, 0.167, 0.643], "sd by quadrature": [0.196, 0.074, 0.274]},
    list(_MODE),
)


def log_kernel(series: pd.DataFrame, prior: Any, point: dict[str, float]) -> float:
    """The log of the likelihood times the hyperprior, which is gamma with a given mode and sd."""
    model = jaxsur.BVAR(list(series), series, lags=LAGS, prior=replace(prior, **point))
    total = model.fit(500, seed=0, progress=False).log_marginal_likelihood(500).value
    for name, (mode, sd) in _HYPERPRIORS.items():
        scale = (np.hypot(mode, 2 * sd) - mode) / 2
        total += stats.gamma.logpdf(point[name], 1 + mode / scale, scale=scale)
    return float(total)


def run(quick: bool = False, data: Sequence[Path] = ()) -> Iterator[tuple[str, Any]]:
    if len(data) > 1:
        raise jaxsur.DataError(f"This study takes one CSV, not {len(data)}.")
    table = jaxsur.read_table(data[0]) if data else jaxsur.datasets.load("us_quarterly")
    names = PUBLISHED if data else BUNDLED
    if absent := [name for name in names if name not in table]:
        raise jaxsur.DataError(f"{data[0]} lacks the columns {', '.join(absent)} of FRED-QD.")
    series = np.log(table[names[:-1]]).join(table[names[-1]])
    source = data[0].name if data else "the bundled data, not the paper's"
    yield "Data", f"{len(series)} quarters of {', '.join(names)}, from {source}."

    # Their dummy rows stand at the mean of the first rows explained, not of those before them.
    level = series.iloc[LAGS : 2 * LAGS].mean().to_dict()
    prior = jaxsur.priors.Minnesota(variances=_VARIANCES if data else None, level=level)
    model = jaxsur.BVAR(names, series, lags=LAGS, prior=prior)
    fit = model.fit(1000 if quick else 20_000, seed=0, progress=False)
    learned = fit.summary().loc[list(_MODE), ["mean", "sd", "mcse", "ess"]]
    yield "The hyperparameters", learned.join(_QUADRATURE) if data else learned

    if data:
        ours = [log_kernel(series, prior, _MODE), fit.log_marginal_likelihood().value]
        rows = ["log kernel at their mode, as printed", "log marginal likelihood, by quadrature"]
        both = pd.DataFrame({"ours": ours, "reference": [3637.405, 3634.01]}, rows)
        yield "Beside the references", both.map("{:.3f}".format)
    if fit.warnings:
        yield "Warnings", "\n".join(fit.warnings)
