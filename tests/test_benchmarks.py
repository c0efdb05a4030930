"""The benchmarks' error measure and output files. Nothing here is timed."""

import json
import sys
import types

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import Z_LIMIT, shared_regressors, simulate
from scipy import signal, special, stats

import jaxsur
from benchmarks import __main__ as command
from benchmarks import (
    _error,
    _plots,
    _references,
    bayesm,
    floor,
    measure,
    problems,
    rival,
    streaming,
    suite,
)
from benchmarks._families import FAMILIES
from benchmarks.measure import Posterior, Profile
from jaxsur.kernels import _elementary
from jaxsur.results.summaries.statistics import Layout
from jaxsur.samplers.importance import coefficients_first, covariance_first


def replicates(kind, law, count=150, draws=4000):
    """Each parameter is an independent run on the same law."""
    rng = np.random.default_rng(0)
    z, layout = rng.normal(size=(count, draws)), Layout()
    if kind == "chains":
        z, layout = signal.lfilter([0.6], [1, -0.8], z), Layout(chains=4)
    if kind == "weighted":  # uneven, and independent of the draws
        layout = Layout(special.softmax(rng.normal(size=draws) * 0.8))
    return Posterior({f"p{i}": row for i, row in enumerate(law.ppf(special.ndtr(z)))}, layout)


def exact(names, mean, sd):
    return pd.DataFrame({"mean": mean, "sd": sd, "mean error": 0.0, "sd error": 0.0}, names)


@pytest.mark.parametrize("kind", ["independent", "weighted", "chains"])
@pytest.mark.parametrize("heavy", [False, True])
def test_errors_are_the_spread_of_the_estimates(kind, heavy):
    law, sd = (stats.cauchy(3, 2), 4 / 1.349) if heavy else (stats.norm(3, 2), 2)
    table = _error.estimates(replicates(kind, law), heavy)
    for name, truth in (("mean", 3), ("sd", sd)):
        z = (table[name] - truth) / table[f"{name} error"]
        assert abs(z.mean()) < Z_LIMIT / np.sqrt(len(z))
        assert abs(z.std() - 1) < Z_LIMIT / np.sqrt(2 * len(z))
    share = {"independent": 1, "weighted": np.exp(-0.64), "chains": 1 / 9}[kind]
    assert table["ess"].median() == pytest.approx(4000 * share, rel=0.1)


def test_weights_move_the_estimates():
    x = np.random.default_rng(0).normal(size=50_000)
    posterior = Posterior({"a": x}, Layout(special.softmax(x / 2)))
    for heavy in (False, True):
        assert _error.error(_error.estimates(posterior, heavy), exact(["a"], 0.5, 1.0)).agrees
    assert _error.smallest_ess(posterior) == _error.estimates(posterior)["ess"].item()


def test_a_wrong_mean_a_wrong_spread_and_a_missing_parameter_disagree():
    found = pd.DataFrame({"mean": [0, 1.3], "sd": [1, 2.2], "mean error": 0.03, "sd error": 0.03})
    reference = exact([0, 1], [0, 1], [1, 2]).assign(**{"mean error": 0.04, "sd error": 0.04})
    assert _error.error(found, reference) == pytest.approx((0.15, 6, 0.1, 4))
    assert not _error.error(found, reference).agrees
    assert _error.error(found.assign(mean=[0, 1.2]), reference).agrees
    assert not _error.error(found.assign(mean=[0, 1], sd=[1, 1.7]), reference).agrees
    assert not _error.error(reference.iloc[:1], reference).agrees


def test_the_reference_sampler_matches_a_closed_form():
    y, (x, _) = simulate(0, sizes=(2, 2))
    arrays = _references._compressed((y, [x, x]))

    def density(beta):
        return _references._collapsed(beta, _references._residuals(arrays, beta), len(y))

    values, log_weights, _ = _references._importance(density, np.zeros(4), 40_000, 10)
    found = Posterior(dict(enumerate(values.T)), Layout(special.softmax(log_weights)))
    truth = shared_regressors(y, x)
    assert _error.error(
        _error.estimates(found), exact(range(7), truth.mean, truth.variance**0.5)
    ).agrees


@pytest.mark.parametrize("order", [coefficients_first, covariance_first])
def test_the_floor_takes_the_samplers_variates_and_writes_its_values(order, monkeypatch):
    taken, original = [], _elementary.open_uniform

    def counted(key, shape, *rest):
        taken.append(np.prod(shape))
        return original(key, shape, *rest)

    def counts(kernel, arguments):
        taken.clear()
        with jax.enable_x64(True):
            shapes = jax.eval_shape(lambda *a: kernel(*a, 16), np.zeros(2, np.uint32), arguments)
        return sum(taken), sum(shape.size for name, shape in shapes.items() if name[0] != "_")

    scheme = order.scheme(problems.plain("Grunfeld")._posterior)
    for name, module in list(sys.modules.items()):
        if (
            name.startswith(("jaxsur", "benchmarks"))
            and vars(module).get("open_uniform") is original
        ):
            monkeypatch.setattr(module, "open_uniform", counted)
    expected = counts(scheme.kernel, (scheme.target, scheme.proposal))
    assert counts(floor.Floor.of(15, 5), None) == expected
    assert expected[0] > 16 * 30


@pytest.mark.skipif(rival.version() is None, reason=rival.ABSENT)
def test_the_rival_in_c_matches_a_closed_form():
    y, (x, *_) = simulate(0, sizes=(2, 2, 2))
    values = rival.sampler((y, [x, x, x]))(40_000, 0)[1]
    found, truth = measure.chain_estimates(dict(enumerate(values))), shared_regressors(y, x)
    assert ((found["mean"] - truth.mean) / found["mcse"]).abs().max() < Z_LIMIT
    assert ((found["sd"] - truth.variance**0.5) / found["sd_mcse"]).abs().max() < Z_LIMIT


def run_command(folder, *arguments):
    """The failure, if any, and the one record that was written."""
    try:
        command.main([*arguments, "--quick", "--out", str(folder)])
        failure = None
    except SystemExit as error:
        failure = str(error)
    (path,) = folder.glob(f"{arguments[0]}-*.json")
    return failure, json.loads(path.read_text()), path.with_suffix(".md").read_text("utf-8")


@pytest.fixture
def without_r(monkeypatch):
    monkeypatch.setattr(bayesm, "version", lambda: None)


@pytest.mark.usefixtures("without_r")
def test_a_failing_group_keeps_its_output_and_the_next_one_runs(tmp_path, monkeypatch):
    def broken(quick):
        yield "Cells", pd.DataFrame({"a|b": ["x|y\nz"], "c": 12345.6, "d": np.nan, "e": 1.25e-12})
        raise RuntimeError("out of order")

    def working(quick):
        table = pd.DataFrame({"varied": "n", "sampler": "dmc", "n": [10, 100], "cost": [1, 2]})
        yield "Picture", _plots.by_size(table, ["cost"])

    for run in (broken, working):
        monkeypatch.setitem(
            sys.modules, f"benchmarks.{run.__name__}", types.SimpleNamespace(run=run)
        )
    monkeypatch.setattr(command, "GROUPS", ["broken", "working"])
    failure, record, page = run_command(tmp_path, "broken", "working")
    assert failure == "broken failed: out of order"
    assert record["failure"] == "out of order"
    assert record["tables"]["Cells"] == [{"a|b": "x|y\nz", "c": 12345.6, "d": None, "e": 1.25e-12}]
    assert record["environment"]["jax"] == jax.__version__
    assert jax.devices()[0].device_kind in record["environment"]["devices"]
    assert (
        "| a\\|b | c | d | e |\n| --- | --- | --- | --- |\n| x\\|y z | 12,346 | - | 1.25e-12 |"
        in page
    )
    (picture,) = tmp_path.glob("working-*.png")
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert f"![Picture]({picture.name})" in next(tmp_path.glob("working-*.md")).read_text("utf-8")


def test_the_suite_names_samplers_that_fail_or_differ_from_the_reference(tmp_path, monkeypatch):
    def profile(family, sampler, quick):
        if sampler == "bayesm":
            raise OSError("no room")
        x = np.random.default_rng(0).normal(size=10_000) * (1.1 if sampler == "gibbs" else 1)
        seconds = 4.0 if sampler == "nuts" else 1.0
        return Profile(3.0, 0.5, 1e8, np.nan, len(x), seconds, Posterior({"a": x}, Layout()))

    table = exact(["a"], 0.0, 1.0).assign(ess=np.nan)
    monkeypatch.setitem(FAMILIES, "plain", FAMILIES["plain"]._replace(reference=lambda *_: table))
    monkeypatch.setattr(bayesm, "version", lambda: "any")
    monkeypatch.setattr(suite, "_profile", profile)
    failure, record, page = run_command(tmp_path, "suite", "--families", "plain")
    assert failure.endswith(": gibbs on plain, bayesm on plain.")
    _, speeds, _, errors, notes = record["tables"].values()
    assert [row["× NUTS"] for row in speeds] == pytest.approx([4, 4, 1, None])
    assert [row["agrees"] for row in errors] == [True, False, True, False]
    assert [row["note"] for row in notes] == ["Failed: OSError('no room')"]
    assert "**Failed.**" in page
    assert all((tmp_path / name).exists() for name in record["figures"].values())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nothing", "no group nothing"),
        ("--families x", "invalid choice: 'x'"),
        ("sur --families iv", "belongs to the group suite"),
    ],
)
def test_unknown_choices_are_refused(arguments, message, capsys):
    with pytest.raises(SystemExit):
        command.main(arguments.split())
    assert message in capsys.readouterr().err


def test_a_devices_peak_is_read_where_it_is_reported(monkeypatch):
    reports = [None, {"peak_bytes_in_use": 5}, {"peak_bytes_in_use": 7}]
    devices = [types.SimpleNamespace(memory_stats=lambda each=each: each) for each in reports]
    monkeypatch.setattr(jax, "local_devices", lambda: devices)
    assert measure.device_peak_bytes() == 7
    del devices[1:]
    assert np.isnan(measure.device_peak_bytes())


def test_a_refusal_of_float32_is_recorded():
    def fit(draws, *, dtype, **options):
        if dtype == "float32":
            raise jaxsur.SamplingError("too coarse")
        return types.SimpleNamespace(weighted_draws={"beta": np.zeros((draws, 2))})

    row = streaming._single_precision(types.SimpleNamespace(fit=fit), measure.Effort(0, 1, 1000))
    assert row == {"draws": 1000, "refusal": "too coarse"}
