"""Run a NumPyro baseline. Importing this module loads NumPyro."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jax import Array

from jaxsur.posterior.system import Posterior
from jaxsur.posterior.target import locate
from jaxsur.runtime.chains import Chains, run_chains
from jaxsur.runtime.driver import Run
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.mcmc import numpyro_system
from jaxsur.samplers.mcmc.nuts_kernel import NoUTurn


def model_chains(
    model: Callable[[Any], None],
    finish: Callable[[Array, dict[str, Array], Any], dict[str, Array]],
    arguments: Any,
) -> Chains:
    """Chains of `NoUTurn(model, finish)`, which count their divergences."""
    kernel = partial(NoUTurn, model, finish)
    return Chains(kernel(0), (arguments,), vectorise=False, with_warmup=kernel)


def chains(posterior: Posterior) -> Chains:
    return model_chains(numpyro_system.model, numpyro_system.finish, tuple(locate(posterior)))


def run_model(model: Any, finish: Any, arguments: Any, run: Run) -> Sample:
    return run_chains(model_chains(model, finish, arguments), run)


def sample(posterior: Posterior, run: Run) -> Sample:
    return run_chains(chains(posterior), run)
