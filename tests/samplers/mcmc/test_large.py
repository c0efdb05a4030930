"""The equation-by-equation sampler of large systems, on systems small enough to check."""

import jax
import numpy as np
import pytest
from oracles import (
    Z_LIMIT,
    assert_matches,
    chain_moments,
    dense_gibbs,
    fit_moments,
    paired_z,
    simulate,
)
from scipy import stats

from jaxsur import SUR, priors
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.standardise import Standardised, Units
from jaxsur.posterior.system import Posterior
from jaxsur.samplers.mcmc import equationwise

Y, XS = simulate(0, n=30, sizes=(2, 3, 1), correlation=0.9)


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr(equationwise, "LARGE", 1)


def test_it_matches_the_dense_oracle(everything_is_large, lowered_for_cuda):
    fit = SUR.from_arrays(Y, XS).fit(30_000, seed=0)
    assert "equation by equation" in str(fit)
    assert_matches(fit, chain_moments(dense_gibbs(Y, XS, sweeps=300)))
    # Without the joint draw, the three intercepts would keep a twentieth of this.
    assert fit.summary()["ess"]["y0[x0]"] > 15_000
    assert lowered_for_cuda() == 2


def test_it_takes_the_weak_prior(everything_is_large):
    model = SUR.from_arrays(Y, XS, prior=priors.Weak())
    names = [*model.coefficient_names, "omega[y0,y1]", "omega[y2,y2]"]
    reference = fit_moments(model.fit(50_000, seed=1, method="dmc"), names)
    assert_matches(model.fit(30_000, seed=0), reference, names)


@pytest.mark.slow
def test_a_sweep_keeps_the_joint_distribution_unless_it_is_wrong():
    rng, count, df, scale = np.random.default_rng(0), 6000, 8.0, np.array([[4.0, 3], [3, 5]])
    x = np.array([np.linalg.qr(np.c_[np.ones(7), rng.normal(size=7)])[0].T for _ in range(2)])
    prior = GaussianPrior.build(np.array([0.5, -0.5, 0, 1]), np.array([0.5, 1, 0.25, 0.5]))
    data = Standardised(
        7, (2, 2), np.pad(x, [(0, 0), (0, 1), (0, 0)]), Units(np.zeros(4), np.eye(4), np.ones(2))
    )
    posterior = Posterior(NormalErrors.build(data, df, scale), prior, data.units)
    arrays = equationwise.equations(posterior, data, scale)
    delta = (prior.mean + rng.normal(size=(count, 4)) * prior.root).reshape(-1, 2, 2)
    omega = stats.invwishart.rvs(df, scale, count, rng)
    before = equationwise.State(
        delta, np.linalg.cholesky(omega) @ rng.normal(size=(count, 2, 7)), omega
    )

    def features(state):
        inverse = np.linalg.inv(state.omega)
        misfit = np.einsum("rit,rij,rjt->r", state.residuals, inverse, state.residuals)
        values = np.c_[state.delta.reshape(-1, 4), inverse.reshape(-1, 4)]
        return np.c_[values, values**2, values[:, 0] * values[:, 2], misfit]

    @jax.jit
    def sweep(arrays):
        keys = jax.random.split(jax.random.PRNGKey(0), count)
        return jax.lax.map(
            lambda each: equationwise.Equationwise().step(*each, arrays, 0), (keys, before)
        )

    with jax.enable_x64(True):
        right, wrong = (
            jax.device_get(sweep(arrays._replace(overlaps=arrays.overlaps * k))) for k in (1, 2)
        )
    assert (
        paired_z(features(before), features(right))
        < Z_LIMIT
        < paired_z(features(before), features(wrong))
    )


@pytest.mark.slow
def test_a_hundred_equations_of_forty_regressors():
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(100, 500, 40))
    xs[:, :, 0], beta = 1, rng.normal(size=(100, 40))
    y = np.einsum("jtp,jp->tj", xs, beta) + rng.normal(size=(500, 100)) + rng.normal(size=(500, 1))
    fit = SUR.from_arrays(y, xs, prior=priors.Weak()).fit(600, seed=0, warmup=100, chains=2)
    # Stein's identity: each E[(β - c) ∂ log p / ∂β] is -1. The prior's part is below 0.001.
    draws, omega = fit.draws["beta"].reshape(600, 100, 40), fit.draws["omega"]
    residuals = y.T - np.einsum("jtp,djp->djt", xs, draws, optimize=True)
    scores = np.einsum("jtp,djt->djp", xs, np.linalg.solve(omega, residuals), optimize=True)
    products = ((draws - beta) * scores).reshape(30, -1).mean(1)
    assert abs(products.mean() + 1) < Z_LIMIT * stats.sem(products) < 0.05
