"""Serially correlated errors: the cost of a longer series."""

import numpy as np
import pandas as pd

from benchmarks import measure, problems
from benchmarks.measure import Tables

_KINDS = ("VAR", "VMA")
_LENGTHS = (500, 5000)


def _cost(kind: str, n: int) -> tuple[float, int]:
    def fit() -> None:
        problems.serial(kind, n).fit(2000, seed=0, method="gibbs", progress=False)

    fit()  # compiles
    return measure.timed(fit)[0], measure.peak_bytes()


def run(quick: bool) -> Tables:
    rows = []
    for kind in _KINDS[:1] if quick else _KINDS:
        short, long = (np.array(measure.in_new_process(_cost, kind, n)) for n in _LENGTHS)
        for name, a, b in zip(("seconds", "peak bytes"), short, long, strict=True):
            cells = dict(zip(map(str, _LENGTHS), (a, b), strict=True))
            linear = b / a <= _LENGTHS[1] / _LENGTHS[0]
            rows.append({"errors": kind, "cost": name, **cells, "at most linear": linear})
    yield "Building a model and 2,000 Gibbs draws, by the number of rows", pd.DataFrame(rows)
