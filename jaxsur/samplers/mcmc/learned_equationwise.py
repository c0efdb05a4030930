"""`equationwise` under the learned prior on Ω: each sweep first moves the hyperparameters."""

from dataclasses import dataclass

from jax import Array

from jaxsur.kernels._elementary import split
from jaxsur.posterior.errors import wishart_hyperprior as hyperprior
from jaxsur.posterior.errors.learned_covariance import (
    LearnedNormalErrors,
    LearnedState,
    start_hyper,
)
from jaxsur.posterior.standardise import Standardised
from jaxsur.posterior.system import Posterior
from jaxsur.runtime.chains import Chains
from jaxsur.samplers.mcmc import equationwise
from jaxsur.samplers.mcmc.equationwise import Equations, Equationwise

Arguments = tuple[Equations, hyperprior.HyperCoordinates]


@dataclass(frozen=True)
class LearnedEquationwise:
    def start(self, key: Array, arguments: Arguments) -> LearnedState:
        (hyper_key, sweep_key), (data, coordinates) = split(key, 2), arguments
        hyper = start_hyper(hyper_key, coordinates)
        return LearnedState(hyper, Equationwise().start(sweep_key, data))

    def step(
        self, key: Array, state: LearnedState, arguments: Arguments, warmup_left: Array
    ) -> LearnedState:
        (hyper_key, sweep_key), (data, coordinates) = split(key, 2), arguments
        residuals, rows = state.errors.residuals, coordinates.rows
        hyper, _ = hyperprior.update(hyper_key, state.hyper, residuals @ residuals.T, rows)
        df = rows + hyperprior.degrees_of_freedom(hyper)
        data = data._replace(scale=hyperprior.scale(hyper), df=df)
        return LearnedState(hyper, Equationwise().step(sweep_key, state.errors, data, warmup_left))

    def report(self, state: LearnedState, arguments: Arguments) -> dict[str, Array]:
        return Equationwise().report(state.errors, arguments[0])


def applies(posterior: Posterior) -> bool:
    errors = posterior.errors
    return isinstance(errors, LearnedNormalErrors) and equationwise.applies(
        posterior._replace(errors=errors.errors)
    )


def chains(posterior: Posterior, data: Standardised) -> Chains:
    errors = posterior.errors
    assert isinstance(errors, LearnedNormalErrors)
    fixed = equationwise.chains(posterior._replace(errors=errors.errors), data, errors.fixed_scale)
    arguments = tuple((each, errors.coordinates) for each in fixed.arguments)
    return fixed._replace(kernel=LearnedEquationwise(), arguments=arguments)
