"""`jaxsur fit`: a system of equations on a CSV file."""

import argparse
from typing import Any

import jaxsur
from jaxsur.cli import _sampling
from jaxsur.errors import SpecificationError


def register(commands: Any) -> None:
    about = "fit seemingly unrelated regressions to a CSV file"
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
    prior = _sampling.prior(arguments)
    if entity is None:
        model = jaxsur.SUR(_by_label(equations), data, prior=prior)
    else:
        model = jaxsur.SUR.from_panel(equations[0][1], data, entity=entity, time=time, prior=prior)
    _sampling.fit_and_print(model, arguments)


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
