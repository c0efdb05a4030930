"""The manual's pages and the examples in them.

A page's `python` fences run in order in one namespace. Around a fence:

    <!-- not run -->    before it: skip it
    <!-- warns -->      before it: it must warn; any other example must not
    <!-- output -->     after it, and then a `text` fence: what it prints. Only then is `sh` run.
    ![...](figures/NAME.png)    after it or its output: the figure that is its last expression
"""

import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
README = ROOT / "README.md"
# The site's navigation.
PARTS = {
    "Start": ["tutorial", "choosing", "migrating"],
    "Models": ["data", "sur", "priors", "panels", "sem", "bvar", "tvp", "sparse"],
    "After fitting": ["results", "prediction", "robust", "reports"],
    "At scale": ["cli", "scale"],
    "Reference": ["api", "jax", "methods", "calibration", "speed", "contributing"],
}

# A link to a file or a heading. Code matches too, with no target, so that it is passed over.
LINK = re.compile(
    r"^```(?s:.*?)^```$|`[^`]*`|\$\$(?s:.*?)\$\$"
    r"|(?P<image>!?)\[(?P<label>(?:[^][`]|`[^`]*`)*)\]"
    r"\((?!\w+:)(?P<target>[^)#\s]*)(?P<anchor>#[^)\s]*)?\)",
    re.MULTILINE,
)
_LINES = r"(?:(?!```).*\n)*"
_FENCE = re.compile(
    r"^(?P<marks>(?:<!-- (?:warns|not run) -->\n+)*)"
    rf"```(?P<language>\w*)\n(?P<code>{_LINES})```$"
    rf"(?:\s*<!-- output -->\s*```text\n(?P<output>{_LINES})```$)?"
    r"(?:\s*!\[[^\]]*\]\((?:docs/)?figures/(?P<figure>[\w-]+\.png)\))?",
    re.MULTILINE,
)


@dataclass(frozen=True)
class Block:
    """A fence of code, with the output and the name of the figure that follow it, if any."""

    language: str
    code: str
    line: int
    runs: bool
    warns: bool
    output: str | None
    output_span: tuple[int, int]
    figure: str | None


def all_pages() -> list[Path]:
    return [README, *sorted(DOCS.glob("*.md"))]


def blocks(text: str) -> list[Block]:
    return [
        Block(
            language=found["language"],
            code=found["code"],
            line=text.count("\n", 0, found.start("code")),
            runs="not run" not in found["marks"]
            and found["language"] in (["python"] if found["output"] is None else ["python", "sh"]),
            warns="warns" in found["marks"],
            output=found["output"],
            output_span=found.span("output"),
            figure=found["figure"],
        )
        for found in _FENCE.finditer(text)
    ]


def examples(text: str) -> list[Block]:
    return [block for block in blocks(text) if block.runs]


def with_outputs(text: str, printed: list[tuple[str, str]]) -> str:
    """Fill in the output fences from (code, output) pairs, as far as the code is still the same."""
    filled = []
    for block, (code, output) in zip(examples(text), printed, strict=False):
        if block.code != code:
            break
        if block.output is not None:
            filled.append((block.output_span, output))
    for (start, end), output in reversed(filled):
        text = text[:start] + output + text[end:]
    return text
