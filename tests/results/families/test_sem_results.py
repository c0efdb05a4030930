"""Results of simultaneous equations, and forecasts, from hand-made draws."""

import warnings

import numpy as np
import pandas as pd
import pytest
import systems
from scipy import stats

import jaxsur
from jaxsur import DataError, SamplingWarning, SpecificationError
from jaxsur.results.families.prior import StructuralPriorDraws
from jaxsur.results.families.structural import StructuralFit
from jaxsur.runtime.sample import Sample

pytestmark = pytest.mark.filterwarnings("ignore::jaxsur.MissingDataWarning")

KEYNES = ["c ~ y + lag(c)", "i ~ lag(y) + lag(y, 2)"]
BETA = np.array([2, 0.4, 0.2, 1, 0.3, -0.15])
OMEGA = np.array([[1, 0.3], [0.3, 0.5]])


def fit_of(model, beta, omega, log_weights=None, chains=None, kind=None):
    beta = np.atleast_2d(beta)
    values = {"beta": beta, "omega": np.broadcast_to(omega, (len(beta), *np.shape(omega)[-2:]))}
    sample = Sample(values, np.zeros(len(beta)) if log_weights is None else log_weights, chains)
    options = {"method": "hand", "reason": "", "seed": 0, "prior": "", "model": model}
    return (kind or model._result)(model._design, sample, **options)


def run(b, g, errors, c=0.0, y=(0.0, 0.0)):
    """The Keynesian model, solved by hand: rows of c, i and y."""
    rows, y = [], list(y)
    for spending, (u, v) in zip(g, errors, strict=True):
        i = b[3] + b[4] * y[-1] + b[5] * y[-2] + v
        y.append((b[0] + b[2] * c + u + i + spending) / (1 - b[1]))
        c = y[-1] - i - spending
        rows.append((c, i, y[-1]))
    return np.array(rows)


def log_density(b, data):
    """By row, with the Jacobian 1 - b[1]."""
    u = data.c - b[0] - b[1] * data.y - b[2] * data.c.shift()
    v = data.i - b[3] - b[4] * data.y.shift() - b[5] * data.y.shift(2)
    errors = np.column_stack([u, v])[2:]
    return stats.multivariate_normal(cov=OMEGA).logpdf(errors) + np.log(1 - b[1]), errors


@pytest.fixture(scope="module")
def economy():
    rng = np.random.default_rng(0)
    g = rng.normal(5, 1, 44)
    data = pd.DataFrame(run(BETA, g, rng.multivariate_normal([0, 0], OMEGA, 44)), columns=[*"ciy"])
    data = data.assign(g=g).set_axis(pd.Index(range(1950, 1994), name="year"))
    with warnings.catch_warnings(action="ignore", category=jaxsur.MissingDataWarning):
        return jaxsur.SEM(KEYNES, data[:40], identities="y = c + i + g"), data


def test_multipliers_match_a_simulated_shock(economy):
    betas = BETA * np.random.default_rng(1).uniform(0.9, 1.1, (5, 6))
    fit, calm = fit_of(economy[0], betas, OMEGA), np.zeros((300, 2))
    pulse, lasting = (
        np.array([run(b, g, calm) - run(b, 0 * g, calm) for b in betas])
        for g in (np.eye(300)[0], np.ones(300))
    )
    impact = fit.multipliers()
    assert impact.axes == {"cause": ("Intercept", "g"), "effect": ("c", "i", "y")}
    assert impact.summary().loc[("g", "y"), "mean"] == pytest.approx(np.mean(1 / (1 - betas[:, 1])))
    assert np.allclose(fit.multipliers("interim", steps=6).draws[:, :, 1], pulse[:, :7])
    assert np.allclose(fit.multipliers("interim", cumulative=True).draws[:, :, 1], lasting[:, :11])
    assert np.allclose(fit.multipliers("long-run").draws[:, 1], lasting[:, -1])
    row = fit.reduced_form().axes["cause"].index("lag(c)")
    assert np.allclose(fit.reduced_form().draws[:, row, 2], betas[:, 2] / (1 - betas[:, 1]))


@pytest.mark.parametrize("chains", [None, 2])
def test_stability_and_the_long_run_use_the_weights(economy, chains):
    rng = np.random.default_rng(2)
    betas = np.tile(BETA, (600, 1))
    betas[:, 4] = rng.uniform(0.2, 0.8, 600)
    log_weights = np.zeros(600) if chains else np.append(-np.inf, rng.normal(0, 0.3, 599))
    fit = fit_of(economy[0], betas, OMEGA, log_weights, chains)
    # (1 - b2 L)(1 - b4 L - b5 L²) - b1 = 0
    polynomials = [np.polymul([1, -b[2]], [1, -b[4], -b[5]]) - [b[1], 0, 0, 0] for b in betas]
    moduli = np.array([np.abs(np.roots(p)).max() for p in polynomials])
    weights, stable, result = np.exp(log_weights), moduli < 1, fit.stability()
    assert result.probability == pytest.approx(np.average(stable, weights=weights))
    assert 0.015 < result.probability.mcse < 0.03
    assert result.root.loc["modulus", "mean"] == pytest.approx(np.average(moduli, weights=weights))
    long_run = fit.multipliers("long-run")
    with pytest.warns(SamplingWarning, match="root nears one"):
        row = long_run.summary().loc["g", "y"]
    assert row[["mean", "sd"]].isna().all()
    assert row[["q50", "ess"]].gt(1).all()
    exact = 1 / (0.65 - betas[stable, 4])
    mean = long_run.summary(moments=True).loc[("g", "y"), "mean"]
    assert mean == pytest.approx(np.average(exact, weights=weights[stable]))
    drawn = fit.draws["beta"][:, 4]
    assert np.allclose(long_run.draws[:, 1, 2], 1 / (0.65 - drawn[drawn < 0.65]))


def test_lags_are_checked():
    beta = np.full((2, 12), 0.1)
    with pytest.raises(SpecificationError, match="'gnpLag': 'gnp'"):
        fit_of(systems.klein(), beta, np.eye(3)).stability()
    with pytest.raises(DataError, match="row 1922"):
        fit_of(systems.klein(lags={"gnpLag": "wages"}), beta, np.eye(3)).stability()
    with pytest.warns(jaxsur.JaxsurWarning, match="corpProfLag"):
        fit_of(systems.klein(lags={"gnpLag": "gnp"}), beta, np.eye(3)).stability()


def test_predictions_and_densities(economy):
    model, data = economy
    fit = fit_of(model, np.tile(BETA, (4000, 1)), OMEGA)
    exact, errors = log_density(BETA, data)
    assert np.allclose(fit.log_likelihood()[0], exact[:38])
    assert np.allclose(fit.residuals().draws[0], errors[:38])
    prediction = fit.predict(data[38:])
    assert prediction.log_density(data[40:]) == pytest.approx(exact[38:].sum())
    c, i, y = prediction.draws.transpose(2, 0, 1)
    assert np.allclose(y, c + i + data.g[40:].to_numpy())
    assert y.var(axis=0) == pytest.approx(np.full(4, 2.1 / 0.36), rel=4 * np.sqrt(2 / 4000))
    given = fit.predict(data[38:], given="i")
    marginal = stats.norm(0, np.sqrt(0.5)).logpdf(errors[38:, 1])
    assert given.log_density(data[40:]) == pytest.approx((exact[38:] - marginal).sum())
    with pytest.raises(SpecificationError, match="identities"):
        fit.predict(data[38:], given="y")
    prior = fit_of(model, np.tile(BETA, (4000, 1)), OMEGA, kind=StructuralPriorDraws)
    assert np.allclose(prior.predict().draws, fit.predict().draws)
    with pytest.warns(SamplingWarning, match="feedback"):
        assert prior.predict().summary()["mean"].isna().all()


def test_a_shared_left_hand_side():
    data, beta = jaxsur.datasets.load("kmenta"), [95, -0.24, 0.31, 50, 0.24, 0.25, 0.25]
    fit = fit_of(systems.kmenta(), [beta] * 2, 4 * OMEGA)
    prediction = fit.predict(data[["income", "farmPrice", "trend"]])
    assert prediction.labels == ("consump", "price")
    exact = stats.multivariate_normal(cov=4 * OMEGA).logpdf(fit.residuals().draws[0]) + np.log(0.48)
    assert prediction.log_density(data) == pytest.approx(exact.sum())
    same = fit_of(jaxsur.SUR(["price ~ 1", "consump ~ 1"], data), [[100, 100]] * 2, 30 * OMEGA)
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        table = jaxsur.compare({"sem": fit, "sur": same}, "dic")
    assert table.loc["sem", "dic"] == pytest.approx(-2 * exact.sum())
    other = fit_of(jaxsur.SUR(systems.KMENTA, data, prior=jaxsur.priors.Weak()), [beta] * 2, OMEGA)
    with pytest.raises(DataError, match="cannot be compared"):
        jaxsur.compare({"sem": fit, "sur": other}, "dic")
    with pytest.raises(SpecificationError, match="same numbers"):
        jaxsur.partial_bayes_factor(fit, other, 10)


def test_forecasts_match_brute_force(economy):
    model, data = economy
    fit, rng = fit_of(model, np.tile(BETA, (4000, 1)), OMEGA), np.random.default_rng(3)
    g, start = data.g[40:], (data.c.iloc[39], data.y[38:40])
    forecast = fit.forecast(4, data[["g"]][40:])
    assert np.allclose(forecast.expected.draws[0], run(BETA, g, np.zeros((4, 2)), *start))
    assert np.allclose(forecast.draws @ [-1, -1, 1], g)
    shocks = rng.multivariate_normal([0, 0], OMEGA, (4000, 4))
    paths = np.array([run(BETA, g, errors, *start) for errors in shocks])
    bounds = forecast.summary((0.05, 0.95))[["q5", "q95"]].to_numpy().T.reshape(2, 1, 4, 3)
    covered = ((bounds[0] < paths) & (paths < bounds[1])).mean(axis=0)
    assert np.abs(covered - 0.9).max() < 4 * np.sqrt(2 * 0.09 / 4000)
    assert forecast.log_density(data) == pytest.approx(log_density(BETA, data)[0][38:].sum())
    last = paths[:, -1, :2]
    own = stats.multivariate_normal(last.mean(axis=0), np.cov(last.T)).logpdf(data.iloc[-1, :2])
    assert forecast.log_density(data, by_row=True)[1993] == pytest.approx(own, abs=0.2)
    with pytest.raises(DataError, match="skips none"):
        fit.forecast(3, data[41:])
    with pytest.raises(SpecificationError, match="future values of 'g'"):
        fit.forecast(3)


def test_forecasts_of_regressions(economy):
    data = economy[1]
    model = jaxsur.SUR(["c ~ lag(i, 2) + g + lag(g)", "i ~ 0 + lag(c)"], data[:40])
    forecast = fit_of(model, [[1, 0.5, 2, 3, 0.1]] * 2, OMEGA).forecast(3, data[["g"]][40:])
    c, i, g = list(data.c[:40]), list(data.i[:40]), list(data.g)
    for t in range(40, 43):
        c.append(1 + 0.5 * i[t - 2] + 2 * g[t] + 3 * g[t - 1])
        i.append(0.1 * c[t - 1])
    assert np.allclose(forecast.expected.draws[0].T, [c[40:], i[40:]])

    long = data[["c", "y"]].melt(ignore_index=False).reset_index()
    model = jaxsur.SUR.from_panel("value ~ lag(value)", long, entity="variable", time="year")
    forecast = fit_of(model, [[1, 0.5, 0, 0.9]] * 2, OMEGA).forecast(2)
    assert list(forecast.index) == [1994, 1995]
    assert np.allclose(forecast.expected.draws[0, 1], [1.5 + data.c[1993] / 4, 0.81 * data.y[1993]])


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(44),
        pd.date_range("2000-01-31", periods=44, freq="ME"),
        pd.period_range("2000Q1", periods=44, freq="Q"),
        pd.Index([f"t{t}" for t in range(44)]),
    ],
)
def test_forecasts_with_any_labels(economy, index):
    data = economy[1].set_axis(index)
    model = jaxsur.SUR("log(y) ~ lag(log(y)) + lag(center(g))", data[:40])
    forecast = fit_of(model, [[1, 0.5, 2]] * 2, np.eye(1)).forecast(2, data[["g"]][39:42])
    assert forecast.index.equals(index[40:42])
    g, start = data.g.to_numpy() - data.g[1:40].mean(), np.log(data.y.iloc[39])
    first = 1 + start / 2 + 2 * g[39]
    assert np.allclose(forecast.expected.draws[0, :, 0], [first, 1 + first / 2 + 2 * g[40]])


def test_the_joint_density_mixes_over_weighted_draws(economy):
    model, data = economy
    betas = BETA * np.random.default_rng(6).uniform(0.99, 1.01, (8, 6))
    log_weights = np.linspace(0, 1, 8)
    each = np.exp([log_density(b, data)[0][38:].sum() for b in betas])
    value = fit_of(model, betas, OMEGA, log_weights).forecast(4, data[40:]).log_density(data)
    assert value == pytest.approx(np.log(np.average(each, weights=np.exp(log_weights))))


def test_future_errors_may_depend_on_earlier_ones(economy):
    class Persistent(StructuralFit):
        def _future_errors(self, values, past):
            law = super()._future_errors(values, past)
            return law._replace(mean=law.mean + (past[:, -1:] / 2 if past.size else 1))

    model, data = economy
    forecast = fit_of(model, [BETA] * 2, OMEGA, kind=Persistent).forecast(4, data[40:])
    errors = np.outer(0.5 ** np.arange(4), [1, 1])
    exact = run(BETA, data.g[40:], errors, data.c[1989], data.y[38:40])
    assert np.allclose(forecast.expected.draws[0], exact)


@pytest.mark.parametrize(
    ("formula", "lost", "message"),
    [
        ("c ~ g + I(lag(c)**2)", [], "not a plain lag"),
        ("c ~ g + lag(c)", [1989], "last complete row is 1988"),
        ("c ~ g + lag(c, 2)", [1988], "lacks some of them"),
    ],
)
def test_forecasts_that_are_refused(economy, formula, lost, message):
    data = economy[1].copy()
    data.loc[lost, "g"] = np.nan
    fit = fit_of(jaxsur.SUR(formula, data[:40]), np.ones((2, 3)), np.eye(1))
    with pytest.raises(jaxsur.JaxsurError, match=message):
        fit.forecast(4, data[40:])


def test_exogeneity_and_strength():
    data, rng = jaxsur.datasets.load("fulton"), np.random.default_rng(4)
    rho, omega = np.tanh(rng.normal(0.2, 0.1, 4001)), np.tile(np.diag([1, 0.09]), (4001, 1, 1))
    omega[:, 0, 1] = omega[:, 1, 0] = 0.3 * rho
    fit = fit_of(systems.fulton(), np.tile([8, -1, -0.4, 0.4, 0.2], (4001, 1)), omega)
    row = fit.exogeneity().loc["lquan", "lprice"]
    assert row["correlation"] == pytest.approx(np.median(rho))
    assert row["ols_bias"] == pytest.approx(np.polyfit(data.lprice, data.lquan, 1)[0] + 1)
    assert row["tail"] == pytest.approx(2 * stats.norm.sf(2), abs=4 * row["tail_mcse"])
    row = fit.instrument_strength().loc["lquan", "lprice"]
    for end, tail in (("", 0.5), ("_lower", 0.975), ("_upper", 0.025)):
        size = row[f"concentration{end}"]
        assert stats.ncf.cdf(row["first_stage_f"], 2, len(data) - 3, size) == pytest.approx(tail)
        assert row[f"partial_r2{end}"] == pytest.approx(size / (size + len(data)))
    assert row["weakest"] == pytest.approx(row["concentration"])
    groups = [part.lprice for _, part in data.groupby(["stormy", "mixed"])]
    assert row["first_stage_f"] == pytest.approx(stats.f_oneway(*groups).statistic)


def test_cragg_donald():
    model, data = systems.klein(), jaxsur.datasets.load("klein").dropna().assign(Intercept=1.0)
    w = data[["corpProf", "wages"]].to_numpy()

    def squares(names):
        errors = w - data[names].to_numpy() @ np.linalg.lstsq(data[names], w, rcond=None)[0]
        return errors.T @ errors

    full, short = squares(list(model.predetermined)), squares(["Intercept", "corpProfLag"])
    exact = np.linalg.eigvals(np.linalg.solve(full / 13, short - full)).min() / 6
    table = fit_of(model, np.full((2, 12), 0.1), np.eye(3)).instrument_strength()
    assert table.loc["consump", "cragg_donald"].to_numpy() == pytest.approx([exact] * 2)


def test_moments_that_do_not_exist():
    rng = np.random.default_rng(5)
    omega = OMEGA * rng.uniform(1, 2, (500, 1, 1))
    model = systems.fulton(prior=jaxsur.priors.Jeffreys())
    with pytest.warns(SamplingWarning, match=r"no mean or sd for .*lquan\[lprice\]"):
        fit = fit_of(model, rng.standard_cauchy((500, 5)), omega, rng.normal(0, 0.3, 500))
    table = fit.summary()
    absent = ["lquan[Intercept]", "lquan[lprice]", "omega[lquan,lquan]", "omega[lquan,lprice]"]
    assert list(table.index[table["mean"].isna()]) == absent
    assert table.loc[absent, ["sd", "mcse"]].isna().all(axis=None)
    assert table[["q2.5", "q50", "ess"]].notna().all(axis=None)
    assert table.loc[absent, "ess"].between(400, 500).all()
    assert np.isfinite(fit.diagnostics["ess"])
    assert "Warning: The posterior has no mean" in str(fit)
