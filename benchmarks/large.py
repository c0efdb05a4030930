"""100 equations of 40 regressors on 500 rows: 1,000 draws, against a few of bayesm's."""

import os

import numpy as np
import pandas as pd

import jaxsur
from benchmarks import bayesm, measure
from benchmarks.measure import Tables
from benchmarks.problems import Arrays, simulated


def _arrays(quick: bool) -> Arrays:
    y, xs = simulated(20 if quick else 100, 39, 500)
    return y, [np.column_stack([np.ones(len(y)), x]) for x in xs]


def _jaxsur(family: str, quick: bool) -> dict[str, object]:
    """A first call, which builds the model and compiles, and a second. Warm-up always counts."""
    y, xs = _arrays(quick)
    options = {"always": "x0"} if family == "SparseSUR" else {}
    kind, prior = getattr(jaxsur, family), jaxsur.priors.Weak()
    building, model = measure.timed(kind.from_arrays, y, xs, prior=prior, **options)
    cold = building + measure.timed(model.fit, 1000, seed=0, progress=False)[0]
    peak = measure.peak_bytes()
    seconds, result = measure.timed(model.fit, 1000, seed=1, progress=False)
    ess = result.summary(levels=())["ess"]
    ess = ess[~ess.index.str.startswith("corr[")]
    return {
        "sampler": family,
        "cold seconds": cold,
        "seconds": seconds,
        "peak MB": peak / 1e6,
        "median ESS": ess.median(),
        "least ESS": ess.min(),
        "ESS/s": ess.min() / seconds,
        "warnings": len(result.warnings),
    }


def run(quick: bool) -> Tables:
    rows = [measure.in_new_process(_jaxsur, family, quick) for family in ("SUR", "SparseSUR")]
    table = pd.DataFrame(rows)
    if bayesm.version() is None:
        print(f"Skipping bayesm: {bayesm.ABSENT}.")
    else:
        arrays, threads = _arrays(quick), os.cpu_count() or 1
        one, three = (bayesm.rsur_gibbs(arrays, k, 0, threads, burn_in=0)[0] for k in (1, 3))
        # In its favour: set-up and burn-in are free, and every draw counts as independent.
        table["bayesm's draws/s"] = 2 / (three - one)
        table["ratio"] = table["ESS/s"] / table["bayesm's draws/s"]
    yield "The least ESS a second of a warm fit, over coefficients and covariances", table
