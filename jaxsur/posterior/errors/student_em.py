"""In NumPy: the EM algorithm for normal or t rows with missing cells. It only places proposals."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsur.posterior.errors.degrees_of_freedom import LEAST_DF, log_prior, ridge
from jaxsur.runtime.weights import normalised

_ITERATIONS = 50
_TOLERANCE = 1e-2  # of the squared step, in posterior standard deviations
_GRID = np.linspace(-1, 1, 9)


class Estimate(NamedTuple):
    omega: np.ndarray
    df: float | None  # None for normal errors
    eta_sd: float = 1.0  # the standard deviation of log(df - LEAST_DF), if that is estimated


@dataclass(frozen=True, eq=False)
class RowEM:
    """The data, as in `RowErrors`. A row's score is Ω_oo⁻¹ e_o, for its observed errors e_o."""

    columns: np.ndarray
    patterns: np.ndarray
    masks: np.ndarray
    counts: np.ndarray
    positions: np.ndarray
    prior_df: float
    prior_scale: np.ndarray

    def mode(self, df: float | None, estimated: bool) -> Estimate:
        """Ω, and if `estimated` also ν, near the mode under a flat prior on δ."""
        m = len(self.masks)
        delta, estimate = np.zeros(len(self.positions)), Estimate(np.eye(m), df)
        for _ in range(_ITERATIONS):
            residuals, before = self._residuals(delta), estimate.omega
            estimate = self._update_omega(residuals, estimate)
            if estimated:
                estimate = self._update_df(residuals, estimate)
            gradient, _, bound = self._derivatives(residuals, estimate)
            step = np.linalg.lstsq(bound, gradient)[0]
            delta = delta + step
            change = np.linalg.solve(before, estimate.omega) - np.eye(m)
            if step @ gradient + self.counts.sum() * np.sum(change * change.T) < _TOLERANCE:
                break
        return estimate

    def curvature(
        self, delta: np.ndarray, estimate: Estimate
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `Errors.curvature`, with Ω moved towards its best value for this δ."""
        residuals = self._residuals(delta)
        for _ in range(3):
            estimate = self._update_omega(residuals, estimate)
        return self._derivatives(residuals, estimate)

    @cached_property
    def _dimensions(self) -> np.ndarray:
        return np.asarray(self.masks.sum(axis=0)[self.patterns])

    def _residuals(self, delta: np.ndarray) -> np.ndarray:
        v = np.zeros(self.columns.shape[:2])
        v.flat[self.positions], v[:, -1] = -delta, 1
        return np.asarray(np.einsum("jar,ja->jr", self.columns, v))

    def _solve(self, residuals: np.ndarray, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pattern's precision (P, m, m), and each row's score (m, R)."""
        both = self.masks.T[:, None] & self.masks.T[:, :, None]
        precisions = np.linalg.inv(np.where(both, omega, np.eye(len(omega)))) * both
        if len(precisions) == 1:
            return precisions, precisions[0] @ residuals
        return precisions, np.einsum("rij,jr->ir", precisions[self.patterns], residuals)

    def _scales(self, residuals: np.ndarray, scores: np.ndarray, df: float | None) -> np.ndarray:
        if df is None:
            return np.ones(len(self.patterns))
        return np.asarray((df + self._dimensions) / (df + np.sum(residuals * scores, axis=0)))

    def _update_omega(self, residuals: np.ndarray, estimate: Estimate) -> Estimate:
        """An EM step: Ω = (S0 + Σ E[λ_t e_t e_t' | observed errors]) / (n + ν0)."""
        omega = estimate.omega
        precisions, scores = self._solve(residuals, omega)
        filled = omega @ scores
        products = (filled * self._scales(residuals, scores, estimate.df)) @ filled.T
        n = self.counts.sum()
        products += n * omega - omega @ np.tensordot(self.counts, precisions, 1) @ omega
        # The last term keeps the iteration from a singular matrix where the likelihood has no mode.
        products += self.prior_scale + 1e-3 * omega
        omega = products / max(n + self.prior_df, 1.0)
        return estimate._replace(omega=(omega + omega.T) / 2)

    def _update_df(self, residuals: np.ndarray, estimate: Estimate) -> Estimate:
        """The mean and sd of η = log(ν - 1) on a grid along the ridge, which narrows each time."""
        from scipy.special import gammaln

        assert estimate.df is not None
        distances = np.sum(residuals * self._solve(residuals, estimate.omega)[1], axis=0)
        sizes, mean = self.masks.sum(axis=0), self._dimensions.mean()
        eta = np.log(estimate.df - LEAST_DF) + 3 * estimate.eta_sd * _GRID
        df = LEAST_DF + np.exp(eta)[:, None]
        factor = np.exp(ridge(df, mean, np.log) - ridge(estimate.df, mean, np.log))
        constants = gammaln((df + sizes) / 2) - gammaln(df / 2) - sizes / 2 * np.log(df * factor)
        kernels = (df + self._dimensions) / 2 * np.log1p(distances / (df * factor))
        density = constants @ self.counts - kernels.sum(axis=1) + log_prior(eta, np.exp)
        weights = normalised(density)
        centre = weights @ eta
        eta_sd = np.clip(np.sqrt(weights @ (eta - centre) ** 2), estimate.eta_sd / 2, 1.5)
        best = LEAST_DF + float(np.exp(centre))
        shift = ridge(best, mean, np.log) - ridge(estimate.df, mean, np.log)
        return Estimate(estimate.omega * np.exp(shift), best, float(eta_sd))

    def _derivatives(
        self, residuals: np.ndarray, estimate: Estimate
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        m, width, _ = self.columns.shape
        precisions, scores = self._solve(residuals, estimate.omega)
        scaled = self.columns * self._scales(residuals, scores, estimate.df)
        gradient = np.einsum("jar,jr->ja", scaled, scores).reshape(-1)[self.positions]
        blocks = []
        for j in range(m):
            partners = self.columns * precisions[self.patterns, j].T[:, None]
            blocks.append(scaled[j] @ partners.reshape(m * width, -1).T)
        bound = np.vstack(blocks)[np.ix_(self.positions, self.positions)]
        if estimate.df is None:
            return gradient, bound, bound
        total = estimate.df + self._dimensions.mean()
        return gradient, bound * total / (total + 2), bound
