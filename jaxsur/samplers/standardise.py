"""The coordinates that samplers work in, free of the data's units and collinearity.

With X_j = Q_j R_j, the least-squares estimate b_j and its residuals e_j of size s_j,

    β_j = b_j + s_j R_j⁻¹ δ_j,    u_j / s_j = e_j / s_j - Q_j δ_j,

so that δ is near a standard normal and no draw touches the n rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array


def trailing(array: Array, like: Array) -> Array:
    """`array` with an axis of length one for each axis of `like` (k, ...) after its first."""
    return array.reshape(array.shape + (1,) * (like.ndim - 1))


class Units(NamedTuple):
    """The way back to the data's units."""

    centre: Array  # (K,)
    transform: Array  # (K, K), block diagonal
    scale: Array  # (m,)

    def beta(self, delta: Array) -> Array:
        return trailing(self.centre, delta) + self.transform @ delta

    def omega(self, standard: Array) -> Array:
        return trailing(self.scale[:, None] * self.scale, standard[0]) * standard


@dataclass(frozen=True, eq=False)
class Standardised:
    """A system's data in standard coordinates; p is the most regressors that an equation has."""

    n: int
    sizes: tuple[int, ...]  # p_j
    columns: np.ndarray  # (m, p + 1, rows): Q_j', rows of zeros, then e_j' / s_j
    units: Units

    @property
    def equations(self) -> np.ndarray:
        """The equation of each coefficient, (K,)."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def positions(self) -> np.ndarray:
        """Where each coefficient lies in a flattened (m, p + 1) array, (K,)."""
        used = np.arange(self.columns.shape[1]) < np.array(self.sizes)[:, None]
        return np.flatnonzero(used)


def standardise(y: np.ndarray, xs: Sequence[np.ndarray], n: int) -> Standardised:
    """Standardise y (rows, m) and xs, which may be a rotation of the n rows to fewer."""
    sizes = tuple(x.shape[1] for x in xs)
    m, total = len(xs), sum(sizes)
    columns = np.zeros((m, max(sizes) + 1, len(y)))
    centre, transform, scale = np.zeros(total), np.zeros((total, total)), np.zeros(m)
    for j, (x, end) in enumerate(zip(xs, np.cumsum(sizes), strict=True)):
        q, r = np.linalg.qr(x)
        projection = q.T @ y[:, j]
        residuals = y[:, j] - q @ projection
        scale[j] = np.hypot.reduce(residuals) / np.sqrt(n - sizes[j])
        columns[j, : sizes[j]], columns[j, -1] = q.T, residuals / scale[j]
        block = slice(end - sizes[j], end)
        centre[block] = np.linalg.solve(r, projection)
        transform[block, block] = np.linalg.inv(r) * scale[j]
    return Standardised(n, sizes, columns, Units(centre, transform, scale))  # type: ignore[arg-type]
