"""From the command's flags and its spec file to one specification."""

import argparse
from typing import Any

from jaxsur.cli import _files, _read, _sampling
from jaxsur.errors import SpecificationError
from jaxsur.models.registry import FAMILIES, REPEATED, Flag
from jaxsur.models.specification import Specification
from jaxsur.spec.toml import check_plain, read_toml

_COLUMN = {"metavar": "COLUMN"}
_SHARED = (
    Flag("--entity", "entity", _COLUMN, "fit one equation for each of its values"),
    Flag("--time", "time", _COLUMN, "sort and align the rows on this column"),
    Flag(
        "--model",
        "model",
        {"type": str.lower, "choices": FAMILIES},
        "default: from the other options",
    ),
    Flag("--restrict", "restrictions", REPEATED, "such as 'a[x] = b[x]' or '0 < a[x] < 1'"),
    Flag("--noise", "noise", {}, "normal (default), t, t:DF, var, var:ORDER, vma, vma:ORDER"),
    Flag("--weights", "weights", {}, "a column that divides each row's covariance"),
    Flag("--missing", "missing", {"choices": ("drop", "impute")}, "default: drop"),
)


def _flags() -> list[Flag]:
    return [*_SHARED, *(flag for family in FAMILIES.values() for flag in family.flags)]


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
    for name, key, parsing, text in _flags():
        text += "; repeatable" * (parsing is REPEATED)
        parser.add_argument(name, dest=key, help=text, **parsing)


def specification(arguments: argparse.Namespace) -> Specification:
    """A flag replaces the spec's key, or adds to its list if it is repeatable.

    The spec's options for reading the data are put into `arguments`.
    """
    spelling = {flag.key: flag.name for flag in _flags()} | {"equations": "-e"}
    if arguments.spec is not None:
        settings = read_toml(arguments.spec)
        check_plain(settings, "spec")
        _read.add_spec(arguments, settings.pop("read", {}))
        _refuse_outputs(settings)
        spelling = {key: flag for key, flag in spelling.items() if getattr(arguments, key, None)}
    elif arguments.equation:
        settings = {"equations": _by_label([_split_label(text) for text in arguments.equation])}
    elif arguments.model and not FAMILIES[arguments.model].takes_equations:
        settings = {}
    else:
        raise SpecificationError("Give the model with -e/--equation 'y ~ x', or --spec MODEL.toml.")
    for _, key, parsing, _ in (*_flags(), Flag("--prior", "prior", {}, "")):
        if (value := getattr(arguments, key)) is not None:
            if parsing is REPEATED and key in settings:
                own = settings[key]
                value = [*(own if isinstance(own, list) else [own]), *value]
            settings[key] = value
    if isinstance(fit := settings.setdefault("fit", {}), dict):
        fit |= _sampling.given(arguments)
    return Specification(settings, trusted=arguments.spec is None, spelling=spelling)


def _refuse_outputs(settings: dict[str, Any]) -> None:
    fit = settings.get("fit")
    for key, value in (settings | (fit if isinstance(fit, dict) else {})).items():
        if key in ("out", "output", "report", "format"):
            flag = _files.flag_for(str(value)) or f"--{key.removesuffix('put')}"
            raise SpecificationError(
                f"The spec has no key {key!r}, as a spec names no outputs. Remove it, and on the "
                f"command line use {flag}."
            )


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
