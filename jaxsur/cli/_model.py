"""From the command's flags and its spec file to one specification."""

import argparse
from typing import Any

from jaxsur.cli import _sampling
from jaxsur.errors import SpecificationError
from jaxsur.models.specification import FAMILIES, Specification
from jaxsur.spec.toml import read_toml

_REPEATED = {"action": "append"}
_SWITCH = {"action": "store_const", "const": True}
_SHAPES = ("diagonal", "full", "scalar")
_COLUMN = {"metavar": "COLUMN"}
# Each flag's key in a spec, and how it is read.
_OPTIONS: dict[str, tuple[str, dict[str, Any], str]] = {
    "--entity": ("entity", _COLUMN, "fit one equation for each of its values"),
    "--time": ("time", _COLUMN, "sort and align the rows on this column"),
    "--model": (
        "model",
        {"type": str.lower, "choices": FAMILIES},
        "default: from the other options",
    ),
    "--restrict": ("restrictions", _REPEATED, "such as 'a[x] = b[x]' or '0 < a[x] < 1'"),
    "--noise": ("noise", {}, "normal (default), t, t:DF, var, var:ORDER, vma, vma:ORDER"),
    "--weights": ("weights", {}, "a column that divides each row's covariance"),
    "--missing": ("missing", {"choices": ("drop", "impute")}, "default: drop"),
    "--identity": ("identities", _REPEATED, "such as 'gnp = c + i + g'"),
    "--endogenous": ("endogenous", _REPEATED, "a variable that is no left-hand side"),
    "--instrument": ("instruments", _REPEATED, "a variable that completes the system"),
    "--pooled": ("pooled", _SWITCH, "one drifting state for each term"),
    "--restricted": ("restricted", _SWITCH, "Min and Zellner's form"),
    "--constant": ("constant", _REPEATED, "a term or coefficient that does not drift"),
    "--transition": ("transition", {"type": float}, "default: 1, a random walk"),
    "--drift": ("drift", {"choices": _SHAPES}, "the form of the drift's covariance"),
    "--always": ("always", _REPEATED, "a term that is kept; default: Intercept"),
}


def add_options(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "-e",
        "--equation",
        action="append",
        metavar="FORMULA",
        help="'label: y ~ x + z', once for each equation; the label is optional",
    )
    source.add_argument("--spec", metavar="MODEL.toml", help="a file that describes the model")
    for flag, (key, settings, text) in _OPTIONS.items():
        text += "; repeatable" * (settings is _REPEATED)
        parser.add_argument(flag, dest=key, help=text, **settings)


def specification(arguments: argparse.Namespace) -> Specification:
    """A flag replaces the spec's key, or adds to its list if it is repeatable."""
    spelling = {key: flag for flag, (key, _, _) in _OPTIONS.items()} | {"equations": "-e"}
    if arguments.spec is not None:
        settings = read_toml(arguments.spec)
        spelling = {key: flag for key, flag in spelling.items() if getattr(arguments, key, None)}
    elif arguments.equation:
        settings = {"equations": _by_label([_split_label(text) for text in arguments.equation])}
    else:
        raise SpecificationError("Give the model with -e/--equation 'y ~ x', or --spec MODEL.toml.")
    for key, reading, _ in (*_OPTIONS.values(), ("prior", {}, "")):
        if (value := getattr(arguments, key)) is not None:
            if reading is _REPEATED and key in settings:
                own = settings[key]
                value = [*(own if isinstance(own, list) else [own]), *value]
            settings[key] = value
    if isinstance(fit := settings.setdefault("fit", {}), dict):
        fit |= _sampling.given(arguments)
    return Specification(settings, trusted=arguments.spec is None, spelling=spelling)


def _split_label(text: str) -> tuple[str, str]:
    """A colon left of `~` and outside brackets ends a label; any other is an interaction."""
    depth, quoted = 0, False
    for position, character in enumerate(text):
        if character == "`":
            quoted = not quoted
        elif not quoted:
            depth += (character in "([{") - (character in ")]}")
            if depth == 0 and character in ":~":
                formula = text[position + 1 :] if character == ":" else text
                return text[:position].replace("`", "").strip(), formula.strip()
    raise SpecificationError(f"The equation {text!r} must have the form 'label: y ~ x + z'.")


def _by_label(equations: list[tuple[str, str]]) -> dict[str, str]:
    labelled: dict[str, str] = {}
    for label, formula in equations:
        if label in labelled:
            raise SpecificationError(
                f"Two equations have the label {label!r}. Give each its own: -e 'label: y ~ x'."
            )
        labelled[label] = formula
    return labelled
