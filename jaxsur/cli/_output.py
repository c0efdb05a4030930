"""The text that a command prints: a fit, further tables, or a message."""

import json
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.results.export.exports import table_text
from jaxsur.results.export.records import json_text

_KEPT = 500


def say(kind: str, message: object) -> None:
    """One line on standard error, in which text from a file cannot steer the terminal."""
    line = " ".join(str(message).splitlines())
    if len(line) > 2 * _KEPT:  # it quotes something huge; the cause and the remedy are at its ends
        line = f"{line[:_KEPT]} ... {line[-_KEPT:]}"
    shown = "".join(mark if mark.isprintable() else ascii(mark)[1:-1] for mark in line)
    print(f"jaxsur: {kind}: {shown}", file=sys.stderr)


FORMATS: dict[str, Callable[[Any], str]] = {
    "table": str,
    "csv": lambda fit: fit.to_csv().removesuffix("\n"),
    "json": lambda fit: fit.to_json().removesuffix("\n"),
    "latex": lambda fit: fit.to_latex().removesuffix("\n"),
}


class Section(NamedTuple):
    """A further table that a flag asks for."""

    key: str  # in JSON
    table: pd.DataFrame
    text: str  # for a reader


def check_one_table(format: str, flags: Mapping[str, Any]) -> None:
    asked = [flag for flag, value in flags.items() if value]
    if format == "csv" and len(asked) > 1:
        raise SpecificationError(
            f"--format csv prints one table, and {' and '.join(asked)} each ask for one. Give one "
            "of them, or use --format json."
        )


def with_sections(main: str, sections: Sequence[Section], format: str) -> str:
    """The main text and the sections after it. A CSV file holds one table, so a section wins."""
    if not sections:
        return main
    parts = [
        each.text if format == "table" else table_text(each.table, format) for each in sections
    ]
    if format == "json":
        keys = [each.key for each in sections]
        return json_text(json.loads(main) | dict(zip(keys, map(json.loads, parts), strict=True)))
    return parts[0] if format == "csv" else "\n\n".join([main, *parts])
