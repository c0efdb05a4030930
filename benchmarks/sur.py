"""SUR under the Jeffreys prior: the smallest ESS a second, against bayesm, NUTS and Gibbs."""

import sys

import numpy as np
import pandas as pd

from benchmarks import bayesm, measure
from benchmarks.measure import Effort, Tables, Throughput
from benchmarks.problems import SUR_PROBLEMS, plain

# Over a few hundred parameters, chance alone gives gaps of about 3.5 Monte Carlo errors.
_LARGEST_MEAN_GAP = 5
_LARGEST_SD_GAP = 10  # times 1 / √ESS, which leaves room for the heavy tails of a variance


def _jaxsur(problem: str, method: str, effort: Effort) -> Throughput:
    return measure.fit_throughput(plain(problem), method, effort)


def _row(problem: str, sampler: str, run: Throughput, ours: Throughput) -> dict[str, object]:
    row: dict[str, object] = {
        "problem": problem,
        "sampler": sampler,
        "ran": run.method,
        "draws": run.draws,
        "seconds": run.seconds,
        "ESS/s": run.ess_per_second,
        "peak MB": run.peak_bytes / 1e6,
        "warnings": len(run.warnings),
    }
    if run is not ours:
        means, sds = measure.disagreement(ours.estimates, run.estimates)
        ess = min(run.estimates["ess"].min(), ours.estimates["ess"].min())
        agrees = means < _LARGEST_MEAN_GAP and sds < _LARGEST_SD_GAP / np.sqrt(ess)
        row |= {"mean gap/mcse": means, "sd gap %": 100 * sds, "agrees": bool(agrees)}
    return row


def run(quick: bool) -> Tables:
    effort = Effort.of(quick)
    problems = list(SUR_PROBLEMS)[1:2] if quick else list(SUR_PROBLEMS)
    if bayesm.version() is None:
        print(f"Skipping bayesm: {bayesm.ABSENT}.")
    else:
        yield "Peers", pd.DataFrame({"version": [bayesm.version()]})

    rows = []
    for problem in problems:
        print(f"Timing {problem} ...", file=sys.stderr)
        runs = {
            method: measure.in_new_process(_jaxsur, problem, method, effort)
            for method in ("auto", "gibbs", "nuts")
        }
        if bayesm.version() is not None:
            names = list(runs["auto"].estimates.index)
            runs["bayesm"] = bayesm.sur_throughput(SUR_PROBLEMS[problem](), names, effort)
        rows += [_row(problem, sampler, result, runs["auto"]) for sampler, result in runs.items()]
    table = pd.DataFrame(rows)
    yield "Smallest ESS a second over coefficients and covariances; gaps are from auto", table

    speeds = table.pivot(index="problem", columns="sampler", values="ESS/s").loc[problems]
    ratios = speeds.drop(columns="auto").rdiv(speeds["auto"], axis=0).rename_axis(columns=None)
    ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean(skipna=False))
    yield "ESS a second of auto, as a multiple of each peer's", ratios.reset_index()

    if not (differing := table[table["agrees"].eq(False)]).empty:
        pairs = ", ".join(differing["sampler"] + " on " + differing["problem"])
        sys.exit(f"These posteriors differ from auto's, so their ratios mean nothing: {pairs}.")
