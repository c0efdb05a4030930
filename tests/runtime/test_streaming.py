"""Runs that keep only some of their draws, or go on to a target ESS."""

import pickle
import tracemalloc

import numpy as np
import pytest
import systems
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import Z_LIMIT, shared_regressors, simulate
from scipy import signal, stats

import jaxsur
from jaxsur import SUR, SamplingWarning, SpecificationError, priors
from jaxsur.results.summaries.parameters import scalar_block
from jaxsur.results.summaries.streaming import RunningSums
from jaxsur.runtime.health import weight_health
from jaxsur.runtime.sample import Sample

LEVELS = (0, 0.001, 0.025, 0.5, 0.975, 1)


def model(**options):
    return SUR.from_arrays(*simulate(0, n=40, sizes=(3, 3)), **options)


def assert_same_summary(streamed, whole, ess_tolerance=1e-9):
    ours, theirs = streamed.summary(LEVELS), whole.summary(LEVELS)
    assert list(ours) == list(theirs)
    np.testing.assert_allclose(ours[["mean", "sd"]], theirs[["mean", "sd"]], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(ours["ess"], theirs["ess"], rtol=ess_tolerance)
    first = whole.weighted_draws["beta"][whole.log_weights > -np.inf, 0]
    assert list(ours[["q0", "q100"]].iloc[0]) == [first.min(), first.max()]
    width = theirs["q97.5"] - theirs["q2.5"]
    for column in ("q2.5", "q50", "q97.5"):
        assert ((ours[column] - theirs[column]).abs() <= 1e-3 * width).all()


def test_streamed_weighted_draws_give_the_summary_of_the_whole_run():
    whole, streamed = (model().fit(100_003, seed=0, keep=keep) for keep in (None, 700))
    assert_same_summary(streamed, whole)
    assert streamed.diagnostics == pytest.approx(whole.diagnostics, rel=1e-8)
    for name, draws in streamed.weighted_draws.items():
        np.testing.assert_array_equal(draws, whole.weighted_draws[name][:700])
    assert "100,003 independent, weighted; 700 kept" in str(streamed)
    assert pickle.loads(pickle.dumps(streamed)).summary().equals(streamed.summary())


def test_streamed_chains_are_thinned_evenly():
    options = {"seed": 0, "method": "gibbs"}
    whole, streamed = (model().fit(60_002, keep=keep, **options) for keep in (None, 1001))
    # An ESS from some 900 batches has a relative error of about 0.08.
    assert_same_summary(streamed, whole, ess_tolerance=Z_LIMIT * 0.08)
    runs = whole.draws["beta"][:60_000, 0].reshape(4, -1)
    assert len(streamed.draws["beta"]) == 1001
    for run, kept in zip(runs, streamed.draws["beta"][:1000, 0].reshape(4, -1), strict=True):
        places = np.flatnonzero(np.isin(run, kept))
        np.testing.assert_array_equal(run[places], kept)
        assert places[-1] > 0.98 * len(run)
        assert np.diff(places).max() <= 2 * np.diff(places).min()


def test_a_streamed_run_matches_the_closed_form_in_flat_memory():
    y, xs = simulate(1, n=40, sizes=(3, 3))
    shared, peaks = SUR.from_arrays(y, [xs[0]] * 2), []
    for draws in (10**6, 3 * 10**6):
        tracemalloc.start()
        fit = shared.fit(draws, seed=0, keep=100)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
    exact = shared_regressors(y, xs[0])
    table = fit.summary().iloc[: len(exact.mean)]
    assert (np.abs(table["mean"] - exact.mean) < Z_LIMIT * table["mcse"]).all()
    # These t and inverse Wishart margins have a kurtosis below 6.
    error = np.sqrt(5 / 4 / table["ess"])
    assert (np.abs(table["sd"] / np.sqrt(exact.variance) - 1) < Z_LIMIT * error).all()


def tally_of(draws, log_weights, cuts, chains=None, orders=None):
    pieces = zip(np.split(draws, cuts, -1), np.split(log_weights, cuts, -1), strict=True)
    samples = [Sample({"x": x.ravel()}, w.ravel(), chains) for x, w in pieces if x.size]
    sums = RunningSums([scalar_block("x")], samples[0], orders or {}, draws.size)
    for sample in samples:
        sums.add(sample)
    return sums.totals()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.lists(st.integers(200, 19_999), max_size=4), st.integers(-90, 90))
def test_totals_depend_neither_on_the_rounds_nor_on_units(seed, cuts, power):
    rng = np.random.default_rng(seed)
    x, logs = rng.gamma(2, size=20_000) * (rng.random(20_000) < 0.7), rng.normal(size=20_000)
    x *= rng.choice([-1, 1])
    logs[::7] = -np.inf
    totals, weights = tally_of(x * 10.0**power, logs + power, sorted(cuts)), np.exp(logs)
    assert totals.moments[0, 0] / 10.0**power == pytest.approx(np.average(x, weights=weights))
    assert totals.moments[0, 1] / 10.0**power == pytest.approx(np.cov(x, aweights=weights) ** 0.5)
    assert totals.health == pytest.approx(weight_health(logs))
    levels = (0.1, 0.2, 0.5, 0.8, 0.9)
    exact = np.quantile(x, levels, weights=weights, method="inverted_cdf")
    found = totals.quantiles(levels)[0] / 10.0**power
    np.testing.assert_allclose(found, exact, atol=0.005)
    np.testing.assert_array_equal(found == 0, exact == 0)


def test_the_ess_of_a_chain_that_mixes_more_slowly_than_a_round():
    shocks = np.random.default_rng(0).normal(size=(4, 400_000))
    chains = signal.lfilter([1], [1, -0.995], shocks)
    totals = tally_of(chains, 0 * chains, np.arange(1000, 400_000, 4100), chains=4)
    exact = chains.size * 0.005 / 1.995
    assert totals.moments[0, 3] == pytest.approx(exact, rel=Z_LIMIT * 0.08)


def test_moments_that_do_not_exist_stay_missing():
    x = np.random.default_rng(0).standard_cauchy(200_000)
    totals = tally_of(x, 0 * x, [5000], orders={"x": 1.0})
    assert np.isnan(totals.moments[0, :3]).all()
    assert totals.moments[0, 3] == pytest.approx(len(x))
    levels = np.array([0.01, 0.25, 0.99])
    found = stats.cauchy.cdf(totals.quantiles(levels)[0])
    assert (np.abs(found - levels) < Z_LIMIT * np.sqrt(levels * (1 - levels) / len(x))).all()


@pytest.mark.parametrize("keep", [None, 400])
@pytest.mark.parametrize("method", ["dmc", "gibbs"])
def test_a_target_ess_is_reached_without_much_to_spare(method, keep):
    fit = model().fit(1001, seed=0, method=method, target_ess=15_000, keep=keep)
    assert 15_000 <= fit.summary()["ess"].min() < 20_000
    if keep is None:
        plain = model().fit(len(fit.log_weights), seed=0, method=method)
        np.testing.assert_array_equal(fit.weighted_draws["beta"], plain.weighted_draws["beta"])
        np.testing.assert_array_equal(fit.log_weights, plain.log_weights)


def test_a_missed_target_warns_and_loses_nothing():
    with pytest.warns(SamplingWarning, match="after 5,000 draws, short of the target of 1,000,000"):
        fit = model().fit(seed=0, target_ess=1e6, max_draws=5000)
    assert len(fit.log_weights) == 5000
    assert "short of the target" in str(fit)


def test_keeping_everything_is_a_plain_fit():
    assert model().fit(500, seed=0, keep=500).summary().equals(model().fit(500, seed=0).summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": 0}, "keep must be a whole number"),
        ({"keep": 2, "chains": 3}, "3 or more"),
        ({"target_ess": -1}, "greater than 0"),
        ({"target_ess": float("inf")}, "finite"),
        ({"max_draws": 10}, "limits target_ess"),
    ],
)
def test_bad_goals(options, message):
    with pytest.raises(SpecificationError, match=message):
        model().fit(**options)


@pytest.mark.slow
def test_selection_streams_its_alternating_chains():
    sparse = jaxsur.SparseSUR.from_arrays(*simulate(0, n=40, sizes=(3, 3)), always=["x0"])
    whole, streamed = (sparse.fit(40_001, seed=0, chains=3, keep=keep) for keep in (None, 3000))
    assert_same_summary(streamed, whole, ess_tolerance=Z_LIMIT * 0.09)
    assert np.abs(streamed.inclusion() - whole.inclusion()).max() < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsur.SamplingWarning")
def test_a_structural_fit_streams_without_inventing_moments():
    fulton = systems.fulton(prior=priors.Jeffreys())
    whole, streamed = (fulton.fit(50_000, seed=0, keep=keep).summary() for keep in (None, 1000))
    assert whole["mean"].isna().any()
    assert streamed.isna().equals(whole.isna())
    width = whole["q97.5"] - whole["q2.5"]
    assert ((streamed["q50"] - whole["q50"]).abs() < 1e-3 * width).all()
