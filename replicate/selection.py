"""Ando (2010), section 4: two equations, 100 candidate predictors each, and 50 rows.

With `--data FILE`, it selects variables in a CSV file instead. The responses are the leading
columns whose names differ only in a final number, such as y1, y2, ...; every other numeric column
is a candidate in each equation.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsur

OMEGA = np.array([[0.1, -0.05], [-0.05, 0.2]])
BETA = np.pad([[3.0, -2, 1], [2, 1, 1]], ((0, 0), (0, 97)))
_TRIALS = {"gibbs": 100, "ando": 4, "smith-kohn": 4}
_SWEEPS = 1000  # kept, after as many discarded
_LAGS = 500
_PAPER = {
    "ando, the paper's": [100, 0.999, 0.040, 0.085, np.nan, 0.084, 0.05, 1.2791],
    "smith-kohn, the paper's": [100, 0.999, 0.040, 0.090, np.nan, 0.085, 0.05, 5.8545],
}


def simulate(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's responses (50, 2) and regressors (2, 50, 100)."""
    rng = np.random.default_rng(seed)
    xs = rng.uniform(-1, 1, (2, 50, 100))
    errors = rng.normal(size=(50, 2)) @ np.linalg.cholesky(OMEGA).T
    return np.einsum("jnp,jp->nj", xs, BETA) + errors, xs


def run(quick: bool = False, data: Sequence[Path] = ()) -> Iterator[tuple[str, Any]]:
    if not data:
        yield from _simulation(quick)
    for path in data:
        yield from _analysis(path, quick)


def _trial(seed: int, method: str) -> dict[str, Any]:
    y, xs = simulate(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsur.errors.SamplingWarning)  # counted in the table
        fit = jaxsur.SparseSUR.from_arrays(y, list(xs)).fit(
            _SWEEPS,
            seed=seed,
            method=method,
            chains=1,
            warmup=_SWEEPS,
            start="empty",
            progress=False,
        )
    miss = np.einsum("jnp,jp->nj", xs, fit.draws["beta"].mean(axis=0).reshape(2, -1) - BETA)
    series = fit.draws["omega"][:, 0, 1] - fit.draws["omega"][:, 0, 1].mean()
    return {
        "inclusion": fit.inclusion().to_numpy(),
        "error": np.sqrt((miss**2).sum() / len(y)),
        "correlations": np.correlate(series, series, "full")[_SWEEPS:][:_LAGS] / (series @ series),
        "acceptance": fit._sample.statistics.get("acceptance", np.nan),
        "warned": bool(fit.warnings),
    }


def _simulation(quick: bool) -> Iterator[tuple[str, Any]]:
    from matplotlib.figure import Figure

    figure, true, columns = Figure(figsize=(9, 3), layout="constrained"), BETA.ravel() != 0, {}
    for axes, (method, count) in zip(
        figure.subplots(1, 3, sharey=True), _TRIALS.items(), strict=True
    ):
        trials = pd.DataFrame([_trial(seed, method) for seed in range(2 if quick else count)])
        inclusion = np.stack(trials["inclusion"]).mean(axis=0)
        correlations = np.stack(trials["correlations"])
        columns[method] = {
            "trials": len(trials),
            "true predictors, lowest": inclusion[true].min(),
            "false predictors, lowest": inclusion[~true].min(),
            "false predictors, highest": inclusion[~true].max(),
            "false predictors, mean": inclusion[~true].mean(),
            "error of fit, mean": trials["error"].mean(),
            "error of fit, sd": trials["error"].std(),
            "inefficiency of ω12, the paper's formula": 1 + (correlations**2).sum(axis=1).mean(),
            "the usual one, 1 + 2 Σ ρ to lag 20": 1 + 2 * correlations[:, :20].sum(axis=1).mean(),
            "acceptance of the direct draw": trials["acceptance"].mean(),
            "trials with a warning": trials["warned"].sum(),
        }
        axes.vlines(np.arange(41), 0, np.append(1, correlations[0, :40]))
        axes.set(title=method, xlabel="lag")
    figure.supylabel("autocorrelation of ω12")
    table = pd.DataFrame(columns)
    paper = pd.DataFrame(_PAPER, table.index[:8])
    yield "Inclusion and error of fit, averaged over trials", table.join(paper)
    remarks = (
        "The two slower schemes take the first few trials only, so their extremes over 194 false "
        "predictors are wider. The paper's inefficiency is 1 plus the squared autocorrelations to "
        "lag 500, which is about 1.37 for 1,000 independent draws. Its Smith-Kohn sampler moves Ω "
        "an element at a time by Metropolis steps, and ours draws Ω exactly. Least squares on the "
        "true predictors has a mean squared error of fit of 3 (0.1 + 0.2) / 50, or 0.134², so the "
        "printed 0.084 does not seem to follow from the printed formula."
    )
    yield "Remarks", remarks
    yield "Figure 1", figure


def _analysis(path: Path, quick: bool) -> Iterator[tuple[str, Any]]:
    table = pd.read_csv(path).select_dtypes("number")
    stems = {name: re.sub(r"\d+$", "", name) for name in table}
    responses = list(takewhile(lambda name: stems[name] == stems[table.columns[0]], table))
    if len(responses) == table.shape[1]:
        raise jaxsur.errors.DataError(
            f"{path} needs numeric responses, named as y1, y2, ..., and then the predictors."
        )
    candidates = list(table.columns[len(responses) :])
    right = " + ".join(f"`{name}`" for name in candidates)
    model = jaxsur.SparseSUR({name: f"`{name}` ~ {right}" for name in responses}, table)
    fit = model.fit(400 if quick else 4000, seed=0, warmup=100 if quick else None)
    inclusion = pd.DataFrame(fit.inclusion().to_numpy().reshape(len(responses), -1)[:, 1:].T)
    inclusion = inclusion.set_axis(candidates).set_axis(responses, axis=1)
    ranking = pd.DataFrame(
        {
            "expected equations": inclusion.sum(axis=1),
            "in the median model": (inclusion >= 0.5).sum(axis=1),
            "highest inclusion": inclusion.max(axis=1),
        }
    )
    yield f"{path.stem}: the leading predictors", ranking.nlargest(20, "expected equations")
    median = {label: " + ".join(terms) for label, terms in fit.median_model().items()}
    yield f"{path.stem}: the median model", "\n".join(f"{k} ~ {v}" for k, v in median.items())
    yield f"{path.stem}: warnings", "\n".join(fit.warnings) or "None."
