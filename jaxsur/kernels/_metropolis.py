"""One Metropolis-Hastings step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsur.kernels._elementary import open_uniform, split
from jaxsur.kernels._settings import kernel_settings
from jaxsur.kernels._variates import as_float


class MetropolisStep(NamedTuple):
    """Where a chain is after a step, and how it got there."""

    position: Any
    log_density: Array  # at `position`
    accepted: Array
    acceptance_probability: Array


@kernel_settings()
def metropolis_hastings(
    key: Array,
    position: Any,
    log_density: Callable[[Any], ArrayLike],
    propose: Callable[[Array, Any], Any],
    log_proposal: Callable[[Any, Any], ArrayLike] | None = None,
    *,
    current_log_density: ArrayLike | None = None,
) -> MetropolisStep:
    """A step from `position`, any pytree, that leaves the scalar `log_density` invariant.

    `propose(key, position)` draws a candidate. `log_proposal(to, start)` is the log density of
    proposing `to` from `start`; leave it out if that is symmetric. Pass the last step's
    `log_density` as `current_log_density` to save an evaluation.

    A candidate is rejected if it holds NaN, or if its density or the acceptance ratio is NaN.
    A position whose own density is NaN counts as having none, so a chain can leave it.

    >>> target, reflect = lambda x: -x * x / 2, lambda key, x: -x
    >>> float(jaxsur.kernels.metropolis_hastings(jax.random.key(0), 1.0, target, reflect).position)
    -1.0
    """
    proposal_key, accept_key = split(key, 2)
    candidate = propose(proposal_key, position)
    old = as_float(log_density(position) if current_log_density is None else current_log_density)
    new = as_float(log_density(candidate))
    log_ratio = new - jnp.where(jnp.isnan(old), -jnp.inf, old)
    if log_proposal is not None:
        log_ratio += as_float(log_proposal(position, candidate)) - log_proposal(candidate, position)
    invalid = jnp.isnan(log_ratio)
    for leaf in jax.tree.leaves(candidate):
        invalid |= jnp.isnan(leaf).any()
    probability = jnp.where(invalid, 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    uniform = open_uniform(accept_key, (), probability.dtype)
    (position, value), accepted = accept(
        uniform, jnp.where(invalid, -jnp.inf, log_ratio), (candidate, new), (position, old)
    )
    return MetropolisStep(position, value, accepted, probability)


def accept(uniform: Array, log_ratio: Array, candidate: Any, position: Any) -> tuple[Any, Array]:
    """The pytree `candidate` if log(uniform) < log_ratio, else `position`; and whether it is.

    This is the last line of `metropolis_hastings`, for samplers whose ratio is cheaper than its two
    densities. A NaN ratio rejects. Arrays of ratios make separate decisions, by broadcasting.
    """
    accepted = jnp.log(uniform) < log_ratio
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), candidate, position), accepted
