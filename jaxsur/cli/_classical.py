"""`jaxsur classical`: point estimates, their standard errors and classical tests."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxsur._version import __version__
from jaxsur.cli import _extras, _model, _read, _sampling
from jaxsur.cli._output import Section, check_one_table, say, with_sections
from jaxsur.errors import SpecificationError
from jaxsur.models._classical import Classical, InstrumentalClassical
from jaxsur.results.export.exports import table_text
from jaxsur.results.export.records import json_text


def register(commands: Any) -> None:
    about = "estimate a system by least squares or instrumental variables, with classical tests"
    parser = commands.add_parser("classical", help=about, description=about)
    add = parser.add_argument
    add("data", metavar="DATA", help="a table, as for fit; - for stdin")
    _model.add_options(parser)
    add(
        "--method",
        type=str.lower,
        help="for SUR fgls (default), ols or iterated; for SEM 2sls (default), 3sls, liml, ...",
    )
    add("--covariance", choices=("unadjusted", "robust"), help="default: robust with --cluster")
    add("--cluster", metavar="COLUMN", help="allow any correlation within its groups of rows")
    add("--debiased", action="store_true", help="correct for the degrees of freedom")
    add(
        "--wald",
        "--test",
        action="append",
        default=[],
        type=_extras.equalities,
        metavar="STATEMENT",
        help=f"a joint test, {_extras.STATEMENT}",
    )
    add("--sargan", action="store_true", help="test the instruments, for errors of one variance")
    add("--hansen", action="store_true", help="the same for any variances, and --cluster")
    add(
        "--anderson-rubin",
        action="append",
        default=[],
        metavar="COEFFICIENT",
        help="a confidence set that holds with weak instruments; repeatable",
    )
    add("--level", type=float, default=0.95, metavar="P", help="of that set; default: 0.95")
    _sampling.add_format(parser)
    _read.add_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    of_instruments = {
        "--sargan": arguments.sargan,
        "--hansen": arguments.hansen,
        "--anderson-rubin": arguments.anderson_rubin,
    }
    check_one_table(arguments.format, {"--wald": arguments.wald, **of_instruments})
    specification = _model.specification(arguments, sampling=False)
    data = _read.read(arguments, arguments.data, text_column=specification.entity)
    model = specification.build(data)
    if not isinstance(model, Classical):
        raise SpecificationError(
            f"{type(model).__name__} has no classical estimates. Use model sur or sem."
        )
    for flag, asked in of_instruments.items():
        if asked and not isinstance(model, InstrumentalClassical):
            raise SpecificationError(
                f"{flag} needs a model with instruments, such as -e 'y ~ x + [p ~ z1 + z2]'."
            )
    errors = {"covariance": arguments.covariance, "cluster": arguments.cluster}
    method = {} if arguments.method is None else {"method": arguments.method}
    result = model.classical(**method, debiased=arguments.debiased, **errors)
    sections = list(_sections(model, result, arguments, errors))
    if arguments.format != "table":  # which prints them itself
        for note in result._notes:
            say("note", note)
    print(with_sections(_estimates(result, arguments.format), sections, arguments.format))


def _estimates(result: Any, format: str) -> str:
    if format != "json":
        return str(result) if format == "table" else table_text(result.summary(), format)
    return json_text(
        {
            "version": __version__,
            "method": result.method,
            "covariance": result._kind.description,
            "summary": result.summary().to_dict(orient="index"),
            "notes": result._notes,
        }
    )


def _sections(
    model: Any, result: Any, arguments: argparse.Namespace, errors: dict[str, Any]
) -> Iterator[Section]:
    def titled(key: str, title: str, table: pd.DataFrame) -> Section:
        return Section(key, table, f"{title}\n{table_text(table, 'table')}")

    if arguments.wald:
        names = ["; ".join(map(str.strip, texts)) for texts in arguments.wald]
        table = pd.DataFrame(map(result.wald, arguments.wald), pd.Index(names, name="statement"))
        yield titled("wald", "Wald tests", table)
    if arguments.sargan:
        yield titled("sargan", "Sargan's test of the instruments", model.sargan())
    if arguments.hansen:
        table = model.hansen(cluster=arguments.cluster)
        yield titled("hansen", "Hansen's test of the instruments", table)
    if arguments.anderson_rubin:
        names, level = arguments.anderson_rubin, arguments.level
        sets = [model.anderson_rubin(name, level, **errors) for name in names]
        # JSON has no infinity, so `shape` tells an unbounded set from an empty one.
        pieces = [
            (each.coefficient, level, _shape(each), *ends)
            for each in sets
            for ends in each.intervals or [(np.nan, np.nan)]
        ]
        table = pd.DataFrame(pieces, columns=["coefficient", "level", "shape", "lower", "upper"])
        yield Section("anderson_rubin", table.set_index("coefficient"), "\n\n".join(map(str, sets)))


def _shape(found: Any) -> str:
    return "empty" if not found.intervals else "bounded" if found.bounded else "unbounded"
