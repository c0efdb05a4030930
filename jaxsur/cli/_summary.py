"""`jaxsur summary`: the table of a saved fit."""

import argparse
import copy
import itertools
from typing import Any

from jaxsur.cli import _assumptions, _extras, _files, _sampling
from jaxsur.models.storage import load
from jaxsur.results.summaries.statistics import LEVELS, check_levels


def register(commands: Any) -> None:
    about = "print the table of a saved fit"
    parser = commands.add_parser("summary", help=about, description=about)
    add_options(parser)
    _extras.add_options(parser)
    _files.add_report(parser)
    parser.set_defaults(run=run)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Those of every command that reads a saved fit."""
    add = parser.add_argument
    add("fit", metavar="FIT.nc", help="a file from `jaxsur fit --out` or fit.save")
    _sampling.add_format(parser)
    _assumptions.add_spec(parser)
    add("--levels", type=levels, metavar="P,P", help="of quantiles; default: 0.025,0.5,0.975")
    add("--trusted", action="store_true", help="let the file's formulas run any Python")


def levels(text: str) -> list[float]:
    return [float(each) for each in text.replace(",", " ").split()]


def run(arguments: argparse.Namespace) -> int:
    _assumptions.read_spec(arguments)
    chosen = None if arguments.levels is None else check_levels(arguments.levels)
    extras = _extras.Extras.of(arguments)
    outputs = [("--report", arguments.report), *extras.dynamics.outputs]
    _files.check(outputs, [arguments.fit, arguments.spec])
    fit = load(arguments.fit, trusted=arguments.trusted)
    extras.check(fit._model, type(fit))
    shown: Any = copy.copy(fit)
    if chosen is not None:  # each format keeps its layout, around another table
        shown.summary = lambda *_: fit.summary(chosen)
    return _files.print_and_write(
        lambda: extras.text(shown, LEVELS if chosen is None else chosen),
        itertools.chain([(arguments.report, fit.report)], extras.dynamics.files()),
    )
