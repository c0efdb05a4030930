"""Many data sets of Ando and Zellner's design: `fit_many` against loops of `fit` and of bayesm."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from scipy import stats

import jaxsur
from benchmarks import bayesm, measure
from benchmarks.measure import Effort, Tables, timed
from benchmarks.problems import Arrays, ando_zellner

_DRAWS = 1000
_BURN_IN = 20  # bayesm's time for these is not counted
_FALSE_ALARM = 1e-5
_LARGEST_SCATTER = 1.3  # the root mean square of gaps that are in units of their errors

Result = tuple[dict[str, float], pd.DataFrame]


def _data(count: int) -> list[Arrays]:
    """The design's regressors, with new errors for each data set."""
    xs, rng = ando_zellner()[1], np.random.default_rng(1)
    errors = rng.multivariate_normal([0, 0], [[0.1, -0.05], [-0.05, 0.2]], (count, len(xs[0])))
    return [(np.column_stack([xs[0] @ [3, -2], xs[1] @ [2, 1]]) + each, xs) for each in errors]


def _jaxsur(together: bool, count: int, repeats: int) -> Result:
    measure.forget_compilation_cache()
    data = _data(count)
    building, models = timed(lambda: [jaxsur.SUR.from_arrays(*each) for each in data])

    def fit(seed: int) -> jaxsur.Fits | list[jaxsur.Fit]:
        if together:
            return jaxsur.fit_many(models, _DRAWS, seed=seed, progress=False)
        seeds = range(seed * count, (seed + 1) * count)
        return [m.fit(_DRAWS, seed=s, progress=False) for m, s in zip(models, seeds, strict=True)]

    cold, seconds = timed(fit, 0)[0], []
    for seed in range(1, repeats + 1):
        fits = None  # or two runs' draws would be held at once
        elapsed, fits = timed(fit, seed)
        seconds.append(elapsed)
    peak, warm = measure.peak_bytes(), median(seconds)
    summing, table = timed(fits.summary if together else lambda: _summaries(fits))
    row = {
        "warm s": warm,
        "cold s": cold,
        "with building s": warm + building,
        "with summary s": warm + summing,
        "with both s": warm + building + summing,
        "peak MB": peak / 1e6,
    }
    return row, table[~table.index.get_level_values("parameter").str.startswith("corr[")]


def _summaries(fits: list[jaxsur.Fit]) -> pd.DataFrame:
    return pd.concat({i: fit.summary() for i, fit in enumerate(fits)}, names=["model"])


def _bayesm(count: int, index: pd.Index) -> Result:
    data, sweeps = _data(count), _DRAWS + _BURN_IN
    (rows, m), widths = data[0][0].shape, [x.shape[1] for x in data[0][1]]
    with tempfile.TemporaryDirectory() as folder:
        columns = [part for y, xs in data for j, x in enumerate(xs) for part in (y[:, j], x.T)]
        np.vstack(columns).tofile(Path(folder, "data"))
        script = Path(__file__).with_suffix(".R")
        command = ["Rscript", *map(str, (script, folder, count, sweeps, _BURN_IN, rows, *widths))]
        # Its matrices are too small to gain from BLAS threads.
        subprocess.run(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, check=True)
        output = np.fromfile(Path(folder, "draws"))
    k = sum(widths)
    draws = output[1:].reshape(count, -1, _DRAWS)[:, [*range(k), *k + np.flatnonzero(np.tri(m).T)]]
    estimates = measure.chain_estimates(dict(enumerate(draws.reshape(-1, _DRAWS))))
    return {"warm s": max(output[0], 1e-3) * _DRAWS / sweeps}, estimates.set_axis(index)


def _agreement(ours: pd.DataFrame, theirs: pd.DataFrame) -> dict[str, object]:
    """Gaps in units of their errors: the largest, and each parameter's over all data sets."""
    # The error of a log sd is 1 / √(2 ESS) for a normal, and a little more for a variance.
    errors = np.sqrt(0.6 / ours["ess"] + 0.6 / theirs["ess"])
    gaps = pd.DataFrame(
        {
            "mean": (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"]),
            "sd": np.log(ours["sd"] / theirs["sd"]) / errors,
        }
    )
    by_parameter = gaps.groupby("parameter")
    pooled = by_parameter.sum() / np.sqrt(by_parameter.count())
    largest, drift = np.abs(gaps.to_numpy()).max(), np.abs(pooled.to_numpy()).max()
    scatter = np.sqrt(np.square(gaps.to_numpy()).mean(axis=0)).max()
    agrees = (
        largest < stats.norm.isf(_FALSE_ALARM / gaps.size)
        and drift < stats.norm.isf(_FALSE_ALARM / pooled.size)
        and scatter < _LARGEST_SCATTER
    )
    return {"largest gap": largest, "pooled gap": drift, "rms gap": scatter, "agrees": bool(agrees)}


def run(quick: bool) -> Tables:
    count, repeats = 30 if quick else 1000, Effort.of(quick).repeats
    results = {
        name: measure.in_new_process(_jaxsur, together, count, repeats)
        for name, together in (("fit_many", True), ("loop of fit", False))
    }
    first, ours = results["fit_many"]
    if bayesm.version() is None:
        print(f"Skipping bayesm: {bayesm.ABSENT}.")
    else:
        results["loop of bayesm"] = _bayesm(count, ours.index)

    rows = {}
    for name, (row, estimates) in results.items():
        rows[name] = row | {
            "ESS/s": estimates["ess"].groupby("model").min().sum() / row["warm s"],
            "time over fit_many's": row["warm s"] / first["warm s"],
            **({} if estimates is ours else _agreement(ours, estimates)),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("sampler")
    title = f"{count:,} data sets of {_DRAWS:,} draws; ESS is the sum of each one's smallest"
    yield f"{title}; gaps are from fit_many, in Monte Carlo errors", table

    if differing := [name for name, row in rows.items() if not row.get("agrees", True)]:
        sys.exit(f"These posteriors differ from fit_many's: {', '.join(differing)}.")
