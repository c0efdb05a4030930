"""SUR as a NumPyro model, in the form that suits NUTS best."""

from typing import Any

import numpyro
from jax import Array
from numpyro import distributions


def model(arguments: tuple[Any, Array, Array]) -> None:
    """Ω is integrated out, and the coefficients are whitened by their normal approximation."""
    posterior, mode, root = arguments
    flat = distributions.ImproperUniform(distributions.constraints.real, (), mode.shape)
    delta = numpyro.deterministic("delta", mode + root @ numpyro.sample("white", flat))
    numpyro.factor("posterior", posterior.log_density(delta)[0])


def finish(
    key: Array, sites: dict[str, Array], arguments: tuple[Any, Array, Array]
) -> dict[str, Array]:
    """Add an exact draw of Ω given the coefficients."""
    errors, units, delta = arguments[0].errors, arguments[0].units, sites["delta"]
    return {"beta": units.beta(delta), **errors.report(errors.start(key, delta), units)}
