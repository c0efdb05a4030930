"""The model's interface, and the driver behind it."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from oracles import simulate

import jaxsur
from jaxsur import SUR, priors
from jaxsur.runtime import threads

METHODS = ["dmc", "dmc-recursive", "gibbs", "nuts"]


def model(seed=0, **options):
    return SUR.from_arrays(*simulate(seed, n=40, sizes=(3, 3)), **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS[:3], pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_seed_reproduces_the_draws_on_any_number_of_cores(method, monkeypatch):
    first = model().fit(9001, method=method, seed=None if method == "dmc" else 5)
    again = model().fit(9001, seed=first.seed, method=method)
    other = model().fit(9001, seed=first.seed + 1, method=method)
    monkeypatch.setattr(threads, "cores", lambda: 3)
    spread = model().fit(9001, seed=first.seed, method=method)
    assert first.method == method
    assert first.draws["beta"].shape == (9001, 6)
    assert first.draws["omega"].shape == (9001, 2, 2)
    for name, draws in first.draws.items():
        assert draws.dtype == np.float64
        np.testing.assert_array_equal(again.draws[name], draws)
        np.testing.assert_allclose(spread.draws[name], draws, atol=1e-9)
    raw = np.concatenate([first.weighted_draws["beta"], other.weighted_draws["beta"]])[:, 0]
    assert len(np.unique(raw)) > (0.9 if method == "nuts" else 0.99999) * len(raw)


def test_chains_are_cut_from_the_same_runs_whatever_the_warmup():
    long = model().fit(3 * 700, seed=0, method="gibbs", chains=3, warmup=10)
    short = model().fit(3 * 600 + 2, seed=0, method="gibbs", chains=3, warmup=50)
    runs, kept = long.draws["beta"].reshape(3, 700, 6), short.draws["beta"]
    np.testing.assert_array_equal(kept[:1800].reshape(3, 600, 6), runs[:, 40:640])
    np.testing.assert_array_equal(kept[1800:], runs[:2, 640])


@pytest.mark.parametrize("method", METHODS)
def test_new_data_or_another_number_of_draws_compiles_nothing(method):
    # The recursion takes a prior's scale matrix as extra rows, which changes its shapes.
    model(prior=priors.Weak() if method == "dmc-recursive" else None).fit(
        4000, seed=0, method=method
    )
    events = []

    def listen(event, duration, **details):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        model(1, prior=priors.Weak()).fit(5321, seed=1, method=method)
        assert not [event for event in events if "compile" in event]
        jax.jit(lambda x: x + 1)(1)
        assert [event for event in events if "compile" in event]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_lowers_for_cuda(method, lowered_for_cuda):
    model().fit(4000, seed=0, method=method)
    assert lowered_for_cuda()


def test_auto_says_what_it_chose():
    fit = model().fit(seed=0)
    assert fit.method == "dmc"
    assert "pilot" in str(fit)
    assert np.array_equal(fit.log_weights, model().fit(seed=0, method="dmc").log_weights)


def test_degenerate_weights_warn():
    hard = SUR.from_arrays(*simulate(0, n=200, sizes=(4,) * 6, correlation=0.95))
    with pytest.warns(jaxsur.SamplingWarning, match="weight"):
        fit = hard.fit(4000, seed=0, method="dmc-recursive")
    assert "weight" in str(fit)


def test_heavy_tails_warn_and_too_few_rows_are_refused():
    y, (x, _) = simulate(0, n=6, sizes=(3, 3))
    with pytest.warns(jaxsur.SamplingWarning, match="may not exist"):
        SUR.from_arrays(y, [x, x]).fit(seed=0, method="dmc-recursive")
    with pytest.raises(jaxsur.ImproperPosteriorError, match=r"priors\.Adaptive"):
        SUR.from_arrays(y, [x, x], prior=priors.Jeffreys(power=0))


@pytest.mark.parametrize("method", ["dmc", "gibbs"])
def test_no_regressors_at_all(method):
    y, _ = simulate(0)
    fit = SUR({"a": "a ~ 0", "b": "b ~ 0"}, {"a": y[:, 0], "b": y[:, 1]}).fit(seed=0, method=method)
    row = fit.summary().loc["omega[a,b]"]
    assert abs(row["mean"] - y[:, 0] @ y[:, 1] / (40 - 3)) < 4.5 * row["mcse"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws must be a whole number"),
        ({"draws": 2.5}, "draws must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"method": "gibs"}, "Did you mean 'gibbs'"),
        ({"chains": 0}, "chains must be"),
        ({"warmup": True}, "warmup must be"),
        ({"draws": 3, "chains": 4}, "fewer chains"),
        ({"draws": 10**13}, "memory.*fewer"),
        ({"draws": 10**13, "method": "gibbs"}, "memory.*fewer"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(jaxsur.JaxsurError, match=message):
        model().fit(**options)


def test_bad_priors():
    with pytest.raises(jaxsur.SpecificationError, match=r"priors\.Adaptive\(\)"):
        model(prior="weak")
    with pytest.raises(jaxsur.SpecificationError, match="power"):
        priors.Jeffreys(power=float("nan"))


def test_printed_model():
    text = str(model(prior=priors.Weak()))
    assert "2 equations, 40 rows" in text
    assert "y1: y1 ~ x0 + x1 + x2" in text
    assert "Prior: Weak" in text


def test_progress_bar(capsys):
    model().fit(seed=0)
    assert capsys.readouterr() == ("", "")
    model().fit(seed=0, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "100%" in err


def test_an_interrupt_stops_a_run_that_would_never_end(monkeypatch):
    started, add = threading.Event(), threads.Work.add

    def interrupt_once(work, count):
        add(work, count)
        if work.done > 100 and not started.is_set():
            started.set()
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(threads.Work, "add", interrupt_once)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            model().fit(method="gibbs", warmup=10**9)
    finally:
        signal.signal(signal.SIGINT, previous)
    for thread in threading.enumerate():
        if thread.name.startswith("jaxsur") and thread.is_alive():
            thread.join(60)
            assert not thread.is_alive()


def test_fits_in_several_threads_equal_those_in_one():
    def mean(seed):
        method = ("dmc", "gibbs")[seed % 2]
        return model(seed).fit(4000, seed=seed, method=method).draws["beta"].mean()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(mean, range(8), timeout=300)) == [mean(seed) for seed in range(8)]
