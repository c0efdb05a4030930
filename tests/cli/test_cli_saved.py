"""The commands that write and read saved fits. Fits come from stored files, not from sampling."""

import errno
import io
import json
import os
from functools import wraps

import pandas as pd
import pytest
from fixtures.make_format1 import FOLDER, new_rows, quarters
from oracles import simulate
from results.storage.test_saving import invented

from jaxsur import SUR
from jaxsur.cli import main
from jaxsur.models.storage import load
from jaxsur.results.fit import Fit

pytestmark = pytest.mark.filterwarnings("ignore::jaxsur.errors.SamplingWarning")
SAVED = str(FOLDER / "sur-weighted.nc")
FIT = ["fit", "data.csv", "-e", "a ~ x", "-e", "b ~ z"]


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSUR_NO_CACHE", "1")
    monkeypatch.setattr(SUR, "fit", wraps(SUR.fit)(lambda model, **_: invented(model)))
    quarters().to_csv("data.csv", index=False)
    return lambda *arguments: (main(arguments), *capsys.readouterr())


@pytest.mark.parametrize("format", ["table", "csv", "json", "latex"])
def test_summary_repeats_what_fit_printed(run, format):
    status, printed, _ = run(*FIT, "--out", "fit.nc", "--format", format)
    assert (status, printed) == run("summary", "fit.nc", "--format", format)[:2]
    assert status == 0
    other = run("summary", "fit.nc", "--format", format, "--levels", "0.17,0.9")[1]
    assert ("17\\%" if format == "latex" else "q17") in other


def test_summary_gives_warnings_apart_from_the_table(run):
    fit = load(SAVED)
    fit.warnings = ("A doubt.",)
    fit.save("fit.nc")
    status, out, err = run("summary", "fit.nc", "--format", "json")
    assert (status, err) == (0, "jaxsur: warning: A doubt.\n")
    assert json.loads(out)["warnings"] == ["A doubt."]


@pytest.mark.slow
def test_reports_are_written(run, tmp_path):
    assert run("demo", "--out", "fit.nc", "--report", "one.html")[0] == 0
    assert run("summary", "fit.nc", "--report", "two.html")[0] == 0
    for name in ("one.html", "two.html"):
        assert "General Motors" in (tmp_path / name).read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "./data.csv"], "also an input"),
        (["--report", "link.csv"], "also an input"),
        (["--out", "same", "--report", "./same"], "also given to --out"),
        (["--out", "absent/fit.nc"], "no folder"),
        (["--out", "."], "a folder"),
        (["--out", "new/"], "a folder"),
        (["--out", "-"], "name of a file"),
    ],
)
def test_outputs_are_checked_before_sampling(run, monkeypatch, flags, message):
    os.link("data.csv", "link.csv")
    monkeypatch.setattr(SUR, "fit", lambda *_, **__: pytest.fail("It sampled."))
    status, out, err = run(*FIT, *flags)
    assert (status, out, sorted(os.listdir())) == (2, "", ["data.csv", "link.csv"])
    assert message in err


def test_one_failure_costs_no_other_output(run, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Fit, "save", full)
        patch.setattr(Fit, "report", lambda _, name: (tmp_path / name).touch())
        status, out, err = run(*FIT, "--out", "fit.nc", "--report", "page.html")
    assert (status, "a[x]" in out, os.path.exists("page.html")) == (1, True, True)
    assert "fit.nc was not written: No space left" in err
    monkeypatch.setattr(Fit, "__str__", full)
    assert run(*FIT, "--out", "fit.nc")[0] == 1
    assert load("fit.nc").seed == 7


@pytest.mark.parametrize(
    ("name", "flags", "call"),
    [
        ("sur-weighted", [], lambda fit, _: fit.predict()),
        ("sur-weighted", ["new.csv", "--seed", "4"], lambda fit, new: fit.predict(new, seed=4)),
        ("sem", ["--steps", "3", "new.csv"], lambda fit, new: fit.forecast(3, new)),
        ("tvp", ["new.csv", "--steps", "3"], lambda fit, new: fit.forecast(3, new)),
    ],
)
def test_predict_prints_the_prediction(run, name, flags, call):
    new_rows(name).to_csv("new.csv", index=False)
    saved = str(FOLDER / f"{name}.nc")
    status, out, err = run("predict", saved, *flags, "--format", "csv")
    assert status == 0, err
    expected = call(load(saved), new_rows(name)).summary().reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)).iloc[:, 2:], expected)


def test_predict_runs_other_python_only_if_trusted(run):
    assert run("fit", "data.csv", "-e", "a ~ x.abs()", "--out", "fit.nc")[0] == 0
    assert run("summary", "fit.nc")[0] == 0
    status, _, err = run("predict", "fit.nc", "data.csv")
    assert (status, "--trusted" in err) == (2, True)
    assert run("predict", "fit.nc", "data.csv", "--trusted")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["summary", "data.csv"], "not a saved fit"),
        (["predict", "absent.nc"], "Cannot read absent.nc"),
        (["summary", SAVED, "--levels", "95"], "level"),
        (["summary", SAVED, "--report", SAVED], "also an input"),
        (["predict", SAVED, "--steps", "2"], "'x'"),
    ],
)
def test_bad_input_is_one_line(run, arguments, message):
    status, out, err = run(*arguments)
    errors = [line for line in err.splitlines() if not line.startswith("jaxsur: warning")]
    assert (status, out, len(errors)) == (2, "", 1)
    assert message in errors[0]


def test_a_table_cannot_extend_a_fit_of_arrays(run):
    invented(SUR.from_arrays(*simulate(0, n=40, sizes=(3, 3)))).save("fit.nc")
    assert run("predict", "fit.nc")[0] == 0
    status, _, err = run("predict", "fit.nc", "data.csv")
    assert (status, "fitted to arrays" in err) == (2, True)
