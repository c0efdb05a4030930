"""R's bayesm, run through Rscript."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measure import (
    Effort,
    Posterior,
    Profile,
    Throughput,
    chain_estimates,
    median_run,
    size_run,
)
from benchmarks.problems import FULTON_PRIOR, Arrays
from jaxsur import datasets
from jaxsur.results.summaries.statistics import Layout
from jaxsur.runtime.threads import cores

ABSENT = "it needs Rscript and the R package (Debian's r-cran-bayesm)"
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


class Chain(NamedTuple):
    """One chain, from a new R process. The burn-in counts only in the cold time."""

    seconds: float
    cold_seconds: float
    peak_bytes: float
    values: np.ndarray  # (parameters, draws)


def _chain(
    script: str,
    columns: np.ndarray,
    settings: Iterable[float],
    draws: int,
    seed: int,
    threads: int,
    burn_in: int = _BURN_IN,
) -> Chain:
    sweeps = draws + burn_in
    with tempfile.TemporaryDirectory() as folder:
        columns.tofile(Path(folder, "data"))
        command = [
            "Rscript",
            script,
            *map(str, (folder, sweeps, seed, columns.shape[1], *settings)),
        ]
        limits = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), str(threads))
        subprocess.run(command, cwd=Path(__file__).parent, env=os.environ | limits, check=True)
        (seconds, cold, peak), values = np.split(np.fromfile(Path(folder, "draws")), [3])
    kept = values.reshape(-1, sweeps)[:, burn_in:]
    return Chain(max(seconds, 1e-3) * draws / sweeps, cold, peak, kept)


def _sur(arrays: Arrays, draws: int, seed: int, threads: int, burn_in: int = _BURN_IN) -> Chain:
    y, xs = arrays
    columns = np.vstack([part for j, x in enumerate(xs) for part in (y[:, j], x.T)])
    return _chain("rsur_gibbs.R", columns, [x.shape[1] for x in xs], draws, seed, threads, burn_in)


def rsur_gibbs(
    arrays: Arrays, draws: int, seed: int, threads: int, burn_in: int = _BURN_IN
) -> tuple[float, np.ndarray]:
    """Seconds and draws (K + m², draws), both without the burn-in."""
    chain = _sur(arrays, draws, seed, threads, burn_in)
    return chain.seconds, chain.values


def _distinct(arrays: Arrays) -> list[int]:
    """The rows of the coefficients and of the covariance's upper triangle."""
    m, k = len(arrays[1]), sum(x.shape[1] for x in arrays[1])
    return [*range(k), *(k + np.flatnonzero(np.tri(m).T))]


def sur_sampler(arrays: Arrays, pilot: int) -> Callable[[int, int], Chain]:
    """`rsurGibbs(draws, seed)`, with one BLAS thread or all, whichever makes a pilot run faster.

    Its rows are the coefficients and then the upper triangle of the covariance.
    """
    threads = min({1, cores()}, key=lambda count: _sur(arrays, pilot, 0, count).seconds)

    def sample(draws: int, seed: int) -> Chain:
        chain = _sur(arrays, draws, seed, threads)
        return chain._replace(values=chain.values[_distinct(arrays)])

    return sample


def fulton_sampler() -> Callable[[int, int], Chain]:
    """`rivGibbs(draws, seed)` on `problems.fulton`, with its rows in that model's order."""
    columns = datasets.load("fulton")[["lquan", "lprice", "stormy", "mixed"]].to_numpy(float).T

    def sample(draws: int, seed: int) -> Chain:
        # Its matrices are too small to gain from BLAS threads.
        chain = _chain("riv_gibbs.R", columns, FULTON_PRIOR.values(), draws, seed, 1)
        return chain._replace(values=chain.values[[0, 1, 2, 3, 4, 8, 6, 5]])

    return sample


def profile(sample: Callable[[int, int], Chain], names: Iterable[str], effort: Effort) -> Profile:
    """As `measure.fit_profile`."""
    first = sample(effort.fewest_draws, 0)
    draws = int(effort.fewest_draws * max(1, effort.seconds / first.seconds))
    last = first if draws == effort.fewest_draws else sample(draws, 1)
    posterior = Posterior(dict(zip(names, last.values, strict=True)), Layout(chains=1))
    costs = first.cold_seconds, first.seconds, first.peak_bytes, np.nan
    return Profile(*costs, draws, last.seconds, posterior)


def sur_throughput(arrays: Arrays, names: list[str], effort: Effort) -> Throughput:
    """One chain of `rsurGibbs`, with one BLAS thread or all, whichever is faster.

    `names` label the coefficients and then the upper triangle of the covariance, row by row.
    """
    m, k = len(arrays[1]), sum(x.shape[1] for x in arrays[1])
    kept = _distinct(arrays)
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
