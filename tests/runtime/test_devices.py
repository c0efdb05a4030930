"""Several devices and hosts, accelerators' chunks, float32, and users' own threads."""

import pickle
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import on_devices
import pytest
from every_sampler import SAMPLERS
from oracles import assert_matches, shared_regressors, simulate

from jaxsur import SUR, SamplingError, SpecificationError, priors
from jaxsur.runtime import chunks


def model(**options):
    return SUR.from_arrays(*simulate(0, n=40, sizes=(3, 3)), **options)


def in_processes(folder, *arguments):
    paths = [folder / str(i) for i in range(len(arguments))]
    processes = [
        subprocess.Popen([sys.executable, on_devices.__file__, path, *map(str, each)])
        for path, each in zip(paths, arguments, strict=True)
    ]
    try:
        assert [process.wait(500) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    return [pickle.loads(path.read_bytes()) for path in paths]


def assert_same_draws(results, expected):
    for name, fit in expected.items():
        tolerance = {"float32": 1e-3, "nuts": 1e-5}.get(name, 1e-9)
        for key, draws in fit.weighted_draws.items():
            np.testing.assert_allclose(results[name].weighted_draws[key], draws, atol=tolerance)
        np.testing.assert_allclose(results[name].log_weights, fit.log_weights, atol=1e-6)
        np.testing.assert_allclose(results[name].summary()["sd"], fit.summary()["sd"], tolerance)


@pytest.mark.slow
def test_four_devices_make_the_draws_of_one(tmp_path):
    (results,) = in_processes(tmp_path, [4])
    assert max(results["mesh sizes"]) == 4
    assert_same_draws(results, on_devices.fits())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsur.SamplingWarning")
def test_three_devices_do_so_for_nuts_and_in_float32(tmp_path):
    (results,) = in_processes(tmp_path, [3])
    assert_same_draws(results, on_devices.fits(nuts=True))
    assert np.less(results["made"], [10**6 / 0.9, 5 * 10_000]).all()


@pytest.mark.slow
def test_two_processes_make_the_draws_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    first, second = in_processes(tmp_path, [2, port, 0], [2, port, 1])
    for results in (first, second):
        assert results["mesh sizes"] == {2, 4}
        assert_same_draws(results, on_devices.fits() | on_devices.many())
        assert "The processes differ" in results["refusal"]
    assert first["seed"] == second["seed"]
    assert not np.allclose(first["own"].summary()["mean"], second["own"].summary()["mean"])


@pytest.mark.slow
def test_an_accelerator_takes_as_many_chunks_a_call_as_its_memory_allows(monkeypatch, accelerator):
    plain, counts, call = model().fit(1_100_000, seed=0), {}, chunks.Chunks.__call__

    def watched(placed, *arguments):
        usage = placed._draw.memory_analysis()
        assert usage.temp_size_in_bytes + usage.output_size_in_bytes < memory / 4
        counts[memory] = placed.count
        return call(placed, *arguments)

    monkeypatch.setattr(chunks.Chunks, "__call__", watched)
    small, large = 5 * 10**7, 10**10  # this run asks for four chunks a call, of 4 MB each
    for memory in (small, large):
        accelerator(memory)
        wide = model().fit(1_100_000, seed=0)
        np.testing.assert_allclose(wide.weighted_draws["omega"], plain.weighted_draws["omega"])
    assert 1 < counts[small] < counts[large]


@pytest.mark.parametrize("devices", ["gpu", [], [1], 2, jax.devices()[:1] * 2])
def test_bad_devices(devices):
    with pytest.raises(SpecificationError, match="devices"):
        model().fit(devices=devices)


def test_a_device_may_be_named():
    expected = model().fit(100, seed=0).summary()
    for devices in ("all", jax.devices()[0], jax.devices()[:1]):
        assert model().fit(100, seed=0, devices=devices).summary().equals(expected)


@pytest.mark.parametrize("method", ["dmc", pytest.param("gibbs", marks=pytest.mark.slow)])
def test_float32_samples_the_posterior_and_reports_its_error(method):
    y, xs = simulate(1, n=40, sizes=(3, 3))
    shared = SUR.from_arrays(y, [xs[0]] * 2)
    single, double = (
        shared.fit(40_000, seed=0, method=method, dtype=t) for t in ("float32", float)
    )
    assert_matches(single, shared_regressors(y, xs[0]))
    ours, exact = single.weighted_draws["beta"], double.weighted_draws["beta"]
    assert ours.dtype == np.float64
    np.testing.assert_array_equal(ours, ours.astype(np.float32))
    gap = (np.quantile(np.abs(ours - exact), 0.9, axis=0) / exact.std(0)).max()
    assert 0 < gap < 2 * single.diagnostics["float32_error"] < 1e-3
    assert "float32" in str(single)
    assert "float32_error" not in double.diagnostics


@pytest.mark.parametrize("method", ["dmc", pytest.param("gibbs", marks=pytest.mark.slow)])
@pytest.mark.parametrize("trouble", ["offset", "huge", "tiny", "collinear errors"])
def test_float32_is_refused_where_it_is_unsafe(trouble, method):
    y, xs = simulate(0, n=40, sizes=(3, 3), correlation=0.5 + 0.4999999 * (" " in trouble))
    y = {"offset": y + 1e7, "huge": y * 1e25, "tiny": y * 1e-25}.get(trouble, y)
    troubled = SUR.from_arrays(y, [xs[0], xs[0]] if trouble == "offset" else xs)
    with pytest.raises(SamplingError, match=r"float32 is unsafe.*dtype='float64'"):
        troubled.fit(1000, seed=0, method=method, dtype="float32")


def test_other_precisions_and_nuts_in_float32_are_refused():
    with pytest.raises(SpecificationError, match="Unknown dtype 'float16'"):
        model().fit(dtype=np.float16)
    with pytest.raises(SpecificationError, match="float64 only"):
        model().fit(method="nuts", dtype="float32")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsur.SamplingWarning")
@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_lowers_for_cuda_and_runs_in_float32(name, lowered_for_cuda):
    build, options = SAMPLERS[name]
    options = options | {"seed": 0, "warmup": 20, "keep": 64, "target_ess": 1e9, "max_draws": 200}
    double = build().fit(100, **options)
    # Draws from a vague prior have log weights in the thousands, for which float32 is refused.
    if not name.endswith(("nuts", "prior")):
        single = build().fit(100, dtype="float32", **options)
        assert 0 < single.diagnostics["float32_error"] <= 0.01
        assert single.weighted_draws.keys() == double.weighted_draws.keys()
    assert len(double.log_weights) == 64
    assert lowered_for_cuda() > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsur.SamplingWarning")
def test_threads_that_factorise_many_matrices_at_once_do_not_hang():
    """Batched LAPACK calls on matrices of this size deadlock JAX 0.10 on two cores."""
    wide = SUR.from_arrays(*simulate(0, n=200, sizes=(2,) * 20), prior=priors.Weak())
    calls = [{"method": "gibbs", "chains": 256, "warmup": 5}, {"method": "dmc", "keep": 256}]

    def mean(seed):
        return wide.fit(12_800, seed=seed, **calls[seed % 2]).draws["beta"].mean()

    pool = ThreadPoolExecutor(6)
    try:
        assert list(pool.map(mean, range(12), timeout=400)) == [mean(seed) for seed in range(12)]
    finally:
        pool.shutdown(wait=False)
