"""`jaxsur fit`: a system of equations on a CSV file."""

import argparse
import re
from typing import Any

import jaxsur
from jaxsur.cli import _sampling
from jaxsur.errors import SpecificationError
from jaxsur.spec.formulas import clean_name, parse
from jaxsur.spec.table import Table


def register(commands: Any) -> None:
    about = "fit a system of equations to a CSV file"
    parser = commands.add_parser("fit", help=about, description=about)
    parser.add_argument("data", metavar="DATA", help="a UTF-8 CSV file with a header; - for stdin")
    parser.add_argument(
        "-e",
        "--equation",
        action="append",
        required=True,
        metavar="FORMULA",
        help="'label: y ~ x + z', once for each equation; the label is optional",
    )
    parser.add_argument(
        "--entity", metavar="COLUMN", help="fit one equation for each of its values"
    )
    parser.add_argument("--time", metavar="COLUMN", help="align the entities' rows on this column")
    parser.add_argument(
        "--restrict",
        action="append",
        default=[],
        metavar="R",
        help="such as 'a[x] = b[x]' or '0 < a[x] < 1', once for each",
    )
    for flag, metavar, text in (
        ("--identity", "I", "such as 'gnp = c + i + g'"),
        ("--endogenous", "NAME", "a variable that is no left-hand side"),
        ("--instrument", "NAME", "a variable that completes the system"),
    ):
        parser.add_argument(
            flag, action="append", default=[], metavar=metavar, help=f"{text}, once for each"
        )
    parser.add_argument(
        "--model",
        type=str.lower,
        choices=("sur", "sem"),
        help="default: sem if anything is endogenous besides its own equation's response",
    )
    parser.add_argument("--noise", default="normal", help="normal (default), t, or t:DF")
    parser.add_argument(
        "--missing", choices=("drop", "impute"), default="drop", help="default: drop"
    )
    parser.add_argument("--weights", metavar="COLUMN", help="divide each row's covariance by it")
    _sampling.add_options(parser, seed=None)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from jaxsur.cli._read import read_csv

    equations = [_split_label(text) for text in arguments.equation]
    entity, time = arguments.entity, arguments.time
    if (entity is None) != (time is None):
        raise SpecificationError("A panel needs both --entity and --time.")
    if entity is not None and len(equations) > 1:
        raise SpecificationError("With --entity, give one -e: each entity gets that formula.")
    data = read_csv(arguments.data, text_column=entity)
    options = {
        "prior": _sampling.prior(arguments),
        "restrictions": arguments.restrict,
        "noise": _noise(arguments.noise),
        "missing": arguments.missing,
        "weights": arguments.weights,
    }
    model: Any
    if (arguments.model or _family(arguments, equations, data)) == "sem":
        if entity is not None:
            raise SpecificationError("Simultaneous equations take no --entity. Give wide data.")
        model = jaxsur.SEM(
            _by_label(equations),
            data,
            identities=arguments.identity,
            endogenous=arguments.endogenous,
            instruments=arguments.instrument,
            **options,
        )
    elif arguments.identity or arguments.endogenous or arguments.instrument:
        raise SpecificationError("--identity, --endogenous and --instrument need --model sem.")
    elif entity is None:
        model = jaxsur.SUR(_by_label(equations), data, **options)
    else:
        model = jaxsur.SUR.from_panel(equations[0][1], data, entity=entity, time=time, **options)
    _sampling.fit_and_print(model, arguments)


def _family(arguments: argparse.Namespace, equations: list[tuple[str, str]], data: Any) -> str:
    declared = arguments.identity or arguments.endogenous or arguments.instrument
    if declared or any(formula.count("~") > 1 for _, formula in equations):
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
    raise SpecificationError(f"--noise must be normal, t or t:DF, such as t:5, not {text!r}.")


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
