"""Drifting coefficients: each sampler against NUTS, and the cost of a longer series."""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxsur
from benchmarks import measure
from benchmarks.measure import Effort, Tables
from benchmarks.sur import _row

METHODS = ("dmc", "gibbs", "nuts")  # the first is the reference


def model(n: int) -> jaxsur.TVP:
    """One equation, whose intercept drifts and whose slope does not."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    level, slopes = rng.normal(size=n).cumsum() / np.sqrt(n), rng.normal(size=2) / 2
    y = level + x @ slopes + rng.normal(size=n)
    return jaxsur.TVP.from_arrays(y[:, None], [x])


def _cost(n: int) -> dict[str, float]:
    warnings.simplefilter("ignore", jaxsur.SamplingWarning)  # these short chains are only timed
    series = model(n)
    series.fit(8, seed=0, method="gibbs", warmup=1)  # compiles
    seconds, fit = measure.timed(series.fit, 500, seed=1, method="gibbs", warmup=100)
    return {
        "periods": n,
        "seconds": seconds,
        "ms a period": 1e3 * seconds / n,
        "draws MB": sum(value.nbytes for value in fit.weighted_draws.values()) / 1e6,
        "peak MB": measure.peak_bytes() / 1e6,
    }


def run(quick: bool) -> Tables:
    print("Timing one equation ...", file=sys.stderr)
    effort = Effort.of(quick)._replace(repeats=1)  # compiling takes most of the time allowed
    runs = {method: measure.fit_throughput(model(100), method, effort) for method in METHODS}
    rows = [
        _row("one equation, 100 periods", sampler, result, runs[METHODS[0]])
        | {"times NUTS": result.ess_per_second / runs["nuts"].ess_per_second}
        for sampler, result in runs.items()
    ]
    yield "Smallest ESS a second with drifting coefficients", pd.DataFrame(rows)
    if not quick:
        costs = [measure.in_new_process(_cost, n) for n in (500, 5000)]
        yield "500 Gibbs draws of a longer series", pd.DataFrame(costs)
