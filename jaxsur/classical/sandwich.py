"""Sandwich covariances (White 1980; Liang and Zeger 1986), from each row's moments."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_BLOCK = 8192  # rows that are factorised at once


class Influence(NamedTuple):
    """An estimate's error is about bread · Σ_t g_t, where g_t stacks h_tj (u_t'weights)_j.

    h_tj is row t of equation j's regressors, or of their fit on its instruments. If
    `of_instruments`, it is that of the instruments themselves.
    """

    bread: np.ndarray  # (K, moments)
    weights: np.ndarray  # (m, m)
    of_instruments: bool = False


def summed(moments: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
    """The sum of the rows in each cluster. Without `codes`, each row is a cluster."""
    if codes is None:
        return moments
    from scipy.sparse import csr_array

    return np.asarray(csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ moments)


def sandwich_root(
    influence: Influence,
    columns: Sequence[np.ndarray],
    residuals: np.ndarray,
    codes: np.ndarray | None,
) -> np.ndarray:
    """A root (K, any) of the covariance, from each equation's h (n, any) and residuals (n, m)."""
    weighted = residuals @ influence.weights
    parts = [summed(h * u[:, None], codes) for h, u in zip(columns, weighted.T, strict=True)]
    factor = np.empty((0, influence.bread.shape[1]))
    for start in range(0, len(parts[0]), _BLOCK):
        block = np.hstack([part[start : start + _BLOCK] for part in parts])
        factor = np.asarray(np.linalg.qr(np.vstack([factor, block]), mode="r"))
    return np.asarray(influence.bread @ factor.T)
