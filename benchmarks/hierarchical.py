"""The hierarchical prior on a problem of Chib and Greenberg's shape, against NUTS."""

import sys

import numpy as np
import pandas as pd

import jaxsur
from benchmarks import measure
from benchmarks.measure import Effort, Tables, Throughput
from benchmarks.sur import _row
from jaxsur import priors

PRIORS = {
    "tau2": priors.Hierarchical(tau2=(6, 1), B1=1e6, mu0=0, df=7, scale=5),
    "Wishart": priors.Hierarchical(B0=1, B0_df=45, B1=5, B1_df=13, mu0=0, M0=100, df=7, scale=5),
}


def model(variant: str) -> jaxsur.SUR:
    """Five equations of eight similar coefficients, on 28 rows."""
    rng = np.random.default_rng(0)
    xs = [np.column_stack([np.ones(28), 2 * rng.normal(size=(28, 7))]) for _ in range(5)]
    common = rng.normal(size=8) / 2
    errors = rng.multivariate_normal(np.zeros(5), 1.2 + 2.8 * np.eye(5), 28)
    y = np.column_stack([x @ (common + rng.normal(size=8) / 5) for x in xs]) + errors
    return jaxsur.SUR.from_arrays(y, xs, prior=PRIORS[variant])


def _throughput(variant: str, method: str, effort: Effort) -> Throughput:
    return measure.fit_throughput(model(variant), method, effort)


def run(quick: bool) -> Tables:
    rows = []
    for variant in list(PRIORS)[: 1 if quick else None]:
        print(f"Timing the {variant} prior ...", file=sys.stderr)
        runs = {
            method: measure.in_new_process(_throughput, variant, method, Effort.of(quick))
            for method in ("gibbs", "auto", "nuts")
        }
        for sampler, result in runs.items():
            ratio = result.ess_per_second / runs["nuts"].ess_per_second
            rows.append(_row(variant, sampler, result, runs["gibbs"]) | {"times NUTS": ratio})
    table = pd.DataFrame(rows)
    yield "Smallest ESS a second under the hierarchical prior; gaps are from Gibbs", table

    if not (differing := table[table["agrees"].eq(False)]).empty:
        pairs = ", ".join(differing["sampler"] + " on " + differing["problem"])
        sys.exit(f"These posteriors differ from Gibbs's, so their ratios mean nothing: {pairs}.")
