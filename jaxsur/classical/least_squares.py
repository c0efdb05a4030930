"""Least squares for a system, in NumPy and in the coordinates of `posterior.standardise`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsur.classical.sandwich import Influence
from jaxsur.errors import DataError

_ITERATIONS = 5000
_TOLERANCE = 1e-9  # of a step, in standard errors
_SINGULAR = 1e-11  # the smallest eigenvalue of a matrix whose diagonal is about one
_UNLINKED = 1e-13


class Estimate(NamedTuple):
    delta: np.ndarray  # (K,)
    root: np.ndarray  # (K, any): of the covariance of δ
    omega: np.ndarray  # (m, m): the estimate of Ω that the covariance uses
    iterations: int = 0
    influence: Influence | None = None  # for a sandwich in place of `root`


class LinearSystem:
    """The equations y_j = X_j δ_j + u_j, subject to δ = origin + basis φ.

    The rows may be any rotation of the data's. Ω is estimated as U'U / divisors.
    """

    def __init__(
        self,
        y: np.ndarray,
        xs: Sequence[np.ndarray],
        origin: np.ndarray,
        basis: np.ndarray,
        divisors: np.ndarray,
    ) -> None:
        self.y, self.x = y, np.hstack(xs)
        self.origin, self.basis, self.divisors = origin, basis, divisors
        self.own = np.repeat(np.arange(len(xs)), [x.shape[1] for x in xs])
        self.indicators = np.eye(len(xs))[self.own]  # (K, m): each coefficient's equation
        self.gram = self.x.T @ self.x

    @property
    def identified(self) -> bool:
        information = self.basis.T @ self._products(np.eye(self.y.shape[1])) @ self.basis
        return bool(np.linalg.eigvalsh(information).min(initial=1) > _SINGULAR)

    def omega(self, delta: np.ndarray) -> np.ndarray:
        residuals = self.residuals(delta)
        return np.asarray(residuals.T @ residuals / self.divisors)

    def ordinary(self, scale: np.ndarray) -> Estimate:
        """Minimise the sum of squares in the data's units, in which equation j has `scale[j]`.

        The covariance is a sandwich, since restrictions may tie correlated equations together.
        """
        weights = np.diag(self._relative(scale) ** 2)
        delta, root = self._solve(weights)
        omega = self.omega(delta)
        values, vectors = np.linalg.eigh(self._products(omega))
        meat = np.diag(weights)[self.own, None] * vectors * np.sqrt(np.maximum(values, 0))
        return Estimate(delta, root @ (root.T @ meat), omega, 0, Influence(root @ root.T, weights))

    def generalised(self, delta: np.ndarray) -> Estimate:
        """One step of feasible GLS, with Ω from the residuals at δ (Zellner 1962)."""
        omega = self.omega(delta)
        if np.linalg.eigvalsh(omega / np.sqrt(np.outer(*[np.diag(omega)] * 2)))[0] < _SINGULAR:
            raise DataError(
                "The residuals' covariance is singular, so GLS is not defined: there are too few "
                'rows for so many equations and regressors. Use method="ols", fewer equations, or '
                "the posterior under priors.Adaptive()."
            )
        delta, root = self._solve(weights := np.linalg.inv(omega))
        return Estimate(delta, root, omega, 1, Influence(root @ root.T, weights))

    def iterated(self, delta: np.ndarray) -> Estimate:
        """Repeat `generalised` to a maximum of the likelihood (Oberhofer and Kmenta 1974)."""
        for count in range(1, _ITERATIONS + 1):
            latest = self.generalised(delta)
            step, delta = latest.delta - delta, latest.delta
            if step @ self._products(np.linalg.inv(latest.omega)) @ step < _TOLERANCE**2:
                return latest._replace(iterations=count)
        raise DataError(
            f"Iterated GLS did not converge in {_ITERATIONS:,} steps, so the likelihood may have "
            'no maximum. Use method="fgls".'
        )

    def residuals(self, delta: np.ndarray) -> np.ndarray:
        return np.asarray(self.y - self.x @ (self.indicators * delta[..., None]))

    def _products(self, weights: np.ndarray) -> np.ndarray:
        """X'(weights ⊗ I)X."""
        return np.asarray(self.gram * weights[np.ix_(self.own, self.own)])

    def _solve(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The minimiser of tr(weights U'U), and a root of the inverse of half its Hessian."""
        factor = np.linalg.cholesky(self.basis.T @ self._products(weights) @ self.basis)
        root = np.linalg.solve(factor, self.basis.T).T
        delta = self.origin
        for _ in range(2):  # the second pass removes the rounding of the first
            score = np.einsum("rk,rk->k", self.x, (self.residuals(delta) @ weights)[:, self.own])
            delta = delta + root @ (root.T @ score)
        return delta, root

    def _relative(self, scale: np.ndarray) -> np.ndarray:
        """Each scale over the largest that restrictions tie it to: other ratios do not matter."""
        tied = np.abs(self.basis @ self.basis.T) > _UNLINKED
        linked = self.indicators.T @ tied @ self.indicators + np.eye(len(scale)) > 0
        for _ in range(len(scale).bit_length()):
            linked = linked @ linked
        return np.asarray(scale / (linked * scale).max(axis=1))
