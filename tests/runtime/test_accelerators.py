"""What an accelerator is asked to do, counted on a CPU that passes for one."""

import re

import jax
import numpy as np
import pytest
from every_sampler import SAMPLERS
from oracles import simulate

from jaxsur import SUR, SamplingError, fit_many, priors
from jaxsur.runtime import chains, chunks, tally

quiet = pytest.mark.filterwarnings("ignore::jaxsur.SamplingWarning")


def model(seed=0, **options):
    return SUR.from_arrays(*simulate(seed, n=40, sizes=(3, 3)), **options)


@pytest.fixture
def made(monkeypatch):
    """The draws of each call."""
    counts, call = [], chunks.Chunks.on_devices

    def counted(placed, first):
        counts.append((values := call(placed, first))["log_weight"].size)
        return values

    monkeypatch.setattr(chunks.Chunks, "on_devices", counted)
    return counts


@pytest.fixture
def sent(monkeypatch):
    """The bytes of each copy to the host."""
    sizes, gather = [], chunks.gather

    def counted(tree, devices):
        sizes.append(sum(leaf.nbytes for leaf in jax.tree.leaves(tree)))
        return gather(tree, devices)

    for module in (chunks, chains, tally):
        monkeypatch.setattr(module, "gather", counted)
    # Or a busy machine would shorten the chains' segments, each of which is one copy.
    monkeypatch.setattr(chains, "_SEGMENT_SECONDS", np.inf)
    return sizes


@pytest.mark.slow
def test_a_long_run_uses_the_draws_that_it_makes(accelerator, made):
    expected = model().fit(10**6, seed=0, keep=10_000).summary()
    accelerator()
    made.clear()
    np.testing.assert_allclose(model().fit(10**6, seed=0, keep=10_000).summary(), expected, 1e-6)
    assert 10**6 < sum(made) < 10**6 / 0.9
    made.clear()
    model().fit(seed=0)
    assert 10_000 < sum(made) < 5 * 10_000


@pytest.mark.parametrize(("method", "draws"), [("dmc", 100_000), ("gibbs", 20_000)])
def test_bytes_sent_to_the_host_do_not_grow_with_the_draws(method, draws, sent):
    totals = []
    for count in (draws, 8 * draws):
        model().fit(count, seed=0, keep=1000, method=method)
        totals.append(sum(sent))
        sent.clear()
    assert 0 < totals[1] < 1.05 * totals[0]


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("name", ["sur-nuts", "sparse-gibbs", "large-gibbs"])
def test_chains_run_side_by_side_and_make_the_same_draws(name, accelerator, monkeypatch):
    build, options = SAMPLERS[name]
    widths, groups = [], chains._groups

    def watched(jobs, seeds, run, width, common):
        widths.append(width)
        return groups(jobs, seeds, run, width, common)

    monkeypatch.setattr(chains, "_groups", watched)
    options = options | {"draws": 80, "seed": 0, "warmup": 5, "chains": 8}
    expected = build().fit(**options)
    accelerator()
    fit = build().fit(**options)
    assert widths == [1, 8]
    np.testing.assert_allclose(fit.draws["beta"], expected.draws["beta"], atol=1e-6)


def open_loops(text):
    """How many loops of a lowered program end on anything but a counter and a constant."""
    conditions = re.findall(r"\bcond \{\n(.*?)\} do \{", text, re.DOTALL)
    assert len(conditions) == text.count("stablehlo.while")
    counted = r"\s*%\w+ = stablehlo.constant .*\n.*stablehlo.compare +LT.*SIGNED.*\n.*return.*\s*"
    return sum(not re.fullmatch(counted, each) for each in conditions)


def test_the_count_of_open_loops_tells_the_two_kinds_apart():
    def loops(x, turns):
        x = jax.lax.fori_loop(0, 5, lambda i, x: x * x, x)
        x = jax.lax.fori_loop(0, turns, lambda i, x: x * x, x)
        return jax.lax.while_loop(lambda x: x < 9, lambda x: x * x, x)

    assert open_loops(jax.jit(loops).lower(1.5, 3).as_text()) == 2


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_sampling_loops_have_fixed_lengths_on_a_gpu(name, accelerator, lowered_for_cuda):
    build, options = SAMPLERS[name]
    accelerator()
    build().fit(100, seed=0, warmup=5, **options)
    lowered_for_cuda(texts := [], only=(chunks._chunks, chains._segment))
    assert texts
    # A trajectory of NUTS, the flips that a sweep of selection accepts, and the slices of a
    # density that may be anything have no useful bound.
    unbounded = any(word in name for word in ("nuts", "sparse", "custom-gibbs"))
    assert bool(sum(map(open_loops, texts))) == unbounded


@pytest.mark.slow
def test_auto_says_that_a_cpu_may_suit_a_few_chains(accelerator):
    assert "a CPU may suit" not in str(model().fit(2000, seed=0, method="gibbs"))
    accelerator()
    assert "a CPU may suit" in str(model().fit(2000, seed=0, method="gibbs"))
    assert "a CPU may suit" not in str(model().fit(16_000, seed=0, method="gibbs", chains=32))


@pytest.mark.slow
def test_a_batch_fills_more_lanes_of_a_larger_device(accelerator, monkeypatch):
    models, lanes, gather = [model(seed) for seed in range(64)], [], chunks.gather

    def watched(tree, devices):
        lanes.append(tree["log_weight"].shape[1])
        return gather(tree, devices)

    monkeypatch.setattr(chunks, "gather", watched)
    widest = []
    for memory in (2**27, 2**34):
        accelerator(memory)
        fit_many(models, 4000, seed=0)
        widest.append(max(lanes))
    assert widest[1] >= 4 * widest[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dmc", pytest.param("gibbs", marks=pytest.mark.slow)])
def test_a_batch_in_float32_refuses_only_the_members_that_it_would_spoil(method):
    y, xs = simulate(0, n=40, sizes=(3, 3))
    models = [model(prior=priors.Jeffreys()), SUR.from_arrays(y * 1e25, xs), model(1)]
    double = fit_many(models, 2000, seed=0, method=method)
    with pytest.warns(UserWarning, match="1 of 3"):
        single = fit_many(models, 2000, seed=0, method=method, dtype="float32")
    assert list(single.errors) == [1]
    assert isinstance(single.errors[1], SamplingError)
    for i in (0, 2):
        ours, exact = single[i].weighted_draws["beta"], double[i].weighted_draws["beta"]
        np.testing.assert_array_equal(ours, ours.astype(np.float32))
        gap = (np.quantile(np.abs(ours - exact), 0.9, axis=0) / exact.std(0)).max()
        assert 0 < gap < 2 * single[i].diagnostics["float32_error"] < 1e-3
