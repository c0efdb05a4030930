"""`jaxsur predict`: predictions and forecasts from a saved fit."""

import argparse
from functools import partial
from typing import Any

from jaxsur.cli import _assumptions, _dynamics, _files, _read, _sampling, _summary
from jaxsur.errors import SpecificationError
from jaxsur.models.storage import load
from jaxsur.results.export.exports import table_text
from jaxsur.results.summaries.statistics import LEVELS, check_levels


def register(commands: Any) -> None:
    about = "predict or forecast from a saved fit"
    parser = commands.add_parser("predict", help=about, description=about)
    _summary.add_options(parser)
    add = parser.add_argument
    add("data", metavar="NEW_DATA", nargs="?", help="- for stdin; default: the fit's own rows")
    add("--steps", type=_sampling.count, metavar="N", help="forecast the N periods after the fit")
    add("--seed", type=int, metavar="S", help="default: the fit's")
    _dynamics.add_options(parser, "given", "plot")
    _read.add_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    _assumptions.read_spec(arguments)
    given, plot = _assumptions.given(arguments), _dynamics.plot_files(arguments.plot, ["forecast"])
    if arguments.steps is None and (given or plot):
        raise SpecificationError(f"{'--given' if given else '--plot'} needs --steps. Add that.")
    _files.check([("--plot", arguments.plot)], [arguments.fit, arguments.data, arguments.spec])
    levels = check_levels(LEVELS if arguments.levels is None else arguments.levels)
    fit, data = load(arguments.fit, trusted=arguments.trusted), None
    options = {"seed": arguments.seed}
    if given:
        _dynamics.require_autoregression(type(fit), "--given")
        options["given"] = given
    if arguments.data is not None:
        if not fit._design.formulas:
            raise SpecificationError(
                f"{arguments.fit} was fitted to arrays, so a table cannot give its new rows. "
                "In Python, call jaxsur.load(path).predict([x0, x1, ...])."
            )
        data = _read.read(arguments, arguments.data, text_column=_labels(fit._design))
    if arguments.steps is None:
        prediction = fit.predict(data, seed=arguments.seed)
    else:
        prediction = fit.forecast(arguments.steps, data, **options)
    figure = partial(fit.plot_forecast, arguments.steps, data, **options)
    return _files.print_and_write(
        lambda: table_text(prediction.summary(levels), arguments.format),
        [(arguments.plot, partial(_dynamics.write_plot, figure))],
    )


def _labels(design: Any) -> list[str]:
    """The columns that the fit read as text, in which a level such as 007 is no number."""
    factors = design.factors
    pairs = zip(factors.names, factors.levels, strict=True) if factors else ()
    texts = [name for name, levels in pairs if isinstance(levels[0], str)]
    return texts if design.entity is None else [design.entity, *texts]
