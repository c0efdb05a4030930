"""`jaxsur fit`: a system of equations on a CSV file."""

import argparse
from typing import Any

from jaxsur.cli import _model, _sampling


def register(commands: Any) -> None:
    about = "fit a system of equations to a CSV file"
    parser = commands.add_parser("fit", help=about, description=about)
    parser.add_argument("data", metavar="DATA", help="a UTF-8 CSV file with a header; - for stdin")
    _model.add_options(parser)
    _sampling.add_options(parser, seed=None)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    _sampling.fit_and_print(_model.build(arguments), arguments)
