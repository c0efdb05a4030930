"""`jaxsur demo`: Grunfeld's five firms."""

import argparse
from typing import Any

import jaxsur
from jaxsur.cli import _sampling
from jaxsur.models.specification import Specification


def register(commands: Any) -> None:
    about = "fit investment equations for Grunfeld's five firms"
    parser = commands.add_parser("demo", help=about, description=about)
    _sampling.add_options(parser, seed=0)
    _sampling.add_outputs(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    panel = {"equations": "invest ~ value + capital", "entity": "firm", "time": "year"}
    options = {"prior": arguments.prior, "fit": _sampling.given(arguments)}
    specification = Specification(panel | options, trusted=True)
    request = _sampling.request(arguments, specification.fit_options)
    _sampling.use_cache(arguments)
    model = specification.build(jaxsur.datasets.load("grunfeld"))
    return _sampling.fit_and_print(model, request)
