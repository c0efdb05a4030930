"""Marginal likelihoods against quadrature and closed forms that share no code with them."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, multigammaln

from jaxsur import SUR, noise, partial_bayes_factor, priors
from jaxsur.errors import JaxsurError, SamplingWarning, SpecificationError
from jaxsur.samplers.evidence import annealing, marginal_likelihood

N, DF, SCALE = 12, 5.0, np.array([[2.0, 0.5], [0.5, 3.0]])
MEAN, COVARIANCE = np.array([0.3, -0.2]), np.array([[1.0, 0.4], [0.4, 2.0]])
NORMAL = priors.Normal(MEAN, covariance=COVARIANCE, df=DF, scale=SCALE)
_rng = np.random.default_rng(0)
X = _rng.normal(size=(N, 2)) + 0.5
Y = X * [1.0, 0.6] + _rng.normal(size=(N, 2)) @ [[1, 0.7], [0, 1]]
WEIGHTS = _rng.uniform(0.3, 4, N)


def fitted(prior=NORMAL, y=Y, x=X, **options):
    return SUR.from_arrays(y, [x[:, :1], x[:, 1:]], prior=prior, **options).fit(
        2000, seed=0, method="dmc"
    )


def log_likelihood(beta, weights=None, rows=N):
    """With Ω integrated out, for beta (points, 2)."""
    w = np.ones(rows) if weights is None else weights
    u = (Y - beta[:, None] * X)[:, :rows] * np.sqrt(w)[:, None]
    return (
        multigammaln((rows + DF) / 2, 2)
        - multigammaln(DF / 2, 2)
        - rows * np.log(np.pi)
        + np.log(w).sum()
        + DF / 2 * np.linalg.slogdet(SCALE)[1]
        - (rows + DF) / 2 * np.linalg.slogdet(SCALE + u.swapaxes(1, 2) @ u)[1]
    )


def nodes(low, high, count=120):
    points, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (points + 1) / 2, np.log(weights * (high - low) / 2)


def rectangle(first=(-9, 9), second=(-9, 9), count=160):
    (a, wa), (b, wb) = nodes(*first, count), nodes(*second, count)
    return np.stack(np.meshgrid(a, b, indexing="ij"), -1).reshape(-1, 2), np.add.outer(
        wa, wb
    ).ravel()


def line(low=-12, high=12):
    t, log_weights = nodes(low, high, 2000)
    return np.column_stack([t, 2 * t - 1]), log_weights


def wedge():
    """0.5 < b < a < 1.5."""
    points, log_weights = rectangle((0.5, 1.5), (0, 1))
    a, share = points.T
    return np.column_stack([a, 0.5 + share * (a - 0.5)]), log_weights + np.log(a - 0.5)


def quadrature(grid, log_prior=None, **options):
    points, log_weights = grid
    log_weights = log_weights + (log_prior or stats.multivariate_normal(MEAN, COVARIANCE).logpdf)(
        points
    )
    return logsumexp(log_weights + log_likelihood(points, **options)) - logsumexp(log_weights)


def assert_agrees(estimate, truth, most=0.02):
    assert 0 < estimate.mcse < most
    assert abs(float(estimate) - truth) < 4 * estimate.mcse


@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_normal_prior(weights):
    estimate = fitted(weights=weights).log_marginal_likelihood()
    assert_agrees(estimate, quadrature(rectangle(), weights=weights))
    assert "mcse" in str(estimate)


@pytest.mark.parametrize(
    ("restrictions", "grid"),
    [
        (["y1[x0] - 2*y0[x0] = -1"], line()),
        (["y0[x0] > 5.1"], rectangle((5.1, 12), (-12, 14))),  # one in a million, a priori
        pytest.param(
            ["y1[x0] - 2*y0[x0] = -1", "1 < y0[x0] < 2"], line(1, 2), marks=pytest.mark.slow
        ),
        pytest.param(
            ["y1[x0] > 0.5", "y0[x0] > y1[x0]", "y0[x0] < 1.5"], wedge(), marks=pytest.mark.slow
        ),
    ],
)
def test_restrictions_condition_the_prior(restrictions, grid):
    assert_agrees(fitted(restrictions=restrictions).log_marginal_likelihood(), quadrature(grid))


def test_units_add_their_jacobian():
    by, bx = np.array([1e7, 1e-3]), np.array([1e-4, 1e5])
    scaled = fitted(priors.Weak(), Y * by, X * bx).log_marginal_likelihood()
    plain = fitted(priors.Weak()).log_marginal_likelihood()
    assert scaled.value == pytest.approx(plain.value - N * np.log(by).sum(), abs=plain.mcse)


@pytest.mark.slow
@pytest.mark.parametrize("restricted", [False, True])
def test_shrinkage_prior(restricted):
    prior = priors.Shrinkage(precision=1, lambda_shape=4, lambda_scale=0.5, df=DF, scale=SCALE)
    fit = fitted(prior, restrictions=["y1[x0] - 2*y0[x0] = -1"] * restricted)
    truth = quadrature(
        line() if restricted else rectangle(), lambda b: stats.t.logpdf(b, 8, 0, 0.5**0.5).sum(1)
    )
    assert_agrees(fit.log_marginal_likelihood(), truth)


@pytest.mark.slow
def test_hierarchical_prior_with_a_bound():
    prior = priors.Hierarchical(A0=np.ones((2, 1)), tau2=(8, 4), B1=1, mu0=0, df=DF, scale=SCALE)

    def log_prior(beta):
        return logsumexp(
            [
                stats.multivariate_normal([0, 0], np.exp(t) * np.eye(2) + 1).logpdf(beta)
                + stats.invgamma.logpdf(np.exp(t), 4, 0, 2)
                + t
                for t in np.linspace(-4, 5, 40)
            ],
            axis=0,
        )

    estimate = fitted(prior, restrictions=["y0[x0] > 1"]).log_marginal_likelihood()
    assert_agrees(estimate, quadrature(rectangle((1, 10)), log_prior))


@pytest.mark.slow
def test_custom_prior_need_not_be_normalised():
    def log_density(p):
        return 7 - jnp.abs(p["y0[x0]"]) * 2 - p["y1[x0]"] ** 4

    fit = fitted(priors.Custom(log_density, proper=True, df=DF, scale=SCALE))
    truth = quadrature(rectangle(count=400), lambda b: -2 * np.abs(b[:, 0]) - b[:, 1] ** 4)
    assert_agrees(fit.log_marginal_likelihood(), truth)


@pytest.mark.slow
def test_student_noise():
    prior = priors.Normal(0.3, 1.0, df=DF, scale=2.0)
    fit = SUR.from_arrays(Y[:, :1], [X[:, :1]], prior=prior, noise=noise.StudentT(4)).fit(seed=0)
    points, log_weights = rectangle((-4, 5), (-5, 5))
    beta, variance = points[:, 0], np.exp(points[:, 1])
    log_weights += stats.norm.logpdf(beta, 0.3) + stats.invgamma.logpdf(variance, DF / 2)
    log_weights += stats.t.logpdf(Y[:, :1], 4, X[:, :1] * beta, np.sqrt(variance)).sum(0)
    assert_agrees(fit.log_marginal_likelihood(), logsumexp(log_weights + points[:, 1]))


@pytest.mark.parametrize("annealed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_mcse_is_the_spread_over_seeds(annealed, monkeypatch, lowered_for_cuda):
    fit, truth = fitted(restrictions=["y0[x0] > 5.1"]), quadrature(rectangle((5.1, 12), (-12, 14)))
    if annealed:
        monkeypatch.setattr(
            marginal_likelihood, "_calibrated", unpromising(marginal_likelihood._calibrated)
        )
    estimates = [fit.log_marginal_likelihood(2000, seed=seed) for seed in range(50)]
    assert (estimates[0].method == "annealing") == annealed
    z = np.array([(each.value - truth) / each.mcse for each in estimates])
    assert abs(z.mean()) < 3.5 / np.sqrt(50)
    assert abs(z.std() - 1) < 3.5 / np.sqrt(100)
    assert lowered_for_cuda()


def unpromising(calibrated):
    return lambda *arguments: (calibrated(*arguments)[0], False)


def matrix_t_predictive(y, x, training):
    """Row by row, each multivariate t given those before."""
    (m, p), total, seen = (y.shape[1], x.shape[1]), 0.0, training.copy()
    for row in np.flatnonzero(~training):
        inverse = np.linalg.inv(x[seen].T @ x[seen])
        slopes = inverse @ x[seen].T @ y[seen]
        residuals, df = y[seen] - x[seen] @ slopes, seen.sum() - p - m + 1
        shape = residuals.T @ residuals * (1 + x[row] @ inverse @ x[row]) / df
        total += stats.multivariate_t(x[row] @ slopes, shape, df).logpdf(y[row])
        seen[row] = True
    return total


def test_partial_is_the_matrix_t_predictive():
    fits = [fitted(priors.Jeffreys(), x=X[:, [j, j]]) for j in range(2)]
    first = np.arange(N) < 6
    for training, mask in [(6, first), (pd.Series(~first)[::-1], ~first)]:
        truths = [matrix_t_predictive(Y, X[:, [j]], mask) for j in range(2)]
        assert_agrees(fits[0].log_partial_marginal_likelihood(training), truths[0])
        assert_agrees(partial_bayes_factor(*fits, training), truths[0] - truths[1])


def test_partial_with_weights_and_a_restriction():
    fit = fitted(weights=WEIGHTS, restrictions=["y1[x0] - 2*y0[x0] = -1"])
    truth = quadrature(line(), weights=WEIGHTS) - quadrature(line(), weights=WEIGHTS[:3], rows=3)
    assert_agrees(fit.log_partial_marginal_likelihood(3), truth)


@pytest.mark.slow
def test_very_heavy_tails_give_a_rough_estimate_and_a_warning(monkeypatch):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(30, 4)), rng.normal(size=(30, 8))
    exact = matrix_t_predictive(y, x, np.arange(30) < 17)
    fit = SUR.from_arrays(y, [x] * 8).fit(seed=0)
    assert fit.log_partial_marginal_likelihood(17).value == pytest.approx(exact, abs=1e-8)
    # Only shared regressors have a closed form to check against, so here they are sampled.
    monkeypatch.setattr(marginal_likelihood.coefficients_first, "integrated_out", lambda _: None)
    with pytest.warns(SamplingWarning, match="more training rows"):
        estimate = fit.log_partial_marginal_likelihood(17)
    assert estimate.method == "annealing"
    assert_agrees(estimate, exact, most=0.1)


def test_warns_if_annealing_fails_too(monkeypatch):
    def misplaced(log_density, proposal, rng):
        return annealing.Path(proposal.centre + 30, proposal.root, 10.0, 1)

    fit = fitted()
    monkeypatch.setattr(
        marginal_likelihood, "_calibrated", unpromising(marginal_likelihood._calibrated)
    )
    monkeypatch.setattr(annealing, "find_path", misplaced)
    with pytest.warns(SamplingWarning, match="degenerate"):
        assert "Warning" in str(fit.log_marginal_likelihood())


def test_refusals():
    flat = fitted(priors.Jeffreys())
    with pytest.raises(SpecificationError, match=r"improper on the coef.*partial_bayes_factor"):
        flat.log_marginal_likelihood()
    with pytest.raises(SpecificationError, match="improper on the errors' covariance"):
        fitted(priors.Normal(MEAN, covariance=COVARIANCE)).log_marginal_likelihood()
    for rows in (1, 2):
        with pytest.raises(JaxsurError, match="train on more"):
            flat.log_partial_marginal_likelihood(rows)
    for training in (0, N, 0.5, [0, 1, 2], np.ones(3, bool), "first"):
        with pytest.raises(SpecificationError, match="training"):
            flat.log_partial_marginal_likelihood(training)
    with pytest.raises(SpecificationError, match="same responses"):
        partial_bayes_factor(flat, fitted(y=2 * Y), 6)
    with pytest.raises(SpecificationError, match="draws"):
        flat.log_partial_marginal_likelihood(6, draws=10)
