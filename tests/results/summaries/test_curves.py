from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import BSpline

import jaxsur
from jaxsur import DataError, SamplingWarning, SpecificationError
from jaxsur.results.families.structural import StructuralFit
from jaxsur.runtime.sample import Sample
from jaxsur.spec import build

N = 40


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z = rng.uniform(1, 5, N), rng.normal(2, 1, N)
    y = np.sin(x) + z + 0.3 * rng.normal(size=N)
    columns = {"x": x, "z": z, "y": y, "g": ["a", "b"] * (N // 2), "k": np.arange(N) % 3}
    return pd.DataFrame(columns | {"my x": x, "t": np.arange(N) // 2})


def given(design, beta=None, log_weights=None, **others):
    """A fit of known draws, which needs no sampler."""
    if beta is None:
        beta = np.random.default_rng(1).normal(size=(2000, len(design.coefficient_names)))
    m = len(design.labels)
    values = {"beta": beta, "omega": np.tile(np.eye(m), (len(beta), 1, 1)), **others}
    sample = Sample(values, np.zeros(len(beta)) if log_weights is None else log_weights)
    return jaxsur.Fit(design, sample, method="given", reason="", seed=0, prior="")


def test_bands_are_the_t_bands_of_a_single_regression(data):
    draws = 40_000
    fit = jaxsur.SUR("y ~ bs(x, df=4) + z", data).fit(draws, seed=0)
    x, grid = data["x"].to_numpy(), np.linspace(data["x"].min(), data["x"].max(), 7)
    knots = np.r_[[x.min()] * 4, np.median(x), [x.max()] * 4]
    rows = np.c_[BSpline.design_matrix(x, knots, 3).toarray(), data["z"]]
    new = np.c_[BSpline.design_matrix(grid, knots, 3).toarray(), np.full(7, data["z"].mean())]
    estimate, (squares,), *_ = np.linalg.lstsq(rows, data["y"])
    df = N - 6
    covariance = squares / df * np.linalg.inv(rows.T @ rows)
    for centre, origin in ((None, 0), ("mean", rows.mean(axis=0)), (grid[2], new[2])):
        table, c = fit.curve("y", "x", 7, centre=centre), new - origin
        mean, scale = c @ estimate, np.sqrt(np.diag(c @ covariance @ c.T))
        np.testing.assert_allclose(table.index, grid)
        assert (abs(table["mean"] - mean) <= 4 * table["mcse"] + 1e-12).all()
        np.testing.assert_allclose(table["sd"], scale * np.sqrt(df / (df - 2)), 0.015, 1e-12)
        point = stats.t.ppf(0.975, df)
        error = np.sqrt(0.025 * 0.975 / table["ess"].min()) / stats.t.pdf(point, df) * scale
        assert (abs(table["q2.5"] - mean + point * scale) <= 4 * error + 1e-12).all()
        assert (abs(table["q97.5"] - mean - point * scale) <= 4 * error + 1e-12).all()


def test_weighted_simultaneous_band_is_working_and_hotellings(data):
    # Draws of N(0.3, 1.5²), weighted to be standard normal.
    beta = np.random.default_rng(2).normal(0.3, 1.5, size=(60_000, 2))
    log_weights = (stats.norm.logpdf(beta) - stats.norm.logpdf(beta, 0.3, 1.5)).sum(axis=1)
    fit = given(build.from_formulas("y ~ x", data), beta, log_weights)
    grid = np.tan(np.linspace(-1.55, 1.55, 41))
    table = fit.curve("y", "x", grid, centre=None, simultaneous=0.9).div(np.hypot(1, grid), axis=0)
    radius = np.sqrt(stats.chi2.ppf(0.9, 2))
    np.testing.assert_allclose(table[["lower", "upper"]], [[-radius, radius]] * 41, atol=0.04)
    np.testing.assert_allclose(table["q97.5"], 1.96, atol=0.04)
    np.testing.assert_allclose(table["mean"], 0, atol=0.02)


def test_a_curve_that_is_mostly_excluded_has_a_band_of_zero(data):
    beta = np.random.default_rng(3).normal(size=(2000, 3))
    beta[40:, 1:] = 0
    table = given(build.from_formulas("y ~ poly(x, 2)", data), beta).curves(5, simultaneous=0.95)
    assert (table[["lower", "upper", "q2.5", "q97.5"]] == 0).all(axis=None)
    assert (table["sd"] > 0).all()


@pytest.mark.parametrize(
    "terms",
    [
        "x + I(x**2)",
        "cr(x, df=4, constraints='center')",
        "bs(np.log(x), df=4)",
        "poly(x, 3)",
        "poly(x, 2, raw=True)",
        "bs(scale(x), df=4) + C(x > 3)",
        "log(x)",
        "center(x)",
        "bs(`my x`, df=4)",
        "poly(`my x`, 2)",
    ],
)
def test_range_and_centring(data, terms):
    design = build.from_formulas(f"y ~ z + {terms}", data)
    fit, name = given(design), "my x" if "my x" in terms else "x"
    np.testing.assert_allclose(fit.curve("y", name, 2).index, [data["x"].min(), data["x"].max()])
    part = design.xs[0][:, 2:] @ fit.draws["beta"].mean(axis=0)[2:]
    np.testing.assert_allclose(fit.curve("y", name, data["x"])["mean"], part - part.mean(), 0, 1e-9)


def test_interactions_are_held(data):
    design = build.from_formulas("y ~ g * bs(x, df=3) + z + x:z + C(k) + x:C(k)", data)
    fit = given(design)
    fitted = design.xs[0] @ fit.draws["beta"].mean(axis=0)
    for i in (4, 5):
        at = {name: data[name][i] for name in "gzk"}
        table = fit.curve("y", "x", [data["x"][i]], at=at)
        assert table["mean"].item() == pytest.approx(fitted[i] - fitted.mean())
    held = {"g": "a", "z": pytest.approx(data["z"].mean()), "k": 0}
    assert fit.curve("y", "x", 3).attrs["at"] == held
    assert fit.curves(3, at={"g": "b"}).attrs["at"] == {("y", "x"): held | {"g": "b"}}
    with pytest.raises(DataError, match="level 'c'"):
        fit.curve("y", "x", at={"g": "c"})


def test_lags_move_with_the_variable(data):
    with pytest.warns(jaxsur.MissingDataWarning):
        fit = given(build.from_formulas("y ~ x + lag(x, 2) + I(lag(x)**2)", data))
    _, a, b, c = fit.draws["beta"].mean(axis=0)
    grid = np.array([1.0, 4.0, 2.0])
    expected = (a + b) * grid + c * grid**2
    np.testing.assert_allclose(fit.curve("y", "x", grid, centre=0)["mean"], expected)


def test_each_entity_of_an_unbalanced_panel_has_its_own_curve(data):
    rows = data.iloc[3:]
    design = build.from_panel("y ~ bs(x, df=4) + z", rows, entity="g", time="t", missing="impute")
    fit = given(design)
    table = fit.curves(5)
    assert table.index.names == ["equation", "variable", "value"]
    assert len(table) == 10
    for j, label in enumerate(design.labels):
        x = rows["x"][rows["g"] == label]
        np.testing.assert_allclose(table.xs(label).loc["x"].index[[0, -1]], [x.min(), x.max()])
        beta = fit.draws["beta"].mean(axis=0)[6 * j + 1 : 6 * j + 5]
        part = design.xs[j][design.observed[:, j], 1:5] @ beta
        np.testing.assert_allclose(fit.curve(label, "x", x)["mean"], part - part.mean(), 0, 1e-12)


def test_structural_curves_show_no_moments_that_do_not_exist(data):
    rows = data.assign(w=np.random.default_rng(4).normal(size=N) + data["z"])
    model = jaxsur.SEM("y ~ poly(x, 2) + [z ~ w]", rows, prior=jaxsur.priors.Weak())
    sample = given(model._design)._sample
    options = {"method": "given", "reason": "", "seed": 0, "prior": "", "model": model}
    fit = StructuralFit(model._design, sample, **options)
    slope = fit.summary().loc["y[z]"]
    assert fit.curve("y", "z", [3], centre=1)["sd"].item() == pytest.approx(2 * slope["sd"])
    assert set(fit.curves(3).index.droplevel("value")) == {("y", "x"), ("z", "x")}
    fit._orders = {"y[z]": 1.0}
    with pytest.warns(SamplingWarning, match="lack a mean"):
        table = fit.curve("y", "z", [3], centre=1)
    assert table[["mean", "sd"]].isna().all(axis=None)
    assert table["q50"].item() == pytest.approx(2 * slope["q50"])
    assert fit.curve("y", "x", 3)["sd"].notna().all()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("q", "x"), {}, "no equation 'q'"),
        (("y", "xx"), {}, "Did you mean 'x'"),
        (("y", "g"), {}, "is a factor"),
        (("y", "z"), {}, "range of 'z'"),
        (("y", "t", [1]), {}, "computed afresh"),
        (("y", "x", [9]), {}, "outside the range"),
        (("y", "x", [np.nan]), {}, "finite numbers"),
        (("y", "x"), {"at": {"x": 1}}, "which the curve varies"),
        (("y", "x"), {"at": {"w": 1}}, "no term reads"),
        (("y", "x"), {"at": {"z": [1, 2]}}, "one value"),
        (("y", "x"), {"centre": "median"}, "centre must be"),
        (("y", "x"), {"simultaneous": 95}, "probability"),
    ],
)
def test_bad_requests(data, arguments, options, message):
    fit = given(build.from_formulas("y ~ bs(x, df=4) + g + I(z**2) + I(t - t.mean())", data))
    with pytest.raises(jaxsur.JaxsurError, match=message):
        fit.curve(*arguments, **options)


def test_models_without_curves(data):
    design = build.from_formulas(["y ~ x", "z ~ 1"], data)
    with pytest.raises(SpecificationError, match="No equation has a spline"):
        given(design).curves()
    with pytest.raises(SpecificationError, match="built from arrays"):
        given(replace(design, formulas=())).curves()
    with pytest.raises(SpecificationError, match="vary over time"):
        given(design, states=np.zeros((2000, 1, 1))).curve("y", "x")
