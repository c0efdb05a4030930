"""The responses, decompositions, forecasts and comparisons that a command prints for a VAR."""

import argparse
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from jaxsur._atomic import atomic_path
from jaxsur.cli import _assumptions, _files
from jaxsur.cli._output import Section, say
from jaxsur.errors import SpecificationError
from jaxsur.results.export.exports import table_text
from jaxsur.results.families.autoregressive_fit import AutoregressiveFit
from jaxsur.spec.arguments import whole
from jaxsur.spec.autoregression import names, positions_of
from jaxsur.spec.design import Design
from jaxsur.spec.future import read_paths
from jaxsur.spec.signs import parse_shocks

_BY_SHOCK = {
    "responses": "Impulse responses",
    "variance_decomposition": "Variance decomposition",
    "historical_decomposition": "Historical decomposition",
}
_TABLES = (*_BY_SHOCK, "forecast", "compare_lags", "evaluate")
_IMAGES = (".png", ".pdf", ".svg")
_STEPS: dict[str, Any] = {"type": int, "metavar": "STEPS"}
_SWITCH: dict[str, Any] = {"action": "store_const", "const": True}
_NAMES: dict[str, Any] = {"action": "append", "metavar": "VARIABLE"}
_OPTIONS = {
    "responses": (_STEPS, "print the impulse responses"),
    "variance_decomposition": (_STEPS, "print each shock's share in the forecasts' variance"),
    "historical_decomposition": (_SWITCH, "print what each shock has added to each period"),
    "order": (_NAMES, "the next in the recursive order; repeatable"),
    "long_run": (_SWITCH, "the order holds in the long run, not on impact"),
    "sign": (
        {"action": "append", "metavar": "STATEMENT"},
        "such as 'money: rate > 0' or 'money: gdp = 0 at 0-1'; repeatable",
    ),
    "horizon": (_STEPS, "the last step of a sign without steps of its own; default: 0"),
    "rotations": ({"type": int, "metavar": "N"}, "tried for each draw, under signs"),
    "cumulative": (_NAMES, "sum its responses over the steps; repeatable"),
    "forecast": (_STEPS, "print the forecast"),
    "given": (
        {"action": "append", "metavar": "PATH"},
        "condition the forecast on 'rate = 1' or 'rate = 1,,2'; repeatable",
    ),
    "compare_lags": (_SWITCH, "print the marginal likelihood of each number of lags"),
    "evaluate": (_STEPS, "score forecasts from expanding windows against an AR(1)"),
    "evaluate_from": ({"metavar": "PERIOD"}, "the first to forecast; default: the middle one"),
    "plot": ({"metavar": "FILE.png"}, "also plot what is asked for, as .png, .pdf or .svg"),
}
# An option is refused without one of the tables that it bears on.
_NEEDS = dict.fromkeys(_assumptions.SHOCK_FLAGS, tuple(_BY_SHOCK)) | {
    "cumulative": ("responses", "variance_decomposition"),
    "given": ("forecast",),
    "evaluate_from": ("evaluate",),
    "plot": (*_BY_SHOCK, "forecast", "evaluate"),
}


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def add_options(parser: argparse.ArgumentParser, *keys: str, hidden: bool = False) -> None:
    """Those named, or all."""
    group = parser.add_argument_group(None if hidden else "results of a vector autoregression")
    for key in keys or _OPTIONS:
        parsing, about = _OPTIONS[key]
        group.add_argument(_flag(key), help=argparse.SUPPRESS if hidden else about, **parsing)


def flags_given(arguments: argparse.Namespace) -> list[str]:
    return [_flag(key) for key in _OPTIONS if getattr(arguments, key) is not None]


def require_autoregression(result: type, what: str) -> None:
    if not issubclass(result, AutoregressiveFit):
        hint = " For another model, use 'jaxsur predict FIT.nc --steps N'." * (what == "--forecast")
        raise SpecificationError(f"{what} is for model bvar. Leave it out.{hint}")


def plot_files(name: str | None, keys: list[str]) -> dict[str, str]:
    """The file of each plot. If there are several, each one's key goes before the ending."""
    if name is None:
        return {}
    stem, ending = os.path.splitext(name)
    if ending.lower() not in _IMAGES:
        raise SpecificationError(f"--plot {name} must end in one of {', '.join(_IMAGES)}.")
    return {key: f"{stem}-{key}{ending}" if len(keys) > 1 else name for key in keys}


def write_plot(plot: Callable[[], Any], name: str) -> None:
    figure = plot()
    with atomic_path(os.path.expanduser(name)) as path:
        figure.savefig(path, format=name.rpartition(".")[2].lower(), dpi=150)


class Dynamics:
    """The tables that flags ask for. Each is computed once, for its text and its plot."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        values = {key: value for key in _OPTIONS if (value := getattr(arguments, key)) is not None}
        self._asked = {key: values[key] for key in _TABLES if key in values}
        for key, tables in _NEEDS.items():
            if key in values and not self._asked.keys() & tables:
                raise SpecificationError(
                    f"{_flag(key)} needs {' or '.join(map(_flag, tables))}. Add that."
                )
        for key, steps in self._asked.items():
            if steps is not True:
                whole(_flag(key), steps, int(key != "responses"))
        self.flags = [_flag(key) for key in self._asked]
        self._shocks, self._given = _assumptions.shocks(arguments), _assumptions.given(arguments)
        self._start, self._format = arguments.evaluate_from, arguments.format
        self._files = plot_files(arguments.plot, [k for k in _NEEDS["plot"] if k in self._asked])
        self._plots: dict[str, Callable[[], Any]] = {}

    @property
    def outputs(self) -> list[tuple[str, str]]:
        return [("--plot", name) for name in self._files.values()]

    def check(self, design: Design, result: type) -> None:
        """Find a misspelt name before the sampling, not after it."""
        for flag in self.flags:
            require_autoregression(result, flag)
        if self._asked.keys() & _BY_SHOCK:
            signs, zeros, horizon = map(self._shocks.get, ("signs", "zeros", "horizon"))
            parse_shocks(signs, zeros, horizon, design.labels)
            for key in ("order", "cumulative"):
                if not isinstance(value := self._shocks.get(key), bool):
                    positions_of(key, names(key, value), design)
        if "forecast" in self._asked:
            read_paths(self._given, design, pd.RangeIndex(self._asked["forecast"]))

    def sections(self, fit: Any, levels: tuple[float, ...]) -> Iterator[Section]:
        for key, steps in self._asked.items():
            if key in _BY_SHOCK:
                effects = self._by_shock(fit, key)
                self._plots[key] = effects.plot
                yield self._section(key, _BY_SHOCK[key], effects.summary(levels), *effects.notes)
            elif key == "forecast":
                table = fit.forecast(steps, given=self._given).summary(levels)
                self._plots[key] = partial(fit.plot_forecast, steps, given=self._given)
                title = f"Forecast, given {', '.join(self._given)}" if self._given else "Forecast"
                yield self._section(key, title, table)
            elif key == "compare_lags":
                yield self._section(key, "Lags", fit.model.compare_lags(seed=fit.seed))
            else:
                scores = fit.model.evaluate_forecasts(self._start, steps, seed=fit.seed)
                self._plots[key] = scores.plot
                yield Section(key, scores.summary(), str(scores))

    def files(self) -> Iterator[_files.Output]:
        """The plots of the sections that have been made by the time that this is read."""
        for key, name in self._files.items():
            if key in self._plots:
                yield name, partial(write_plot, self._plots[key])

    def _by_shock(self, fit: Any, key: str) -> Any:
        if key == "historical_decomposition":
            options = {name: value for name, value in self._shocks.items() if name != "cumulative"}
            return fit.historical_decomposition(**options)
        method = fit.impulse_responses if key == "responses" else fit.variance_decomposition
        return method(self._asked[key], **self._shocks)

    def _section(self, key: str, title: str, table: pd.DataFrame, *notes: str) -> Section:
        if self._format != "table":  # which prints them itself
            for note in notes:
                say("note", note)
        return Section(key, table, "\n".join([title, table_text(table, "table"), *notes]))
