"""Every kind of posterior with several modes has them found, against densities on grids."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import simulate
from scipy.special import logsumexp

from jaxsur import SUR, noise, priors
from jaxsur.posterior.conditional import Conditional
from jaxsur.posterior.modes import find_modes
from jaxsur.posterior.target import locate_all


def _at_modes(model):
    """Each mode's share by Laplace's method, and the parameters of a Gibbs chain started there."""
    [(target, modes)] = locate_all([model._posterior])

    def report(target, point):
        (errors, prior, units, limits), key = target.posterior, jax.random.key(0)
        delta, errors_state, prior_state = target.chain_start(key, point)

        def sweep():
            likelihood = Conditional(*errors.gaussian(errors_state), limits)
            moved = prior.step(key, delta, prior_state, likelihood)[1]
            return errors.update(key, delta, errors_state), moved

        first = jax.eval_shape(lambda: (errors_state, prior_state))
        assert jax.tree.leaves(jax.eval_shape(sweep)) == jax.tree.leaves(first)
        values = errors.report(errors_state, units) | prior.report(prior_state)
        return values | {"beta": units.beta(delta)}

    with jax.enable_x64(True):
        values = jax.jit(jax.vmap(report, (None, 0)))(target, np.array([m.centre for m in modes]))
    masses = np.array([mode.log_mass for mode in modes])
    assert (np.diff(masses) <= 0).all()
    return np.exp(masses - logsumexp(masses)), jax.tree.map(np.asarray, values)


def _betas(model):
    posterior = model._posterior
    return np.array([posterior.units.beta(mode.centre) for mode in find_modes([posterior])[0]])


def _peaks(grid, logs):
    """The local maxima of a log density on a grid, the highest first."""
    peaks = np.flatnonzero((logs[1:-1] > logs[:-2]) & (logs[1:-1] > logs[2:])) + 1
    return grid[peaks[np.argsort(-logs[peaks])]]


def test_equations_that_omit_a_regressor():
    rng = np.random.default_rng([7, 29])
    x = rng.normal(size=(50, 2))
    y = x @ np.array([[1, -0.5], [-0.5, 1]]) + 0.2 * rng.normal(size=(50, 2))
    grid = np.linspace(-1, 3, 801)
    u, v = (y[:, j] - grid[:, None] * x[:, j] for j in (0, 1))
    profile = -np.log(np.outer((u**2).sum(1), (v**2).sum(1)) - (u @ v.T) ** 2).min(1)
    model = SUR.from_arrays(y, [x[:, :1], x[:, 1:]], prior=priors.Jeffreys())
    np.testing.assert_allclose(_betas(model)[:, 0], _peaks(grid, profile), atol=0.01)


def test_a_prior_in_conflict_with_two_equations_gives_every_combination():
    rng = np.random.default_rng(100)
    x = np.linalg.qr(rng.normal(size=(100, 4)))[0] * 10
    y = 3 * x[:, :2] + 0.3 * x[:, 2:]  # the residuals are orthogonal whatever β is
    prior = priors.Normal(sd=0.14, df=2, scale=1e-6)
    grid = np.linspace(-1, 4, 5001)
    peaks = _peaks(grid, -51 * np.log((3 - grid) ** 2 + 0.09) - grid**2 / 2 / 0.14**2)
    found = _betas(SUR.from_arrays(y, [x[:, :1], x[:, 1:2]], prior=prior))
    nearest = np.abs(found[..., None] - peaks).argmin(-1)
    assert sorted(nearest.tolist()) == [[0, 0], [0, 1], [1, 0], [1, 1]]
    np.testing.assert_allclose(found, peaks[nearest], atol=0.01)


def test_shrinkage_of_collinear_regressors():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(60, 1)) + 0.02 * rng.normal(size=(60, 8))
    y = 1 + 35 * (x[:, 0] - x[:, 1]) + rng.normal(size=60)
    table = pd.DataFrame(x, columns=list("abcdefgh")).assign(y=y)
    shrunk, free = np.sort(_betas(SUR("y ~ .", table, prior=priors.Shrinkage()))[:, 1])
    assert abs(shrunk) < 1
    assert free > 20


@pytest.mark.parametrize("n", [15, 40, 200])
def test_correctly_specified_systems_have_one_mode(n):
    posteriors = []
    for seed in range(50):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(2, n, 2))
        y = x.sum(2).T + rng.normal(size=(n, 2)) @ [[1, 0.6], [0, 0.8]]
        posteriors.append(SUR.from_arrays(y, list(x))._posterior)
    assert sum(len(modes) > 1 for modes in find_modes(posteriors)) <= 1


def test_student_errors_discard_a_mistyped_regressor():
    rng = np.random.default_rng(1)
    x = rng.normal(size=40)
    y = 1 + 2 * x + 0.7 * rng.normal(size=40)
    slope = np.polyfit(x[1:], y[1:], 1)[0]
    x[0], y[0] = 100, 0
    _, values = _at_modes(SUR("y ~ x", {"x": x, "y": y}, noise=noise.StudentT()))
    assert values["beta"][0, 1] == pytest.approx(slope, abs=0.12)  # one posterior sd


def test_a_lagged_response_and_its_errors_trade_roots():
    shocks, y, error = np.random.default_rng([3, 15]).normal(size=251), np.zeros(251), 0
    for t in range(1, 251):
        error = 0.1 * error + shocks[t]
        y[t] = 0.7 * y[t - 1] + error
    y = y[50:]
    roots = np.roots([1, *-np.linalg.lstsq(np.c_[y[1:-1], y[:-2], np.ones(199)], y[2:])[0][:2]])
    errors = noise.VAR(1, initial="conditional")
    table = {"y": y[1:], "last": y[:-1]}
    _, values = _at_modes(SUR("y ~ last", table, noise=errors, prior=priors.Normal(sd=10)))
    np.testing.assert_allclose(np.sort(values["beta"][:, 1]), np.sort(roots), atol=0.02)
    np.testing.assert_allclose(values["phi"].ravel(), values["beta"][::-1, 1], atol=0.02)


def test_missing_responses_leave_the_sign_of_a_correlation_open():
    y = np.random.default_rng(7).normal(size=(200, 2))
    y[:40] *= 0.4
    y[40:110, 0] = y[110:, 1] = np.nan
    model = SUR(["a ~ 0", "b ~ 0"], pd.DataFrame(y, columns=["a", "b"]), missing="impute")
    assert sorted(np.sign(_at_modes(model)[1]["omega"][:, 0, 1])) == [-1, 1]


def test_the_approximation_of_a_custom_prior_makes_no_remote_mode():
    prior = priors.Custom(lambda p: -abs(p["y0[x1]"]))
    model = SUR.from_arrays(*simulate(0, n=40, sizes=(3, 3)), prior=prior)
    (mode,) = find_modes([model._posterior])[0]
    assert np.abs(mode.centre).max() < 5  # standard errors from least squares
