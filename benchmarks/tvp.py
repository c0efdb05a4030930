"""Drifting coefficients: the cost of a longer series."""

import warnings

import pandas as pd

import jaxsur
from benchmarks import measure, problems
from benchmarks.measure import Tables


def _cost(n: int) -> dict[str, float]:
    warnings.simplefilter("ignore", jaxsur.SamplingWarning)  # these short chains are only timed
    series = problems.tvp(n)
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
    costs = [measure.in_new_process(_cost, n) for n in ((100,) if quick else (500, 5000))]
    yield "500 Gibbs draws of a longer series", pd.DataFrame(costs)
