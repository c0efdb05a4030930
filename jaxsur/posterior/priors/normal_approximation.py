"""A normal approximation to any prior, where a normal likelihood of δ puts the posterior.

It only guides proposals. Gradients are averaged over the posterior's bulk, which copes with kinks
and is exact for a normal prior; weighted moments then allow for what gradients do not show, such
as the edge of the support.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsur.runtime.weights import effective_size, tempered

# Points (count, K) -> the log prior (count,) and its gradients (count, K), NaN if there are none.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_RIDGE = 1e-8  # keeps proposals proper along directions that the data do not inform
_SEARCHES = 24
_GRADIENT_STEPS = 12
_MOMENT_STEPS = 40


class _Sample(NamedTuple):
    """Draws centre + root · z, and the prior at them."""

    centre: np.ndarray
    root: np.ndarray
    z: np.ndarray
    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray


def approximate(
    evaluate: Evaluate, information: np.ndarray, guesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The approximation's precision and shift, and a root of the posterior's precision.

    The likelihood is exp(-δ' information δ / 2). `guesses` (any, K) may lie in the support.
    Returns None if no point of the support is found.
    """
    size = len(information)
    count, rng = max(2048, 12 * size), np.random.default_rng(0)

    def draw(centre: np.ndarray, root: np.ndarray) -> _Sample:
        half = rng.standard_normal((count // 2, size))
        z = np.concatenate([half, -half])
        points = centre + z @ root.T
        return _Sample(centre, root, z, points, *evaluate(points))

    def log_posterior(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.asarray(values - np.sum(points @ information * points, axis=1) / 2)

    sample = draw(np.zeros(size), np.eye(size))
    if not np.isfinite(sample.values).any():
        points = np.resize(guesses, (count, size))
        values = evaluate(points)[0]
        for doubling in range(1, _SEARCHES):
            wide = draw(np.zeros(size), 2.0**doubling * np.eye(size))
            if np.isfinite(wide.values).any():
                points, values = np.vstack([points, wide.points]), np.append(values, wide.values)
                break
        if not np.isfinite(values).any():
            return None
        best = points[np.argmax(log_posterior(points, values))]
        for halving in range(_SEARCHES):
            sample = draw(best, 0.5**halving * np.eye(size))
            if np.isfinite(sample.values).mean() > 0.1:
                break
        if not np.isfinite(sample.values).any():
            return None
    sample = _follow_gradients(sample, draw, information)
    for _ in range(_MOMENT_STEPS):
        log_weights = log_posterior(sample.points, sample.values) + np.sum(sample.z**2, axis=1) / 2
        if effective_size(log_weights) > 0.6 * count:
            break
        following = draw(*_match_moments(sample, tempered(log_weights, least=count / 8)))
        if np.isfinite(following.values).any():
            sample = following
    inverse = np.linalg.inv(sample.root)
    precision = _semidefinite(inverse.T @ inverse - information) + _RIDGE * np.eye(size)
    return precision, (precision + information) @ sample.centre, inverse.T


def _follow_gradients(
    sample: _Sample, draw: Callable[[np.ndarray, np.ndarray], _Sample], information: np.ndarray
) -> _Sample:
    """Damped Newton steps, with the gradient and curvature from a regression across the sample."""
    size = len(information)
    for step in range(_GRADIENT_STEPS):
        usable = np.isfinite(sample.values) & np.isfinite(sample.gradients).all(axis=1)
        if usable.sum() < 2 * size + 10:
            break
        terms = np.column_stack([np.ones(usable.sum()), sample.z[usable]])
        # From here on, coordinates are those of z.
        fitted = np.linalg.solve(terms.T @ terms, terms.T @ sample.gradients[usable]) @ sample.root
        precision = _semidefinite(-fitted[1:]) + sample.root.T @ information @ sample.root
        gradient = fitted[0] - sample.root.T @ information @ sample.centre
        damping = 0.5 if step else 1e-4
        values, vectors = np.linalg.eigh((1 - damping) * precision + damping * np.eye(size))
        root = vectors / np.sqrt(np.maximum(values, damping))
        move = (1 - damping) * root.T @ gradient
        if move @ move < 0.01 and np.abs(values - 1).max() < 0.05:
            break
        following = draw(sample.centre + sample.root @ root @ move, sample.root @ root)
        if np.isfinite(following.values).sum() < 2 * size + 10:
            break
        sample = following
    return sample


def _match_moments(sample: _Sample, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance root, ignoring variances that noise could explain."""
    mean = weights @ sample.z
    scaled = (sample.z - mean) * np.sqrt(weights)[:, None]
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    # The edges of Marchenko and Pastur's (1967) distribution, with a margin for small samples.
    noise = (np.sqrt(len(mean)) + 1) * np.sqrt(weights @ weights)
    sds = np.sqrt(np.maximum(values, 1e-4))
    sds = np.where(np.abs(sds - 1) > noise, sds, 1)
    return sample.centre + sample.root @ mean, sample.root @ vectors * sds


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray(vectors * np.maximum(values, 0) @ vectors.T)
