"""Published data sets for examples and tests."""

import tomllib
from importlib.resources import files
from typing import Any

import pandas as pd

from jaxsur.errors import DataError, _suggest

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    """The names that `load` and `describe` take.

    >>> "grunfeld" in jaxsur.datasets.names()
    True
    """
    return list(_catalogue())


def load(name: str) -> pd.DataFrame:
    """A fresh copy of a bundled data set.

    >>> jaxsur.datasets.load("kmenta").shape
    (20, 5)
    """
    with (files(__name__) / f"{_entry(name)['file']}.csv").open("rb") as file:
        return pd.read_csv(file)


def describe(name: str) -> str:
    """What a data set holds, whom to credit, and what its columns mean.

    >>> print(jaxsur.datasets.describe("kmenta"))
    Supply of and demand for food over 20 years...
    """
    entry = _entry(name)
    width = max(map(len, entry["columns"]))
    columns = [f"  {key:<{width}}  {meaning}" for key, meaning in entry["columns"].items()]
    head = [entry["about"], f"Credit: {entry['credit']}", f"Taken from: {entry['source']}"]
    return "\n".join([*head, "Columns:", *columns])


def _catalogue() -> dict[str, Any]:
    return tomllib.loads((files(__name__) / "catalogue.toml").read_text(encoding="utf-8"))


def _entry(name: str) -> dict[str, Any]:
    catalogue = _catalogue()
    for key, entry in catalogue.items():
        if name in (key, entry["file"]):
            return entry
    raise DataError(f"There is no data set {name!r}. {_suggest(name, catalogue, 'data sets')}")
