"""Percy's (1992) Gibbs sampler: all coefficients given Ω, then Ω given the coefficients.

A prior or an error model with parameters of its own updates them in its block.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsur.kernels._elementary import split
from jaxsur.kernels._variates import normal
from jaxsur.posterior.conditional import Conditional
from jaxsur.posterior.modes import first_mode
from jaxsur.posterior.system import Posterior
from jaxsur.runtime.chains import Chains

_DISPERSION = 3.0  # of the starts, in least-squares standard errors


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


def prepared(posterior: Posterior) -> Posterior:
    """The posterior with what `Gibbs` needs to move within its restrictions."""
    constraints = posterior.constraints
    if constraints is not None and constraints.rows.shape[1] > 1:
        # The axes of the truncated posterior run along whichever bounds bind.
        root = first_mode(posterior).root[constraints.bounded]
        axes = np.linalg.svd(root, full_matrices=False)[0].T
        constraints = constraints._replace(directions=np.vstack([constraints.directions, axes]))
        posterior = posterior._replace(constraints=constraints)
    return posterior


def chains(posterior: Posterior) -> Chains:
    return Chains(Gibbs(), (prepared(posterior),))
