"""Annealed importance sampling (Neal 2001), for a density that no t is close to.

Particles start from a multivariate t and pass through t^(1 - b) · target^b as b rises to one. They
move by Crank-Nicolson proposals that leave the t invariant (Kamatani 2018), so a step needs no
gradient and is the longer the better the t fits. The mean weight estimates the target's integral.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsur.runtime.weights import effective_size, tempered
from jaxsur.samplers.proposals.student import StudentT, log_t_constant, shrunk_moments

_STEPS = (16, 16, 32, 64, 128, 256)
_PILOT_PARTICLES = 1024
_GOOD_ENOUGH = 0.4  # ESS as a share of the particles
_MOST_DF = 10.0
_ACCEPTANCE = 0.3
_WALK_ROUNDS = 60
_WALK_DF = 5.0

# Points (d, particles) -> log densities, which may be -inf.
LogDensity = Callable[[np.ndarray], np.ndarray]


class Path(NamedTuple):
    """The t to start from, and the number of temperatures."""

    centre: np.ndarray
    root: np.ndarray
    df: float
    steps: int

    def run(
        self, log_density: LogDensity, particles: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points (d, particles) and their log weights."""
        d, df = len(self.centre), self.df
        constant = log_t_constant(df, d) - np.log(np.diag(self.root)).sum()

        def place(white: np.ndarray) -> np.ndarray:
            return np.asarray(self.centre[:, None] + self.root @ white)

        def measure(white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            radii = np.einsum("kp,kp->p", white, white)
            return radii, log_density(place(white)) - constant + (df + d) / 2 * np.log1p(radii / df)

        white = rng.standard_normal((d, particles)) * np.sqrt(df / rng.chisquare(df, particles))
        radii, log_ratio = measure(white)
        log_weights, angle, previous = np.zeros(particles), 0.5, 0.0
        # Short steps at both ends: tails heavier than the t's gain their mass only as b nears one.
        for power in np.sin(math.pi / 2 * np.arange(1, self.steps + 1) / self.steps) ** 2:
            log_weights += (power - previous) * log_ratio
            previous = power
            # A range of lengths serves both the narrow and the wide parts of a funnel.
            angles = np.minimum(angle * np.exp(0.7 * rng.standard_normal(particles)), math.pi / 2)
            scales = np.sin(angles) * np.sqrt((df + radii) / rng.chisquare(df + d, particles))
            moved = np.cos(angles) * white + scales * rng.standard_normal((d, particles))
            moved_radii, moved_ratio = measure(moved)
            accepted = power * moved_ratio > power * log_ratio - rng.exponential(size=particles)
            white = np.where(accepted, moved, white)
            radii = np.where(accepted, moved_radii, radii)
            log_ratio = np.where(accepted, moved_ratio, log_ratio)
            angle = min(angle * math.exp(accepted.mean() - _ACCEPTANCE), math.pi / 2)
        return place(white), log_weights

    def refit(self, points: np.ndarray, log_weights: np.ndarray) -> "Path":
        """The path from a t nearer to the weighted points, by a few steps of EM."""
        d, centre, root = len(points), self.centre, self.root
        weights = tempered(log_weights, least=20 * d)
        for _ in range(3):
            white = np.linalg.solve(root, points - centre[:, None])
            radii = np.einsum("kp,kp->p", white, white)
            shift, shape = shrunk_moments(white, weights / (self.df + radii))
            centre, root = centre + root @ shift, root @ shape
        return self._replace(centre=centre, root=root)


def find_path(log_density: LogDensity, proposal: StudentT, rng: np.random.Generator) -> Path:
    """Refit the t and lengthen the path until a pilot run's weights are even."""
    df = min(float(proposal.dfs[0]), _MOST_DF)
    path = Path(np.asarray(proposal.centre), np.asarray(proposal.root), df, 0)
    for steps in _STEPS:
        path = path._replace(steps=steps)
        points, log_weights = path.run(log_density, _PILOT_PARTICLES, rng)
        share = effective_size(log_weights) / _PILOT_PARTICLES
        if share == 0 or share > _GOOD_ENOUGH:
            break
        path = path.refit(points, log_weights)
    return path


def fit_by_random_walks(
    log_density: LogDensity, centre: np.ndarray, root: np.ndarray, rng: np.random.Generator
) -> StudentT:
    """A t like the density, found by random walks from a cloud that may be far too small.

    It needs neither a mode nor a curvature, which a prior such as Laplace's does not have.
    """
    d, path, stride = len(centre), Path(centre, root, _WALK_DF, 0), 1.0
    points = centre[:, None] + root @ rng.standard_normal((d, _PILOT_PARTICLES))
    values, settled = log_density(points), 0
    for _ in range(_WALK_ROUNDS if d else 0):
        before = path
        for _ in range(10 + d):
            moved = points + stride * path.root @ rng.standard_normal(points.shape)
            moved_values = log_density(moved)
            accepted = moved_values > values - rng.exponential(size=len(values))
            points = np.where(accepted, moved, points)
            values = np.where(accepted, moved_values, values)
            stride *= math.exp(accepted.mean() - _ACCEPTANCE)
        if not np.isfinite(values).any():
            continue
        path = path.refit(points, np.where(np.isfinite(values), 0, -np.inf))
        growth = np.log(np.diag(path.root) / np.diag(before.root))
        drift = np.linalg.solve(path.root, path.centre - before.centre)
        stride *= math.exp(-growth.mean())
        settled = settled + 1 if max(np.abs(growth).max(), np.abs(drift).max()) < 0.15 else 0
        if settled == 2:
            break
    return StudentT.build(path.centre, path.root, _WALK_DF, most_df=30.0)
