import io
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import simulate

import jaxsur
from jaxsur._cache import enable_compilation_cache
from jaxsur.cli import main
from jaxsur.errors import DataError
from jaxsur.spec.files import read_table

PANEL = ["-e", "invest ~ value + capital", "--entity", "firm", "--time", "year"]


@pytest.fixture(autouse=True)
def settings(monkeypatch, tmp_path):
    """What the command asks of JAX's cache, kept from reaching the other tests."""
    monkeypatch.setenv("JAXSUR_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("JAXSUR_NO_CACHE", raising=False)
    asked, update = {}, jax.config.update
    monkeypatch.setattr(
        jax.config, "update", lambda k, v: asked.update({k: v}) if "cache" in k else update(k, v)
    )
    return asked


@pytest.fixture
def run(capsys, tmp_path):
    def run(data, *arguments):
        path = tmp_path / "data.csv"
        data.to_csv(path, index=False, encoding="utf-8-sig")
        return main(["fit", str(path), *arguments]), *capsys.readouterr()

    return run


def test_demo_prints_the_table_and_turns_the_cache_on(capsys, settings, tmp_path):
    assert main(["demo"]) == 0
    assert "General Motors[value]" in capsys.readouterr().out
    assert settings["jax_compilation_cache_dir"] == str((tmp_path / "cache").resolve())


@pytest.mark.filterwarnings("ignore:priors.Weak.. is likely to mislead")
def test_csv_is_the_summary_and_nothing_else(run, settings):
    data = jaxsur.datasets.load("grunfeld")
    options = ["--seed", "3", "--draws", "20000", "--prior", "weak", "--no-cache"]
    status, out, _ = run(data, *PANEL, *options, "--format", "csv")
    model = jaxsur.SUR.from_panel(
        PANEL[1], data, entity="firm", time="year", prior=jaxsur.priors.Weak()
    )
    expected = model.fit(20_000, seed=3).summary()
    printed = pd.read_csv(io.StringIO(out), index_col=0)
    assert status == 0
    pd.testing.assert_frame_equal(printed, expected, check_names=False, check_index_type=False)
    assert settings == {}


def test_json_is_strict_and_a_warning_is_one_line(run, monkeypatch, settings):
    monkeypatch.setenv("JAXSUR_NO_CACHE", "1")
    data = jaxsur.datasets.load("grunfeld")
    data.loc[0, "value"] = np.nan
    status, out, err = run(data, *PANEL, "--seed", "1", "--format", "json")
    document = json.loads(out, parse_constant=pytest.fail)
    assert (status, document["seed"], settings) == (0, 1, {})
    assert 0 < document["summary"]["General Motors[value]"]["mean"] < 1
    assert err.startswith("jaxsur: warning: Dropped 1 of 20")
    assert all(line.startswith("jaxsur: warning: ") for line in err.splitlines())


def test_labels_interactions_and_spreadsheet_formulas(run):
    data = jaxsur.datasets.load("kmenta").rename(columns={"price": "p: $"})
    equations = ["-e", "=SUM(A1:A2): consump ~ income:trend", "-e", "`p: $` ~ income:trend"]
    status, out, _ = run(data, *equations, "--seed", "0", "--format", "csv")
    names = pd.read_csv(io.StringIO(out), index_col=0).index
    assert status == 0
    assert {"'=SUM(A1:A2)[income:trend]", "p: $[income:trend]"} <= set(names)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-e", "invest ~ valeu"], "Did you mean 'value'"),
        (["-e", "invest ~ value +"], "cannot read the formula"),
        (["-e", "invest"], "must have the form"),
        (["-e", "invest ~ value", "-e", "invest ~ capital"], "label 'invest'"),
        (PANEL, "--prior adaptive"),
        (PANEL[:4], "both --entity and --time"),
        ([*PANEL, "-e", "value ~ 1"], "give one -e"),
        (["-e", "invest ~ value", "--draws", "many"], "--draws"),
        (["-e", "invest ~ value", "--draws", "-5"], "draws"),
        (["-e", "invest ~ value", "--method", "gibs"], "gibbs"),
        ([], "--equation"),
        (["-e", "invest ~ value", "--drwas", "5"], "Did you mean '--draws'"),
        (["-e", "invest ~ value", "--prior", "waek"], "Did you mean 'weak'"),
        (["-e", "invest ~ value", "--spec", "model.toml"], "not allowed with"),
        (["--spec", "no such file.toml"], "Cannot read no such file.toml"),
        (["-e", "invest ~ value", "--model", "sur", "--pooled"], "--pooled is for --model tvp"),
    ],
)
def test_errors_are_one_line(run, arguments, message):
    status, out, err = run(jaxsur.datasets.load("grunfeld11"), *arguments)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err


def test_interrupt(monkeypatch, capsys):
    def interrupt(name):
        raise KeyboardInterrupt

    monkeypatch.setattr(jaxsur.datasets, "load", interrupt)
    assert main(["demo"]) == 130
    assert capsys.readouterr() == ("", "")


def test_a_misspelt_command(capsys):
    assert main(["bacth"]) == 2
    assert "Did you mean 'batch'" in capsys.readouterr().err


def test_a_spec_gives_what_flags_give_and_flags_override_it(run, tmp_path):
    spec = tmp_path / "model.toml"
    spec.write_text(
        'equations = "invest ~ value + capital"\nentity = "firm"\ntime = "year"\n'
        'prior = "jeffreys"\n[fit]\ndraws = 2e3\nseed = 1\n'
    )
    data, both = jaxsur.datasets.load("grunfeld"), ["--seed", "4", "--prior", "weak"]
    from_spec = run(data, "--spec", str(spec), *both)
    assert from_spec[0] == 0
    assert from_spec == run(data, *PANEL, "--draws", "2000", *both)


def test_flags_add_restrictions_and_reach_fit(run, monkeypatch, tmp_path):
    seen = []
    monkeypatch.setattr("jaxsur.cli._sampling.fit_and_print", lambda *given: seen.extend(given))
    spec = tmp_path / "model.toml"
    spec.write_text('equations = "price ~ trend"\nrestrictions = "price[trend] > 0"\nfit.keep = 9')
    flags = ["--restrict", "price[trend] < 1", "--target-ess", "500", "--max-draws", "1e8"]
    run(jaxsur.datasets.load("kmenta"), "--spec", str(spec), *flags, "--dtype", "float32")
    model, request = seen
    assert model.restrictions == ("price[trend] > 0", "price[trend] < 1")
    assert request.options == {"keep": 9, "target_ess": 500, "max_draws": 10**8, "dtype": "float32"}


def test_only_a_spec_is_held_to_the_allowlist(run, monkeypatch, tmp_path):
    monkeypatch.setattr("jaxsur.cli._sampling.fit_and_print", lambda *_: None)
    data, formula = jaxsur.datasets.load("kmenta"), "price ~ income.abs()"
    (tmp_path / "model.toml").write_text(f'equations = "{formula}"')
    assert run(data, "-e", formula) == (0, "", "")
    status, _, err = run(data, "--spec", str(tmp_path / "model.toml"))
    assert (status, len(err.splitlines())) == (2, 1)
    assert "not allowed" in err


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"jaxsur {jaxsur.__version__}\n"


def test_a_closed_pipe_is_quiet(monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "jaxsur", "--help"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


def test_reading(tmp_path):
    path = tmp_path / "data.csv"
    path.write_bytes(b'\xef\xbb\xbf\r\nid , x,g\r\nNA, 1.5 ,"a\nb"\r\n,,\r\n\r\n01,NA,None \r\n')
    data = read_table(path, text="id")
    assert data.fillna(-1).to_dict("index") == {
        4: {"id": "NA", "x": 1.5, "g": "a\nb"},
        7: {"id": "01", "x": -1, "g": "None"},
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "Cannot read"),
        (b"", "no rows"),
        (b"y,x\n1,2,3\n4,5,6\n", "line 2: 3 cells"),
        (b"y,x\n1,2\n4\n", "line 3: 1 cell"),
        (b'y,x\n1,"2\n4,5\n', "quotes"),
        ("y,цена\n1,2\n".encode("cp1251"), "not UTF-8"),
    ],
)
def test_files_that_would_be_misread_are_refused(tmp_path, content, message):
    path = tmp_path / "data.csv"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(DataError, match=message):
        read_table(path)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_the_cache_is_private_or_off(tmp_path, settings):
    (tmp_path / "file").touch()
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    assert enable_compilation_cache(tmp_path / "file" / "cache") is None
    assert enable_compilation_cache(tmp_path / "open") is None
    assert settings == {}
    assert enable_compilation_cache().stat().st_mode & 0o777 == 0o700
    assert settings["jax_persistent_cache_min_compile_time_secs"] == 0


@pytest.mark.slow
def test_model_options_reach_the_model(run):
    y, (x, z) = simulate(0)
    data = pd.DataFrame({"a": y[:, 0], "b": y[:, 1], "x": x[:, 1], "z": z[:, 1], "w": 2.0})
    data.loc[3, "a"] = np.nan
    options = ["--restrict", "a[x] = b[z]", "--noise", "t:5", "--missing", "impute"]
    status, out, _ = run(data, "-e", "a ~ x", "-e", "b ~ z", *options, "--weights", "w")
    assert status == 0
    for text in ("40 rows (1 cell unobserved)", "a[x] = b[z]", "Student", "Weights"):
        assert text in out
    assert run(data, "-e", "a ~ x", "--noise", "cauchy")[0] == 2


@pytest.mark.parametrize(
    ("arguments", "family"),
    [
        (["-e", "consump ~ [price ~ farmPrice + trend]"], "SEM"),
        (["-e", "consump ~ price", "--endogenous", "price", "--instrument", "trend"], "SEM"),
        (["-e", "consump ~ price", "-e", "price ~ trend"], "SEM"),
        (["-e", "consump ~ income", "--identity", "total = consump + trend"], "SEM"),
        (["-e", "consump ~ income", "-e", "price ~ trend"], "SUR"),
        (["-e", "consump ~ income", "--noise", "var:2", "--time", "trend"], "SUR"),
        (["-e", "consump ~ income", "--noise", "vma"], "SUR"),
        (["-e", "consump ~ income", "--model", "tvp"], "TVP"),
        (["-e", "consump ~ income", "--constant", "income", "--transition", "0.9"], "TVP"),
        (["-e", "consump ~ income + trend", "--model", "sparse"], "SparseSUR"),
        (["-e", "consump ~ income + trend", "--always", "income"], "SparseSUR"),
    ],
)
def test_the_equations_choose_the_model(run, monkeypatch, arguments, family):
    monkeypatch.setattr("jaxsur.cli._sampling.fit_and_print", lambda model, _: print(model))
    data = jaxsur.datasets.load("kmenta").eval("total = consump + trend")
    status, out, _ = run(data, *arguments)
    assert (status, out.partition(":")[0]) == (0, family)
    assert {"SUR": "Jeffreys", "SEM": "Adaptive"}.get(family, "Weak") in out
    assert ("Errors: V" in out) == ("--noise" in arguments)
    assert run(data, *arguments, "--pooled", "--weights", "trend")[0] == 2
