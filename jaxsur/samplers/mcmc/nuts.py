"""Run a NumPyro baseline. Importing this module loads NumPyro."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxsur.posterior.system import Posterior
from jaxsur.posterior.target import locate
from jaxsur.runtime.chains import run_chains
from jaxsur.runtime.driver import DEFAULT_WARMUP, Run
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.mcmc import numpyro_system
from jaxsur.samplers.mcmc.nuts_kernel import NoUTurn


def run_model(
    model: Callable[[Any], None],
    finish: Callable[[Array, dict[str, Array], Any], dict[str, Array]],
    arguments: Any,
    run: Run,
    **settings: Any,
) -> Sample:
    """Chains of `NoUTurn(model, finish, **settings)`, with their count of divergences."""
    warmup = DEFAULT_WARMUP if run.warmup is None else run.warmup
    kernel = NoUTurn(model, finish, warmup, **settings)
    return run_chains(kernel, arguments, run, vectorise=False)


def sample(posterior: Posterior, run: Run) -> Sample:
    return run_model(numpyro_system.model, numpyro_system.finish, tuple(locate(posterior)), run)
