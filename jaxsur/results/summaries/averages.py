"""Averages of densities over draws, with their Monte Carlo errors."""

import numpy as np

from jaxsur.results.summaries import arviz_adapter


def normalised(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that sum to one, and the log of what they summed to."""
    top = log_weights.max()
    weights = np.exp(log_weights - top)
    total = weights.sum()
    return weights / total, float(top + np.log(total))


def efficiency(values: np.ndarray, chains: int | None) -> float:
    """The effective sample size of the mean of `values` (draws,), as a share of their number."""
    if chains is None or (spread := np.ptp(values)) == 0:
        return 1.0
    length = len(values) // chains
    ess = arviz_adapter.ess((values[: chains * length] / spread).reshape(1, chains, length))[0]
    return float(ess / (chains * length)) if np.isfinite(ess) else 1.0


def log_average(log_values: np.ndarray, log_weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The log of a weighted mean, and each draw's term in its error, by the delta method."""
    weights, total = normalised(log_weights)
    shares, weighted_total = normalised(log_weights + log_values)
    return weighted_total - total, shares - weights


def standard_error(terms: np.ndarray, chains: int | None) -> float:
    """The standard deviation of a sum of centred terms, one for each draw."""
    return float(np.sqrt(terms @ terms / efficiency(terms, chains)))
