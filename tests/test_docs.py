"""The manual's examples run, its commands are well formed, and its links lead somewhere."""

import re
import shlex
import tomllib

import pytest
from PIL import Image

from docs.__main__ import main
from docs.tools import examples, pages
from jaxsur import cli
from jaxsur.models.specification import Specification

PAGES = {page: page.read_text("utf-8") for page in pages.all_pages()}
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
OUTPUT = "<!-- output -->\n```text\n{}```\n"


def code(page, language):
    return [block.code for block in pages.blocks(PAGES[page]) if block.language == language]


def commands(page):
    text = "".join(code(page, "sh")).replace("\\\n", " ").replace("$SLURM_ARRAY_TASK_ID", "1")
    lines = re.findall(r"^jaxsur (.*)", text, re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


def links(page):
    return [
        ((page.parent / (link["target"] or page.name)).resolve(), link["anchor"])
        for link in pages.LINK.finditer(PAGES[page])
        if link["target"] is not None
    ]


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {"#" + re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}


@pytest.mark.slow
@every_page
def test_examples_run(page):
    assert not (problems := examples.run(page).problems), "\n".join(problems)


def test_commands_take_the_options_shown(monkeypatch):
    parsed = []
    for command in cli._COMMANDS:
        monkeypatch.setattr(command, "run", parsed.append)
    shown = [arguments for page in PAGES for arguments in commands(page)]
    assert [arguments for arguments in shown if cli.main(arguments)] == []
    assert len(parsed) == len(shown) > 10


def test_the_specs_shown_are_valid():
    specs = [tomllib.loads(spec) for page in PAGES for spec in code(page, "toml")]
    assert len(specs) > 3
    for spec in specs:  # some show only a table
        Specification(spec if "variables" in spec else {"equations": "y ~ x"} | spec)


@pytest.mark.slow
def test_the_readmes_command_runs(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    ((name, data, *options),) = commands(pages.README)
    assert cli.main([name, str(pages.ROOT / data), *options, "--seed", "0", "--no-cache"]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"fit.nc", "fit.html"}


@every_page
def test_links_lead_somewhere(page):
    assert [path for path, _ in links(page) if not path.exists()] == []
    assert [(path, at) for path, at in links(page) if at and at not in anchors(path)] == []


@every_page
def test_outputs_are_filled_in_and_every_mark_is_read(page):
    text = PAGES[page]
    outputs = [block.output for block in pages.examples(text) if block.output is not None]
    assert all(map(str.strip, outputs)), f"run python -m docs --update {page.name}"
    assert len(outputs) == len(re.findall(r"^<!-- output -->$", text, re.MULTILINE))
    for language in ("python", "sh"):
        assert len(code(page, language)) == len(re.findall(rf"^ *```{language}$", text, re.M))


def test_every_page_is_in_the_navigation_and_is_linked_to():
    listed = [pages.DOCS / f"{name}.md" for names in pages.PARTS.values() for name in names]
    assert sorted([pages.README, *listed]) == sorted(PAGES)
    linked = {path for page in PAGES for path, _ in links(page) if path != page}
    assert set(listed) - linked == set()


def test_every_figure_comes_from_one_example_and_is_small():
    drawn = [block.figure for text in PAGES.values() for block in pages.examples(text)]
    files = sorted((pages.DOCS / "figures").iterdir())
    assert [path.name for path in files] == sorted(filter(None, drawn))
    assert max(path.stat().st_size for path in files) < examples.FIGURE_BYTES


def test_only_the_outputs_of_unchanged_examples_are_replaced():
    text = f"```python\na\n```\n\n{OUTPUT}\nWords.\n\n```sh\nb\n```\n{OUTPUT}"
    old = text.format("old\n", "")
    assert pages.with_outputs(old, [("a\n", "1\n"), ("b\n", "2\n")]) == text.format("1\n", "2\n")
    assert pages.with_outputs(old, [("a\n", "1\n"), ("c\n", "2\n")]) == text.format("1\n", "")


@pytest.mark.slow
def test_updating_fills_in_a_page_and_reports_what_is_wrong(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(pages, "DOCS", tmp_path)
    text = (
        f"```python\nimport os, warnings\nprint(os.path.abspath('a.csv'))\n```\n{OUTPUT}"
        f"<!-- warns -->\n```python\nwarnings.warn('expected')\n```\n{OUTPUT}"
        f"```sh\necho shell\n```\n{OUTPUT}"
        "<!-- not run -->\n```python\nskipped\n```\n"
        "```python\nfrom matplotlib.figure import Figure\nFigure()\n```\n![](figures/a.png)\n"
        "```python\nwarnings.warn('surprise')\n```\n"
        "<!-- warns -->\n```python\npass\n```\n"
        "```python\n1 / 0\n```\n"
    )
    (page := tmp_path / "page.md").write_text(text.format("", "", ""))
    assert main(["--update", str(page)]) == 1
    assert page.read_text() == text.format("a.csv\n", "UserWarning: expected\n", "shell\n")
    with Image.open(tmp_path / "figures" / "a.png") as image:
        assert (image.mode, image.width) == ("P", 800)
    surprise, silence, *error = capsys.readouterr().out.strip().splitlines()
    assert surprise.endswith("unexpected UserWarning: surprise")
    assert silence.endswith("did not warn")
    assert error[-1].startswith("ZeroDivisionError")
