"""`fit_many`: each member has a single fit's posterior, whatever its neighbours do."""

import pickle
import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
import systems
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import Z_LIMIT, assert_matches, chain_moments, dense_gibbs, fit_moments, simulate

import jaxsur
from jaxsur import SUR, fit_many, noise, priors
from jaxsur.posterior.target import locate, locate_all
from jaxsur.runtime import programs

quiet = pytest.mark.filterwarnings("ignore::jaxsur.SamplingWarning")


def model(seed, n=40, sizes=(2, 3), **options):
    return SUR.from_arrays(*simulate(seed, n, sizes), **options)


def oracle(seed, n=40, sizes=(2, 3), **prior):
    return chain_moments(dense_gibbs(*simulate(seed, n, sizes), sweeps=200, **prior))


def spoilt(source, value):
    """A model that was built, but whose sampler meets a bad number."""
    errors = source._posterior.errors
    source._posterior = source._posterior._replace(errors=errors._replace(gram=errors.gram * value))
    return source


def assert_same(first, second):
    assert first.method == second.method
    np.testing.assert_allclose(first.log_weights, second.log_weights, atol=1e-8)
    assert first.weighted_draws.keys() == second.weighted_draws.keys()
    for key, value in first.weighted_draws.items():
        np.testing.assert_allclose(value, second.weighted_draws[key], rtol=1e-7, atol=1e-9)


@pytest.fixture(scope="module")
def models():
    # Few rows call for a refitted proposal, and many for none.
    return [model(0), model(1, n=400), model(2, n=18), model(3, sizes=(3, 2))]


@pytest.fixture
def no_single_fits(monkeypatch):
    monkeypatch.setattr("jaxsur.models.many._fit_alone", lambda *_: pytest.fail("a single fit"))


@pytest.mark.parametrize("method", ["auto", pytest.param("gibbs", marks=pytest.mark.slow)])
def test_members_match_the_dense_sampler(models, method, no_single_fits):
    fits = fit_many(models, 20_001, seed=0, method=method)
    references = [oracle(0), oracle(1, n=400), oracle(2, n=18), oracle(3, sizes=(3, 2))]
    for fit, reference in zip(fits, references, strict=True):
        assert fit.method == method.replace("auto", "dmc")
        assert len(fit.log_weights) == 20_001
        assert_matches(fit, reference)


@pytest.mark.slow
@pytest.mark.parametrize("points", ["sobol", "random"])
def test_errors_are_honest_and_members_independent(points, no_single_fits):
    """Over copies of one model, across batches, the estimates scatter as their errors say."""
    y, (x, _) = simulate(4, n=200, sizes=(3, 3))
    exact, count = oracles.shared_regressors(y, x), 400
    fits = fit_many([SUR.from_arrays(y, [x, x])] * count, 600, seed=1, points=points)
    table = fits.summary(()).drop(index="corr[y0,y1]", level="parameter")
    mean, sd, mcse = (table[key].to_numpy().reshape(count, -1) for key in ("mean", "sd", "mcse"))
    z = (mean - exact.mean) / mcse
    assert np.abs(z.mean(axis=0)).max() < Z_LIMIT / np.sqrt(count)
    assert np.abs(z.std(axis=0) - 1).max() < Z_LIMIT / np.sqrt(2 * count)
    assert oracles.paired_z(exact.variance, sd**2) < Z_LIMIT
    draws = np.array([fit.weighted_draws["beta"][:, 0] for fit in fits])
    correlations = np.corrcoef(draws)[np.triu_indices(count, 1)]
    if points == "random":  # the largest of 80,000
        assert np.abs(correlations).max() < 5.5 / np.sqrt(600)
    # Those of Sobol points have heavier tails, since a run's scrambles share one order.
    assert abs(correlations.mean()) < Z_LIMIT * correlations.std() / np.sqrt(len(correlations))
    assert correlations.var() < 2 / 600
    assert len(np.unique(draws)) == draws.size


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "gibbs"])
@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(chosen=st.lists(st.integers(0, 3), min_size=1, max_size=11))
def test_draws_do_not_depend_on_neighbours(models, method, chosen):
    fit = partial(fit_many, draws=700, method=method, warmup=20)
    everyone = fit(models, seed=2)
    some = fit([models[i] for i in chosen], seed=[everyone[i].seed for i in chosen])
    for i, member in zip(chosen, some, strict=True):
        assert_same(member, everyone[i])


def test_seeds(models):
    drawn = fit_many(models, 300)
    again = fit_many(iter(models[:2]), 300, seed=drawn.seed)
    assert_same(again[1], drawn[1])
    assert fit_many(models[:1], 300).seed != drawn.seed
    seeds = [fit.seed for seed in (0, 1) for fit in fit_many(models, 300, seed=seed)]
    assert len(set(seeds)) == 8
    assert fit_many(models[:2], 300, seed=np.array([5, 2**62])).seed == (5, 2**62)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(("draws", "chains", "warmup"), [(1203, 5, 300), (90, 40, 0), (3, None, 7)])
def test_chains_are_those_of_a_single_fit(models, draws, chains, warmup):
    options = {"method": "gibbs", "chains": chains, "warmup": warmup}
    for source, fit in zip(models, fit_many(models, draws, seed=3, **options), strict=True):
        single = source.fit(draws, seed=fit.seed, **options)
        assert_same(fit, single)
        assert fit.warnings == single.warnings
        assert fit._sample.statistics == single._sample.statistics


def test_stacked_modes_are_the_single_ones():
    for prior in (None, priors.Weak(), priors.Normal(mean=1.0, sd=0.3)):
        built = [model(i, 12 + 20 * i, (2 + i % 2, 3 - i % 2), prior=prior) for i in range(4)]
        posteriors = [each._posterior for each in built]
        for posterior, located in zip(posteriors, locate_all(posteriors), strict=True):
            for ours, theirs in zip(located.modes[0][:2], locate(posterior)[1:], strict=True):
                np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_bad_members_are_reported_once_and_taint_nobody(models, method):
    y, xs = simulate(0)
    members = {
        "first": models[0],
        "collinear": lambda: SUR.from_arrays(y, [xs[0][:, [0, 0]], xs[1]]),
        "nan": spoilt(model(5), np.nan),
        "singular": spoilt(model(5), 0.0),
        "nothing": lambda: None,
        "gap": lambda: SUR.from_arrays(np.where(np.arange(40)[:, None] == 3, np.nan, y), xs),
        "last": models[1],
    }
    with pytest.warns(jaxsur.SamplingWarning) as caught:
        fits = fit_many(members, 1000, seed=range(7), method=method)
    (message,) = [str(each.message) for each in caught]
    assert "4 of 7 models failed ('collinear', 'nan', 'singular', 'nothing')" in message
    assert "1 of 7 models gave warnings ('gap')" in message
    assert caught[0].filename == __file__
    assert list(fits.errors) == ["collinear", "nan", "singular", "nothing"]
    assert all(isinstance(error, jaxsur.JaxsurError) for error in fits.errors.values())
    assert [fit is None for fit in fits] == [False, True, True, True, True, False, False]
    clean = fit_many(models[:2], 1000, seed=[0, 6], method=method)
    assert_same(fits["first"], clean[0])
    assert_same(fits["last"], clean[1])
    status = fits.status()
    assert list(status["error"] != "") == list(status["ess"].isna()) == [f is None for f in fits]
    assert "missing" in status.loc["gap", "warnings"]
    assert list(fits.summary().index.unique("model")) == ["first", "gap", "last"]
    assert "1 with warnings; 4 failed" in repr(fits)


def test_a_member_with_bad_weights_fails_alone(models):
    overflowing = model(6)
    units = overflowing._posterior.units
    overflowing._posterior = overflowing._posterior._replace(
        units=units._replace(scale=units.scale * 1e200)
    )
    bad = [spoilt(model(5), np.nan), spoilt(model(5), 0.0), overflowing]
    with pytest.warns(jaxsur.SamplingWarning, match="3 of 4 models failed"):
        fits = fit_many([*bad, models[0]], 500, seed=[1, 2, 3, 4])
    assert [type(error) for error in fits.errors.values()] == [jaxsur.SamplingError] * 3
    assert_same(fits[3], fit_many(models[:1], 500, seed=[4])[0])


def test_a_function_that_is_refused_fails_alone(models):
    y, xs = simulate(0)
    with pytest.warns(jaxsur.SamplingWarning, match="1 of 2 models failed"):
        fits = fit_many([partial(SUR.from_arrays, y[1:], xs), models[0]], 500, seed=[1, 2])
    assert fits[0] is None
    assert isinstance(fits.errors[0], jaxsur.DataError)
    assert_same(fits[1], fit_many(models[:1], 500, seed=[2])[0])


def test_a_fault_in_a_function_is_not_hidden():
    with pytest.raises(KeyError):
        fit_many([lambda: {}["column"]])


@quiet
@pytest.mark.parametrize("method", ["auto", "gibbs"])
@pytest.mark.parametrize("draws", [1, 900, pytest.param(20_000, marks=pytest.mark.slow)])
def test_the_table_is_that_of_each_fit(models, method, draws):
    names = ["a", ("b", 1), 7.5, "d"]
    fits = fit_many(dict(zip(names, models, strict=True)), draws, seed=4, method=method)
    levels = (0, 0.1, 0.5, 1)
    table, status = fits.summary(levels), fits.status()
    assert table.index.names == ["model", "parameter"]
    assert list(table.index.unique("model")) == list(status.index) == names == list(fits.names)
    expected = pd.concat([fit.summary(levels) for fit in fits])
    pd.testing.assert_frame_equal(table.droplevel("model"), expected, rtol=1e-9)
    np.testing.assert_allclose(status["ess"], [fit.diagnostics["ess"] for fit in fits])
    assert list(status["seed"]) == [fit.seed for fit in fits]


def test_fits_are_a_sequence_of_ordinary_fits(models):
    fits = fit_many({3: models[0], 0: models[1], "north": models[2]}, 500, seed=5)
    assert len(fits) == 3
    assert fits[0] is fits.by_name[3] is not fits.by_name[0] is fits[np.int64(1)]
    assert fits[-1] is fits["north"] is fits[1:]["north"] is next(reversed(fits))
    assert repr(fits) == "<Fits: 3 models; 3 by dmc; seed 5>"
    assert type(fits[0]) is jaxsur.Fit
    assert fits[0].warnings == ()
    assert "pilot run" in str(fits[0])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fits)).summary(), fits.summary())
    with pytest.raises(KeyError, match="Did you mean 'north'"):
        fits["nort"]
    with pytest.raises(IndexError, match="by_name"):
        fits[3]


def test_no_models():
    fits = fit_many([], seed=0)
    assert list(fits) == []
    assert fits.summary().shape == (0, 7)
    assert fits.status().empty


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": [1, 2]}, "2 seeds for 4 models"),
        ({"seed": [1, 2, 3, -1]}, "Each seed"),
        ({"seed": {1, 2, 3, 4}}, "as a list"),
        ({"seed": "1234"}, "whole number"),
        ({"method": "gibs"}, "Did you mean 'gibbs'"),
        ({"draws": 0}, "draws must"),
        ({"draws": 10**13}, "fewer models"),
        ({"models": ["y ~ x"]}, "Member 0 is a str"),
        ({"models": 3}, "list or a dict"),
    ],
)
def test_bad_arguments(models, options, message):
    with pytest.raises(jaxsur.JaxsurError, match=message):
        fit_many(**{"models": models} | options)


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_neither_members_nor_draws_cause_a_compilation(models, method):
    fit_many(models[:1], 1000, seed=0, method=method)
    before = set(programs._kept)
    fit_many(models * 5, 1777, seed=1, method=method, chains=3, warmup=50)
    assert set(programs._kept) == before


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_an_accelerators_layout_gives_the_same_draws(models, method, accelerator, lowered_for_cuda):
    expected = fit_many(models, 1000, seed=6, method=method)
    accelerator(2**29)
    for fit, other in zip(fit_many(models, 1000, seed=6, method=method), expected, strict=True):
        assert_same(fit, other)
    assert lowered_for_cuda() >= 3


@pytest.mark.slow
@quiet
def test_poor_weights_get_the_chains_of_a_single_fit():
    # With more coefficients than rows, no t density is close.
    good, poor = (model(7, n, (5,) * 6, prior=priors.Weak()) for n in (400, 12))
    fits = fit_many([good, poor], 2000, seed=7)
    single = poor.fit(2000, seed=fits[1].seed)
    assert_same(fits[1], single)
    assert fits[1].warnings == single.warnings
    assert fits[0].method == "dmc"


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        partial(model, noise=noise.StudentT(5), restrictions="y0[x0] > y1[x0] - 0.5"),
        lambda seed: jaxsur.TVP.from_arrays(*simulate(seed, 30, (2,))),
    ],
    ids=["t errors and a bound", "TVP"],
)
def test_weights_and_chains_agree(build, no_single_fits):
    members = [build(0), build(1)]
    weighted = fit_many(members, 20_000, seed=9)
    for fit, chains in zip(
        weighted, fit_many(members, 20_000, seed=10, method="gibbs"), strict=True
    ):
        assert fit.method == "dmc"
        assert fit.draws.keys() == chains.draws.keys()
        names = fit.coefficient_names
        assert_matches(fit, fit_moments(chains, names), names)
    expected = pd.concat([fit.summary() for fit in weighted])
    pd.testing.assert_frame_equal(weighted.summary().droplevel("model"), expected)


@pytest.mark.slow
@quiet
def test_mixed_shapes_and_families(models):
    members = {
        "sur": models[0],
        "sparse": jaxsur.SparseSUR.from_arrays(*simulate(0)),
        "tight": model(1, sizes=(1, 1, 1), prior=priors.Normal(mean=1.0, sd=0.1, df=4, scale=2.0)),
        "loose": model(1, sizes=(1, 1, 1), prior=priors.Normal(mean=1.0, sd=3.0, df=4, scale=2.0)),
        "sem": systems.fulton(),
    }
    fits = fit_many(members, 8000, seed=11)
    assert list(fits.status()["method"]) == ["dmc", "gibbs", "dmc", "dmc", "dmc"]
    for name, sd in {"tight": 0.1, "loose": 3.0}.items():
        prior = {"mean": 1.0, "precision": sd**-2, "df": 4, "scale": 2 * np.eye(3)}
        assert_matches(fits[name], oracle(1, sizes=(1, 1, 1), **prior))
    assert_same(fits["sem"], members["sem"].fit(8000, seed=fits["sem"].seed))
    single, names = members["sparse"].fit(8000, seed=0), members["sparse"].coefficient_names
    assert type(fits["sparse"]) is type(single)
    assert_matches(fits["sparse"], fit_moments(single, names), names)
    expected = pd.concat([fit.summary() for fit in fits])
    pd.testing.assert_frame_equal(fits.summary().droplevel("model"), expected)
    assert "Unknown method" in str(fit_many(models, method="ando").errors[0])


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"prior": priors.Hierarchical(), "restrictions": "y0[x0] > 0"},
        {"prior": priors.Shrinkage(), "noise": noise.VAR()},
    ],
    ids=["hierarchical and bounded", "shrinkage and VAR"],
)
def test_stacked_arguments_batch_no_lapack_call(options, monkeypatch):
    """Two threads in batched LAPACK calls can deadlock."""
    texts, compile_ = set(), programs._compile_anew

    def trace(function, static, structure, types, setting):

        lowered = jax.jit(partial(function, *static)).lower(*structure.unflatten(types))
        texts.update(re.findall(r'num_batch_dims = "(\d+)"', lowered.as_text()))
        if "_segment" in repr(static):
            raise jaxsur.SamplingError("Lowering is enough.")
        return compile_(function, static, structure, types, setting)

    member = model(0, sizes=(2, 2), **options)
    monkeypatch.setattr(programs, "_compile", trace)
    monkeypatch.setattr("jaxsur.models.many._fit_alone", lambda *_: None)
    fit_many([member], 100, seed=0, method="gibbs")
    assert texts == {"0"}


_ON_FOUR_DEVICES = """
import pickle, sys, jax, jaxsur
jax.config.update("jax_num_cpu_devices", 4)
assert len(jax.devices()) == 4
models = pickle.load(sys.stdin.buffer)
fits = [jaxsur.fit_many(models, 900, seed=12, method=method) for method in ("auto", "gibbs")]
pickle.dump([[(f.log_weights, f.weighted_draws) for f in each] for each in fits], sys.stdout.buffer)
"""


@pytest.mark.slow
def test_four_devices_give_the_draws_of_one(models):
    members = models * 9  # enough to reach every device
    command = [sys.executable, "-c", _ON_FOUR_DEVICES]
    ran = subprocess.run(command, input=pickle.dumps(members), stdout=subprocess.PIPE, check=True)
    for method, results in zip(("auto", "gibbs"), pickle.loads(ran.stdout), strict=True):
        fits = fit_many(members, 900, seed=12, method=method)
        for fit, (log_weights, values) in zip(fits, results, strict=True):
            np.testing.assert_allclose(fit.log_weights, log_weights, atol=1e-8)
            for key, value in values.items():
                np.testing.assert_allclose(fit.weighted_draws[key], value, rtol=1e-7, atol=1e-9)
