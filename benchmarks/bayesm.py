"""R's bayesm, run through Rscript."""

import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.measure import Effort, Throughput, chain_estimates, median_run, size_run
from benchmarks.problems import Arrays

_BURN_IN = 100


@cache
def version() -> str | None:
    """The versions of bayesm, R and its BLAS; None if either is not installed."""
    if shutil.which("Rscript") is None:
        return None
    code = (
        'cat("bayesm", format(packageVersion("bayesm")), "on R", format(getRversion()),'
        '"with", basename(dirname(extSoftVersion()["BLAS"])))'
    )
    found = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=False)
    return found.stdout if found.returncode == 0 else None


def rsur_gibbs(
    arrays: Arrays, draws: int, seed: int, threads: int, burn_in: int = _BURN_IN
) -> tuple[float, np.ndarray]:
    """Seconds and draws (K + m², draws), both without the burn-in."""
    y, xs = arrays
    sweeps = draws + burn_in
    with tempfile.TemporaryDirectory() as folder:
        columns = [part for j, x in enumerate(xs) for part in (y[:, j], x.T)]
        np.vstack(columns).tofile(Path(folder, "data"))
        script = Path(__file__).with_name("rsur_gibbs.R")
        arguments = [script, folder, sweeps, seed, len(y), *(x.shape[1] for x in xs)]
        limits = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), str(threads))
        subprocess.run(["Rscript", *map(str, arguments)], env=os.environ | limits, check=True)
        output = np.fromfile(Path(folder, "draws"))
    return max(output[0], 1e-3) * draws / sweeps, output[1:].reshape(-1, sweeps)[:, burn_in:]


def sur_throughput(arrays: Arrays, names: list[str], effort: Effort) -> Throughput:
    """One chain of `rsurGibbs`, with one BLAS thread or all, whichever is faster.

    `names` label the coefficients and then the upper triangle of the covariance, row by row.
    """
    m, k = len(arrays[1]), sum(x.shape[1] for x in arrays[1])
    kept = [*range(k), *(k + np.flatnonzero(np.tri(m).T))]
    pilot = effort._replace(seconds=effort.seconds / 2, fewest_draws=200)
    draws = size_run(lambda count: rsur_gibbs(arrays, count, 0, 1)[0], pilot, 8 * (k + m * m))
    threads = min({1, os.cpu_count() or 1}, key=lambda t: rsur_gibbs(arrays, draws, 0, t)[0])
    draws = max(2 * draws, effort.fewest_draws)
    runs = []
    for seed in range(1, effort.repeats + 1):
        seconds, values = rsur_gibbs(arrays, draws, seed, threads)
        estimates = chain_estimates(dict(zip(names, values[kept], strict=True)))
        runs.append(Throughput(f"rsurGibbs, BLAS threads: {threads}", draws, seconds, estimates))
    return median_run(runs)
