"""The Bayesian bootstrap against a loop of linearmodels fits with the same kind of weights."""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxsur
from benchmarks import measure
from benchmarks.measure import Effort, Tables
from jaxsur.runtime.threads import serial_blas

_TARGET = 100
_LARGEST_GAP = 4.5  # in Monte Carlo errors


class Problem(NamedTuple):
    rows: int
    equations: int
    clusters: int | None = None
    instrumented: bool = False

    def data(self) -> pd.DataFrame:
        """Each equation has a constant and two slopes, and errors that grow with a regressor."""
        rng, columns = np.random.default_rng(0), {}
        common = rng.normal(size=self.rows)
        for j in range(self.equations):
            x, z, v, u, e = rng.normal(size=(5, self.rows))
            w = z + v + e + u * self.instrumented
            y = 1 + x + w + (u + common) * np.sqrt(1 + x**2)
            columns |= {f"y{j}": y, f"x{j}": x, f"w{j}": w, f"z{j}": z, f"v{j}": v}
        return pd.DataFrame(columns).assign(g=np.arange(self.rows) % (self.clusters or self.rows))

    def model(self, data: pd.DataFrame) -> Any:
        if self.instrumented:
            return jaxsur.SEM("y0 ~ x0 + [w0 ~ z0 + v0]", data)
        return jaxsur.SUR([f"y{j} ~ x{j} + w{j}" for j in range(self.equations)], data)

    @property
    def names(self) -> list[str]:
        terms = "Intercept", "x{}", "w{}"
        return [f"y{j}[{term.format(j)}]" for j in range(self.equations) for term in terms]


_PROBLEMS = {
    "FGLS, 3 equations, 1,000 rows": Problem(1000, 3),
    "FGLS, 3 equations, 20,000 rows, 200 clusters": Problem(20_000, 3, 200),
    "FGLS, 10 equations, 1,000 rows": Problem(1000, 10),
    "2SLS, 1,000 rows": Problem(1000, 1, instrumented=True),
    "2SLS, 20,000 rows, 200 clusters": Problem(20_000, 1, 200, True),
}


def _ours(problem: Problem, quick: bool) -> tuple[dict[str, float], np.ndarray]:
    """Whole calls of `model.bootstrap`, with their set-up and checks. Run it in a new process."""
    if not quick:
        measure.forget_compilation_cache()
    warnings.simplefilter("error", jaxsur.SamplingWarning)
    building, model = measure.timed(problem.model, problem.data())

    def call(draws: int) -> tuple[float, Any]:
        cluster = "g" if problem.clusters else None
        return measure.timed(model.bootstrap, draws, cluster=cluster, seed=0, progress=False)

    row = {"cold s": building + call(10_000)[0]}
    row |= {"warm s": np.median([call(10_000)[0] for _ in range(Effort.of(quick).repeats)])}
    row |= {"peak MB": measure.peak_bytes() / 1e6, "draws/s": 10_000 / row["warm s"]}
    places = [model.coefficient_names.index(name) for name in problem.names]
    return row, call(10_000)[1].draws["beta"][:, places]


def _loop(problem: Problem, draws: int) -> tuple[float, np.ndarray]:
    """On arrays that are prepared once, with the cheapest covariance that linearmodels offers."""
    from linearmodels import IV2SLS, SUR

    data, rng = problem.data().assign(one=1.0), np.random.default_rng(1)
    codes = data["g"].to_numpy()
    arrays = [
        (data[f"y{j}"].to_numpy(), data[["one", f"x{j}", f"w{j}"]].to_numpy())
        for j in range(problem.equations)
    ]
    instruments = data[["z0", "v0"]].to_numpy()

    def draw() -> np.ndarray:
        weights = rng.exponential(size=codes.max() + 1)[codes]
        if problem.instrumented:
            ((y, x),) = arrays
            model = IV2SLS(y, x[:, :2], x[:, 2:], instruments, weights=weights)
            return model.fit(cov_type="unadjusted").params.to_numpy()
        equations = {
            f"y{j}": {"dependent": y, "exog": x, "weights": weights}
            for j, (y, x) in enumerate(arrays)
        }
        return SUR(equations).fit(method="gls", cov_type="unadjusted").params.to_numpy()

    with serial_blas():
        draw()
        seconds, made = measure.timed(lambda: np.array([draw() for _ in range(draws)]))
    return draws / seconds, made


def _gaps(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float]:
    """The largest differences of the means and of the sds, in Monte Carlo errors."""
    error = np.sqrt(1 / len(ours) + 1 / len(theirs))
    means = (ours.mean(0) - theirs.mean(0)) / ours.std(0) / error
    sds = np.log(theirs.std(0, ddof=1) / ours.std(0)) / (error / np.sqrt(2))
    return np.abs(means).max(), np.abs(sds).max()


def run(quick: bool) -> Tables:
    rows = []
    for name, problem in list(_PROBLEMS.items())[: 1 if quick else None]:
        row, ours = measure.in_new_process(_ours, problem, quick)
        speed, theirs = _loop(problem, 30 if quick else 200)
        ratio, gaps = row["draws/s"] / speed, _gaps(ours, theirs)
        row |= {"linearmodels draws/s": speed, "× linearmodels": ratio}
        row |= {f"at least {_TARGET}": ratio >= _TARGET}
        row |= {"mean gap / mcse": gaps[0], "sd gap / mcse": gaps[1]}
        rows.append({"problem": name, **row, "agrees": max(gaps) < _LARGEST_GAP})
    table = pd.DataFrame(rows)
    yield "Whole calls of model.bootstrap(10_000), against a loop of weighted fits", table
    if not table["agrees"].all():
        sys.exit("The draws differ from those of linearmodels, so the speeds are void.")
