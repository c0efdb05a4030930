"""Independent draws with random effects: weighted covariances, then exact coefficients."""

import numpy as np
from jax import Array

from jaxsur.posterior.climbing import climb_all
from jaxsur.posterior.random_effects import Covariances, WithEffects
from jaxsur.posterior.target import Located
from jaxsur.runtime.chunks import chunk_size
from jaxsur.samplers.importance import coefficients_first
from jaxsur.samplers.importance.calibration import Scheme, Stages

_DF = 10.0
_MOST_DF = 30.0
_LEAST_PILOT = 2048
_ROUNDS = 2


def _log_density(target: Covariances, point: Array) -> Array:
    return target.log_density(point)[0]


def locate(posterior: WithEffects) -> Located:
    """The modes of the covariances' parameters. First climbs give their coordinates' widths."""
    target, starts = posterior.covariances()
    size, m = target.errors.size, len(target.errors.scale)
    # Ω is told by all the contrasts, and a factor's covariance only by its levels.
    own = np.full(size, min(0.2, max(target.classes.counts[0], 1) ** -0.5))
    own[m:] *= np.exp(-starts[0, np.tril_indices(m, -1)[1]])  # entries of the inverse of its root
    root = np.diag(np.concatenate([own, *(each.widths / 2 for each in target.effects)]))
    for _ in range(_ROUNDS):
        modes = climb_all(_log_density, target, starts, root)
        root, effects = modes[0].root, []
        centres, sds = (
            x[size:].reshape(-1, size) for x in (modes[0].centre, np.hypot.reduce(root, 1))
        )
        for each, centre, sd in zip(target.effects, centres, sds, strict=True):
            effects.append(each._replace(widths=np.minimum(sd, 1), centre=centre))
        target = target._replace(effects=tuple(effects))
        starts = np.array([mode.centre for mode in modes])
    return Located(target, climb_all(_log_density, target, starts, root))  # type: ignore[arg-type]


def scheme(posterior: WithEffects) -> Scheme:
    """The sampler with its first proposal."""
    target, modes = locate(posterior)
    assert isinstance(target, Covariances)
    size = chunk_size(target.footprint)
    found = coefficients_first.scheme_at(target, modes, _DF, _MOST_DF, size)
    if len(modes) > 1 or not target.components:
        return found
    # A draw that factorises components is costly, and long pilot runs would take most of the time.
    pilot = max(_LEAST_PILOT, 4 * len(modes[0].centre) ** 2)
    return found._replace(stages=Stages((pilot, pilot, 2 * pilot, 4 * pilot), patience=1))
