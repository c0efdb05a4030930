"""Runs larger than memory, and runs in single precision."""

import sys
from statistics import median

import numpy as np
import pandas as pd

import jaxsur
from benchmarks import measure, problems
from benchmarks.measure import Effort, Tables

_KEEP = 10_000


def _streamed(draws: int, quick: bool) -> dict[str, float]:
    if not quick:
        measure.forget_compilation_cache()  # compiling is part of the peak
    model = problems.plain("simulated m=2")
    model.fit(10 * _KEEP, seed=0, keep=_KEEP, progress=False)  # compiles
    seconds, fit = measure.timed(model.fit, draws, seed=1, keep=_KEEP, progress=False)
    ess = fit.summary()["ess"].min()
    return {
        "draws": draws,
        "seconds": seconds,
        "draws/s": draws / seconds,
        "ESS/s": ess / seconds,
        "peak MB": measure.peak_bytes() / 1e6,
        "device MB": measure.device_peak_bytes() / 1e6,
    }


def _single_precision(model: jaxsur.SUR, effort: Effort) -> dict[str, object]:
    def fit(dtype: str, draws: int) -> tuple[float, jaxsur.Fit]:
        return measure.timed(model.fit, draws, seed=0, dtype=dtype, progress=False)

    size = 8 + sum(value[0].nbytes for value in fit("float64", 1000)[1].weighted_draws.values())
    draws = measure.size_run(lambda count: fit("float64", count)[0], effort, 2 * size)
    try:
        double, single = (fit(dtype, draws)[1] for dtype in ("float64", "float32"))  # compiles
    except jaxsur.SamplingError as refusal:
        return {"draws": draws, "refusal": str(refusal)}
    ours, exact = single.summary(levels=()), double.summary(levels=())
    error = single.diagnostics["float32_error"]
    del double, single
    times = [
        [fit(dtype, draws)[0] for dtype in ("float64", "float32")] for _ in range(effort.repeats)
    ]
    slow, fast = map(median, zip(*times, strict=True))
    return {
        "draws": draws,
        "float64 s": slow,
        "float32 s": fast,
        "times faster": slow / fast,
        "float32_error": error,
        "mean gap / sd": ((ours["mean"] - exact["mean"]).abs() / exact["sd"]).max(skipna=False),
        "sd gap %": 100 * (ours["sd"] / exact["sd"] - 1).abs().max(skipna=False),
        # Gaps of this size arise by chance if the two precisions round to other variates.
        "mcse / sd": 1 / np.sqrt(exact["ess"].min()),
    }


def run(quick: bool) -> Tables:
    sizes = (10**5, 10**6) if quick else (10**6, 10**7, 10**8)
    rows = [measure.in_new_process(_streamed, draws, quick) for draws in sizes]
    yield f"Two equations, keeping {_KEEP:,} draws; each in a new process", pd.DataFrame(rows)

    effort = Effort.of(quick)
    effort, rows = effort._replace(seconds=effort.seconds / 2), []
    for name in list(problems.SUR_PROBLEMS)[: 2 if quick else None]:
        print(f"Timing {name} ...", file=sys.stderr)
        rows.append({"problem": name} | _single_precision(problems.plain(name), effort))
    yield "Whole warm fits in float32, against float64 with the same seed", pd.DataFrame(rows)
