"""Student t errors discount an outlying row, so a prior that is scaled to the data must too."""

import math
from collections.abc import Iterator

import numpy as np

from jaxsur.posterior.standardise import Standardised
from jaxsur.spec.design import Design

_RARITY = 10.0
_MOST_STEPS = 50
_INFLATED = 10.0  # times its variance without the outlying rows
_NOTABLE = 0.25  # the prior's part of a variance's posterior scale, as a share of the rows' part


def rare_chi_square(df: int) -> float:
    """A value exceeded with a probability below e^-10 (Laurent and Massart 2000)."""
    return df + 2 * math.sqrt(df * _RARITY) + 2 * _RARITY


def winsorised_residuals(y: np.ndarray, x: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Weighted residuals (n, m) of y on x, with grossly outlying rows drawn in.

    They are those of least squares if no row is further out than normal errors allow, judged by
    the median Mahalanobis distance. Otherwise such rows are weighted down until none is.
    """
    (n, m), roots = y.shape, np.ones((len(y), 1)) if weights is None else np.sqrt(weights)[:, None]
    y, x = y * roots, x * roots / np.hypot.reduce(x).clip(1e-300)
    factors = np.ones((n, 1))
    typical = m * (1 - 2 / (9 * m)) ** 3  # the median of χ²(m) (Wilson and Hilferty 1931)
    for _ in range(_MOST_STEPS):
        residuals = (y - x @ np.linalg.lstsq(factors * x, factors * y)[0]) * factors
        distances = (np.linalg.qr(residuals)[0] ** 2).sum(1, keepdims=True)
        limit = rare_chi_square(m) / typical * np.median(distances)
        # With few rows to spare, least squares could fit half of them exactly.
        if distances.max() <= 1.1 * limit or limit < 1e-20 or n < 2 * (x.shape[1] + m):
            break
        factors *= np.sqrt(limit / distances.clip(limit))
    return np.asarray(residuals)


def variance_shares(design: Design, data: Standardised) -> np.ndarray:
    """For each equation, the share of its squared residuals that winsorising leaves."""
    shares = []
    for j, (y, x, weights) in enumerate(_equations(design)):
        residuals = winsorised_residuals(y, x, weights) / data.units.scale[j]
        shares.append(np.sum(residuals**2) / np.sum(data.columns[j, -1] ** 2).clip(1e-300))
    return np.clip(shares, 1e-14, 1)


def inflations(design: Design) -> np.ndarray:
    """For each equation, the most that outlying rows multiply the variance of a regressor."""
    result = np.ones(len(design.labels))
    for j, (_, x, weights) in enumerate(_equations(design)):
        weights, one = np.ones(len(x)) if weights is None else weights, np.ones((len(x), 1))
        for column in x.T[np.median(np.abs(x - np.median(x, axis=0)), axis=0) > 0]:
            total = weights @ (column - np.average(column, weights=weights)) ** 2
            left = np.sum(winsorised_residuals(column[:, None], one, weights) ** 2)
            result[j] = max(result[j], total / left)
    return result


def _equations(design: Design) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
    """Each response (rows, 1), its regressors and the weights, on the rows that observe it."""
    for j, x in enumerate(design.xs):
        rows = slice(None) if design.observed is None else design.observed[:, j]
        weights = None if design.weights is None else design.weights[rows]
        yield design.y[rows, j : j + 1], x[rows], weights


def misled_covariance(design: Design, data: Standardised, scale: np.ndarray) -> Iterator[str]:
    """A warning if Ω's prior `scale`, in standard units, outweighs all rows but the outlying."""
    shares = variance_shares(design, data)
    if (misled := (shares < 0.25) & (np.diag(scale) > _NOTABLE * shares * design.counts)).any():
        yield (
            f"The prior on Ω expects far larger errors in {design.labels[misled.argmax()]!r} than "
            "all but a few outlying rows have, so the intervals are too wide. A scale from the "
            "data counts those rows. Correct them, or use a prior with a smaller `scale`."
        )


def misled_coefficients(design: Design) -> Iterator[str]:
    """A warning if outlying rows leave a g-prior's standard deviation a fraction of the usual."""
    if (found := inflations(design)).max() > _INFLATED:
        yield (
            f"A few outlying rows make up most of a regressor's variance in "
            f"{design.labels[found.argmax()]!r}, so a prior that is scaled to it may hold its "
            "coefficient near zero. Correct those rows, or use prior=priors.Adaptive()."
        )
