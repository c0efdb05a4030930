"""The coordinates that samplers work in, free of the data's units and collinearity.

With X_j = Q_j R_j, the least-squares estimate b_j and its residuals e_j of standard error s_j,

    β_j = b_j + s_j R_j⁻¹ δ_j,    u_j / s_j = e_j / s_j - Q_j δ_j,

so that δ is near a standard normal and no draw touches the n rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array

# A NumPy array while a sampler is set up, and a JAX array inside its programs.
Arrays = Any
_DEPENDENT = 1e-12  # a singular value of columns of length one


def trailing(array: Array, like: Array) -> Array:
    """`array` with an axis of length one for each axis of `like` (k, ...) after its first."""
    return array.reshape(array.shape + (1,) * (like.ndim - 1))


class Units(NamedTuple):
    """The data's units: β = centre + transform · δ, and Ω = diag(s) Ω* diag(s) for s = scale."""

    centre: Arrays  # (K,)
    transform: Arrays  # (K, K), block diagonal
    scale: Arrays  # (m,)

    def beta(self, delta: Arrays) -> Arrays:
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


def standardise(
    y: np.ndarray, xs: Sequence[np.ndarray], n: int, counts: np.ndarray | None = None
) -> Standardised:
    """Standardise y (rows, m) and xs, which may be a rotation of the n rows to fewer.

    `counts` are the rows that each equation observes. Collinear regressors leave zeros in Q_j.
    """
    sizes = tuple(x.shape[1] for x in xs)
    m, total = len(xs), sum(sizes)
    columns = np.zeros((m, max(sizes) + 1, len(y)))
    centre, transform, scale = np.zeros(total), np.zeros((total, total)), np.zeros(m)
    for j, (x, end) in enumerate(zip(xs, np.cumsum(sizes), strict=True)):
        q, inverse = _orthonormalise(x)
        projection = q.T @ y[:, j]
        residuals = y[:, j] - q @ projection
        rows = n if counts is None else counts[j]
        # With no degrees of freedom the fit is exact, and the response sets the scale.
        df = rows - np.count_nonzero(q.any(axis=0))
        size = np.hypot.reduce(residuals if df > 0 else y[:, j])
        scale[j] = size / np.sqrt(df if df > 0 else rows)
        columns[j, : sizes[j]], columns[j, -1] = q.T, residuals / scale[j]
        block = slice(end - sizes[j], end)
        centre[block], transform[block, block] = inverse @ projection, inverse * scale[j]
    return Standardised(n, sizes, columns, Units(centre, transform, scale))


def in_units(y: np.ndarray, xs: Sequence[np.ndarray], n: int, units: Units) -> Standardised:
    """Other data in given coordinates, in which their Q_j are not orthonormal."""
    sizes = tuple(x.shape[1] for x in xs)
    columns = np.zeros((len(xs), max(sizes) + 1, len(y)))
    for j, (x, end) in enumerate(zip(xs, np.cumsum(sizes), strict=True)):
        block = slice(end - sizes[j], end)
        columns[j, : sizes[j]] = (x @ units.transform[block, block]).T
        columns[j, -1] = y[:, j] - x @ units.centre[block]
    return Standardised(n, sizes, columns / units.scale[:, None, None], units)


def _orthonormalise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q, whose columns are orthonormal or zero, and an invertible T with x · T = Q."""
    lengths = np.hypot.reduce(x, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    q, r = np.linalg.qr(x / lengths)
    left, singular, right = np.linalg.svd(r)
    rank = np.count_nonzero(singular > _DEPENDENT)
    if rank == len(lengths):
        return q, np.triu(np.linalg.inv(r)) / lengths[:, None]
    basis = np.zeros_like(x)
    basis[:, :rank] = q @ left[:, :rank]
    right[:rank] /= singular[:rank, None]
    return basis, right.T / lengths[:, None]
