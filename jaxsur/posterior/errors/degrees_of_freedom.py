"""The degrees of freedom ν of Student t errors: its prior, and its moves with λ integrated out."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsur.kernels._elementary import log, open_uniform
from jaxsur.kernels._loops import repeat_while

# ν - LEAST_DF is gamma with shape 2 and this rate (Juárez and Steel 2010). Without the floor, a few
# tied observations would make the posterior improper under Jeffreys's prior.
LEAST_DF = 1.0
DF_RATE = 0.1
_MOST_SHRINKS = 30  # staying put after these is reversible too


def log_prior(eta: Any, exp: Callable[[Any], Any] = jnp.exp) -> Any:
    """The normalised density of η = log(ν - LEAST_DF)."""
    return 2 * (eta + math.log(DF_RATE)) - DF_RATE * exp(eta)


def ridge(df: Any, dimension: Any, log: Callable[[Any], Any] = log) -> Any:
    """(2 / d) log(ν / (ν + d)): Ω over its exponential is orthogonal to ν in Fisher's sense."""
    return 2 / dimension * log(df / (df + dimension))


def slice_step(key: Array, log_density: Callable[[Array], Array], width: Array) -> Array:
    """A step from zero by Neal's (2003) slice sampler, shrinking an interval of fixed width."""
    u = open_uniform(key, (_MOST_SHRINKS + 2,), width.dtype)
    level = log_density(jnp.zeros_like(width)) + log(u[-1])

    def shrink(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, _, _ = state
        trial = low + (high - low) * u[turn]
        low, high = jnp.where(trial < 0, trial, low), jnp.where(trial < 0, high, trial)
        return low, high, trial, log_density(trial) > level

    low = -width * u[-2]
    start: tuple[Array, ...] = (low, low + width, low, jnp.bool_(False))
    *_, trial, found = repeat_while(lambda state: ~state[-1], shrink, start, _MOST_SHRINKS)
    return jnp.where(found, trial, 0)
