"""Every Python example in the README and the docs runs, and every command is well formed."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

from jaxsur import cli
from jaxsur.models.specification import Specification

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsur.JaxsurWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page):
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), scope)
    assert not scope or "jaxsur" in scope or "kernels" in scope


def commands(page):
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    text = "".join(blocks).replace("\\\n", " ").replace("$SLURM_ARRAY_TASK_ID", "1")
    return [shlex.split(line, comments=True) for line in re.findall(r"^jaxsur (.*)", text, re.M)]


def test_commands_take_the_options_shown(monkeypatch):
    parsed = []
    for command in cli._COMMANDS:
        monkeypatch.setattr(command, "run", parsed.append)
    shown = [arguments for page in PAGES for arguments in commands(page)]
    assert [arguments for arguments in shown if cli.main(arguments)] == []
    assert len(parsed) == len(shown) > 10


def test_the_specs_shown_are_valid():
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/spec.md").read_text("utf-8"), re.DOTALL)
    assert [Specification({"equations": "y ~ x"} | tomllib.loads(block)) for block in blocks]


@pytest.mark.slow
def test_the_readmes_command_runs(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    ((name, data, *options),) = commands(PAGES[0])
    assert cli.main([name, str(ROOT / data), *options, "--seed", "0", "--no-cache"]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"fit.nc", "fit.html"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name in PAGES[0].read_text("utf-8") or page == PAGES[0]
