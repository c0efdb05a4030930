"""Drifting coefficients as a NumPyro model, with the states integrated out."""

from typing import Any

import numpyro
from jax import Array
from numpyro import distributions


def model(arguments: tuple[Any, Array, Array]) -> None:
    """The covariances' parameters, whitened by their normal approximation."""
    target, mode, root = arguments
    flat = distributions.ImproperUniform(distributions.constraints.real, (), mode.shape)
    point = numpyro.deterministic("point", mode + root @ numpyro.sample("white", flat))
    numpyro.factor("posterior", target.log_density(point[:, None])[0])


def finish(
    key: Array, sites: dict[str, Array], arguments: tuple[Any, Array, Array]
) -> dict[str, Array]:
    """Add an exact draw of the states."""
    target = arguments[0]
    roots = target.roots(sites["point"][:, None])[0]
    values = target.report(roots, target.smooth(key, roots).path)
    return {name: value[..., 0] for name, value in values.items()}
