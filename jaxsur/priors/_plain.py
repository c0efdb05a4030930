"""Priors and error models as plain data that JSON and TOML can hold, and back."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsur import noise, priors
from jaxsur.errors import JaxsurError, SpecificationError, _suggest
from jaxsur.priors._base import given
from jaxsur.priors._values import Labelled
from jaxsur.spec.arguments import choice

_PACKAGES = {"prior": priors, "noise": noise}
_NO_FUNCTIONS = (
    "A Custom prior is a Python function, which a file cannot hold. "
    "Build that model in Python, with prior=priors.Custom(...)."
)


def to_plain(value: Any) -> dict[str, Any]:
    """A prior or an error model as `{"type": its class's name, argument: value, ...}`."""
    if isinstance(value, priors.Custom):
        raise SpecificationError(_NO_FUNCTIONS)
    return {"type": type(value).__name__, **encode(given(value))}


def from_plain(kind: str, plain: object) -> Any:
    """The "prior" or "noise" that `to_plain` describes. A bare name has all its defaults."""
    package = _PACKAGES[kind]
    exports = {name.lower(): getattr(package, name) for name in package.__all__}
    classes = {name: each for name, each in exports.items() if not inspect.isabstract(each)}
    plain = {"type": plain} if isinstance(plain, str) else plain
    if not isinstance(plain, Mapping) or not isinstance(plain.get("type"), str):
        offered = [name for name in classes if name != "custom"]
        raise SpecificationError(f"The {kind} needs a 'type', one of {', '.join(offered)}.")
    chosen = classes[choice(kind, plain["type"].lower(), classes)]
    if chosen is priors.Custom:
        raise SpecificationError(_NO_FUNCTIONS)
    where, parameters = f"The {kind} {chosen.__name__}", inspect.signature(chosen).parameters
    arguments = {name: _decode(name, item) for name, item in plain.items() if name != "type"}
    for name in arguments:
        if name not in parameters:
            hint = _suggest(name, parameters, "keys") if parameters else "It takes none."
            raise SpecificationError(f"{where} has no key {name!r}. {hint}")
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise SpecificationError(f"{where} needs the key {name!r}.")
    try:
        return chosen(**arguments)
    except JaxsurError:
        raise
    except (TypeError, ValueError) as error:  # NumPy's, for lists of uneven lengths
        raise SpecificationError(f"{where} has a value of the wrong shape: {error}") from None


def encode(value: Any) -> Any:
    if isinstance(value, Labelled):
        return {"names": list(value.names), "rows": encode(value.rows)}
    if isinstance(value, Mapping):
        return {name: encode(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return "inf" if value == math.inf else value


def _decode(name: str, value: Any) -> Any:
    if name == "sd":  # the one argument that may be infinite, for which JSON has no number
        if isinstance(value, Mapping):
            return {key: _decode(name, item) for key, item in value.items()}
        if isinstance(value, list):
            return [_decode(name, item) for item in value]
        return math.inf if isinstance(value, str) and value == "inf" else value
    if isinstance(value, Mapping) and isinstance(value.get("names"), list):
        names, rows = value["names"], value.get("rows")
        if (
            set(value) != {"names", "rows"}
            or not all(isinstance(each, str) for each in names)
            or not isinstance(rows, list)
            or [isinstance(row, list) and len(row) for row in rows] != [len(names)] * len(names)
        ):
            raise SpecificationError(
                f"{name} as a named matrix needs 'names', and 'rows' with one row and column each."
            )
        return pd.DataFrame(rows, index=names, columns=names)
    return value
