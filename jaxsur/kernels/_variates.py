"""Normal, gamma and Wishart variates."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsur.kernels._elementary import EvenKey, log, normal_quantile, open_uniform, split
from jaxsur.kernels._loops import repeat_while
from jaxsur.kernels._settings import kernel_settings
from jaxsur.kernels._small import cholesky_last, lower_last, outer_last, solve_lower_last

_ATTEMPTS = 16  # each fails less than once in twenty, and so all of them once in 10²¹


@kernel_settings()
def normal(key: Array, shape: Sequence[int] = (), dtype: DTypeLike = float) -> Array:
    """Standard normal variates, by inverting the distribution function.

    >>> jaxsur.kernels.normal(jax.random.key(0), (2,)).shape
    (2,)
    """
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if isinstance(key, EvenKey):
        return key.take(key.normals, tuple(shape), partial(normal, dtype=dtype)).astype(dtype)
    return normal_quantile(open_uniform(key, tuple(shape), dtype))


@kernel_settings()
def multivariate_normal(
    key: Array, mean: ArrayLike, covariance: ArrayLike, shape: Sequence[int] = ()
) -> Array:
    """Draws (*shape, k) from N(mean (k,), covariance (k, k)); NaN unless it is definite.

    >>> jaxsur.kernels.multivariate_normal(jax.random.key(0), np.zeros(2), np.eye(2)).shape
    (2,)
    """
    root = cholesky_last(as_float(covariance))
    return jnp.asarray(mean) + normal(key, (*shape, len(root)), root.dtype) @ root.T


def gamma_candidate(z: Array, concentration: ArrayLike) -> tuple[Array, Array]:
    """Marsaglia and Tsang's (2000) cube of a normal z, and its log acceptance probability.

    Accepted with that probability, or weighted by it, the cube is Gamma(concentration, 1).
    """
    d = jnp.asarray(concentration) - 1 / 3
    base = 1 + z * (1 / jnp.sqrt(9 * d))
    cube = jnp.where(base > 0, base, 1) ** 3
    return d * cube, jnp.where(base > 0, z * z / 2 + d * (1 - cube + log(cube)), -jnp.inf)


def log_mean_acceptance(concentration: float) -> float:
    """The log of the mean acceptance probability of `gamma_candidate`."""
    d = concentration - 1 / 3
    log_constant = math.lgamma(concentration) + d - (concentration - 0.5) * math.log(d)
    return log_constant - math.log(2 * math.pi) / 2


@kernel_settings()
def gamma(key: Array, concentration: ArrayLike, shape: Sequence[int] | None = None) -> Array:
    """Gamma(concentration, 1) variates; NaN where the concentration is not positive and finite.

    One rejection loop serves the whole array, and seldom turns more than three times.

    >>> round(float(jaxsur.kernels.gamma(jax.random.key(0), 3.0, (10_000,)).mean()))
    3
    """
    a = as_float(concentration)
    a = a if shape is None else jnp.broadcast_to(a, tuple(shape))
    valid = (a > 0) & (a < jnp.inf)
    raised = jnp.where(valid, jnp.where(a < 1, a + 1, a), 1)

    def attempt(turn: Array, value: Array) -> Array:
        u = open_uniform(key, (3, *a.shape), a.dtype, turn)
        candidate, log_acceptance = gamma_candidate(normal_quantile(u[0]), raised)
        log_u = log(u[1:])
        # Gamma(a) = Gamma(a + 1) U^(1/a) covers concentrations below one.
        candidate *= jnp.where(a < 1, jnp.exp(log_u[1] / jnp.where(valid, a, 1)), 1)
        return jnp.where((value < 0) & (log_u[0] < log_acceptance), candidate, value)

    value = repeat_while(lambda value: (value < 0).any(), attempt, jnp.full_like(a, -1), _ATTEMPTS)
    return jnp.where(valid & (value >= 0), value, jnp.nan)


@kernel_settings()
def inverse_gamma(
    key: Array, concentration: ArrayLike, scale: ArrayLike, shape: Sequence[int] | None = None
) -> Array:
    """Variates with density proportional to x^(-concentration-1) exp(-scale / x).

    >>> round(float(jaxsur.kernels.inverse_gamma(jax.random.key(0), 3.0, 8.0, (10_000,)).mean()))
    4
    """
    if shape is None:
        shape = jnp.broadcast_shapes(jnp.shape(concentration), jnp.shape(scale))
    dtype = jnp.result_type(concentration, scale, float)
    value = jnp.asarray(scale, dtype) / gamma(key, jnp.asarray(concentration, dtype), shape)
    return jnp.where(jnp.asarray(scale) > 0, value, jnp.nan)


def bartlett(key: Array, df: ArrayLike, m: int, batch: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Lower triangular A (m, m, *batch) with A'A ~ Wishart(df, I).

    Row j, counted from 1, holds the variates of step j of the recursion: j - 1 normals and the
    root of a chi-square with df - m + j degrees of freedom.
    """
    normal_key, gamma_key = split(key, 2)
    half_df = bartlett_concentrations(jnp.asarray(df, dtype), m).reshape(m, *(1,) * len(batch))
    below = normal(normal_key, (m * (m - 1) // 2, *batch), dtype)
    return lower_last(jnp.sqrt(2 * gamma(gamma_key, half_df, (m, *batch))), below)


def bartlett_concentrations(df: Array, m: int) -> Array:
    """Half the degrees of freedom of each step of the recursion, (m,)."""
    return (df - m + jnp.arange(1, m + 1, dtype=df.dtype)) / 2


@kernel_settings()
def wishart(key: Array, df: ArrayLike, scale: ArrayLike, shape: Sequence[int] = ()) -> Array:
    """Draws (*shape, m, m) with mean df · scale; NaN unless df > m - 1 and scale is definite.

    >>> jaxsur.kernels.wishart(jax.random.key(0), 5.0, np.eye(2)).shape
    (2, 2)
    """
    root = cholesky_last(as_float(scale))
    factor = bartlett(key, df, len(root), tuple(shape), root.dtype)
    factor = jnp.einsum("ik,jk...->...ij", root, factor)
    return factor @ factor.mT


@kernel_settings()
def inverse_wishart(
    key: Array, df: ArrayLike, scale: ArrayLike, shape: Sequence[int] = ()
) -> Array:
    """Draws (*shape, m, m) with mean scale / (df - m - 1); NaN where `wishart` is.

    >>> jaxsur.kernels.inverse_wishart(jax.random.key(0), 5.0, np.eye(2)).shape
    (2, 2)
    """
    root = cholesky_last(as_float(scale))
    factor = bartlett(key, df, len(root), tuple(shape), root.dtype)
    root = jnp.broadcast_to(root.reshape(root.shape + (1,) * len(shape)), factor.shape)
    return jnp.moveaxis(covariance_last(root, factor), (0, 1), (-2, -1))


def covariance_last(root: Array, factor: Array) -> Array:
    """Ω = T T' with T = root · factor⁻¹, all (m, m, ...).

    With root root' = S and a `bartlett` factor, Ω is inverse Wishart with scale S. This is the
    recursion in matrix form: T = (I - P)⁻¹ Σ^(1/2).
    """
    return outer_last(solve_lower_last(root, factor))


def as_float(value: ArrayLike) -> Array:
    """The value as an array of its own float dtype, or else the default one."""
    return jnp.asarray(value, jnp.result_type(value, float))
