"""Regressors that all equations share, against closed forms and a dense Gibbs sampler."""

import jax
import numpy as np
import pytest
from oracles import assert_matches, chain_moments, dense_gibbs, shared_regressors, simulate
from scipy import special

from jaxsur import SUR, fit_many, priors
from jaxsur.posterior.shared_regressors import each_integrated_out, integrated_out


def own_coefficients(y, xs, **options):
    reduced = integrated_out(SUR.from_arrays(y, xs, **options)._posterior)
    return reduced and len(reduced.own.units.centre)


def partly_shared(n):
    """Two shared directions, in other places and combinations; one equation has nothing else."""
    rng = np.random.default_rng(0)
    one, (z, a, b, c) = np.ones(n), rng.normal(size=(4, n)).cumsum(axis=1)
    xs = [np.c_[a, one, z], np.c_[z + one, b, c, z - 2 * one], np.c_[1e3 * z, one]]
    return simulate(1, n, (1, 1, 1), 0.8)[0], xs


@pytest.mark.slow
@pytest.mark.parametrize("n", [22, 200])
def test_partly_shared_regressors_match_a_dense_sampler(n):
    y, xs = partly_shared(n)
    assert own_coefficients(y, xs) == 3
    fit = SUR.from_arrays(y, xs).fit(50_000, seed=0)
    assert fit.method == "dmc"
    assert_matches(fit, chain_moments(dense_gibbs(y, xs)))


@pytest.mark.parametrize(("n", "m", "p"), [(25, 3, 3), (400, 2, 310)])
def test_all_shared_are_drawn_in_closed_form(n, m, p):
    y, (x, *_) = simulate(0, n, (p,) * m)
    fit = SUR.from_arrays(y, [x] * m).fit(seed=0)
    assert fit.method == "dmc"
    assert fit.diagnostics["weight_cv"] < 0.02
    exact, chosen = shared_regressors(y, x), slice(-12, None)
    names = fit.summary().index[: len(exact.mean)][chosen]
    assert_matches(
        fit, exact._replace(mean=exact.mean[chosen], variance=exact.variance[chosen]), names
    )


def test_their_partial_marginal_likelihood_is_exact():
    y, (x, *_) = simulate(0, 30, (3, 3))

    def log_integral(n):
        df, residuals = n - 3, y[:n] - x[:n] @ np.linalg.lstsq(x[:n], y[:n])[0]
        determinants = 2 * np.linalg.slogdet(x[:n].T @ x[:n])[1]
        determinants += df * np.linalg.slogdet(np.pi * residuals.T @ residuals)[1]
        return special.multigammaln(df / 2, 2) - determinants / 2

    found = SUR.from_arrays(y, [x, x]).fit(seed=0).log_partial_marginal_likelihood(5)
    assert found.value == pytest.approx(log_integral(30) - log_integral(5), abs=1e-8)
    assert found.mcse < 1e-8


def test_nothing_is_integrated_out_that_should_not_be():
    y, (x, other) = simulate(0, 30, (2, 2))
    assert own_coefficients(y, [x, x]) == 0
    assert own_coefficients(y, [x, x + 1e-4 * (other - [1, 0])]) == 2
    assert own_coefficients(y, [x[:, 1:], other]) is None
    assert own_coefficients(y, [x, x], prior=priors.Weak()) is None
    assert own_coefficients(y, [x, x], restrictions="y0[x1] = y1[x1]") is None


def test_units_change_no_draw():
    y, xs = partly_shared(200)
    first = SUR.from_arrays(y, xs).fit(500, seed=0).weighted_draws["beta"]
    second = SUR.from_arrays(3e5 * y, [7e-4 * x for x in xs]).fit(500, seed=0)
    np.testing.assert_allclose(second.weighted_draws["beta"] * 7e-4 / 3e5, first, rtol=1e-6)


def test_a_batch_is_reduced_as_each_of_its_members_is_alone():
    y, (x, other) = simulate(0, 30, (3, 3))
    designs = [[x, other], [x, x], [x[:, 1:], other[:, 1:]], [x, np.c_[x[:, :2], other[:, 2]]]]
    designs += [[x[:, :2], other], [x, other[:, :2]], [other, x]]
    models = [
        SUR.from_arrays((y * (i + 1))[i:], [z[i:] for z in xs]) for i, xs in enumerate(designs)
    ]
    models.append(SUR.from_arrays(y, [x, x], prior=priors.Weak()))
    together = each_integrated_out([model._posterior for model in models])
    sizes = [each and len(each.own.units.centre) for each in together]
    assert sizes == [4, 0, None, 2, 3, 3, 4, None]
    for model, found in zip(models, together, strict=True):
        jax.tree.map(np.testing.assert_array_equal, found, integrated_out(model._posterior))


@pytest.mark.slow
def test_one_batch_may_share_different_numbers_of_regressors():
    y, (x, other) = simulate(0, 60, (2, 2))
    designs = [[x, other], [x, x], [x, np.c_[x[:, 1] ** 2, other[:, 1]]]]
    fits = fit_many([SUR.from_arrays(y, xs) for xs in designs], 20_000, seed=0)
    for fit, xs in zip(fits, designs, strict=True):
        assert fit.method == "dmc"
        assert_matches(fit, chain_moments(dense_gibbs(y, xs)))
