import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import jaxsur
from jaxsur import noise, priors
from jaxsur.errors import DataError, ImproperPosteriorError, SpecificationError
from jaxsur.kernels._small import cholesky_last
from jaxsur.kernels._stability import is_stable
from jaxsur.posterior.errors.autoregressive import AutoregressiveErrors, VARState, stationary
from jaxsur.posterior.standardise import Units, in_units

PHI = np.array([[[0.5, 0.2], [-0.1, 0.3]], [[-0.2, 0.0], [0.1, 0.1]]])
EQUATIONS = ["a ~ x", "b ~ 1"]


def pair(n=120):
    rng = np.random.default_rng(1)
    e = rng.normal(size=(n + 50, 2)) @ np.array([[1, 0.5], [0, 1]])
    for t in range(2, len(e)):
        e[t] += PHI[0] @ e[t - 1] + PHI[1] @ e[t - 2]
    x = rng.normal(size=n)
    return pd.DataFrame({"a": 1 + x + e[50:, 0], "b": 10 * e[50:, 1], "x": x})


def single(phi, n=80):
    e = np.random.default_rng(2).normal(size=n)
    for t in range(1, n):
        e[t] += phi * e[t - 1]
    return pd.DataFrame({"y": 3 + e})


def quadrature(y):
    """φ's grid and weights, the variance's conditional means, and the log integral."""
    n, phi = len(y), np.linspace(-1, 1, 40_001)[1:-1]
    head = np.sqrt(1 - phi**2)[:, None]
    z = np.hstack([head * y[0], y[1:] - phi[:, None] * y[:-1]])
    x = np.hstack([head, np.repeat(1 - phi[:, None], n - 1, 1)])
    xx = (x * x).sum(1)
    s = (z * z).sum(1) - (x * z).sum(1) ** 2 / xx
    logs = np.log(head[:, 0]) - np.log(xx) / 2 - (n - 1) / 2 * np.log(np.pi * s)
    total = np.logaddexp.reduce(logs)
    return phi, np.exp(logs - total), s / (n - 3), total + special.gammaln((n - 1) / 2)


def dense(phi, omega, n):
    """The covariance of n stacked errors of a bivariate VAR(2)."""
    f = np.vstack([np.hstack(phi), np.eye(2, 4)])
    v = linalg.solve_discrete_lyapunov(f, linalg.block_diag(omega, 0 * omega))
    g = [(np.linalg.matrix_power(f, k) @ v)[:2, :2] for k in range(n)]
    return np.block([[g[i - j] if i >= j else g[j - i].T for j in range(n)] for i in range(n)])


@pytest.mark.filterwarnings(r"ignore:The posterior has no sd for y\[Intercept\],")
@pytest.mark.parametrize("phi", [0.5, 0.995, 1.0])
def test_gibbs_matches_quadrature(phi, lowered_for_cuda):
    data = single(phi)
    fit = jaxsur.SUR("y ~ 1", data, noise=noise.VAR()).fit(40_000, seed=0, method="gibbs")
    grid, weights, variances, _ = quadrature(data.y.to_numpy())
    table, mean = fit.summary(), grid @ weights
    for name, truth in (("phi[1,y,y]", mean), ("omega[y,y]", variances @ weights)):
        assert abs(table.loc[name, "mean"] - truth) < 4 * table.loc[name, "mcse"]
    sd = np.sqrt((grid - mean) ** 2 @ weights)
    assert table.loc["phi[1,y,y]", "sd"] == pytest.approx(sd, rel=0.04)
    assert np.abs(fit._sample.values["phi"]).max() < 1
    assert phi != 0.5 or lowered_for_cuda()


def test_one_step_densities_multiply_to_the_dense_likelihood():
    errors, omega = np.random.default_rng(0).normal(size=(1, 6, 2)), np.array([[1, 0.3], [0.3, 2]])
    model, values = noise.VAR(2), {"phi": PHI[None], "omega": omega[None]}
    means, scales = model._expected(values, errors)[0], model._unexpected(values, np.arange(6))[0]
    total = sum(map(stats.multivariate_normal.logpdf, errors[0], means, scales))
    oracle = stats.multivariate_normal(cov=dense(PHI, omega, 6))
    assert total == pytest.approx(oracle.logpdf(errors.ravel()))


def test_stability_is_sharp():
    roots = np.array([1 - 1e-8, 1, 1 + 1e-8, -0.5, 30])
    with jax.enable_x64(True):
        stable = is_stable(np.stack([roots + 0.3, -0.3 * roots])[:, None, None])
    assert stable.tolist() == [True, False, False, True, False]


@pytest.mark.parametrize(
    ("data", "options", "error", "text"),
    [
        (pair().drop(7), {}, DataError, "consecutive"),
        (pair(), {"weights": np.arange(1, 121)}, SpecificationError, "weights"),
        (pair(7), {}, ImproperPosteriorError, "at least"),
        (pair(), {"noise": noise.VAR(10**9)}, ImproperPosteriorError, "at least"),
        (pair(), {"noise": noise.VAR(initial="conditional")}, ImproperPosteriorError, "unit root"),
    ],
)
def test_refusals(data, options, error, text):
    with pytest.raises(error, match=text):
        jaxsur.SUR(EQUATIONS, data, **{"noise": noise.VAR(), **options})


@pytest.mark.slow
def test_partial_marginal_likelihood_matches_quadrature():
    data = single(0.2, 200)
    fit = jaxsur.SUR("y ~ 1", data, noise=noise.VAR()).fit(seed=0)
    estimate, y = fit.log_partial_marginal_likelihood(100), data.y.to_numpy()
    assert fit.method == "dmc"
    assert abs(estimate.value - quadrature(y)[3] + quadrature(y[:100])[3]) < 4 * estimate.mcse
    with pytest.raises(SpecificationError, match="first rows"):
        fit.log_partial_marginal_likelihood(np.arange(200) % 2 == 0)


@pytest.mark.slow
def test_samplers_agree_under_a_prior_and_a_restriction_and_forecast():
    data = pair()
    model = jaxsur.SUR(
        EQUATIONS,
        data,
        noise=noise.VAR(2, sd=0.3),
        prior=priors.Weak(),
        restrictions="a[x] = 1",
    )
    fit = model.fit(20_000, seed=0, method="gibbs")
    ours, theirs = fit.summary(), model.fit(40_000, seed=0, method="dmc").summary()
    free = ours.index != "a[x]"
    gaps = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
    assert gaps[free].abs().max() < 4
    np.testing.assert_allclose(ours["sd"][free], theirs["sd"][free], rtol=0.08)

    # Each path, whitened by the dense conditional under its own draw, is standard normal.
    values, paths = fit._sample.values, fit.forecast(3, pd.DataFrame({"x": [0.0] * 3})).draws
    whitened = []
    for d in range(0, 20_000, 20):
        beta, total = values["beta"][d], dense(values["phi"][d], values["omega"][d], 5)
        past = data[["a", "b"]].to_numpy()[-2:] - beta[[0, 2]] - np.outer(data.x[-2:], [1, 0])
        errors = np.vstack([past, paths[d] - beta[[0, 2]]]).ravel()
        whitened.append(np.linalg.solve(np.linalg.cholesky(total), errors)[4:])
    assert stats.kstest(np.ravel(whitened), "norm").pvalue > 0.001
    assert np.abs(np.mean(whitened, 0)).max() < 4 / np.sqrt(1000)


@jax.jit
@jax.vmap
def sweeps(key, errors, delta, state):
    def sweep(carry, key):
        first, second = jax.random.split(key)
        state = errors.update(jax.random.key_data(first), *carry)
        precision, shift = errors.gaussian(state)
        total = precision + np.eye(2)
        inverse = total[::-1, ::-1] * np.array([[1, -1], [-1, 1]])
        inverse /= total[0, 0] * total[1, 1] - total[0, 1] ** 2
        return (
            inverse @ (shift + cholesky_last(total) @ jax.random.normal(second, (2,))),
            state,
        ), 0

    return jax.lax.scan(sweep, (delta, state), jax.random.split(key, 15))[0]


@pytest.mark.slow
def test_sweeps_keep_the_joint_distribution_and_wrong_ones_do_not():
    rng, count, n, cases = np.random.default_rng(3), 1500, 9, []
    units, xs = Units(np.zeros(2), np.eye(2), np.ones(2)), [np.ones((n, 1))] * 2
    for phi in noise.VAR(2, sd=0.4)._prior_draws(rng, count, np.ones(2))["phi"]:
        omega, delta = stats.invwishart.rvs(6, 4 * np.eye(2), random_state=rng), rng.normal(size=2)
        e = np.linalg.cholesky(dense(phi, omega, n)) @ rng.normal(size=2 * n)
        data, a = in_units(delta + e.reshape(n, 2), xs, n, units), np.hstack(phi)
        whitener = np.linalg.inv(np.linalg.cholesky(stationary(a, omega)))
        errors = AutoregressiveErrors.build(data, 2, 6.0, 4 * np.eye(2), 0.4, True)
        cases.append((errors, delta, VARState(a, omega, np.linalg.inv(omega), whitener, 1.0)))
    errors, delta, state = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)

    def features(delta, state):
        a = np.reshape(state.a, (count, -1))
        sizes = np.linalg.slogdet(state.omega)[1], np.linalg.slogdet(state.whitener)[1]
        return np.column_stack([delta, np.square(delta), a, a * a, *sizes])

    def worst(errors):
        with jax.enable_x64(True):
            after = sweeps(jax.random.split(jax.random.key(0), count), errors, delta, state)
        change = features(*jax.tree.map(np.asarray, after)) - features(delta, state)
        return np.abs(change.mean(0) / stats.sem(change)).max()

    assert worst(errors) < 4
    assert worst(errors._replace(tightness=errors.tightness / 2)) > 6


@pytest.mark.slow
def test_no_regressors_marginal_likelihood_and_nuts():
    data = single(0.4, 60) - 3
    model = jaxsur.SUR("y ~ 0", data, noise=noise.VAR(sd=0.8), prior=priors.Weak())
    y, df, phi = data.y.to_numpy(), model._resolved.df, np.linspace(-1, 1, 4001)[1:-1]
    scale = model._resolved.scale.item() * np.mean(y**2)
    s = scale + (1 - phi**2) * y[0] ** 2 + ((y[1:] - phi[:, None] * y[:-1]) ** 2).sum(1)
    logs = np.log(1 - phi**2) / 2 - (60 + df) / 2 * np.log(s) - 30 * np.log(np.pi)
    logs += df / 2 * np.log(scale) + special.gammaln(30 + df / 2) - special.gammaln(df / 2)
    logs += stats.truncnorm.logpdf(phi, -1.25, 1.25, scale=0.8) + np.log(phi[1] - phi[0])
    for method in ("gibbs", "nuts"):
        fit = model.fit(4000, seed=0, method=method)
        row = fit.summary().loc["phi[1,y,y]"]
        assert abs(row["mean"] - special.softmax(logs) @ phi) < 4 * row["mcse"]
    estimate = fit.log_marginal_likelihood()
    assert abs(estimate.value - special.logsumexp(logs)) < 4 * estimate.mcse


@pytest.mark.slow
def test_importance_sampling_warns_near_a_unit_root():
    with pytest.warns(jaxsur.errors.SamplingWarning) as caught:
        jaxsur.SUR("y ~ 1", single(1.0), noise=noise.VAR()).fit(seed=0, method="dmc")
    assert any("unit root" in str(each.message) for each in caught)


def test_prior_draws_are_stationary_and_their_mass_matches_a_count():
    def inside(phi):  # the triangle of a scalar AR(2)
        first, second = phi.reshape(-1, 2).T
        return (np.abs(second) < 1) & (np.abs(first) < 1 - second)

    rng, errors = np.random.default_rng(2), jaxsur.noise.VAR(2, sd=0.8)
    assert inside(errors._prior_draws(rng, 2000, np.ones(1))["phi"]).all()
    counted, (mass, mcse) = inside(rng.normal(0, 0.8, (40_000, 2))), errors._log_mass(1)
    error = np.hypot(stats.sem(counted) / counted.mean(), mcse)
    assert abs(mass - np.log(counted.mean())) < 4 * error
    with pytest.raises(jaxsur.errors.SpecificationError, match=r"Use sd=0\.5 or less"):
        jaxsur.noise.VAR(sd=5)._prior_draws(rng, 10, np.ones(4))
