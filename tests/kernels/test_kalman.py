"""The Kalman kernels against one dense joint Gaussian and against statsmodels."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

from jaxsur import kernels
from jaxsur.runtime.programs import call

N, M, Q, DRAWS = 7, 2, 3, 20_000


def everything(key, models, ys):
    def one(model, y):
        paths = kernels.ffbs(key, model, y, (DRAWS,))
        return kernels.kalman_filter(model, y), kernels.kalman_smoother(model, y), paths

    return jax.vmap(one)(models, ys)


def run(model, y):
    batch = jax.tree.map(lambda a: np.stack([a, a]), (model, y))
    return jax.tree.map(lambda a: a[1], call(everything, (), jax.random.key(0), *batch))


def problem(**changes):
    rng = np.random.default_rng(0)
    shapes = [(N, M, Q), (N, M, M), (Q, Q), (Q, Q), (Q,), (Q, Q)]
    model = kernels.StateSpace(*map(rng.standard_normal, shapes))
    model = model._replace(transition=0.3 * model.transition + 0.6 * np.eye(Q))._replace(**changes)
    _, _, mean, root = joint(model)
    y = (mean + root @ rng.standard_normal(root.shape[1])).reshape(N, M)
    y[1, 0] = y[3] = np.nan
    return model, y


def joint(model):
    """The means and roots of all states and all responses, in terms of all shocks."""
    power = np.linalg.matrix_power
    spread = np.block(
        [[power(model.transition, max(t - s, 0)) * (s <= t) for s in range(N)] for t in range(N)]
    )
    mean = spread[:, :Q] @ model.initial_mean
    root = spread @ linalg.block_diag(model.initial_root, *[model.drift_root] * (N - 1))
    z, g = linalg.block_diag(*model.design), linalg.block_diag(*model.noise_root)
    return mean, np.hstack([root, np.zeros((N * Q, N * M))]), z @ mean, np.hstack([z @ root, g])


def dense(model, y):
    mean, root, expected, loading = joint(model)
    seen = ~np.isnan(y.ravel())
    shocks = np.linalg.lstsq(loading[seen], (y.ravel() - expected)[seen], rcond=1e-13)[0]
    left = root @ linalg.null_space(loading[seen], 1e-13)
    return (mean + root @ shocks).reshape(N, Q), left @ left.T


def block(covariance, t):
    return covariance.reshape(N, Q, N, Q)[t, :, t]


NO_DRIFT, NO_NOISE = {"drift_root": np.zeros((Q, Q))}, {"noise_root": np.zeros((N, M, M))}
DIFFUSE = {"initial_root": 1e6 * np.eye(Q)}
CASES = {
    "regular": {},
    "diffuse": DIFFUSE,
    "no drift": NO_DRIFT,
    "no noise": NO_NOISE,
    "neither": NO_DRIFT | NO_NOISE,
    "diffuse, no drift": DIFFUSE | NO_DRIFT,
    "diffuse, no noise": DIFFUSE | NO_NOISE,
    "known start": {"initial_root": np.zeros((Q, Q))},
    "rank one": {"drift_root": np.ones((Q, Q)), "transition": np.diag([1.0, 0, 0])},
}


@pytest.mark.parametrize("case", CASES)
def test_against_a_dense_gaussian(case):
    model, y = problem(**CASES[case])
    filtered, smoothed, paths = run(model, y)
    mean, covariance = dense(model, y)
    np.testing.assert_allclose(smoothed.means, mean, atol=1e-7, rtol=0)
    for t in range(N):
        np.testing.assert_allclose(smoothed.covariances[t], block(covariance, t), atol=1e-7)
        so_far, spread = dense(model, np.where(np.arange(N)[:, None] <= t, y, np.nan))
        np.testing.assert_allclose(filtered.means[t], so_far[t], atol=1e-7)
        np.testing.assert_allclose(filtered.covariances[t], block(spread, t), atol=1e-7)

    errors, variance = (paths - mean[..., None]).reshape(N * Q, DRAWS), np.diag(covariance)
    assert (np.abs(errors.mean(1)) <= 4.5 * np.sqrt(variance / DRAWS) + 1e-7).all()
    mcse = np.sqrt((np.outer(variance, variance) + covariance**2) / DRAWS)
    assert (np.abs(errors @ errors.T / DRAWS - covariance) <= 4.5 * mcse + 1e-7).all()

    _, _, expected, loading = joint(model)
    # Without any noise, the first Q cells fix the rest.
    seen = np.flatnonzero(~np.isnan(y.ravel()))[: Q if case == "neither" else None]
    upper = np.linalg.qr(loading[seen].T, mode="r")
    z = np.linalg.solve(upper.T, (y.ravel() - expected)[seen])
    exact = stats.norm.logpdf(z).sum() - np.log(np.abs(np.diag(upper))).sum()
    assert filtered.log_likelihood == pytest.approx(exact, abs=1e-7)


@pytest.mark.filterwarnings("ignore:The univariate filtering approach")
@pytest.mark.parametrize("diffuse", [False, True])
def test_against_statsmodels(diffuse):
    peer = pytest.importorskip("statsmodels.tsa.statespace.kalman_smoother")
    model, y = problem()
    theirs = peer.KalmanSmoother(M, Q)
    theirs.bind(y.copy())
    theirs["design"] = model.design.transpose(1, 2, 0)
    theirs["obs_cov"] = np.einsum("tik,tjk->ijt", model.noise_root, model.noise_root)
    theirs["transition"], theirs["selection"] = model.transition, model.drift_root
    theirs["state_cov"] = np.eye(Q)
    if diffuse:
        model = model._replace(**DIFFUSE)
        theirs.initialize_diffuse()
    else:
        theirs.initialize_known(model.initial_mean, model.initial_root @ model.initial_root.T)
    result, (_, smoothed, _) = theirs.smooth(), run(model, y)
    np.testing.assert_allclose(smoothed.means, result.smoothed_state.T, atol=1e-7)
    np.testing.assert_allclose(smoothed.covariances, result.smoothed_state_cov.T, atol=1e-7)
    assert smoothed.log_likelihood + diffuse * Q * np.log(1e6) == pytest.approx(
        result.llf_obs.sum()
    )


def test_impossible_data_give_nan():
    model, y = problem(**CASES["neither"])
    y[-1, 0] += 1e-3
    filtered, smoothed, paths = run(model, y)
    assert np.isnan(filtered.log_likelihood)
    assert np.isnan(smoothed.means).all()
    assert np.isnan(paths).all()


def test_units_and_unread_rows_do_not_matter(lowered_for_cuda):
    model, y = problem()
    a, b = np.array([1e-9, 1e8]), np.array([1e9, 1, 1e-9])
    scaled = kernels.StateSpace(
        np.where(np.isnan(y)[..., None], np.nan, a[:, None] * model.design / b),
        a[:, None] * model.noise_root,
        b[:, None] * model.transition / b,
        b[:, None] * model.drift_root,
        b * model.initial_mean,
        b[:, None] * model.initial_root,
    )
    np.testing.assert_allclose(run(scaled, a * y)[1].means / b, run(model, y)[1].means, atol=1e-10)
    assert lowered_for_cuda() == 1


def summaries(key, model, y):
    """The log likelihood, and a smooth function of some paths."""
    paths = kernels.ffbs(key, model, y, (3,))
    return jnp.array([kernels.kalman_filter(model, y).log_likelihood, jnp.sin(paths).sum()])


def derivatives(key, model, y):
    return summaries(key, model, y), jax.jacrev(summaries, 1)(key, model, y)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["regular", "no drift", "no noise", "known start"])
def test_gradients_match_finite_differences(case):
    (model, y), key, rng = problem(**CASES[case]), jax.random.key(0), np.random.default_rng(1)
    gradients = call(derivatives, (), key, model, y)[1]
    for name, value in model._asdict().items():
        direction, step = rng.standard_normal(value.shape), 1e-6
        up, down = (
            call(derivatives, (), key, model._replace(**{name: value + h * direction}), y)[0]
            for h in (step, -step)
        )
        slopes = np.tensordot(getattr(gradients, name), direction, value.ndim)
        np.testing.assert_allclose(slopes, (up - down) / (2 * step), 1e-5, 1e-6, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_gradients_are_finite(case):
    chex.assert_tree_all_finite(call(derivatives, (), jax.random.key(0), *problem(**CASES[case])))
