"""Effects, the bootstrap, joint tests and classical estimates on the command line."""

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
SYSTEM = "data.csv -e 'a ~ x' -e 'b ~ x'"
MARKET = "data.csv -e 'a ~ [p ~ x + z]'"
DRAWS = "--draws 2000 --seed 1"


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    firm, (x, z, u, v, w) = np.arange(250) // 5, rng.normal(size=(5, 250))
    shift = rng.normal(size=(2, 50))[:, firm]
    columns = {"a": x + z + u + v + shift[0], "b": w + shift[1], "p": x + z + v, "x": x, "z": z}
    return pd.DataFrame(columns).round(6).assign(firm=firm + 1, year=np.arange(250) % 5, one=1)


@pytest.fixture
def run(capsys, monkeypatch, tmp_path, data):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSUR_NO_CACHE", "1")
    data.to_csv("data.csv", index=False)
    Path("model.toml").write_text(
        'equations = ["a ~ x", "b ~ x"]\nabsorb = "year"\n'
        '[fit]\ndraws = 2000\nmethod = "gibbs"\n[bootstrap]\ncluster = "firm"\nseed = 1\n'
    )

    def run(command, status=0):
        found, (out, err) = main(shlex.split(command)), capsys.readouterr()
        assert found == status, err
        return err if status else out

    return run


def table(text):
    return pd.read_csv(io.StringIO(text), index_col=0)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"fit {SYSTEM} --cluster firm", "--cluster needs --bootstrap"),
        (f"fit {SYSTEM} --bootstrap --chains 2", "--chains does not apply"),
        (f"fit {SYSTEM} --bootstrap --cluster frim", "Did you mean 'firm'"),
        (f"fit {SYSTEM} --bootstrap --cluster one", "constant"),
        (f"fit {SYSTEM} --bootstrap --model tvp", "--bootstrap is for --model sur or sem"),
        (f"fit {SYSTEM} --bootstrap --absorb year --effects year", "draws no effects"),
        (f"fit {SYSTEM} --absorb frim", "Did you mean 'firm'"),
        (f"fit {SYSTEM} --absorb firm --effects frim", "Did you mean 'firm'"),
        (f"fit {SYSTEM} --effects firm", "neither --absorb nor --groups"),
        (f"fit {SYSTEM} --test 'z = 0'", "unknown name 'z'"),
        (f"fit {SYSTEM} --test ';'", "nothing to test"),
        (f"fit {SYSTEM} --test x=0 --effects firm --format csv", "prints one table"),
        ("fit data.csv -e 'a ~ p' -e 'p ~ x' --groups firm", "--groups is for --model sur, not"),
        ("fit data.csv -e 'a ~ x' --entity year --time firm --absorb firm", "takes no --absorb"),
        (f"batch {SYSTEM} --by year --out out --test x=0", "takes no --test"),
        (f"batch {SYSTEM} --by year --out out --bootstrap --cluster frim", "No member can be"),
        (f"classical {SYSTEM} --sargan", "needs a model with instruments"),
        (f"classical {SYSTEM} --model sparse", "no classical estimates"),
        (f"classical {MARKET} --sargan --hansen --format csv", "prints one table"),
    ],
)
def test_mistakes_are_found_before_sampling(run, command, message):
    assert message in run(command, 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bootstrap": True}, "must be a table"),
        ({"bootstrap": {"clusters": "firm"}}, "Did you mean 'cluster'"),
        ({"bootstrap": {"cluster": [1, 2]}}, "one name in quotes"),
        ({"fit": {"cluster": "firm"}}, r"under \[bootstrap\]"),
        ({"absorb": [1]}, "list of texts"),
    ],
)
def test_mistakes_in_a_spec(data, keys, message):
    with pytest.raises(jaxsur.errors.SpecificationError, match=message):
        jaxsur.from_spec({"equations": "a ~ x", **keys}, data)


def test_classical_gives_what_python_gives(run, data):
    command = f"classical {MARKET} --absorb year --cluster firm --method liml"
    tests = "--wald 'p = 1' --sargan --hansen --anderson-rubin 'a[p]' --level 0.9"
    found = json.loads(run(f"{command} {tests} --format json"))
    model = jaxsur.SEM("a ~ [p ~ x + z]", data, absorb="year")
    result = model.classical("liml", cluster="firm")
    assert found["summary"]["a[p]"] == pytest.approx(result.summary().loc["a[p]"].to_dict())
    assert found["wald"][0]["statistic"] == pytest.approx(result.wald("p = 1").statistic)
    for name, own in {"sargan": model.sargan(), "hansen": model.hansen(cluster="firm")}.items():
        assert found[name][0]["p_value"] == pytest.approx(own.loc["a", "p_value"])
    (piece,) = found["anderson_rubin"]
    (ends,) = model.anderson_rubin("a[p]", 0.9, cluster="firm").intervals
    assert (piece["lower"], piece["upper"]) == pytest.approx(ends)
    printed = run(f"{command} {tests}")
    assert all(word in printed for word in ["50 clusters", "Wald", "Sargan", "Hansen", "90% And"])
    assert run(f"{command} {tests} --format latex").count(r"\toprule") == 5
    wald = table(
        run("classical data.csv --spec model.toml --wald 'a[x] = 1; b[x] = 0' --format csv")
    )
    assert wald["df"].to_dict() == {"a[x] = 1; b[x] = 0": 2}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["absorb", "groups"])
def test_effects_and_tests_are_the_same_from_a_saved_fit(run, data, kind):
    data.assign(firm=data.firm.map("{:03}".format)).to_csv("data.csv", index=False)
    extras = "--test 'b[x] = 0' --effects firm"
    printed = run(f"fit {SYSTEM} --{kind} firm --text firm {DRAWS} {extras} --out fit.nc")
    assert "Highest-density level" in printed
    assert run(f"summary fit.nc {extras}") == printed
    fit, found = jaxsur.load("fit.nc"), json.loads(run(f"summary fit.nc {extras} --format json"))
    assert found["tests"][0]["level"] == fit.test("b[x] = 0").level
    assert [row["mean"] for row in found["effects"]] == list(fit.effects().summary()["mean"])
    assert "q10" in table(run("summary fit.nc --effects firm --levels 0.1 --format csv"))
    Path("new.csv").write_text("firm,x\n007,1\n")
    expected = fit.predict(pd.DataFrame({"firm": ["007"], "x": [1]})).summary()["mean"]
    np.testing.assert_allclose(table(run("predict fit.nc new.csv --format csv"))["mean"], expected)


@pytest.mark.slow
def test_the_bootstrap_from_flags_a_spec_and_a_batch(run, data):
    model = jaxsur.SUR(["a ~ x", "b ~ x"], data, absorb="year")
    expected = model.bootstrap(2000, cluster="firm", seed=1).summary()
    for source in (
        f"{SYSTEM} --absorb year --bootstrap --cluster firm {DRAWS}",
        "data.csv --spec model.toml --out fit.nc",
    ):
        np.testing.assert_allclose(table(run(f"fit {source} --format csv")), expected)
    assert "no prior" in run("summary fit.nc --test 'x = 0'")
    assert "gibbs" in run("fit data.csv --spec model.toml --no-bootstrap")
    batch = "batch data.csv --spec model.toml --out out"
    run(batch)
    status = pd.read_csv("out/status.csv").iloc[0]
    own = model.bootstrap(2000, cluster="firm", seed=int(status["seed"])).summary()
    np.testing.assert_allclose(pd.read_csv("out/summary.csv")["sd"], own["sd"])
    run(f"{batch} --threads 1")
    assert "options" in run(f"{batch} --cluster year", 2)
