"""In NumPy: whether normal errors can give a posterior several modes, and where to look for them.

Let S* be the residuals' cross-products when every equation has all the system's regressors. Then
|S(δ)| = |S*| |I + Z'Z| for a Z that is linear in δ, and log |I + Z'Z| is convex where the singular
values of Z are below one. So under a log-concave prior at most one mode has |S(δ)| < 2 |S*|. Others
arise where some combination of the residuals can be made small (Drton and Richardson 2004).
"""

import math
from functools import cache

import numpy as np

from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.protocols import CoefficientPrior, Multimodal
from jaxsur.posterior.system import Posterior, nan_on_failure, prior_curvature

_RIDGE = 1e-9  # for regressors that equations share
_LOWER = 6.0  # how far below a known mode's log density another could still matter
_CONFLICT = 8.0  # least squares' squared distance from the prior's centre, in prior sds
_MOST_STARTS = 48
_WORK = 2e7  # the starts of a first search times K³, which is about the cost of a step


def shortfall(errors: NormalErrors, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(ν / 2) log(|S(δ)| / |S*|), and about its mean at the mode of a correctly specified system.

    Both are infinite where rows are too few for S*. Leading axes are as in `curvature`.
    """
    m, width = errors.slots.shape[-2:]
    positions, df = np.atleast_2d(errors.positions)[0], np.asarray(errors.df)
    gram = np.asarray(errors.gram).reshape(*df.shape, m * width, -1)
    regressors = gram.take(positions, -2)
    squares, crossed = regressors.take(positions, -1), regressors[..., width - 1 :: width]
    ridged = squares + _RIDGE * np.eye(len(positions))
    solved = nan_on_failure(np.linalg.solve, ridged, np.concatenate([crossed, squares], -1))
    rank = np.rint(solved[..., m:].trace(0, -2, -1))
    least = gram[..., width - 1 :: width, width - 1 :: width] - crossed.mT @ solved[..., :m]
    sign, log_least = np.linalg.slogdet(least)
    gap = np.linalg.slogdet(errors.against_residuals(delta)[1])[1] - log_least
    spare = df - rank - m / 2
    usable = (sign > 0) & (spare >= m / 2)
    expected = df / spare * (m * rank - len(positions)) / 2
    return np.where(usable, df * gap / 2, np.inf), np.where(usable, expected, np.inf)


def rules_out_others(gap: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Whether a mode this far below the bound on the log density leaves no room for a rival."""
    return np.asarray(gap + np.minimum(_LOWER, 2 * gap) < df * math.log(2) / 2)


def affordable(size: int, thorough: bool) -> int:
    """The most starts that one round of the search takes, for K coefficients."""
    return int(min(_MOST_STARTS, (4 if thorough else 1) * _WORK / max(size, 1) ** 3))


def from_correlations(posterior: Posterior, turn: int, count: int) -> list[np.ndarray]:
    """Values of δ by generalised least squares, each under a nearly singular Ω."""
    errors, _, _, limits = posterior
    assert isinstance(errors, NormalErrors)
    (m, width), positions = errors.slots.shape, np.asarray(errors.positions)
    if m == 1 or not count:
        return []
    equations = positions // width
    regressors = np.asarray(errors.gram).reshape(m * width, -1)[positions]
    rows = _precisions(m, turn)[:count, equations]
    precision = rows[..., equations] * regressors[:, positions] + _RIDGE * np.eye(len(positions))
    shift = np.vecdot(rows, regressors[:, width - 1 :: width])[..., None]
    if limits is None:
        return list(nan_on_failure(np.linalg.solve, precision, shift)[..., 0])
    basis, origin = limits.basis, limits.origin[:, None]
    restricted = basis.T @ precision @ basis, basis.T @ (shift - precision @ origin)
    return list((origin + basis @ nan_on_failure(np.linalg.solve, *restricted))[..., 0])


@cache
def _precisions(m: int, turn: int) -> np.ndarray:
    """Values of Ω⁻¹ that stress one combination of two errors or of all, or several of all."""
    rng, precisions = np.random.default_rng(turn), []
    for index in range(_MOST_STARTS):
        if m == 2:  # the golden ratio spreads any number of angles evenly
            angle = math.pi * (0.25 + index / 2 + (index // 2 + 24 * turn) * 0.309)
            weights = np.array([[math.cos(angle)], [math.sin(angle)]])
        elif index % 3 == 0:
            weights = rng.choice([-1.0, 1.0], (m, 1))
        elif index % 3 == 1:
            weights = rng.normal(size=(m, rng.integers(1, m)))
        else:
            weights = rng.permutation(np.pad([1, rng.choice([-1.0, 1.0])], (0, m - 2)))[:, None]
        precisions.append(weights @ weights.T + 1e-3 * np.eye(m))
    return np.array(precisions)


def from_prior(prior: CoefficientPrior, size: int) -> list[np.ndarray]:
    """The values of δ that a prior offers, or else its centre if the data are far from that."""
    if isinstance(prior, Multimodal):
        return list(prior.mode_starts())
    gradient, precision = prior_curvature(prior, np.zeros(size))
    if not gradient.any():
        return []
    ridge = 1e-12 * precision.max() * np.eye(size)  # flat directions stay at least squares
    centre = nan_on_failure(np.linalg.solve, precision + ridge, gradient[:, None])[:, 0]
    return [centre] if gradient @ centre > _CONFLICT else []


def recombined(modes: list[np.ndarray], equations: np.ndarray) -> list[np.ndarray]:
    """Values of δ between the first mode and each other, or with an equation exchanged.

    Equations that each have two modes give a system every combination of them.
    """
    starts, (best, *others) = [], modes
    blocks = equations == np.unique(equations)[:, None]
    for other in others:
        starts.append((best + other) / 2)
        differing = blocks[blocks @ (other - best) ** 2 > 1]
        if len(differing) > 1:
            starts.extend(np.where(differing, other, best))
        if len(differing) > 2:
            starts.extend(np.where(differing, best, other))
    return starts
