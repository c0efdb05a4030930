"""Posteriors with several modes, against quadrature: every path weighs them, or says it cannot."""

import re
import warnings
import zlib

import numpy as np
import pandas as pd
import pytest
from oracles import Moments, assert_matches
from scipy import stats
from scipy.special import logsumexp, multigammaln

import jaxsur
from calibration.designs.two_equations import hierarchical
from jaxsur import SUR, SamplingWarning, noise, priors
from jaxsur.samplers import survey
from jaxsur.samplers.evidence import marginal_likelihood

GRID = np.linspace(-1, 3, 801)


def on_grid(grid, log_mass):
    weights = np.exp(log_mass - logsumexp(log_mass))
    mean = weights @ grid
    return Moments(np.array([mean]), np.array([weights @ (grid - mean) ** 2]))


def fit_with_modes(model, match, **options):
    """A fit that says, once, that it has weighed several modes."""
    with pytest.warns(SamplingWarning):
        fit = model.fit(**{"seed": 0} | options)
    (message,) = [each for each in fit.warnings if "modes" in each]
    assert "The table mixes them" in message
    assert match in message
    return fit


def omitted():
    """Each equation omits the other's regressor (Drton and Richardson 2004)."""
    rng = np.random.default_rng([7, 29])
    x = rng.normal(size=(50, 2))
    y = x @ np.array([[1, -0.5], [-0.5, 1]]) + 0.2 * rng.normal(size=(50, 2))
    return pd.DataFrame(np.c_[y, x], columns=["y1", "y2", "x1", "x2"])


def log_determinants(data, scale=0.0):
    """log |scale I + U'U| on the grid of both slopes, without intercepts."""
    u1, u2 = (data[f"y{j}"].to_numpy() - np.outer(GRID, data[f"x{j}"]) for j in (1, 2))
    return np.log(np.outer(scale + (u1**2).sum(1), scale + (u2**2).sum(1)) - (u1 @ u2.T) ** 2)


def two_equations():
    data = omitted()
    log_mass = logsumexp(-49 / 2 * log_determinants(data - data.mean()), axis=1)
    return SUR(["y1 ~ x1", "y2 ~ x2"], data), log_mass


def test_omitted_regressors_give_two_modes_that_are_weighed_and_named():
    model, log_mass = two_equations()
    fit = fit_with_modes(model, "omits a regressor")
    assert fit.method == "dmc"
    assert_matches(fit, on_grid(GRID, log_mass), ["y1[x1]"])
    lighter = np.exp(logsumexp(log_mass[GRID < 1]) - logsumexp(log_mass))
    stated = float(fit.warnings[0].split("% of its mass")[0].split()[-1]) / 100
    assert abs(stated - lighter) < 0.005 + 4 * np.sqrt(lighter / 4000)
    assert fit_with_modes(model, "2 modes", draws=20_000, keep=500).warnings == fit.warnings
    with pytest.warns(SamplingWarning, match="2 modes"):
        model.sampler()
    with pytest.warns(SamplingWarning, match="2 modes.*model.sampler"):
        model.log_density()


@pytest.mark.parametrize(("gap", "distinct"), [(2.2, False), (5.0, True)])
def test_bumps_on_a_ridge_have_no_trough(gap, distinct):
    places = np.linspace(-2, 3, 5001)
    weights = sum(stats.norm.pdf(places, centre, 1 / gap) for centre in (0, 1))
    assert survey.has_trough(places, weights / weights.sum(), 0.1) == distinct


@pytest.mark.slow
def test_a_batch_weighs_the_modes_and_flags_only_that_data_set():
    model, log_mass = two_equations()
    data = omitted()
    friendly = data.assign(y1=data.x1 + np.sin(np.arange(50)), y2=np.cos(np.arange(50) ** 2))
    with pytest.warns(SamplingWarning, match="1 of 2 models gave warnings.*2 modes"):
        fits = jaxsur.fit_many([SUR(["y1 ~ x1", "y2 ~ x2"], friendly), model], seed=0)
    assert not fits[0].warnings
    assert_matches(fits[1], on_grid(GRID, log_mass), ["y1[x1]"])


@pytest.mark.slow
def test_gibbs_jumps_between_the_modes():
    model, log_mass = two_equations()
    fit = fit_with_modes(model, "2 modes", method="gibbs", draws=40_000)
    assert_matches(fit, on_grid(GRID, log_mass), ["y1[x1]"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "nuts"])
def test_chains_start_from_every_mode_and_say_if_they_cannot_weigh_them(method):
    """Under a restriction, which here binds nowhere, Gibbs makes no jumps."""
    model = SUR(["y1 ~ x1", "y2 ~ x2"], omitted(), restrictions="y1[x1] > -5")
    with pytest.warns(SamplingWarning):
        fit = model.fit(400, seed=0, method=method, warmup=50)
    assert any("cannot weigh" in each and "method='dmc'" in each for each in fit.warnings)
    slopes = fit._sample.values["beta"][:, 1].reshape(4, -1)
    assert set(np.median(slopes, axis=1) < 1) == {True, False}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dmc-covariance", "dmc-recursive", "hybrid"])
def test_other_samplers_are_right_or_name_the_remedy(method):
    model, log_mass = two_equations()
    with pytest.warns(SamplingWarning):
        fit = model.fit(seed=0, method=method)
    (message,) = [each for each in fit.warnings if "2 modes" in each]
    if "Use method='dmc'" not in message:
        assert_matches(fit, on_grid(GRID, log_mass), ["y1[x1]"])


@pytest.mark.slow
@pytest.mark.parametrize("annealed", [False, True])
def test_the_marginal_likelihood_sums_the_modes(annealed, monkeypatch):
    data, n, df, scale = omitted(), 50, 3, 0.1
    prior = stats.norm.logpdf(GRID, 0, 5)
    terms = -(n + df) / 2 * log_determinants(data, scale) + prior + prior[:, None]
    truth = logsumexp(terms) + 2 * np.log(GRID[1] - GRID[0]) - n * np.log(np.pi)
    truth += multigammaln((n + df) / 2, 2) - multigammaln(df / 2, 2) + df * np.log(scale)
    model = SUR(["y1 ~ 0 + x1", "y2 ~ 0 + x2"], data, prior=priors.Normal(sd=5, df=df, scale=scale))
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        fit = model.fit(seed=0)
    if annealed:
        monkeypatch.setattr(marginal_likelihood, "_calibrated", lambda scheme, _: (scheme, False))
    estimate = fit.log_marginal_likelihood()
    assert (estimate.method == "annealing") == annealed
    assert abs(estimate.value - truth) < 4 * estimate.mcse < 0.1


@pytest.mark.slow
def test_sixty_coefficients_keep_even_weights():
    """More rows, each with a dummy in both equations, leave the slopes' posterior as it was."""
    data = omitted()
    rng, log_mass = np.random.default_rng(0), two_equations()[1]
    extra = pd.DataFrame(rng.normal(size=(28, 4)), columns=data.columns)
    dummies = pd.DataFrame(np.eye(78)[:, 50:]).add_prefix("d")
    data = pd.concat([data, extra], ignore_index=True).join(dummies)
    model = SUR([f"y{j} ~ x{j} + {' + '.join(dummies)}" for j in (1, 2)], data)
    fit = fit_with_modes(model, "2 modes")
    assert fit.method == "dmc"
    assert_matches(fit, on_grid(GRID, log_mass), ["y1[x1]"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_student_errors_discard_a_mistyped_regressor(method):
    rng = np.random.default_rng(1)
    x = rng.normal(size=40)
    y = 1 + 2 * x + 0.7 * rng.normal(size=40)
    x[0], y[0] = 100, 0
    slope = np.r_[np.arange(-0.4, 0.4, 0.004), np.arange(0.4, 3, 0.02)]
    intercept, log_sd = np.linspace(-1.5, 3, 46)[:, None, None], np.linspace(-2, 1.6, 31)
    terms = sum(
        -2.5 * np.log1p(((b - intercept - slope[:, None] * a) / np.exp(log_sd)) ** 2 / 4) - log_sd
        for a, b in zip(x, y, strict=True)
    )
    truth = on_grid(slope, logsumexp(terms, axis=(0, 2)) + np.log(np.gradient(slope)))
    fit = SUR("y ~ x", {"x": x, "y": y}, noise=noise.StudentT(df=4)).fit(seed=0, method=method)
    assert_matches(fit, truth, ["y[x]"])


@pytest.mark.slow
def test_a_normal_prior_in_conflict_with_the_data():
    rng = np.random.default_rng(100)
    x = rng.normal(size=100)
    y = 1 + 3 * x + 0.3 * rng.normal(size=100)
    slope = np.linspace(-2, 8, 20001)
    squares = ((y - y.mean() - np.outer(slope, x - x.mean())) ** 2).sum(1)
    truth = on_grid(slope, -99 / 2 * np.log(squares) - (slope / 0.143) ** 2 / 2)
    model = SUR("y ~ x", {"x": x, "y": y}, prior=priors.Normal(sd={"x": 0.143}))
    assert_matches(fit_with_modes(model, "prior and the data"), truth, ["y[x]"])


@pytest.mark.slow
def test_a_lagged_response_and_serial_errors_trade_roots():
    innovations, y, error = np.random.default_rng([3, 15]).normal(size=251), np.zeros(251), 0
    for t in range(1, 251):
        error = 0.1 * error + innovations[t]
        y[t] = 0.7 * y[t - 1] + error
    y, phi = y[50:], np.linspace(-1, 1, 801)[1:-1]
    columns = np.c_[np.ones(200), y[:-1], y[1:]]
    filtered = columns[1:] - phi[:, None, None] * columns[:-1]
    variance = np.exp(np.linspace(-1.5, 1.5, 61))[:, None]
    products = filtered.mT @ filtered / variance[..., None, None]
    precision = products[..., :2, :2] + np.eye(2) / 100
    explained = (products[..., 2:, :2] @ np.linalg.solve(precision, products[..., :2, 2:]))[
        ..., 0, 0
    ]
    terms = (
        199 * np.log(variance) + np.linalg.slogdet(precision)[1] + products[..., 2, 2] - explained
    )
    errors = noise.VAR(1, initial="conditional")
    with pytest.warns(jaxsur.MissingDataWarning):
        model = SUR("y ~ lag(y)", {"y": y}, noise=errors, prior=priors.Normal(sd=10))
    truth = on_grid(phi, logsumexp(-terms / 2, axis=0))
    assert_matches(fit_with_modes(model, "trade roots"), truth, ["phi[1,y,y]"])


@pytest.mark.slow
def test_few_complete_rows_leave_the_correlation_either_sign():
    """Murray (1977)."""
    y = np.random.default_rng(7).normal(size=(200, 2))
    y[:40] *= 0.4
    y[40:110, 0] = y[110:, 1] = np.nan
    rho, logs = np.linspace(-1, 1, 401)[1:-1], np.linspace(-0.8, 0.8, 60)
    a, b, products = np.exp(logs)[:, None, None], np.exp(logs)[:, None], y[:40].T @ y[:40]
    form = products[0, 0] / a**2 + products[1, 1] / b**2 - 2 * rho * products[0, 1] / a / b
    terms = -130 * np.log(a) - 110 * np.log(b) - 21.5 * np.log(1 - rho**2) - form / 2 / (1 - rho**2)
    terms -= (y[110:, 0] ** 2).sum() / 2 / a**2 + (y[40:110, 1] ** 2).sum() / 2 / b**2
    model = SUR(["a ~ 0", "b ~ 0"], pd.DataFrame(y, columns=["a", "b"]), missing="impute")
    truth = on_grid(rho, logsumexp(terms, axis=(0, 1)))
    assert_matches(fit_with_modes(model, "complete rows"), truth, ["corr[a,b]"])


def test_a_level_that_wanders_against_its_prior_has_two_modes():
    rng = np.random.default_rng(3)
    y = np.cumsum(0.5 * rng.normal(size=40)) + 0.5 * rng.normal(size=40)
    prior = priors.Drifting(
        mean=0.0, covariance=9.0, df=4.0, scale=1.0, drift_df=4.0, drift_scale=1e-3
    )
    logs = np.linspace(-16, 3, 381)
    drift, omega = np.exp(logs)[:, None, None], np.exp(logs)[:, None]
    times = np.arange(1, 41)
    values, vectors = np.linalg.eigh(np.minimum.outer(times, times))
    variances, z, ones = drift * values + omega, y @ vectors, vectors.sum(0)
    # The first level's variance is a term of rank one.
    lift = 1 + 9 * (ones**2 / variances).sum(-1)
    squares = (z**2 / variances).sum(-1) - 9 * (ones * z / variances).sum(-1) ** 2 / lift
    log_mass = -(np.log(variances).sum(-1) + np.log(lift) + squares) / 2
    log_mass += stats.invgamma.logpdf(np.exp(logs), 2, scale=0.5) + logs
    log_mass += (stats.invgamma.logpdf(np.exp(logs), 2, scale=1e-3 / 2) + logs)[:, None]
    fit = fit_with_modes(jaxsur.TVP("y ~ 1", {"y": y}, prior=prior), "drift")
    assert_matches(fit, on_grid(np.exp(logs), logsumexp(log_mass, axis=0)), ["omega[y,y]"])


def test_a_simultaneous_system_names_the_instruments_as_a_cause_of_its_modes():
    """The instrument that moves the response does not move the regressor, so β is ±large."""
    rng = np.random.default_rng(1)
    z = np.linalg.qr(rng.normal(size=(200, 2)))[0] * np.sqrt(200)
    errors = rng.normal(size=(200, 2))
    errors -= z @ np.linalg.lstsq(z, errors)[0]
    x, y = ([0.2, 0.4] * z + errors).T
    model = jaxsur.SEM("y ~ [x ~ z0 + z1]", {"y": y, "x": x, "z0": z[:, 0], "z1": z[:, 1]})
    fit = fit_with_modes(model, "some are invalid")
    stated = re.search(r"with (\d+)% and", " ".join(fit.warnings))[1]
    assert abs(fit.probability("y[x] < 0") - int(stated) / 100) < 0.05


@pytest.mark.slow
def test_a_hierarchy_may_pool_near_either_equation():
    """The slopes differ, and τ²'s prior denies it: pooled near a, pooled near b, or not pooled."""
    rng = np.random.default_rng([zlib.crc32(b"hierarchical-conflict"), 10])
    with pytest.warns(SamplingWarning, match="3 modes"):
        outcome = hierarchical(True, rng, seed=10)
    assert not outcome.faults
