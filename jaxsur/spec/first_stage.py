"""The sample's first-stage statistics, from the compressed rows, and what they say of μ²."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsur.spec.structure import Structure, span

WEAK_F = 10  # Staiger and Stock's (1997) rule of thumb
_LARGE = 1e4  # a noncentrality beyond which Patnaik's (1949) approximation is as good as exact


class FirstStage(NamedTuple):
    """One equation's endogenous regressors, regressed on all the predetermined variables.

    The Wald statistics test that the variables which the equation leaves out explain nothing.
    """

    equation: int
    regressors: tuple[str, ...]
    instruments: int
    residual_df: int
    wald: np.ndarray  # of each regressor
    roots: np.ndarray  # its stationary values over combinations of the regressors, ascending

    @property
    def f(self) -> np.ndarray:
        return self.wald / (self.instruments or math.nan)

    @property
    def cragg_donald(self) -> float:
        return float(self.roots[0] / (self.instruments or math.nan))

    def concentration(self, k: int, level: float) -> np.ndarray:
        """The median-unbiased estimate of regressor k's μ², and a confidence interval."""
        tails = (0.5, (1 + level) / 2, (1 - level) / 2)
        return _noncentralities(self.wald[k], self.instruments, self.residual_df, tails)

    def weakest(self, level: float) -> np.ndarray:
        """The same for the least μ² of any combination of the g regressors.

        If the other combinations are strong, the least root is a noncentral F with k - g + 1
        degrees of freedom. Roots near it push it down, each by at most about 0.65 standard
        deviations in the tail (that of a Gaussian orthogonal ensemble), which the upper end allows
        for.
        """
        from scipy.special import ndtr, ndtri

        gaps = np.sqrt(self.roots[1:]) - np.sqrt(self.roots[0])
        shift = np.sum(0.65 / np.maximum(gaps / 3, 1))
        tails = (0.5, (1 + level) / 2, ndtr(ndtri((1 - level) / 2) - shift))
        df = self.instruments - len(self.regressors) + 1
        return _noncentralities(self.roots[0], df, self.residual_df, tails)


def first_stages(structure: Structure) -> Iterator[FirstStage]:
    """For each equation that has endogenous regressors."""
    count, basis, data = len(structure.endogenous), structure.instruments, structure.weighted
    df = structure.source.free_rows - basis.shape[1]
    for j in range(len(structure.primary)):
        variables = structure.variables[structure.equations == j]
        if not len(endogenous := variables[variables < count]):
            continue
        w, controls = data[:, endogenous], span(data[:, variables[variables >= count]])
        fitted = basis @ (basis.T @ w)
        signal, noise = fitted - controls @ (controls.T @ fitted), w - fitted
        whole = np.linalg.qr(np.vstack([signal, noise]))[0]
        shares = np.linalg.svd(whole[: len(w)], compute_uv=False)[::-1] ** 2
        own = (np.hypot.reduce(signal) / np.hypot.reduce(signal + noise).clip(1e-300)) ** 2
        names = tuple(structure.endogenous[i] for i in endogenous)
        size = basis.shape[1] - controls.shape[1]
        yield FirstStage(j, names, size, df, wald(own, df), wald(shares, df))


def wald(shares: np.ndarray, residual_df: int) -> np.ndarray:
    """The Wald statistics of these partial R², or NaN without a residual."""
    shares = np.minimum(shares, 1 - 1e-16)
    return np.asarray((residual_df or math.nan) * shares / (1 - shares))


def _noncentralities(
    statistic: float, df: int, residual_df: int, tails: tuple[float, ...]
) -> np.ndarray:
    """For each probability, the λ ≥ 0 at which a noncentral F is below statistic / df so often."""
    from scipy.optimize import brentq
    from scipy.special import fdtr, ncfdtr

    if df < 1:
        return np.zeros(len(tails))
    if math.isnan(statistic):
        return np.full(len(tails), math.nan)

    def excess(root: float, tail: float) -> float:
        if 0 < (size := root**2) < _LARGE:
            # It is NaN only where it underflows.
            return float(np.nan_to_num(ncfdtr(df, residual_df, size, statistic / df))) - tail
        matched = (df + size) ** 2 / (df + 2 * size)
        return float(fdtr(matched, residual_df, statistic / (df + size))) - tail

    def solve(tail: float) -> float:
        if excess(0, tail) <= 0:
            return 0.0
        high = math.sqrt(statistic) + 1
        while excess(high, tail) > 0:
            high *= 2
        return float(brentq(excess, 0, high, (tail,)) ** 2)

    return np.array([solve(tail) for tail in tails])
