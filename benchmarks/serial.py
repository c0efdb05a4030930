"""Serially correlated errors: against NUTS, and as the series grows."""

import numpy as np
import pandas as pd

import jaxsur
from benchmarks import measure
from benchmarks.measure import Effort, Tables, Throughput

_TARGET = 20
_KINDS = ("VAR", "VMA")
_LENGTHS = (500, 5000)


def _model(kind: str, n: int) -> jaxsur.SUR:
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(n + 50, 3)) @ np.linalg.cholesky(0.5 + 0.5 * np.eye(3)).T
    errors, matrix = shocks.copy(), 0.4 * np.eye(3) + 0.1 * np.eye(3, k=1)
    for t in range(1, len(errors)):
        errors[t] += matrix @ (errors if kind == "VAR" else shocks)[t - 1]
    xs = [np.column_stack([np.ones(n), rng.normal(size=n)]) for _ in range(3)]
    y = np.column_stack([x.sum(1) for x in xs]) + errors[50:]
    return jaxsur.SUR.from_arrays(y, xs, noise=getattr(jaxsur.noise, kind)(1))


def _runs(kind: str, effort: Effort) -> dict[str, Throughput]:
    model = _model(kind, 100)
    return {name: measure.fit_throughput(model, name, effort) for name in ("gibbs", "auto", "nuts")}


def _cost(kind: str, n: int) -> tuple[float, int]:
    def fit() -> None:
        _model(kind, n).fit(2000, seed=0, method="gibbs", progress=False)

    fit()  # compiles
    return measure.timed(fit)[0], measure.peak_bytes()


def run(quick: bool) -> Tables:
    effort, kinds = Effort.of(quick), _KINDS[:1] if quick else _KINDS
    effort = effort._replace(seconds=effort.seconds / 2)
    rows = []
    for kind in kinds:
        runs = measure.in_new_process(_runs, kind, effort)
        for method, result in runs.items():
            ratio = result.ess_per_second / runs["nuts"].ess_per_second
            rows.append(
                {
                    "errors": kind,
                    "method": method,
                    "ran": result.method,
                    "ESS/s": result.ess_per_second,
                    "times NUTS": ratio,
                    f"at least {_TARGET}": "" if method == "nuts" else ratio >= _TARGET,
                    "warnings": len(result.warnings),
                }
            )
    yield "Smallest ESS a second: 3 equations, 100 rows, order 1", pd.DataFrame(rows)

    rows = []
    for kind in kinds:
        short, long = (np.array(measure.in_new_process(_cost, kind, n)) for n in _LENGTHS)
        for name, a, b in zip(("seconds", "peak bytes"), short, long, strict=True):
            cells = dict(zip(map(str, _LENGTHS), (a, b), strict=True))
            linear = b / a <= _LENGTHS[1] / _LENGTHS[0]
            rows.append({"errors": kind, "cost": name, **cells, "at most linear": linear})
    yield "Building a model and 2,000 Gibbs draws, by the number of rows", pd.DataFrame(rows)
