"""The Gibbs sampler of gibbs.c, compiled for each problem's shape, with a chain on each core."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.measure import Effort, Throughput, chain_estimates, median_run, size_run, timed
from benchmarks.problems import Arrays
from jaxsur.runtime.threads import cores

ABSENT = "it needs a C compiler, called cc"
_FLAGS = ("-O3", "-march=native", "-ffast-math", "-fPIC")
_BURN_IN = 100


@cache
def version() -> str | None:
    if shutil.which("cc") is None:
        return None
    found = subprocess.run(["cc", "--version"], capture_output=True, text=True, check=False)
    return f"{found.stdout.splitlines()[0]} {' '.join(_FLAGS)}" if found.returncode == 0 else None


def sampler(arrays: Arrays) -> Callable[[int, int], tuple[float, np.ndarray]]:
    """`sample(draws, seed)`: the seconds and the draws (parameters, draws), both without burn-in.

    The rows are the coefficients and then the upper triangle of the covariance.
    """
    y, xs = arrays
    (n, m), p, chains = y.shape, xs[0].shape[1], cores()
    columns = np.hstack([np.column_stack([x, y[:, j]]) for j, x in enumerate(xs)])
    gram = np.ascontiguousarray(columns.T @ columns)
    with tempfile.TemporaryDirectory() as folder:
        source, shape = Path(__file__).with_name("gibbs.c"), (f"-DM={m}", f"-DP={p}")
        subprocess.run(["cc", *_FLAGS, *shape, "-c", source], cwd=folder, check=True)
        # Linked apart, or -ffast-math would change how this whole process treats tiny numbers.
        link = ["cc", "-shared", "gibbs.o", "-o", "gibbs.so", "-lm"]
        subprocess.run(link, cwd=folder, check=True)
        function = ctypes.CDLL(str(Path(folder, "gibbs.so"))).sample
    doubles = np.ctypeslib.ndpointer(float, flags="C")
    function.argtypes = doubles, ctypes.c_int, ctypes.c_long, ctypes.c_uint64, doubles
    upper, lower = np.triu_indices(m)
    order = [*range(m * p), *(m * p + lower * (lower + 1) // 2 + upper)]

    def sample(draws: int, seed: int) -> tuple[float, np.ndarray]:
        sweeps = draws // chains + _BURN_IN
        values = np.empty((chains, sweeps, len(order)))
        seeds = np.random.SeedSequence(seed).generate_state(chains, np.uint64).tolist()
        with ThreadPoolExecutor(chains) as pool:
            chain = partial(function, gram, n, sweeps)
            seconds = timed(lambda: list(pool.map(chain, seeds, values)))[0]
        kept = values[:, _BURN_IN:].transpose(2, 0, 1)[order]
        return seconds * (1 - _BURN_IN / sweeps), kept.reshape(len(order), -1)

    return sample


def sur_throughput(arrays: Arrays, names: list[str], effort: Effort) -> Throughput:
    """Compilation, cross-products and burn-in are not timed."""
    sample, runs = sampler(arrays), []
    draws = size_run(lambda count: sample(count, 0)[0], effort, 24 * len(names))
    for seed in range(1, effort.repeats + 1):
        seconds, values = sample(draws, seed)
        estimates = chain_estimates(dict(zip(names, values, strict=True)), cores())
        runs.append(Throughput(f"Gibbs in C, {cores()} chains", draws, seconds, estimates))
    return median_run(runs)
