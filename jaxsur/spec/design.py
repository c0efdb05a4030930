"""A system of equations as plain arrays, and its reduction to a few rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from formulaic import ModelSpec

_BLOCK_BYTES = 2**21
_THREADED_SIZE = 8192  # BLAS keeps smaller matrices on one thread by itself


class Compressed(NamedTuple):
    """The data rotated to at most K + m + 1 rows; all inner products are preserved."""

    y: np.ndarray  # (rows, m)
    xs: tuple[np.ndarray, ...]  # m of (rows, p_j)
    constant: np.ndarray  # (rows,), the image of a column of ones


@dataclass(frozen=True, eq=False)
class Design:
    """Responses and regressors on the n rows that the model uses: finite, float64, read-only."""

    labels: tuple[str, ...]
    responses: tuple[str, ...]
    terms: tuple[tuple[str, ...], ...]
    y: np.ndarray  # (n, m)
    xs: tuple[np.ndarray, ...]  # m of (n, p_j)
    index: pd.Index  # row labels; the times of a panel
    dropped: int = 0  # rows lost to missing values
    # One for each equation; empty for a design made from arrays.
    formulas: tuple[str, ...] = ()
    response_specs: tuple["ModelSpec", ...] = ()
    regressor_specs: tuple["ModelSpec", ...] = ()  # fitted: they hold centres, knots and levels
    # The columns that identify a row of a panel.
    entity: str | None = None
    time: str | None = None

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        pairs = zip(self.labels, self.terms, strict=True)
        return tuple(f"{label}[{term}]" for label, terms in pairs for term in terms)

    @cached_property
    def compressed(self) -> Compressed:
        """The triangular factor of [X_1 ... X_m, Y, 1], built a block of rows at a time.

        Unlike cross-products, Householder QR does not square the condition number.
        """
        n = len(self.y)
        # Equations that share a matrix are factorised once.
        distinct = {id(x): x for x in self.xs}
        parts = [*distinct.values(), self.y, np.broadcast_to(1.0, (n, 1))]
        *xs, y, constant = np.split(
            _triangular_factor(parts), np.cumsum([part.shape[1] for part in parts[:-1]]), axis=1
        )
        rotated = dict(zip(distinct, xs, strict=True))
        return Compressed(y, tuple(rotated[id(x)] for x in self.xs), constant[:, 0])


def _triangular_factor(parts: list[np.ndarray]) -> np.ndarray:
    """R of the QR factorisation of `parts` side by side, or the parts if they have few rows."""
    n, width = len(parts[0]), sum(part.shape[1] for part in parts)
    if n <= width:
        return np.hstack(parts)
    if n * width <= _THREADED_SIZE:
        return np.asarray(np.linalg.qr(np.hstack(parts), mode="r"))
    from scipy.linalg.lapack import dgeqrt
    from threadpoolctl import threadpool_limits

    step = max(4 * width, _BLOCK_BYTES // (8 * width))
    factor = np.empty((0, width))
    # On a busy machine BLAS's threads wait for one another at every column, which is far slower.
    with threadpool_limits(1, "blas"):
        for start in range(0, n, step):
            rows = [part[start : start + step] for part in parts]
            block = np.empty((len(factor) + len(rows[0]), width), order="F")
            block[: len(factor)] = factor
            np.concatenate(rows, axis=1, out=block[len(factor) :])
            factor = np.triu(dgeqrt(min(width, 32), block, overwrite_a=True)[0][:width])
    return factor
