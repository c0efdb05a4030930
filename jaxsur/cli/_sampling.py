"""The options and the last step that all fitting commands share."""

import argparse
import itertools
import os
from typing import Any, NamedTuple

from jaxsur._cache import enable_compilation_cache
from jaxsur.cli import _extras, _files
from jaxsur.cli._output import FORMATS
from jaxsur.errors import SpecificationError
from jaxsur.models.registry import FAMILIES

_KEYS = (
    "draws",
    "seed",
    "method",
    "chains",
    "warmup",
    "keep",
    "target_ess",
    "max_draws",
    "dtype",
    "points",
    "threads",
)


class Request(NamedTuple):
    options: dict[str, Any]  # for `fit` or `bootstrap`
    extras: _extras.Extras
    out: str | None = None
    report: str | None = None
    bootstrap: bool = False


def add_options(parser: argparse.ArgumentParser, *, seed: int | None) -> None:
    """All default to None, so that a flag that is given can override a spec."""
    add = parser.add_argument
    priors = [name for family in FAMILIES.values() for name in family.priors]
    add(
        "--prior",
        type=str.lower,
        choices=priors,
        help="default: jeffreys for SUR, adaptive for SEM, minnesota for BVAR, else weak",
    )
    add("--draws", type=count, metavar="N", help="over all chains; default: 10000")
    add(
        "--seed",
        type=int,
        default=seed,
        metavar="S",
        help=f"default: {'drawn at random' if seed is None else seed}",
    )
    add("--method", help="auto (default), dmc, gibbs, nuts or another of the model's")
    add("--chains", type=int, metavar="N", help="number of chains, for gibbs and nuts")
    add("--warmup", type=int, metavar="N", help="iterations that each chain discards")
    add("--keep", type=count, metavar="N", help="summarise all the draws, but hold only this many")
    add("--target-ess", type=count, metavar="N", help="draw until this effective sample size")
    add("--max-draws", type=count, metavar="N", help="where --target-ess gives up")
    add("--dtype", choices=("float64", "float32"), help="default: float64")
    add("--points", choices=("sobol", "random"), help="of independent draws; default: sobol")
    add("--threads", type=int, metavar="N", help="the most cores to use; default: all allowed")
    add("--no-cache", action="store_true", help="neither read nor keep compiled samplers on disk")


def add_bootstrap(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bootstrap",
        action=argparse.BooleanOptionalAction,
        help="draw from the Bayesian bootstrap, which needs no model of the errors",
    )
    parser.add_argument("--cluster", metavar="COLUMN", help="bootstrap its groups of rows whole")


def add_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", choices=FORMATS, default="table", help="default: table")


def add_outputs(parser: argparse.ArgumentParser) -> None:
    add_format(parser)
    _extras.add_options(parser)
    parser.add_argument("--out", metavar="FIT.nc", help="also save the fit, to use it later")
    _files.add_report(parser)


def request(arguments: argparse.Namespace, options: dict[str, Any], *inputs: str | None) -> Request:
    """What to do with a model, once its outputs are known to be safe to write."""
    extras = _extras.Extras.of(arguments)
    outputs = [("--out", arguments.out), ("--report", arguments.report), *extras.dynamics.outputs]
    _files.check(outputs, inputs)
    return Request(options, extras, arguments.out, arguments.report)


def count(text: str) -> int:
    """A whole number, which may be written as 1e8."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def given(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `fit` that flags set."""
    return {key: value for key in _KEYS if (value := getattr(arguments, key)) is not None}


def use_cache(arguments: argparse.Namespace) -> None:
    if not arguments.no_cache and os.environ.get("JAXSUR_NO_CACHE", "") in ("", "0"):
        enable_compilation_cache()


def fit_and_print(model: Any, request: Request) -> int:
    if request.bootstrap and request.extras.factors:
        raise SpecificationError(
            "The bootstrap draws no effects of levels. Leave out --effects or the bootstrap."
        )
    request.extras.check(model, model._result)
    fit = (model.bootstrap if request.bootstrap else model.fit)(**request.options)
    own = [(request.out, fit.save), (request.report, fit.report)]
    files = itertools.chain(own, request.extras.dynamics.files())
    return _files.print_and_write(lambda: request.extras.text(fit), files)
