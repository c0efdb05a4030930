"""SUR under the Jeffreys prior: ESS and accuracy a second, against bayesm, C, NUTS and Gibbs."""

import sys

import numpy as np
import pandas as pd

from benchmarks import bayesm, measure, rival
from benchmarks.measure import Effort, Tables, Throughput
from benchmarks.problems import SUR_PROBLEMS, plain

# Over a few hundred parameters, chance alone gives gaps of about 3.5 Monte Carlo errors.
_LARGEST_MEAN_GAP = 5
_LARGEST_SD_GAP = 10  # times 1 / √ESS, which leaves room for the heavy tails of a variance
_ACCURACY_DRAWS = 65_536
_SEEDS = 32
_ERRORS = {"mean": "mcse", "sd": "sd_mcse", "q2.5": "q2.5_mcse"}


def _jaxsur(problem: str, method: str, effort: Effort) -> Throughput:
    return measure.fit_throughput(plain(problem), method, effort)


def _variances(problem: str, quick: bool) -> tuple[float, pd.DataFrame]:
    """The seconds of a warm default fit, and the variances of its estimates over seeds."""
    model, times, tables = plain(problem), [], []
    model.fit(seed=0, progress=False)  # compiles
    for seed in range(4 if quick else _SEEDS):
        seconds, fit = measure.timed(model.fit, _ACCURACY_DRAWS, seed=seed, progress=False)
        times.append(seconds)
        tables.append(fit.summary((0.025,))[list(_ERRORS)])
    return float(np.median(times)), pd.concat(tables).groupby(level=0).var()


def _accuracy(seconds: float, variances: pd.DataFrame, peer: Throughput) -> dict[str, float]:
    """1 / (variance × time) over a peer's, for which that product does not depend on the length."""
    theirs = peer.estimates[list(_ERRORS.values())].set_axis(list(_ERRORS), axis=1) ** 2
    ratios = theirs * peer.seconds / (variances.loc[theirs.index] * seconds)
    return {
        f"{column}, {name}": ratios[column].agg(statistic, skipna=False)
        for column in ratios
        for name, statistic in (("median", "median"), ("worst", "min"))
    }


def _with_geometric_mean(ratios: pd.DataFrame) -> pd.DataFrame:
    ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean(skipna=False))
    return ratios.rename_axis(index="problem", columns=None).reset_index()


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
    peers = {name: peer for name, peer in (("bayesm", bayesm), ("C", rival)) if peer.version()}
    for name, peer in (("bayesm", bayesm), ("C", rival)):
        if name not in peers:
            print(f"Skipping {name}: {peer.ABSENT}.")
    if peers:
        yield "Peers", pd.DataFrame({"version": [peer.version() for peer in peers.values()]})

    rows, accuracies = [], {name: {} for name in peers}
    for problem in problems:
        print(f"Timing {problem} ...", file=sys.stderr)
        runs = {
            method: measure.in_new_process(_jaxsur, problem, method, effort)
            for method in ("auto", "gibbs", "nuts")
        }
        names = list(runs["auto"].estimates.index)
        spread = measure.in_new_process(_variances, problem, quick) if peers else None
        for name, peer in peers.items():
            runs[name] = peer.sur_throughput(SUR_PROBLEMS[problem](), names, effort)
            accuracies[name][problem] = _accuracy(*spread, runs[name])
        rows += [_row(problem, sampler, result, runs["auto"]) for sampler, result in runs.items()]
    table = pd.DataFrame(rows)
    yield "Smallest ESS a second over coefficients and covariances; gaps are from auto", table

    speeds = table.pivot(index="problem", columns="sampler", values="ESS/s").loc[problems]
    ratios = speeds.drop(columns="auto").rdiv(speeds["auto"], axis=0)
    yield "ESS a second of auto, as a multiple of each peer's", _with_geometric_mean(ratios)
    for name, found in accuracies.items():
        title = f"Accuracy a second of auto over that of {name}, for the median and worst parameter"
        yield title, _with_geometric_mean(pd.DataFrame(found).T)

    if not (differing := table[table["agrees"].eq(False)]).empty:
        pairs = ", ".join(differing["sampler"] + " on " + differing["problem"])
        sys.exit(f"These posteriors differ from auto's, so their ratios mean nothing: {pairs}.")
