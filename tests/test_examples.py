"""The examples in docstrings run, and print what they show."""

import doctest
import importlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsur

ROOT = Path(jaxsur.__file__).parent
MODULES = [
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = jaxsur.datasets.load("kmenta")
    model = jaxsur.SUR({"demand": "consump ~ income", "price": "price ~ farmPrice"}, data)
    names = {"jaxsur": jaxsur, "jax": jax, "jnp": jnp, "np": np, "pd": pd}
    failed, attempted = doctest.testmod(
        importlib.import_module(name),
        globs=names | {"data": data, "model": model},
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE,
    )
    assert attempted
    assert not failed
