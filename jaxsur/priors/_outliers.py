"""Outlying rows inflate least-squares residuals, and with them a prior that they scale."""

import math
from collections.abc import Iterator

import numpy as np

from jaxsur.posterior.standardise import Standardised
from jaxsur.spec.design import Design

_RARITY = 10.0
_MOST_STEPS = 50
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
    for _ in range(_MOST_STEPS):
        residuals = (y - x @ np.linalg.lstsq(factors * x, factors * y)[0]) * factors
        distances = (np.linalg.qr(residuals)[0] ** 2).sum(1, keepdims=True)
        limit = rare_chi_square(m) / m * np.median(distances)
        # With few rows to spare, least squares could fit half of them exactly.
        if distances.max() <= 1.1 * limit or limit < 1e-20 or n < 2 * (x.shape[1] + m):
            break
        factors *= np.sqrt(limit / distances.clip(limit))
    return np.asarray(residuals)


def inflated_scales(design: Design, data: Standardised, scale: np.ndarray) -> Iterator[str]:
    """The equations in which Ω's prior `scale`, in standard units, outweighs all but outliers."""
    for j, label in enumerate(design.labels):
        rows = slice(None) if design.observed is None else design.observed[:, j]
        weights = None if design.weights is None else design.weights[rows]
        residuals = winsorised_residuals(design.y[rows, j : j + 1], design.xs[j][rows], weights)
        squares = np.sum((residuals / data.units.scale[j]) ** 2)
        if squares < min(scale[j, j] / _NOTABLE, np.sum(data.columns[j, -1] ** 2) / 4):
            yield label
