"""A system of simultaneous equations as matrices: [Y X] A(β) = [U 0], with A = [Γ; B]."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsur.spec.design import Compressed, Design, triangular_factor

_DEPENDENT = 1e-12  # a singular value of columns of length one


@dataclass(frozen=True, eq=False)
class Structure:
    """G endogenous and L predetermined variables; m equations, then G - m identities."""

    endogenous: tuple[str, ...]
    predetermined: tuple[str, ...]
    identities: tuple[str, ...]
    values: np.ndarray  # (n, G + L), unweighted
    fixed: np.ndarray  # (G + L, G): A at β = 0
    # Coefficient k enters A as -β_k, in row variables[k] and column equations[k].
    variables: np.ndarray
    equations: np.ndarray
    # The m endogenous variables whose density the likelihood is; the identities give the others.
    primary: tuple[int, ...]
    completed: tuple[str, ...]  # the labels of the reduced-form equations that were added
    lags: Mapping[str, tuple[str, int]]  # predetermined variables that are lags of endogenous ones
    # The equations, and more whose regressors are the variables that only identities use.
    # Each variable is the column of that name in any of them.
    source: Design
    # For the classical estimators alone: instruments (n, E) that no equation or identity uses and,
    # unless each has all the predetermined variables, every equation's own among the L + E.
    outside: np.ndarray | None = None
    own: tuple[tuple[int, ...], ...] = ()

    def matrix(self, beta: np.ndarray) -> np.ndarray:
        """A, (..., G + L, G), for β (..., K)."""
        result = np.broadcast_to(self.fixed, (*beta.shape[:-1], *self.fixed.shape)).copy()
        result[..., self.variables, self.equations] -= beta
        return result

    def reduced_form(self, beta: np.ndarray) -> np.ndarray:
        """Π, (..., L, G), in Y = XΠ + UΓ⁻¹."""
        gamma, b = np.split(self.matrix(beta), [len(self.endogenous)], axis=-2)
        return -np.linalg.solve(gamma.mT, b.mT).mT

    @cached_property
    def spread(self) -> np.ndarray:
        """(m, G): how every endogenous variable moves with the primary ones."""
        count, m = len(self.endogenous), len(self.primary)
        others = [i for i in range(count) if i not in self.primary]
        result = np.eye(count)[list(self.primary)]
        identities = self.fixed[:count, m:]
        result[:, others] = -result @ identities @ np.linalg.inv(identities[others])
        return result

    @cached_property
    def _factor(self) -> np.ndarray:
        ones = np.broadcast_to(1.0, (len(self.values), 1))
        outside = [] if self.outside is None else [self.outside]
        parts = [self.source.within(part) for part in (self.values, *outside, ones)]
        return triangular_factor(parts, self.source.weights)

    @property
    def weighted(self) -> np.ndarray:
        """`values` less any fixed effects, weighted and rotated to at most G + L + E + 1 rows."""
        return self._factor[:, : self.values.shape[1]]

    def compressed(self) -> Compressed:
        """The stochastic equations on the rows of `weighted`."""
        m, ones = len(self.primary), self._factor[:, -1:]
        y = self.weighted[:, self.fixed[:, :m].argmax(axis=0)]
        xs = tuple(self.weighted[:, self.variables[self.equations == j]] for j in range(m))
        return Compressed(y, xs, ones[:, 0], np.broadcast_to(ones, y.shape))

    @cached_property
    def instruments(self) -> np.ndarray:
        """An orthonormal basis of the predetermined columns of `weighted`."""
        return span(self.weighted[:, len(self.endogenous) :])

    @property
    def candidates(self) -> np.ndarray:
        """The L + E columns that may be instruments, on the rows of `weighted`."""
        return self._factor[:, len(self.endogenous) : -1]

    @cached_property
    def own_instruments(self) -> list[np.ndarray]:
        """An orthonormal basis of each equation's instruments."""
        if not self.own:
            return [self.instruments] * len(self.primary)
        return [span(self.candidates[:, columns]) for columns in self.own]


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the columns, whatever their units."""
    left, singular, _ = np.linalg.svd(columns / np.hypot.reduce(columns).clip(1e-300), False)
    return np.asarray(left[:, singular > _DEPENDENT])
