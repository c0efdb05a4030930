"""In NumPy: the EM algorithm for normal or t rows with missing cells. It only places proposals."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxsur.posterior.errors.degrees_of_freedom import LEAST_DF, log_prior, ridge
from jaxsur.runtime.weights import normalised

_ITERATIONS = 50
_TOLERANCE = 1e-2  # of the squared step, in posterior standard deviations
_HELD = 3  # iterations in which Ω adapts to a first ν
_FEW_ROWS, _MOST_PAIRS = 30, 4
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
            if step @ gradient + self._distance(before, estimate.omega) < _TOLERANCE:
                break
        return estimate

    def given(self, delta: np.ndarray, estimate: Estimate, estimated: bool) -> Estimate:
        """Ω, and if `estimated` also ν, near the mode for this δ that a first estimate leads to."""
        residuals = self._residuals(delta)
        for iteration in range(_ITERATIONS):
            before, estimate = estimate.omega, self._update_omega(residuals, estimate)
            if estimated and iteration >= _HELD:
                estimate = self._update_df(residuals, estimate)
            if iteration > _HELD and self._distance(before, estimate.omega) < _TOLERANCE:
                break
        return estimate

    def other_covariances(self, delta: np.ndarray, estimate: Estimate) -> list[Estimate]:
        """The other modes of Ω for this δ, from strong partial correlations of either sign.

        They arise where two equations are seldom observed together, and those rows are few or
        vary less than the rest (Murray 1977).
        """
        if len(self.counts) == 1:
            return []
        together, seen = self.masks * self.counts @ self.masks.T, self.masks @ self.counts
        shares = together / np.maximum(seen[:, None] + seen - together, 1)
        squares = self._residuals(delta) ** 2 * self.row_weights(delta, estimate)
        ratios = squares @ self.masks.T[self.patterns] / np.maximum(together, 1)
        ratios /= np.diag(estimate.omega)[:, None]
        possible = (shares < 0.8) & ((together < _FEW_ROWS) | (ratios + ratios.T < 1.5))
        pairs = sorted(np.argwhere(np.triu(possible, 1)), key=lambda pair: shares[*pair])
        ends = [estimate]
        for (i, j), partial in product(pairs[:_MOST_PAIRS], (-0.9, 0.9)):
            # Only Ω_ij changes, within the range that keeps Ω positive definite.
            omega, pair = estimate.omega.copy(), np.ix_([i, j], [i, j])
            given = np.linalg.inv(np.linalg.inv(omega)[pair])
            omega[i, j] += partial * np.sqrt(given[0, 0] * given[1, 1]) - given[0, 1]
            omega[j, i] = omega[i, j]
            end = self.given(delta, estimate._replace(omega=omega), estimated=False)
            if all(shares[i, j] * self._distance(e.omega, end.omega) > 1 for e in ends):
                ends.append(end)
        return ends[1:]

    def row_weights(self, delta: np.ndarray, estimate: Estimate) -> np.ndarray:
        """The mean of each row's λ."""
        residuals = self._residuals(delta)
        return self._scales(residuals, self._solve(residuals, estimate.omega)[1], estimate.df)

    def _distance(self, first: np.ndarray, second: np.ndarray) -> float:
        """Twice the squared distance between two values of Ω, in complete data's posterior sds."""
        change = np.linalg.solve(first, second) - np.eye(len(first))
        return float(self.counts.sum() * np.sum(change * change.T))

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
