"""Evenly spread draws: their errors are honest, smaller, and survive every way of running."""

import numpy as np
import pandas as pd
import pytest
from oracles import Z_LIMIT, simulate

import jaxsur
from jaxsur import SUR, priors

MODEL = SUR.from_arrays(*simulate(0))
SEEDS = 48


def assert_honest(estimates, errors):
    """The variance over seeds is the mean squared error, as far as so many seeds can tell."""
    ratio = np.var(estimates, axis=0, ddof=1) / np.mean(np.square(errors), axis=0)
    assert np.abs(np.log(ratio)).max() < Z_LIMIT * np.sqrt(2 / (len(estimates) - 1)), ratio


@pytest.mark.slow
@pytest.mark.parametrize("points", ["sobol", "random"])
def test_errors_are_the_spread_over_seeds(points):
    estimates, errors = [], []
    for seed in range(SEEDS):
        fit = MODEL.fit(3001, seed=seed, points=points)
        table = fit.summary((0.025, 0.5), errors=True)
        chance, dic = fit.probability("y0[x0] > y1[x0]"), fit.dic()
        density = fit.density("y0[x1]", grid=[-0.4, -0.2, 0.0] + MODEL._data.units.centre[1])
        estimates.append([*table[["mean", "sd", "q2.5", "q50"]].values.flat, chance, dic.value])
        errors.append([*table.filter(like="mcse").values.flat, chance.mcse, dic.mcse])
        estimates[-1].extend(density["density"])
        errors[-1].extend(density["mcse"])
    assert_honest(estimates, errors)


def test_the_error_of_a_marginal_likelihood_is_its_spread():
    fit = SUR.from_arrays(*simulate(0), prior=priors.Weak()).fit(seed=0)
    found = [fit.log_marginal_likelihood(4000, seed=seed) for seed in range(SEEDS)]
    assert_honest([each.value for each in found], [each.mcse for each in found])


def test_means_gain_and_the_ess_takes_no_credit():
    even, random = (MODEL.fit(30_000, seed=0, points=p).summary() for p in ("sobol", "random"))
    assert (even["mcse"] < random["mcse"] / 2).all()
    np.testing.assert_allclose(even["ess"], random["ess"], rtol=0.1)
    np.testing.assert_allclose(random["mcse"], random["sd"] / np.sqrt(random["ess"]))


@pytest.mark.slow
def test_no_parameter_of_a_large_system_does_worse_than_with_random_points():
    model = SUR.from_arrays(*simulate(0, n=300, sizes=(8,) * 10))

    def variances(points):
        tables = [model.fit(4096, seed=seed, points=points).summary() for seed in range(100)]
        return pd.concat(tables)[["mean", "sd", "q2.5", "q97.5"]].groupby(level=0).var()

    assert np.log(variances("sobol") / variances("random")).max(axis=None) < Z_LIMIT * 0.2


@pytest.mark.parametrize("draws", [1, 2, 31, 33])
def test_a_few_draws_are_the_start_of_a_longer_run(draws):
    short, long = (MODEL.fit(count, seed=0).weighted_draws["beta"] for count in (draws, 100))
    np.testing.assert_array_equal(short, long[:draws])


def test_a_streamed_run_and_a_saved_fit_have_the_same_errors(tmp_path):
    whole = MODEL.fit(70_001, seed=0)
    streamed = MODEL.fit(70_001, seed=0, keep=1000).summary()
    np.testing.assert_allclose(streamed["mcse"], whole.summary()["mcse"], rtol=1e-6)
    fit = MODEL.fit(2000, seed=0)
    fit.save(tmp_path / "fit.nc")
    loaded = jaxsur.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(errors=True), fit.summary(errors=True))


@pytest.mark.slow
def test_a_batch_is_evenly_spread_unless_asked_otherwise():
    for points, low, high in (("sobol", 0, 0.7), ("random", 0.999, 1.001)):
        fits = jaxsur.fit_many([MODEL] * 3, 4000, seed=0, points=points)
        table = fits.summary()
        assert (table["mcse"] * np.sqrt(table["ess"]) / table["sd"]).between(low, high).all()
        np.testing.assert_allclose(
            table["mcse"][: len(fits[0].summary())], fits[0].summary()["mcse"]
        )


def test_a_shorter_run_is_not_promised_the_gain_of_a_long_one():
    accuracy = 0.05 * MODEL.fit(seed=0).summary()["sd"]["y0[x1]"]
    even, random = (
        MODEL.fit(100_000, seed=0, points=points).draws_needed(accuracy, relative=False)["y0[x1]"]
        for points in ("sobol", "random")
    )
    assert even == pytest.approx(random, rel=0.05)


def test_other_points_are_refused():
    with pytest.raises(jaxsur.SpecificationError, match="sobol"):
        MODEL.fit(points="halton")
