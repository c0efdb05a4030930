"""The 1-1 poly-t density that a Jacobian gives one equation's coefficients (Drèze 1977).

Its kernel is |a + b'x|^n (1 + (x - μ)'H(x - μ))^(-e/2). In coordinates that make H the identity,
it is a Student t in all directions but b's. Along that one it is tabulated.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp
from jax.typing import ArrayLike

from jaxsur.kernels._elementary import log, open_uniform, split
from jaxsur.kernels._settings import kernel_settings
from jaxsur.kernels._small import cholesky_last, solve_lower_last, sum_first
from jaxsur.kernels._variates import as_float, gamma, normal

_CELLS = 2048  # on each side of the numerator's zero


class Line(NamedTuple):
    """|a + bt|^n (1 + t²)^(-e/2), which has one hump on each side of its zero.

    On each, log |a + bt| is centred at its mode, scaled by its curvature and mapped to u in (0, 1)
    as if it were a t with two degrees of freedom. The first four fields are (2, ...).
    """

    mode: Array
    reach: Array  # t less the zero, at the mode
    width: Array
    log_constant: Array
    power: Array
    exponent: Array

    @classmethod
    def build(cls, a: Array, b: Array, power: Array, exponent: Array) -> "Line":
        """For b ≥ 0, known to a rounding error of a."""
        size, sign = jnp.hypot(a, b), jnp.where(a < 0, -1, 1)
        a, b = jnp.abs(a) / size, jnp.maximum(b / size, jnp.finfo(size.dtype).eps)
        near, far = power + 1, exponent - power - 1
        d = exponent * a + jnp.sqrt((exponent * a) ** 2 + 4 * near * far * b**2)
        mode = jnp.stack([2 * near * b / d, -d / (2 * far * b)])
        reach = a / b + mode
        width = 1 / jnp.sqrt(near * (1 + reach / mode * (2 / (1 + mode**2) - 1)))
        constant = power * log(jnp.abs(reach) * b * size) + log(jnp.abs(reach) * width)
        return cls(sign * mode, sign * reach, width, constant, power, exponent)

    def at(self, far_side: Array | np.ndarray, u: Array | np.ndarray) -> tuple[Array, Array]:
        """t, and the log of the kernel times dt / du."""
        mode, reach, width, constant = (jnp.where(far_side, each[1], each[0]) for each in self[:4])
        stretch = 1 / jnp.sqrt(2 * u * (1 - u))
        shift = width * (2 * u - 1) * stretch
        t = mode + reach * jnp.expm1(shift)
        value = constant + (self.power + 1) * shift - self.exponent / 2 * log(1 + t * t)
        return t, jnp.where(t * t < jnp.inf, value + 3 * log(stretch), -jnp.inf)

    def table(self, cells: int) -> Array:
        """Each cell's log mass by the midpoint rule, (2 · cells, ...)."""
        index = np.arange(2 * cells).reshape((-1,) + (1,) * (self.mode.ndim - 1))
        middles = jnp.asarray((index % cells + 0.5) / cells, self.mode.dtype)
        return self.at(index >= cells, middles)[1] - math.log(cells)

    def within(self, cell: Array, u: Array, cells: int) -> tuple[Array, Array]:
        """`at`, a share u of the way through a cell."""
        position = jnp.minimum((cell % cells + u) / cells, 1 - jnp.finfo(u.dtype).eps)
        return self.at(cell >= cells, position)

    def weighted_draw(self, u: Array, cells: int) -> tuple[Array, Array]:
        """t from a coarse table and uniforms (2, ...), and the log weight that makes it exact."""
        table = self.table(cells)
        peak = table.max(0)
        masses = jnp.exp(table - peak)
        totals = jnp.tensordot(np.tri(2 * cells, dtype=u.dtype), masses, 1)
        cell = (totals[:-1] < u[0] * totals[-1]).sum(0)
        chance = jnp.take_along_axis(masses, cell[None], 0)[0] / totals[-1]
        t, value = self.within(cell, u[1], cells)
        return t, value - log(chance * cells)


def around(t: Array, direction: Array, z: Array, half_chi_square: Array) -> Array:
    """The white point (k, ...) with t along `direction`, and the other coordinates given that."""
    length = jnp.sqrt(sum_first(direction**2))
    first = (np.arange(len(z)) == 0).reshape((-1,) + (1,) * (z.ndim - 1))
    unit = jnp.where(length > 0, direction / length, first)
    across = z - unit * sum_first(unit * z)
    return unit * t + across * jnp.sqrt((1 + t * t) / (2 * half_chi_square))


def _whiten(
    centre: ArrayLike,
    precision: ArrayLike,
    exponent: ArrayLike,
    intercept: ArrayLike,
    slope: ArrayLike,
    power: ArrayLike,
) -> tuple[Array, Array, Line]:
    root = cholesky_last(as_float(precision))
    centre, e, a, b, n = (
        jnp.asarray(each, root.dtype) for each in (centre, exponent, intercept, slope, power)
    )
    inverse = solve_lower_last(jnp.eye(len(root), dtype=root.dtype), root)
    direction = inverse @ b
    n = jnp.where((n >= 0) & (e > n + len(root)), n, jnp.nan)
    line = Line.build(a + b @ centre, jnp.linalg.norm(direction), n, e - len(root) + 1)
    return inverse, direction, line


@kernel_settings()
def poly_t(
    key: Array,
    centre: ArrayLike,
    precision: ArrayLike,
    exponent: ArrayLike,
    intercept: ArrayLike,
    slope: ArrayLike,
    power: ArrayLike,
    shape: Sequence[int] = (),
) -> Array:
    """Draws (*shape, k) from the 1-1 poly-t whose density is proportional to

        |intercept + slope'x|^power · (1 + (x - centre)' precision (x - centre))^(-exponent / 2).

    One coordinate inverts a distribution function tabulated on 4,096 cells. NaN unless the
    precision (k, k) is definite, power ≥ 0 and exponent > power + k.

    >>> draw = jax.jit(jaxsur.kernels.poly_t)
    >>> draw(jax.random.key(0), np.zeros(2), np.eye(2), 9.0, 1.0, np.ones(2), 3.0).shape
    (2,)
    """
    inverse, direction, line = _whiten(centre, precision, exponent, intercept, slope, power)
    k, count, dtype = len(inverse), math.prod(shape), inverse.dtype
    uniform_key, normal_key, gamma_key = split(key, 3)
    table, u = line.table(_CELLS), open_uniform(uniform_key, (2, count), dtype)
    totals = jnp.cumsum(jnp.exp(table - table.max()))
    t, _ = line.within(jnp.searchsorted(totals[:-1], u[0] * totals[-1]), u[1], _CELLS)
    half_chi_square = gamma(gamma_key, line.exponent / 2, (count,))
    white = around(t, direction[:, None], normal(normal_key, (k, count), dtype), half_chi_square)
    return (jnp.asarray(centre, dtype) + white.T @ inverse).reshape(*shape, k)


@kernel_settings()
def poly_t_log_density(
    x: ArrayLike,
    centre: ArrayLike,
    precision: ArrayLike,
    exponent: ArrayLike,
    intercept: ArrayLike,
    slope: ArrayLike,
    power: ArrayLike,
) -> Array:
    """The normalised log density of `poly_t` at x (..., k); NaN where its draws are.

    >>> cauchy = np.zeros(1), np.eye(1), 2.0, 1.0, np.ones(1), 0.0
    >>> round(float(jax.jit(jaxsur.kernels.poly_t_log_density)(np.zeros(1), *cauchy)), 2)  # -log π
    -1.14
    """
    inverse, _, line = _whiten(centre, precision, exponent, intercept, slope, power)
    k, x = len(inverse), jnp.asarray(x, inverse.dtype)
    half, offset = (line.exponent + k - 1) / 2, x - jnp.asarray(centre, x.dtype)
    constant = logsumexp(line.table(_CELLS)) + jnp.log(jnp.diagonal(inverse)).sum()
    constant += (k - 1) / 2 * math.log(math.pi) + gammaln(line.exponent / 2) - gammaln(half)
    numerator = jnp.abs(jnp.asarray(intercept, x.dtype) + x @ jnp.asarray(slope, x.dtype))
    form = ((offset @ as_float(precision)) * offset).sum(-1)
    value = line.power * jnp.log(jnp.where(line.power == 0, 1, numerator))
    return value - half * jnp.log1p(form) - constant
