"""`jaxsur fit`: a system of equations on a table in a file."""

import argparse
from typing import Any

from jaxsur.cli import _model, _read, _sampling


def register(commands: Any) -> None:
    about = "fit a system of equations to a table of data"
    parser = commands.add_parser("fit", help=about, description=about)
    parser.add_argument(
        "data",
        metavar="DATA",
        help="a CSV, Excel, Stata, SPSS, SAS, R or Parquet file; - for stdin",
    )
    _model.add_options(parser)
    _sampling.add_options(parser, seed=None)
    _sampling.add_bootstrap(parser)
    _sampling.add_outputs(parser)
    _read.add_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    specification = _model.specification(arguments)
    inputs = arguments.data, arguments.spec
    request = _sampling.request(arguments, specification.fit_options, *inputs)
    _sampling.use_cache(arguments)
    data = _read.read(arguments, arguments.data, text_column=specification.entity)
    model = specification.build(data)
    del data  # the model has its own copy of what it reads
    return _sampling.fit_and_print(model, request._replace(bootstrap=specification.bootstraps))
