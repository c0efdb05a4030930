"""`jaxsur fit`: a system of equations on a CSV file."""

import argparse
from typing import Any

from jaxsur.cli import _model, _sampling
from jaxsur.cli._read import read_csv


def register(commands: Any) -> None:
    about = "fit a system of equations to a CSV file"
    parser = commands.add_parser("fit", help=about, description=about)
    parser.add_argument("data", metavar="DATA", help="a UTF-8 CSV file with a header; - for stdin")
    _model.add_options(parser)
    _sampling.add_options(parser, seed=None)
    _sampling.add_format(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    specification = _model.specification(arguments)
    _sampling.use_cache(arguments)
    model = specification.build(read_csv(arguments.data, text_column=specification.entity))
    _sampling.fit_and_print(model, _sampling.Request(specification.fit_options, arguments.format))
