"""Run a page's examples, in a process and an empty folder of their own."""

import ast
import contextlib
import io
import json
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from docs.tools.pages import ROOT, Block, examples

WIDTH = 100
FIGURE_PIXELS = 800
FIGURE_BYTES = 40_000


@dataclass(frozen=True)
class Outcome:
    """The (code, output) of each example that ran, the figures by name, and what went wrong."""

    printed: list[tuple[str, str]]
    figures: dict[str, bytes]
    problems: list[str]

    def save_figures(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        for name, image in self.figures.items():
            (folder / name).write_bytes(image)


def run(page: Path) -> Outcome:
    environment = os.environ | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")]),
        "PYTHONPATH": str(ROOT),
        "PYTHONUTF8": "1",
        "MPLBACKEND": "agg",
        "COLUMNS": str(WIDTH),
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        (folder / "work").mkdir()
        process = subprocess.run(
            [sys.executable, "-m", __name__, page.resolve(), folder],
            cwd=folder / "work",
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
        )
        if process.returncode:
            return Outcome([], {}, [f"{page.name}: exit {process.returncode}\n{process.stderr}"])
        printed, problems = json.loads((folder / "outcome.json").read_text("utf-8"))
        figures = {path.name: path.read_bytes() for path in folder.glob("*.png")}
        return Outcome([tuple(pair) for pair in printed], figures, problems)


def _python(block: Block, page: Path, scope: dict[str, Any]) -> tuple[str, list[str], Any]:
    """What the block prints, its warnings, and the value of its last expression."""
    output, warned = io.StringIO(), []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        warned.append(f"{category.__name__}: {message}")
        print(_wrapped(warned[-1]), file=output)

    # The blank lines make a traceback point into the page.
    tree = ast.parse("\n" * block.line + block.code, str(page))
    last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
    with warnings.catch_warnings(), contextlib.redirect_stdout(output):
        warnings.simplefilter("always")
        # Two pages may compile the same program at once.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = show
        exec(compile(tree, page, "exec"), scope)
        value = last and eval(compile(ast.Expression(last.value), page, "eval"), scope)
    return output.getvalue(), warned, value


def _shell(block: Block) -> tuple[str, list[str], None]:
    process = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", block.code],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    if process.returncode:
        raise RuntimeError(f"the commands ended with {process.returncode}:\n{process.stdout}")
    warned = re.findall(r"^(?:jaxsur: )?warning:.*|^.*\wWarning: .*", process.stdout, re.MULTILINE)
    return process.stdout, warned, None


def _wrapped(line: str) -> str:
    return textwrap.fill(line, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _tidy(output: str) -> str:
    """Without this machine's paths, and with long sentences, but not rows of tables, wrapped."""
    for path, short in [(Path.cwd(), ""), (ROOT, ""), (Path.home(), "~/")]:
        output = re.sub(rf"(?<![\w.]){re.escape(f'{path}{os.sep}')}", short, output)
    lines = [line.rstrip() for line in output.strip("\n").splitlines()]
    return "".join(f"{line if '  ' in line else _wrapped(line)}\n" for line in lines)


def _small_png(value: Any) -> bytes:
    from matplotlib.figure import Figure
    from PIL import Image

    if not isinstance(figure := getattr(value, "figure", value), Figure):
        raise TypeError("an image follows this example, so its last expression must be a figure")
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=FIGURE_PIXELS / figure.get_figwidth())
    image = Image.open(drawn).convert("RGB")
    for colours in (128, 64, 32, 16):
        saved = io.BytesIO()
        image.quantize(colours, Image.Quantize.MAXCOVERAGE).save(saved, "png", optimize=True)
        if saved.tell() < FIGURE_BYTES:
            return saved.getvalue()
    raise ValueError(f"the figure takes more than {FIGURE_BYTES} bytes; draw fewer panels")


def _run_here(page: Path, folder: Path) -> None:
    printed, problems, scope = [], [], {"__name__": "__main__"}
    if found := examples(page.read_text("utf-8")):
        import pandas as pd

        import jaxsur

        jaxsur.enable_compilation_cache()
        pd.set_option("display.width", WIDTH, "display.max_columns", 20)
    for block in found:
        place = f"{page.name}:{block.line}"
        try:
            is_python = block.language == "python"
            output, warned, value = _python(block, page, scope) if is_python else _shell(block)
            if block.figure:
                (folder / block.figure).write_bytes(_small_png(value))
        except Exception:
            problems.append(f"{place}: {traceback.format_exc()}")
            break
        printed.append((block.code, _tidy(output)))
        if warned and not block.warns:
            problems += [f"{place}: unexpected {warning}" for warning in warned]
        if block.warns and not warned:
            problems.append(f"{place}: marked <!-- warns -->, but it did not warn")
        if block.output is not None and not output.strip():
            problems.append(f"{place}: an output fence follows, but nothing was printed")
    (folder / "outcome.json").write_text(json.dumps([printed, problems]), "utf-8")


if __name__ == "__main__":
    _run_here(Path(sys.argv[1]), Path(sys.argv[2]))
