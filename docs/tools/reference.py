"""The site's API reference: the docstrings, arranged and indexed as in api.md."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

from docs.tools.interface import RETURNED, arguments, own_members, public_objects
from docs.tools.pages import DOCS

INDEX = DOCS / "api.md"
_ROW = re.compile(r"^\| (`.*?) \| (\S.*) \|$", re.MULTILINE)
_CODE = re.compile(r"`(.+?)`")


class Row(NamedTuple):
    entry: str
    section: str
    description: str


def rows() -> Iterator[Row]:
    """Each piece of code in the first cell of a row of api.md that has a description."""
    for section in INDEX.read_text("utf-8").split("\n## ")[1:]:
        for cell, description in _ROW.findall(section):
            for entry in _CODE.findall(cell):
                yield Row(entry, section.partition("\n")[0], description)


def pages() -> dict[str, str]:
    """Markdown by file name: api.md with its names linked, and a page for each of its sections."""
    listed = {row.entry.partition("(")[0]: row for row in rows()}
    objects = public_objects()
    # A returned type cannot be imported from jaxsur, so it is shown bare.
    bare = {kind.__name__ for kind in RETURNED}
    targets = {name: name if name in bare else f"jaxsur.{name}" for name in objects}
    sections = {}
    for name in filter(objects.__contains__, listed):
        value, row, path = objects[name], listed[name], targets[name]
        body = _docstring(value) or row.description
        if inspect.isclass(value) and value.__base__.__name__ in objects:
            body += f"\n\nA kind of {{py:class}}`~{targets[value.__base__.__name__]}`."
        for member, signature in own_members(value).items():
            key = f"{name.split('.')[-1]}.{member}"
            targets[key] = f"{path}.{member}"
            attribute = getattr(value, member, None)
            text = _docstring(attribute) or listed[key].description
            options = ":classmethod:\n" if inspect.ismethod(attribute) else ""
            kind = "method" if signature else "attribute"
            body += f"\n\n````{{py:{kind}}} {member}{signature}\n{options}\n{text}\n````"
        kind = "class" if inspect.isclass(value) else "function" if callable(value) else "data"
        entry = f"`````{{py:{kind}}} {path}{arguments(value)}\n\n{body}\n`````\n\n"
        sections[row.section] = sections.get(row.section, f"# {row.section}\n\n") + entry

    def link(code: re.Match[str]) -> str:
        name = code[1].partition("(")[0]
        return f"{{py:obj}}`{name} <{targets[name]}>`"

    files = {f"api-{title.lower().replace(' ', '-')}.md": text for title, text in sections.items()}
    index = _ROW.sub(
        lambda row: f"| {_CODE.sub(link, row[1])} | {row[2]} |", INDEX.read_text("utf-8")
    )
    contents = "\n".join(["```{toctree}", ":hidden:", *files, "```"])
    return files | {INDEX.name: f"{index}\n{contents}\n"}


def _docstring(value: Any) -> str:
    """As Markdown; empty for plain data and for what only Python's own machinery describes."""
    is_described = callable(value) or isinstance(value, property) or hasattr(value, "func")
    text = (is_described and inspect.getdoc(value)) or ""
    if inspect.isclass(value) and text.startswith(f"{value.__name__}("):
        return ""
    return "\n\n".join(map(_paragraph, text.split("\n\n")))


def _paragraph(text: str) -> str:
    prose, prompt, example = text.partition(">>>")
    if prompt:
        example = re.sub(r" *# doctest:.*", "", prompt + example)
        return f"{_paragraph(prose)}\n```pycon\n{example}\n```"
    if text.startswith("  "):
        return f"```text\n{textwrap.dedent(text)}\n```"
    # Outside backticks, the signs of a formula are not markup.
    return re.sub(r"(`[^`]*`)|[*_<>$\\[]", lambda found: found[1] or f"\\{found[0]}", text)
