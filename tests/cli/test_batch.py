import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsur
from jaxsur._atomic import atomic_path
from jaxsur.cli import _batch, main

MODEL = ["-e", "y ~ x", "--draws", "2000"]
NAMES = ["007", "../up", "=1+1", "NA", 'a,"b"']


def stores(names, rows=30):
    rng = np.random.default_rng(0)
    x = rng.normal(size=len(names) * rows)
    y = np.repeat(np.arange(len(names)), rows) * x + rng.normal(size=len(x))
    return pd.DataFrame({"store": np.repeat(names, rows), "x": x, "y": y})


def read(path):
    return pd.read_csv(path, dtype={"store": str}, keep_default_na=False)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.fixture(autouse=True)
def _in_scratch(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXSUR_NO_CACHE", "1")
    monkeypatch.chdir(tmp_path)
    stores(NAMES).to_csv("data.csv", index=False)


def arguments(*more, out="out", data="data.csv"):
    return ["batch", data, "--by", "store", *MODEL, "--block-size", "2", "--out", out, *more]


@pytest.mark.parametrize("together", [True, False])
def test_each_group_gets_its_own_posterior(tmp_path, capsys, monkeypatch, together):
    if not together:
        monkeypatch.setattr("jaxsur.cli._block.fit_many", lambda: pytest.fail("It takes nothing."))
    assert main(arguments("--seed", "0")) == 0
    assert "5 of 5 done" in capsys.readouterr().err
    summary = read("out/summary.csv").query("parameter == 'y[x]'")
    assert list(summary.store) == ["007", "../up", "'=1+1", "NA", 'a,"b"']
    assert sorted(os.listdir()) == ["data.csv", "out"]
    # One equation under Jeffreys's prior: Student's t about least squares, with n - 2 df.
    for (_, group), row in zip(
        stores(NAMES).groupby("store", sort=False), summary.itertuples(), strict=True
    ):
        (slope, _), covariance = np.polyfit(group.x, group.y, 1, cov=True)
        assert abs(row.mean - slope) < 4 * row.mcse
        sd = np.sqrt(covariance[0, 0] * 28 / 26)
        assert abs(row.sd / sd - 1) < 4 * np.sqrt(2.25 / (4 * row.ess))


def test_bad_groups_are_reported_and_leave_the_others_alone(capsys):
    assert main(arguments("--seed", "0", out="clean")) == 0
    data = stores(NAMES).astype({"x": object})
    data.loc[35, "x"], data.loc[60:, "store"] = "oops", data.store[60:].replace("NA", "")
    data.loc[len(data)] = ["=1+1", np.nan, 1.0]
    data[::-1].to_csv("bad.csv", index=False)
    assert main(arguments("--seed", "0", data="bad.csv")) == 1
    assert "'oops'" in capsys.readouterr().err
    status = read("out/status.csv").set_index("store")
    assert status.status.to_dict() == {
        "'=1+1": "warning",
        'a,"b"': "ok",
        "": "error",
        "../up": "error",
        "007": "ok",
    }
    assert "empty in 30 of the rows" in status.error[""]
    assert "Dropped 1 of 31" in status.warnings["'=1+1"]
    assert status.seed.is_unique
    clean, spoilt = (read(f"{out}/summary.csv").query("store == '007'") for out in ("clean", "out"))
    np.testing.assert_allclose(spoilt["mean"], clean["mean"], rtol=1e-6)


def test_a_spreadsheet_export_fails_only_the_group_with_a_stray_cell(capsys):
    assert main(arguments("--seed", "0", out="clean")) == 0
    data = stores(NAMES)
    data["x"] = [repr(x).replace(".", ",") for x in data.x]
    data.loc[35, "x"], data["unused"] = "1.5", "01/02/1990"
    data.to_csv("saved.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    assert main(arguments("--seed", "0", data="saved.csv")) == 1
    assert "'1.5' in line 37" in capsys.readouterr().err
    clean, saved = (read(f"{out}/summary.csv") for out in ("clean", "out"))
    clean = clean[clean.store != data.store[35]]
    np.testing.assert_allclose(saved["mean"], clean["mean"], rtol=1e-6)
    assert main(arguments("--day-first", data="saved.csv")) == 2
    assert "differs in its reading flags" in capsys.readouterr().err
    stores(NAMES).assign(nested=[[1]] * len(data)).to_parquet("data.parquet")
    assert main(arguments("--seed", "0", data="data.parquet", out="typed")) == 0
    np.testing.assert_allclose(
        read("typed/summary.csv")["mean"], read("clean/summary.csv")["mean"], rtol=1e-6
    )


def test_files_and_a_spec(tmp_path):
    (tmp_path / "model.toml").write_text('equations = "y ~ x"\n[fit]\ndraws = 2000\nseed = 3')
    for name in "ab":
        (tmp_path / name).mkdir()
        stores([name]).to_csv(f"{name}/data.csv", index=False)
    files, rest = ["b/data.csv", "gone.csv", "a/data.csv"], ["--spec", "model.toml", "--out", "out"]
    assert main(["batch", *files, *rest]) == 1
    status, before = read("out/status.csv"), contents(tmp_path / "out")
    assert list(status.file) == ["a/data.csv", "b/data.csv", "gone.csv"]
    assert list(status.status) == ["ok", "ok", "error"]
    assert main(["batch", *map(os.path.abspath, sorted(files)), *rest]) == 1
    assert contents(tmp_path / "out") == before


def test_resuming_and_shards_give_the_same_bytes(tmp_path, monkeypatch):
    fitted, fit_block = [], _batch.fit_block

    def interrupted_once(specification, members, seed):
        fitted.append(members[0].key[0])
        if len(fitted) == 2:
            raise KeyboardInterrupt
        return fit_block(specification, members, seed)

    monkeypatch.setattr(_batch, "fit_block", interrupted_once)
    assert main(arguments()) == 130
    (tmp_path / "out/blocks/.000002.json.0123456789abcdef.partial").write_text("{")
    assert main(arguments()) == 0
    assert fitted == ["007", "=1+1", "=1+1", 'a,"b"']
    seed = str(json.loads((tmp_path / "out/run.json").read_text())["seed"])
    assert main(arguments("--seed", seed, "--shard", "2/2", out="shards")) == 0
    assert not (tmp_path / "shards/summary.csv").exists()
    assert main(arguments("--shard", "1/2", out="shards")) == 0
    assert contents(tmp_path / "shards") == contents(tmp_path / "out")


def test_another_run_and_edited_files_are_refused(tmp_path, capsys):
    def refused(command, message):
        before = contents(tmp_path)
        assert main(command) == 2
        assert message in capsys.readouterr().err
        assert contents(tmp_path) == before

    assert main(arguments("--seed", "0")) == 0
    stores(NAMES).replace({"007": "008"}).to_csv("other.csv", index=False)
    refused(arguments(data="other.csv"), "differs in its data")
    refused(arguments("--seed", "1"), "differs in its seed")
    refused(arguments("--draws", "3000"), "differs in its options")
    refused(arguments("--prior", "weak"), "differs in its model")
    (tmp_path / "out/summary.csv").write_text("my notes")
    refused(arguments(), "may hold your changes")
    (tmp_path / "out/blocks/000001.json").replace("out/blocks/000002.json")
    refused(arguments("--shard", "2/3"), "000002.json is damaged")
    (tmp_path / "out/run.json").write_text('{"format": "jaxsur batch", "version": 2}')
    refused(arguments(), "format version 2")
    (tmp_path / "summary.csv").write_text("mine")
    refused(arguments(out="."), "will not overwrite")
    refused(arguments(out="data.csv"), "not a folder")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["-e", "x ~ yy"], "Did you mean 'y'"),
        (["--by", "stor"], "Did you mean 'store'"),
        (["--method", "gibs"], "Did you mean 'gibbs'"),
        (["--model", "sparse", "--method", "gibs"], "Did you mean 'gibbs'"),
        (["--draws", "0"], "draws must"),
        (["--keep", "-1"], "keep must"),
        (["--shard", "0/2"], "from 1 to N"),
    ],
)
def test_a_mistake_in_the_command_does_not_tie_up_the_folder(more, message, capsys):
    assert main(arguments(*more)) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not os.path.exists("out/run.json")


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_killed_run_resumes_and_a_second_writer_is_refused(tmp_path, capsys):
    stores([f"s{j}" for j in range(100)]).to_csv("data.csv", index=False)
    command = [sys.executable, "-m", "jaxsur", *arguments("--seed", "5")]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            while not os.path.exists("out/blocks/000002.json"):
                assert process.poll() is None
                time.sleep(0.005)
            process.send_signal(signal.SIGSTOP)
            assert main(arguments()) == 2
            assert "Another jaxsur batch" in capsys.readouterr().err
        finally:
            process.kill()
    assert not os.path.exists("out/summary.csv")
    assert main(arguments()) == 0
    assert "resuming" in capsys.readouterr().err
    assert main(arguments("--seed", "5", out="whole")) == 0
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write(divisor):
        with atomic_path("data.csv") as partial:
            partial.write_text("half")
            partial.write_text(str(1 / divisor))

    before = contents(tmp_path)
    with pytest.raises(ZeroDivisionError):
        write(0)
    assert contents(tmp_path) == before
    write(1)
    assert contents(tmp_path) == {"data.csv": b"1.0"}


@pytest.mark.parametrize("name", ["sur", "sem"])
def test_a_folder_that_version_0_1_left_unfinished_is_resumed(name, tmp_path, capsys):
    """It was made by the same command with `--shard 1/2`."""
    shutil.copytree(Path(__file__).parents[1] / "fixtures/batch1", tmp_path, dirs_exist_ok=True)
    before = contents(tmp_path / name)
    command = ["batch", "groups.csv", "--by", "g", "--spec", f"{name}.toml", "--block-size", "2"]
    assert main([*command, "--out", name]) == 0
    assert "began with jaxsur 0.1.0" in capsys.readouterr().err
    assert before.items() <= contents(tmp_path / name).items()
    versions = read(f"{name}/status.csv")["version"]
    assert list(versions) == ["0.1.0"] * 2 + [jaxsur.__version__] * 2
    assert jaxsur.__version__ != "0.1.0"
    summary = read(f"{name}/summary.csv")
    (block,) = (text for path, text in before.items() if path.startswith("blocks"))
    stored = [row[1] for member in json.loads(block)["members"] for row in member["summary"]]
    assert len(summary) == 2 * len(stored)
    assert list(summary["mean"][: len(stored)]) == pytest.approx(list(map(float, stored)))


def test_a_sem_is_resumed_under_the_default_that_it_began_with(tmp_path, monkeypatch):
    z, u, v = np.random.default_rng(0).normal(size=(3, 80))
    pd.DataFrame({"g": np.arange(80) % 2, "y": u + v, "w": z + v, "z": z}).to_csv("iv.csv")
    command = ["batch", "iv.csv", "--by", "g", "-e", "y ~ [w ~ z]", "--block-size", "1", "--out"]
    used = []

    def fit_block(specification, members, seed):
        used.append(_batch.build(specification, members[0]).prior)
        return [{"key": members[0].key, "seed": 0, "warnings": [], "error": "not fitted"}]

    monkeypatch.setattr(_batch, "fit_block", fit_block)
    with monkeypatch.context() as earlier:  # version 0.1.0 recorded no prior
        earlier.setattr(_batch.Specification, "with_prior", lambda self, _: self)
        main([*command, "old", "--shard", "1/2"])
    main([*command, "new", "--shard", "1/2"])
    first = contents(tmp_path / "old")
    used.clear()
    main([*command, "old"])
    main([*command, "new", "--prior", "adaptive"])
    assert [type(prior).__name__ for prior in used] == ["Weak", "Adaptive"]
    assert first.items() <= contents(tmp_path / "old").items()
    assert main([*command, "old", "--prior", "adaptive"]) == 2
