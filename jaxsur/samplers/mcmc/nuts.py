"""The No-U-Turn sampler (Hoffman and Gelman 2014), as a baseline. Importing this loads NumPyro."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpyro
from jax import Array
from numpyro import distributions, handlers
from numpyro.infer.hmc import hmc
from numpyro.infer.initialization import init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from jaxsur.kernels._elementary import split
from jaxsur.posterior.system import Posterior
from jaxsur.posterior.target import Located, locate
from jaxsur.runtime.chains import Chains

Finish = Callable[[Array, dict[str, Array], Any], dict[str, Array]]


@dataclass(frozen=True)
class NoUTurn:
    """NUTS, with NumPyro's own adaptation, on `model(arguments)`.

    `finish(key, sites, arguments)` turns the model's sample and deterministic sites into the
    values to keep, and draws whatever the model integrated out. Both are module-level functions.
    """

    model: Callable[[Any], None]
    finish: Finish
    warmup: int

    def _initialise(self, key: Array, position: Any, arguments: Any) -> tuple[Any, Any]:
        initialise, advance = hmc(partial(potential_energy, self.model, (arguments,), {}))
        typed = jax.random.wrap_key_data(key, impl="threefry2x32")
        return initialise(position, self.warmup, rng_key=typed), advance

    def start(self, key: Array, arguments: Any) -> tuple[Any, Array]:
        position_key, chain_key = split(key, 2)
        typed = jax.random.wrap_key_data(position_key, impl="threefry2x32")
        seeded = handlers.seed(self.model, typed)
        trace = handlers.trace(handlers.substitute(seeded, substitute_fn=init_to_uniform))
        sites = {
            name: site["value"]
            for name, site in trace.get_trace(arguments).items()
            if site["type"] == "sample" and not site["is_observed"]
        }
        position = unconstrain_fn(self.model, (arguments,), {}, sites)
        return self._initialise(chain_key, position, arguments)[0], key

    def step(
        self, key: Array, state: tuple[Any, Array], arguments: Any, warmup_left: Array
    ) -> tuple[Any, Array]:
        # NumPyro's transition learns its settings from an initialisation, which XLA then discards.
        _, advance = self._initialise(key, state[0].z, arguments)
        return advance(state[0]), key

    def report(self, state: tuple[Any, Array], arguments: Any) -> dict[str, Array]:
        chain, key = state
        sites = constrain_fn(self.model, (arguments,), {}, chain.z, return_deterministic=True)
        statistics = {"_acceptance": chain.accept_prob, "_divergences": chain.diverging}
        return self.finish(key, sites, arguments) | statistics


def _whitened_model(arguments: tuple[Any, Array, Array]) -> None:
    """A system's marginal posterior, in coordinates where its Laplace approximation is N(0, I)."""
    target, mode, root = arguments
    flat = distributions.ImproperUniform(distributions.constraints.real, (), mode.shape)
    point = numpyro.deterministic("point", mode + root @ numpyro.sample("white", flat))
    numpyro.factor("posterior", target.log_density(point)[0])


def _complete(key: Array, sites: dict[str, Array], arguments: tuple[Any, ...]) -> dict[str, Array]:
    """Add exact draws of what was integrated out."""
    target = arguments[0]
    parts = jax.tree.map(lambda part: part[..., None], target.log_density(sites["point"])[1])
    values = target.complete(key, parts, weighted=False)
    return {name: value[..., 0] for name, value in values.items()}


def model_chains(model: Callable[[Any], None], finish: Finish, *arguments: Any) -> Chains:
    """Chains of `NoUTurn(model, finish)`, which take the arguments in turn."""
    kernel = partial(NoUTurn, model, finish)
    return Chains(kernel(0), arguments, vectorise=False, with_warmup=kernel)


def chains(posterior: Posterior) -> Chains:
    return model_chains(_whitened_model, _complete, tuple(locate(posterior)))


def chains_from(located: Located) -> Chains:
    """Chains that start at the modes in turn, each whitened for its own."""
    starts = [(located.target, mode.centre, mode.root) for mode in located.modes]
    return model_chains(_whitened_model, _complete, *starts)
