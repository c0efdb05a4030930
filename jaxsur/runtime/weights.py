"""Importance weights in NumPy, with the draws on the last axis. `kernels` has the same in JAX."""

import numpy as np


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """w / Σw."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def effective_size(log_weights: np.ndarray) -> np.ndarray:
    """Kish's (Σw)² / Σw²; zero for weights that cannot be normalised."""
    with np.errstate(invalid="ignore"):
        weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    squares = np.einsum("...d,...d->...", weights, weights)
    return np.asarray(np.nan_to_num(weights.sum(axis=-1) ** 2 / squares))


def log_mean(log_weights: np.ndarray) -> tuple[float, float]:
    """The log of the mean of independent weights (draws,), and its Monte Carlo error."""
    top = log_weights.max()
    weights = np.exp(log_weights - top)
    mean = weights.mean()
    return float(top + np.log(mean)), float(weights.std() / mean / np.sqrt(len(weights)))


def tempered(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Normalised weights, flattened if need be until their ESS is `least` or an eighth of them."""
    offsets = log_weights - log_weights.max()
    for power in 0.75 ** np.arange(60):
        weights = np.exp(power * offsets)
        weights /= weights.sum()
        if 1 / (weights @ weights) >= min(least, len(weights) / 8):
            break
    return weights
