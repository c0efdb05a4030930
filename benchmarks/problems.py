"""The data that the benchmarks fit, as the arguments of `SUR.from_arrays`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxsur import datasets

Arrays = tuple[np.ndarray, list[np.ndarray]]


def ando_zellner() -> Arrays:
    """The simulation design of Ando and Zellner (2010)."""
    rng = np.random.default_rng(0)
    xs = list(rng.uniform(-1, 1, (2, 100, 2)))
    errors = rng.multivariate_normal([0, 0], [[0.1, -0.05], [-0.05, 0.2]], 100)
    return np.column_stack([xs[0] @ [3, -2], xs[1] @ [2, 1]]) + errors, xs


def grunfeld() -> Arrays:
    data = datasets.load("grunfeld").assign(one=1.0)
    firms = [rows.sort_values("year") for _, rows in data.groupby("firm", sort=False)]
    xs = [rows[["one", "value", "capital"]].to_numpy(float) for rows in firms]
    return np.column_stack([rows["invest"] for rows in firms]), xs


def tuna() -> Arrays:
    """Log units on log price and display, for seven brands."""
    data = datasets.load("tuna").assign(one=1.0)
    brands = range(1, 8)
    xs = [data[["one", f"LPRICE{j}", f"NSALE{j}"]].to_numpy(float) for j in brands]
    return np.log(data[[f"MOVE{j}" for j in brands]].to_numpy(float)), xs


def simulated(equations: int, regressors: int, rows: int) -> Arrays:
    """Independent normal regressors, and errors whose correlations are all 0.5."""
    rng = np.random.default_rng(0)
    xs = [rng.normal(size=(rows, regressors)) for _ in range(equations)]
    y = np.empty((rows, equations))
    common = rng.normal(size=rows)
    for j, x in enumerate(xs):
        y[:, j] = x @ rng.normal(size=regressors) + (common + rng.normal(size=rows)) / np.sqrt(2)
    return y, xs


SUR_PROBLEMS: dict[str, Callable[[], Arrays]] = {
    "simulated m=2": ando_zellner,
    "Grunfeld": grunfeld,
    "tuna": tuna,
    "simulated m=10": partial(simulated, 10, 10, 500),
    "simulated m=20": partial(simulated, 20, 10, 500),
}
