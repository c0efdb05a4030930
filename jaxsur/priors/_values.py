"""The numbers that users give to priors: checked, frozen and matched to coefficients."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsur._words import counted
from jaxsur.errors import SpecificationError, _suggest
from jaxsur.spec.arguments import real
from jaxsur.spec.design import Design

# One number for all, one for each in order, or some by name.
Values = ArrayLike | Mapping[str, float]

_ROUNDING = 1e-10


class Named(Mapping[str, float]):
    """A mapping that cannot change, and that can be hashed and pickled."""

    def __init__(self, items: Mapping[str, float]) -> None:
        self._items = dict(items)

    def __getitem__(self, name: str) -> float:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


@dataclass(frozen=True)
class Labelled:
    """A matrix whose rows and columns have names, from a DataFrame."""

    names: tuple[str, ...]
    rows: tuple[tuple[float, ...], ...]

    def __len__(self) -> int:
        return len(self.rows)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.rows, dtype)


positive_number: Callable[[str, Any], Any] = partial(real, above=0)


def freeze_fields(instance: Any, **checks: Callable[[str, Any], Any]) -> None:
    """Replace the named fields of a new, frozen dataclass by `check(name, value)`.

    A field whose default is None may stay None.
    """
    for field in fields(instance):
        value = getattr(instance, field.name)
        if field.name in checks and (value is not None or field.default is not None):
            object.__setattr__(instance, field.name, checks[field.name](field.name, value))


def freeze(
    name: str, value: Any, *, positive: bool = False, infinite: bool = False, axes: int = 1
) -> Any:
    """A copy that cannot change: a float, nested tuples with at most `axes` axes, or `Named`."""
    if isinstance(value, pd.Series) and not pd.api.types.is_integer_dtype(value.index):
        if value.index.has_duplicates:
            raise SpecificationError(f"{name} has repeated names; give each once.")
        value = value.to_dict()
    if isinstance(value, Mapping) and axes:
        options: dict[str, Any] = {"positive": positive, "infinite": infinite, "axes": 0}
        return Named({str(k): freeze(f"{name}[{k!r}]", v, **options) for k, v in value.items()})
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > axes or not array.size:
        kinds = ("a number", "a number, a sequence or a mapping", "a number, a vector or a matrix")
        raise SpecificationError(f"{name} must be {kinds[axes]}, not {value!r}.")
    array = array.astype(float)
    if (bad := ~(np.isfinite(array) | (infinite & (array == np.inf)))).any():
        raise SpecificationError(f"{name} must be finite, but it holds {array[bad][0]}.")
    if positive and (array <= 0).any():
        raise SpecificationError(f"{name} must be positive, but it holds {array.min():g}.")
    return _tuples(array.tolist())


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def freeze_matrix(name: str, value: Any, *, singular: bool = False) -> Any:
    """As `freeze`, for a definite matrix or its diagonal; semidefinite if `singular`."""
    if isinstance(value, pd.DataFrame) and not pd.api.types.is_integer_dtype(value.index):
        if value.index.has_duplicates or not value.index.equals(value.columns):
            raise SpecificationError(f"{name} must name its rows and columns alike, each once.")
        rows = freeze_matrix(name, value.to_numpy(), singular=singular)
        return Labelled(tuple(map(str, value.index)), rows)
    frozen = freeze(name, value, axes=2)
    array = np.array(list(frozen.values()) if isinstance(frozen, Mapping) else frozen)
    kind = "positive semidefinite" if singular else "positive definite"
    if array.ndim < 2:
        if (array < 0).any() or not (singular or array.all()):
            least = "zero or more" if singular else "positive"
            raise SpecificationError(f"{name} must be {least}, but it holds {array.min():g}.")
        return frozen
    if len(array) != array.shape[1]:
        raise SpecificationError(f"{name} must be a square matrix, not of shape {array.shape}.")
    size = np.sqrt(np.abs(np.where(np.diag(array) == 0, 1, np.diag(array))))
    unit = array / size / size[:, None]
    if np.abs(unit - unit.T).max() > 1e-6:
        raise SpecificationError(f"{name} must be a symmetric matrix.")
    if np.linalg.eigvalsh(unit + unit.T)[0] < (-_ROUNDING if singular else 1e-14):
        raise SpecificationError(f"{name} must be {kind}; check its entries.")
    return _tuples(((array + array.T) / 2).tolist())


def positions(name: str, key: str, design: Design) -> list[int]:
    """The coefficient called `label[term]`, or those of a bare term in every equation."""
    names = design.coefficient_names
    if key in names:
        return [names.index(key)]
    terms = [term for equation in design.terms for term in equation]
    if found := [k for k, term in enumerate(terms) if term == key]:
        return found
    known = [*names, *dict.fromkeys(terms)]
    raise SpecificationError(f"{name} names no coefficient {key!r}. {_suggest(key, known)}")


def over_coefficients(name: str, value: Any, design: Design, default: ArrayLike) -> np.ndarray:
    """A frozen value as a (K,) array. A full name overrules a bare term; the rest get `default`."""
    names = design.coefficient_names
    if not isinstance(value, Mapping):
        return _in_order(name, value, len(names), "coefficients")
    result = np.full(len(names), default, float)
    for key in sorted(value, key=lambda key: key in names):
        result[positions(name, key, design)] = value[key]
    return result


def over_labels(name: str, value: Any, labels: Sequence[str], noun: str) -> np.ndarray:
    """A frozen value as one number a label. A mapping must name them all; `noun` is plural."""
    if not isinstance(value, Mapping):
        return _in_order(name, value, len(labels), noun)
    if unknown := [key for key in value if key not in labels]:
        hint = _suggest(unknown[0], dict.fromkeys(labels))
        raise SpecificationError(f"{name} names {unknown[0]!r}, none of the {noun}. {hint}")
    if missing := [label for label in labels if label not in value]:
        what = "equation " if noun == "equations" else ""
        raise SpecificationError(f"{name} has no value for {what}{missing[0]!r}; add one.")
    return np.array([value[label] for label in labels])


def matrix_over_labels(name: str, value: Any, labels: Sequence[str], noun: str) -> np.ndarray:
    """A frozen matrix, or its diagonal, with a row and a column for each label."""
    if is_matrix(value):
        return square(name, value, len(labels), noun, labels)
    return np.diag(over_labels(name, value, labels, noun))


def matrix_over_coefficients(name: str, value: Any, design: Design, default: float) -> np.ndarray:
    """A frozen matrix, or its diagonal as in `over_coefficients`, as a (K, K) array."""
    if isinstance(value, Mapping):
        return np.diag(over_coefficients(name, value, design, default))
    return matrix_over_labels(name, value, design.coefficient_names, "coefficients")


def _in_order(name: str, value: Any, count: int, noun: str) -> np.ndarray:
    if np.ndim(value) and np.shape(value) != (count,):
        raise SpecificationError(
            f"{name} has {counted(len(value), 'value')}, but the model has {count} {noun}. Give "
            "one for each, one for all, or a mapping by name."
        )
    return np.full(count, value, float)


def is_matrix(value: Any) -> bool:
    return not isinstance(value, Mapping) and np.ndim(value) == 2


def square(name: str, value: Any, count: int, noun: str, names: Sequence[str] = ()) -> np.ndarray:
    """A frozen matrix with `count` rows and columns; in the order of `names`, if it has names."""
    if len(value) != count:
        raise SpecificationError(
            f"{name} is {len(value)} x {len(value)}, but the model has {count} {noun}. "
            "Give a row and a column for each, in order."
        )
    if not (names and isinstance(value, Labelled)):
        return np.array(value)
    if unknown := [key for key in value.names if key not in names]:
        hint = _suggest(unknown[0], names)
        raise SpecificationError(f"{name} names {unknown[0]!r}, none of the {noun}. {hint}")
    order = [value.names.index(key) for key in names]
    return np.array(value)[np.ix_(order, order)]


def describe(value: Any) -> str:
    """A frozen value in a few characters."""
    if isinstance(value, Mapping):
        items = ", ".join(f"{key}: {number:g}" for key, number in value.items())
        return f"{{{items}}}" if len(items) <= 60 else f"{len(value)} by name"
    if is_matrix(value):
        return f"{len(value)} x {len(value)} matrix"
    if np.ndim(value) == 0:
        return f"{value:g}"
    return f"[{', '.join(map(describe, value))}]" if len(value) <= 6 else f"{len(value)} values"
