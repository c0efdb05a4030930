"""Limits of clusters and containers, other people's JAX settings, forks and broken caches."""

import math
import os
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import simulate

import jaxsur
from jaxsur import SUR, ResourceError, SpecificationError, kernels
from jaxsur.runtime import cgroups, chunks, memory, programs, threads

GB = 2**30
OTHER_SETTINGS = {
    "JAX_DEFAULT_PRNG_IMPL": "rbg",
    "JAX_LEGACY_PRNG_KEY": "error",
    "JAX_NUMPY_RANK_PROMOTION": "raise",
    "JAX_NUMPY_DTYPE_PROMOTION": "strict",
    "JAX_DISABLE_JIT": "1",
    "JAX_DEBUG_NANS": "1",
    "JAX_TRANSFER_GUARD": "disallow",
}
FIT = """
import jaxsur
data = jaxsur.datasets.load("kmenta")
model = jaxsur.SUR(["consump ~ income", "price ~ farmPrice"], data)
"""


def model():
    return SUR.from_arrays(*simulate(0, n=40, sizes=(3, 3)))


def python(code, **variables):
    """What a new process prints. It must not warn."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX", "MPL"))}
    kept["PYTHONPATH"] = str(Path(jaxsur.__file__).parents[1])
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, env=kept | variables, capture_output=True, encoding="utf-8", timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert "Warning:" not in done.stderr
    return done.stdout


@pytest.fixture
def groups(tmp_path, monkeypatch):
    def make(membership, files):
        for name, text in {"self": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        threads._quota.cache_clear()

    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(threads, "_visible_cores", lambda: 64)
    yield make
    threads._quota.cache_clear()


def test_the_limit_of_a_slurm_job_binds_its_steps(groups):
    files = {
        "slurm/memory.max": 100 * GB,
        "slurm/job/memory.max": 3 * GB,
        "slurm/job/memory.current": 5 * GB // 2,
        "slurm/job/memory.stat": f"anon 1\nactive_file {GB // 4}\ninactive_file {GB // 4}",
        "slurm/job/step/memory.max": "max",
    }
    groups("0::/slurm/job/step", files)
    assert cgroups.free_memory(0) == GB
    assert memory.available_memory() <= GB
    with pytest.raises(ResourceError, match="keep"):
        model().fit(20_000_000, seed=0)


def test_the_first_version_of_cgroups_is_read(groups):
    files = {
        "memory/memory.limit_in_bytes": 2**63 - 4096,
        "memory/slurm/job/memory.limit_in_bytes": 2 * GB,
        "memory/slurm/job/memory.usage_in_bytes": GB,
        "cpu/cpu.cfs_quota_us": 250_000,
        "cpu/cpu.cfs_period_us": 100_000,
    }
    groups("5:memory:/slurm/job/step\n3:cpu,cpuacct:/docker/abc", files)
    assert (cgroups.free_memory(0), threads.cores()) == (GB, 3)


@pytest.mark.parametrize(
    ("outer", "inner", "cores"),
    [
        ("400000 100000", "max 100000", 4),
        ("400000 100000", "50000 100000", 1),
        ("max 100000", "nonsense", 64),
        ("", "100000 0", 64),
    ],
)
def test_the_tightest_cpu_quota_caps_the_threads(groups, outer, inner, cores):
    groups("0::/pod/app", {"pod/cpu.max": outer, "pod/app/cpu.max": inner})
    assert threads.cores() == cores


def test_a_machine_without_cgroups_has_no_limit(groups):
    assert cgroups.cpu_quota() == cgroups.free_memory(0) == math.inf


@pytest.mark.parametrize("by", ["option", "variable", "batch"])
def test_threads_are_capped_and_change_no_draw(by, monkeypatch):
    seen, gather = set(), chunks.gather

    def watched(*arguments):
        seen.add((threading.current_thread().name, threads.cores()))
        return gather(*arguments)

    def fit(**options):
        if by == "batch":
            return jaxsur.fit_many([model()], 1000, seed=0, **options)[0]
        return model().fit(40_000, seed=0, **options)

    expected = fit()
    monkeypatch.setattr(chunks, "gather", watched)
    monkeypatch.setattr(threads, "_visible_cores", lambda: 8)
    monkeypatch.setenv("JAXSUR_THREADS", "1" if by == "variable" else "3")
    capped = fit(**({} if by == "variable" else {"threads": 1}))
    assert seen == {("jaxsur_0", 1)}
    np.testing.assert_array_equal(capped.weighted_draws["beta"], expected.weighted_draws["beta"])


def test_bad_caps_are_named(monkeypatch):
    with pytest.raises(SpecificationError, match="threads must"):
        model().fit(threads=0)
    monkeypatch.setenv("JAXSUR_THREADS", "many")
    with pytest.raises(SpecificationError, match="JAXSUR_THREADS must"):
        model().fit()


@pytest.mark.slow
def test_every_kind_of_fit_works_under_other_settings_of_jax():
    code = """
import warnings
warnings.simplefilter("ignore", jaxsur.SamplingWarning)
formulas = ["consump ~ income", "price ~ farmPrice"]
fits = [
    model.fit(seed=0),
    model.fit(30_000, seed=0, keep=100),
    model.fit(500, seed=0, method="gibbs"),
    model.fit(200, seed=0, method="nuts", warmup=50),
    jaxsur.fit_many([model], 500, seed=0)[0],
    jaxsur.SEM(["consump ~ income + [price ~ farmPrice + trend]"], data).fit(2000, seed=0),
    jaxsur.SUR(formulas, data, noise=jaxsur.noise.StudentT()).fit(2000, seed=0),
    jaxsur.TVP(["consump ~ price"], data).fit(500, seed=0),
    jaxsur.SparseSUR(formulas, data).fit(500, seed=0),
]
for fit in fits:
    print(fit)
print(fits[0].predict(data, seed=0).summary(), fits[-2].states(), fits[0].loo())
"""
    assert python(FIT + code, **OTHER_SETTINGS) == python(FIT + code)


def test_a_default_fit_works_under_them_and_leaves_them_alone():
    code = f"""
import jax
before = dict(jax.config.values)
{FIT}
print(model.fit(seed=0))
assert dict(jax.config.values) == before
"""
    scope = {}
    exec(FIT, scope)
    assert python(code, **OTHER_SETTINGS) == f"{scope['model'].fit(seed=0)}\n"


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fit_in_a_forked_process_is_refused():
    code = """
import os, signal, warnings
warnings.simplefilter("ignore")
model.fit(seed=0)
if os.fork() == 0:
    signal.alarm(60)
    try:
        model.fit(seed=1)
    except jaxsur.ResourceError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""
    assert "spawn" in python(FIT + code)


@pytest.mark.slow
def test_an_unwritable_home_costs_no_table(tmp_path):
    (tmp_path / "file").touch()  # which not even root can make a folder in
    home = str(tmp_path / "file/home")
    code = """
assert jaxsur.enable_compilation_cache() is None
fit = model.fit(seed=0, method="gibbs")
print(fit, fit.to_arviz(), fit.plot())
"""
    assert "r_hat" in python(FIT + code, HOME=home, XDG_CACHE_HOME=home, MPLBACKEND="agg")


@pytest.mark.slow
def test_damaged_entries_of_the_cache_are_replaced(tmp_path):
    code = f"{FIT}jaxsur.enable_compilation_cache({str(tmp_path)!r})\nprint(model.fit(seed=0))"
    code += "\nprint(model.fit(seed=0, method='gibbs'))"
    expected, entries = python(code), sorted(tmp_path.glob("*-cache"))
    assert len(entries) >= 2
    entries[0].write_bytes(b"")
    entries[1].write_bytes(half := entries[1].read_bytes()[:500])
    assert python(code) == expected
    assert entries[0].read_bytes()
    assert entries[1].read_bytes() != half


def test_public_kernels_multiply_float32_in_full_precision():
    def draws(key, scale):
        return kernels.wishart(key, 5.0, scale), kernels.multivariate_normal(key, scale[0], scale)

    with jax.default_matmul_precision("bfloat16"):
        traced = jax.jit(draws).trace(jax.random.key(0), np.eye(3, dtype=np.float32))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_old_programs_give_up_their_mappings_before_the_system_refuses_more(monkeypatch):
    def compile_(size):
        return programs.program(jax.numpy.cumsum, (), np.zeros(size, np.float32))

    monkeypatch.setattr(programs, "_kept", {})
    often = compile_(2)
    for size in range(3, 10):
        compile_(size)
    assert compile_(2) is often
    assert len(programs._kept) == 8
    before = memory.share_of_mappings()
    assert 0 < before < 1
    monkeypatch.setattr(programs, "_MOST_MAPPINGS", 0)
    for _ in range(4):
        programs._make_room()
    assert memory.share_of_mappings() < before
    assert len(programs._kept) == 3
    assert compile_(2) is often
