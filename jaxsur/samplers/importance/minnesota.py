"""Independent draws of a vector autoregression: weighted hyperparameters, then the rest exactly."""

import numpy as np

from jaxsur.posterior.climbing import by_differences, climb_all
from jaxsur.posterior.minnesota import MinnesotaPosterior
from jaxsur.posterior.modes import Mode
from jaxsur.posterior.target import Located
from jaxsur.runtime.chunks import chunk_size
from jaxsur.samplers.importance import coefficients_first
from jaxsur.samplers.importance.calibration import Scheme

_DF, _MOST_DF = 10.0, 30.0
# The logs of the tightness, of the dummies' weights and of any excess volatility, at each start.
# The dummies may be either heeded or all but ignored, and each can be a mode.
_STARTS = ((-1.5, 0.0, 1.0), (0.0, -2.0, 2.0), (-3.0, -3.0, 0.0))
_FIRST_SD, _DIFFERENCE = 0.3, 0.03
_MANY_COEFFICIENTS = 600  # from which a program of their own for pilot runs pays for compiling it


def locate(target: MinnesotaPosterior) -> Located:
    hyperprior, starts = target.hyperprior, np.zeros((len(_STARTS), target.size))
    for start, (tightness, dummies, volatility) in zip(starts, _STARTS, strict=True):
        start[: hyperprior.size] = volatility
        for i, name in enumerate(sorted(hyperprior.learned)):
            start[i] = tightness if name == "tightness" else dummies
    root = np.diag(np.where(np.arange(target.size) < hyperprior.size, _FIRST_SD, 1))
    modes = [Mode(starts[0], root)]
    if target.size:
        modes = climb_all(by_differences, target, starts, root, _DIFFERENCE)
    return Located(target, modes)  # type: ignore[arg-type]


def scheme(target: MinnesotaPosterior, weights_only: bool = False) -> Scheme:
    """The sampler with its first proposal. With `weights_only`, it will draw nothing else."""
    size = chunk_size(max(target.centre.size, len(target.posterior.rows) ** 2))
    apart = weights_only or target.centre.size >= _MANY_COEFFICIENTS
    modes, pilot = locate(target).modes, coefficients_first.weigh if apart else None
    return coefficients_first.scheme_at(target, modes, _DF, _MOST_DF, size, pilot)
