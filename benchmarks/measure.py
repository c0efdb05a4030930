"""Timing, sizing, memory and effective sample sizes, shared by every group."""

import multiprocessing
import os
import platform
import re
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur.results.summaries import Layout, moments, tabulate

Tables = Iterator[tuple[str, pd.DataFrame]]

_LARGEST_RUN_BYTES = 3e9


class Effort(NamedTuple):
    seconds: float
    repeats: int
    # The smallest of many noisy ESS estimates is too low, so short chains would look too slow.
    fewest_draws: int

    @classmethod
    def of(cls, quick: bool) -> "Effort":
        return cls(0.1, 1, 1000) if quick else cls(1.0, 3, 5000)


class Throughput(NamedTuple):
    """The run with the median ESS a second, and its estimates (mean, sd, mcse and ess)."""

    method: str
    draws: int
    seconds: float
    estimates: pd.DataFrame
    warnings: tuple[str, ...] = ()
    peak_bytes: float = np.nan

    @property
    def ess_per_second(self) -> float:
        return self.estimates["ess"].min(skipna=False) / self.seconds


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a module's function where nothing is compiled and the memory peak is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _system_field(path: str, name: str) -> str | None:
    text = Path(path).read_text() if Path(path).exists() else ""
    found = re.search(rf"^{name}\s*:\s*(.*)", text, re.MULTILINE)
    return found[1] if found else None


def peak_bytes() -> int:
    """This process's largest resident size so far."""
    # On Linux, getrusage starts from the parent's size.
    if peak := _system_field("/proc/self/status", "VmHWM"):
        return 1024 * int(peak.split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def environment() -> dict[str, Any]:
    import jax

    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {
        "processor": _system_field("/proc/cpuinfo", "model name") or platform.machine(),
        "cores": usable,
        "memory GB": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9, 1),
        "load": round(os.getloadavg()[0], 2),
        "system": platform.platform(),
        "backend": jax.default_backend(),
        "python": platform.python_version(),
        **{name: version(name) for name in ("jaxsur", "jax", "numpy", "numpyro", "arviz")},
    }


def size_run(seconds_for: Callable[[int], float], effort: Effort, bytes_per_draw: int) -> int:
    """A number of draws that takes about `effort.seconds`, and fits in a few gigabytes."""
    draws, most = effort.fewest_draws, int(_LARGEST_RUN_BYTES / bytes_per_draw)
    while draws < most and (seconds := seconds_for(draws)) < 0.8 * effort.seconds:
        draws = min(most, int(draws * min(effort.seconds / seconds, 10)))
    return draws


def median_run(runs: list[Throughput]) -> Throughput:
    return sorted(runs, key=lambda run: run.ess_per_second)[len(runs) // 2]


def chain_estimates(draws: dict[str, np.ndarray]) -> pd.DataFrame:
    """Estimates from a peer's single chain, by the estimator that jaxsur applies to its own."""
    return tabulate(moments, draws, Layout(chains=1))


def fit_throughput(model: Any, method: str, effort: Effort) -> Throughput:
    """Time whole warm calls of `model.fit`: calibration, warm-up and checks are included."""

    def fit(draws: int, seed: int = 0) -> tuple[float, Any]:
        return timed(model.fit, draws=draws, seed=seed, method=method, progress=False)

    first = fit(1000)[1]  # compiles
    bytes_per_draw = 8 + sum(value[0].nbytes for value in first.weighted_draws.values())
    draws = size_run(lambda count: fit(count)[0], effort, bytes_per_draw)
    runs, peak = [], None
    for seed in range(1, effort.repeats + 1):
        seconds, result = fit(draws, seed)
        peak = peak or peak_bytes()  # before the first summary, which may import ArviZ
        table = result.summary(levels=())
        table = table[~table.index.str.startswith("corr[")]
        runs.append(Throughput(result.method, draws, seconds, table, result.warnings, peak))
        del result  # or two runs' draws would be held at once
    return median_run(runs)


def disagreement(ours: pd.DataFrame, theirs: pd.DataFrame) -> tuple[float, float]:
    """The largest gap between means, in Monte Carlo errors, and between sds, as a fraction."""
    gap = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
    return gap.abs().max(skipna=False), (theirs["sd"] / ours["sd"] - 1).abs().max(skipna=False)
