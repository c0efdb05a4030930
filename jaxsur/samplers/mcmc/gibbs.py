"""Percy's (1992) Gibbs sampler: all coefficients given Ω, then Ω given the coefficients.

A prior or an error model with parameters of its own updates them in its block.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import open_uniform, split
from jaxsur.kernels._metropolis import accept
from jaxsur.kernels._variates import normal
from jaxsur.posterior.conditional import Conditional
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.modes import first_mode
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.standardise import Arrays
from jaxsur.posterior.system import Posterior
from jaxsur.posterior.target import Located, Target
from jaxsur.runtime.chains import Chains

_DISPERSION = 3.0  # of the starts, in least-squares standard errors
_MOST_FALL = 5.0  # in the log density from a mode to a start, besides one for each dimension


class State(NamedTuple):
    delta: Array  # (K,), the coefficients in standard coordinates
    errors: Any  # the error model's own state, such as Ω
    prior: Any = None  # the prior's, such as its hyperparameters


@dataclass(frozen=True)
class Gibbs:
    def start(self, key: Array, posterior: Posterior) -> State:
        delta_key, errors_key, prior_key = split(key, 3)
        centre, constraints = posterior.units.centre, posterior.constraints
        delta = _DISPERSION * normal(delta_key, centre.shape, centre.dtype)
        if constraints is not None:
            delta = constraints.delta(
                constraints.free(delta).at[constraints.bounded].set(constraints.interior)
            )
        errors = posterior.errors.start(errors_key, delta)
        return State(delta, errors, posterior.prior.start(prior_key, delta))

    def step(self, key: Array, state: State, posterior: Posterior, warmup_left: Array) -> State:
        delta_key, errors_key = split(key, 2)
        likelihood = Conditional(*posterior.errors.gaussian(state.errors), posterior.constraints)
        delta, prior = posterior.prior.step(delta_key, state.delta, state.prior, likelihood)
        return State(delta, posterior.errors.update(errors_key, delta, state.errors), prior)

    def report(self, state: State, posterior: Posterior) -> dict[str, Array]:
        return {
            "beta": posterior.units.beta(state.delta),
            **posterior.errors.report(state.errors, posterior.units),
            **posterior.prior.report(state.prior),
        }


class Modes(NamedTuple):
    """A target, the normal approximations at its M modes, and the one at which a chain starts."""

    target: Target
    centres: Arrays  # (M, d)
    roots: Arrays  # (M, d, d)
    whiteners: Arrays  # (M, d, d): their inverses
    first: Arrays


@dataclass(frozen=True)
class GibbsFromModes:
    """`Gibbs`, started at a mode. If it `jumps`, each sweep also proposes a move to another."""

    jumps: bool

    def start(self, key: Array, modes: Modes) -> State:
        (target, centres, roots, _, first), (point_key, state_key) = modes, split(key, 2)
        centre = centres[first]
        point = centre + roots[first] @ normal(point_key, centre.shape, centre.dtype)
        # A draw may fall outside the support, or far down the side of a curved ridge.
        top, value = target.log_density(jnp.stack([centre, point], -1))[0]
        point = jnp.where(top - value < _MOST_FALL + len(centre), point, centre)
        return State(*target.chain_start(state_key, point))

    def step(self, key: Array, state: State, modes: Modes, warmup_left: Array) -> State:
        posterior = modes.target.posterior
        if self.jumps:  # with Ω integrated out, which must then be drawn afresh
            key, jump_key, errors_key = split(key, 3)
            delta = _jump(jump_key, state.delta, modes)
            state = State(delta, posterior.errors.update(errors_key, delta, None), state.prior)
        return Gibbs().step(key, state, posterior, warmup_left)

    def report(self, state: State, modes: Modes) -> dict[str, Array]:
        return Gibbs().report(state, modes.target.posterior)


def _jump(key: Array, delta: Array, modes: Modes) -> Array:
    """Propose μ_b + L_b L_a⁻¹ (δ - μ_a) for a random pair of modes (Green 2003, section 6).

    The pair (b, a) is as likely and undoes the move, so the Jacobian |L_b| / |L_a| is all
    that enters the ratio besides the density.
    """
    (target, centres, roots, whiteners, _), count = modes, len(modes.centres)
    u = open_uniform(key, (3,), delta.dtype)
    a = (u[0] * count).astype(np.int32) % count
    b = (a + 1 + (u[1] * (count - 1)).astype(np.int32)) % count
    candidate = centres[b] + roots[b] @ (whiteners[a] @ (delta - centres[a]))
    new, old = target.log_density(jnp.stack([candidate, delta], -1))[0]
    log_ratio = new - old + jnp.log(jnp.diagonal(roots[b]) / jnp.diagonal(roots[a])).sum()
    return accept(u[2], log_ratio, candidate, delta)[0]


def prepared(posterior: Posterior, errors: Any = None) -> Posterior:
    """With what `Gibbs` needs to move within restrictions, and any `errors` that mix better."""
    constraints = posterior.constraints
    if constraints is not None and constraints.rows.shape[1] > 1:
        # The axes of the truncated posterior run along whichever bounds bind.
        root = first_mode(posterior).root[constraints.bounded]
        axes = np.linalg.svd(root, full_matrices=False)[0].T
        constraints = constraints._replace(directions=np.vstack([constraints.directions, axes]))
        posterior = posterior._replace(constraints=constraints)
    return posterior if errors is None else posterior._replace(errors=errors)


def chains(posterior: Posterior, errors: Any = None) -> Chains:
    return Chains(Gibbs(), (prepared(posterior, errors),))


def chains_from(located: Located, errors: Any = None) -> Chains:
    """Chains that start at the modes in turn, and jump if the state is δ and Ω alone."""
    (own, prior, _, limits), count = located.target.posterior, len(located.modes)
    plain = isinstance(own, NormalErrors) and isinstance(prior, GaussianPrior) and limits is None
    target = located.target._replace(posterior=prepared(located.target.posterior, errors))
    centres = np.array([mode.centre for mode in located.modes])
    roots = np.array([mode.root for mode in located.modes])
    whiteners = np.linalg.inv(roots)
    starts = tuple(
        Modes(target, centres, roots, whiteners, np.int32(first)) for first in range(count)
    )
    return Chains(GibbsFromModes(jumps=plain and count > 1), starts)
