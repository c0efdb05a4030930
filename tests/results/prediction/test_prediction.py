from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from predictive_oracles import (
    OMEGA,
    exact_sample,
    fit_of,
    fixed_fit,
    least_squares,
    log_evidence,
    next_row,
    simulate,
)
from scipy import stats

import jaxsur
from jaxsur import DataError, MissingDataWarning, SamplingWarning, SpecificationError
from jaxsur.results.prediction import predictive
from jaxsur.results.prediction.distribution import RowDistribution
from jaxsur.results.prediction.row_draws import Cells, Density, Prediction, RowDraws, Stream
from jaxsur.spec import build

N = 25
ALL_Y, ALL_X = simulate(N + 4)
Y, X, NEW_Y, NEW_X = ALL_Y[:N], ALL_X[:N], ALL_Y[N:], ALL_X[N:]
DESIGN = build.from_arrays(Y, [X] * 3)


@pytest.fixture(scope="module", params=[1.0, 1.4], ids=["equal", "weighted"])
def fit(request):
    return fit_of(DESIGN, exact_sample(Y, X, 20_000, inflation=request.param))


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    n = 40
    return pd.DataFrame(
        {
            "a": rng.lognormal(size=n),
            "b": rng.normal(size=n),
            "x": rng.uniform(0, 10, n),
            "z": rng.normal(size=n),
            "g": np.resize(["u", "v", "w"], n),
            "k": np.resize([1, 2, 3, 4], n),
            "c": pd.Categorical(np.resize([5, 6, 6, 7, 7], n), [7, 6, 5]),
            "flag": rng.random(n) < 0.5,
        },
        index=100 + np.arange(n),
    )


@pytest.fixture(scope="module")
def rich(table):
    formulas = {
        "a": "log(a) ~ bs(x, df=4) + g + flag",
        "b": "b ~ scale(z):g + C(k) + poly(x, 2) + c",
    }
    return fixed_fit(build.from_formulas(formulas, table))


def means(fit, *args, **options):
    return fit.predict(*args, **options).expected.draws[0]


def test_joint_density_is_the_matrix_t(fit):
    w = np.array([1.0, 0.5, 2.0, 3.0])
    prediction = fit.predict([NEW_X] * 3, weights=w)
    score = prediction.score(NEW_Y)
    exact = log_evidence(ALL_Y, ALL_X, np.append(np.ones(N), w)) - log_evidence(Y, X)
    assert abs(score["log_density"] - exact) < 4 * score["mcse"] < 0.1
    assert prediction.log_density(NEW_Y) == score["log_density"]


def test_rows_follow_the_multivariate_t(fit):
    prediction = fit.predict([NEW_X] * 3)
    scores, summary = prediction.score(NEW_Y, by_row=True), prediction.summary()
    for t in range(4):
        centre, scale, df = next_row(Y, X, NEW_X[t])
        exact = stats.multivariate_t(centre, scale, df).logpdf(NEW_Y[t])
        assert abs(scores["log_density"][t] - exact) < 4 * scores["mcse"][t]
        row, spread = summary.loc[t], np.sqrt(np.diag(scale))
        assert (abs(row["mean"] - centre) < 4 * row["mcse"]).all()
        mass = stats.t.cdf(row["q97.5"], df, centre, spread)
        assert (abs(mass - 0.975) < 4 * np.sqrt(0.975 * 0.025 / row["ess"].min())).all()
        z = np.linalg.solve(np.linalg.cholesky(scale), (prediction.draws[:, t] - centre).T)
        assert stats.kstest((z**2).sum(axis=0)[:4000] / 3, stats.f(3, df).cdf).pvalue > 1e-3


def test_monte_carlo_error_is_the_spread_over_seeds():
    fits = [fit_of(DESIGN, exact_sample(Y, X, 1500, seed, 1.2)) for seed in range(50)]
    scores = pd.DataFrame([fit.predict([NEW_X[:2]] * 3).score(NEW_Y[:2]) for fit in fits])
    assert scores["log_density"].std() / scores["mcse"].mean() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("update", [False, True])
def test_one_response_given_the_others(fit, update):
    # With shared regressors, the given responses say nothing of this regression's parameters.
    y, given = NEW_Y[0], {"y0": NEW_Y[0, 0], "y2": [NEW_Y[0, 2]]}
    centre, scale, df = next_row(Y, X, NEW_X[0])
    prediction = fit.predict([NEW_X[:1]] * 3, given=given, update=update)
    margin = stats.multivariate_t(centre[::2], scale[::2, ::2], df)
    exact = stats.multivariate_t(centre, scale, df).logpdf(y) - margin.logpdf(y[::2])
    score = prediction.score(y[1:2])
    assert abs(score["log_density"] - exact) < 4 * score["mcse"]
    mean = centre[1] + scale[1, ::2] @ np.linalg.solve(scale[::2, ::2], (y - centre)[::2])
    row = prediction.expected.summary().loc[0, "y1"]
    assert abs(row["mean"] - mean) < 4 * row["mcse"]
    assert (prediction.draws[:, 0, ::2] == y[::2]).all()
    with pytest.raises(DataError, match="was given"):
        prediction.log_density(y + 1)


def test_update_lets_given_responses_inform_other_rows(fit):
    high = NEW_Y[0, 0] + 2
    prediction = fit.predict([NEW_X[:2]] * 3, given={"y0": [high, np.nan]}, update=True)
    exact = NEW_X[1] @ least_squares(np.append(Y[:, :1], [[high]], axis=0), ALL_X[: N + 1])[0][:, 0]
    row = prediction.expected.summary().loc[1, "y0"]
    stale = NEW_X[1] @ least_squares(Y, X)[0][:, 0]
    assert abs(row["mean"] - exact) < 4 * row["mcse"] < abs(stale - exact)


def test_student_rows_with_weights_and_given_responses():
    fit = fixed_fit(DESIGN, 20_000, df=4.0, omega=OMEGA)
    centre, xs = NEW_X[0] @ least_squares(Y, X)[0], [NEW_X[:1]] * 3
    free = fit.predict(xs, weights=4)
    law = stats.multivariate_t(centre, OMEGA / 4, 4)
    assert free.log_density(NEW_Y[0]) == pytest.approx(law.logpdf(NEW_Y[0]))
    assert stats.kstest(free.draws[:, 0, 0], stats.t(4, centre[0], 0.5).cdf).pvalue > 1e-3

    draws = fit.predict(xs, weights=4, given={"y2": centre[2] + 2, "y1": centre[1]}).draws[:, 0, 0]
    grid = np.linspace(-40, 40, 40_001)
    mass = law.pdf(centre + np.column_stack([grid, 0 * grid, 0 * grid + 2])).cumsum()
    uniform = np.interp(draws - centre[0], grid, mass / mass[-1])
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def test_a_law_may_have_a_scale_for_each_row():
    w, y = np.array([1.0, 0.5, 2.0, 3.0]), np.where(np.eye(4, 3), np.nan, NEW_Y)
    shared = RowDistribution(np.zeros((1, 4, 3)), OMEGA[None], w)
    own = RowDistribution(shared.mean, (OMEGA / w[:, None, None])[None], np.ones(4))
    np.testing.assert_allclose(own.log_density(y), shared.log_density(y))
    np.testing.assert_allclose(
        *(law.complete(y, np.random.default_rng(0)) for law in (own, shared))
    )


def test_prediction_from_plain_draws():
    centres = np.random.default_rng(0).normal(size=(5000, 2, 1))
    density = Density(lambda y, joint: [stats.norm.logpdf(y, centres)[..., 0]], np.zeros(5000))
    cells = Cells(pd.Index([7, 8]), ("a",), np.ones((2, 1), bool))
    expected = RowDraws(cells, Stream(lambda: [centres], 5000))
    noisy = Stream(lambda: [centres + 1], 5000)
    prediction = Prediction(cells, noisy, expected=expected, density=density)
    score = prediction.score([0.5, -1])
    exact = stats.norm.logpdf([0.5, -1], scale=2**0.5).sum()
    assert abs(score["log_density"] - exact) < 4 * score["mcse"]
    assert prediction.summary().loc[(8, "a"), "mean"] == pytest.approx(centres[:, 1].mean() + 1)
    assert "a[8]" in str(prediction)


def test_seeds_counts_and_blocks(fit, monkeypatch):
    xs = [NEW_X] * 3
    first = fit.predict(xs, draws=50)
    assert first.draws.shape == (50, 4, 3)
    np.testing.assert_array_equal(first.draws, fit.predict(xs, draws=50).draws)
    assert (first.draws != fit.predict(xs, draws=50, seed=1).draws).all()
    summary, value = first.expected.summary(), first.log_density(NEW_Y)
    np.testing.assert_allclose(summary["mean"], first.expected.draws.mean(axis=0).ravel())
    monkeypatch.setattr(predictive, "_BLOCK", 1)
    pd.testing.assert_frame_equal(first.expected.summary(), summary)
    assert first.log_density(NEW_Y) == pytest.approx(value)
    with pytest.raises(jaxsur.ResourceError):
        fit.predict(xs, draws=10**13)


def test_density_of_bad_or_surprising_responses(fit):
    prediction = fit.predict([NEW_X[:1]] * 3)
    with pytest.warns(SamplingWarning, match="A few draws carry the joint"):
        prediction.log_density(NEW_Y[0] + 30)
    gap = [NEW_Y[0, 0], np.nan, np.nan]
    for y, message in [(gap, "missing for 'y1'"), (NEW_Y, "shape"), ([0, np.inf, 0], "infinite")]:
        with pytest.raises(DataError, match=message):
            prediction.log_density(y)
    centre, scale, df = next_row(Y, X, NEW_X[0])
    score = prediction.score(gap, skip_missing=True)
    exact = stats.t.logpdf(gap[0], df, centre[0], scale[0, 0] ** 0.5)
    assert abs(score["log_density"] - exact) < 4 * score["mcse"]


def test_residuals(fit):
    residuals, beta = fit.residuals(), fit.draws["beta"].reshape(-1, 3, 2)
    np.testing.assert_allclose(residuals.draws, Y - X @ beta.swapaxes(1, 2), atol=1e-12)
    summary = residuals.summary()
    exact = (Y - X @ least_squares(Y, X)[0]).ravel()
    assert (abs(summary["mean"] - exact) < 4 * summary["mcse"]).all()
    observed = ~np.eye(N, 3, dtype=bool)
    partial = fixed_fit(replace(DESIGN, observed=observed)).residuals()
    np.testing.assert_array_equal(np.isnan(partial.draws[0]), ~observed)
    assert len(partial.summary()) == observed.sum()


@pytest.mark.parametrize("rows", [[3], [9, 0, 6], [5, 5, 1]])
def test_new_rows_reuse_centres_knots_and_levels(rich, table, rows):
    new = table.iloc[rows].drop(columns=["a", "b"])
    np.testing.assert_allclose(means(rich, new), means(rich)[rows])
    assert list(rich.predict(new).index) == list(new.index)
    plain = pl.DataFrame({name: new[name].tolist() for name in new})
    np.testing.assert_allclose(means(rich, plain), means(rich)[rows])
    recoded = new.astype({"g": pd.CategoricalDtype(["w", "other", "v", "u"]), "k": float})
    np.testing.assert_allclose(means(rich, recoded), means(rich)[rows])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("g", "new", "'g' has the level 'new' in row 101"),
        ("k", 9, r"C\(k\) has the level 9 in row 101"),
        ("c", 8, "'c' has the level 8 in row 101"),
        ("g", None, "'g' is missing in row 101"),
        ("z", np.nan, "'z' is missing in row 101"),
        ("z", np.inf, "'z' is infinite .* row 101"),
        ("z", "text", "'z'"),
        ("flag", "text", "'flag'"),
        ("x", 11.0, r"11 in row 101 lies outside the range of the spline bs\(x"),
    ],
)
def test_bad_new_values_are_named(rich, table, column, value, message):
    new = table.iloc[:2].assign(**{column: [table[column].iloc[0], value]})
    with pytest.raises(DataError, match=message):
        rich.predict(new)


def test_bad_requests(rich, table, fit):
    pooled = fixed_fit(build.from_formulas("b ~ I(x - x.mean())", table))
    for call, message in [
        (lambda: rich.predict(table.drop(columns="z")), "no column 'z'"),
        (lambda: rich.predict(table, given="c"), "no equation 'c'"),
        (lambda: rich.predict(table, given=["a", "b"]), "none is left"),
        (lambda: rich.predict(table, given={"b": table["b"][::-1]}), "not indexed like"),
        (lambda: rich.predict(table, weights="z"), "must be positive"),
        (lambda: rich.predict(table, weights=[1, 2]), "each of the 40 rows"),
        (lambda: rich.predict(table[:3]).log_density(table[3:6]), "cannot be matched"),
        (lambda: pooled.predict(table), r"x.mean\(\) would be computed afresh"),
        (lambda: fit.predict(NEW_X), "list of 3 arrays"),
        (lambda: fit.predict([NEW_X, NEW_X, NEW_X[:2]]), r"xs\[2\] has shape"),
        (lambda: fit.predict([NEW_X * np.nan] * 3), r"xs\[0\] is nan"),
    ]:
        with pytest.raises((DataError, SpecificationError), match=message):
            call()


def test_responses_are_read_from_a_table(rich, table):
    new = table[:5]
    y, prediction = np.column_stack([np.log(new["a"]), new["b"]]), rich.predict(new, weights="x")
    exact = stats.norm.logpdf(y, means(rich, new), new[["x"]] ** -0.5)
    for form in (y, new, new[::-1], table, new[["a", "b"]].to_dict("list")):
        assert prediction.log_density(form) == pytest.approx(exact.sum())
    conditional = rich.predict(new, given="a", weights="x")
    np.testing.assert_allclose(conditional.draws[0, :, 0], y[:, 0])
    np.testing.assert_allclose(conditional.log_density(new[["b"]], by_row=True), exact[:, 1])


def test_lags_read_earlier_new_rows(table):
    with pytest.warns(MissingDataWarning):
        fit = fixed_fit(
            build.from_formulas(["b ~ lag(b) + center(lag(x, 2))", "a ~ lag(g)"], table)
        )
    new = table[10:15].copy()
    new.loc[114, ["b", "x"]] = np.nan
    with pytest.warns(MissingDataWarning, match="2 of the 5 new rows"):
        prediction = fit.predict(new)
    assert list(prediction.index) == [112, 113, 114]
    np.testing.assert_allclose(prediction.expected.draws[0], means(fit)[10:13])
    with pytest.raises(DataError, match="no new row has its lags"):
        fit.predict(new[:2])


def test_panels():
    data = jaxsur.datasets.load("grunfeld")
    options = {"entity": "firm", "time": "year"}
    fit = fixed_fit(build.from_panel("invest ~ scale(value) + capital", data, **options))
    labels = fit._design.labels
    late = data[data["firm"].isin([labels[1], labels[3]]) & (data["year"] > 1951)]
    new = late.assign(year=late["year"] + 10)[1:][::-1]
    prediction, expected = fit.predict(new.drop(columns="invest")), means(fit)[-3:, [1, 3]]
    expected[0, 0] = np.nan
    assert prediction.labels == (labels[1], labels[3])
    assert list(prediction.index) == [1962, 1963, 1964]
    np.testing.assert_allclose(prediction.expected.draws[0], expected)
    assert len(prediction.summary()) == 5
    wide = new.pivot(index="year", columns="firm", values="invest")
    exact = np.nansum(stats.norm.logpdf(wide[list(prediction.labels)], expected))
    assert prediction.log_density(new) == pytest.approx(exact)
    assert prediction.log_density(wide) == pytest.approx(exact)
    with pytest.raises(DataError, match="no equation for firm 'Acme'"):
        fit.predict(new[:1].assign(firm="Acme"))
    with pytest.raises(DataError, match="Duplicate"):
        fit.predict(pd.concat([new, new]))

    with pytest.warns(MissingDataWarning):
        fit = fixed_fit(build.from_panel("invest ~ lag(value)", data, **options))
    with pytest.warns(MissingDataWarning, match="only supply lags"):
        np.testing.assert_allclose(means(fit, late[::-1]), means(fit)[-2:, [1, 3]])
    with pytest.raises(DataError, match="jumps from 1962 to 1964"):
        fit.predict(new[new["year"] != 1963])


@pytest.mark.slow
def test_intervals_cover_held_out_rows():
    """Intervals from point estimates fail the same check."""
    hits, plug_in = [], []
    for seed in range(150):
        y, x = simulate(50, seed)
        y[:, 1] += x[:, 1]  # so that the second equation needs no slope
        old, new = ([part, part[:, :1], part] for part in (x[:30], x[30:]))
        fit = jaxsur.SUR.from_arrays(y[:30], old).fit(1000, seed=seed)
        prediction = fit.predict(new)
        low, high = np.quantile(prediction.draws, [0.05, 0.95], axis=0)
        hits.append(np.mean((low < y[30:]) & (y[30:] < high)))
        errors = y[30:] - prediction.expected.draws.mean(axis=0)
        spread = fit.residuals().draws.mean(axis=0).std(axis=0)
        plug_in.append(np.mean(abs(errors) < stats.norm.ppf(0.95) * spread))
    print(np.mean(hits), np.mean(plug_in), stats.sem(hits))
    assert abs(np.mean(hits) - 0.9) < 4 * stats.sem(hits)
    assert abs(np.mean(plug_in) - 0.9) > 4 * stats.sem(plug_in)
