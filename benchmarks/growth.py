"""Plain SUR by each sampler, over a tenfold range of rows, equations, coefficients and draws."""

import sys
import warnings
from statistics import median
from typing import NamedTuple

import pandas as pd

import jaxsur
from benchmarks import _error, _plots, bayesm, measure
from benchmarks.measure import Posterior, Tables
from benchmarks.problems import Arrays, simulated
from jaxsur.results.summaries.statistics import Layout

_COSTS = ["µs a draw", "ESS/s", "peak MB"]
_SHORTEST_SECONDS = 0.2  # of all the fits that are timed at one size
_BAYESM_PILOT = 200


class Size(NamedTuple):
    n: int = 500
    m: int = 2
    K: int = 20
    draws: int = 5000

    def arrays(self) -> Arrays:
        return simulated(self.m, self.K // self.m, self.n)


class Cost(NamedTuple):
    seconds: float
    peak_bytes: float
    device_peak_bytes: float
    posterior: Posterior


# Beyond the base size. Each list ascends, so that a process's peak is that of its latest fit.
_STEPS = {"n": (1500, 5000), "m": (5, 20), "K": (60, 200), "draws": (15_000, 50_000)}


def _jaxsur(method: str, sizes: list[Size], quick: bool) -> list[Cost]:
    if not quick:
        measure.forget_compilation_cache()  # compiling is part of the peak
    warnings.simplefilter("ignore", jaxsur.SamplingWarning)  # of the short fits that compile
    costs = []
    for size in sizes:
        model = jaxsur.SUR.from_arrays(*size.arrays())
        times: list[float] = []
        model.fit(100, seed=0, method=method, progress=False)
        while sum(times) < _SHORTEST_SECONDS:
            fit = None  # or two fits would be held at once
            seconds, fit = measure.timed(
                model.fit, size.draws, seed=1, method=method, progress=False
            )
            times.append(seconds)
        peaks = measure.peak_bytes(), measure.device_peak_bytes()
        costs.append(Cost(median(times), *peaks, Posterior.of(fit)))
    return costs


def _bayesm(size: Size) -> Cost:
    chain = bayesm.sur_sampler(size.arrays(), _BAYESM_PILOT)(size.draws, 1)
    named = {str(i): row for i, row in enumerate(chain.values)}
    return Cost(chain.seconds, chain.peak_bytes, float("nan"), Posterior(named, Layout(chains=1)))


def _columns(size: Size, cost: Cost) -> dict[str, float]:
    ess = _error.smallest_ess(cost.posterior)
    values = 1e6 * cost.seconds / size.draws, ess / cost.seconds, cost.peak_bytes / 1e6
    device = {"device MB": cost.device_peak_bytes / 1e6}
    return size._asdict() | dict(zip(_COSTS, values, strict=True)) | device


def run(quick: bool) -> Tables:
    base = Size(draws=1000) if quick else Size()
    steps = {"n": (1500,), "draws": (3000,)} if quick else _STEPS
    samplers = ["dmc", "gibbs", "nuts"]
    if bayesm.version() is None:
        print(f"Skipping bayesm: {bayesm.ABSENT}.")
    else:
        samplers.append("bayesm")

    rows = []
    for sampler in samplers:
        print(f"Timing {sampler} ...", file=sys.stderr)
        found: dict[Size, dict[str, float]] = {}
        for varied, values in steps.items():
            sizes = [base, *(base._replace(**{varied: value}) for value in values)]
            new = [size for size in sizes if size not in found]
            if sampler == "bayesm":
                costs = [_bayesm(size) for size in new]
            else:
                costs = measure.in_new_process(_jaxsur, sampler, new, quick)
            found |= {size: _columns(size, cost) for size, cost in zip(new, costs, strict=True)}
            rows += [{"varied": varied, "sampler": sampler} | found[size] for size in sizes]
    table = pd.DataFrame(rows)
    yield (
        "Whole warm fits of n rows, m equations and K coefficients; the ESS is the smallest",
        table,
    )

    ends = table.groupby(["varied", "sampler"], sort=False)[_COSTS]
    yield (
        "The largest size's, as a multiple of the smallest's",
        (ends.last() / ends.first()).reset_index(),
    )
    yield "Growth", _plots.by_size(table, _COSTS)
