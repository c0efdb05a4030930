"""Timing, sizing, memory and effective sample sizes, shared by every group."""

import multiprocessing
import os
import platform
import re
import resource
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur import SamplingWarning
from jaxsur.results.summaries.statistics import Layout, errors, moments, tabulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Tables = Iterator[tuple[str, "pd.DataFrame | Figure"]]

_LARGEST_RUN_BYTES = 3e9
_PACKAGES = ("jaxsur", "jax", "jaxlib", "numpy", "scipy", "numpyro", "arviz")


class Effort(NamedTuple):
    seconds: float
    repeats: int
    # The smallest of many noisy ESS estimates is too low, so short chains would look too slow.
    fewest_draws: int

    @classmethod
    def of(cls, quick: bool) -> "Effort":
        return cls(0.1, 1, 1000) if quick else cls(1.0, 3, 5000)


class Throughput(NamedTuple):
    """The run with the median ESS a second, and its estimates (mean, sd, mcse and ess).

    A peer's estimates also have the errors of its sd and of its 2.5% quantile.
    """

    method: str
    draws: int
    seconds: float
    estimates: pd.DataFrame
    warnings: tuple[str, ...] = ()
    peak_bytes: float = np.nan

    @property
    def ess_per_second(self) -> float:
        return self.estimates["ess"].min(skipna=False) / self.seconds


class Posterior(NamedTuple):
    """Draws by parameter name, and their weights or chains."""

    draws: dict[str, np.ndarray]
    layout: Layout

    @classmethod
    def of(cls, fit: Any) -> "Posterior":
        """Without the correlations, which the covariances determine."""
        names = [name for name in fit._parameters if not name.startswith("corr[")]
        return cls({name: fit._parameters[name] for name in names}, fit._layout)


class Profile(NamedTuple):
    """A new process's first and second fits, of one size, and then a run sized for throughput."""

    cold_seconds: float
    warm_seconds: float
    peak_bytes: float  # these two after the second fit
    device_peak_bytes: float
    draws: int
    seconds: float
    posterior: Posterior
    warnings: tuple[str, ...] = ()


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


def device_peak_bytes() -> float:
    """The largest use of any accelerator's memory so far; NaN if no device reports it."""
    import jax

    reports = [device.memory_stats() or {} for device in jax.local_devices()]
    return max(
        (r["peak_bytes_in_use"] for r in reports if "peak_bytes_in_use" in r), default=np.nan
    )


def forget_compilation_cache() -> None:
    """Make this process compile all that it runs, whatever its environment says."""
    import jax

    jax.config.update("jax_enable_compilation_cache", False)


def environment() -> dict[str, Any]:
    import jax

    devices = Counter(device.device_kind for device in jax.devices())
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {
        "processor": _system_field("/proc/cpuinfo", "model name") or platform.machine(),
        "cores": usable,
        "memory GB": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9, 1),
        "load": round(os.getloadavg()[0], 2),
        "system": platform.platform(),
        "backend": jax.default_backend(),
        "devices": ", ".join(f"{count} × {kind}" for kind, count in devices.items()),
        "python": platform.python_version(),
        **{name: version(name) for name in _PACKAGES},
    }


def size_run(seconds_for: Callable[[int], float], effort: Effort, bytes_per_draw: int) -> int:
    """A number of draws that takes about `effort.seconds`, and fits in a few gigabytes."""
    draws, most = effort.fewest_draws, int(_LARGEST_RUN_BYTES / bytes_per_draw)
    while draws < most:
        if (seconds := seconds_for(draws)) >= 0.8 * effort.seconds:
            seconds = seconds_for(draws)  # the first of a size may have compiled
        if seconds >= 0.8 * effort.seconds:
            break
        draws = min(most, int(draws * min(effort.seconds / seconds, 10)))
    return draws


def median_run(runs: list[Throughput]) -> Throughput:
    return sorted(runs, key=lambda run: run.ess_per_second)[len(runs) // 2]


def chain_estimates(draws: dict[str, np.ndarray], chains: int = 1) -> pd.DataFrame:
    """Estimates from a peer's chains, by the estimators that jaxsur applies to its own."""
    tables = (moments, partial(errors, levels=(0.025,)))
    return pd.concat([tabulate(each, draws, Layout(chains=chains)) for each in tables], axis=1)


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


def fit_profile(build: Callable[[], Any], method: str, effort: Effort, cache: bool) -> Profile:
    """Call it `in_new_process`. The cold time includes building the model."""
    if not cache:
        forget_compilation_cache()
    warnings.simplefilter("ignore", SamplingWarning)  # the profile carries them
    building, model = timed(build)

    def fit(draws: int, seed: int) -> tuple[float, Any]:
        return timed(model.fit, draws=draws, seed=seed, method=method, progress=False)

    fewest = effort.fewest_draws
    cold, warm = building + fit(fewest, 0)[0], fit(fewest, 1)[0]
    peaks = peak_bytes(), device_peak_bytes()
    size = 8 + sum(value[0].nbytes for value in fit(fewest, 1)[1].weighted_draws.values())
    draws = size_run(lambda count: fit(count, 1)[0], effort, size)
    seconds, result = fit(draws, 1)
    return Profile(cold, warm, *peaks, draws, seconds, Posterior.of(result), result.warnings)


def disagreement(ours: pd.DataFrame, theirs: pd.DataFrame) -> tuple[float, float]:
    """The largest gap between means, in Monte Carlo errors, and between sds, as a fraction."""
    gap = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
    return gap.abs().max(skipna=False), (theirs["sd"] / ours["sd"] - 1).abs().max(skipna=False)
