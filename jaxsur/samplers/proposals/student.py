"""An importance function: a multivariate t with a defensive, heavier-tailed companion."""

import math
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log, log_add, open_uniform
from jaxsur.kernels._small import sum_first
from jaxsur.kernels._variates import gamma_candidate, log_mean_acceptance
from jaxsur.posterior.standardise import Arrays
from jaxsur.runtime.weights import effective_size, tempered

_DEFENSIVE_SHARE = 1 / 32  # a power of two, so that each part has evenly spread points
_DEFENSIVE_DF = 4.0
_DFS = (3.0, 4.0, 5.5, 7.5, 10.0, 14.0, 20.0, 30.0, 50.0, 100.0, 200.0, 500.0, 2000.0)
_RADIUS_BINS = 200


def log_t_constant(df: float, d: int) -> float:
    return math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * math.log(df * math.pi)


@lru_cache
def _tails(df: float, d: int) -> np.ndarray:
    """The rows `dfs`, `log_constants` for a scale matrix I, and `log_acceptances`."""
    shares = (1 - _DEFENSIVE_SHARE, df), (_DEFENSIVE_SHARE, min(df, _DEFENSIVE_DF))
    return np.transpose(
        [
            (nu, math.log(share) + log_t_constant(nu, d), log_mean_acceptance(nu / 2))
            for share, nu in shares
        ]
    ).copy()


class StudentT(NamedTuple):
    """Two multivariate t densities with one centre and one scale matrix, root · root'."""

    centre: Arrays  # (d,)
    root: Arrays  # (d, d), lower triangular
    dfs: Arrays  # (2,): the main component's, then the defensive one's
    powers: Arrays  # (2,): (dfs + d) / 2
    log_constants: Arrays  # (2,): each one's log share and normalising constant
    log_acceptances: Arrays  # (2,): of the gamma candidates
    most_df: Arrays  # the lightest tail that `refit` may choose

    @classmethod
    def build(cls, centre: np.ndarray, root: np.ndarray, df: float, most_df: float) -> "StudentT":
        dfs, constants, acceptances = _tails(float(df), len(centre))
        constants = constants - np.log(root.diagonal()).sum()
        powers = (dfs + len(centre)) / 2
        return cls(centre, root, dfs, powers, constants, acceptances, np.float64(most_df))

    @property
    def normals(self) -> int:
        """How many standard normals one draw takes."""
        return len(self.centre) + bool(len(self.centre))

    @property
    def reaches_far(self) -> bool:
        return False

    def draw(self, key: Array, z: Array) -> tuple[Array, Array]:
        """Points (d, draws) from normals z (d + 1, draws), and the log density to weight them by.

        The chi-square is a gamma candidate that is never rejected. Its chance of acceptance goes
        into the weight instead, which is exact and spares a loop.
        """
        if not (d := len(self.centre)):
            return z, jnp.zeros(z.shape[1:], z.dtype)
        defensive = open_uniform(key, z.shape[1:], z.dtype) < _DEFENSIVE_SHARE
        df = jnp.where(defensive, self.dfs[1], self.dfs[0])
        half_chi_square, log_acceptance = gamma_candidate(z[d], df / 2)
        log_acceptance -= jnp.where(defensive, self.log_acceptances[1], self.log_acceptances[0])
        stretch = df / (2 * half_chi_square)
        points = self.centre[:, None] + (self.root @ z[:d]) * jnp.sqrt(stretch)
        square_radius = sum_first(z[:d] ** 2) * stretch
        parts = self.log_constants[:, None] - self.powers[:, None] * log(
            1 + square_radius / self.dfs[:, None]
        )
        return points, log_add(parts[0], parts[1]) - log_acceptance

    def refit(self, points: np.ndarray, log_weights: np.ndarray) -> "StudentT":
        """A proposal closer to the target, from this one's weighted draws (d, draws)."""
        d = len(points)
        centre, root, df = np.asarray(self.centre), np.asarray(self.root), float(self.dfs[0])
        white = np.linalg.inv(root) @ (points - centre[:, None])
        radii = np.einsum("kd,kd->d", white, white)
        log_target = log_weights + _log_radial(radii, df, d)
        weights = tempered(log_weights, least=5 * d + 20)
        # One EM step for a t: distant draws count for less.
        shift, shape = shrunk_moments(white, weights * (df + d) / (df + radii))
        white = np.linalg.inv(shape) @ (white - shift[:, None])
        radii = np.einsum("kd,kd->d", white, white)
        most_df = float(self.most_df)
        # Uneven weights show tails of a shape that no t has, which a pilot seldom reaches.
        limit = max(most_df * float(effective_size(log_weights)) / len(weights), min(most_df, 6.0))
        stretch, df = _best_tail(radii, weights, log_target, d, limit)
        return self.build(centre + root @ shift, root @ shape * math.sqrt(stretch), df, most_df)


def _log_radial(square_radius: np.ndarray, df: float, d: int) -> np.ndarray:
    """The log density of the mixture with centre zero and scale matrix I."""
    parts = [
        math.log(share) + log_t_constant(each, d) - (each + d) / 2 * np.log1p(square_radius / each)
        for share, each in ((1 - _DEFENSIVE_SHARE, df), (_DEFENSIVE_SHARE, min(df, _DEFENSIVE_DF)))
    ]
    return np.logaddexp(*parts)


def shrunk_moments(white: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A weighted mean and covariance root, each shrunk by its noise towards zero and a sphere.

    Unshrunk, the errors in d² entries would cost more than the calibration gains (James and Stein
    1961; Ledoit and Wolf 2004).
    """
    d = len(white)
    weights = weights / weights.sum()
    mean = white @ weights
    centred = white - mean[:, None]
    radii = np.einsum("kd,kd->d", centred, centred)
    scaled = centred * np.sqrt(weights)
    covariance = scaled @ scaled.T
    sphere = np.trace(covariance) / d * np.eye(d)

    def kept(signal: float, noise: float) -> float:
        return 1 - noise / signal if signal > noise else 0.0

    excess = covariance - sphere
    covariance = sphere + excess * kept(np.sum(excess**2), weights**2 @ radii**2)
    return mean * kept(mean @ mean, weights**2 @ radii), np.linalg.cholesky(covariance)


def _best_tail(
    square_radius: np.ndarray, weights: np.ndarray, log_target: np.ndarray, d: int, most_df: float
) -> tuple[float, float]:
    """The multiple of the scale matrix, and the degrees of freedom, that suit the draws best.

    They minimise the estimated Monte Carlo variance of a constant plus that of the standardised
    squared radius. The second term favours the tails, on which variances depend.
    """
    logs = np.log(square_radius)
    bins = ((logs - logs.min()) * (_RADIUS_BINS / (np.ptp(logs) + 1e-9))).astype(int)
    mass = np.bincount(bins, weights)
    used = mass > 0
    radii = np.exp(np.bincount(bins, weights * logs)[used] / mass[used])
    deviations = (square_radius - weights @ square_radius) ** 2
    with np.errstate(divide="ignore"):
        terms = np.log(weights * (1 + deviations / (weights @ deviations))) + log_target
    peaks = np.full(len(mass), -np.inf)
    np.maximum.at(peaks, bins, terms)
    totals = np.bincount(bins, np.exp(terms - np.where(used, peaks, 0)[bins]))
    log_terms = peaks[used] + np.log(totals[used])
    stretches = math.exp(weights @ logs) / d * np.exp(np.linspace(-0.3, 0.9, 61))[:, None]
    dfs = [*(df for df in _DFS if df < most_df), most_df]
    costs = [
        np.logaddexp.reduce(log_terms - _log_radial(radii / stretches, df, d), axis=1)
        + d / 2 * np.log(stretches[:, 0])
        for df in dfs
    ]
    row, column = np.unravel_index(np.argmin(costs), np.shape(costs))
    return float(stretches[column, 0]), dfs[row]
