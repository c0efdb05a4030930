"""Results follow the units, and ignore the order of rows and equations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_matches, fit_moments, shared_regressors, simulate

from jaxsur import SUR, priors

Y, XS = simulate(10, n=40, sizes=(3, 3), correlation=0.8)
PRIORS = st.sampled_from([priors.Jeffreys(), priors.Weak()])
METHODS = st.sampled_from(["dmc", "dmc-recursive", "gibbs"])
POWERS = st.integers(-30, 30)
QUICK = settings(derandomize=True, deadline=None, max_examples=12, database=None)


@QUICK
@given(PRIORS, METHODS, st.tuples(POWERS, POWERS), st.lists(POWERS, min_size=6, max_size=6))
def test_draws_follow_the_units(prior, method, y_powers, x_powers):
    y_units, x_units = 10.0 ** np.array(y_powers), 10.0 ** np.reshape(x_powers, (2, 3))
    plain = SUR.from_arrays(Y, XS, prior=prior).fit(4000, seed=0, method=method)
    scaled = SUR.from_arrays(Y * y_units, list(XS * x_units[:, None]), prior=prior)
    fit = scaled.fit(4000, seed=0, method=method)
    beta = fit.weighted_draws["beta"] / (y_units[:, None] / x_units).ravel()
    omega = fit.weighted_draws["omega"] / np.outer(y_units, y_units)
    np.testing.assert_allclose(beta, plain.weighted_draws["beta"], atol=1e-8)
    np.testing.assert_allclose(omega, plain.weighted_draws["omega"], atol=1e-8)
    np.testing.assert_allclose(fit.log_weights, plain.log_weights, atol=1e-7)


@QUICK
@given(PRIORS, METHODS, st.permutations(range(40)))
def test_order_of_rows_and_equations_does_not_matter(prior, method, rows):
    data = pd.DataFrame(np.column_stack([Y, XS[0][:, 1:], XS[1][:, 1:]]), columns=list("abuvwx"))
    first = SUR(["a ~ u + v", "b ~ w + x"], data, prior=prior).fit(20_000, seed=1, method=method)
    other = SUR(["b ~ x + w", "a ~ u + v"], data.iloc[rows], prior=prior)
    names = [*first.coefficient_names, "omega[a,a]", "omega[b,b]"]
    assert_matches(other.fit(20_000, seed=2, method=method), fit_moments(first, names), names)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dmc", "dmc-recursive", "gibbs", "nuts"])
def test_a_year_and_its_square_with_a_nearly_perfect_fit(method):
    year = np.arange(1981.0, 2021.0)
    centred = np.vander(year - 2000, 3, increasing=True)
    signal = centred @ np.array([[5e5, 1e5], [3e4, -2e4], [1e3, 2e3]])
    noise = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 40)
    y = signal + noise * signal.std(axis=0) * 1e-5  # R² = 1 - 1e-10
    x = np.vander(year, 3, increasing=True)
    fit = SUR.from_arrays(y, [x, x]).fit(20_000, seed=0, method=method)
    exact = shared_regressors(y, centred)
    unmoved = [2, 5, 6, 7, 8]  # centring leaves the squares' coefficients and Ω as they are
    reference = exact._replace(mean=exact.mean[unmoved], variance=exact.variance[unmoved])
    assert_matches(fit, reference, fit.summary().index[unmoved])
    level = fit.derive(lambda p: p["y0[x0]"] + 2000 * p["y0[x1]"] + 2000**2 * p["y0[x2]"]).iloc[0]
    assert abs(level["mean"] - exact.mean[0]) < 4.5 * level["mcse"]
