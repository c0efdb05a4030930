"""Forecasts of a vector autoregression, against statsmodels and dense normal algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxsur
from jaxsur import DataError, SamplingWarning, SpecificationError, priors
from jaxsur.models._windows import _padded
from jaxsur.results.prediction.benchmark import first_order
from jaxsur.results.prediction.evaluation import _standard_error
from jaxsur.results.prediction.normal_paths import NormalPaths
from jaxsur.runtime.batches import signature
from jaxsur.spec import autoregression, future

ROWS, NAN = 62, np.nan
FIXED = priors.Minnesota(tightness=0.3, sum_of_coefficients=1.0, unit_root=1.0)


def series(rows=ROWS + 4, seed=0):
    rng, y = np.random.default_rng(seed), np.zeros((rows, 2))
    for t in range(2, rows):
        y[t] = [1, 0.5] + [[0.7, 0.2], [-0.1, 0.9]] @ y[t - 1] - 0.1 * y[t - 2]
        y[t] += [[1, 0], [0.6, 0.8]] @ rng.standard_normal(2)
    quarters = pd.period_range("1990Q1", periods=rows, freq="Q").astype(str)
    return pd.DataFrame({"quarter": quarters, "a": y[:, 0], "b": y[:, 1], "t": np.arange(rows)})


DATA = series()
PAST, LATER = DATA[:ROWS], DATA[ROWS:]


def var(data=PAST, variables=("a", "b"), prior=None, **options):
    prior = prior or priors.Jeffreys()
    return jaxsur.BVAR(variables, data, lags=2, time="quarter", prior=prior, **options)


@pytest.fixture(scope="module")
def fit():
    return var().fit(4000, seed=1)


def dense(b, omega, history, rest, scales=None):
    """The mean and covariance of a stacked path, from (I - lags) y = known + errors."""
    (p, m), steps = history.shape, len(rest)
    lags = [b[:, 1 + k * m : 1 + (k + 1) * m] for k in range(p)]
    system = np.eye((p + steps) * m)
    system[p * m :] -= sum(np.kron(np.eye(p + steps, k=-k - 1), a) for k, a in enumerate(lags))[
        p * m :
    ]
    inverse = np.linalg.inv(system)[p * m :]
    mean = inverse @ np.r_[history.ravel(), (b[:, 0] + rest @ b[:, 1 + p * m :].T).ravel()]
    errors = np.kron(np.diag(np.ones(steps) if scales is None else scales**2), omega)
    return mean, inverse[:, p * m :] @ errors @ inverse[:, p * m :].T


def conditioned(mean, covariance, known):
    at = ~np.isnan(known.ravel())
    gain = np.linalg.solve(covariance[np.ix_(at, at)], covariance[at]).T
    return mean + gain @ (known.ravel() - mean)[at], covariance - gain @ covariance[at]


def log_density(mean, covariance, known):
    at = ~np.isnan(known.ravel())
    block, miss = covariance[np.ix_(at, at)], (known.ravel() - mean)[at]
    return -0.5 * (miss @ np.linalg.solve(block, miss) + np.linalg.slogdet(2 * np.pi * block)[1])


def by_draw(fit, history, rest, scales=None):
    values, weights = fit._sample.values, np.exp(fit._sample.log_weights)
    scales = [None] * len(weights) if scales is None else scales
    triples = zip(values["beta"], values["omega"], scales, strict=True)
    normals = [dense(b.reshape(2, -1), omega, history, rest, s) for b, omega, s in triples]
    return normals, weights / weights.sum()


@pytest.fixture(scope="module")
def normals(fit):
    return by_draw(fit, PAST[["a", "b"]].to_numpy()[-2:], np.zeros((4, 0)))


def agrees(prediction, normals, weights):
    """With the mean and sd of a mixture of normals, within 4.5 Monte Carlo errors."""
    means, variances = np.array([(m, np.diag(c)) for m, c in normals]).swapaxes(0, 1)
    mean = weights @ means
    sd = np.sqrt(np.maximum(weights @ (variances + (means - mean) ** 2), 0))
    table = prediction.summary()
    error = 4.5 * sd / np.sqrt(table["ess"].to_numpy()) + 1e-6
    assert (np.abs(table["mean"] - mean) < error).all()
    assert (np.abs(table["sd"] - sd) < error).all()


@pytest.mark.parametrize("seed", range(12))
def test_paths_are_the_dense_normal(seed):
    rng = np.random.default_rng(seed)
    m, p, steps, extra = (int(rng.integers(*r)) for r in ((1, 4), (1, 4), (2, 6), (0, 3)))
    units = 10.0 ** rng.integers(-3, 4, m)
    b = 0.4 * rng.standard_normal((m, 1 + m * p + extra)) * units[:, None]
    b[:, 1 : 1 + m * p] /= np.tile(units, p)
    root = (np.tril(rng.standard_normal((m, m)), -1) + np.eye(m)) * units[:, None]
    scales, history = rng.uniform(1, 3, steps), rng.standard_normal((p, m)) * units
    x = np.c_[np.ones(steps), rng.standard_normal((steps, m * p + extra))]
    mean, covariance = dense(b, root @ root.T, history, x[:, 1 + m * p :], scales)
    y = rng.standard_normal((steps, m)) * units
    known = np.where(rng.random(y.shape) < 0.5, y, NAN)
    known[0, : m if seed % 2 else 1], known[-1, -1] = y[0, : m if seed % 2 else 1], NAN

    def paths(draws):
        return NormalPaths(*(np.repeat(a[None], draws, 0) for a in (b, root, scales)), x, history)

    for cells in (y, known):
        assert paths(1).log_density(cells)[0] == pytest.approx(log_density(mean, covariance, cells))
    own = [np.where(np.arange(steps)[:, None] == h, y, NAN) for h in range(steps)]
    expected = [log_density(mean, covariance, each) for each in own]
    np.testing.assert_allclose(paths(1).marginals().log_density(y)[0], expected)
    mean, covariance = conditioned(mean, covariance, known)
    np.testing.assert_allclose(paths(1).complete(known, None).ravel(), mean, 1e-7)
    free, count = np.isnan(known.ravel()), 4000
    draws = paths(count).complete(known, rng).reshape(count, -1)
    z = np.linalg.solve(np.linalg.cholesky(covariance[np.ix_(free, free)]), (draws - mean).T[free])
    assert np.abs(z.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    assert np.abs(z @ z.T / count - np.eye(len(z))).max() < 4.5 * np.sqrt(2 / count)


def test_a_random_walk_given_its_end_is_a_brownian_bridge():
    count, x = 20_000, np.ones((4, 2))
    walk = [np.tile(a, (count, 1, 1)) for a in ([0.0, 1.0], [1.0])]
    paths = NormalPaths(*walk, np.ones((count, 4)), x, np.zeros((1, 1)))
    known = np.array([[NAN], [NAN], [NAN], [8]])
    np.testing.assert_allclose(paths.complete(known, None)[0, :, 0], [2, 4, 6, 8])
    variances = paths.complete(known, np.random.default_rng(0)).var(axis=0)[:, 0]
    np.testing.assert_allclose(variances, [0.75, 1, 0.75, 0], 4 * np.sqrt(2 / count))


def test_a_flat_prior_forecasts_as_statsmodels_does(fit):
    from statsmodels.tsa.api import VAR

    y = PAST[["a", "b"]].to_numpy()
    ols, forecast = VAR(y).fit(2), fit.forecast(4)
    assert forecast.index.tolist() == LATER["quarter"].tolist()
    table, point = forecast.expected.summary(), ols.forecast(y[-2:], 4).ravel()
    assert (np.abs(table["mean"] - point) < 4 * table["mcse"] + 1e-9)[:2].all()
    # Later steps hold products of coefficients, whose means differ from OLS's by O(1 / n).
    assert (np.abs(table["mean"] - point) < 0.1 * table["sd"]).all()
    x, last = ols.endog_lagged, np.r_[1, y[-1], y[-2]]
    df = len(x) - 5 - 1
    scale = ols.resid.T @ ols.resid * (1 + last @ np.linalg.solve(x.T @ x, last)) / df
    score = fit.forecast(1).score(LATER)
    exact = stats.multivariate_t(point[:2], scale, df).logpdf(LATER[["a", "b"]].iloc[0])
    assert abs(score["log_density"] - exact) < 4 * score["mcse"]


def test_forecasts_and_densities_are_the_dense_mixture(fit, normals):
    forecast, y = fit.forecast(4), LATER[["a", "b"]].to_numpy()
    agrees(forecast, *normals)
    last = np.where(np.arange(4)[:, None] == 3, y, NAN)
    for cells, found in (
        (y, forecast.log_density(y)),
        (last, forecast.log_density(y, by_row=True)),
    ):
        exact = logsumexp([log_density(*each, cells) for each in normals[0]], b=normals[1])
        assert np.ravel(found)[-1] == pytest.approx(exact)


@pytest.mark.slow
@pytest.mark.parametrize("update", [True, False])
def test_conditional_forecasts_are_the_dense_mixture(fit, normals, update):
    y = PAST[["a", "b"]].to_numpy()[-1] + [[1, 1.5], [1.5, 2.5], [2.5, 4], [2.5, 3]]
    known = np.full((4, 2), NAN)
    known[[0, 2], 1] = y[[0, 2], 1]
    each, weights = normals
    own = np.array([log_density(*normal, known) for normal in each])
    weights = weights * np.exp(own * update) / (weights @ np.exp(own * update))
    given = {"b": [known[0, 1], None, known[2, 1]]}
    forecast = fit.forecast(4, given=given, update=update)
    agrees(forecast, [conditioned(*normal, known) for normal in each], weights)
    assert (forecast.draws[:, 2, 1] == known[2, 1]).all()
    exact = logsumexp([log_density(*normal, y) for normal in each] - own, b=weights)
    assert forecast.log_density(y) == pytest.approx(exact)
    known[3] = y[3]
    exact = logsumexp([log_density(*normal, known) for normal in each] - own, b=weights)
    assert forecast.log_density(y, by_row=True).iloc[3] == pytest.approx(exact)


def test_the_ways_to_give_paths_agree(fit):
    quarters = LATER["quarter"].tolist()
    forms = [
        {"b": np.array([NAN, 2, 2, NAN])},
        pd.DataFrame({"b": [None, 2, 2]}),
        pd.DataFrame({"b": 2, "quarter": quarters[1:3]}),
        {"b": 2, "quarter": quarters[1:3]},
        {"b": pd.Series(2.0, pd.PeriodIndex(quarters[2:0:-1], freq="Q"))},
    ]
    first = fit.forecast(4, given={"b": [None, 2, 2]}, draws=20).draws
    for given in forms:
        np.testing.assert_array_equal(fit.forecast(4, given=given, draws=20).draws, first)
    assert (fit.forecast(3, given={"b": 2}, draws=20).draws[..., 1] == 2).all()


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"bb": 1}, SpecificationError, "no variable 'bb'"),
        ({"b": [1, 2, 3]}, DataError, "3 values, but steps is 2"),
        ({"a": 1, "b": 1}, SpecificationError, "nothing is left"),
        ({"b": [None]}, DataError, "no value"),
        ({"b": []}, DataError, "no value"),
        ({"b": ["1"]}, DataError, "finite number"),
        ({"b": [[1, 2]]}, DataError, "finite number"),
        ({"b": np.inf}, DataError, "finite number"),
        ({"b": 1e200}, DataError, "density is zero"),
        (["b"], SpecificationError, "must map"),
        ({"b": pd.Series([1.0], ["1999Q1"])}, DataError, "forecast runs from 2005Q3"),
    ],
)
def test_bad_paths_are_refused(fit, given, error, message):
    with pytest.raises(error, match=message):
        fit.forecast(2, given=given)


def test_an_unlikely_path_warns_unless_the_parameters_are_left_alone(fit):
    with pytest.warns(SamplingWarning, match="update=False"):
        fit.forecast(2, given={"b": 40})
    assert fit.forecast(2, given={"b": 40}, update=False).summary()["ess"].min() > 1000


def test_expressions_and_labels_forecast_as_columns_do(fit):
    data = DATA.assign(level=np.exp(DATA["a"] / 100))
    other = var(data[:ROWS], {"a": "100 * log(level)", "rate": "b"}).fit(4000, seed=1)
    np.testing.assert_allclose(
        other.forecast(3, given={"rate": 2}).draws, fit.forecast(3, given={"b": 2}).draws, 0, 1e-6
    )
    assert other.forecast(3).log_density(data) == pytest.approx(fit.forecast(3).log_density(DATA))


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        ([f"{2000 + k // 12}m{k % 12 + 1}" for k in range(12)], "2001m1"),
        ([f"{2000 + k // 12}-M{k % 12 + 1:02}" for k in range(12)], "2001-M01"),
        ([f"2000-{k + 1:02}" for k in range(12)], "2001-01"),
        ([f"2000-{k + 1:02}-01" for k in range(12)], "2001-01-01"),
        (pd.period_range("2000Q1", periods=12, freq="Q"), pd.Period("2003Q1")),
        (range(1990, 2002), 2002),
    ],
)
def test_forecasts_are_labelled_as_the_data_are(labels, following):
    design = autoregression.from_series("a", DATA[:12].assign(when=labels), 1, (), "when")
    assert future.of_autoregression(design, 1, 2, None).rows.index[0] == following


def test_exogenous_variables_come_from_new_data():
    data = DATA.assign(season=DATA["t"] % 4)
    design = autoregression.from_series(["a", "b"], data[:ROWS], 2, ["t", "C(season)"], "quarter")
    assert not future.needs_no_data(design, 2)
    later = data[ROWS:]
    for new in (later, later[::-1], later[["t", "season"]], later[["t", "season"]].to_dict("list")):
        rows = future.of_autoregression(design, 2, 4, new).rows
        assert rows.index.tolist() == later["quarter"].tolist()
        np.testing.assert_array_equal(
            rows.xs[1][:, 5:], np.c_[later.t, np.eye(4)[later.season, 1:]]
        )
    with pytest.raises(SpecificationError, match="Pass new_data"):
        future.of_autoregression(design, 2, 4, None)
    with pytest.raises(DataError, match="starts in the next period"):
        future.of_autoregression(design, 2, 3, later[1:])


def test_the_fan_marks_the_given_values(fit):
    figure = fit.plot_forecast(3, given={"b": [2, None, 3]}, draws=200)
    (line,) = [line for axes in figure.axes for line in axes.lines if line.get_gid() == "given"]
    np.testing.assert_array_equal(line.get_ydata(), [2, NAN, 3])
    assert line.get_xdata()[0] == np.datetime64("2005-07-01")
    assert "Forecast" in [title for title, *_ in fit._report_figures()]


@pytest.mark.slow
def test_volatility_fades_and_a_trend_goes_on():
    data = DATA.copy()
    data.loc[ROWS - 2, ["a", "b"]] += [12, -9]
    model = var(data[:ROWS], prior=FIXED, exogenous="t", volatility=data["quarter"][ROWS - 2])
    fit = model.fit(2000, seed=0)
    values, y = fit._sample.values, data[["a", "b"]].to_numpy()
    scales = 1 + (values["volatility"] - 1) * values["volatility_decay"][:, None] ** np.arange(2, 6)
    each, weights = by_draw(fit, y[ROWS - 2 : ROWS], LATER[["t"]].to_numpy(), scales)
    exact = logsumexp([log_density(*normal, y[ROWS:]) for normal in each], b=weights)
    forecast = fit.forecast(4, LATER)
    assert forecast.log_density(LATER) == pytest.approx(exact)
    # The scale's tail is heavy, so the draws are checked by a probability and not by moments.
    mean, sd = np.array([(m[0], np.sqrt(c[0, 0])) for m, c in each]).T
    edge = weights @ mean + 5
    chance = weights @ stats.norm.sf(edge, mean, sd)
    assert abs(np.mean(forecast.draws[:, 0, 0] > edge) - chance) < 4 * np.sqrt(2 * chance / 2000)


def least_squares_t(x, y, new, df):
    b = np.linalg.lstsq(x, y)[0]
    errors = y - x @ b
    return new @ b, errors.T @ errors * (1 + new @ np.linalg.solve(x.T @ x, new)) / df


def test_the_benchmark_is_the_predictive_of_an_ar1():
    y, rng = DATA["a"].to_numpy(), np.random.default_rng(0)
    x, now, later = np.c_[np.ones(20), y[9:29]], y[10:30], y[30:33] + np.array([9, 0, 1])
    densities, means = first_order(x[:, 1:], now[:, None], later[:, None])
    centre, scale = least_squares_t(x, now, np.r_[1, now[-1]], 18)
    assert means[0, 0] == pytest.approx(centre)
    assert densities[0, 0] == pytest.approx(stats.t.logpdf(later[0], 18, centre, np.sqrt(scale)))
    b, squares = np.linalg.lstsq(x, now)[:2]
    variance = squares / rng.chisquare(18, 100_000)
    noise = rng.multivariate_normal([0, 0], np.linalg.inv(x.T @ x), len(variance))
    c, rho = (b + np.sqrt(variance)[:, None] * noise).T
    third = rho**3 * now[-1] + c * (1 + rho + rho**2)
    terms = stats.norm.pdf(later[2], third, np.sqrt(variance * (1 + rho**2 + rho**4)))
    for found, draws in ((np.exp(densities[2, 0]), terms), (means[2, 0], third)):
        assert abs(found - draws.mean()) < 4 * stats.sem(draws)


def test_the_standard_error_is_newey_and_wests():
    import statsmodels.api as sm

    d = np.convolve(np.random.default_rng(0).standard_normal(63), np.ones(4), "valid")
    options = {"maxlags": 9, "use_correction": True}
    expected = sm.OLS(d, np.ones(60)).fit(cov_type="HAC", cov_kwds=options).bse[0]
    assert _standard_error(d, 4) == pytest.approx(expected)
    assert np.isnan(_standard_error(d[:8], 4))


@pytest.fixture(scope="module")
def evaluation():
    return var(DATA).evaluate_forecasts("2005Q3", 2, draws=4000, seed=0)


@pytest.mark.slow
def test_flat_scores_are_the_closed_form(evaluation):
    y = DATA[["a", "b"]].to_numpy()
    x = np.c_[np.ones(len(y) - 2), y[1:-1], y[:-2]]
    for n in range(ROWS - 2, len(x)):
        own, df = evaluation.scores.xs((1, DATA["quarter"][n + 2]), level=[0, 1]), n - 6
        centre, scale = least_squares_t(x[:n], y[2 : n + 2], x[n], df)
        exact = [
            *stats.t.logpdf(y[n + 2], df, centre, np.sqrt(np.diag(scale))),
            stats.multivariate_t(centre, scale, df).logpdf(y[n + 2]),
        ]
        assert (np.abs(own["log_score"] - exact) < 4.5 * own["mcse"]).all()
        np.testing.assert_allclose(own["mean"][:2], centre, atol=0.02)
        centre, scale = least_squares_t(x[:n, [0, 2]], y[2 : n + 2, 1], x[n, [0, 2]], n - 2)
        exact = stats.t.logpdf(y[n + 2, 1], n - 2, centre, np.sqrt(scale))
        assert own.loc["b", "ar1_log_score"] == pytest.approx(exact)


@pytest.mark.slow
def test_the_evaluation_prints_and_plots(evaluation):
    table, own = evaluation.summary(), evaluation.scores.xs((2, "a"), level=["step", "variable"])
    assert table["windows"].tolist() == [4, 4, 4, 3, 3, 3]
    assert own["origin"].tolist() == ["2005Q2", "2005Q3", "2005Q4"]
    errors = [np.linalg.norm(own["observed"] - own[name]) for name in ("mean", "ar1_mean")]
    assert table.loc[(2, "a"), "rmse_ratio"] == pytest.approx(errors[0] / errors[1])
    assert "too few" in str(evaluation)
    assert "(joint)" in evaluation._repr_html_()
    line = evaluation.plot("a", step=2).axes[0].lines[0]
    assert line.get_ydata()[-1] == pytest.approx(3 * table.loc[(2, "a"), "difference"])
    with pytest.raises(SpecificationError, match="not evaluated"):
        evaluation.plot(step=3)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [FIXED, priors.Normal(0, 10)])
def test_windows_are_single_fits_and_do_not_look_ahead(prior):
    scores = var(DATA, prior=prior).evaluate_forecasts("2005Q3", 2, seed=0).scores
    for rows in (ROWS, ROWS + 2):
        single = var(DATA[:rows], prior=prior).fit(2000, seed=5).forecast(2)
        exact = single.score(DATA, by_row=True)
        own = scores[scores["origin"] == DATA["quarter"][rows - 1]].xs("(joint)", level="variable")
        gaps = own["log_score"].to_numpy() - exact["log_density"]
        assert (np.abs(gaps) < 4.5 * np.hypot(own["mcse"].to_numpy(), exact["mcse"])).all()
    changed = DATA.copy()
    changed.loc[ROWS + 3, ["a", "b"]] += 1.5
    other = var(changed, prior=prior).evaluate_forecasts("2005Q3", 2, seed=0).scores
    early = scores.index.get_level_values("period") < DATA["quarter"][ROWS + 3]
    pd.testing.assert_frame_equal(other[early], scores[early], check_exact=True)
    assert (other["log_score"] != scores["log_score"])[~early].all()


@pytest.mark.slow
def test_windows_after_a_break_share_a_shape_and_keep_their_posteriors():
    first, second = (
        var(DATA[:rows], prior=FIXED, volatility="2005Q1")._target for rows in (ROWS, ROWS + 3)
    )
    assert signature(_padded(first)) == signature(_padded(second))
    points = np.random.default_rng(0).normal(0, 3, (2, 8))
    with jax.enable_x64():
        own, padded = (
            jax.jit(lambda t: t.log_density(points)[0])(t) for t in (first, _padded(first))
        )
    np.testing.assert_allclose(padded, own, 1e-12)


@pytest.mark.slow
def test_a_window_carries_its_warnings():
    data = DATA.copy()
    data.loc[ROWS + 3, "a"] += 9
    with pytest.warns(SamplingWarning, match="1 of 4 windows"):
        found = var(data).evaluate_forecasts("2005Q3", draws=4000, seed=0)
    assert "density of 2006Q2" in found.warnings["2006Q1"][0]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (("2030Q1",), SpecificationError, "none of the rows"),
        (("1991Q1",), DataError, "later start"),
        (("2006Q1", 3), SpecificationError, "earlier start"),
        ((None, []), SpecificationError, "empty"),
        ((None, [0]), SpecificationError, "Each step"),
        (("2000Q1",), DataError, "window that ends in 1999Q4: 'late' is constant"),
    ],
)
def test_bad_windows_are_refused(arguments, error, message):
    model = var(DATA.assign(late=1.0 * (DATA["t"] > 50)), exogenous="late")
    with pytest.raises(error, match=message):
        model.evaluate_forecasts(*arguments)
