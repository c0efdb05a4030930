"""A system of equations as plain arrays, and its reduction to a few rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from formulaic import ModelSpec

_BLOCK_BYTES = 2**22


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
        n, m = self.y.shape
        edges = np.cumsum([x.shape[1] for x in self.xs])
        width = int(edges[-1]) + m + 1
        step = max(4 * width, _BLOCK_BYTES // (8 * width))
        factor = np.empty((0, width))
        for start in range(0, n, step):
            parts = [part[start : start + step] for part in (*self.xs, self.y)]
            block = np.hstack([*parts, np.ones((len(parts[0]), 1))])
            factor = np.vstack([factor, block])
            if len(factor) > width:
                factor = np.linalg.qr(factor, mode="r")
        *xs, rest = np.split(factor, edges, axis=1)
        return Compressed(rest[:, :m], tuple(xs), rest[:, m])
