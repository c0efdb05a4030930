"""NumPyro's No-U-Turn sampler as a Markov kernel for the driver."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jax import Array
from numpyro import handlers
from numpyro.infer.hmc import hmc
from numpyro.infer.initialization import init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from jaxsur.kernels._elementary import split


@dataclass(frozen=True)
class NoUTurn:
    """NUTS, with NumPyro's own adaptation, on `model(arguments)`.

    `finish(key, sites, arguments)` turns the model's sample and deterministic sites into the
    values to keep, and draws whatever the model integrated out. Both are module-level functions.
    """

    model: Callable[[Any], None]
    finish: Callable[[Array, dict[str, Array], Any], dict[str, Array]]
    warmup: int
    dense_mass: bool = False
    target_acceptance: float = 0.8

    def _initialise(self, key: Array, position: Any, arguments: Any) -> tuple[Any, Any]:
        initialise, advance = hmc(partial(potential_energy, self.model, (arguments,), {}))
        state = initialise(
            position,
            self.warmup,
            dense_mass=self.dense_mass,
            target_accept_prob=self.target_acceptance,
            rng_key=jax.random.wrap_key_data(key, impl="threefry2x32"),
        )
        return state, advance

    def start(self, key: Array, arguments: Any) -> tuple[Any, Array]:
        position_key, chain_key = split(key, 2)
        seeded = handlers.seed(
            self.model, jax.random.wrap_key_data(position_key, impl="threefry2x32")
        )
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
