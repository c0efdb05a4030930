"""From the command's options to a model."""

import argparse
import re
from typing import Any

import jaxsur
from jaxsur.cli import _sampling
from jaxsur.errors import SpecificationError
from jaxsur.spec.formulas import clean_name, parse
from jaxsur.spec.table import Table

_MODELS = {"sur": "SUR", "sem": "SEM", "tvp": "TVP", "sparse": "SparseSUR"}
_FIXED = ("sur", "sem")
_REPEATED = {"action": "append"}
_SWITCH = {"action": "store_const", "const": True}
_SHAPES = ("diagonal", "full", "scalar")
# Each flag's keyword, the models that take it, and how it is read.
_OPTIONS: dict[str, tuple[str, tuple[str, ...], dict[str, Any], str]] = {
    "--restrict": ("restrictions", _FIXED, _REPEATED, "such as 'a[x] = b[x]' or '0 < a[x] < 1'"),
    "--noise": ("noise", _FIXED, {}, "normal (default), t, t:DF, var, var:ORDER, vma, vma:ORDER"),
    "--weights": (
        "weights",
        (*_FIXED, "sparse"),
        {},
        "a column that divides each row's covariance",
    ),
    "--missing": ("missing", (*_FIXED, "tvp"), {"choices": ("drop", "impute")}, "default: drop"),
    "--identity": ("identities", ("sem",), _REPEATED, "such as 'gnp = c + i + g'"),
    "--endogenous": ("endogenous", ("sem",), _REPEATED, "a variable that is no left-hand side"),
    "--instrument": ("instruments", ("sem",), _REPEATED, "a variable that completes the system"),
    "--pooled": ("pooled", ("tvp",), _SWITCH, "one drifting state for each term"),
    "--restricted": ("restricted", ("tvp",), _SWITCH, "Min and Zellner's form"),
    "--constant": ("constant", ("tvp",), _REPEATED, "a term or coefficient that does not drift"),
    "--transition": ("transition", ("tvp",), {"type": float}, "default: 1, a random walk"),
    "--drift": ("drift", ("tvp",), {"choices": _SHAPES}, "the form of the drift's covariance"),
    "--always": ("always", ("sparse",), _REPEATED, "a term that is kept; default: Intercept"),
}


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-e",
        "--equation",
        action="append",
        required=True,
        metavar="FORMULA",
        help="'label: y ~ x + z', once for each equation; the label is optional",
    )
    add("--entity", metavar="COLUMN", help="fit one equation for each of its values")
    add("--time", metavar="COLUMN", help="sort and align the rows on this column")
    add("--model", type=str.lower, choices=_MODELS, help="default: from the other options")
    for flag, (keyword, _, settings, text) in _OPTIONS.items():
        add(flag, dest=keyword, help=text + "; repeatable" * (settings is _REPEATED), **settings)


def build(arguments: argparse.Namespace) -> Any:
    from jaxsur.cli._read import read_csv

    equations = [_split_label(text) for text in arguments.equation]
    entity, time = arguments.entity, arguments.time
    if entity is not None and time is None:
        raise SpecificationError("A panel needs both --entity and --time.")
    if entity is not None and len(equations) > 1:
        raise SpecificationError("With --entity, give one -e: each entity gets that formula.")
    data = read_csv(arguments.data, text_column=entity)
    given = {
        flag: (keyword, takers)
        for flag, (keyword, takers, _, _) in _OPTIONS.items()
        if getattr(arguments, keyword) is not None
    }
    implied = [takers[0] for _, takers in given.values() if len(takers) == 1]
    family = arguments.model or (implied[0] if implied else _family(equations, data))
    options = {"prior": _sampling.prior(arguments), "time": time}
    for flag, (keyword, takers) in given.items():
        if family not in takers:
            raise SpecificationError(f"{flag} is for --model {' or '.join(takers)}, not {family}.")
        value = getattr(arguments, keyword)
        options[keyword] = _noise(value) if keyword == "noise" else value
    model = getattr(jaxsur, _MODELS[family])
    if entity is None:
        return model(_by_label(equations), data, **options)
    if family == "sem":
        raise SpecificationError("Simultaneous equations take no --entity. Give wide data.")
    return model.from_panel(equations[0][1], data, entity=entity, **options)


def _family(equations: list[tuple[str, str]], data: Any) -> str:
    """Simultaneous if there are instruments, or if one equation explains another's regressor."""
    if any(formula.count("~") > 1 for _, formula in equations):
        return "sem"
    table = Table(data)
    parsed = [parse(formula, table, f"Equation {label!r}") for label, formula in equations]
    responses = {equation.response_name for equation in parsed}
    regressors = {clean_name(str(term)) for each in parsed for term in each.regressors.terms}
    return "sem" if len(parsed) > 1 and responses & regressors else "sur"


def _noise(text: str) -> Any:
    name, _, number = text.lower().partition(":")
    if name == "normal" and not number:
        return jaxsur.noise.Normal()
    if name == "t" and re.fullmatch(r"(\d+\.?\d*)?", number):
        return jaxsur.noise.StudentT(float(number) if number else None)
    if name in ("var", "vma") and re.fullmatch(r"\d{0,9}", number):
        return getattr(jaxsur.noise, name.upper())(int(number or 1))
    raise SpecificationError(
        f"--noise must be normal, t, var or vma, perhaps with a number as in t:5, not {text!r}."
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
