"""A system of equations as a NumPyro model, in the form that suits NUTS best."""

from typing import Any

import jax
import numpyro
from jax import Array
from numpyro import distributions


def model(arguments: tuple[Any, Array, Array]) -> None:
    """What can be is integrated out, and the rest is whitened by its normal approximation."""
    target, mode, root = arguments
    flat = distributions.ImproperUniform(distributions.constraints.real, (), mode.shape)
    point = numpyro.deterministic("point", mode + root @ numpyro.sample("white", flat))
    numpyro.factor("posterior", target.log_density(point)[0])


def finish(
    key: Array, sites: dict[str, Array], arguments: tuple[Any, Array, Array]
) -> dict[str, Array]:
    """Add exact draws of what was integrated out."""
    target = arguments[0]
    parts = jax.tree.map(lambda part: part[..., None], target.log_density(sites["point"])[1])
    values = target.complete(key, parts, weighted=False)
    return {name: value[..., 0] for name, value in values.items()}
