"""Percy's (1992) Gibbs sampler: all coefficients given Ω, then Ω given the coefficients."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsur.kernels._dense import normal_from_precision
from jaxsur.kernels._elementary import split
from jaxsur.kernels._variates import normal
from jaxsur.samplers.driver import Run, run_chains
from jaxsur.samplers.posterior import Posterior
from jaxsur.samplers.sample import Sample

_DISPERSION = 3.0  # of the starts, in least-squares standard errors


class State(NamedTuple):
    delta: Array
    errors: Any


@dataclass(frozen=True)
class Gibbs:
    def start(self, key: Array, posterior: Posterior) -> State:
        delta_key, errors_key = split(key, 2)
        centre = posterior.units.centre
        delta = _DISPERSION * normal(delta_key, centre.shape, centre.dtype)
        return State(delta, posterior.errors.start(errors_key, delta))

    def step(self, key: Array, state: State, posterior: Posterior, warmup_left: Array) -> State:
        delta_key, errors_key = split(key, 2)
        precision, shift = posterior.errors.gaussian(state.errors)
        prior = posterior.prior
        delta = normal_from_precision(
            delta_key, precision + jnp.diag(prior.precision), shift + prior.precision * prior.mean
        )
        return State(delta, posterior.errors.update(errors_key, delta, state.errors))

    def report(self, state: State, posterior: Posterior) -> dict[str, Array]:
        units = posterior.units
        return {"beta": units.beta(state.delta), **posterior.errors.report(state.errors, units)}


def sample(posterior: Posterior, run: Run) -> Sample:
    return run_chains(Gibbs(), posterior, run)
