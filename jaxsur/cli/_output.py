"""The text that a command prints: a fit, or a message."""

import sys
from collections.abc import Callable
from typing import Any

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
