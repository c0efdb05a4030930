"""The importance samplers of simultaneous systems, against quadrature and reference quantiles."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, multigammaln
from systems import KLEIN_QUANTILES, fulton, klein

import jaxsur
from jaxsur import priors
from jaxsur.samplers import auto

pytestmark = pytest.mark.filterwarnings(
    "ignore:The posterior has (no mean|no sd|2 modes)", "ignore:The instruments are weak"
)

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
FORMULA = "y ~ [x ~ z1 + z2]"
KLEIN_TR = [
    "0 <= consump[corpProf] <= 1",
    "0 <= consump[wages] <= 1",
    "0 <= invest[corpProf] <= 1",
    "0 <= privWage[gnp] <= 1",
    "-1 <= invest[capitalLag] <= 0",
]


def simulate(strength, correlation, leak=0.0, n=100):
    """With a `leak`, z1 moves y and not x, which empties the posterior around least squares."""
    z1, z2, v, e = np.random.default_rng(0).standard_normal((4, n))
    if leak:
        design = np.column_stack([np.ones(n), z1, z2])
        v -= design @ np.linalg.lstsq(design, v)[0]
    x = strength * (z1 + z2) + v
    y = x + leak * z1 + correlation * v + np.sqrt(1 - correlation**2) * e
    return pd.DataFrame({"y": y, "x": x, "z1": z1, "z2": z2})


def quadrature(data):
    """The slope's distribution function under Jeffreys's prior (Drèze 1976), on the whole line."""
    values = (data - data.mean()).to_numpy()
    pair, z = values[:, :2], values[:, 2:]
    unexplained = pair - z @ np.linalg.lstsq(z, pair)[0]
    angles = np.pi * ((np.arange(400_000) + 0.5) / 400_000 - 0.5)
    v, df = np.stack([np.ones_like(angles), -np.tan(angles)]), len(data) - 1
    outside, total = (np.log(((u.T @ u @ v) * v).sum(0)) for u in (unexplained, pair))
    logs = (df - z.shape[1] - 1) / 2 * outside - (df - 1) / 2 * total - 2 * np.log(np.cos(angles))
    return np.tan(angles), np.cumsum(np.exp(logs - logsumexp(logs)))


def assert_quantiles(fit, name, quantiles, levels, rounding=0.0):
    for value, level in zip(quantiles, levels, strict=True):
        above, below = (fit.probability(f"{name} < {value + s * rounding}") for s in (1, -1))
        assert below - 4 * below.mcse < level < above + 4 * above.mcse, (name, level)


def test_fulton(lowered_for_cuda):
    fit = fulton(prior=priors.Jeffreys()).fit(100_000, seed=1)
    assert fit.method == "dmc"
    assert fit.diagnostics["weight_cv"] < 0.6
    assert_quantiles(fit, "lquan[lprice]", [-1.953, -1.295, -1.016, -0.755, -0.260], LEVELS, 5e-4)
    assert lowered_for_cuda()


@pytest.mark.filterwarnings("ignore:A flat prior on the coefficients is likely to mislead")
@pytest.mark.parametrize(
    "case", [(0.1, 0.5), (0.0, 0.99), (0.005, 0.0, 3.0)], ids=["weak", "irrelevant", "two modes"]
)
def test_auto_matches_quadrature(case):
    data = simulate(*case)
    grid, cdf = quadrature(data)
    if len(case) == 3:
        trough = np.interp([-4, 6], grid, cdf)
        assert 0.1 < trough[0] < 0.9
        assert trough[1] - trough[0] < 1e-5
    fit = jaxsur.SEM(FORMULA, data, prior=priors.Jeffreys()).fit(100_000, seed=2)
    assert fit.method == "dmc"
    levels = [0.002, *LEVELS, 0.998]
    assert_quantiles(fit, "y[x]", np.interp(levels, cdf, grid), levels)


def test_units_do_not_matter():
    data = simulate(0.1, 0.5)
    grid, cdf = quadrature(data)
    model = jaxsur.SEM(FORMULA, data * [1e6, 1e-3, 1e4, 1] + 5, prior=priors.Jeffreys())
    assert_quantiles(model.fit(seed=3), "y[x]", 1e9 * np.interp(LEVELS, cdf, grid), LEVELS)


@pytest.mark.slow
def test_marginal_likelihood_matches_averaging_over_the_prior():
    data, df, n = simulate(0.3, 0.5, n=12), 4, 12
    model = jaxsur.SEM(FORMULA, data, prior=priors.Normal(0.2, 0.6, df=df, scale=1.0))
    estimate = model.fit(seed=4).log_marginal_likelihood()
    a, b, c, d, e = np.random.default_rng(1).normal(0.2, 0.6, (5, 400_000, 1))
    y, x, z1, z2 = data.to_numpy().T
    u, v = y - a - b * x, x - c - d * z1 - e * z2
    determinant = (1 + (u * u).sum(1)) * (1 + (v * v).sum(1)) - (u * v).sum(1) ** 2
    constant = multigammaln((n + df) / 2, 2) - multigammaln(df / 2, 2) - n * np.log(np.pi)
    terms = determinant ** (-(n + df) / 2)
    error = np.hypot(terms.std() / terms.mean() / np.sqrt(len(terms)), estimate.mcse)
    assert abs(estimate.value - constant - np.log(terms.mean())) < 4 * error < 0.2


@pytest.mark.slow
def test_auto_says_when_the_mixture_fails(monkeypatch):
    calibrated = auto._calibrated
    monkeypatch.setattr(
        auto, "_calibrated", lambda *a: [{0: calibrated(*a)[0][0]._replace(share=0.001)}]
    )
    with pytest.warns(jaxsur.SamplingWarning):
        fit = fulton(prior=priors.Jeffreys()).fit(40_000, seed=5)
    assert fit.method == "gibbs"
    assert "did not succeed" in " ".join(fit.warnings)
    assert_quantiles(fit, "lquan[lprice]", [-1.295, -1.016, -0.755], LEVELS[1:4], 5e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"importance": "studnet"}, "student"),
        ({"importance": "normal", "method": "gibbs"}, "belong to method='dmc'"),
        ({"stages": 0}, "stages must be"),
        ({"importance": "prior"}, "proper normal prior"),
        ({"importance": "prior", "stages": 2}, "one stage"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jaxsur.SpecificationError, match=message):
        fulton(prior=priors.Jeffreys()).fit(**options)


@pytest.mark.slow
@pytest.mark.parametrize("importance", ["prior", "normal", "student", "cauchy"])
def test_single_densities_match_quadrature(importance):
    data = simulate(0.4, 0.5, n=40)
    grid, cdf = quadrature(data)
    low, high = np.interp([0.8, 1.6], grid, cdf)
    # Only the first bound cuts the posterior; the others make the uniform prior proper.
    bounds = ["0.8 <= y[x] <= 1.6", "-0.6 <= x[z1] <= 1.5", "-0.6 <= x[z2] <= 1.5"]
    model = jaxsur.SEM(FORMULA, data, prior=priors.Jeffreys(), restrictions=bounds)
    fit = model.fit(100_000, seed=6, importance=importance)
    assert_quantiles(fit, "y[x]", np.interp(low + LEVELS * (high - low), cdf, grid), LEVELS)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["NI", "TR"])
def test_klein(case):
    model = klein(prior=priors.Jeffreys(power=13), restrictions=KLEIN_TR if case == "TR" else ())
    fit = model.fit(50_000, seed=7)
    assert fit.method == "dmc"
    assert fit.diagnostics["weight_cv"] < 1.04
    slopes = [name for name in model.coefficient_names if "Intercept" not in name]
    for name, quantiles in zip(slopes, np.transpose(KLEIN_QUANTILES[case]), strict=True):
        assert_quantiles(fit, name, quantiles, [0.05, 0.5, 0.95], 5e-4)
