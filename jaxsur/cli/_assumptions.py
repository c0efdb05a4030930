"""What identifies a VAR's shocks and what its forecast is given, from flags and from a spec."""

import argparse
import re
from collections.abc import Mapping
from typing import Any

from jaxsur.errors import SpecificationError, _suggest
from jaxsur.spec.toml import check_plain, read_toml

_KEYS = ("order", "long_run", "signs", "zeros", "horizon", "cumulative", "rotations")
SHOCK_FLAGS = ("order", "long_run", "sign", "horizon", "cumulative", "rotations")
_SIGN = re.compile(r"([^:]+):(.+)([<>=])\s*0(?:\s+at\s+(.+))?")
_MARKS = {">": "+", "<": "-", "=": "0"}


def add_spec(parser: argparse.ArgumentParser) -> None:
    """For a command on a saved fit, which has its model already."""
    parser.add_argument("--spec", metavar="MODEL.toml", help="use its [shocks] and [given] alone")


def take_tables(arguments: argparse.Namespace, settings: dict[str, Any]) -> None:
    """Move a spec's [shocks] and [given] into `arguments`."""
    arguments.tables = {key: settings.pop(key) for key in ("shocks", "given") if key in settings}
    for key, table in arguments.tables.items():
        if not isinstance(table, Mapping):
            raise SpecificationError(f"{key!r} must be a table: [{key}], and then its lines.")
    for key in arguments.tables.get("shocks", ()):
        if key not in _KEYS:
            hint = _suggest(key[:60], _KEYS, "keys")
            raise SpecificationError(f"[shocks] has no key {key[:60]!r}. {hint}")


def read_spec(arguments: argparse.Namespace) -> None:
    if arguments.spec is not None:
        check_plain(settings := read_toml(arguments.spec), "spec")
        take_tables(arguments, settings)
        if not arguments.tables:
            raise SpecificationError(
                f"{arguments.spec} has neither [shocks] nor [given], and a saved fit has its "
                "model already. Add one, or leave out --spec."
            )


def shocks(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options of `impulse_responses`. A flag replaces the key of the same meaning."""
    options = dict(getattr(arguments, "tables", {}).get("shocks", {}))
    for key in SHOCK_FLAGS:
        if key != "sign" and (value := getattr(arguments, key)) is not None:
            options[key] = value
    if arguments.sign:
        options.pop("zeros", None)
        options["signs"] = _from_statements(arguments.sign)
    if "signs" in options:
        options["signs"] = _with_steps(options["signs"])
    return options


def given(arguments: argparse.Namespace) -> dict[str, Any] | None:
    """The paths of a conditional forecast. A flag replaces the spec's path of its variable."""
    paths: dict[str, Any] = {}
    for text in arguments.given or ():
        name, _, path = (part.strip() for part in text.rpartition("="))
        try:
            values = [float(cell.strip() or "nan") for cell in path.split(",")]
        except ValueError:
            name = ""
        if not name:
            raise SpecificationError(
                f"--given {text!r} must have the form 'rate = 1' for all steps, or 'rate = 1,,2' "
                "with a blank for a step that is free."
            )
        if name in paths:
            raise SpecificationError(f"--given names {name!r} twice. Give one path for it.")
        paths[name] = values if len(values) > 1 else values[0]
    return getattr(arguments, "tables", {}).get("given", {}) | paths or None


def _from_statements(texts: list[str]) -> dict[str, dict[str, Any]]:
    """As a spec would have them."""
    signs: dict[str, dict[str, Any]] = {}
    for text in texts:
        if not (found := _SIGN.fullmatch(text.strip())):
            raise SpecificationError(
                f"--sign {text!r} must have the form 'shock: variable > 0', with >, < or =, and "
                "perhaps steps, as in 'money: prices < 0 at 1-4' or 'demand: gdp = 0 at long-run'."
            )
        shock, variable, mark, steps = (part and part.strip() for part in found.groups())
        own = signs.setdefault(shock, {})
        before = own.get(variable, {})
        if isinstance(before, str) or (before and not steps) or steps in before:
            raise SpecificationError(
                f"--sign restricts the response of {variable!r} to {shock!r} twice. Give each "
                "statement steps of its own, as in '= 0 at 0' and '< 0 at 1-4'."
            )
        own[variable] = before | {steps: _MARKS[mark]} if steps else _MARKS[mark]
    return signs


def _with_steps(signs: Any, depth: int = 0) -> Any:
    """Under a shock and a variable the keys are steps, which TOML can hold only as text."""
    if not isinstance(signs, Mapping):
        return signs
    if depth < 2:
        return {key: _with_steps(value, depth + 1) for key, value in signs.items()}
    read = {_steps(key): sign for key, sign in signs.items()}
    if len(read) < len(signs):
        raise SpecificationError(f"The steps {', '.join(map(repr, signs))} repeat. Give each once.")
    return read


def _steps(text: str) -> Any:
    if text == "long-run":
        return text
    if not (found := re.fullmatch(r"(\d{1,4})(?:\s*-\s*(\d{1,4}))?", text)):
        raise SpecificationError(
            f"The steps of a sign are written 0, 1-4 or long-run, not {text[:60]!r}."
        )
    return range(int(found[1]), int(found[2] or found[1]) + 1)
