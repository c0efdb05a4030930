import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxsur import datasets
from jaxsur.errors import DataError, MissingDataWarning, SpecificationError
from jaxsur.spec.build import from_arrays, from_formulas, from_panel


@pytest.fixture
def data():
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (12, 4)), columns=list("ywxz"))
    return frame.assign(g=list("abc") * 4, k=[1, 2] * 6)


def panel(frame, formula="invest ~ value + capital"):
    return from_panel(formula, frame, entity="firm", time="year")


def test_equations_have_their_own_regressors(data):
    design = from_formulas({"a": "y ~ x + g", "b": "log(w) ~ 0 + np.sqrt(z):x"}, data)
    assert design.terms == (("Intercept", "x", "g[T.b]", "g[T.c]"), ("np.sqrt(z):x",))
    assert design.formulas[0] == "y ~ x + g"
    assert_array_equal(design.y, np.c_[data.y, np.log(data.w)])
    assert_array_equal(design.xs[0], np.c_[np.ones(12), data.x, data.g == "b", data.g == "c"])
    assert_allclose(design.xs[1][:, 0], np.sqrt(data.z) * data.x)


def test_lists_strings_dots_and_no_regressors(data):
    design = from_formulas(["y ~ 0", "log(w) ~ 1"], data)
    assert design.labels == ("y", "log(w)")
    assert [x.shape[1] for x in design.compressed.xs] == [0, 1]
    assert from_formulas("y ~ .", data[["y", "x", "z"]]).terms == (("Intercept", "x", "z"),)


@pytest.mark.parametrize(
    "convert", [dict, pl.DataFrame, lambda c: pd.DataFrame(c).convert_dtypes()]
)
def test_other_tables_agree_with_pandas(data, convert):
    columns = {name: data[name].tolist() for name in data} | {"b": [True, False, False] * 4}
    for row, name in enumerate("xgkb"):
        columns[name][row] = None
    formula = "y ~ x + g + C(k) + b"
    with pytest.warns(MissingDataWarning, match="4 of 12"):
        design = from_formulas(formula, convert(columns))
    expected = from_formulas(formula, data.assign(b=[True, False, False] * 4)[4:])
    assert design.terms == expected.terms
    assert_array_equal(design.xs[0], expected.xs[0])


def test_awkward_names(data):
    data = data.rename(columns={"y": "café sales", "x": "prix d'été", "z": "C", "w": "größe"})
    design = from_formulas("`café sales` ~ log(größe) + C + `prix d'été`", data)
    assert design.coefficient_names[1:] == (
        "café sales[log(größe)]",
        "café sales[C]",
        "café sales[prix d'été]",
    )


@pytest.mark.parametrize("name", ["unit price", "prix d'été", "2020", "a.b"])
def test_awkward_names_inside_transforms(data, name):
    design = from_formulas(f"y ~ 0 + center(log(`{name}`))", data.rename(columns={"x": name}))
    assert design.terms == ((f"center(log({name}))",),)
    assert_allclose(design.xs[0][:, 0], np.log(data.x) - np.log(data.x).mean())


def test_names_that_need_quoting_get_a_hint(data):
    data = data.rename(columns={"y": "yield", "x": "unit price"})
    with pytest.raises(SpecificationError, match=r"write Q\('yield'\)"):
        from_formulas("log(yield) ~ z", data)
    with pytest.raises(SpecificationError, match="backticks round `unit price`"):
        from_formulas("w ~ unit price", data)
    design = from_formulas(["yield ~ z", "log(Q('yield')) ~ z", "log(`yield`) ~ z"], data)
    assert_allclose(np.log(design.y[:, [0, 0]]), design.y[:, 1:])


def test_integers_do_not_overflow(data):
    design = from_formulas(
        "y ~ 0 + I(k**3)", data.assign(k=np.int32(2000) + np.arange(12, dtype="i4"))
    )
    assert design.xs[0][0, 0] == 8e9


@pytest.mark.parametrize("lagged", ["", " + lag(z)"])
@pytest.mark.parametrize(
    "term", ["scale(x)", "center(log(x))", "bs(x, df=4)", "cr(x, df=3)", "poly(x, 2)", "g", "C(g)"]
)
def test_transforms_and_levels_learn_from_the_rows_kept(data, term, lagged):
    data.loc[3, "x"] = np.nan
    data.loc[5, ["w", "x", "g"]] = [np.nan, 50.0, "rare"]
    data["g"] = data.g.astype("category")
    data["unused"] = np.nan
    with pytest.warns(MissingDataWarning, match=f"{3 if lagged else 2} of 12") as caught:
        design = from_formulas([f"y ~ {term}", f"w ~ x{lagged}", f"z ~ {term}{lagged}"], data)
    assert len(caught) == 1
    expected = from_formulas(f"y ~ {term}", data.loc[design.index])
    width = expected.xs[0].shape[1]
    assert_allclose(design.xs[0], expected.xs[0], atol=1e-12)
    assert_allclose(design.xs[2][:, :width], expected.xs[0], atol=1e-12)
    assert design.xs[2].shape[1] == width + bool(lagged)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.sets(st.integers(0, 19), max_size=3), st.sampled_from([-2, 1, 3]))
def test_lags_reach_across_dropped_rows(holes, lag):
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(20, 2)), columns=["y", "x"])
    frame.loc[list(holes), "y"] = np.nan
    expected = frame.assign(a=frame.y.shift(lag), b=frame.x.diff().shift()).dropna()
    with pytest.warns(MissingDataWarning):
        design = from_formulas(f"y ~ 0 + lag(y, {lag}) + lag(x.diff())", frame)
    assert_array_equal(design.xs[0], expected[["a", "b"]])
    assert design.index.equals(expected.index)
    assert design.dropped == 20 - len(expected)


def test_fitted_specs_keep_their_centres(data):
    design = from_formulas("y ~ center(x) + g", data)
    again = design.regressor_specs[0].get_model_matrix(data[:2])
    assert_allclose(again.to_numpy(dtype=float), design.xs[0][:2])


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ("y ~ scale(xx)", "no column 'xx'. Did you mean 'x'"),
        ("y ~ lgo(x)", "no function 'lgo'"),
        ("y ~ x +", "cannot read"),
        ("y ~ log(x", "cannot read"),
        ("y ~ log(x z)", "cannot read"),
        ("y ~", "must have the form"),
        ("x + z", "must have the form"),
        ("y ~ x | z", "must have the form"),
        ("y + w ~ x", "exactly one response"),
        ("C(k) ~ x", "one column of numbers"),
        ("y ~ lag(x, k)", "whole number"),
        ("y ~ log(g)", "cannot evaluate"),
        (["y ~ x", "y ~ z"], "label 'y'"),
        ({1: "y ~ x", "1": "w ~ z"}, "label '1'"),
        ({"a": 3}, "is a string"),
        ([], "no equations"),
        (None, "must be"),
    ],
)
def test_bad_equations(data, equations, message):
    with pytest.raises(SpecificationError, match=message):
        from_formulas(equations, data)


@pytest.mark.parametrize(
    ("formula", "value", "message"),
    [
        ("y ~ x", "oops", "'x' looks numeric but has the text 'oops' in row 7"),
        ("x ~ y", "1,5", "'1,5' in row 7"),
        ("y ~ x", np.inf, r"'x' is infinite \(inf\) in row 7"),
        ("y ~ log(x)", 0.0, r"log\(x\) is -inf in row 7"),
        ("log(x) ~ y", -1.0, r"log\(x\) is nan in row 7"),
        ("y ~ C(np.sqrt(x))", -1.0, "undefined"),
        ("y ~ C(g, levels=['a', 'b'])", 1.0, "'c' is not among the levels"),
        ("g ~ x", 1.0, "response 'g' must be numeric"),
        ("y ~ lag(x, 12)", 1.0, "No rows are left"),
    ],
)
def test_bad_values(data, formula, value, message):
    data["x"] = [value if row == 7 else x for row, x in enumerate(data.x)]
    with pytest.raises(DataError, match=message):
        from_formulas(formula, data)


def test_bad_tables(data):
    for table, message in [
        (data.rename(columns={"z": "x"}), "more than one column"),
        (data.assign(x=[f"{x:.2f}".replace(".", ",") for x in data.x]), "looks numeric"),
        (data.assign(x=pd.date_range("2000", periods=12)), "Convert it to numbers"),
        (data[:0], "no rows"),
        (data.to_numpy(), "must be a pandas or polars"),
        ({"y": [1, 2], "x": [1]}, "same length"),
        ({"y": [1, 2], "x": 1}, "one-dimensional"),
        ({"y": data.y, "x": data.x[::-1]}, "different index"),
    ]:
        with pytest.raises(DataError, match=message):
            from_formulas("y ~ x", table)
    with pytest.raises(SpecificationError, match="two terms are named 'Intercept'"):
        from_formulas("y ~ Intercept", data.assign(Intercept=data.x))


def test_designs_own_their_data():
    values = np.random.default_rng(0).normal(size=(6, 2))
    before = values.copy()
    frame = pd.DataFrame(values, columns=["y", "x"], copy=False)
    designs = [from_formulas("y ~ 0 + x", frame), from_arrays(values[:, :1], [values[:, 1:]])]
    values[:] = 0
    for design in designs:
        assert_array_equal(np.c_[design.y, design.xs[0]], before)
        assert not design.y.flags.writeable
        assert not design.xs[0].flags.writeable


def test_panel_rows_are_aligned_on_time():
    long = datasets.load("grunfeld").sample(frac=1, random_state=0)
    wide = long.pivot(index="year", columns="firm")
    columns = {name: long[name].tolist() for name in long}
    for table in (long, long.set_index(["firm", "year"]), pl.DataFrame(columns)):
        design = panel(table)
        assert design.labels == tuple(long.firm.unique())
        assert list(design.index) == list(range(1935, 1955))
        assert_array_equal(design.y, wide.invest[list(design.labels)])
        assert_array_equal(design.xs[3][:, 2], wide.capital[design.labels[3]])
    assert (design.entity, design.time) == ("firm", "year")


def test_a_panel_lag_crosses_neither_entities_nor_gaps():
    long = datasets.load("grunfeld").drop(index=25)  # Chrysler in 1940
    with pytest.warns(MissingDataWarning, match="3 of 20.*Chrysler"):
        design = panel(long, "invest ~ lag(value)")
    assert set(range(1935, 1955)) - set(design.index) == {1935, 1940, 1941}
    wide = long.pivot(index="year", columns="firm", values="value").shift().loc[design.index]
    for label, x in zip(design.labels, design.xs, strict=True):
        assert_array_equal(x[:, 1], wide[label])


def test_bad_panels():
    long = datasets.load("grunfeld")
    with pytest.raises(DataError, match="Duplicate rows for firm 'Chrysler' at year 1940"):
        panel(pd.concat([long, long[25:26]]))
    with pytest.raises(DataError, match="'year' is missing in row 3"):
        panel(long.assign(year=long.year.mask(long.index == 3)))
    with pytest.raises(DataError, match="order of time"):
        panel(long.assign(year="Jan " + long.year.astype(str)), "invest ~ lag(value)")
    with pytest.raises(SpecificationError, match="Did you mean 'firms'"):
        panel(long.rename(columns={"firm": "firms"}))


def test_arrays():
    y, x = np.random.default_rng(0).normal(size=(2, 6, 2))
    x[4, 1] = np.nan
    with pytest.warns(MissingDataWarning, match="1 of 6"):
        design = from_arrays(y, [x, np.arange(6)])
    assert design.coefficient_names == ("y0[x0]", "y0[x1]", "y1[x0]")
    assert_array_equal(design.y, np.delete(y, 4, axis=0))
    assert_array_equal(design.xs[1][:, 0], [0, 1, 2, 3, 5])
    for xs, message in [
        ([y], "2 equations"),
        (y, "must be a list"),
        ([y, y[:5]], r"xs\[1\] has 5 rows"),
        ([y, y[None]], "must have shape"),
        ([y, y.astype(str)], "not text"),
        ([y, y * np.inf], "infinite"),
    ]:
        with pytest.raises(DataError, match=message):
            from_arrays(y, xs)


def test_compression_keeps_inner_products():
    y, x = np.random.default_rng(0).normal(size=(2, 200_000, 2))
    small = from_arrays(y, [x, x[:, :1]]).compressed
    rotated = np.c_[small.y, *small.xs, small.constant]
    full = np.c_[y, x, x[:, 0], np.ones(len(y))]
    assert_allclose(rotated.T @ rotated, full.T @ full, rtol=1e-9)


@pytest.mark.parametrize("shared", [False, True])
def test_building_needs_less_than_twice_the_memory_of_the_data(shared):
    names = [[f"x{0 if shared else j}_{k}" for k in range(10)] for j in range(10)]
    columns = sorted({name for own in names for name in own}) + [f"y{j}" for j in range(10)]
    values = np.random.default_rng(0).random((100_000 if shared else 30_000, len(columns)))
    frame = pd.DataFrame(values, columns=columns)
    from_formulas("y0 ~ 1", frame)  # imports formulaic
    tracemalloc.start()
    try:
        from_formulas([f"y{j} ~ {' + '.join(own)}" for j, own in enumerate(names)], frame)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * values.nbytes
