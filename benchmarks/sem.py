"""Klein's model I: how even the importance weights are, beside Steel's (1991)."""

import pandas as pd

from benchmarks import problems
from benchmarks.measure import Effort, Tables

_STEEL_CV = 1.04


def run(quick: bool) -> Tables:
    model = problems.klein()
    checks = [model.fit(seed=seed).diagnostics for seed in range(Effort.of(quick).repeats)]
    worst = {name: [max(each[name] for each in checks)] for name in ("weight_cv", "pareto_k")}
    yield "Klein NI: the worst seed's weights", pd.DataFrame(worst | {"Steel's CV": [_STEEL_CV]})
