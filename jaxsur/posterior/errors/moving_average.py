"""Errors e_t = u_t + Σ Θ_l u_(t-l), with normal u and none before the first row.

Given Θ, filtering the columns leaves an ordinary system. Θ moves by Chib and Greenberg's (1995)
tailored proposal: a Gauss-Newton step given δ and Ω, from a linearisation made once at the mode.
In short series that is too narrow, so it takes turns with one that has the posterior's moments.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._dense import cholesky, covariance_and_precision, one_at_a_time, solve_lower
from jaxsur.kernels._elementary import log, normal_quantile, open_uniform, split
from jaxsur.kernels._metropolis import metropolis_hastings
from jaxsur.kernels._small import cholesky_last, diagonal_last, dot_first, sum_first
from jaxsur.kernels._stability import is_stable
from jaxsur.kernels._variates import bartlett
from jaxsur.posterior.errors.autoregressive import lags_in_units
from jaxsur.posterior.errors.moving_average_mode import (
    MatchedNormal,
    approximate,
    linearise,
    other_modes,
)
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.standardise import Arrays, Standardised, Units

_PROPOSAL_DF = 12
_LOCAL_SHARE, _TAILORED_SHARE = 0.15, 0.2
_SHORTEST_STEP = 0.05  # of a local move, in the proposal's standard deviations


def innovations(theta: Array, errors: Array) -> Array:
    """u (n, m, ...) from errors of that shape and Θ (order, m, m, ...), which may broadcast."""
    order, m = theta.shape[:2]
    weights = theta.swapaxes(1, 2).reshape(order * m, m, *theta.shape[3:])

    def step(past: Array, error: Array) -> tuple[Array, Array]:
        latest = error - dot_first(weights, past[:, None])
        return jnp.concatenate([latest, past[:-m]]), latest

    return lax.scan(step, jnp.zeros((order * m, *errors.shape[2:]), errors.dtype), errors)[1]


@one_at_a_time
def _factorise(precision: Array) -> tuple[Array, Array]:
    root = cholesky(precision)
    return root, solve_lower(root, jnp.eye(len(root), dtype=root.dtype))


def _multipliers(delta: Array) -> Array:
    return jnp.concatenate([-delta, jnp.ones((1, *delta.shape[1:]), delta.dtype)])


class VMAState(NamedTuple):
    theta: Array  # (order, m, m)
    filtered: Array  # (n, m, K + 1): the columns' innovations under this Θ
    omega: Array
    precision: Array
    acceptance: Array  # (2,): the probability for the latest proposal, and the latest tailored one


class MovingAverageErrors(NamedTuple):
    """An `Errors`, whose `extra` is the flattened Θ, of size d."""

    normal: NormalErrors  # for the constants, and for Ω given the innovations
    scale: Arrays  # (m, m): S0
    columns: Arrays  # (n, m, K + 1): e_t = columns[t] · (-δ, 1)
    mode: Arrays  # (order, m, m)
    linear: Arrays  # (n, m, d + 1, K + 1): -∂u/∂Θ and then u at the mode, as such columns
    matched: MatchedNormal
    tightness: Arrays  # the prior precision of each element of Θ
    log_constant: Arrays  # of that prior

    @classmethod
    def build(
        cls,
        data: Standardised,
        df: float,
        scale: np.ndarray,
        order: int,
        sd: float | None,
        log_mass: float,
    ) -> "MovingAverageErrors":
        """From all n rows. `log_mass` is the invertible region's under N(0, sd²)."""
        m, count = len(data.sizes), sum(data.sizes)
        columns = np.zeros((data.n, m, count + 1))
        regressors = data.columns.reshape(-1, data.n)[data.positions]
        columns[:, data.equations, np.arange(count)] = regressors.T
        columns[..., -1] = data.columns[:, -1].T
        tightness, constant = 0.0, 0.0
        if sd is not None:
            tightness = sd**-2.0
            constant = -order * m * m * math.log(math.sqrt(2 * math.pi) * sd) - log_mass
        theta, matched = approximate(columns, order, data.n + df, scale, tightness)
        normal, linear = NormalErrors.build(data, df, scale), linearise(theta, columns)
        return cls(normal, scale, columns, theta, linear, matched, *np.array([tightness, constant]))

    @property
    def guess(self) -> Arrays:
        return self.mode.reshape(-1)

    @property
    def tail(self) -> float:
        return self.normal.tail

    @property
    def footprint(self) -> int:
        return math.prod(self.columns.shape[:2])

    def log_density(self, delta: Array, extra: Array) -> tuple[Array, Array]:
        """log |S0 + U'U|^(-ν/2) p(Θ), with Ω integrated out; and the root of S0 + U'U."""
        theta = extra.reshape(*self.mode.shape, *extra.shape[1:])
        invertible = is_stable(-lax.stop_gradient(theta))
        # Outside the region the filter would overflow.
        u = innovations(jnp.where(invertible, theta, 0), self.columns @ _multipliers(delta))
        if delta.ndim == 1:
            root = jnp.linalg.cholesky(self.scale + u.T @ u)
        else:
            start = jnp.broadcast_to(self.scale[..., None], theta.shape[1:])
            root = cholesky_last(lax.scan(lambda s, r: (s + r[:, None] * r, None), start, u)[0])
        value = self.normal.log_constant - self.normal.df * sum_first(log(diagonal_last(root)))
        value += self.log_constant - self.tightness * sum_first(extra**2) / 2
        return jnp.where(invertible, value, -jnp.inf), root

    def complete(
        self, key: Array, delta: Array, extra: Array, root: Array, units: Units, weighted: bool
    ) -> dict[str, Array]:
        theta = extra.reshape(*self.mode.shape, -1)
        values = self.normal.complete(key, delta, extra, root, units, weighted)
        return values | {"theta": lags_in_units(theta, units)}

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of generalised least squares, with Θ at its mode."""
        filtered = np.asarray(self.linear)[:, :, -1]
        x, u = filtered[..., :-1], filtered @ np.append(-delta, 1)
        weighted = float(self.normal.df) * np.linalg.inv(self.scale + u.T @ u) @ x
        precision = np.tensordot(weighted, x, ([0, 1], [0, 1]))
        return np.tensordot(u, weighted), precision, precision

    def as_normal(self) -> NormalErrors:
        return self.normal

    def own_near(self, delta: np.ndarray) -> np.ndarray:
        return np.asarray(self.guess)

    def joint_starts(self, delta: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        columns, first, scale = map(np.asarray, (self.columns, self.mode, self.scale))
        points = other_modes(columns, first, float(self.normal.df), scale, float(self.tightness))
        return [(point[first.size :], point[: first.size]) for point in points]

    def start(self, key: Array, delta: Array) -> VMAState:
        # Shrinking every root towards zero keeps Θ invertible.
        shrink = open_uniform(key, (), delta.dtype) ** np.arange(1, len(self.mode) + 1)
        theta = self.mode * shrink[:, None, None]
        identity = jnp.eye(len(self.scale), dtype=delta.dtype)
        filtered = innovations(theta[..., None], self.columns)
        return VMAState(theta, filtered, identity, identity, jnp.zeros(2, delta.dtype))

    def state_at(self, key: Array, delta: Array, own: Array) -> VMAState:
        """A point that is not invertible gives Θ at the first mode."""
        theta = own.reshape(self.mode.shape)
        theta = jnp.where(is_stable(-theta), theta, self.mode)
        filtered = innovations(theta[..., None], self.columns)
        u = (filtered * _multipliers(delta)).sum(-1)
        factor = bartlett(key, self.normal.df, len(self.scale), (), delta.dtype)
        omega, precision = covariance_and_precision(self.scale + u.T @ u, factor)
        return VMAState(theta, filtered, omega, precision, jnp.zeros(2, delta.dtype))

    def update(self, key: Array, delta: Array, state: VMAState) -> VMAState:
        """Ω given Θ and δ, then Θ given Ω and δ.

        Most candidates are independent draws from a t density, tailored or matched. The others lie
        near the current Θ, by an autoregression that is reversible for the matched density, and
        keep a chain moving where both are poor, as at the edge of invertibility.
        """
        omega_key, proposal_key, theta_key = split(key, 3)
        v, size = _multipliers(delta), self.mode.size
        u = (state.filtered * v).sum(-1)
        products = self.scale + u.T @ u
        factor = bartlett(omega_key, self.normal.df, len(products), (), delta.dtype)
        omega, precision = covariance_and_precision(products, factor)

        linear = self.linear @ v if len(delta) else self.linear[..., 0]
        weighted = dot_first(precision[:, None, :, None], linear.swapaxes(0, 1)[:, :, None])
        gram = linear.reshape(-1, size + 1).T @ weighted.reshape(-1, size + 1)
        # One more unit of precision keeps the proposal proper whatever the data.
        root, inverse = _factorise(gram[:-1, :-1] + (self.tightness + 1) * np.eye(size))
        shift = inverse @ (gram[:-1, -1] - self.tightness * self.guess)

        uniforms = open_uniform(proposal_key, (2 * size + _PROPOSAL_DF + 2,), delta.dtype)
        z, own, more = jnp.split(normal_quantile(uniforms[2:]), [size, size + _PROPOSAL_DF])
        local, tailored = uniforms[0] < _LOCAL_SHARE, uniforms[0] > 1 - _TAILORED_SHARE
        matched = self.matched
        centre = matched.centre + matched.slope @ delta
        centre = jnp.where(tailored, self.guess + shift @ inverse, centre)
        root = jnp.where(tailored, root, matched.root)
        inverse = jnp.where(tailored, inverse, matched.inverse)
        white = (state.theta.reshape(-1) - centre) @ root
        step = jnp.where(local, _SHORTEST_STEP ** uniforms[1], 1)
        variance = (_PROPOSAL_DF + local * (white @ white)) / (own @ own + local * (more @ more))
        moved = jnp.sqrt(1 - step**2) * white + step * jnp.sqrt(variance) * z
        theta = (centre + moved @ inverse).reshape(self.mode.shape)
        candidate = (theta, innovations(theta[..., None], self.columns), moved)

        def log_weight(point: tuple[Array, Array, Array]) -> Array:
            """The target over the t density, for which every kind of move is reversible."""
            theta, filtered, white = point
            u = (filtered * v).sum(-1)
            cost = (precision * (u.T @ u)).sum() + self.tightness * (theta**2).sum()
            return ((_PROPOSAL_DF + size) * jnp.log1p(white @ white / _PROPOSAL_DF) - cost) / 2

        current = (state.theta, state.filtered, white)
        result = metropolis_hastings(
            theta_key,
            current,
            lambda point: jnp.where(is_stable(-point[0]), log_weight(point), -jnp.inf),
            lambda *_: candidate,
            current_log_density=log_weight(current),
        )
        probability = result.acceptance_probability
        acceptance = jnp.stack([probability, jnp.where(tailored, probability, state.acceptance[1])])
        return VMAState(result.position[0], result.position[1], omega, precision, acceptance)

    def gaussian(self, state: VMAState) -> tuple[Array, Array]:
        columns = state.filtered
        weighted = dot_first(state.precision[:, None, :, None], columns.swapaxes(0, 1)[:, :, None])
        gram = jnp.tensordot(columns, weighted, ([0, 1], [0, 1]))
        return gram[:-1, :-1], gram[:-1, -1]

    def report(self, state: VMAState, units: Units) -> dict[str, Array]:
        return {
            "omega": units.omega(state.omega),
            "theta": lags_in_units(state.theta, units),
            "_acceptance": state.acceptance[0],
            "_tailored_acceptance": state.acceptance[1],
        }
