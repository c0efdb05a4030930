"""Autoregressive errors with the coefficients drawn last, against quadrature."""

import jax
import numpy as np
import pytest
from oracles import simulate
from scipy import linalg, special

from jaxsur import SUR, noise, priors
from jaxsur.posterior.target import locate_all
from jaxsur.samplers.importance import autoregression_first


def test_a_short_series_matches_quadrature_in_means_and_variances():
    rng, n = np.random.default_rng(0), 50
    x = np.c_[np.ones(n), rng.normal(size=(n, 3))]
    shocks = rng.normal(size=n + 1)
    y = x.sum(1) + shocks[1:] + 0.2 * shocks[:-1]
    fit = SUR.from_arrays(y[:, None], [x], noise=noise.VAR()).fit(40_000, seed=0)
    assert fit.method == "dmc"
    assert fit.diagnostics["ess"] > 0.7 * 40_000

    logs, first, second = [], [], []
    for phi in np.linspace(-1, 1, 801)[1:-1]:
        root = np.linalg.cholesky(linalg.toeplitz(phi ** np.arange(n)) / (1 - phi**2))
        white_x, white_y = np.linalg.solve(root, x), np.linalg.solve(root, y)
        beta, (squares,), *_ = np.linalg.lstsq(white_x, white_y)
        inverse, variance = np.linalg.inv(white_x.T @ white_x), squares / (n - 6)
        determinants = np.linalg.slogdet(inverse)[1] / 2 - np.log(np.diag(root)).sum()
        logs.append(determinants - (n - 4) / 2 * np.log(squares))
        first.append([*beta, phi, variance])
        spreads = [*variance * np.diag(inverse), 0, 2 * variance**2 / (n - 8)]
        second.append(np.square(first[-1]) + spreads)
    mean = special.softmax(logs) @ first
    sd = np.sqrt(special.softmax(logs) @ second - mean**2)
    table = fit.summary(errors=True).loc[[*fit.coefficient_names, "phi[1,y0,y0]", "omega[y0,y0]"]]
    assert (abs(table["mean"] - mean) < 4 * table["mcse"]).all()
    assert (abs(table["sd"] - sd) < 4 * table["sd_mcse"]).all()


@pytest.mark.parametrize("initial", ["stationary", "conditional"])
def test_the_density_is_the_whole_one_with_the_coefficients_integrated_out(initial):
    y, xs = simulate(0, 40, (2, 1))
    model = SUR.from_arrays(
        y,
        xs,
        noise=noise.VAR(2, sd=0.5, initial=initial),
        prior=priors.Normal(1, 0.3, df=5, scale=1),
        restrictions="y0[x0] + y1[x0] = 1",
    )
    located = locate_all([model._posterior])[0]
    target = autoregression_first.scheme(located).target
    points = located.centre[2:, None] + np.random.default_rng(0).normal(size=(11, 4))
    points[:, -1] = 50  # explosive
    axis = np.linspace(-8, 8, 65)
    grid = np.stack(np.meshgrid(axis, axis)).reshape(2, -1)
    whole = np.vstack([np.tile(grid, 4), points.repeat(grid.shape[1], 1)])
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(lambda at: target.log_density(at)[0])(points))
        joint = np.asarray(jax.jit(lambda at: located.target.log_density(at)[0])(whole))
    expected = special.logsumexp(joint.reshape(4, -1), axis=1)
    assert found[-1] == expected[-1] == -np.inf
    np.testing.assert_allclose(np.diff(found[:-1]), np.diff(expected[:-1]), atol=1e-6)
