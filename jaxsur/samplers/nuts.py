"""Run a NumPyro baseline. Importing this module loads NumPyro."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxsur.baselines import system
from jaxsur.baselines.nuts import NoUTurn
from jaxsur.samplers.driver import DEFAULT_WARMUP, Run, run_chains
from jaxsur.samplers.posterior import Posterior
from jaxsur.samplers.sample import Sample
from jaxsur.samplers.target import locate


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
    return run_model(system.model, system.finish, tuple(locate(posterior)), run)
