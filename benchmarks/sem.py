"""Simultaneous equations: Klein's model I against NUTS, and Fulton's fish market against bayesm."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsur
from benchmarks import bayesm, measure
from benchmarks.measure import Effort, Tables, Throughput
from jaxsur import priors
from jaxsur.results import summaries

_STEEL_CV = 1.04
_ELASTICITY = "lquan[lprice]"
_SD, _DF, _SCALE = 10.0, 3.0, 0.3  # of the prior that both samplers take on Fulton
_BURN_IN = 100
_LARGEST_GAP = 5  # in Monte Carlo errors


def _klein() -> jaxsur.SEM:
    return jaxsur.SEM(
        {
            "consump": "consump ~ corpProf + corpProfLag + wages",
            "invest": "invest ~ corpProf + corpProfLag + capitalLag",
            "privWage": "privWage ~ gnp + gnpLag + trend",
        },
        jaxsur.datasets.load("klein").dropna(),
        identities=[
            "gnp = consump + invest + govExp",
            "corpProf = gnp - taxes - privWage",
            "wages = privWage + govWage",
        ],
        prior=priors.Jeffreys(power=13),
    )


def _coefficients(run: Throughput, model: jaxsur.SEM) -> Throughput:
    # Under this prior the covariances have no third moment, so their ESS cannot be estimated.
    return run._replace(estimates=run.estimates.loc[list(model.coefficient_names)])


def _bulk(draws: np.ndarray, layout: summaries.Layout) -> pd.DataFrame:
    """The elasticity's mean and Monte Carlo error, with the ESS of its normal scores."""
    both = {_ELASTICITY: draws, "scores": summaries.scores(draws, layout.weights)}
    table = summaries.tabulate(summaries.moments, both, layout)
    return table.iloc[:1].assign(ess=table["ess"].iloc[1])


def _fulton(effort: Effort) -> Throughput:
    model = jaxsur.SEM(
        "lquan ~ [lprice ~ stormy + mixed]",
        jaxsur.datasets.load("fulton"),
        prior=priors.Normal(sd=_SD, df=_DF, scale=_SCALE),
    )

    def timed(draws: int, seed: int = 0) -> tuple[float, jaxsur.Fit]:
        return measure.timed(model.fit, draws, seed=seed, progress=False)

    timed(1000)  # compiles
    draws, runs = measure.size_run(lambda count: timed(count)[0], effort, 200), []
    for seed in range(1, effort.repeats + 1):
        seconds, fit = timed(draws, seed)
        values = fit._sample.values["beta"][:, model.coefficient_names.index(_ELASTICITY)]
        weights = np.exp(fit._sample.log_weights - fit._sample.log_weights.max())
        layout = fit._layout._replace(weights=weights[weights > 0] / weights.sum())
        runs.append(Throughput(fit.method, draws, seconds, _bulk(values[weights > 0], layout)))
    return measure.median_run(runs)


def _riv_gibbs(draws: int, seed: int) -> Throughput:
    """One chain, without its burn-in. Its matrices are too small to gain from BLAS threads."""
    data, sweeps = jaxsur.datasets.load("fulton"), draws + _BURN_IN
    with tempfile.TemporaryDirectory() as folder:
        data[["lquan", "lprice", "stormy", "mixed"]].to_numpy(float).T.tofile(Path(folder, "data"))
        script = Path(__file__).with_name("riv_gibbs.R")
        arguments = [script, folder, sweeps, seed, len(data), _SD, _DF, _SCALE]
        limits = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
        subprocess.run(["Rscript", *map(str, arguments)], env=os.environ | limits, check=True)
        output = np.fromfile(Path(folder, "draws"))
    estimates = _bulk(output[1 + _BURN_IN :], summaries.Layout(chains=1))
    return Throughput("rivGibbs", draws, output[0] * draws / sweeps, estimates)


def _row(problem: str, ours: Throughput, peer: Throughput, target: int) -> dict[str, object]:
    return {
        "problem": problem,
        "ran": ours.method,
        "draws": ours.draws,
        "ESS/s": ours.ess_per_second,
        "peer": peer.method,
        "peer's draws": peer.draws,
        "peer's ESS/s": peer.ess_per_second,
        "ratio": ours.ess_per_second / peer.ess_per_second,
        "target": target,
        "mean gap/mcse": measure.disagreement(ours.estimates, peer.estimates)[0],
    }


def run(quick: bool) -> Tables:
    effort, model = Effort.of(quick), _klein()
    # Runs long enough for calibration and warm-up, which both count, not to be all that is timed.
    effort = effort._replace(seconds=2 * effort.seconds)
    checks = [model.fit(seed=seed).diagnostics for seed in range(effort.repeats)]
    worst = {name: [max(each[name] for each in checks)] for name in ("weight_cv", "pareto_k")}
    yield "Klein NI: the worst seed's weights", pd.DataFrame(worst | {"Steel's CV": [_STEEL_CV]})

    ours, nuts = (
        _coefficients(measure.fit_throughput(model, method, effort), model)
        for method in ("auto", "nuts")
    )
    rows = [_row("Klein NI, worst coefficient", ours, nuts, 50)]
    if bayesm.version() is None:
        print("Skipping bayesm: it needs Rscript and the R package (Debian's r-cran-bayesm).")
    else:
        sweeps = 20 * effort.fewest_draws
        peer = measure.median_run([_riv_gibbs(sweeps, seed) for seed in range(effort.repeats)])
        rows.append(_row("Fulton, elasticity (bulk)", _fulton(effort), peer, 15))
    table = pd.DataFrame(rows)
    yield "ESS a second of auto, calibration included, and of a peer", table
    if not (table["mean gap/mcse"] < _LARGEST_GAP).all():
        sys.exit("A peer's posterior differs from auto's, so its ratio means nothing.")
