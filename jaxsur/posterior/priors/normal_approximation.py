"""A normal stand-in for any prior, good where a normal likelihood of δ puts the posterior.

It only guides proposals. Gradients are averaged over the posterior's bulk, which copes with kinks
and is exact for a normal prior; weighted moments then allow for what gradients do not show, such
as the edge of the support.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsur.runtime.weights import tempered

# Points (count, K) -> the log prior (count,) and its gradients (count, K), NaN if there are none.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_RIDGE = 1e-8  # keeps proposals proper along directions that the data do not inform
_SEARCHES = 24
_GRADIENT_STEPS = 12
_MOMENT_STEPS = 40


class _Cloud(NamedTuple):
    """Draws centre + root · z, and the prior at them."""

    centre: np.ndarray
    root: np.ndarray
    z: np.ndarray
    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray


def stand_in(
    evaluate: Evaluate, information: np.ndarray, guesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The stand-in's precision and shift, and a root of the posterior's precision.

    The likelihood is exp(-δ' information δ / 2). `guesses` (any, K) may lie in the support.
    Returns None if no point of the support is found.
    """
    size = len(information)
    count, rng = max(2048, 12 * size), np.random.default_rng(0)

    def draw(centre: np.ndarray, root: np.ndarray) -> _Cloud:
        half = rng.standard_normal((count // 2, size))
        z = np.concatenate([half, -half])
        points = centre + z @ root.T
        return _Cloud(centre, root, z, points, *evaluate(points))

    def log_posterior(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.asarray(values - np.sum(points @ information * points, axis=1) / 2)

    cloud = draw(np.zeros(size), np.eye(size))
    if not np.isfinite(cloud.values).any():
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
            cloud = draw(best, 0.5**halving * np.eye(size))
            if np.isfinite(cloud.values).mean() > 0.1:
                break
        if not np.isfinite(cloud.values).any():
            return None
    cloud = _follow_gradients(cloud, draw, information)
    for _ in range(_MOMENT_STEPS):
        log_weights = log_posterior(cloud.points, cloud.values) + np.sum(cloud.z**2, axis=1) / 2
        weights = np.exp(log_weights - log_weights.max())
        if weights.sum() ** 2 > 0.6 * count * (weights @ weights):
            break
        following = draw(*_match_moments(cloud, tempered(log_weights, least=count / 8)))
        if np.isfinite(following.values).any():
            cloud = following
    inverse = np.linalg.inv(cloud.root)
    precision = _semidefinite(inverse.T @ inverse - information) + _RIDGE * np.eye(size)
    return precision, (precision + information) @ cloud.centre, inverse.T


def _follow_gradients(
    cloud: _Cloud, draw: Callable[[np.ndarray, np.ndarray], _Cloud], information: np.ndarray
) -> _Cloud:
    """Damped Newton steps, with the gradient and curvature from a regression across the cloud."""
    size = len(information)
    for step in range(_GRADIENT_STEPS):
        usable = np.isfinite(cloud.values) & np.isfinite(cloud.gradients).all(axis=1)
        if usable.sum() < 2 * size + 10:
            break
        terms = np.column_stack([np.ones(usable.sum()), cloud.z[usable]])
        # From here on, coordinates are those of z.
        fitted = np.linalg.solve(terms.T @ terms, terms.T @ cloud.gradients[usable]) @ cloud.root
        precision = _semidefinite(-fitted[1:]) + cloud.root.T @ information @ cloud.root
        gradient = fitted[0] - cloud.root.T @ information @ cloud.centre
        damping = 0.5 if step else 1e-4
        values, vectors = np.linalg.eigh((1 - damping) * precision + damping * np.eye(size))
        root = vectors / np.sqrt(np.maximum(values, damping))
        move = (1 - damping) * root.T @ gradient
        if move @ move < 0.01 and np.abs(values - 1).max() < 0.05:
            break
        following = draw(cloud.centre + cloud.root @ root @ move, cloud.root @ root)
        if np.isfinite(following.values).sum() < 2 * size + 10:
            break
        cloud = following
    return cloud


def _match_moments(cloud: _Cloud, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance root, ignoring variances that noise could explain."""
    mean = weights @ cloud.z
    scaled = (cloud.z - mean) * np.sqrt(weights)[:, None]
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    # The edges of Marchenko and Pastur's (1967) law, with a margin for small samples.
    noise = (np.sqrt(len(mean)) + 1) * np.sqrt(weights @ weights)
    spreads = np.sqrt(np.maximum(values, 1e-4))
    spreads = np.where(np.abs(spreads - 1) > noise, spreads, 1)
    return cloud.centre + cloud.root @ mean, cloud.root @ vectors * spreads


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray(vectors * np.maximum(values, 0) @ vectors.T)
