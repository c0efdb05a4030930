"""The options and the last step that all fitting commands share."""

import argparse
import os
from typing import Any

import jaxsur
from jaxsur._cache import enable_compilation_cache
from jaxsur.cli._output import FORMATS

_PRIORS = {name.lower(): name for name in ("Jeffreys", "Weak", "Shrinkage", "Hierarchical")}


def add_options(parser: argparse.ArgumentParser, *, seed: int | None) -> None:
    add = parser.add_argument
    add("--prior", type=str.lower, choices=_PRIORS, help="default: jeffreys for SUR, else weak")
    add("--draws", type=int, default=10_000, metavar="N", help="over all chains; default: 10000")
    add(
        "--seed",
        type=int,
        default=seed,
        metavar="S",
        help=f"default: {'drawn at random' if seed is None else seed}",
    )
    add(
        "--method",
        default="auto",
        help="auto (default), dmc, gibbs, nuts or another of the model's",
    )
    add("--chains", type=int, metavar="N", help="number of chains, for gibbs and nuts")
    add("--warmup", type=int, metavar="N", help="iterations that each chain discards")
    add("--format", choices=FORMATS, default="table", help="default: table")
    add("--no-cache", action="store_true", help="neither read nor keep compiled samplers on disk")


def prior(arguments: argparse.Namespace) -> Any:
    return arguments.prior and getattr(jaxsur.priors, _PRIORS[arguments.prior])()


def fit_and_print(model: Any, arguments: argparse.Namespace) -> None:
    if not arguments.no_cache and os.environ.get("JAXSUR_NO_CACHE", "") in ("", "0"):
        enable_compilation_cache()
    fit = model.fit(
        arguments.draws,
        seed=arguments.seed,
        method=arguments.method,
        chains=arguments.chains,
        warmup=arguments.warmup,
    )
    print(FORMATS[arguments.format](fit))
