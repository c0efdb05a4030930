"""Variable selection on Ando's (2010) design, against Smith and Kohn's sampler in NumPy."""

from functools import partial

import numpy as np
import pandas as pd

import jaxsur
from benchmarks import _smith_kohn
from benchmarks.measure import Tables, timed
from jaxsur.results.summaries.statistics import Layout, moments, tabulate
from jaxsur.runtime.threads import cores, serial_blas
from replicate.selection import BETA, simulate

_SWEEPS = 10_000
_WARMUP = 500  # the prior proposes a given term only once in 25 to 100 sweeps
_PEER = "NumPy Smith-Kohn"


def run(quick: bool) -> Tables:
    y, xs = simulate(0)
    model = jaxsur.SparseSUR.from_arrays(y, list(xs))
    sweeps, repeats = (2000, 1) if quick else (_SWEEPS, 3)
    problem = _problem(model)

    def peer(count: int, seed: int) -> tuple[float, dict[str, np.ndarray]]:
        with serial_blas():
            seconds, draws = timed(_smith_kohn.sample, problem, count, _WARMUP, seed)
        given = model._selection
        slopes = np.einsum("jpq,djq->djp", given.transform, draws["beta"].reshape(count, 2, -1))
        beta = (given.centre + slopes).reshape(count, -1)[:, given.position]
        return seconds, {"beta": beta, "omega": draws["omega"] * np.outer(*[given.error_units] * 2)}

    def ours(method: str, count: int, seed: int) -> tuple[float, dict[str, np.ndarray]]:
        options = {"chains": cores(), "warmup": _WARMUP, "start": "empty", "progress": False}
        seconds, fit = timed(model.fit, count, seed=seed, method=method, **options)
        return seconds, fit.draws

    rows, estimates = {}, {}
    for name in (_PEER, "gibbs", "ando", "smith-kohn"):
        sample = peer if name == _PEER else partial(ours, name)
        sample(1000, 0)  # compiles
        runs = [sample(sweeps, 1 + i) for i in range(repeats if name in (_PEER, "gibbs") else 1)]
        seconds, draws = sorted(runs, key=lambda run: run[0])[len(runs) // 2]
        table = estimates[name] = _estimates(draws, 1 if name == _PEER else cores())
        other = estimates[_PEER]
        gaps = (table["mean"] - other["mean"]) / np.hypot(table["mcse"], other["mcse"])
        rows[name] = {
            "seconds": seconds,
            "smallest ESS/s": table["ess"].min() / seconds,
            "ESS/s of ω12": table.loc["omega01", "ess"] / seconds,
            "largest gap in means, in mcse": gaps.abs().max(),
            "largest gap in sds, as a share": (table["sd"] / other["sd"] - 1).abs().max(),
        }
    result = pd.DataFrame(rows).T
    result.insert(1, "times faster (target 50)", result["seconds"][_PEER] / result["seconds"])
    result.insert(3, "times its ESS/s", result["smallest ESS/s"] / result["smallest ESS/s"][_PEER])
    yield f"Selection, m=2, p=100, n=50: {sweeps:,} sweeps; NumPy has one thread", result


def _problem(model: jaxsur.SparseSUR) -> _smith_kohn.Problem:
    """The model's posterior, in its standard coordinates."""
    given = model._selection
    m, columns, _ = given.x.shape
    return _smith_kohn.Problem(
        np.hstack(given.x.swapaxes(1, 2)),
        given.y.T,
        np.repeat(np.arange(m), columns),
        given.precision.ravel(),
        (float(given.a), float(given.b)),
        float(given.df + given.n - given.y.shape[1]),
        given.scale,
    )


def _estimates(draws: dict[str, np.ndarray], chains: int) -> pd.DataFrame:
    """Of Ω, the true predictors' coefficients and the size of each equation."""
    beta = draws["beta"]
    sizes = (beta != 0).reshape(len(beta), 2, -1).sum(axis=2)
    named = {f"beta{k}": beta[:, k] for k in np.flatnonzero(BETA)}
    named |= {f"omega{i}{j}": draws["omega"][:, i, j] for i, j in [(0, 0), (0, 1), (1, 1)]}
    return tabulate(
        moments, named | {"size0": sizes[:, 0], "size1": sizes[:, 1]}, Layout(None, chains)
    )
