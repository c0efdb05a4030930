"""Ando and Zellner's (2010) recursive form of a system.

Equation j is regressed on its own regressors and on the errors of the equations before it:

    y_j = X_j β_j + Σ_(l<j) ρ_jl u_l + e_j = Z_j b_j + e_j,   e_j ~ N(0, σ_j² I), independent.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsur.kernels._elementary import log, split
from jaxsur.kernels._settings import kernel_settings
from jaxsur.kernels._small import cholesky_last, diagonal_last, outer_last, solve_lower_last
from jaxsur.kernels._variates import as_float, inverse_gamma, normal


class RecursiveDraw(NamedTuple):
    """One equation's draw. The weights of all equations multiply to an importance weight."""

    coefficients: Array  # (q, ...): β_j, then ρ_j1 .. ρ_jm; zero for a column of zeros
    variance: Array  # (...,): σ_j²
    log_weight: Array  # (...,): log of |Z'Z|^(-1/2) γ^(-df/2); NaN if Z and y are collinear


@kernel_settings()
def recursive_design(x: ArrayLike, residuals: ArrayLike, j: ArrayLike) -> Array:
    """Z_j (n, p + m) from X_j (n, p) and the residuals (n, m); j counts from 0.

    The columns of equations j, j + 1, ... are zero, so the shape does not depend on j, which may
    be traced.

    >>> jaxsur.kernels.recursive_design(np.ones((1, 1)), np.array([[2.0, 3.0]]), 1).tolist()
    [[1.0, 2.0, 0.0]]
    """
    earlier = jnp.arange(jnp.shape(residuals)[1]) < j
    return jnp.concatenate([jnp.asarray(x), jnp.where(earlier, residuals, 0)], axis=1)


@kernel_settings()
def recursive_step(key: Array, z: ArrayLike, y: ArrayLike, df: ArrayLike) -> RecursiveDraw:
    """Draw σ² = γ / χ²(df), then b ~ N((Z'Z)⁻¹ Z'y, σ² (Z'Z)⁻¹), for z (n, q, ...), y (n, ...).

    γ is the residual sum of squares. Under the Jeffreys prior df = n - m - p_j + j, with j
    counted from 1. Columns of zeros are left out of the regression. Without the weight, a chain
    of these steps does not sample the posterior, because Z_j depends on earlier coefficients.

    >>> step = jax.jit(jaxsur.kernels.recursive_step)
    >>> step(jax.random.key(0), np.ones((5, 1)), np.arange(5.0), 4).coefficients.shape
    (1,)
    """
    variance_key, normal_key = split(key, 2)
    columns = jnp.concatenate([as_float(z), as_float(y)[:, None]], axis=1)
    products = outer_last(columns.swapaxes(0, 1))
    size = len(products)
    unused = diagonal_last(products) == 0
    pivots = jnp.diag(jnp.arange(size) < size - 1).reshape(size, size, *(1,) * (unused.ndim - 1))
    root = cholesky_last(jnp.where(pivots & unused, 1, products))
    variance = inverse_gamma(variance_key, df / 2, root[-1, -1] ** 2 / 2)
    noise = jnp.where(unused[:-1], 0, normal(normal_key, unused[:-1].shape, root.dtype))
    target = root[-1, :-1] + jnp.sqrt(variance) * noise
    coefficients = solve_lower_last(target[None], root[:-1, :-1])[0]
    logs = log(diagonal_last(root))
    return RecursiveDraw(coefficients, variance, -logs[:-1].sum(0) - df * logs[-1])


@kernel_settings()
def omega_from_recursion(rho: ArrayLike, variances: ArrayLike) -> Array:
    """Ω = (I - P)⁻¹ diag(σ²) (I - P)⁻ᵀ, with P the strictly lower part of rho (m, m).

    >>> jaxsur.kernels.omega_from_recursion(np.array([[0, 0], [2.0, 0]]), np.ones(2)).tolist()
    [[1.0, 2.0], [2.0, 5.0]]
    """
    deviations = jnp.sqrt(as_float(variances))
    identity = jnp.eye(len(deviations), dtype=deviations.dtype)
    inverse = solve_lower_last(identity, identity - jnp.tril(jnp.asarray(rho), -1))
    return outer_last(inverse * deviations)


@kernel_settings()
def recursion_from_omega(omega: ArrayLike) -> tuple[Array, Array]:
    """The strictly lower ρ (m, m) and the σ² (m,) of Ω; NaN unless Ω is positive definite.

    >>> jaxsur.kernels.recursion_from_omega(np.array([[1.0, 2], [2, 5]]))[0].tolist()
    [[0.0, 0.0], [2.0, 0.0]]
    """
    root = cholesky_last(as_float(omega))
    deviations = jnp.diagonal(root)
    inverse = solve_lower_last(jnp.eye(len(root), dtype=root.dtype), root / deviations)
    return jnp.tril(-inverse, -1), deviations**2
