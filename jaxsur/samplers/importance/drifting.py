"""Independent draws of drifting coefficients: weighted covariances, then exact paths given them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.posterior.climbing import climb_all
from jaxsur.posterior.modes import Mode
from jaxsur.posterior.state_space import DriftingPosterior
from jaxsur.runtime.chunks import chunk_size
from jaxsur.samplers.importance import coefficients_first
from jaxsur.samplers.importance.calibration import Scheme

# How far a further start moves the log standard deviations of drifts and of errors.
_ALL_DRIFT = {"drift": 1.5, "omega": -1.5}


class _Covariances(NamedTuple):
    """A `Target` on the covariances' parameters, whose density the Kalman filter gives."""

    model: DriftingPosterior

    def log_density(self, points: Array) -> tuple[Array, Array]:
        value = self.model.log_density(points)
        # Only variances that overflow or vanish, where the posterior has no mass, give a NaN.
        return jnp.where(jnp.isfinite(value), value, -jnp.inf), points

    def is_singular(self, points: Array, value: Array) -> Array:
        return jnp.isnan(value)

    def complete(self, key: Array, points: Array, weighted: bool) -> dict[str, Array]:
        roots = self.model.roots(points)[0]
        values = self.model.report(roots, self.model.smooth(key, roots).path)
        return values | {"log_weight": jnp.zeros((), points.dtype)}


def _log_density(model: DriftingPosterior, point: Array) -> Array:
    return model.log_density(point[:, None])[0]


def modes(model: DriftingPosterior) -> list[Mode]:
    """Of the covariances' parameters. Drift and errors can each account for the same variation."""
    priors = sorted(model.priors.items())
    starts = [
        np.zeros(model.dimension),
        np.concatenate([prior.at_scales(_ALL_DRIFT.get(name, 0.0)) for name, prior in priors]),
        np.concatenate([prior.favoured for _, prior in priors]),
    ]
    return climb_all(_log_density, model, np.array(starts), np.eye(model.dimension) / 4)


def scheme(model: DriftingPosterior) -> Scheme:
    """The sampler with its first proposal. Its pilot runs draw no paths."""
    size = max(chunk_size(model.z.size // 4), 32)
    return coefficients_first.scheme_at(
        _Covariances(model), modes(model), 10.0, 30.0, size, coefficients_first.weigh
    )


def notable(models: Sequence[DriftingPosterior]) -> list[Scheme | None]:
    """Each model's sampler, if it has several modes."""
    return [each if len(each.modes) > 1 else None for each in map(scheme, models)]
