"""Independent draws of drifting coefficients: weighted covariances, then exact paths given them."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.posterior.climbing import by_differences, climb_all
from jaxsur.posterior.modes import Mode
from jaxsur.posterior.state_space import DriftingPosterior, Roots
from jaxsur.posterior.summed_drifts import SummedDrifts
from jaxsur.runtime.chunks import chunk_size
from jaxsur.samplers.importance import coefficients_first
from jaxsur.samplers.importance.calibration import Scheme

# How far a further start moves the log standard deviations of drifts and of errors.
_ALL_DRIFT = {"drift": 1.5, "omega": -1.5}
_STEP = 0.02
_WIDE = 0.3  # the step that gives a Hessian, in first-guess standard deviations


class _Covariances(NamedTuple):
    """A `Target` on the covariances' parameters, whose density the Kalman filter gives."""

    model: DriftingPosterior
    summed: SummedDrifts | None = None  # coordinates in place of the model's own

    def roots(self, points: Array) -> tuple[Roots, Array]:
        return (self.summed or self.model).roots(points)

    def log_density(self, points: Array) -> tuple[Array, Array]:
        roots, value = self.roots(points)
        value += self.model.log_likelihood(roots)
        # A NaN comes only from where the posterior has no mass, as when variances overflow.
        return jnp.where(jnp.isfinite(value), value, -jnp.inf), points

    def is_singular(self, points: Array, value: Array) -> Array:
        return jnp.isnan(value)

    def complete(self, key: Array, points: Array, weighted: bool) -> dict[str, Array]:
        roots = self.roots(points)[0]
        if self.summed is not None:  # a weightless draw may give no covariances
            roots["drift"] = jnp.nan_to_num(roots["drift"])
            eye = np.eye(len(self.model.y), dtype=points.dtype)[..., None]
            roots["omega"] = jnp.where(jnp.isnan(roots["omega"]).any((0, 1)), eye, roots["omega"])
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
    return _scheme(_Covariances(model), modes(model), 10.0)


def _scheme(target: _Covariances, found: list[Mode], df: float) -> Scheme:
    size = max(chunk_size(target.model.z.size // 4), 32)
    return coefficients_first.scheme_at(target, found, df, 3 * df, size, coefficients_first.weigh)


def _by_differences(summed: SummedDrifts, point: Array) -> Array:
    """The log density, with wide central differences for its gradient.

    Collinear regressors leave rounding errors in the filter, which a derivative would magnify.
    """
    return by_differences(_Covariances(summed.model, summed), point, _STEP)


def summed_scheme(summed: SummedDrifts) -> Scheme:
    """`scheme` in these coordinates. A first climb gives their units."""
    start = summed.start(1, 1)
    root = np.diag(np.where(start > 0, 0.4, 1.0))
    root[len(summed.units) :] *= 0.2
    climb = partial(climb_all, _by_differences, root=root, difference=_WIDE)
    first = climb(summed, start[None])[0].centre
    summed = summed.centred_at(first)
    starts = [np.where(start > 0, 1, first), summed.start(2, 0), summed.start(-1, 2)]
    starts[0][len(summed.units) :] = 0
    return _scheme(_Covariances(summed.model, summed), climb(summed, np.array(starts)), 20.0)


def notable(models: Sequence[DriftingPosterior]) -> list[Scheme | None]:
    """Each model's sampler, if it has several modes."""
    return [each if len(each.modes) > 1 else None for each in map(scheme, models)]
