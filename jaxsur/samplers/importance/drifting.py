"""Independent draws of drifting coefficients: weighted covariances, then exact paths given them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.posterior.modes import Mode, climb_all
from jaxsur.posterior.state_space import DriftingPosterior
from jaxsur.runtime.chunks import chunk_size
from jaxsur.samplers.importance import coefficients_first
from jaxsur.samplers.importance.calibration import Scheme
from jaxsur.samplers.proposals.student import StudentT


class _Covariances(NamedTuple):
    """A `Target` on the covariances' parameters, whose density the Kalman filter gives."""

    model: DriftingPosterior

    def log_density(self, points: Array) -> tuple[Array, Array]:
        value = self.model.log_density(points)
        # Only variances that overflow or vanish, where the posterior has no mass, give a NaN.
        return jnp.where(jnp.isfinite(value), value, -jnp.inf), points

    def complete(self, key: Array, points: Array, weighted: bool) -> dict[str, Array]:
        roots = self.model.roots(points)[0]
        values = self.model.report(roots, self.model.smooth(key, roots).path)
        return values | {"log_weight": jnp.zeros((), points.dtype)}


def _log_density(model: DriftingPosterior, point: Array) -> Array:
    return model.log_density(point[:, None])[0]


def mode(model: DriftingPosterior) -> Mode:
    """Of the covariances' parameters."""
    d = model.dimension
    return climb_all(_log_density, model, np.zeros((1, d)), np.eye(d) / 4)[0]


def scheme(model: DriftingPosterior) -> Scheme:
    """The sampler with its first proposal. Its pilot runs draw no paths."""
    found = mode(model)
    proposal = StudentT.build(found.centre, found.root, df=10.0, most_df=30.0)
    size = max(chunk_size(model.z.size // 4), 32)
    kernels = coefficients_first.draw, coefficients_first.weigh
    return Scheme(kernels[0], _Covariances(model), proposal, size, pilot_kernel=kernels[1])
