"""A prior that is known only as a function of named parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._elementary import fold_in, open_uniform, split
from jaxsur.kernels._metropolis import accept
from jaxsur.kernels._variates import normal
from jaxsur.posterior.conditional import Conditional
from jaxsur.posterior.standardise import Units

_MOVES = 3
_MOST_ATTEMPTS = 1000  # to enter the support


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Coefficients:
    """From δ (K,) to what a user's function receives. Any callable pytree can take its place."""

    names: tuple[str, ...] = field(metadata={"static": True})
    units: Units

    def __call__(self, delta: Array) -> dict[str, Array]:
        return dict(zip(self.names, self.units.beta(delta), strict=True))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Density:
    """A user's log density, as one of δ."""

    function: Callable[[dict[str, Array]], Any] = field(metadata={"static": True})
    parameters: Callable[[Array], dict[str, Array]]
    log_jacobian: Array

    def __call__(self, delta: Array) -> Array:
        return jnp.asarray(self.function(self.parameters(delta)), delta.dtype) + self.log_jacobian


class CustomPrior(NamedTuple):
    """The density p(δ), and a normal approximation g(δ) = exp(shift'δ - δ' precision δ / 2)."""

    density: Density
    precision: Array  # (K, K)
    shift: Array  # (K,)
    metric: Array  # (K, K): a root of the posterior's rough precision, metric · metric'

    @property
    def guess(self) -> np.ndarray:
        return np.zeros(0)

    @property
    def normal(self) -> bool:
        return False

    def log_density(self, delta: Array, hyper: Array) -> Array:
        return self.density(delta) if delta.ndim == 1 else jax.vmap(self.density, 1)(delta)

    def complete(self, key: Array, delta: Array, hyper: Array, weighted: bool) -> dict[str, Array]:
        return {}

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        precision = np.asarray(self.precision)
        return np.asarray(self.shift) - precision @ delta, precision

    def funnel(self) -> None:
        return None

    def start(self, key: Array, delta: Array) -> Array:
        return jnp.zeros((), delta.dtype)

    def step(
        self, key: Array, delta: Array, state: Array, likelihood: Conditional
    ) -> tuple[Array, Array]:
        """Three Metropolis moves from the likelihood times g^power; their ratio is of p / g^power.

        The power is one in the first, and random in the second, for priors with heavier tails.
        The third stays near δ, by conditioning on a noisy copy of it (Titsias and Papaspiliopoulos
        2018). A chain outside the support moves freely until it is inside. One that never gets
        there, or that meets a NaN, becomes NaN, which the fit refuses.
        """
        gram, size = self.metric @ self.metric.T, len(delta)

        def move(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            turn, delta, value, accepted = carry
            uniform_key, noise_key, draw_key = split(fold_in(key, turn), 3)
            u = open_uniform(uniform_key, (2,), delta.dtype)
            power = jnp.where(turn % _MOVES == 1, u[0] ** 2, 1)
            copy_precision = jnp.where(turn % _MOVES == 2, (8.0 * size) ** u[0] / 2, 0)
            noise = self.metric @ normal(noise_key, (size,), delta.dtype)
            copy_shift = copy_precision * (gram @ delta) + jnp.sqrt(copy_precision) * noise
            candidate = likelihood.draw(
                draw_key,
                delta,
                power * self.precision + copy_precision * gram,
                power * self.shift + copy_shift,
            )
            proposed = self.density(candidate)
            gain = (candidate - delta) @ (self.shift - self.precision @ (candidate + delta) / 2)
            forced = (value == -jnp.inf) | jnp.isnan(proposed)
            log_ratio = jnp.where(forced, jnp.inf, proposed - value - power * gain)
            log_ratio = jnp.where(jnp.isnan(value), -jnp.inf, log_ratio)
            (delta, value), moved = accept(u[1], log_ratio, (candidate, proposed), (delta, value))
            counted = moved & (turn < _MOVES) & jnp.isfinite(value)
            return turn + 1, delta, value, accepted + counted.astype(delta.dtype) / _MOVES

        def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
            turn, _, value, _ = carry
            return (turn < _MOVES) | ((value == -jnp.inf) & (turn < _MOST_ATTEMPTS))

        value = self.density(delta)
        start = (jnp.uint32(0), delta, value, jnp.zeros((), delta.dtype))
        _, delta, value, accepted = lax.while_loop(unfinished, move, start)
        return jnp.where(jnp.isfinite(value), delta, jnp.nan), accepted

    def report(self, state: Array) -> dict[str, Array]:
        return {"_acceptance": state}

    def draw_normal(self, key: Array) -> tuple[Array, Array, dict[str, Array]]:
        raise NotImplementedError("A custom prior is known only by its density.")
