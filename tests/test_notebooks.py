"""The notebooks hold their results, stay small, reach every study, and run."""

import base64
import io
import json
import re

import nbformat
import pandas as pd
import pytest
from oracles import Z_LIMIT
from PIL import Image

import replicate
from notebooks import __main__ as runner
from notebooks._tidy import tidy
from replicate import steel
from replicate.__main__ import STUDIES


def cells(path, kind):
    return [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == kind]


def outputs(path, mime):
    shown = [out.get("data", {}) for cell in cells(path, "code") for out in cell.outputs]
    return [each[mime] for each in shown if mime in each]


@pytest.mark.parametrize("path", runner.NOTEBOOKS.values(), ids=runner.NOTEBOOKS)
def test_a_notebook_is_valid_and_linked(path):
    nbformat.validate(nbformat.read(path, 4))
    code = cells(path, "code")
    assert code
    source = "\n".join(cell.source for cell in code)
    assert "QUICK" not in source or "QUICK = False" in source
    prose = "\n".join(cell.source for cell in cells(path, "markdown"))
    links = re.findall(r"\]\(([^)#]+)", prose)
    assert [link for link in links if not (path.parent / link).exists()] == []


@pytest.mark.parametrize("path", runner.NOTEBOOKS.values(), ids=runner.NOTEBOOKS)
def test_a_notebook_shows_a_whole_run_and_nothing_of_the_machine(path):
    code = cells(path, "code")
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert all(cell.outputs for cell in code if "show(" in cell.source)
    assert outputs(path, "text/html")
    assert path.stat().st_size < 260_000
    assert not any(cell.metadata for cell in code)
    for output in (output for cell in code for output in cell.outputs):
        assert output.output_type != "error"
        output.get("data", {}).pop("image/png", None)
        assert not re.findall(r"(?<![\w<])/\w+/\w|[A-Z]:\\\\|\.py:\d", json.dumps(output))
        assert "\r" not in output.get("text", "")


def test_outputs_lose_paths_progress_timings_and_pixels():
    Image.new("RGB", (1800, 600), "white").save(file := io.BytesIO(), "png")
    new = nbformat.v4.new_output
    shown = [
        new("stream", text="\r 10%\r100%\n"),
        new("stream", text="/home/me/1.py:2: SamplingWarning: Too few.\n  model.fit()\nkept\n"),
        new("display_data", {"image/png": base64.b64encode(file.getvalue()).decode()}),
    ]
    cell = nbformat.v4.new_code_cell(outputs=shown, metadata={"execution": {"start": "noon"}})
    notebook = nbformat.v4.new_notebook(cells=[cell])
    tidy(notebook)
    warning, picture = notebook.cells[0].outputs
    assert warning.text == "SamplingWarning: Too few.\nkept\n"
    assert Image.open(io.BytesIO(base64.b64decode(picture.data["image/png"]))).size == (900, 300)
    assert not notebook.cells[0].metadata


def test_every_study_is_in_one_notebook():
    code = [cell.source for path in runner.NOTEBOOKS.values() for cell in cells(path, "code")]
    assert sorted(re.findall(r'show\("(\w+)", QUICK\)', "\n".join(code))) == sorted(STUDIES)


def test_a_study_is_shown_as_text(monkeypatch):
    items, shown = [("<i>", "<i>"), ("table", pd.DataFrame({"<i>": [1 / 3]}))], []
    monkeypatch.setattr(steel, "run", lambda quick, data: items)
    monkeypatch.setattr("IPython.display.display", shown.append)
    replicate.show("steel")
    page = "".join(each.data for each in shown)
    assert page.count("&lt;i&gt;") == 3
    assert ">0.3333<" in page


@pytest.mark.parametrize(
    "arguments", [["absent"], ["--out", str(runner._HERE)], ["--quick", "--store"]]
)
def test_bad_arguments_are_refused(arguments, monkeypatch):
    monkeypatch.delattr(runner, "execute")
    with pytest.raises(SystemExit, match="2"):
        runner.main(arguments)


@pytest.mark.slow
def test_a_failure_sets_the_status_and_keeps_the_outputs(tmp_path, monkeypatch, capsys):
    path = tmp_path / "broken.ipynb"
    code = map(nbformat.v4.new_code_cell, ["QUICK = False\nQUICK", "1 / 0"])
    nbformat.write(nbformat.v4.new_notebook(cells=list(code)), path)
    monkeypatch.setattr(runner, "NOTEBOOKS", {"broken": path})
    assert runner.main(["--quick", "--out", str(tmp_path / "out")]) == 1
    assert "ZeroDivisionError" in capsys.readouterr().err
    assert outputs(tmp_path / "out" / path.name, "text/plain") == ["True"]


@pytest.mark.parametrize("error", [None, "ZeroDivisionError"])
def test_only_a_run_that_succeeds_is_stored(error, tmp_path, monkeypatch):
    def execute(path, out, quick):
        (out / path.name).write_text("new")
        return error

    (path := tmp_path / "one.ipynb").write_text("old")
    monkeypatch.setattr(runner, "NOTEBOOKS", {"one": path})
    monkeypatch.setattr(runner, "execute", execute)
    assert runner.main(["--store", "--out", str(tmp_path / "out")]) == bool(error)
    assert path.read_text() == ("old" if error else "new")


@pytest.mark.slow
def test_the_quick_start_runs(tmp_path):
    assert runner.main(["quick_start", "--out", str(tmp_path)]) == 0
    assert len(outputs(tmp_path / "quick_start.ipynb", "image/png")) == 3


@pytest.mark.slow
def test_only_the_unweighted_recursion_misses_the_quadrature(tmp_path):
    assert runner.main(["dmc_against_mcmc", "--quick", "--out", str(tmp_path)]) == 0
    text = outputs(tmp_path / "dmc_against_mcmc.ipynb", "text/html")[0]
    rows = [re.findall(r"<t[hd]>(.*?)</t[hd]>", row) for row in text.split("</tr>")]
    table = pd.DataFrame(rows[1:-1], columns=rows[0]).set_index("").astype(float)
    assert table.loc["recursion, unweighted", "sd / exact"] > 2
    exact = table.loc[["dmc-recursive", "dmc", "gibbs"]]
    assert (exact["error of mean, in mcse"].abs() < Z_LIMIT).all()
    # A normal sample's sd has a relative error of 1 / √(2 ESS).
    assert ((exact["sd / exact"] - 1).abs() * (2 * exact["ess"]) ** 0.5 < Z_LIMIT).all()
