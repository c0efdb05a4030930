"""Drifting coefficients: each sampler against NUTS, and the cost of a longer series."""

import sys

import numpy as np
import pandas as pd

import jaxsur
from benchmarks import measure
from benchmarks.measure import Effort, Tables, Throughput
from benchmarks.sur import _row

# Equations, regressors and periods, and the samplers. The first sampler is the reference.
PROBLEMS = {
    "one equation": ((1, 2, 100), ("dmc", "gibbs", "nuts")),
    "pooled, Chib and Greenberg's size": ((5, 8, 28), ("gibbs", "nuts")),
}


def model(m: int, p: int, n: int) -> jaxsur.TVP:
    """The intercept drifts, and the slopes do not."""
    rng = np.random.default_rng(0)
    xs = [np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))]) for _ in range(m)]
    level, slopes = rng.normal(size=n).cumsum() / np.sqrt(n), rng.normal(size=p) / 2
    y = np.column_stack([level + x @ slopes for x in xs]) + rng.normal(size=(n, m))
    return jaxsur.TVP.from_arrays(y, xs, pooled=m > 1)


def _throughput(shape: tuple[int, int, int], method: str, effort: Effort) -> Throughput:
    return measure.fit_throughput(model(*shape), method, effort)


def _cost(n: int) -> dict[str, float]:
    series = model(1, 2, n)
    series.fit(1000, seed=0, method="gibbs", warmup=200)
    seconds, fit = measure.timed(series.fit, 1000, seed=1, method="gibbs", warmup=200)
    return {
        "periods": n,
        "seconds": seconds,
        "ms a period": 1e3 * seconds / n,
        "draws MB": sum(value.nbytes for value in fit.weighted_draws.values()) / 1e6,
        "peak MB": measure.peak_bytes() / 1e6,
    }


def run(quick: bool) -> Tables:
    rows = []
    for name, (shape, methods) in list(PROBLEMS.items())[: 1 if quick else None]:
        print(f"Timing {name} ...", file=sys.stderr)
        # One run of the larger problem keeps NUTS within the time limit.
        effort = Effort(1.0, 1, 2000) if shape[0] > 1 else Effort.of(quick)
        runs = {method: _throughput(shape, method, effort) for method in methods}
        for sampler, result in runs.items():
            ratio = result.ess_per_second / runs["nuts"].ess_per_second
            rows.append(_row(name, sampler, result, runs[methods[0]]) | {"times NUTS": ratio})
    yield "Smallest ESS a second with drifting coefficients", pd.DataFrame(rows)
    if not quick:
        costs = [measure.in_new_process(_cost, n) for n in (500, 5000)]
        yield "1,000 Gibbs draws of a longer series", pd.DataFrame(costs)
