"""Every method samples the same, correct posterior."""

from functools import cache

import numpy as np
import pytest
from oracles import (
    Z_LIMIT,
    Moments,
    assert_matches,
    chain_moments,
    dense_gibbs,
    flatten,
    shared_regressors,
    simulate,
)
from scipy import linalg, stats

import jaxsur
from jaxsur import SUR, priors

METHODS = ["dmc", "dmc-recursive", "gibbs", "nuts"]

# Mean and sd of the intercept, value and capital, and the mean of ω_jj, from 2,000,000 Gibbs draws
# that bayesm 3.1-5 confirms. Strings, because the last digit gives the rounding.
GRUNFELD = {
    "General Motors": "-173.7 109.0 0.1217 0.0257 0.3921 0.0474 1312e1",
    "Chrysler": "1.07 15.6 0.0694 0.0223 0.3048 0.0376 278.4",
    "General Electric": "-17.1 34.5 0.0382 0.0163 0.1130 0.0339 1343",
    "Westinghouse": "5.39 8.69 0.0540 0.0141 0.0151 0.0519 186.3",
    "US Steel": "141.6 126.2 0.0934 0.0582 0.2656 0.1771 1679e1",
}


def grunfeld(name="grunfeld", **options):
    data = jaxsur.datasets.load(name)
    return SUR.from_panel("invest ~ value + capital", data, entity="firm", time="year", **options)


def rounding(text):
    """The standard deviation of the error in a printed number."""
    return 10.0 ** (1 if "e" in text else -len(text.partition(".")[2])) / np.sqrt(12)


@pytest.mark.parametrize("method", [*METHODS[:3], pytest.param("nuts", marks=pytest.mark.slow)])
def test_grunfeld_matches_the_reference(method):
    draws = {"dmc-recursive": 100_000, "nuts": 10_000}.get(method, 40_000)
    fit = grunfeld().fit(draws, seed=0, method=method)
    text = np.array([row.split() for row in GRUNFELD.values()])
    value, error = text.astype(float), np.vectorize(rounding)(text)
    mean, sd = value[:, 0:6:2].ravel(), value[:, 1:6:2].ravel()
    noise = sd / np.sqrt(500_000)  # the reference's own, at an inefficiency of four
    reference = Moments(
        mean,
        sd**2,
        np.hypot(error[:, 0:6:2].ravel(), noise),
        2 * sd * np.hypot(error[:, 1:6:2].ravel(), noise),
    )
    assert_matches(fit, reference)
    omega = fit.summary().loc[[f"omega[{firm},{firm}]" for firm in GRUNFELD]]
    errors = np.sqrt(omega["mcse"] ** 2 + error[:, 6] ** 2 + omega["sd"] ** 2 / 500_000)
    assert (np.abs(omega["mean"] - value[:, 6]) < Z_LIMIT * errors).all()


@pytest.mark.parametrize("method", METHODS)
def test_shared_regressors_give_the_closed_form(method):
    y, (_, x) = simulate(1, n=24, sizes=(3, 3))
    fit = SUR.from_arrays(y, [x, x]).fit(40_000, seed=1, method=method)
    assert_matches(fit, shared_regressors(y, x))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dmc", "dmc-recursive", "gibbs"])
def test_one_equation_is_the_ordinary_regression(method):
    y, xs = simulate(2, n=18, sizes=(2,))
    fit = SUR.from_arrays(y, xs).fit(40_000, seed=2, method=method)
    assert_matches(fit, shared_regressors(y, xs[0]))


@cache
def correlated():
    y, xs = simulate(3, n=40, sizes=(3, 3), correlation=0.9)
    return y, xs, chain_moments(dense_gibbs(y, xs))


@pytest.mark.parametrize("method", METHODS)
def test_high_correlation_matches_the_dense_oracle(method):
    y, xs, reference = correlated()
    assert_matches(SUR.from_arrays(y, xs).fit(40_000, seed=3, method=method), reference)


def test_the_recursion_without_its_weights_is_wrong():
    y, xs, reference = correlated()
    raw = SUR.from_arrays(y, xs).fit(40_000, seed=3, method="dmc-recursive").weighted_draws
    draws = flatten(raw["beta"], raw["omega"])
    z = (draws.mean(axis=0) - reference.mean) / np.hypot(stats.sem(draws), reference.mean_error)
    assert np.abs(z).max() > 10 * Z_LIMIT
    assert (draws.var(axis=0) / reference.variance).max() > 2


@pytest.mark.parametrize("method", METHODS)
def test_weak_prior_is_the_documented_one(method):
    y, xs = simulate(4, n=12, sizes=(3, 3), correlation=0.7)
    xs[1][:, 0] = np.linspace(1, 2, 12)  # no intercept, so this equation is centred on zero
    centres = np.array([y[:, 0].mean(), 0])
    spreads = 2.5**2 * ((y - centres) ** 2).sum(axis=0)
    variances = [np.linalg.lstsq(x, column)[1][0] / 9 for x, column in zip(xs, y.T, strict=True)]
    draws = dense_gibbs(
        y,
        xs,
        mean=np.array([centres[0], 0, 0, 0, 0, 0]),
        precision=linalg.block_diag(*(x.T @ x / g for x, g in zip(xs, spreads, strict=True))),
        df=4,
        scale=np.diag(variances),
        sweeps=300,
    )
    fit = SUR.from_arrays(y, xs, prior=priors.Weak()).fit(40_000, seed=4, method=method)
    assert_matches(fit, chain_moments(draws))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dmc", "dmc-recursive", "gibbs"])
def test_unequal_equations_and_another_power(method):
    y, xs = simulate(5, n=30, sizes=(1, 6, 2))
    xs[0] = xs[0][:, :0]
    fit = SUR.from_arrays(y, xs, prior=priors.Jeffreys(power=9)).fit(40_000, seed=5, method=method)
    assert_matches(fit, chain_moments(dense_gibbs(y, xs, df=5, sweeps=300)))


@pytest.mark.parametrize(
    "method", ["dmc", "gibbs", *(pytest.param(m, marks=pytest.mark.slow) for m in METHODS[1::2])]
)
def test_mcse_matches_the_spread_over_seeds(method):
    model, repeats = SUR.from_arrays(*correlated()[:2]), 60
    tables = [model.fit(4000, seed=seed, method=method).summary() for seed in range(repeats)]
    spread = np.var([table["mean"] for table in tables], axis=0, ddof=1)
    reported = np.mean([table["mcse"] ** 2 for table in tables], axis=0)
    low, high = stats.chi2.ppf([1e-5, 1 - 1e-5], repeats - 1) / (repeats - 1)
    assert low < (spread / reported).min()
    assert (spread / reported).max() < high


def test_drawing_the_covariance_first_is_exact_too():
    y, xs, reference = correlated()
    assert_matches(SUR.from_arrays(y, xs).fit(100_000, seed=3, method="dmc-covariance"), reference)


@pytest.mark.slow
def test_eleven_firms_need_a_proper_prior():
    with pytest.raises(jaxsur.ImproperPosteriorError, match=r"priors\.Adaptive\(\)"):
        grunfeld("grunfeld11")
    with pytest.warns(jaxsur.SamplingWarning, match="11 equations on 20 rows"):
        fit = grunfeld("grunfeld11", prior=priors.Weak()).fit(seed=0)
    assert fit.summary()["ess"].min() > 200


@pytest.mark.slow
def test_more_equations_than_rows():
    y, xs = simulate(6, n=17, sizes=(2,) * 48)
    with pytest.raises(jaxsur.ImproperPosteriorError):
        SUR.from_arrays(y, xs)
    with pytest.warns(jaxsur.SamplingWarning, match="48 equations on 17 rows"):
        fit = SUR.from_arrays(y, xs, prior=priors.Weak()).fit(4000, seed=0)
    assert fit.method == "gibbs"
    assert np.linalg.eigvalsh(fit.draws["omega"][::50]).min() > 0


@pytest.mark.slow
def test_chains_that_condition_on_the_rows_covariance_match_the_dense_oracle(lowered_for_cuda):
    y, xs = simulate(6, n=5, sizes=(2,) * 6)
    scale = 3 * np.eye(6) + 1
    draws = dense_gibbs(y, xs, mean=np.ones(12), precision=np.eye(12), df=16, scale=scale)
    model = SUR.from_arrays(y, xs, prior=priors.Normal(mean=1.0, sd=1.0, df=16, scale=scale))
    assert model._among_rows is not None
    assert_matches(model.fit(100_000, seed=0, method="gibbs"), chain_moments(draws))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With 12 equations on 9 rows")
def test_more_equations_than_rows_matches_the_dense_oracle():
    y, xs = simulate(6, n=9, sizes=(2,) * 12)
    spreads = 2.5**2 * 9 * y.var(axis=0)
    variances = [np.linalg.lstsq(x, column)[1][0] / 7 for x, column in zip(xs, y.T, strict=True)]
    draws = dense_gibbs(
        y,
        xs,
        mean=np.column_stack([y.mean(axis=0), np.zeros(12)]).ravel(),
        precision=linalg.block_diag(*(x.T @ x / g for x, g in zip(xs, spreads, strict=True))),
        df=12 + 1 + 9,
        scale=9 * np.diag(variances),
    )
    fit = SUR.from_arrays(y, xs, prior=priors.Weak()).fit(200_000, seed=0)
    assert_matches(fit, chain_moments(draws))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dmc", "gibbs"])
def test_a_million_draws_show_no_bias(method):
    y, (_, x) = simulate(1, n=24, sizes=(3, 3))
    fit = SUR.from_arrays(y, [x, x]).fit(2_000_000, seed=1, method=method)
    assert_matches(fit, shared_regressors(y, x))


@pytest.mark.slow
def test_a_large_system_agrees_between_methods():
    y, xs = simulate(7, n=200, sizes=(6,) * 8)
    reference = chain_moments(dense_gibbs(y, xs, sweeps=300))
    for method in ("dmc", "gibbs", "nuts"):
        assert_matches(SUR.from_arrays(y, xs).fit(20_000, seed=7, method=method), reference)


def test_few_rows_keep_most_of_their_draws():
    assert grunfeld().fit(seed=0).diagnostics["weight_cv"] < 0.6
