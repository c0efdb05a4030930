"""Scrambled Sobol points, against SciPy's and against the properties of a net."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxsur.kernels import _sobol
from jaxsur.kernels._elementary import evenly, open_uniform, split
from jaxsur.kernels._variates import normal

SCRAMBLES = _sobol.SCRAMBLES


def run(kernel, size, chunks, seed=0):
    key = np.array([seed, 7], np.uint32)
    with jax.enable_x64(True):
        chunk = jax.jit(lambda index: evenly(lambda own: kernel(own, size), key, index, size))
        return np.hstack([chunk(np.uint32(index)) for index in range(chunks)])


def uniforms(key, size):
    return open_uniform(key, (40, size), float)


@pytest.fixture(scope="module")
def points():
    return run(uniforms, 2048, 4)


def test_the_direction_numbers_are_joe_and_kuos():
    directions = np.asarray(_sobol._reversed(_sobol.directions(_sobol.DIMENSIONS)))
    gray = np.arange(4096) ^ np.arange(4096) >> 1
    terms = directions[:, None, :12] * (gray[:, None] >> np.arange(12) & 1).astype(np.uint32)
    expected = stats.qmc.Sobol(_sobol.DIMENSIONS, scramble=False).random_base2(12)
    np.testing.assert_array_equal(np.bitwise_xor.reduce(terms, axis=-1).T / 2**32, expected)


def test_each_scramble_is_a_net(points):
    by_scramble = points.reshape(40, 256, SCRAMBLES)
    for count in (16, 256):
        cells = np.sort((by_scramble[:, :count] * count).astype(int), axis=1)
        assert (cells == np.arange(count)[:, None]).all()
    squares = (by_scramble[0] * 16).astype(int) * 16 + (by_scramble[1] * 16).astype(int)
    assert (np.sort(squares, axis=0) == np.arange(256)[:, None]).all()


def test_the_size_of_a_chunk_changes_no_point(points):
    np.testing.assert_array_equal(run(uniforms, 32, 70)[:, :2200], points[:, :2200])


def test_scrambles_are_independent(points):
    first = points[:, :SCRAMBLES]
    assert stats.kstest(first.ravel(), "uniform").pvalue > 1e-4
    assert abs(stats.pearsonr(first[:, ::2].ravel(), first[:, 1::2].ravel())[0]) < 4.5 / 640**0.5


def test_no_thinning_is_worse_than_a_random_sample():
    with jax.enable_x64(True):
        chunk = jax.jit(
            lambda key: evenly(lambda own: uniforms(own, 8192), key, np.uint32(0), 8192)
        )
        runs = np.array([chunk(np.array([seed, 7], np.uint32))[:8] for seed in range(200)])
    for step in (2, 3, 32, 64, 128):
        thinned = runs[..., 1::step]
        squares = (12 * thinned.shape[-1] * (thinned.mean(-1) - 0.5) ** 2).mean(1)
        assert squares.mean() < 1 + 4.5 * stats.sem(squares)


@pytest.mark.slow
def test_no_pair_of_coordinates_is_uneven_in_every_run():
    """The worst case for a variance is a parameter that rests equally on two coordinates."""
    draws, seeds, coordinates = 4096, 500, 128

    def products(key, size):
        z = normal(key, (coordinates, size))
        return z @ z.T

    with jax.enable_x64(True):
        sums = jax.jit(lambda key: evenly(lambda k: products(k, draws), key, np.uint32(0), draws))
        runs = np.array([sums(np.array([seed, 7], np.uint32)) for seed in range(seeds)])
    i, j = np.triu_indices(coordinates, 1)
    variances = (runs[:, i, i] / 2 + runs[:, j, j] / 2 + runs[:, i, j]) / draws
    losses = (variances - 1) ** 2 / (2 / draws)  # which average 1 under random points
    assert (losses.mean(0) < 2 + 4.5 * stats.sem(losses)).all()


def test_a_kernel_gets_new_coordinates_each_time_and_random_ones_after_the_last():
    def kernel(key, size):
        parts = [normal(each, (600, size)) for each in split(key, 2)]
        return jax.numpy.concatenate(parts)

    z = run(kernel, 256, 8)
    assert np.abs(np.corrcoef(z[::7]) - np.eye(172)).max() < 0.25
    even, rest = np.split(z.mean(axis=1) * np.sqrt(2048), [_sobol.DIMENSIONS])
    assert even.std() < 0.2
    assert rest.std() == pytest.approx(1, abs=4.5 / np.sqrt(2 * len(rest)))
