"""Stationary autoregressive errors, u_t = A z_t + ε_t, from lagged cross-products alone.

z_t stacks u_(t-1), ..., u_(t-order), q numbers in all, and A is (m, q). With B = [I, -A] and C(δ)
the products of (u_t, z_t) over the later rows, the innovations' products are B C B'. The first
z is normal with the stationary covariance V(A, Ω), or else is taken as given.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.errors import ImproperPosteriorError
from jaxsur.kernels._dense import cholesky, covariance_and_precision, one_at_a_time, solve_lower
from jaxsur.kernels._elementary import log, open_uniform, split
from jaxsur.kernels._metropolis import accept
from jaxsur.kernels._small import (
    cholesky_last,
    diagonal_last,
    dot_first,
    inverse_lower_last,
    lower_last,
    outer_last,
    solve_lower_last,
    sum_first,
)
from jaxsur.kernels._stability import SQUARINGS, companion, lyapunov, product_last
from jaxsur.kernels._variates import bartlett, normal
from jaxsur.posterior.errors.autoregressive_starts import (
    autoregression,
    distinct_fits,
    innovation_products,
)
from jaxsur.posterior.errors.normal import NormalErrors, log_wishart_integral
from jaxsur.posterior.standardise import Arrays, Standardised, Units, trailing

# The share of proposals for A that are local. They move it when few others are stationary.
_LOCAL = 0.15


def _companion(a: np.ndarray) -> np.ndarray:
    """In NumPy: the companion matrices (..., q, q) of A (..., m, q)."""
    *batch, m, q = a.shape
    return np.concatenate([a, np.broadcast_to(np.eye(q - m, q), (*batch, q - m, q))], axis=-2)


def side_by_side(lags: np.ndarray) -> np.ndarray:
    """A = [A_1, ..., A_order], (..., m, q), from (..., order, m, m)."""
    return np.concatenate(list(np.moveaxis(lags, -3, 0)), axis=-1)


def radius(lags: np.ndarray) -> np.ndarray:
    """In NumPy: the companion's spectral radius, for (..., order, m, m); below 1 if stationary."""
    return np.asarray(np.abs(np.linalg.eigvals(_companion(side_by_side(lags)))).max(-1))


def stationary(a: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """In NumPy: V = F V F' + diag(Ω, 0), (..., q, q), for the companion F of a stationary A."""
    power, m = _companion(a), a.shape[-2]
    total = np.zeros(power.shape)
    total[..., :m, :m] = omega
    for _ in range(SQUARINGS):
        total, power = total + power @ total @ power.swapaxes(-1, -2), power @ power
        if not power.any() or np.abs(power).max() < 1e-30:
            break
    return total


def _within(a: np.ndarray, limit: float) -> np.ndarray:
    """In NumPy: A, with all its roots shrunk alike if the largest exceeds the limit."""
    m, q = a.shape
    root = np.abs(np.linalg.eigvals(_companion(a))).max()
    return a * np.repeat(min(1, limit / max(root, 0.1)) ** np.arange(1, q // m + 1), m)


class VARState(NamedTuple):
    a: Arrays
    omega: Arrays
    precision: Arrays
    whitener: Arrays  # the inverse of V's Cholesky factor
    accepted: Arrays  # the share of the last sweep's two proposals


class Given(NamedTuple):
    """What the density needs of A and Ω, whatever δ is."""

    a: Array
    omega: Array
    whitener: Array  # the inverse of Ω's Cholesky factor, times B
    first_root: Array  # V's Cholesky factor
    stationary: Array
    log_density: Array  # without the two sums of squared errors


class AutoregressiveErrors(NamedTuple):
    """An `Errors`, with A = initial.a + left · X · right and Ω's Cholesky factor left · T.

    `extra` is X, then the logs of T's diagonal and the entries below it, both divided by `step`.
    """

    lagged: NormalErrors  # with an equation for each element of (u_t, z_t)
    first: Arrays  # (q, p + 1): the columns behind the first z
    exact: Arrays  # 1 if the first z has its density, else 0
    tightness: Arrays  # the prior precision of each element of A
    initial: VARState
    left: Arrays
    right: Arrays
    step: Arrays
    tail_df: Arrays  # see `Errors.tail`

    @classmethod
    def build(
        cls,
        data: Standardised,
        order: int,
        df: float,
        scale: np.ndarray,
        sd: float | None,
        exact: bool,
    ) -> "AutoregressiveErrors":
        """From uncompressed rows. A's prior is not scaled up for its truncation."""
        m, width, n = data.columns.shape
        q, rows, tightness = order * m, n - order, 0.0 if sd is None else sd**-2.0
        shifted = [data.columns[..., order - lag : n - lag] for lag in range(order + 1)]
        flat = np.concatenate(shifted).reshape(-1, rows)
        gram = (flat @ flat.T).reshape(m + q, width, m + q, width)
        gram[:m, -1, :m, -1] += scale
        first = data.columns[..., order - 1 :: -1].transpose(2, 0, 1).reshape(q, width)

        products = gram[:, -1, :, -1]
        lags = products[m:, m:] + np.eye(q) * (1e-12 + tightness * products[0, 0] / rows / 100)
        a = np.linalg.solve(lags, products[m:, :m]).T
        b = np.hstack([np.eye(m), -a])
        if np.linalg.eigvalsh(b @ products @ b.T)[0] < 1e-11 * rows:
            raise ImproperPosteriorError(
                "The errors follow their own lags exactly, so the innovations have no variance. "
                "Lower the order, or remove the equation that is deterministic."
            )
        root = float(radius(a.reshape(m, order, m).swapaxes(0, 1)))
        a = _within(a, 1 - 1 / n)
        b = np.hstack([np.eye(m), -a])
        omega = b @ products @ b.T / (rows + df)
        whitener = np.linalg.inv(np.linalg.cholesky(stationary(a, omega)))
        initial = VARState(a, omega, np.linalg.inv(omega), whitener, np.float64(1))
        left, right = np.linalg.cholesky(omega), np.linalg.inv(np.linalg.cholesky(lags))
        step = 1 / math.sqrt(rows + df)

        constant = -(n if exact else rows) * np.log(math.sqrt(2 * math.pi) * data.units.scale).sum()
        if scale.any():
            constant += df / 2 * np.linalg.slogdet(scale)[1] - log_wishart_integral(df, m)
        if sd is not None:
            constant -= m * q * math.log(math.sqrt(2 * math.pi) * sd)
        constant += (q - rows - df) * np.log(np.diag(left)).sum() + m * np.log(np.diag(right)).sum()
        constant += m * math.log(2) + m * (m + 1) / 2 * math.log(step)
        slots = np.tile(NormalErrors.build(data, 0.0 + m, 0 * scale).slots, (order + 1, 1))
        total_df = np.float64(rows + df)
        lagged = NormalErrors(gram, total_df, slots, data.positions, np.float64(constant))
        # Near a unit root the data say little of a constant, whose tail is then a t's with 2 df.
        tail_df = 3.0 if n * (1 - root) < 20 else max(rows + df - q - m - width + 2, 3.0)
        numbers = np.array([exact, tightness, step, tail_df], float)
        return cls(lagged, first, numbers[0], numbers[1], initial, left, right, *numbers[2:])

    @property
    def guess(self) -> np.ndarray:
        m, q = self.initial.a.shape
        return np.zeros(m * q + m * (m + 1) // 2)

    @property
    def tail(self) -> float:
        return float(self.tail_df)

    @property
    def persistent(self) -> bool:
        """Whether the data leave room for a unit root, and so for a funnel in the coefficients."""
        return self.tail <= 3 and len(self.lagged.positions) > 0

    @property
    def footprint(self) -> int:
        return self.lagged.footprint

    def _first_errors(self, delta: Array) -> Array:
        v = self.lagged.multipliers(delta)[: len(self.first)]
        return dot_first(trailing(self.first.T, delta), v.swapaxes(0, 1))

    def given(self, extra: Array) -> Given:
        (m, q), batch = self.initial.a.shape, extra.shape[1:]
        x, logs, below = jnp.split(extra, [m * q, m * q + m])
        left, right = trailing(self.left, extra), trailing(self.right, extra)
        change = product_last(product_last(left, x.reshape(m, q, *batch)), right)
        a = trailing(self.initial.a, extra) + change
        root = product_last(left, lower_last(jnp.exp(self.step * logs), self.step * below))
        identity = jnp.broadcast_to(trailing(jnp.eye(m), extra), root.shape)
        omega = outer_last(root)
        white = product_last(solve_lower_last(identity, root), jnp.concatenate([identity, -a], 1))
        factor = (cholesky_last if batch else jnp.linalg.cholesky)(_stationary(a, omega))
        # The likelihood's and the prior's powers of T's diagonal, and the Jacobian's.
        powers = -(self.lagged.df + np.arange(m)) * self.step
        value = self.lagged.log_constant + powers @ logs - self.tightness * (a * a).sum((0, 1)) / 2
        value -= self.exact * sum_first(log(diagonal_last(factor)))
        return Given(a, omega, white, factor, jnp.isfinite(factor).all((0, 1)), value)

    def log_density(self, delta: Array, extra: Array) -> tuple[Array, Any]:
        a, omega, white, factor, stationary, value = self.given(extra)
        squares = (product_last(white, self.lagged.cross_products(delta)) * white).sum((0, 1))
        # Reversed and transposed, the factor is lower triangular again.
        flipped = factor[::-1, ::-1].swapaxes(0, 1)
        z = solve_lower_last(self._first_errors(delta)[None, ::-1], flipped)
        value -= (squares + self.exact * sum_first(z[0] ** 2)) / 2
        return jnp.where(stationary, value, -jnp.inf), (a, omega)

    def complete(
        self, key: Array, delta: Array, extra: Array, reused: Any, units: Units, weighted: bool
    ) -> dict[str, Array]:
        values = {"omega": units.omega(reused[1]), "phi": lags_in_units(_by_lag(reused[0]), units)}
        return values | {"log_weight": jnp.zeros(delta.shape[1:])} if weighted else values

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        precision, shift = self._gaussian(self.initial, np)
        return shift - precision @ delta, precision, precision

    def as_normal(self) -> NormalErrors:
        """The later rows, with A at zero."""
        lagged, m = self.lagged, len(self.left)
        return NormalErrors(
            np.asarray(lagged.gram)[:m, :, :m], lagged.df, lagged.slots[:m], *lagged[3:]
        )

    def own_near(self, delta: np.ndarray) -> np.ndarray:
        m, products = len(self.left), self.lagged.against_residuals(delta)[1]
        a = _within(autoregression(products, m, self._ridge), 1 - 1 / float(self.lagged.df))
        omega = innovation_products(products, a)[0] / self.lagged.df
        x = np.linalg.solve(self.right.T, np.linalg.solve(self.left, a - self.initial.a).T).T
        root = np.linalg.solve(self.left, np.linalg.cholesky(omega))
        entries = np.append(np.log(np.diag(root)), root[np.tril_indices(m, -1)])
        return np.append(x, entries / self.step)

    def joint_starts(self, delta: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        fits = distinct_fits(self.lagged, len(self.left), self._ridge)
        return [(fit, self.own_near(fit)) for fit in fits]

    @property
    def _ridge(self) -> float:
        """The prior's precision of A, in the units of the lags' products."""
        return float(1e-9 + self.tightness * np.diag(self.initial.omega).mean())

    def start(self, key: Array, delta: Array) -> VARState:
        return self.initial

    def state_at(self, key: Array, delta: Array, own: Array) -> VARState:
        """A point that is not stationary gives the usual first state."""
        a, omega = self.log_density(delta, own)[1]
        whitener = inverse_lower_last(cholesky_last(_stationary(a, omega)))
        precision = outer_last(inverse_lower_last(cholesky_last(omega)).T)
        state = VARState(a, omega, precision, whitener, self.initial.accepted)
        usable = jnp.isfinite(whitener).all()
        return VARState(*map(partial(jnp.where, usable), state, self.initial))

    def update(self, key: Array, delta: Array, state: VARState) -> VARState:
        """Ω, then A, each proposed from the later rows and accepted on the first rows' density."""
        omega_key, a_key, choice_key = split(key, 3)
        m, products = len(self.left), self.lagged.cross_products(delta)
        b = jnp.hstack([jnp.eye(m), -state.a])
        factor = bartlett(omega_key, self.lagged.df, m, (), delta.dtype)
        return VARState(
            *_metropolis(
                products,
                self._first_errors(delta),
                self.exact,
                self.tightness,
                normal(a_key, (state.a.size,), delta.dtype),
                open_uniform(choice_key, (3,), delta.dtype),
                *covariance_and_precision(b @ products @ b.T, factor),
                *state,
            )
        )

    def gaussian(self, state: VARState) -> tuple[Array, Array]:
        return self._gaussian(state, jnp)

    def _gaussian(self, state: VARState, xp: Any) -> tuple[Any, Any]:
        (m, q), width, at = state.a.shape, self.first.shape[1], self.lagged.positions
        b = xp.hstack([xp.eye(m), -state.a])
        later = self.lagged.gram * (b.T @ state.precision @ b)[:, None, :, None]
        later = later.reshape(q // m + 1, m * width, q // m + 1, m * width).sum((0, 2))
        first = (state.whitener[:, :, None] * self.first).reshape(q, q // m, m * width).sum(1)
        total = later + self.exact * first.T @ first
        return total[at[:, None], at], total[:, width - 1 :: width].sum(1)[at]

    def report(self, state: VARState, units: Units) -> dict[str, Array]:
        phi = lags_in_units(_by_lag(state.a), units)
        return {"omega": units.omega(state.omega), "phi": phi, "_acceptance": state.accepted}


def _by_lag(a: Array) -> Array:
    m, q, *batch = a.shape
    return a.reshape(m, q // m, m, *batch).swapaxes(0, 1)


def lags_in_units(lags: Array, units: Units) -> Array:
    """Element (i, j) of each lag's matrix, (order, m, m, ...), times s_i / s_j."""
    return trailing(units.scale[:, None] / units.scale, lags[0, 0]) * lags


def _stationary(a: Array, omega: Array) -> Array:
    padding = [(0, a.shape[1] - len(a))] * 2 + [(0, 0)] * (a.ndim - 2)
    return lyapunov(companion(_by_lag(a)), jnp.pad(omega, padding))


@one_at_a_time
def _metropolis(
    products: Array,
    first: Array,
    exact: Array,
    tightness: Array,
    noise: Array,
    uniforms: Array,
    omega: Array,
    precision: Array,
    *current: Array,
) -> tuple[Array, ...]:
    def log_initial(whitener: Array) -> Array:
        return exact * (jnp.log(jnp.diag(whitener)) - (whitener @ first) ** 2 / 2).sum()

    def decide(old: VARState, new: VARState, uniform: Array) -> VARState:
        whitener = solve_lower(cholesky(_stationary(new.a, new.omega)), jnp.eye(len(first)))
        new = new._replace(whitener=whitener, accepted=old.accepted + 0.5)
        # An unstable proposal has NaN here, and is rejected.
        return accept(uniform, log_initial(whitener) - log_initial(old.whitener), new, old)[0]

    state, m = VARState(*current)._replace(accepted=0 * exact), len(omega)
    state = decide(state, state._replace(omega=omega, precision=precision), uniforms[0])
    root = cholesky(jnp.kron(state.precision, products[m:, m:]) + tightness * jnp.eye(len(noise)))
    centre = solve_lower(root, (state.precision @ products[:m, m:]).ravel())
    # Every size of step leaves A's untruncated normal conditional invariant; 1 is a draw from it.
    size = 0.01 ** jnp.maximum(1 - uniforms[1] / _LOCAL, 0)
    moved = centre + jnp.sqrt(1 - size**2) * (root.T @ state.a.ravel() - centre) + size * noise
    a = solve_lower(root, moved, transpose=True).reshape(state.a.shape)
    return tuple(decide(state, state._replace(a=a), uniforms[2]))
