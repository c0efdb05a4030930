"""A model that cannot be fitted is refused before it takes memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import jaxsur
from jaxsur.errors import ResourceError, SpecificationError

RNG = np.random.default_rng(0)
LONG = pd.DataFrame(RNG.normal(size=(100_000, 3)), columns=list("yxz")).assign(
    id=np.arange(100_000) // 10, t=np.arange(100_000) % 10, g=np.arange(100_000) // 2
)
WIDE = pd.DataFrame(RNG.normal(size=(100, 41))).add_prefix("x")
PANEL = {"entity": "id", "time": "t"}
CASES = {
    "panel": (lambda: jaxsur.SUR.from_panel("y ~ x", LONG, **PANEL), "leave out entity"),
    "drifting": (lambda: jaxsur.TVP.from_panel("y ~ x", LONG, **PANEL), "10,000 values of 'id'"),
    "transposed": (lambda: jaxsur.SUR.from_arrays(np.ones((2, 5000)), []), "columns of y"),
    "factor": (lambda: jaxsur.SUR("y ~ x + C(g)", LONG), r"C\(g\) has 49,999"),
    "computed": (lambda: jaxsur.SparseSUR("y ~ x:C(g + 1)", LONG), "absorb="),
    "crossed": (lambda: jaxsur.SUR("y ~ C(id):C(t)", LONG), "fewer levels"),
    "instrument": (lambda: jaxsur.SEM("y ~ [x ~ C(g)]", LONG), r"C\(g\) has 49,999"),
    "power": (lambda: jaxsur.SUR("x0 ~ (.)**4", WIDE), "102,090 terms"),
    "products": (lambda: jaxsur.SUR("x0 ~ (x1 + x2)**99", WIDE), "Lower the power"),
    "chain": (lambda: jaxsur.SUR("x0 ~ " + "*".join(WIDE.columns[1:]), WIDE), "terms"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_refusal_is_cheap_and_gives_advice(case):
    build, advice = CASES[case]
    jaxsur.SUR("x0 ~ x1", WIDE)  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(ResourceError, match=advice):
            build()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_too_few_rows_are_counted_before_the_columns_are_made(monkeypatch):
    monkeypatch.setattr("jaxsur.spec.build.Design", None)
    with pytest.raises(jaxsur.DataError, match=r"too few rows: 5,000 for 5,001 .* C\(x\)"):
        jaxsur.SUR("y ~ z + C(x)", LONG[:5000])


def test_the_limit_follows_the_free_memory(monkeypatch):
    monkeypatch.setattr("jaxsur.spec.size.available_memory", lambda: 10**8)
    with pytest.raises(ResourceError, match=r"2,000 columns, which need 0.8 GB .*0.1 GB are free"):
        jaxsur.SUR("y ~ C(id)", LONG[:20_000])
    assert len(jaxsur.SUR("y ~ C(id)", LONG[:200]).coefficient_names) == 20


@pytest.mark.parametrize(
    ("formula", "data", "advice"),
    [("y ~ C(g)", LONG, r"Leave out C\(g\)"), ("x0 ~ (.)**4", WIDE, "Lower the power")],
    ids=["factor", "power"],
)
def test_a_spec_gets_the_same_advice(formula, data, advice):
    with pytest.raises(SpecificationError, match=advice):
        jaxsur.from_spec({"equations": formula}, data)
