"""Fits as notebook tables, LaTeX, CSV, JSON and a report, read back by other parsers."""

import base64
import csv
import io
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import systems
from hypothesis import example, given, settings
from hypothesis import strategies as st
from oracles import simulate

import jaxsur
from jaxsur import SUR, TVP, SparseSUR, SpecificationError, cli
from jaxsur.cli._output import FORMATS
from jaxsur.results.export.exports import table_text
from jaxsur.results.export.report import ReportTable
from jaxsur.results.families.drifting import DriftingFit
from jaxsur.results.families.selection import SparseFit
from jaxsur.results.many import Fits, Outcome
from jaxsur.results.plots import estimates
from jaxsur.runtime.sample import Sample

FIRST, SECOND = "=<script>$5% & \\x$", "*Zürich_Ω² 中"
WARNING = "Mind <script>alert(1)</script> & $x_1$ at 5% \\input{a}."


class Page(HTMLParser):
    """The tags, the text and the rows of some HTML."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.rows, self._in_cell = [], "", [], False
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell = False

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]

    def row(self, *start):
        return next(row for row in self.rows if tuple(row[: len(start)]) == start)


def invented(model, draws=400, cautions=(), kind=jaxsur.Fit, sample=None, **values):
    """A fit of made-up draws, which needs no compiling."""
    rng, m = np.random.default_rng(0), len(model.labels)
    values["beta"] = rng.normal(-2, 1, (draws, len(model.coefficient_names)))
    values["omega"] = rng.gamma(9, size=(draws, 1, 1)) * np.eye(m) + rng.random((draws, 1, 1))
    sample = Sample(values, **{"log_weights": np.zeros(draws), **(sample or {})})
    options = {"method": "dmc", "reason": "", "seed": 7, "prior": "Jeffreys", "quiet": True}
    return kind(model._design, sample, cautions=cautions, model=model, **options)


@pytest.fixture(scope="module")
def model():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=[*"yzw", "a_1"])
    equations = {FIRST: "y ~ a_1", SECOND: "z ~ w"}
    return SUR(equations, data, restrictions=[f"{FIRST}[a_1] < 100"])


@pytest.fixture(scope="module")
def fit(model):
    return invented(model, cautions=[WARNING])


@pytest.fixture(scope="module")
def large():
    return invented(SUR.from_arrays(*simulate(0, n=90, sizes=(40, 40))))


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(jaxsur.Fit, "_report_figures", lambda self: iter(()))


def top(html):
    """What a reader sees before the plots."""
    return Page(html[html.index("<main>") : html.index('<h2 id="plots"')]).text


def test_csv_has_every_digit_and_no_formula(fit):
    head, *rows = csv.reader(io.StringIO(fit.to_csv()))
    assert head == ["parameter", *fit.summary().columns]
    assert [row[0] for row in rows[1:3]] == [f"'{FIRST}[a_1]", f"{SECOND}[Intercept]"]
    assert [[*map(float, row[1:])] for row in rows] == fit.summary().to_numpy().tolist()


def test_json_has_the_summary_and_the_warnings(fit):
    document = json.loads(fit.to_json())
    assert document["summary"] == fit.summary().to_dict("index")
    assert (document["seed"], document["warnings"]) == (7, [WARNING])


@pytest.mark.parametrize("kind", ["csv", "json", "latex"])
def test_the_file_the_text_and_the_command_agree(fit, kind, tmp_path):
    text = getattr(fit, f"to_{kind}")(tmp_path / "out")
    assert (tmp_path / "out").read_bytes().decode() == text == FORMATS[kind](fit) + "\n"


def test_a_failed_write_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    (tmp_path / "out").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fit.to_csv(tmp_path / "out")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_latex_chooses_rows_and_columns_and_keeps_warnings(fit):
    name = f"{SECOND}[w]"
    text = fit.to_latex(parameters=name, columns=["q5", "mean"], levels=[0.05], caption="A & B")
    low, mean = np.quantile(fit.draws["beta"][:, 3], 0.05), fit.draws["beta"][:, 3].mean()
    head, row = (line for line in text.splitlines() if line.endswith(r"\\"))
    assert head == r"Parameter & 5\% & Mean \\"
    assert row.startswith(r"{*}Z\"{u}rich\_$\Omega$$^2$ (U+4E2D)[w] & ")
    assert [float(x) for x in re.findall(r"\$(-[\d.]+)\$", row)] == pytest.approx(
        [low, mean], abs=0.005
    )
    assert r"\caption{A \& B}" in text
    assert r"\& \$x\_1\$ at 5\% \textbackslash{}input\{a\}." in text
    assert text.isascii()
    assert "中" in fit.to_latex(unicode=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["meen"]}, "Did you mean 'mean'"),
        ({"parameters": ["nothing"]}, "Unknown parameter"),
        ({"columns": []}, "at least one"),
        ({"label": "a}b", "caption": "A"}, "only letters"),
        ({"label": "tab:a"}, "needs a caption"),
        ({"path": io.StringIO()}, "file's name"),
    ],
)
def test_bad_options_are_named(fit, options, message):
    with pytest.raises(SpecificationError, match=message):
        fit.to_latex(**options)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(fit, large, tmp_path):
    marks = [chr(i) for i in (*range(0x250), *range(0x370, 0x400), *range(0x2000, 0x2270))]
    labels = ["[a]", "*b", " [c", *("".join(marks[i : i + 16]) for i in range(0, len(marks), 16))]
    numbers = np.resize([1e-20, -3e30, np.inf, -np.inf, np.nan, 0], len(labels))
    frame = pd.DataFrame({"[x_": numbers, "text": "a,b_c[ " * 9}, labels)
    tables = [fit.to_latex(caption=WARNING, label="tab:a_1"), large.to_latex(caption="Long")]
    tables += [table_text(part, "latex") for part in (frame, frame[:3], frame[:0])]
    assert "longtable" in tables[1]
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "a.tex").write_text("\n".join([preamble, *tables, r"\end{document}"]))
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "-draftmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120, check=False)
    assert done.returncode == 0, done.stdout.decode(errors="replace")
    assert b"Missing character" not in (tmp_path / "a.log").read_bytes()


def test_any_table_in_every_format():
    index = pd.MultiIndex.from_product([pd.to_datetime(["1990-12-31"]), ["@a", "b"], [-1]])
    frame = pd.DataFrame({"=n": [-1, 2], "x": [0.123456, np.nan]}, index)
    frame = frame.rename_axis(["day", "x", None])
    assert table_text(frame, "csv").splitlines() == [
        "day,x,row,'=n,x_",
        "1990-12-31,'@a,-1,-1,0.123456",
        "1990-12-31,b,-1,2,",
    ]
    record = {"day": "1990-12-31", "x": "b", "row": -1, "=n": 2, "x_": None}
    assert json.loads(table_text(frame, "json"))[1] == record
    assert table_text(frame, "table").splitlines()[1] == "1990-12-31  @a  -1  -1  0.1235"
    assert r"1990-12-31 & b & -1 & $2$ & NaN \\" in table_text(frame, "latex")
    with pytest.raises(SpecificationError, match="'latex'"):
        table_text(frame, "tex")


@example("a\r=1")
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.text("=+-@ \t\r\n,\"'\x1b$&\\é", min_size=1, max_size=6))
def test_any_label_stays_one_inert_cell(label):
    frame = pd.DataFrame({"x": [1]}, [label])
    _, (cell, _) = csv.reader(io.StringIO(table_text(frame, "csv"), newline=""))
    assert cell.splitlines() in (label.splitlines(), f"'{label}".splitlines())
    assert not cell.lstrip().startswith(tuple("=+-@"))
    assert json.loads(table_text(frame, "json")) == [{"row": label, "x": 1}]
    _, line = table_text(frame, "table").split("\n")
    assert line.isprintable()
    row = table_text(frame, "latex").splitlines()[8]
    assert re.findall(r"(?<!\\)[&$]", row) == ["&", "$", "$"]


def test_notebook_table_matches_the_printed_one_and_stays_text(fit):
    page = Page(fit._repr_html_())
    assert {"tex2jax_ignore", "mathjax_ignore"} <= set(page.tags[0][1]["class"].split())
    assert not page.all("script")
    assert page.text.index(f"{FIRST}[a_1] < 100") < page.text.index(WARNING)
    assert page.text.index(WARNING) < page.text.index("mcse")
    printed = next(line for line in str(fit).splitlines() if line.startswith(f"{FIRST}[a_1]"))
    assert page.row(f"{FIRST}[a_1]")[1:] == printed.split()[-7:]


def test_notebook_cuts_large_tables_and_says_so(large):
    page = Page(large._repr_html_())
    assert len(page.rows) == 61
    assert "The first 60 of 84 rows" in page.text


def test_notebook_shows_predictions(fit):
    prediction = fit.predict()
    page = Page(prediction._repr_html_())
    expected = prediction.summary().iloc[1]
    assert float(page.row("0", SECOND)[2]) == pytest.approx(expected["mean"], abs=0.05)


def test_notebook_lists_troubled_members_first(model):
    members = [Outcome(i, i) for i in range(70)]
    for member in members[:-1]:
        member.keep(invented(model, draws=20))
    members[-1].error = jaxsur.DataError(WARNING)
    page = Page(Fits(members, 0)._repr_html_())
    assert (page.rows[1][0], page.rows[1][4], len(page.rows)) == ("69", WARNING, 61)
    assert "1 of 70 models failed or warned" in page.text


def test_selection_shows_inclusion_everywhere(no_plots):
    model = SparseSUR.from_arrays(*simulate(0, n=90, sizes=(30, 30)), always=["x0"])
    included = np.zeros((400, 60), bool)
    included[:, [0, 30]] = included[::4, 1] = True
    fit = invented(model, kind=SparseFit, sample={"chains": 2}, included=included)
    page = Page(fit._repr_html_())
    assert (page.row("y0[x1]")[-1], page.row("corr[y0,y1]")[-1]) == ("0.250", "")
    assert "Not shown: 57" in page.text
    assert r"$0.250$ \\" in fit.to_latex(parameters=["y0[x1]"])
    assert Page(fit.report()).row("y0[x1]", "0.250")


def test_report_is_self_contained_and_warns_first(fit, tmp_path):
    html = fit.report(tmp_path / "a.html", title="</title><script>")
    assert (tmp_path / "a.html").read_text("utf-8") == html
    page = Page(html)
    assert WARNING in top(html)
    assert "Missing from this page" not in html
    assert not page.all("script")
    assert page.all("meta")[1]["content"].startswith("default-src 'none';")
    links = [each[key] for _, each in page.tags for key in ("src", "href") if key in each]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert page.all("img")
    for image in page.all("img"):
        assert image["alt"]
        assert base64.b64decode(image["src"].partition(",")[2]).startswith(b"\x89PNG")
    for fact in (f"{FIRST}[a_1] < 100", "30 rows", "Jeffreys", "seed 7", jaxsur.__version__):
        assert fact in page.text


@pytest.mark.usefixtures("no_plots")
def test_report_passes_only_a_sound_simulation(model):
    html = invented(model).report()
    assert "No warnings" in top(html)
    assert "up to 5.0% of its posterior" in html  # 1 / √400
    short = invented(model, draws=40)
    assert not short.warnings
    assert "the 40 draws are worth 40 independent" in short.report()
    heavy = np.random.default_rng(0).normal(0, 6, 400)
    uneven = invented(model, sample={"log_weights": heavy})
    stuck = invented(model, sample={"chains": 2, "statistics": {"divergences": 3}})
    stuck._sample.values["beta"][:200] += 5
    for fit, words in ((uneven, ["weights"]), (stuck, ["not converged", "diverged"])):
        shown = top(fit.report())
        assert all(word in shown for word in words)
        assert all(warning in shown for warning in fit.warnings)


@pytest.mark.usefixtures("no_plots")
def test_report_leads_with_plots_and_folds_long_tables(fit, large):
    html = large.report()
    assert [each["id"] for each in Page(html).all("h2")] == ["plots", "tables", "checks", "model"]
    (folded,) = re.findall("<details>.*?</details>", html, re.DOTALL)
    assert [row[0] for row in Page(folded).rows[1:]] == list(large.coefficient_names)
    assert not Page(fit.report()).all("details")


def data_line(html):
    return Page(re.search('<p id="data">.*', html)[0]).text


@pytest.fixture
def data_file(tmp_path):
    (tmp_path / "private").mkdir()
    path = tmp_path / "private" / "R&D 'é' &lt;.csv"
    jaxsur.datasets.load("kmenta").to_csv(path, index=False)
    return path


@pytest.mark.usefixtures("no_plots")
def test_report_names_the_file_and_not_its_folder(data_file, tmp_path):
    table = jaxsur.read_table(data_file).iloc[1:].assign(extra=1)
    fit = invented(SUR("consump ~ price", table))
    fit.save(tmp_path / "fit.nc")
    jaxsur.load(tmp_path / "fit.nc").save(tmp_path / "again.nc")
    for each in (fit, jaxsur.load(tmp_path / "again.nc")):
        assert data_line(each.report()) == f"Data: {data_file.name}; 1 equation, 19 rows."
        assert "private" not in each.report()
    assert b"private" not in (tmp_path / "fit.nc").read_bytes()


@pytest.mark.usefixtures("no_plots")
def test_only_a_file_has_a_name(data_file, tmp_path):
    with data_file.open("rb") as file:
        assert data_file.name in data_line(
            invented(SUR("consump ~ price", jaxsur.read_table(file))).report()
        )
    table = jaxsur.read_table(io.BytesIO(data_file.read_bytes()))
    invented(SUR("consump ~ price", table)).save(tmp_path / "fit.nc")
    assert data_line(jaxsur.load(tmp_path / "fit.nc").report()) == "Data: 1 equation, 20 rows."


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("from_spec", [False, True])
def test_the_command_names_the_file(data_file, tmp_path, from_spec):
    spec, report = tmp_path / "model.toml", tmp_path / "a.html"
    spec.write_text('[equations]\ndemand = "consump ~ price"\n')
    model = ["--spec", str(spec)] if from_spec else ["-e", "consump ~ price"]
    options = ["--report", str(report), "--seed", "0", "--no-cache"]
    assert cli.main(["fit", str(data_file), *model, *options]) == 0
    assert data_line(report.read_text("utf-8")) == f"Data: {data_file.name}; 1 equation, 20 rows."


@pytest.mark.usefixtures("no_plots")
def test_one_of_a_thing_is_singular():
    fit = invented(SUR.from_arrays(*simulate(0, n=25, sizes=(2,))), draws=1)
    assert "1 equation, 25 rows; 1 draw by" in repr(fit)
    assert not re.findall(r"(?<![\d.,])1 (?:draws|chains|equations)", str(fit) + fit.report())


@pytest.mark.parametrize("pooled", [True, False])
@pytest.mark.usefixtures("no_plots")
def test_a_shared_coefficient_is_shown_once(pooled):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(30, 4)), columns=[*"yzxw"])
    model = TVP(["y ~ x", "z ~ x + w"], data, pooled=pooled)
    names, q = list(model.coefficient_names), len(model._state_names)
    variances = rng.gamma(9, size=(400, 1, 1))
    values = {"states": rng.normal(size=(400, 30, q)), "drift": variances * np.eye(q)}
    fit = invented(model, kind=DriftingFit, sample={"chains": 2}, **values)
    assert list(fit.summary().index[:5]) == list(fit.coefficient_names) == names
    shown = ["Intercept (shared)", "x (shared)", "z[w]"] if pooled else names
    for html in (fit._repr_html_(), fit.report()):
        *rows, following = (row[0] for row in Page(html).rows[1 : len(shown) + 2])
        assert rows == shown
        assert following not in names
    assert str(fit).count("x (shared)") == pooled != ("\nz[x]" in str(fit))
    forest = [tick.get_text() for axes in fit.plot_forest().axes for tick in axes.get_yticklabels()]
    assert sorted(forest) == sorted(shown)
    assert [axes.get_title() for axes in fit.plot_density(prior=False).axes] == shown
    assert fit.plot_density("z[x]", prior=False).axes[0].get_title() == "z[x]"


def test_a_failed_part_is_named_and_the_rest_is_kept(fit, monkeypatch):
    def fail(*_):
        raise RuntimeError("no <forest>")

    monkeypatch.setattr(estimates, "forest", fail)
    broken = ReportTable("Extra", "", "", fail)
    monkeypatch.setattr(jaxsur.Fit, "_family_tables", lambda self: [broken])
    html = fit.report()
    for part in ("plot 'Coefficients'", "table 'Extra'"):
        assert f"{part} could not be made: no <forest>" in top(html)
    assert Page(html).all("img")[0]["alt"].startswith("Densities")
    assert Page(html).row(f"{SECOND}[w]")


@pytest.mark.slow
def test_report_of_simultaneous_equations():
    with pytest.warns(jaxsur.SamplingWarning):
        fit = systems.klein(lags={"corpProfLag": "corpProf", "gnpLag": "gnp"}).fit(4000, seed=0)
    html = fit.report()
    page = Page(html)
    assert "Missing from this page" not in html
    assert "instruments are weak in consump" in top(html)
    assert f"Read these {len(fit.warnings)} warnings" in top(html)
    assert page.row("consump", "over-identified by 4")
    stable = float(fit.stability().probability)
    assert float(page.row("the system is stable")[1]) == pytest.approx(stable, abs=1e-4)
    shown = [row for row in page.rows if row[:2] == ["govExp", "gnp"]]
    impact, final = (np.median(_effect(fit, kind)) for kind in ("impact", "long-run"))
    assert [float(row[-3]) for row in shown] == pytest.approx([impact, final], rel=0.05)


def _effect(fit, kind):
    effects = fit.multipliers(kind)
    return effects.draws[
        :, effects.axes["cause"].index("govExp"), effects.axes["effect"].index("gnp")
    ]


@pytest.mark.slow
def test_report_of_drifting_coefficients():
    fit = TVP.from_arrays(*simulate(0, n=25, sizes=(2,))).fit(2000, seed=0)
    html = fit.report()
    assert "Missing from this page" not in html
    rows = [row for row in Page(html).rows if row[0] == "y0[x1]"][1:]
    assert (len(rows), rows[0][1], rows[-1][1]) == (12, "0", "24")
    assert float(rows[0][2]) == pytest.approx(fit.states()["mean"][0, "y0[x1]"], abs=0.005)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_browser_shows_labels_as_text_and_blocks_nothing(fit, tmp_path):
    fit.report(tmp_path / "a.html")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --enable-logging=stderr --dump-dom"
    )
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    command.append((tmp_path / "a.html").as_uri())
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    page = Page(done.stdout)
    assert WARNING in page.text
    assert page.row(f"{FIRST}[a_1]")
    assert not page.all("script")
    assert "Content Security Policy" not in done.stderr
