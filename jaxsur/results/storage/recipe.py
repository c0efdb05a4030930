"""The public call that built a model, kept so that a saved fit can make it again."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import cache, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from jaxsur.priors import Custom
from jaxsur.priors._plain import encode, to_plain
from jaxsur.spec.clusters import Snapshot
from jaxsur.spec.design import Design
from jaxsur.spec.origin import file_of
from jaxsur.spec.table import Table

Constructor = TypeVar("Constructor", bound=Callable[..., Any])


class Recipe(NamedTuple):
    constructor: str  # such as "SUR" or "TVP.from_panel"
    arguments: dict[str, Any]  # all but the data, with defaults filled in
    # The columns that the model reads, and their row labels. Arrays are in the design already.
    columns: dict[str, Any] | None = None
    rows: pd.Index | None = None
    snapshot: Snapshot | None = None  # the whole table, which is never saved
    file: str | None = None  # the name of the file that the table was read from

    def plain_arguments(self) -> dict[str, Any]:
        """The arguments, with the prior and the error model as in a spec file."""
        return {
            name: describe(value) if name in ("prior", "noise") else value
            for name, value in self.arguments.items()
        }


def describe(value: Any) -> Mapping[str, Any]:
    """A prior or an error model with every argument, so that a new default cannot change it."""
    if isinstance(value, Mapping):
        return value
    given = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    if isinstance(value, Custom):
        given["log_density"] = getattr(value.log_density, "__name__", "a function")
        return {"type": "Custom", **encode(given)}
    return {"type": type(value).__name__, **dict.fromkeys(given), **to_plain(value)}


def recorded(constructor: Constructor) -> Constructor:
    """Make a model's `__init__`, or a class method that builds one, leave its `_recipe`."""
    name = constructor.__qualname__.removesuffix(".__init__")
    signature = inspect.signature(constructor)

    @wraps(constructor)
    def build(owner: Any, /, *given: Any, **options: Any) -> Any:
        kind = owner if isinstance(owner, type) else type(owner)
        lists = _lists(constructor, kind)
        by_place = dict(enumerate(list(signature.parameters)[1:]))
        given = tuple(_read(v) if by_place.get(i) in lists else v for i, v in enumerate(given))
        options |= {key: _read(options[key]) for key in options.keys() & lists}
        result = constructor(owner, *given, **options)
        model = owner if result is None else result
        bound = signature.bind(owner, *given, **options)
        bound.apply_defaults()
        arguments = dict(list(bound.arguments.items())[1:])
        if (further := arguments.pop("options", None)) is not None:
            _, *taken = inspect.signature(model._prepare).parameters.values()
            arguments |= {each.name: each.default for each in taken} | further
        model._recipe = _recipe(name, arguments, model)
        return result

    return cast(Constructor, build)


@cache
def _lists(constructor: Callable[..., Any], kind: Any) -> set[str]:
    """The arguments that take any iterable of names or dates, even one that is read only once."""
    declared = inspect.get_annotations(kind._prepare) | inspect.get_annotations(constructor)
    texts = {name for name, annotation in declared.items() if "Iterable[str]" in str(annotation)}
    return texts | {"volatility"}


def _read(value: Any) -> Any:
    kept = not isinstance(value, Iterable) or isinstance(value, str | list | Mapping)
    return value if kept else tuple(value)


def _recipe(name: str, arguments: dict[str, Any], model: Any) -> Recipe:
    design, data = model._design, arguments.get("data")
    left_out = ("data", "prior", "noise", *(("y", "xs", "weights") if data is None else ()))
    kept = {key: _frozen(value) for key, value in arguments.items() if key not in left_out}
    kept |= {"prior": model._prior} | ({"noise": model._noise} if "noise" in arguments else {})
    if data is None:
        return Recipe(name, kept)
    table = Table(data)
    named = [kept.get("entity"), kept.get("time")]
    named += [kept["weights"]] if isinstance(kept.get("weights"), str) else []
    used = {*design.columns, *(str(each) for each in named if each is not None)}
    held = _held(design)
    columns = {key: _own(table.raw(key), held.get(key)) for key in table.columns if key in used}
    snapshot = Snapshot.of(data, kept.get("time"), used)
    return Recipe(name, kept, columns, table.index.copy(deep=True), snapshot, file_of(data))


def _frozen(value: Any) -> Any:
    """A copy that later changes to the caller's object do not reach."""
    if isinstance(value, Mapping):
        return {key: _frozen(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_frozen, value))
    if isinstance(value, str | np.generic):
        return value
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.copy(deep=True)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.float64), np.nan)
    if hasattr(value, "__array__"):
        return np.asarray(value).copy()
    return [_frozen(item) for item in value] if isinstance(value, Iterable) else value


def _held(design: Design) -> dict[str, np.ndarray]:
    held = dict(zip(design.responses, design.y.T, strict=True))
    for terms, x in zip(design.terms, design.xs, strict=True):
        held.update(zip(terms, x.T, strict=True))
    return held


def _own(column: pd.Series, held: np.ndarray | None) -> Any:
    """A copy of a column, unless the design has one already."""
    if held is not None and column.dtype == np.float64 and np.array_equal(column, held):
        return held
    return column.copy(deep=True)
