"""The text that a command prints: a fit, or a message."""

import json
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

from jaxsur._version import __version__

_KEPT = 500


def say(kind: str, message: object) -> None:
    """One line on standard error, in which text from a file cannot steer the terminal."""
    line = " ".join(str(message).splitlines())
    if len(line) > 2 * _KEPT:  # it quotes something huge; the cause and the remedy are at its ends
        line = f"{line[:_KEPT]} ... {line[-_KEPT:]}"
    shown = "".join(mark if mark.isprintable() else ascii(mark)[1:-1] for mark in line)
    print(f"jaxsur: {kind}: {shown}", file=sys.stderr)


def _csv(fit: Any) -> str:
    summary = fit.summary().rename(index=as_text)
    text = summary.to_csv(index_label=summary.index.name or "parameter", lineterminator="\n")
    return text.removesuffix("\n")


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _json(fit: Any) -> str:
    document = {
        "version": __version__,
        "method": fit.method,
        "seed": fit.seed,
        "summary": fit.summary().to_dict(orient="index"),
        "diagnostics": fit.diagnostics,
        "warnings": [str(warning) for warning in fit.warnings],
    }
    return json.dumps(_plain(document), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    """Python's own types, with null for the numbers that JSON lacks."""
    if isinstance(value, Mapping) or hasattr(value, "to_dict"):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


FORMATS: dict[str, Callable[[Any], str]] = {"table": str, "csv": _csv, "json": _json}
