"""The public kernels, against SciPy and dense NumPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from oracles import Z_LIMIT
from scipy import special, stats

from jaxsur import kernels
from jaxsur.kernels import _elementary, _variates

SCALE = np.array([[2.0, 0.9, -0.4], [0.9, 1.0, 0.1], [-0.4, 0.1, 0.5]])
DRAWS = 100_000


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def run(kernel, *arguments, **static):
    return jax.device_get(jax.jit(lambda *a: kernel(*a, **static))(jax.random.key(0), *arguments))


def assert_distributed(draws, distribution):
    assert stats.kstest(np.ravel(draws), distribution.cdf).pvalue > 1e-4


def assert_mean(draws, expected):
    assert (np.abs(draws.mean(axis=0) - expected) < Z_LIMIT * stats.sem(draws)).all()


def test_bits_are_threefry():
    key = np.array([123, 2**32 - 5], np.uint32)
    counters = np.concatenate([np.full(6, 7), np.arange(6)]).astype(np.uint32)
    ours = jax.jit(_elementary.split, static_argnums=1)(key, 6, 7)
    np.testing.assert_array_equal(ours.T.ravel(), threefry_2x32(key, counters))


def test_logarithm_and_quantile_are_accurate():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 5001), np.linspace(0.5, 2, 5001)])
    np.testing.assert_allclose(_elementary.log(x), np.log(x), rtol=1e-15)
    edges = _elementary.log(np.array([0, np.inf, -1, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, np.inf, np.nan, np.nan])
    p = np.geomspace(2.0**-53, 0.499, 5001)
    p = np.concatenate([p, 1 - p])
    np.testing.assert_allclose(
        jax.jit(_elementary.normal_quantile)(p), special.ndtri(p), rtol=1e-13
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normal(dtype):
    draws = run(kernels.normal, shape=(2, DRAWS), dtype=dtype)
    assert draws.dtype == dtype
    assert_distributed(draws, stats.norm)
    assert_mean(np.column_stack([draws[0] * draws[1], draws[0] * np.roll(draws[0], 1)]), 0)
    assert_distributed((draws**2).sum(axis=0), stats.chi2(2))


def test_multivariate_normal():
    mean = np.arange(3.0)
    draws = run(kernels.multivariate_normal, mean, SCALE, shape=(DRAWS,)) - mean
    assert_mean(draws, 0)
    assert_mean(draws[:, :, None] * draws[:, None], SCALE)


def test_gamma_and_its_inverse():
    shapes = np.array([0.05, 0.5, 1.0, 2.5, 5e5])
    draws = run(kernels.gamma, shapes, shape=(DRAWS, 5))
    inverses = run(kernels.inverse_gamma, shapes, 3.0, shape=(DRAWS, 5))
    for shape, column, inverse in zip(shapes, draws.T, inverses.T, strict=True):
        assert_distributed(column, stats.gamma(shape))
        assert_distributed(inverse, stats.invgamma(shape, scale=3))


@pytest.mark.parametrize("shape", [0.5, 1.5, 30.0])
def test_weighted_gamma_candidates_are_gamma(shape):
    z = np.linspace(-12, 12, 400_001)
    value, log_acceptance = jax.jit(_variates.gamma_candidate)(z, shape)
    weights = stats.norm.pdf(z) * np.exp(log_acceptance - _variates.log_mean_acceptance(shape))
    moments = [np.trapezoid(weights * value**power, z) for power in range(3)]
    np.testing.assert_allclose(moments, [1, shape, shape * (shape + 1)], rtol=1e-5)


@pytest.mark.parametrize("name", ["wishart", "inverse_wishart"])
def test_wisharts(name):
    draws = run(getattr(kernels, name), 14.5, SCALE, shape=(DRAWS,))
    exact = (stats.wishart if name == "wishart" else stats.invwishart)(14.5, SCALE)
    assert_mean(draws, exact.mean())
    assert_mean((draws - exact.mean()) ** 2, exact.var())


def test_bad_parameters_give_nan_and_never_hang():
    assert np.isnan(run(kernels.gamma, np.array([0.0, -1.0, np.nan, np.inf]))).all()
    assert np.isnan(run(kernels.inverse_wishart, 1.5, SCALE)).any()
    assert np.isnan(run(kernels.wishart, 5.0, -SCALE)).any()


def test_recursion_maps():
    rho, variances = jax.jit(kernels.recursion_from_omega)(SCALE)
    slopes = np.linalg.solve(SCALE[:2, :2], SCALE[:2, 2])
    np.testing.assert_allclose(rho, [[0, 0, 0], [0.45, 0, 0], [*slopes, 0]])
    np.testing.assert_allclose(variances[2], SCALE[2, 2] - slopes @ SCALE[:2, 2])
    np.testing.assert_allclose(jax.jit(kernels.omega_from_recursion)(rho, variances), SCALE)


def test_recursive_step_is_the_conjugate_regression():
    rng = np.random.default_rng(0)
    x, residuals, y = rng.normal(size=(15, 2)), rng.normal(size=(15, 3)), rng.normal(size=15)
    z = jax.jit(kernels.recursive_design)(x, residuals, 1)
    np.testing.assert_array_equal(z, np.column_stack([x, residuals[:, 0], np.zeros((15, 2))]))
    step = jax.jit(jax.vmap(kernels.recursive_step, in_axes=(0, None, None, None)))
    draws = jax.device_get(step(jax.random.split(jax.random.key(0), 20_000), z, y, 11.0))
    used = np.asarray(z)[:, :3]
    estimate, (squares,), *_ = np.linalg.lstsq(used, y)
    assert_distributed(draws.variance, stats.invgamma(5.5, scale=squares / 2))
    white = (draws.coefficients[:, :3] - estimate) @ np.linalg.cholesky(used.T @ used)
    assert_distributed(white / np.sqrt(draws.variance)[:, None], stats.norm)
    assert not draws.coefficients[:, 3:].any()
    log_weight = -np.linalg.slogdet(used.T @ used)[1] / 2 - 5.5 * np.log(squares)
    np.testing.assert_allclose(draws.log_weight, log_weight)


def test_importance_weights():
    target, proposal = np.array([1000, 1000 + np.log(6), -np.inf]), np.log([1.0, 2.0, 1.0])
    np.testing.assert_allclose(kernels.importance_weights(target, proposal), [0.25, 0.75, 0])
    np.testing.assert_allclose(kernels.effective_sample_size(target - proposal), 1.6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_kernels_follow_the_dtype_under_vmap_and_lower_for_cuda(dtype):
    def everything(key, scale):
        rho, variances = kernels.recursion_from_omega(scale)
        z = kernels.recursive_design(scale[:, :1], scale, 0)
        return (
            kernels.multivariate_normal(key, scale[0], scale),
            kernels.inverse_gamma(key, variances, 2.0),
            kernels.wishart(key, 5, scale),
            kernels.inverse_wishart(key, 5, scale),
            kernels.omega_from_recursion(rho, variances),
            kernels.recursive_step(key, z, scale[1], 4),
            kernels.importance_weights(variances),
        )

    batched = jax.jit(jax.vmap(everything))
    arguments = jax.random.split(jax.random.PRNGKey(0)), jnp.asarray([SCALE, SCALE], dtype)
    exported = jax.export.export(batched, platforms=["cuda"])(*arguments)
    assert {output.dtype for output in exported.out_avals} == {np.dtype(dtype)}
    chex.assert_tree_shape_prefix(jax.eval_shape(batched, *arguments), (2,))
