"""The one adapter to ArviZ 0.23 and 1.x, which is imported only when it is needed."""

import atexit
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from jaxsur.results.summaries.parameters import Block


@cache
def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            return import_module("arviz")
        except (OSError, RuntimeError):  # 0.23 must write to the user's cache folder, to import
            with _spare_home():
                return import_module("arviz")


@contextmanager
def _spare_home() -> Iterator[None]:
    """A temporary home and cache folder, which last as long as the process."""
    folder = tempfile.mkdtemp(prefix="jaxsur-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    before = {name: os.environ.get(name) for name in ("HOME", "XDG_CACHE_HOME")}
    os.environ.update(dict.fromkeys(before, folder))
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def add_log_likelihood(data: Any, values: np.ndarray, rows: np.ndarray) -> None:
    """Give the result of `inference_data` a group with `values` (draws, rows) as "y"."""
    import xarray

    chains, length = data.posterior.sizes["chain"], data.posterior.sizes["draw"]
    group = xarray.Dataset(
        {"y": (("chain", "draw", "row"), values[: chains * length].reshape(chains, length, -1))},
        {"chain": np.arange(chains), "draw": np.arange(length), "row": rows},
    )
    if _arviz().__version__.startswith("0."):
        data.add_groups(log_likelihood=group)
    else:
        data["log_likelihood"] = group


def inference_data(
    values: Mapping[str, np.ndarray], blocks: Sequence[Block], attributes: Mapping[str, object]
) -> Any:
    """Arrays (chains, draws, ...) as the posterior of an InferenceData (0.23) or DataTree (1.x)."""
    import xarray

    axes = {block.key: block.axes for block in blocks}
    variables = {}
    coordinates: dict[str, Any] = {}
    for key, value in values.items():
        labels = axes.get(key, {})
        names = list(labels) or [f"{key}_dim_{i}" for i in range(value.ndim - 2)]
        variables[key] = (("chain", "draw", *names), value)
        coordinates |= {"chain": np.arange(value.shape[0]), "draw": np.arange(value.shape[1])}
        coordinates |= {name: list(items) for name, items in labels.items()}
    posterior = xarray.Dataset(variables, coordinates, dict(attributes))
    arviz = _arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior)
    return xarray.DataTree.from_dict({"posterior": posterior})
