"""Instrumental-variable estimators of simultaneous equations, in standard coordinates."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from jaxsur.classical.least_squares import Estimate, LinearSystem
from jaxsur.classical.sandwich import Influence
from jaxsur.errors import DataError

_ZERO = 1e-9

# From an equation's LIML root and its numbers of endogenous regressors and instruments to k1, k2.
Constants = Callable[[float, int, int], tuple[float, float]]


class Instrumented(LinearSystem):
    """Each equation projected on its orthonormal instruments.

    `ordinary` is 2SLS and `generalised` 3SLS.
    """

    def __init__(
        self, raw: LinearSystem, xs: Sequence[np.ndarray], instruments: Sequence[np.ndarray]
    ) -> None:
        self._raw, self._instruments = raw, instruments
        self._shared = all(z is instruments[0] for z in instruments)
        onto = [z.T if self._shared else z @ z.T for z in instruments]
        y = np.column_stack([p @ column for p, column in zip(onto, raw.y.T, strict=True)])
        projected = [p @ x for p, x in zip(onto, xs, strict=True)]
        super().__init__(y, projected, raw.origin, raw.basis, raw.divisors)

    def generalised(self, delta: np.ndarray) -> Estimate:
        """With different instruments, GMM on the moments Z_j'u_j (Schmidt 1990).

        GLS on the projections would need each equation's instruments to be valid in all.
        """
        projected = super().generalised(delta)
        if self._shared:
            return projected
        z, omega = np.hstack(self._instruments), projected.omega
        owner = np.repeat(range(len(omega)), [each.shape[1] for each in self._instruments])
        factor = np.linalg.cholesky(z.T @ z * omega[np.ix_(owner, owner)])
        moments = np.einsum("rk,rk->k", z, self.residuals(self.origin)[:, owner])
        slopes = (z.T @ self.x * (owner[:, None] == self.own)) @ self.basis
        q, r = np.linalg.qr(np.linalg.solve(factor, slopes))
        root = self.basis @ np.linalg.inv(r)
        bread = root @ np.linalg.solve(factor.T, q).T
        influence = Influence(bread, np.eye(len(omega)), of_instruments=True)
        return Estimate(self.origin + bread @ moments, root, omega, 1, influence)

    def omega(self, delta: np.ndarray) -> np.ndarray:
        return self._raw.omega(delta)


def own_bases(system: LinearSystem) -> list[np.ndarray] | None:
    """Each equation's free directions, or None if an equality ties two equations together."""
    projector = system.basis @ system.basis.T
    if np.any(np.abs(projector[system.own[:, None] != system.own]) > _ZERO):
        return None
    blocks = (np.linalg.eigh(projector[np.ix_(own, own)]) for own in system.indicators.T > 0)
    return [vectors[:, values > 0.5] for values, vectors in blocks]


def k_class(
    system: LinearSystem,
    responses: np.ndarray,
    bases: Sequence[np.ndarray],
    instruments: Sequence[np.ndarray],
    constants: Constants,
) -> Estimate:
    """Nagar's (1962) δ = H⁻¹ Z'(I - k2 M)y, with H = Z'(I - k1 M)Z, equation by equation.

    An equation's covariance is ω H⁻¹. Two equations' estimates are as correlated as their errors
    and their instruments (I - k1 M)Z make them. `system.y` is centred at least squares, which
    matters if k1 ≠ k2, so the `responses` themselves are needed too.
    """

    delta, influences, breads = system.origin.copy(), [], []
    for j, basis in enumerate(bases):
        own, unexplained = system.own == j, partial(_unexplained, instruments[j])
        z, y = system.x[:, own] @ basis, system.y[:, j] - system.x[:, own] @ system.origin[own]
        count = int(np.count_nonzero(np.linalg.svd(unexplained(z), compute_uv=False) > _ZERO))
        k1 = k2 = 1.0
        if count:
            span = np.linalg.qr(np.column_stack([z, y]))[0]
            least = float(np.linalg.norm(unexplained(span), 2)) ** -2
            k1, k2 = constants(least, count, instruments[j].shape[1])
        instrumented = z - k1 * unexplained(z)
        values, vectors = np.linalg.eigh(z.T @ instrumented)
        if values.min(initial=1) < 1e-13:
            raise DataError(
                f"The estimate of equation {j + 1} is infinite, because its instruments are too "
                'weak. Use method="2sls", or the posterior under a proper prior.'
            )
        root = vectors / np.sqrt(values)
        score = instrumented.T @ y + (k1 - k2) * z.T @ unexplained(responses[:, j])
        delta[own] += basis @ root @ root.T @ score
        breads.append(basis @ root @ (basis @ root).T)
        left, _, right = np.linalg.svd(instrumented @ root, full_matrices=False)
        influences.append(basis @ root @ (left @ right).T)
    omega = system.omega(delta)
    values, vectors = np.linalg.eigh(omega)
    mixing = np.kron(vectors * np.sqrt(np.maximum(values, 0)), np.eye(len(system.y)))
    influence = Influence(block_diag(*breads), np.eye(len(omega)))
    return Estimate(delta, block_diag(*influences) @ mixing, omega, 0, influence)


def _unexplained(instruments: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.asarray(values - instruments @ (instruments.T @ values))
