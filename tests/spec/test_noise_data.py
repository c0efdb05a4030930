"""Weights and partly observed rows, from the table to the design and its checks."""

import numpy as np
import pandas as pd
import pytest

from jaxsur import (
    DataError,
    ImproperPosteriorError,
    MissingDataWarning,
    SpecificationError,
    noise,
)
from jaxsur.spec.build import from_arrays, from_formulas, from_panel
from jaxsur.spec.checks import check_design, check_proper, check_ties

EQUATIONS = {"a": "a ~ x", "b": "b ~ z"}


def table(n=30):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abxz"), index=np.arange(n) + 100)
    return data.assign(w=rng.uniform(0.5, 3, n))


def panel():
    data = table(24)
    return data.assign(firm=np.repeat(list("pqr"), 8), t=np.tile(np.arange(8), 3)).assign(
        w=lambda d: d.t + 1.0
    )


@pytest.mark.parametrize("n", [6, 30, 3000])
def test_compression_keeps_the_weighted_products_of_the_observed_cells(n):
    data = table(n)
    data.loc[[100, 102], "a"] = data.loc[103, "b"] = np.nan
    design = from_formulas(EQUATIONS, data, missing="impute", weights="w")
    seen = data[["a", "b"]].notna().to_numpy()
    parts = [seen, seen * data[["x", "z"]], data[["a", "b"]].fillna(0), np.ones((n, 1))]
    rows = np.hstack(parts) * np.sqrt(data[["w"]].to_numpy())
    small = design.compressed
    rotated = np.column_stack(
        [small.constants, *(x[:, 1] for x in small.xs), small.y, small.constant]
    )
    np.testing.assert_allclose(rotated.T @ rotated, rows.T @ rows, atol=1e-9)
    assert design.counts.tolist() == [n - 2, n - 1]


def test_formulas_and_arrays_agree_on_cells_and_on_rows_dropped():
    data = table()
    data.loc[[100, 101], "a"] = data.loc[101, "b"] = data.loc[102, "z"] = np.nan
    data.loc[103, "w"], data.loc[104, "w"] = 0, np.nan
    xs = [np.column_stack([np.ones(30), data[name]]) for name in "xz"]
    with pytest.warns(MissingDataWarning) as caught:
        design = from_formulas(EQUATIONS, data, missing="impute", weights="w")
    assert "Dropped 2 of 29" in str(caught[0].message)
    assert "1 of 'b'" in str(caught[1].message)
    with pytest.warns(MissingDataWarning):
        arrays = from_arrays(data[["a", "b"]], xs, missing="impute", weights=data.w)
    assert design.index[:3].tolist() == [100, 102, 105]
    assert np.argwhere(~design.observed).tolist() == [[0, 0], [1, 1]]
    assert np.argwhere(design.imputable).tolist() == [[0, 0]]
    assert design.known_xs[0][0].tolist() == [1, data.x[100]]
    assert not design.xs[0][0].any()
    for name in ("y", "xs", "known_xs", "weights", "observed", "imputable", "dropped"):
        np.testing.assert_array_equal(getattr(design, name), getattr(arrays, name))
    assert design.take(np.arange(27) > 1).observed is None
    assert design.take(np.arange(27) > 0).counts.tolist() == [26, 25]


def test_an_unbalanced_panel_keeps_every_time():
    data = panel().drop(index=[100, 101, 123])
    options = {"entity": "firm", "time": "t", "missing": "impute"}
    design = from_panel("a ~ center(x)", data, weights="w", **options)
    assert design.counts.tolist() == [6, 8, 7]
    assert not design.imputable.any()
    np.testing.assert_allclose(design.xs[0][2:, 1], data.x[:6] - data.x[:6].mean())
    np.testing.assert_array_equal(design.weights, np.arange(1, 9))
    by_time = from_panel("a ~ x", data, weights=np.arange(1, 9), **options)
    np.testing.assert_array_equal(by_time.weights, design.weights)
    data.loc[111, "w"] = 9
    with pytest.raises(DataError, match="at t 3: 4 for 'p' and 9 for 'q'"):
        from_panel("a ~ x", data, weights="w", **options)


def test_weights_follow_their_index_and_are_no_regressor():
    data = table()
    np.testing.assert_array_equal(
        from_formulas("a ~ x", data, weights=data.w[::-1]).weights, data.w
    )
    assert from_formulas("a ~ .", data, weights="w").terms == (("Intercept", "b", "x", "z"),)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": "x"}, DataError, "cannot be negative"),
        ({"weights": "ww"}, SpecificationError, "no column 'ww'"),
        ({"weights": np.full(30, np.inf)}, DataError, "infinite"),
        ({"weights": np.zeros(30)}, DataError, "all zero"),
        ({"weights": ["heavy"] * 30}, DataError, "must be numbers"),
        ({"weights": [1, 2]}, DataError, "2 weights for 30 rows"),
        ({"weights": pd.Series(np.ones(30))}, DataError, "different index"),
        ({"weights": 2.0}, SpecificationError, "one-dimensional"),
        ({"missing": "imputed"}, SpecificationError, "impute"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        from_formulas(EQUATIONS, table(), **options)


@pytest.mark.parametrize("df", [0, -1, np.inf, np.nan, "4", True, 1e9])
def test_bad_degrees_of_freedom_are_refused(df):
    with pytest.raises(SpecificationError, match="df must be"):
        noise.StudentT(df)


def test_checks_count_the_observed_rows_only():
    def check(**columns):
        design = from_formulas(EQUATIONS, table().assign(**columns), missing="impute")
        check_design(design, flat=True)
        check_proper(design)

    a, b, x, row = table().a, table().b, table().x, np.arange(30)
    with pytest.raises(DataError, match="observed on no row"):
        check(a=np.nan)
    with pytest.raises(DataError, match="too few rows: 2 for 2"):
        check(a=a.where(row < 2))
    with pytest.raises(DataError, match="constant on the 10 rows"):
        check(a=np.where(row < 10, 3.0, np.nan))
    with pytest.raises(DataError, match="collinear"):
        check(a=a.where(row < 10), x=x.where(row >= 10, 1.0))
    with pytest.raises(ImproperPosteriorError, match="sum to one"):
        check(b=(1 - a).where(row > 3))
    with pytest.raises(ImproperPosteriorError, match="4 jointly observed rows"):
        check(a=a.where(row < 19), b=b.where(row >= 15))
    check(a=a.where(row < 20), b=b.where(row >= 15))
    with (
        pytest.warns(MissingDataWarning, match="'a' with 'b'"),
        pytest.raises(ImproperPosteriorError, match="no row observes all"),
    ):
        check(a=a.where(row < 15), b=b.where(row >= 15))


def test_ties_are_refused_from_fernandez_and_steels_bound():
    """For a location, s ties among n rows need df > (s - 1) / (n - s)."""
    design = from_formulas("a ~ 1", table().assign(a=lambda d: d.a.where(d.index > 120, 2.0)))
    check_ties(design, 20 / 9 + 0.01, 0.0)
    with pytest.raises(ImproperPosteriorError, match="21 rows have the same response in 'a'"):
        check_ties(design, 20 / 9 - 0.01, 0.0)
