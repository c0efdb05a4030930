"""Independent draws of a vector autoregression: weighted hyperparameters, then the rest exactly."""

from collections.abc import Iterator

import numpy as np

from jaxsur.posterior.climbing import by_differences, climb_all
from jaxsur.posterior.minnesota import MinnesotaPosterior
from jaxsur.posterior.modes import Mode
from jaxsur.posterior.target import Located
from jaxsur.runtime.chunks import chunk_size
from jaxsur.samplers.importance import coefficients_first
from jaxsur.samplers.importance.calibration import Scheme, Stages

_DF, _MOST_DF = 10.0, 30.0
# The logs of the tightness, of the dummies' weights and of any excess volatility, at each start.
# The dummies may be either heeded or all but ignored, and each can be a mode.
_STARTS = (
    (-1.5, 0.0, 1.0),
    (0.0, -2.0, 2.0),
    (-3.0, -3.0, 0.0),
    (-5.0, 0.0, 1.0),
    (-9.0, 0.0, 1.0),
)
_FIRST_SD, _DIFFERENCE = 0.3, 0.03
_STAGES = Stages((*[4096] * 3, *[8192] * 5), patience=4)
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
    shelves = list(_shelves(target, modes[0]))
    found = coefficients_first.scheme_at(target, [*modes, *shelves], _DF, _MOST_DF, size, pilot)
    return found._replace(modes=modes, stages=_STAGES if shelves else found.stages)


def _shelves(target: MinnesotaPosterior, mode: Mode) -> Iterator[Mode]:
    """Where the posterior may have mass without a mode.

    As a hyperparameter nears zero the likelihood levels off, which leaves a long tail in its log.
    If that is the tightness, the dummies no longer matter, and their weights follow their priors.
    The likelihood also levels off as either kind of dummy is ignored.
    """
    names = sorted(target.hyperprior.learned)
    if not names:
        return
    own = np.arange(target.size) < len(names)
    wide = np.where(own[:, None] | own, np.eye(target.size), mode.root)
    centres = [mode.centre - own]
    if "tightness" in names:
        tight = np.arange(target.size) == names.index("tightness")
        centres.append(np.where(own & ~tight, 0.0, mode.centre - 2 * tight))
    dummies = [i for i, name in enumerate(names) if name != "tightness"]
    centres += [np.where(np.arange(target.size) == i, 0.0, mode.centre) for i in dummies]
    for centre in centres:
        yield Mode(centre, wide, mode.log_mass - Mode(centre, wide).log_mass - 3, maximum=False)
