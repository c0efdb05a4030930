"""What the shrinkage prior and equality restrictions cost, against the plain model."""

import sys

import pandas as pd

from benchmarks import measure
from benchmarks.measure import Effort, Tables, Throughput
from benchmarks.problems import SUR_PROBLEMS, common_slope, plain, shrinkage

_VARIANTS = {"plain": plain, "shrinkage": shrinkage, "equalities": common_slope}
_TARGET = 0.5


def _runs(problem: str, effort: Effort) -> list[Throughput]:
    return [measure.fit_throughput(build(problem), "auto", effort) for build in _VARIANTS.values()]


def run(quick: bool) -> Tables:
    effort = Effort.of(quick)
    effort = effort._replace(seconds=effort.seconds / 2)
    rows = []
    for problem in list(SUR_PROBLEMS)[1:2] if quick else SUR_PROBLEMS:
        print(f"Timing {problem} ...", file=sys.stderr)
        runs = measure.in_new_process(_runs, problem, effort)
        for variant, result in zip(_VARIANTS, runs, strict=True):
            ratio = result.ess_per_second / runs[0].ess_per_second
            rows.append(
                {
                    "problem": problem,
                    "model": variant,
                    "ran": result.method,
                    "draws": result.draws,
                    "ESS/s": result.ess_per_second,
                    "of plain": ratio,
                    f"at least {_TARGET}": ratio >= _TARGET,
                    "warnings": len(result.warnings),
                }
            )
    title = "Smallest ESS a second, λ included; the equalities give all equations one slope on x1"
    yield title, pd.DataFrame(rows)
