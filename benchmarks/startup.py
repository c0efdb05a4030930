"""What a user waits for besides sampling, and how time and memory grow with the data."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import pandas as pd

import jaxsur
from benchmarks.measure import (
    Effort,
    Tables,
    forget_compilation_cache,
    in_new_process,
    peak_bytes,
    timed,
)
from benchmarks.problems import simulated

_SCRIPT = """
import jaxsur
data = jaxsur.datasets.load("grunfeld")
model = jaxsur.SUR.from_panel("invest ~ value + capital", data, entity="firm", time="year")
print(model.fit(draws=10_000, seed=0))
"""


def _process_seconds(command: list[str], cache: str) -> float:
    variables = {k: v for k, v in os.environ.items() if not k.startswith(("JAXSUR_", "JAX_COMP"))}
    variables |= {"XDG_CACHE_HOME": cache, "JAXSUR_CACHE_DIR": cache}
    return timed(subprocess.run, command, env=variables, stdout=subprocess.DEVNULL, check=True)[0]


def _new_processes(repeats: int) -> pd.DataFrame:
    demo = [str(Path(sys.executable).with_name("jaxsur")), "demo"]
    commands = {
        "Python script": [sys.executable, "-c", _SCRIPT],
        "jaxsur demo, cold cache": demo,
        "jaxsur demo, warm cache": demo,
    }
    times = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            times.append([_process_seconds(command, cache) for command in commands.values()])
    return pd.DataFrame({"process": list(commands), "seconds": pd.DataFrame(times).median()})


def _waits() -> dict[str, float]:
    """Default fits in a new process: its first, and one after a regressor is added."""
    forget_compilation_cache()
    data = jaxsur.datasets.load("tuna")

    def fit(terms: str) -> None:
        formulas = [f"log(MOVE1) ~ {terms}", "log(MOVE2) ~ LPRICE2 + NSALE2"]
        jaxsur.SUR(formulas, data).fit(seed=0, progress=False)

    edits = {"first fit": "LPRICE1 + NSALE1", "after an edit": "LPRICE1 + NSALE1 + LPRICE3"}
    return {name: timed(fit, terms)[0] for name, terms in edits.items()}


def _waiting(repeats: int) -> pd.DataFrame:
    rows = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            importing = _process_seconds([sys.executable, "-c", "import jax, pandas"], cache)
        rows.append({"import jax, pandas": importing, **in_new_process(_waits)})
    seconds = pd.DataFrame(rows).median()
    table = pd.DataFrame({"seconds": seconds, "over the import": seconds / seconds.iloc[0]})
    return table.rename_axis("wait").reset_index()


def _fit_seconds(model: jaxsur.SUR, draws: int, repeats: int = 1) -> float:
    options = {"draws": draws, "method": "dmc", "progress": False}
    return median(timed(model.fit, seed=seed, **options)[0] for seed in range(repeats))


def _compilation(equations: int) -> dict[str, float]:
    model = jaxsur.SUR.from_arrays(*simulated(equations, 3, 500))
    first, warm = _fit_seconds(model, 1000), _fit_seconds(model, 1000, 3)
    return {"equations": equations, "first fit s": first, "warm s": warm, "excess s": first - warm}


def _time_per_draw(sizes: tuple[int, ...], draws: int, repeats: int) -> pd.DataFrame:
    jaxsur.SUR.from_arrays(*simulated(5, 3, 50))  # so that no import is timed below
    rows = []
    for size in sizes:
        building, model = timed(jaxsur.SUR.from_arrays, *simulated(5, 3, size))
        _fit_seconds(model, 1000)
        cost = 1e9 * _fit_seconds(model, draws, repeats) / draws
        rows.append({"rows": size, "building the model s": building, "ns a draw": cost})
    return pd.DataFrame(rows)


def _memory(rows: int) -> dict[str, float]:
    y, xs = simulated(10, 10, rows)
    data = y.nbytes + sum(x.nbytes for x in xs)
    seconds, _ = timed(lambda: jaxsur.SUR.from_arrays(y, xs).fit(seed=0, progress=False).summary())
    peak = peak_bytes()
    sizes = {"data MB": data / 1e6, "process peak MB": peak / 1e6, "peak / data": peak / data}
    return {"rows": rows, "seconds": seconds, **sizes}


def run(quick: bool) -> Tables:
    repeats = Effort.of(quick).repeats
    yield "A new process fits and prints Grunfeld, 10,000 draws", _new_processes(repeats)
    yield "Waiting for a default fit, with nothing cached", _waiting(repeats)

    rows = [in_new_process(_compilation, m) for m in ((2,) if quick else (2, 5, 10, 20, 40))]
    yield "Compilation: the first fit's excess time, 3 regressors an equation", pd.DataFrame(rows)

    sizes, draws = ((100, 1000), 20_000) if quick else ((100, 10_000, 1_000_000), 1_000_000)
    table = in_new_process(_time_per_draw, sizes, draws, repeats)
    yield f"Time per draw: 5 equations of 3 regressors, {draws:,} draws", table

    row = in_new_process(_memory, 20_000 if quick else 1_000_000)
    yield "Memory: 10 equations of 10 regressors; the peak includes the data", pd.DataFrame([row])
