"""Checks on what a user's function of the parameters returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError


def named_draws(result: Any, count: int) -> dict[str, np.ndarray]:
    """An array (count,) or (count, k), or a mapping of them, as finite vectors by name."""
    named = {}
    for key, value in (result if isinstance(result, Mapping) else {"value": result}).items():
        try:
            array = np.asarray(value)
        except ValueError:  # ragged
            array = np.asarray(value, object)
        if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or len(array) != count:
            raise SpecificationError(
                f"derive: {key!r} has shape {array.shape} and type {array.dtype}. Return one real "
                f"number or truth value a draw, as an array ({count},) or ({count}, k), or a dict "
                "of such arrays."
            )
        if bad := np.count_nonzero(~np.isfinite(array).reshape(count, array[0].size).all(axis=1)):
            raise SpecificationError(
                f"derive: {key!r} is NaN or infinite in {bad:,} of {count:,} draws. Define it for "
                "every draw; look for a division by zero, or the log or root of a negative number."
            )
        if array.ndim == 1:
            named[str(key)] = array
        else:
            named.update({f"{key}[{j}]": column for j, column in enumerate(array.T)})
    if not named:
        raise SpecificationError("derive: the function returned no values to summarise.")
    return named
