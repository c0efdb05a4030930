"""Moving-average errors, and the Metropolis-Hastings step."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import Z_LIMIT, Moments, assert_matches, fit_moments, paired_z
from scipy import special, stats

import jaxsur
from jaxsur import priors
from jaxsur.kernels._metropolis import metropolis_hastings
from jaxsur.noise import VMA
from jaxsur.noise._lag_prior import log_stable_mass
from jaxsur.posterior.errors.moving_average import MovingAverageErrors, VMAState
from jaxsur.posterior.errors.moving_average_mode import linearise
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.standardise import Standardised, Units
from jaxsur.posterior.system import Posterior
from jaxsur.samplers.mcmc import gibbs

N, SD, DF, SCALE = 40, 0.7, 6.0, 30.0
PRIOR = priors.Normal(mean=1, sd=0.5, df=DF, scale=SCALE)


def dense(theta, n):
    """The matrix that takes stacked innovations to stacked errors."""
    lags = [np.eye(theta.shape[-1]), *theta]
    return sum(np.kron(np.eye(n, k=-lag), each) for lag, each in enumerate(lags))


def invertible(theta):
    """For (draws, 2, m, m)."""
    m = theta.shape[-1]
    below = np.broadcast_to(np.eye(m, 2 * m), (len(theta), m, 2 * m))
    companion = np.block([[-theta[:, 0], -theta[:, 1]], [below]])
    return np.abs(np.linalg.eigvals(companion)).max(-1) < 1


def series(theta, n=N):
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=n), 3 * rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": 2 * x + dense(np.full((1, 1, 1), theta), n) @ u})


def quadrature(data, lowest=-4.0):
    """The moments of (β, θ) under PRIOR and VMA(sd=SD), and the log marginal likelihood."""
    beta = lowest + (6 - lowest) * (np.arange(1500) + 0.5) / 1500
    theta = (np.arange(1000) + 0.5) / 500 - 1
    logs = np.zeros((len(beta), len(theta)))
    for place, each in enumerate(theta):
        x, y = np.linalg.solve(np.eye(N) + each * np.eye(N, k=-1), data[["x", "y"]].to_numpy()).T
        squares = y @ y - 2 * beta * (x @ y) + beta**2 * (x @ x)
        logs[:, place] = -(N + DF) / 2 * np.log1p(squares / SCALE)
    logs += special.gammaln((N + DF) / 2) - special.gammaln(DF / 2) - N / 2 * np.log(np.pi * SCALE)
    logs += stats.norm.logpdf(beta, 1, 0.5)[:, None]
    logs += stats.truncnorm.logpdf(theta, -1 / SD, 1 / SD, scale=SD)
    grid = np.stack(np.meshgrid(beta, theta, indexing="ij"))
    weights = special.softmax(logs)
    mean = (grid * weights).sum((1, 2))
    evidence = special.logsumexp(logs) + np.log((beta[1] - beta[0]) * (theta[1] - theta[0]))
    return Moments(mean, (grid**2 * weights).sum((1, 2)) - mean**2), evidence


def scalar_model(data, **options):
    return jaxsur.SUR("y ~ 0 + x", data, prior=PRIOR, noise=VMA(sd=SD), **options)


NAMES = ["y[x]", "theta[1,y,y]"]


def test_metropolis_keeps_a_gamma_under_an_asymmetric_proposal():
    def propose(key, at):
        return {"x": at["x"] * jnp.exp(jax.random.normal(key))}

    def log_density(at):
        return 2 * jnp.log(at["x"]) - at["x"]

    def steps(key, x):
        at = {"x": x}
        return (
            metropolis_hastings(key, at, log_density, propose, lambda to, _: -jnp.log(to["x"])),
            metropolis_hastings(key, at, log_density, propose),
            metropolis_hastings(key, at, lambda _: 0.0, lambda *_: {"x": jnp.nan}),
            metropolis_hastings(key, at, log_density, lambda *_: {"x": -x}),
        )

    x = np.random.default_rng(0).gamma(3, size=20_000).astype(np.float32)
    keys = jax.random.split(jax.random.PRNGKey(0), len(x))
    right, wrong, *refused = jax.device_get(jax.jit(jax.vmap(steps))(keys, x))
    powers = np.arange(1, 3)
    assert paired_z(x[:, None] ** powers, right.position["x"][:, None] ** powers) < Z_LIMIT
    assert paired_z(x[:, None] ** powers, wrong.position["x"][:, None] ** powers) > Z_LIMIT
    assert paired_z(right.accepted, right.acceptance_probability) < Z_LIMIT
    assert 0.3 < right.accepted.mean() < 0.8
    np.testing.assert_allclose(right.log_density, log_density(right.position), atol=1e-5)
    for step in refused:
        assert not step.accepted.any()
        assert not step.acceptance_probability.any()
        np.testing.assert_array_equal(step.position["x"], x)


@pytest.mark.parametrize("theta", [0.5, -1.0])
def test_gibbs_matches_quadrature_even_at_a_unit_root(theta, lowered_for_cuda):
    data = series(theta)
    fit = scalar_model(data).fit(20_000, seed=0, method="gibbs")
    assert_matches(fit, quadrature(data)[0], NAMES)
    assert np.abs(fit.draws["theta"]).max() < 1
    assert fit.diagnostics["ess"] > 1000
    assert 0.1 < fit.diagnostics["acceptance"] < 1
    assert lowered_for_cuda()


def test_forecasts_carry_the_last_innovation_and_cover():
    data = series(0.7)
    fit = scalar_model(data).fit(4000, seed=0, method="gibbs")
    beta, theta = fit.draws["beta"][:, 0], fit.draws["theta"].ravel()
    u = np.zeros(len(beta))
    for x, y in data.to_numpy():
        u = y - beta * x - theta * u
    paths = fit.forecast(2, pd.DataFrame({"x": [0.0, 0.0]})).draws[..., 0]
    omega = fit.draws["omega"].ravel()
    for step, (mean, variance) in enumerate([(theta * u, omega), (0, omega * (1 + theta**2))]):
        for level in (0.05, 0.5, 0.95):
            covered = stats.norm.cdf(np.quantile(paths[:, step], level), mean, np.sqrt(variance))
            assert abs(covered.mean() - level) < Z_LIMIT * np.sqrt(level * (1 - level) / len(paths))


def test_expected_errors_match_a_dense_solve():
    rng = np.random.default_rng(0)
    theta, errors = rng.normal(0, 0.3, (2, 2, 2)), rng.normal(size=(7, 2))
    u = np.linalg.solve(dense(theta, 7), errors.ravel()).reshape(7, 2)
    expected = VMA(2)._expected({"theta": theta[None]}, errors[None, :-1])
    np.testing.assert_allclose(expected[0], errors - u, atol=1e-12)


def test_the_truncation_constant_matches_a_closed_form_and_a_count():
    assert log_stable_mass(1, 1, SD)[0] == pytest.approx(np.log(special.erf(1 / SD / 2**0.5)))
    inside = invertible(np.random.default_rng(1).normal(0, 0.5, (40_000, 2, 2, 2)))
    error = np.hypot(stats.sem(inside) / inside.mean(), 0.003)
    assert abs(log_stable_mass(2, 2, 0.5)[0] - np.log(inside.mean())) < Z_LIMIT * error


def test_bad_input_is_refused():
    data = series(0.5)
    for options in ({"order": 0}, {"order": 1.5}, {"sd": 0}, {"sd": np.inf}):
        with pytest.raises(jaxsur.JaxsurError, match="must be"):
            VMA(**options)
    with pytest.raises(jaxsur.JaxsurError, match="consecutive"):
        scalar_model(data.drop(index=7))
    with pytest.raises(jaxsur.JaxsurError, match="rows under this prior"):
        jaxsur.SUR("y ~ x", data[:8], noise=VMA(6))
    flat = jaxsur.SUR("y ~ 0 + x", data, prior=PRIOR, noise=VMA())
    with pytest.raises(jaxsur.JaxsurError, match="sd"):
        flat.fit(4000, seed=0, method="gibbs").log_marginal_likelihood()


@pytest.mark.slow
def test_dmc_and_the_marginal_likelihood_match_quadrature(lowered_for_cuda):
    data = series(0.5)
    fit = scalar_model(data).fit(20_000, seed=0, method="dmc")
    moments, evidence = quadrature(data)
    assert_matches(fit, moments, NAMES)
    estimate = fit.log_marginal_likelihood()
    assert abs(estimate.value - evidence) < Z_LIMIT * estimate.mcse < 0.05
    assert lowered_for_cuda()


@pytest.mark.slow
def test_a_restriction_matches_quadrature():
    data = series(0.5)
    fit = scalar_model(data, restrictions="y[x] > 2").fit(20_000, seed=0, method="gibbs")
    assert_matches(fit, quadrature(data, lowest=2.0)[0], NAMES)


@pytest.mark.slow
def test_all_methods_agree_without_coefficients_and_in_unequal_units():
    theta, n = np.array([[[0.3, 0.3], [-0.2, 0.1]]]), 200
    errors = dense(theta, n) @ np.random.default_rng(0).normal(size=2 * n)
    data = pd.DataFrame(errors.reshape(n, 2) * [1, 100], columns=["a", "b"])
    model = jaxsur.SUR(["a ~ 0", "b ~ 0"], data, noise=VMA())
    nuts = model.fit(3000, seed=0, method="nuts", warmup=200)
    names = nuts.summary().index
    for method in ("gibbs", "dmc"):
        fit = model.fit(8000, seed=0, method=method)
        assert_matches(fit, fit_moments(nuts, names), names)
    draws = nuts.draws["theta"]
    assert (abs(draws.mean(0) - theta * [[1, 0.01], [100, 1]]) < 3 * draws.std(0)).all()


@pytest.mark.slow
def test_sweeps_keep_the_joint_distribution_unless_a_conditional_is_wrong():
    rng, n, sd, df, scale = np.random.default_rng(0), 10, 0.3, 8.0, np.array([[4.0, 2], [2, 5]])
    theta = rng.normal(0, sd, (4000, 2, 2, 2))
    theta = theta[invertible(theta)]
    count, x = len(theta), rng.normal(size=(n, 2))
    beta, omega = rng.normal(size=(count, 2)), stats.invwishart.rvs(df, scale, count, rng)
    u = rng.normal(size=(count, n, 2)) @ np.linalg.cholesky(omega).mT
    maps = np.array([dense(each, n) for each in theta])
    y = x * beta[:, None] + (maps @ u.reshape(count, -1, 1)).reshape(u.shape)
    columns = np.zeros((count, n, 2, 3))
    columns[..., :2], columns[..., 2] = x[..., None] * np.eye(2), y
    filtered = np.linalg.solve(maps, columns.reshape(count, -1, 3)).reshape(columns.shape)

    def features(beta, omega, theta):
        errors = (y - x * beta[:, None]).reshape(count, -1, 1)
        u = np.linalg.solve([dense(each, n) for each in theta], errors).reshape(y.shape)
        inverse = np.linalg.inv(omega)
        values = np.column_stack([beta, inverse.reshape(count, -1), theta.reshape(count, -1)])
        return np.column_stack([values, values**2, np.einsum("rti,rij,rtj->r", u, inverse, u)])

    # Any point of linearisation is valid, so one serves every data set.
    units = Units(np.zeros(2), np.eye(2), np.ones(2))
    data = Standardised(n, (1, 1), np.stack([x.T, y[0].T], 1), units)
    errors = MovingAverageErrors.build(data, df, scale, 2, sd, 0.0)
    linear = np.array([linearise(errors.mode, each) for each in columns])
    prior = GaussianPrior.build(np.zeros(2), np.ones(2))

    def sweeps(key, state, columns, linear, tightness):
        own = errors._replace(columns=columns, linear=linear, tightness=tightness)
        posterior = jax.tree.map(jnp.asarray, Posterior(own, prior, units))

        def sweep(state, key):
            return gibbs.Gibbs().step(key, state, posterior, 0), None

        return jax.lax.scan(sweep, state, jax.random.split(key, 6))[0]

    state = gibbs.State(
        beta, VMAState(theta, filtered, omega, np.linalg.inv(omega), np.zeros((count, 2)))
    )
    before, run = features(beta, omega, theta), jax.jit(jax.vmap(sweeps, (0, 0, 0, 0, None)))
    for factor in (1.0, 1.5):
        with jax.enable_x64(True):
            keys = jax.random.split(jax.random.PRNGKey(0), count)
            after = jax.device_get(run(keys, state, columns, linear, factor / sd**2))
        assert (after.errors.theta != theta).mean() > 0.5
        z = paired_z(before, features(after.delta, after.errors.omega, after.errors.theta))
        assert (z > Z_LIMIT) == (factor != 1)
