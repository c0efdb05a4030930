"""Checks of the scalars that users pass."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np

from jaxsur.errors import SpecificationError, _suggest


def whole(name: str, value: object, least: int) -> int:
    """`value` as an integer of at least `least`. A float such as 1e6 counts."""
    integral = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not integral or int(value) < least:  # type: ignore[call-overload]
        raise SpecificationError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def real(name: str, value: object, above: float | None = None) -> float:
    """`value` as a finite float, greater than `above` if that is given."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise SpecificationError(f"{name} must be a finite number, not {value!r}.")
    if above is not None and value <= above:
        raise SpecificationError(f"{name} must be greater than {above:g}, not {value!r}.")
    return float(value)


def flag(name: str, value: object) -> bool:
    """`value`, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise SpecificationError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    """`value`, which must be one of the options."""
    if not isinstance(value, str) or value not in options:
        raise SpecificationError(f"Unknown {name} {value!r}. {_suggest(value, options, 'choices')}")
    return value
