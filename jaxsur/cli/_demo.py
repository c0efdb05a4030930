"""`jaxsur demo`: Grunfeld's five firms."""

import argparse
from typing import Any

import jaxsur
from jaxsur.cli import _sampling


def register(commands: Any) -> None:
    about = "fit investment equations for Grunfeld's five firms"
    parser = commands.add_parser("demo", help=about, description=about)
    _sampling.add_options(parser, seed=0)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    model = jaxsur.SUR.from_panel(
        "invest ~ value + capital",
        jaxsur.datasets.load("grunfeld"),
        entity="firm",
        time="year",
        prior=_sampling.prior(arguments),
    )
    _sampling.fit_and_print(model, arguments)
