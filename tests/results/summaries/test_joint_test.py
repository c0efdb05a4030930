"""`fit.test`, against the F distribution, known densities and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxsur
from jaxsur.errors import SamplingError, SamplingWarning, SpecificationError
from jaxsur.results.summaries.highest_density import highest_density_level
from jaxsur.results.summaries.statistics import Layout
from jaxsur.runtime.threads import serial_blas
from jaxsur.runtime.weights import normalised

SHARED = ["a ~ x", "b ~ x"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=14), rng.normal(size=(14, 2)) @ [[1, 0.7], [0, 0.6]]
    return pd.DataFrame({"x": x, "a": 0.3 + x + errors[:, 0], "b": errors[:, 1] - 0.2})


@pytest.fixture(scope="module")
def fit(data):
    return jaxsur.SUR(SHARED, data).fit(seed=0)


def level_of(draws, point, layout=None):
    with serial_blas():
        return highest_density_level(draws, np.array(point, float), layout or Layout())


def exact_level(data):
    """Under Jeffreys's prior the intercepts are t with n - p - m + 1 degrees of freedom."""
    x, y = np.column_stack([np.ones(len(data)), data.x]), data[["a", "b"]].to_numpy()
    estimate = np.linalg.lstsq(x, y)[0]
    errors, df = y - x @ estimate, len(data) - 3
    square = estimate[0] @ np.linalg.solve(errors.T @ errors, estimate[0])
    return stats.f(2, df).cdf(square / np.linalg.inv(x.T @ x)[0, 0] * df / 2)


def test_the_level_is_that_of_the_f_distribution(data, fit):
    found = fit.test("Intercept = 0")
    assert found.df == 2
    assert abs(found.level - exact_level(data)) < 4 * found.level.mcse < 0.03
    assert found.log_bayes_factor is None
    assert "Jeffreys, is improper" in found.note
    assert "Intercept = 0 (2 equalities)" in str(found)
    other = fit.test(["a[Intercept] = b[Intercept]", "1e6 * b[Intercept] = 0"])
    assert abs(other.level - found.level) < found.level.mcse


@pytest.mark.slow
def test_chains_give_the_same_level(data):
    level = jaxsur.SUR(SHARED, data).fit(seed=0, method="gibbs").test("Intercept = 0").level
    assert abs(level - exact_level(data)) < 4 * level.mcse < 0.04


def test_a_remote_point_has_an_error_of_one_draw(fit):
    found = fit.test("x = 1e200")
    assert found.level == 1
    assert 0 < found.level.mcse < 1e-3
    assert "beyond all draws" in str(found)


def test_weights_count_and_heavy_tails_do_no_harm():
    target = stats.multivariate_t(np.zeros(3), [[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1e-8]], 2)
    proposal = stats.multivariate_t([0.5, 0, 0], np.diag([2, 2, 2e-8]), 1)
    draws, point = proposal.rvs(10_000, random_state=0), np.array([1, 0.5, 1e-4])
    weights = normalised(target.logpdf(draws) - proposal.logpdf(draws))
    found = level_of(draws.T, point, Layout(weights))
    exact = stats.f(3, 2).cdf(point @ np.linalg.solve(target.shape, point) / 3)
    assert abs(found.value - exact) < 4 * found.mcse < 0.08
    assert not found.warnings


def test_a_skewed_posterior_is_not_taken_for_symmetric():
    gamma, point = stats.gamma(3), 0.7
    grid = gamma.ppf(np.linspace(0, 1, 20_001)[1:-1])
    exact = np.mean(gamma.pdf(grid) > gamma.pdf(point))
    found = level_of(gamma.rvs((1, 4000), random_state=0), [point])
    assert found.components > 1
    assert abs(found.value - exact) < 4 * found.mcse < 0.09
    symmetric = np.mean(abs(grid - 3) < 3 - point)
    assert abs(found.value - symmetric) > 4 * found.mcse


def test_a_point_between_two_modes_is_outside():
    rng = np.random.default_rng(0)
    assert level_of(rng.normal(size=(1, 2000)) + rng.choice([-4, 4], 2000), [0]).value > 0.99


@pytest.mark.slow
def test_the_error_is_the_spread_over_seeds():
    found = [
        level_of(np.random.default_rng(s).normal(size=(5, 2000)), [1] * 5)[:2] for s in range(60)
    ]
    values, errors = np.transpose(found)
    assert 0.7 < values.std() / errors.mean() < 1.3
    assert abs(values.mean() - stats.chi2(5).cdf(5)) < 4 * values.std() / np.sqrt(60)


def test_ellipses_that_fit_badly_and_few_draws_are_warned_of():
    rng = np.random.default_rng(0)
    draws = np.vstack([rng.exponential(size=3000), rng.normal(size=(19, 3000))])
    assert "skewed" in level_of(draws, [4] + [0] * 19).warnings[0]
    assert "too few" in level_of(draws[:2, :100], [1, 0]).warnings[0]
    for degenerate in (draws[:, :10], draws[[1, 1]], np.ones((1, 100))):
        with pytest.raises(SamplingError, match="do not vary"):
            level_of(degenerate, np.zeros(len(degenerate)))


@pytest.mark.slow
@pytest.mark.parametrize("point", [0.0, 2.5])
def test_the_ratio_is_that_of_the_densities_by_quadrature(data, point):
    """Also at a point far beyond the fit's draws."""
    prior = jaxsur.priors.Normal(sd=2, df=5, scale=np.eye(2))
    fit = jaxsur.SUR(["a ~ x", "b ~ 1"], data, prior=prior).fit(seed=0)
    found = fit.test(f"Intercept = {point}").log_bayes_factor
    columns = np.column_stack([np.ones(len(data)), data[["x", "a", "b"]]])
    products = columns.T @ columns

    def log_integral(*axes):
        c, slope, d = np.meshgrid(*axes, sparse=True)
        u, v = [-c, -slope, 1, 0], [-d, 0, 0, 1]
        aa, ab, bb = (
            sum(products[i, j] * p[i] * q[j] for i in range(4) for j in range(4))
            for p, q in [(u, u), (u, v), (v, v)]
        )
        log = -(len(data) + 5) / 2 * np.log((aa + 1) * (bb + 1) - ab**2)
        return special.logsumexp(log - (c**2 + slope**2 + d**2) / 8)

    grid, step = np.linspace(-4, 5, 151, retstep=True)
    posterior = log_integral([point], grid, [point]) - log_integral(grid, grid, grid)
    exact = posterior - 2 * np.log(step) - 2 * stats.norm(0, 2).logpdf(point)
    assert abs(found.value - exact) < 4 * found.mcse < 0.05
    assert fit.test("x = 0", bayes_factor=False).log_bayes_factor is None


@pytest.mark.slow
def test_the_ratio_with_absorbed_effects_and_no_free_coefficient(data):
    panel, prior = data.assign(firm=np.arange(14) % 3), jaxsur.priors.Normal(sd=2, df=3, scale=1)
    fit = jaxsur.SUR("a ~ x", panel, absorb="firm", prior=prior).fit(seed=0)
    x, y = (panel[["x", "a"]] - panel.groupby("firm")[["x", "a"]].transform("mean")).to_numpy().T
    grid = np.linspace(-8, 8, 4001)
    likelihood = (1 + ((y - np.append(grid, 0.5)[:, None] * x) ** 2).sum(1)) ** (-(14 - 3 + 3) / 2)
    exact = np.log(likelihood[-1] / np.average(likelihood[:-1], weights=stats.norm(0, 2).pdf(grid)))
    found = fit.test("x = 0.5").log_bayes_factor
    assert abs(found.value - exact) < 4 * found.mcse + 1e-4 < 0.05  # the grid ends at 4 sd


@pytest.mark.slow
def test_restrictions_of_the_model(data):
    model = jaxsur.SUR(SHARED, data, restrictions=["a[Intercept] = b[Intercept]", "b[x] > 0"])
    fit = model.fit(seed=0)
    assert fit.test("Intercept = 0").df == 1
    with pytest.raises(SpecificationError, match="already impose"):
        fit.test("a[Intercept] = b[Intercept]")
    with pytest.warns(SamplingWarning) as caught:
        fit.test("b[x] = 0")
    assert "cuts off" in str(caught[-1].message)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsur.errors.SamplingWarning")
def test_other_families(data):
    assert "no prior" in jaxsur.SUR(SHARED, data).bootstrap(2000, seed=0).test("x = 0").note
    with pytest.raises(SpecificationError, match="exactly zero"):
        jaxsur.SparseSUR(SHARED, data).fit(1000, seed=0).test("b[x] = 0")
