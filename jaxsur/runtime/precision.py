"""Draws in float32, which are allowed only once their error has been measured.

The variates of both precisions come from the same leading bits. The same key therefore gives the
same draw but for rounding, and the gap between the two is the error of float32.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsur.errors import SamplingError

LARGEST_ERROR = 0.01  # in posterior standard deviations, or of a log weight
STATISTIC = "float32_error"
# Rounding can turn a rare rejection into an acceptance, which makes another draw as good.
_SHARE_COMPARED = 0.9


def narrow(tree: Any) -> Any:
    """Arrays of 64-bit numbers as 32-bit ones. What overflows is found by `rounding_error`."""
    halves = {"float64": np.float32, "int64": np.int32, "uint64": np.uint32}

    def one(leaf: Any) -> Any:
        half = halves.get(str(getattr(leaf, "dtype", "")))
        return leaf if half is None else leaf.astype(half)

    with np.errstate(over="ignore"):
        return jax.tree.map(one, tree)


def rounding_error(double: Mapping[str, np.ndarray], single: Mapping[str, np.ndarray]) -> float:
    """The worst gap between the same draws (..., draws) in two precisions, if it is tolerable."""
    errors = {name: _error_of(double, single, name) for name in double if name[0] != "_"}
    name = max(errors, key=errors.__getitem__)
    if errors[name] <= LARGEST_ERROR:
        return errors[name]
    unit = "" if name == "log_weight" else " posterior standard deviations"
    what = "the log weights" if name == "log_weight" else name
    cause = f"rounding moves {what} by {errors[name]:.2g}{unit}, and {LARGEST_ERROR} is allowed"
    if np.isinf(errors[name]):
        cause = f"its range or its digits do not suffice for {what}"
    raise SamplingError(
        f"float32 is unsafe for this model: {cause}. Very many rows, nearly collinear errors and "
        "data of extreme size or far from zero all do this. Use dtype='float64'."
    )


def _error_of(double: Mapping[str, Any], single: Mapping[str, Any], name: str) -> float:
    """A high quantile of |single - double|, in standard deviations unless of the log weights."""
    counted = np.isfinite(double["log_weight"]) if "log_weight" in double else slice(None)
    exact, rounded = (np.asarray(each[name][..., counted], float) for each in (double, single))
    if not exact.size:
        return 0.0
    with np.errstate(all="ignore"):
        gaps = rounded - exact
        if name == "log_weight":
            gaps -= np.median(gaps)
        else:
            sd = np.subtract(*np.quantile(exact, [0.84, 0.16], axis=-1)) / 2
            sd = np.where(sd > 0, sd, exact.std(-1))
            # A constant, such as a restricted coefficient, may lose the digits that float32 lacks.
            size = np.abs(exact).max(-1)
            gaps /= np.where(sd > 1e-12 * size, sd, size + 1e-300)[..., None]
        gaps = np.where(np.isnan(gaps), np.inf, np.abs(gaps))
        return float(np.quantile(gaps, _SHARE_COMPARED, axis=-1, method="higher").max())
