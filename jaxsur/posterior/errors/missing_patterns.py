"""Rows grouped by their pattern, the set of equations that they observe.

A pattern's covariance is Ω with the identity in place of what it lacks, so that all have one
shape. As elsewhere, any axis of draws comes last.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log
from jaxsur.kernels._small import (
    cholesky_last,
    diagonal_last,
    dot_first,
    outer_last,
    solve_lower_last,
    sum_first,
)


def padded(array: Array, ndim: int) -> Array:
    """`array` with axes of length one added at the end."""
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))


def whiteners(root: Array, masks: Array) -> tuple[Array, Array]:
    """For Ω = root root' and masks (m, P), each pattern's C (m, m, P, ...) and log |C| (P, ...).

    C'C is the inverse of the observed block of Ω, with zeros elsewhere.
    """
    ndim = root.ndim + 1
    identity = padded(jnp.eye(len(root), dtype=root.dtype), ndim)
    both = padded(masks[:, None] & masks, ndim)
    if masks.shape[1] == 1:
        roots = root[:, :, None]  # every equation is observed somewhere, so this one is complete
    else:
        roots = cholesky_last(jnp.where(both, outer_last(root)[:, :, None], identity))
    inverses = solve_lower_last(jnp.broadcast_to(identity, roots.shape), roots)
    return jnp.where(both, inverses, 0), -sum_first(log(diagonal_last(roots)))


class PatternedRows(NamedTuple):
    """Rows of data and the pattern of each. Residuals are W_j v_j, as in `NormalErrors`."""

    columns: Array  # (m, p + 1, R)
    patterns: Array  # (R,)

    def residuals(self, v: Array) -> Array:
        """(m, R, ...) for multipliers v (m, p + 1, ...)."""
        columns = padded(self.columns.swapaxes(0, 1), v.ndim + 1)
        return dot_first(columns, v.swapaxes(0, 1)[:, :, None])

    def by_row(self, values: Array, axis: int) -> Array:
        """Values by pattern along an axis, as values by row, or to be broadcast as such."""
        if values.shape[axis] == 1:
            return values
        return jnp.take(values, self.patterns, axis, mode="clip")

    def whiten(self, whitener: Array, residuals: Array) -> Array:
        """C e for each row, with C as in `whiteners`."""
        return dot_first(self.by_row(whitener, 2).swapaxes(0, 1), residuals[:, None])

    def fill(self, root: Array, whitener: Array, residuals: Array, noise: Array) -> Array:
        """Whole rows of errors, given the observed ones and standard normal noise (m, R, ...).

        With u ~ N(0, Ω), the missing errors given e_o are u_m + Ω_mo Ω_oo⁻¹ (e_o - u_o).
        """
        # Written-out sums would nest, and XLA would compile a copy of each for every term.
        whitened_root = jnp.einsum("ij...,kip...->kjp...", root, whitener)
        gain = jnp.einsum("ij...,kjp...,klp...->ilp...", root, whitened_root, whitener)
        u = jnp.einsum("ij...,jr...->ir...", root, noise)
        return u + (self.by_row(gain, 2) * (residuals - u)).sum(1)


def compress(
    columns: np.ndarray, patterns: np.ndarray, counts: np.ndarray
) -> tuple[PatternedRows, np.ndarray]:
    """Rotate each frequent pattern's rows to m (p + 1), and give its cross-products too.

    Patterns are numbered from the most frequent. Those that are rotated come first, and lose at
    least m rows each, whose imputed cross-products are one Wishart draw.
    """
    m, width, _ = columns.shape
    size = m * width
    frequent = np.count_nonzero(counts >= size + m)
    flat = columns.reshape(size, -1)
    factors = [
        np.transpose(np.linalg.qr(flat[:, patterns == k].T, mode="r")) for k in range(frequent)
    ]
    rest = patterns >= frequent
    rows = PatternedRows(
        np.hstack([*factors, flat[:, rest]]).reshape(m, width, -1),  # type: ignore[arg-type]
        np.concatenate([np.repeat(np.arange(frequent), size), patterns[rest]]),  # type: ignore[arg-type]
    )
    return rows, np.reshape([f @ f.T for f in factors], (frequent, m, width, m, width))
