"""From the command's flags and its spec file to one specification."""

import argparse
from typing import Any

from jaxsur.cli import _assumptions, _files, _read, _sampling
from jaxsur.errors import SpecificationError
from jaxsur.models.registry import FAMILIES, REPEATED, Flag
from jaxsur.models.specification import BOOTSTRAP_KEYS, Specification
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
    Flag("--absorb", "absorb", REPEATED, "a column whose levels have fixed effects"),
    Flag("--groups", "groups", REPEATED, "a column whose levels have random intercepts"),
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


def specification(arguments: argparse.Namespace, *, sampling: bool = True) -> Specification:
    """A flag replaces the spec's key, or adds to its list if it is repeatable.

    The spec's options for reading the data and for results are put into `arguments`. A command
    without `sampling` has no flags for a prior or for draws.
    """
    spelling = {flag.key: flag.name for flag in _flags()} | {"equations": "-e"}
    if arguments.spec is not None:
        settings = read_toml(arguments.spec)
        check_plain(settings, "spec")
        _read.add_spec(arguments, settings.pop("read", {}))
        _assumptions.take_tables(arguments, settings)
        _refuse_outputs(settings)
        spelling = {key: flag for key, flag in spelling.items() if getattr(arguments, key, None)}
    elif arguments.equation:
        settings = {"equations": _by_label([_split_label(text) for text in arguments.equation])}
    elif _names_a_model_without_equations(arguments):
        settings = {}
    else:
        raise SpecificationError("Give the model with -e/--equation 'y ~ x', or --spec MODEL.toml.")
    for _, key, parsing, _ in (*_flags(), Flag("--prior", "prior", {}, "")):
        if (value := getattr(arguments, key, None)) is not None:
            if key == "variables":
                value = _variables(settings.get(key, []), value)
            elif parsing is REPEATED and key in settings:
                own = settings[key]
                value = [*(own if isinstance(own, list) else [own]), *value]
            settings[key] = value
    if sampling:
        spelling["bootstrap"] = "--bootstrap" if arguments.bootstrap else "[bootstrap]"
        _add_sampling(arguments, settings)
    return Specification(settings, trusted=arguments.spec is None, spelling=spelling)


def _names_a_model_without_equations(arguments: argparse.Namespace) -> bool:
    return any(
        arguments.model == name or any(getattr(arguments, flag.key) for flag in family.flags)
        for name, family in FAMILIES.items()
        if not family.takes_equations
    )


def _variables(own: Any, texts: list[str]) -> Any:
    """The spec's series and then the flags', by label if any has one."""
    own = own if isinstance(own, list | dict) else [own]
    pairs = [_at_mark(text, ":") or (text, text) for text in texts]
    if isinstance(own, list) and all(label == text for label, text in pairs):
        return [*own, *texts]
    first = own.items() if isinstance(own, dict) else [(str(text), text) for text in own]
    return _by_label([*first, *pairs], "--variable 'label: log(x)'")


def _add_sampling(arguments: argparse.Namespace, settings: dict[str, Any]) -> None:
    """Put the flags into the table that is used, [fit] or [bootstrap]."""
    given, table = _sampling.given(arguments), "fit"
    if arguments.bootstrap is False:
        settings.pop("bootstrap", None)
    if arguments.bootstrap or "bootstrap" in settings:
        table = "bootstrap"
        if others := [key for key in given if key not in BOOTSTRAP_KEYS]:
            raise SpecificationError(
                f"--{others[0].replace('_', '-')} does not apply to the bootstrap. Leave it out."
            )
        if arguments.cluster is not None:
            given["cluster"] = arguments.cluster
    elif arguments.cluster is not None:
        raise SpecificationError(
            "--cluster needs --bootstrap. For a model of the clusters, use --groups or --absorb; "
            "for clustered standard errors, 'jaxsur classical'."
        )
    if isinstance(own := settings.setdefault(table, {}), dict):
        own |= given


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
    if (parts := _at_mark(text, ":~")) is None:
        raise SpecificationError(f"The equation {text!r} must have the form 'label: y ~ x + z'.")
    return parts


def _at_mark(text: str, marks: str) -> tuple[str, str] | None:
    """The label before the first mark outside brackets, and the text without a `label:`."""
    depth, quoted = 0, False
    for position, character in enumerate(text):
        if character == "`":
            quoted = not quoted
        elif not quoted:
            depth += (character in "([{") - (character in ")]}")
            if depth == 0 and character in marks:
                formula = text[position + 1 :] if character == ":" else text
                return text[:position].replace("`", "").strip(), formula.strip()
    return None


def _by_label(equations: list[tuple[str, str]], form: str = "-e 'label: y ~ x'") -> dict[str, str]:
    labelled: dict[str, str] = {}
    for label, formula in equations:
        if label in labelled:
            raise SpecificationError(
                f"Two equations have the label {label!r}. Give each its own: {form}."
            )
        labelled[label] = formula
    return labelled
