"""Moments that do not exist. The draws are made by hand, so nothing is compiled."""

import warnings

import numpy as np
import pandas as pd
import pytest
from predictive_oracles import exact_sample
from scipy import stats

import jaxsur
from jaxsur import SUR, SamplingWarning, noise, priors
from jaxsur.priors._tails import prior_tails
from jaxsur.results.families.prior import PriorDraws
from jaxsur.results.summaries import statistics
from jaxsur.results.summaries.parameters import scalar_block
from jaxsur.results.summaries.streaming import RunningSums
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.auto import Drawn

pytestmark = pytest.mark.filterwarnings("ignore::jaxsur.MissingDataWarning")
DRAWS = 2000


def finished(model, sample=None, **others):
    """A fit of any draws at all: most orders depend on the model alone."""
    if sample is None:
        rng, m = np.random.default_rng(0), len(model.labels)
        beta = 0.1 * rng.normal(size=(DRAWS, len(model.coefficient_names)))
        omega = stats.invwishart(m + 9, np.eye(m)).rvs(DRAWS, rng).reshape(-1, m, m)
        sample = Sample({"beta": beta, "omega": omega, **others}, np.zeros(DRAWS))
    return model._finish(Drawn(sample, "hand"), 0)


def table(n, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(n, 4)), columns=[*"abxz"])


def lacking(summary, column="sd"):
    assert summary[["q2.5", "q97.5", "ess"]].notna().all(axis=None)
    return list(summary.index[summary[column].isna()])


def serial(n, phi, seed):
    rng = np.random.default_rng(seed)
    x, e = rng.normal(size=(2, n))
    for t in range(1, n):
        e[t] += phi * e[t - 1]
    return pd.DataFrame({"y": 1 + x + e, "x": x})


def serial_sample(data, draws=DRAWS):
    """Under AR(1) errors and Jeffreys's prior: φ from a fine grid, and the rest exactly."""
    rng, z = np.random.default_rng(0), np.column_stack([np.ones(len(data)), data.x, data.y])
    phi = np.linspace(-1, 1, 4001)[1:-1:2, None, None]
    rows = z[1:] - phi * z[:-1]
    s = rows.mT @ rows + (1 - phi**2) * np.outer(z[0], z[0])
    v, phi = np.linalg.inv(s[:, :2, :2]), phi.ravel()
    b = (v @ s[:, :2, 2:])[..., 0]
    squares, df = s[:, 2, 2] - (b * s[:, :2, 2]).sum(1), len(z) - 2
    logs = np.log((1 - phi**2) * np.linalg.det(v)) / 2 - df / 2 * np.log(squares)
    mass = np.exp(logs - logs.max())
    at = rng.choice(len(phi), draws, p=mass / mass.sum())
    omega = (squares[at] / rng.chisquare(df, draws))[:, None, None]
    beta = b[at] + (np.linalg.cholesky(omega * v[at]) @ rng.normal(size=(draws, 2, 1)))[..., 0]
    values = {"beta": beta, "omega": omega, "phi": phi[at].reshape(-1, 1, 1, 1)}
    return Sample(values, np.zeros(draws))


def test_far_forecasts_hold_powers_of_a_t():
    data = table(26)
    model = SUR("a ~ lag(a)", data)
    fit = finished(model, exact_sample(model._design.y, model._design.xs[0], DRAWS))
    assert not fit.warnings
    assert not lacking(fit.forecast(11).summary())
    for draws in (fit.forecast(24), fit.forecast(24).expected, fit.forecast(24, draws=500)):
        with pytest.warns(SamplingWarning, match="power h"):
            summary = draws.summary().reset_index(drop=True)
        assert lacking(summary) == list(range(11, 24))  # the coefficient is t(23)
        assert lacking(summary, "mean") == [22, 23]
    with pytest.warns(SamplingWarning, match="power h"):
        summary = finished(SUR("a ~ lag(a, 2)", data)).forecast(24).summary()
    assert lacking(summary.reset_index(drop=True)) == [20, 21, 22, 23]  # t(22), and 11 factors
    for options in ({"prior": priors.Weak()}, {"restrictions": "-1 < a[lag(a)] < 1"}):
        assert not lacking(finished(SUR("a ~ lag(a)", data, **options)).forecast(30).summary())


def test_short_samples():
    # Shared regressors leave the coefficients a t with n - k - m + 1 degrees of freedom.
    omega = ["omega[a,a]", "omega[a,b]", "omega[b,b]"]
    beta = ["a[Intercept]", "a[x]", "b[Intercept]", "b[x]"]
    for n, no_sd, no_mean in [(8, [], []), (7, omega, []), (5, beta + omega, omega)]:
        fit = finished(SUR(["a ~ x", "b ~ x"], table(n)))
        assert lacking(fit.summary()) == no_sd
        assert lacking(fit.summary(), "mean") == no_mean
        assert any("no sd for" in message for message in fit.warnings) == bool(no_sd)
    for draws in (fit.predict(), fit.predict().expected, fit.residuals()):
        with pytest.warns(SamplingWarning, match="few rows"):
            assert len(lacking(draws.summary())) == 10
    assert not finished(SUR(["a ~ x", "b ~ x"], table(5), prior=priors.Weak())).warnings


def test_orders_match_the_decay_of_the_density():
    """Integrate |U'U|^(-n/2) over b's coefficients, far out along each of a's."""
    n, data = 9, table(9)
    orders = finished(SUR(["a ~ 0 + x", "b ~ 0 + x + z"], data))._tails.orders(9)[0]
    others = finished(SUR(["a ~ 0 + x", "b ~ 0 + z"], data))._tails.orders(9)[0]

    def log_density(slope, regressors):
        u = (data.a - slope * data.x).to_numpy()
        x = data[regressors].to_numpy()
        x, y = x - np.outer(u, u @ x) / (u @ u), data.b - u * (u @ data.b) / (u @ u)
        squares = np.linalg.lstsq(x, y)[1].item()
        volume = np.linalg.slogdet(x.T @ x)[1]
        return -(n * np.log(u @ u) + volume + (n - x.shape[1]) * np.log(squares)) / 2

    for order, regressors in [(orders[0], ["x", "z"]), (others[0], ["z"])]:
        power = (log_density(1e4, regressors) - log_density(1e5, regressors)) / np.log(10)
        assert order == pytest.approx(power - 1, abs=0.01)


@pytest.mark.parametrize(("df", "has_mean"), [(1, False), (2, True)])
def test_student_errors(df, has_mean):
    data = table(40)
    fit = finished(SUR(["a ~ x", "b ~ z"], data, noise=noise.StudentT(df)))
    for prediction in (fit.predict(data[:2]), fit.forecast(2, data[:2])):
        with pytest.warns(SamplingWarning, match="degrees of freedom"):
            summary = prediction.summary()
        assert len(lacking(summary)) == 4
        assert (summary["mean"].notna() == has_mean).all()
        assert not lacking(prediction.expected.summary())
    with warnings.catch_warnings(action="ignore"):  # a known error adds a degree of freedom
        assert bool(lacking(fit.predict(data[:2], given=["a"]).summary())) == (df == 1)


def test_estimated_degrees_of_freedom_and_imputed_cells():
    data, rng = table(40), np.random.default_rng(1)
    model = SUR("a ~ x", data, noise=noise.StudentT())
    assert not lacking(finished(model, df=1 + rng.gamma(2, 10, DRAWS)).predict().summary())
    with pytest.warns(SamplingWarning, match="degrees of freedom"):
        summary = finished(model, df=1 + rng.gamma(4, 0.4, DRAWS)).predict().summary()
    assert (len(lacking(summary)), lacking(summary, "mean")) == (40, [])

    data.loc[3, "a"] = np.nan
    model = SUR(["a ~ x", "b ~ z"], data, missing="impute", noise=noise.StudentT(1))
    with pytest.warns(SamplingWarning, match="degrees of freedom"):
        summary = finished(model, imputed=rng.standard_t(2, (DRAWS, 1))).imputed()
    assert (lacking(summary), lacking(summary, "mean")) == ([(3, "a")], [])


def test_a_constant_near_a_unit_root(tmp_path):
    data = serial(40, 0.6, [40, 7])
    sample = serial_sample(data)
    fit = finished(SUR("y ~ x", data, noise=noise.VAR()), sample)
    assert (lacking(fit.summary()), lacking(fit.summary(), "mean")) == (["y[Intercept]"], [])
    assert "unit root" in fit.warnings[0]
    assert not lacking(fit.forecast(3, data[:3]).summary())
    for draws, count in [(fit.predict(), 1), (fit.predict(data[:3]), 3), (fit.residuals(), 40)]:
        with pytest.warns(SamplingWarning, match="unit root"):
            assert len(lacking(draws.summary())) == count
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(SamplingWarning, match="unit root"):
        pd.testing.assert_frame_equal(jaxsur.load(tmp_path / "fit.nc").summary(), fit.summary())
    assert not finished(SUR("y ~ x", data, noise=noise.VAR(), prior=priors.Weak()), sample).warnings


def test_a_unit_root_that_the_data_rule_out_raises_no_alarm():
    for seed in range(10):
        data = serial(120, 0.5, seed)
        fit = finished(SUR("y ~ x", data, noise=noise.VAR()), serial_sample(data, 500))
        assert not fit.warnings
        assert not lacking(fit.summary())


def test_prior_draws_get_a_note():
    def drawn(prior):
        model = SUR("a ~ x", table(30), prior=prior)
        options = {"method": "hand", "reason": "", "seed": 0, "prior": "", "model": model}
        return PriorDraws(model._design, finished(model)._sample, **options)

    weak = drawn(priors.Weak())  # Ω is inverse gamma with shape 3/2
    assert (lacking(weak.summary()), lacking(weak.summary(), "mean")) == (["omega[a,a]"], [])
    assert "Note: The prior has no sd for omega[a,a]" in str(weak)
    assert not lacking(weak.predict().summary())
    assert lacking(drawn(priors.Shrinkage(df=9)).summary()) == ["a[Intercept]", "a[x]"]
    assert not lacking(drawn(priors.Shrinkage(lambda_shape=2, df=9)).summary())


def test_a_heavy_tail_does_not_lift_the_ess_above_the_draws():
    rng = np.random.default_rng(0)
    z = 1.3 * rng.normal(size=20_000)
    sample = Sample({"x": np.sign(z) * np.exp(z * z)}, -z * z / 2 * (1 - 1.3**-2))
    shares = np.exp(sample.log_weights) / np.exp(sample.log_weights).sum()
    draws = np.array([z, sample.values["x"], z > 3])
    squares = (draws - (draws @ shares)[:, None]) ** 2
    ratio = squares @ shares / (squares @ shares**2)
    assert (ratio > len(z)).all()
    ess = statistics.moments(draws, statistics.Layout(shares))["ess"]
    np.testing.assert_allclose(ess, [ratio[0], 1 / (shares @ shares), ratio[2]])
    sums = RunningSums([scalar_block("x")], sample, {}, len(z))
    sums.add(sample)
    assert sums.totals().moments[0, 3] == pytest.approx(ess[1])


def test_dic_warns_when_the_mean_lies_between_two_modes():
    rng = np.random.default_rng(1)
    x = rng.normal(size=30)
    y = x + rng.normal(size=30)
    x[0], y[0] = 12, 0  # Student errors can fit this row or discard it
    grids = np.meshgrid(np.linspace(-0.6, 2, 200), np.exp(np.linspace(-1.3, 1, 50)))
    slope, scale = (each.reshape(-1, 1) for each in grids)
    mass = stats.t.pdf(y, 3, slope * x, scale).prod(axis=1)
    at = rng.choice(len(mass), DRAWS, p=mass / mass.sum())
    sample = Sample({"beta": slope[at], "omega": scale[at, None] ** 2}, np.zeros(DRAWS))
    fit = finished(SUR("y ~ 0 + x", {"y": y, "x": x}, noise=noise.StudentT(3)), sample)
    for criterion in (fit.dic, fit.bpic):
        with pytest.warns(SamplingWarning, match="several modes"):
            assert 0 < criterion().effective_parameters < 1  # of two


def test_dic_near_a_unit_root_matches_the_dense_likelihood():
    data = serial(40, 0.95, 0)
    sample = serial_sample(data, 300)
    fit = finished(SUR("y ~ x", data, noise=noise.VAR()), sample)
    gaps = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))

    def deviance(beta, omega, phi):
        covariance = omega.item() * phi.item() ** gaps / (1 - phi.item() ** 2)
        return -2 * stats.multivariate_normal.logpdf(data.y, beta[0] + beta[1] * data.x, covariance)

    values = sample.values.values()
    mean = np.mean(list(map(deviance, *values)))
    assert fit.dic().value == pytest.approx(2 * mean - deviance(*(v.mean(0) for v in values)))


def test_dic_refuses_a_mean_that_is_not_stationary():
    phi = np.resize([[[[0, 3.0], [0, 0]]], [[[0, 0], [3.0, 0]]]], (DRAWS, 1, 2, 2))
    fit = finished(SUR(["a ~ x", "b ~ z"], table(60), noise=noise.VAR()), phi=phi)
    with pytest.raises(jaxsur.SamplingError, match="not stationary"):
        fit.dic()
    assert np.isfinite(fit.bpic("trace").value)


def test_priors_state_their_tails():
    data = table(30)
    model = SUR(["a ~ x + z", "b ~ x"], data, prior=priors.Hierarchical(tau2=(2, 1), df=9))
    tails = prior_tails(model.prior, model)
    assert tails.coefficients[[1, 2, 4]].tolist() == [2, np.inf, 2]  # z is not pooled
    assert dict(tails.hyperparameters)["tau2"] == 1
    for drift, order in [("diagonal", 4), ("full", 3)]:
        prior = priors.Drifting(drift_df=4, drift_scale=0.01)
        model = jaxsur.TVP("a ~ x", data, prior=prior, drift=drift)
        assert prior_tails(prior, model)[:3] == (3, False, order)
