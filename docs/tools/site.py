"""Build the site with Sphinx, from a copy of the pages."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from docs.tools import reference
from docs.tools.examples import Outcome
from docs.tools.pages import DOCS, LINK, PARTS, README, ROOT, all_pages, with_outputs

SITE = ROOT / "build" / "docs"


def build(outcomes: dict[Path, Outcome]) -> bool:
    """Whether it built with no warning. A page with no outcome keeps the outputs that it has."""
    texts = {page: page.read_text("utf-8") for page in all_pages()}
    texts |= {DOCS / name: text for name, text in reference.pages().items()}
    for part, names in PARTS.items():
        entries = "".join(f"docs/{name}\n" for name in names)
        texts[README] += f"\n```{{toctree}}\n:caption: {part}\n:hidden:\n\n{entries}```\n"
    with tempfile.TemporaryDirectory() as name:
        source = Path(name) / "source"
        shutil.copytree(DOCS / "figures", source / "docs" / "figures")
        for page, outcome in outcomes.items():
            texts[page] = with_outputs(texts[page], outcome.printed)
            outcome.save_figures(source / "docs" / "figures")
        for page, text in texts.items():
            text = LINK.sub(lambda link, page=page: _relinked(link, page, source), text)
            (source / _place(page)).write_text(text, "utf-8")
        shutil.rmtree(SITE, ignore_errors=True)
        options = ["--quiet", "--fail-on-warning", "-c", DOCS / "tools", "-d", Path(name) / "trees"]
        command = [sys.executable, "-m", "sphinx", *options, source, SITE]
        return subprocess.run(command, cwd=ROOT).returncode == 0


def _place(path: Path) -> Path:
    return Path("index.md") if path == README else path.relative_to(ROOT)


def _relinked(link: re.Match[str], page: Path, source: Path) -> str:
    """The README is the index, other files of the repository are downloads, and folders text."""
    if not link["target"] or link["image"]:
        return link[0]
    target = (page.parent / link["target"]).resolve()
    if target == README:
        return f"[{link['label']}](/index.md{link['anchor'] or ''})"
    if target.is_dir():
        return link["label"]
    if target in all_pages() or not target.exists():  # Sphinx checks these
        return link[0]
    copy = source / _place(target)
    copy.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(target, copy)
    return f"[{link['label']}](path:{os.path.relpath(target, page.parent)})"
