"""Vector autoregressions on the command line."""

import io
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsur
from jaxsur.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxsur.errors.SamplingWarning")
DATA = jaxsur.datasets.load("us_quarterly")
SERIES = {"gdp": "100 * log(realgdp)", "rate": "tbilrate"}
FLAGS = "--variable 'gdp: 100 * log(realgdp)' --variable rate:tbilrate --lags 2 --time quarter"
SPEC = """
lags = 2
time = "quarter"
prior = "jeffreys"
variables = { gdp = "100 * log(realgdp)", rate = "tbilrate" }
fit = { draws = 500, seed = 0 }
given = { rate = [1, nan, 2] }
shocks = { horizon = 1, signs = { money = { rate = "+", gdp = { 0 = 0, 3-4 = "-" } } } }
"""
SIGNS = {"signs": {"money": {"rate": "+", "gdp": {0: 0, range(3, 5): "-"}}}, "horizon": 1}
STATEMENTS = (
    "--sign 'money: rate > 0' --sign 'money: gdp = 0 at 0' --sign 'money: gdp < 0 at 3-4' "
    "--horizon 1"
)
GIVEN = {"rate": [1, None, 2]}


@pytest.fixture(scope="module")
def fit():
    model = jaxsur.BVAR(SERIES, DATA, lags=2, time="quarter", prior=jaxsur.priors.Jeffreys())
    return model.fit(500, seed=0)


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bvar")
    DATA.to_csv(folder / "us.csv", index=False)
    (folder / "var.toml").write_text(SPEC)
    fit.save(folder / "fit.nc")
    return folder


@pytest.fixture
def run(capsys, monkeypatch, folder):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("JAXSUR_NO_CACHE", "1")

    def run(command, status=0):
        found, (out, err) = main(shlex.split(command)), capsys.readouterr()
        assert found == status, err
        return err if status else out

    return run


def assert_same(found, expected):
    found = pd.read_csv(io.StringIO(found)) if isinstance(found, str) else pd.DataFrame(found)
    np.testing.assert_allclose(found[expected.columns].astype(float), expected, 1e-7, 1e-10)


def test_flags_give_the_model(run, fit):
    assert run(f"fit us.csv {FLAGS} --prior jeffreys --draws 500 --seed 0") == f"{fit}\n"


@pytest.mark.parametrize(
    "command",
    [
        "fit us.csv --spec var.toml",
        "summary fit.nc --spec var.toml",
        f"summary fit.nc {STATEMENTS} --given 'rate = 1,,2'",
    ],
)
def test_results_are_those_of_python(run, fit, command):
    asked = "--responses 2 --variance-decomposition 2 --forecast 3 --format json"
    found = json.loads(run(f"{command} {asked}"))
    assert_same(found["responses"], fit.impulse_responses(2, **SIGNS).summary())
    assert_same(found["variance_decomposition"], fit.variance_decomposition(2, **SIGNS).summary())
    assert_same(found["forecast"], fit.forecast(3, given=GIVEN).summary())


def test_orders_and_formats(run, fit):
    command = "summary fit.nc --responses 1 --order rate --order gdp --cumulative gdp"
    expected = fit.impulse_responses(1, order=["rate", "gdp"], cumulative="gdp")
    assert_same(run(f"{command} --levels 0.1,0.9 --format csv"), expected.summary([0.1, 0.9]))
    assert run(command).endswith("\n".join(expected.notes) + "\n")
    assert run(f"{command} --format latex").count(r"\begin{tabular}") == 2
    found = run("summary fit.nc --responses 1 --long-run --format csv")
    assert_same(found, fit.impulse_responses(1, long_run=True).summary())
    found = run("predict fit.nc --steps 3 --given rate=1 --format csv")
    assert_same(found, fit.forecast(3, given={"rate": 1}).summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--sign 'a: rate > 0'", "--sign needs --responses or"),
        ("--given rate=1", "--given needs --forecast"),
        ("--plot a.png --compare-lags", "--plot needs"),
        ("--plot a.txt --responses 2", "must end in"),
        ("--plot absent/a.png --responses 2", "no folder"),
        ("--responses 2 --forecast 2 --format csv", "prints one table"),
        ("--forecast 0", "--forecast must"),
        ("--responses 2 --sign 'rate > 0'", "must have the form"),
        ("--responses 2 --sign 'a: rate > 0' --sign 'a: rate < 0'", "twice"),
        ("--responses 2 --sign 'a: rate > 0 at 0-2' --sign 'a: rate < 0 at 2'", "contradict"),
        ("--responses 2 --sign 'a: rate > 0 at soon'", "0, 1-4 or long-run"),
        ("--responses 2 --sign 'a: rat > 0'", "Did you mean 'rate'"),
        ("--responses 2 --order gpd", "no variable 'gpd'"),
        ("--forecast 2 --given rate=high", "must have the form"),
        ("--forecast 2 --given rate=1,2,3", "has 3 values"),
        ("--variable gdp:cpi", "the label 'gdp'"),
        ("--bootstrap", "not bvar"),
    ],
)
def test_mistakes_are_refused_before_sampling(run, monkeypatch, options, message):
    monkeypatch.setattr(jaxsur.BVAR, "_plan", None)
    assert message in run(f"fit us.csv {FLAGS} {options}", 2)


def test_other_commands_and_models_refuse(run):
    assert "for model bvar" in run("fit us.csv -e 'cpi ~ m1' --responses 0", 2)
    assert "takes no --responses" in run("batch us.csv --spec var.toml --out no --responses 0", 2)
    assert "needs --lags" in run("fit us.csv --variable cpi", 2)
    assert "needs --steps" in run("predict fit.nc --given rate=1", 2)
    Path("bad.toml").write_text("[shocks]\nsign = 1")
    assert "Did you mean 'signs'" in run("summary fit.nc --spec bad.toml", 2)


@pytest.mark.slow
def test_batch(run, fit):
    run("batch us.csv --spec var.toml --out results")
    assert pd.read_csv("results/summary.csv").parameter.tolist() == fit.summary().index.tolist()


@pytest.mark.slow
def test_plots_history_and_evaluation(run, fit):
    asked = "--responses 2 --historical-decomposition --evaluate 1 --evaluate-from 2009Q2"
    found = json.loads(run(f"summary fit.nc {asked} --plot a.svg --format json"))
    assert_same(found["historical_decomposition"], fit.historical_decomposition().summary())
    assert_same(found["evaluate"], fit.model.evaluate_forecasts("2009Q2", seed=0).summary())
    names = {"a-responses.svg", "a-historical_decomposition.svg", "a-evaluate.svg"}
    assert {str(path) for path in Path().glob("*.svg")} == names
    run("predict fit.nc --steps 3 --spec var.toml --plot b.png")
    assert Path("b.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_lags_are_compared(run):
    fixed = "{ type = 'minnesota', tightness = 0.3, sum_of_coefficients = 1, unit_root = false }"
    Path("fixed.toml").write_text(SPEC.replace('"jeffreys"', fixed))
    found = run("fit us.csv --spec fixed.toml --compare-lags --format csv")
    assert_same(found, jaxsur.from_spec("fixed.toml", DATA).compare_lags())
