"""The names of outputs, and the options for reading in a spec. No model is fitted."""

import pytest

from jaxsur import cli
from jaxsur.cli import _sampling

TABLES = "y,x\n1,2\n3,5\n4,4\n2,9\n\nAnnual\ny,x\n7,1\n9,3\n6,8\n8,2\nTotal,14\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The exit status, standard error, and the responses of the model that would be fitted."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(TABLES)

    def run(command, spec=""):
        (tmp_path / "m.toml").write_text(f'equations = "x ~ 1"\n{spec}')
        seen = []
        monkeypatch.setattr(
            _sampling, "fit_and_print", lambda model, _: seen.extend(model._design.y[:, 0])
        )
        return cli.main(command.split()), capsys.readouterr().err, seen

    return run


FIT = "fit a.csv --spec m.toml --no-cache"


@pytest.mark.parametrize(
    ("flag", "remedy"),
    [
        ("--out results.csv", "--format csv > results.csv"),
        ("--out results.TEX", "--format latex > results.TEX"),
        ("--out results.xlsx", "--format csv > results.csv"),
        ("--out page.html", "--report page.html"),
        ("--report page.pdf", "--report page.html"),
        ("--report fit.nc", "--out fit.nc"),
    ],
)
def test_a_name_that_promises_another_format(run, flag, remedy):
    status, said, _ = run(f"{FIT} --table 1 {flag}")
    assert status == 0
    assert said.startswith(f"jaxsur: warning: {flag} writes")
    assert f"Use {remedy}" in said


@pytest.mark.parametrize("flags", ["--out fit.nc --report a.htm", "--out fit.v2 --report page"])
def test_other_names_pass_quietly(run, flags):
    assert run(f"{FIT} --table 1 {flags}")[:2] == (0, "")


def test_the_other_commands_warn_too(run):
    assert "--report page.pdf writes an HTML page" in run("summary no.nc --report page.pdf")[1]
    assert "writes a folder" in run("batch no.csv --spec m.toml --no-cache --out results.csv")[1]


def test_reading_options_from_flags_and_from_a_spec(run):
    assert run(FIT)[2] == [2, 5, 4, 9]
    assert run(f"{FIT} --table annual")[2] == [1, 3, 8, 2]
    assert run(f"{FIT} --table 2 --keep-rows 13") == (0, "", [1, 3, 8, 2, 14])
    assert run(FIT, "[read]\ntable = 2\nkeep_rows = 13") == (0, "", [1, 3, 8, 2, 14])
    assert run(f"{FIT} --table 1", "[read]\ntable = 2")[2] == [2, 5, 4, 9]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("[read]\ntabel = 2", "Did you mean 'table'"),
        ("[read]\ntable = 1.5", "must be a title, or a number"),
        ("read = 2", "must be a table"),
        ('[fit]\nout = "results.csv"', "--format csv > results.csv"),
        ('format = "csv"', "use --format"),
    ],
)
def test_mistakes_in_a_spec(run, spec, message):
    status, said, _ = run(FIT, spec)
    assert status == 2
    assert message in said
