"""How far `fit` is above the cost of its random numbers and its output, and where its time goes."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import jax.numpy as jnp
import pandas as pd
from jax import Array

import jaxsur
from benchmarks import measure, problems
from benchmarks.measure import Effort, Tables
from jaxsur.kernels._elementary import open_uniform, split
from jaxsur.kernels._variates import normal
from jaxsur.runtime import chunks, sample
from jaxsur.runtime.chunks import Job, chunk_size, run_chunks
from jaxsur.runtime.driver import Run
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers import auto
from jaxsur.samplers.importance import orders
from jaxsur.samplers.proposals.student import StudentT

_PHASES = ("mode", "pilots", "refits", "draws", "checks")


@dataclass(frozen=True)
class Floor:
    """A chunk kernel that takes the variates of direct Monte Carlo and writes as many values.

    A draw takes a uniform, which chooses the proposal's component, and `normals` normals. Zeros
    fill the rest of its K + m² + 1 values: copies of the normals might be computed twice.
    """

    normals: int
    values: int

    @classmethod
    def of(cls, k: int, m: int) -> "Floor":
        return cls(k + m * (m + 1) // 2 + 1, k + m * m + 1)

    def __call__(self, key: Array, arguments: None, size: int) -> dict[str, Array]:
        normal_key, uniform_key = split(key, 2)
        z = normal(normal_key, (self.normals, size))
        result = {"normals": z, "log_weight": open_uniform(uniform_key, (size,), z.dtype)}
        rest = self.values - self.normals - 1
        return result | ({"rest": jnp.zeros((rest, size), z.dtype)} if rest else {})


def _above_floor(model: jaxsur.SUR, effort: Effort) -> dict[str, object]:
    def fit(draws: int) -> float:
        return measure.timed(model.fit, draws, seed=0, method="dmc", progress=False)[0]

    def generate(size: int, draws: int) -> float:
        with serial_blas():
            run = Run(draws, 0, progress=False, even=True)
            return measure.timed(run_chunks, Job(floor, None, size), run)[0]

    with serial_blas():
        scheme = auto.calibrated(model._plan("dmc"), Run(1, 0)).scheme
    floor = Floor.of(len(model.coefficient_names), len(model.labels))
    # The floor has the better of the sampler's chunk size and the one that suits its own arrays.
    sizes = {scheme.size, chunk_size(floor.normals)}
    timers: list[Callable[[int], float]] = [fit, *(partial(generate, size) for size in sizes)]
    for timer in timers:
        timer(1000)  # compiles
    draws = measure.size_run(fit, effort, 8 * floor.values)
    times = [[timer(draws) for timer in timers] for _ in range(effort.repeats)]
    whole, *floors = 1e9 * pd.DataFrame(times).median() / draws
    return {
        "normals": floor.normals,
        "values written": floor.values,
        "draws": draws,
        "floor ns": min(floors),
        "fit ns": whole,
        "fit / floor": whole / min(floors),
    }


def phases(model: jaxsur.SUR) -> dict[str, float]:
    """The seconds of one default fit's steps, none counted within another, and of its summary."""
    spent = dict.fromkeys(_PHASES, 0.0)

    def clocked(function: Callable[..., Any], phase: str) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **options: Any) -> Any:
            before = sum(spent.values())
            seconds, result = measure.timed(function, *arguments, **options)
            own = seconds - (sum(spent.values()) - before)
            spent["pilots" if options.get("stream") else phase] += own
            return result

        return wrapper

    steps = [
        (orders, "_schemes", "mode"),
        (StudentT, "refit", "refits"),
        (chunks, "run_chunks", "draws"),
        (sample, "weight_health", "checks"),
        (jaxsur.SUR, "_finish", "checks"),
    ]
    with ExitStack() as stack:
        for owner, name, phase in steps:
            stack.enter_context(
                mock.patch.object(owner, name, clocked(getattr(owner, name), phase))
            )
        seconds, fit = measure.timed(model.fit, seed=0, progress=False)
    if missed := [name for name in _PHASES if name != "refits" and not spent[name]]:
        raise RuntimeError(f"The fit no longer passes through the steps timed as {missed}.")
    rest = {"other": seconds - sum(spent.values()), "fit": seconds}
    return spent | rest | {"summary": measure.timed(fit.summary)[0]}


def run(quick: bool) -> Tables:
    effort = Effort.of(quick)
    effort = effort._replace(seconds=effort.seconds / 2)
    models = {
        name: problems.plain(name) for name in list(problems.SUR_PROBLEMS)[: 2 if quick else None]
    }
    rows = [{"problem": name} | _above_floor(model, effort) for name, model in models.items()]
    yield (
        "Time a draw on all cores: variates and output alone, and a whole warm fit",
        pd.DataFrame(rows),
    )

    typical = {
        name: 1e3 * pd.DataFrame([phases(model) for _ in range(2 * effort.repeats + 1)]).median()
        for name, model in models.items()
    }
    table = pd.DataFrame(typical).T.rename_axis("problem")
    yield "Median milliseconds in a default warm fit of 10,000 draws, and in its summary", table
