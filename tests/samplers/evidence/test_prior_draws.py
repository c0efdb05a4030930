"""Prior draws against SciPy's distributions and rejection sampling."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samplers.evidence.test_evidence import COVARIANCE, MEAN, NORMAL, SCALE, X, Y, unpromising
from scipy import stats

from jaxsur import SUR, noise, priors
from jaxsur.errors import SpecificationError
from jaxsur.results.families.prior import sample_prior
from jaxsur.runtime.driver import Run
from jaxsur.samplers.evidence import marginal_likelihood


def sampled(prior=NORMAL, draws=20_000, **options):
    model = SUR.from_arrays(Y, [X[:, :1], X[:, 1:]], prior=prior, **options)
    return sample_prior(model, Run(draws, seed=0))


def assert_follows(result, name, quantile, error=0.0):
    """The share of draws below each of some true quantiles."""
    levels = np.array([0.05, 0.3, 0.5, 0.7, 0.95])
    table = result.derive(lambda p: p[name][:, None] < quantile(levels))
    assert table["mcse"].max() < 0.02
    assert np.all(np.abs(table["mean"] - levels) < 4 * np.hypot(table["mcse"], error))


def test_normal_and_inverse_wishart(lowered_for_cuda):
    result = sampled(noise=noise.StudentT())
    assert_follows(result, "y1[x0]", stats.norm(MEAN[1], np.sqrt(COVARIANCE[1, 1])).ppf)
    assert_follows(result, "df", stats.gamma(2, 1, 10).ppf)
    for j in range(2):
        assert_follows(result, f"omega[y{j},y{j}]", stats.invgamma(2, 0, SCALE[j, j] / 2).ppf)
    crossed = stats.invwishart(5, SCALE).rvs(40_000, random_state=0)[:, 0, 1]
    assert_follows(result, "omega[y0,y1]", lambda p: np.quantile(crossed, p), 0.0025)
    assert "from the prior alone" in str(result)
    assert lowered_for_cuda()


def test_fewer_draws_are_the_first_of_more():
    assert_array_equal(sampled(draws=7).draws["beta"], sampled().draws["beta"][:7])


def test_a_bound_that_leaves_one_millionth():
    result = sampled(restrictions=["y0[x0] > 5.1"])
    assert result.draws["beta"][:, 0].min() > 5.1
    assert_follows(result, "y0[x0]", stats.truncnorm(4.8, np.inf, 0.3).ppf)


def test_several_bounds_match_rejection():
    result = sampled(restrictions=["y1[x0] > 0", "y0[x0] > y1[x0]", "y0[x0] < 2"])
    a, b = np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, 2_000_000).T
    kept = (b > 0) & (a > b) & (a < 2)
    assert_follows(result, "y0[x0]", lambda p: np.quantile(a[kept], p), 0.001)
    assert_follows(result, "y1[x0]", lambda p: np.quantile(b[kept], p), 0.001)


def test_an_equality_informs_the_hyperparameters():
    prior = priors.Shrinkage(precision=1, lambda_shape=4, lambda_scale=0.5, df=5, scale=SCALE)
    result = sampled(prior, restrictions=["y0[x0] = 1"])
    assert_allclose(result.draws["beta"][:, 0], 1)
    assert_follows(result, "lambda[y0]", stats.gamma(4.5, 0, 1 / 2.5).ppf)
    assert_follows(result, "y1[x0]", stats.t(8, 0, 0.5**0.5).ppf)


@pytest.mark.slow
@pytest.mark.parametrize("annealed", [False, True])
def test_custom_density(annealed, monkeypatch):
    def log_density(p):
        return -jnp.abs(p["y0[x0]"] - 3) * 2 - p["y1[x0]"] ** 4

    if annealed:
        monkeypatch.setattr(
            marginal_likelihood, "_calibrated", unpromising(marginal_likelihood._calibrated)
        )
    result = sampled(priors.Custom(log_density, proper=True, df=5, scale=SCALE), 5000)
    assert (result.method == "annealing") == annealed
    assert_follows(result, "y0[x0]", stats.laplace(3, 0.5).ppf)
    assert_follows(result, "y1[x0]", stats.gennorm(4).ppf)


def test_prior_predictive_moments():
    prior = priors.Normal(MEAN, covariance=COVARIANCE, df=23, scale=20 * SCALE)
    draws = sampled(prior).predict().draws
    centred = draws - X * MEAN
    products = centred[..., None] * centred[:, :, None]
    for values, truth in [(centred, 0), (products, X[..., None] * X[:, None] * COVARIANCE + SCALE)]:
        assert np.all(np.abs(values.mean(0) - truth) < 4 * values.std(0) / np.sqrt(len(draws)))


@pytest.mark.parametrize("prior", [priors.Jeffreys(), priors.Normal(0, 1)])
def test_improper_priors_are_refused(prior):
    with pytest.raises(SpecificationError, match=r"improper.*priors\.Adaptive"):
        sampled(prior)
