"""Geweke's joint-distribution test and simulation-based calibration, under a fixed proper prior."""

import jax
import numpy as np
import pytest
from oracles import Z_LIMIT, flatten, paired_z, uniformity
from scipy import stats

from jaxsur.posterior.errors.normal import Covariance, NormalErrors
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.standardise import Standardised, Units
from jaxsur.posterior.system import Posterior
from jaxsur.runtime.driver import Run
from jaxsur.samplers.importance import coefficients_first, covariance_first, recursive
from jaxsur.samplers.importance.calibration import calibrate
from jaxsur.samplers.mcmc import gibbs

ROWS, DF = 7, 8.0
SCALE = np.array([[4.0, 3.0], [3.0, 5.0]])
PRIOR = GaussianPrior.build(np.array([0.5, -0.5, 0.0, 1.0]), np.array([0.5, 1.0, 0.25, 0.5]))
X = np.random.default_rng(0).normal(size=(2, 2, ROWS))


def joint(count, wrong_df=0.0):
    """Parameters from the prior, data given them, and each data set's posterior."""
    rng = np.random.default_rng(1)
    beta = PRIOR.mean + rng.normal(size=(count, 4)) / np.sqrt(PRIOR.precision)
    omega = stats.invwishart.rvs(DF, SCALE, count, rng)
    errors = np.linalg.cholesky(omega) @ rng.normal(size=(count, 2, ROWS))
    y = np.einsum("rjp,jpt->rjt", beta.reshape(-1, 2, 2), X) + errors
    units = Units(np.zeros(4), np.eye(4), np.ones(2))
    data = [Standardised(ROWS, (2, 2), np.concatenate([X, r[:, None]], 1), units) for r in y]
    posteriors = [
        Posterior(NormalErrors.build(d, DF + wrong_df, SCALE), PRIOR, units) for d in data
    ]
    return beta, omega, y, data, posteriors


def features(beta, omega, y):
    residuals = y - np.einsum("rjp,jpt->rjt", beta.reshape(-1, 2, 2), X)
    inverse = np.linalg.inv(omega)
    fit = np.einsum("rit,rij,rjt->r", residuals, inverse, residuals)
    values = flatten(beta, inverse)
    return np.column_stack([values, values**2, beta[:, 0] * beta[:, 2], fit])


@pytest.mark.parametrize("wrong_df", [0.0, 1.0])
def test_a_gibbs_sweep_keeps_the_joint_distribution(wrong_df):
    beta, omega, y, _, posteriors = joint(6000, wrong_df)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *posteriors)
    with jax.enable_x64(True):
        state = gibbs.State(beta, Covariance(omega, np.linalg.inv(omega)))
        keys = jax.random.split(jax.random.PRNGKey(0), len(beta))
        step = jax.jit(jax.vmap(gibbs.Gibbs().step, in_axes=(0, 0, 0, None)))
        after = jax.device_get(step(keys, state, stacked, 0))
    z = paired_z(features(beta, omega, y), features(after.delta, after.errors.omega, y))
    assert (z > Z_LIMIT) == bool(wrong_df)


@pytest.mark.slow
@pytest.mark.parametrize("wrong_df", [0.0, 2.0])
@pytest.mark.parametrize("method", [coefficients_first, covariance_first, recursive])
def test_weighted_draws_are_calibrated(method, wrong_df):
    ranks = []
    for seed, (beta, omega, _, data, posterior) in enumerate(
        zip(*joint(600, wrong_df), strict=True)
    ):
        run = Run(8192, seed)
        arguments = (posterior, data, SCALE) if method is recursive else (posterior,)
        sample = calibrate(method.scheme(*arguments), run).scheme.sample(run)
        below = flatten(sample.values["beta"], sample.values["omega"]) < flatten(beta, omega)
        weights = np.exp(sample.log_weights - sample.log_weights.max())
        ranks.append(np.average(below, axis=0, weights=weights))
    assert (uniformity(ranks) < 1e-3) == bool(wrong_df)
