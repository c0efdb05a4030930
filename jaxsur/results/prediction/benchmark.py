"""The forecasts of an AR(1), which those of a model are measured against."""

import numpy as np

# The slope's t variate is sinh(u). So even a grid reaches the tails that an outlier calls on.
_GRID = np.linspace(-6, 6, 601)


def first_order(
    before: np.ndarray, now: np.ndarray, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log predictive densities and means (steps, m) of the periods that follow `now` (n, m).

    Each series is c + ρ `before` + e, under p(c, ρ, σ²) ∝ 1 / σ². Given ρ, step h is a t with n - 1
    degrees of freedom, and ρ, a t with n - 2, is integrated out by the trapezoidal rule.
    """
    from scipy.special import logsumexp
    from scipy.stats import t

    n, x, y = len(now), before - before.mean(axis=0), now - now.mean(axis=0)
    spread = (x * x).sum(axis=0)
    slope = (x * y).sum(axis=0) / spread
    squares = ((y - slope * x) ** 2).sum(axis=0)
    variates = np.sinh(_GRID)[:, None]
    log_weights = np.log(np.cosh(_GRID))[:, None] - (n - 1) / 2 * np.log1p(variates**2 / (n - 2))
    log_weights -= logsumexp(log_weights)
    rho = slope + variates * np.sqrt(squares / (n - 2) / spread)
    variance = squares * (1 + variates**2 / (n - 2)) / (n - 1)
    # Explosive slopes far in the tails must not overflow at long horizons.
    powers = np.clip(np.abs(rho), 1e-300, 10 ** (100 / len(observed))) * np.where(rho < 0, -1, 1)
    powers = powers ** np.arange(len(observed) + 1)[:, None, None]
    intercepts, errors = powers[:-1].cumsum(axis=0), (powers[:-1] ** 2).cumsum(axis=0)
    means = powers[1:] * now[-1] + intercepts * (now.mean(axis=0) - rho * before.mean(axis=0))
    scales = np.sqrt(variance) * np.sqrt(intercepts**2 / n + errors)
    densities = t.logpdf(observed[:, None], n - 1, means, scales)
    return logsumexp(densities + log_weights, axis=1), (np.exp(log_weights) * means).sum(axis=1)
