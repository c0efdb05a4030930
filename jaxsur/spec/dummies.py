"""Least squares on the dummies of several factors, without forming them.

The factor with the most levels is removed by its group means. What is left of the others' normal
equations is the Schur complement S = N_rr - N_r1 N_11⁻¹ N_1r, where N = D'WD counts the rows that
two levels share. Levels that add nothing to the span are held at zero, which makes S definite.
"""

from functools import cached_property
from typing import Any

import numpy as np

from jaxsur.errors import DataError
from jaxsur.runtime.memory import require_memory
from jaxsur.runtime.threads import serial_blas

_FEW_LEVELS, _MOST_DENSE = 200, 3_000  # up to which S is always factorised, and may be
_FEW_STEPS = 25  # of conjugate gradients, which cost less than forming S
_DENSE_SHARE = 0.03  # of N_1r's cells that are filled, from which dense products are faster
_CONVERGED = 1e-13
_DEPENDENT = 1e-9  # a pivot of S, relative to its level's count
_MOST_HIDDEN = 256  # dependences among three large factors that are searched for


class Dummies:
    """The dummies D of `codes` (n, factors). Effects are stacked in the order of the factors."""

    def __init__(
        self, codes: np.ndarray, sizes: tuple[int, ...], weights: np.ndarray | None
    ) -> None:
        self._codes, self._sizes, self._weights = codes, sizes, weights
        self.starts = np.cumsum([0, *sizes])
        self.largest = int(np.argmax(sizes))
        self._others = sorted(range(len(sizes)), key=lambda f: -sizes[f])[1:]
        self._first = self._indicators([self.largest])
        self.totals = np.bincount(codes[:, self.largest], weights, sizes[self.largest])
        # The positions, among all effects, of the other factors' levels that are not held at zero.
        self.free = self._free_levels()
        self.rank = sizes[self.largest] + len(self.free)

    def effects(self, columns: np.ndarray) -> np.ndarray:
        """The least-squares coefficients (all levels, k) of columns (n, k)."""
        weighted = columns if self._weights is None else columns * self._weights[:, None]
        result = np.zeros((self.starts[-1], columns.shape[1]))
        means = _sums(self._codes[:, self.largest], weighted, len(self.totals))
        means /= self.totals[:, None]
        if len(self.free):
            for f in self._others:
                result[self._levels(f)] = _sums(self._codes[:, f], weighted, self._sizes[f])
            others = self._system.solve(result[self.free] - self._system.shared.T @ means)
            means -= self.shares @ others
            result[:] = 0
            result[self.free] = others
        result[self._levels(self.largest)] = means
        return result

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        """Columns (n, k) less their fit. One that the dummies span becomes exactly zero."""
        result = np.array(columns, np.float64, order="F")
        result -= result.mean(axis=0)
        floor = self.rounding(columns)
        effects = self.effects(result)
        for k, column in enumerate(result.T):
            for f in range(len(self._sizes)):
                column -= effects[self._levels(f), k][self._codes[:, f]]
            if _length(column, self._weights) <= floor[k]:
                column[:] = 0
        return result

    def rounding(self, columns: np.ndarray) -> np.ndarray:
        """For each column, the weighted length up to which its residuals may be rounding error."""
        lengths = [
            1e-14 * _length(each, self._weights)
            + 1e-10 * _length(each - each.mean(), self._weights)
            for each in columns.T
        ]
        return np.array(lengths)

    def identifies(self, codes: np.ndarray) -> np.ndarray:
        """Whether the data identify the sum of the effects in each row of `codes`."""
        return np.asarray(np.abs(self._unidentified[codes + self.starts[:-1]].sum(axis=1)) < 1e-6)

    @cached_property
    def shares(self) -> Any:
        """N_11⁻¹ N_1r, sparse: how the largest factor's effects move against the free ones."""
        return self._system.shared.multiply(1 / self.totals[:, None]).tocsr()

    @cached_property
    def root(self) -> np.ndarray:
        """C with C C' = S⁻¹, the covariance of the free effects for errors of variance 1."""
        from scipy.linalg import solve_triangular

        require_memory(len(self.free), 32 * len(self.free))
        with serial_blas():
            return np.asarray(solve_triangular(self._system.factor, np.eye(len(self.free))))

    @cached_property
    def _unidentified(self) -> np.ndarray:
        """A random set of effects that sum to zero in every row."""
        effects = np.random.default_rng(0).normal(size=self.starts[-1])
        sums = effects[self._codes + self.starts[:-1]].sum(axis=1, keepdims=True)
        return np.asarray(effects - self.effects(sums)[:, 0])

    @cached_property
    def _system(self) -> "_Schur":
        return _Schur(self._first, self._indicators(self._others)[:, self.free], self._weights)

    def _levels(self, factor: int) -> slice:
        return slice(self.starts[factor], self.starts[factor + 1])

    def _indicators(self, factors: list[int]) -> Any:
        """The sparse dummies of the largest factor, or else of others among all the effects."""
        from scipy.sparse import csr_array

        n, alone = len(self._codes), factors == [self.largest]
        factors = sorted(factors)
        columns = self._codes[:, factors] + (0 if alone else self.starts[factors])
        rows = np.arange(n + 1) * len(factors)
        shape = n, self._sizes[self.largest] if alone else self.starts[-1]
        return csr_array((np.ones(columns.size), columns.ravel(), rows), shape)

    def _free_levels(self) -> np.ndarray:
        """All but each factor's first level in each set that it connects with a larger factor."""
        free = np.zeros(self.starts[-1], bool)
        for place, f in enumerate(self._others):
            larger = [self.largest, *self._others[:place]]
            sets = max((self._connected(g, f) for g in larger), key=lambda each: each.max())
            free[self._levels(f)] = True
            free[self.starts[f] + np.unique(sets, return_index=True)[1]] = False
        found = np.flatnonzero(free)
        if len(self._others) < 2 or not len(found):
            return found
        # Three factors can depend on one another in other ways, as do age, period and cohort.
        unweighted = _Schur(self._first, self._indicators(self._others)[:, found], None)
        with serial_blas():
            return np.asarray(found[unweighted.independent()])

    def _connected(self, first: int, second: int) -> np.ndarray:
        """For each level of `second`, its connected set in the graph of shared rows."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        count, size = self._sizes[second], self._sizes[first] + self._sizes[second]
        edges = self._codes[:, first] + count, self._codes[:, second]
        graph = coo_array((np.ones(len(self._codes)), edges), (size, size))
        return np.unique(connected_components(graph, False)[1][:count], return_inverse=True)[1]


class _Schur:
    """S, from the sparse dummies of the largest factor and of the others."""

    def __init__(self, first: Any, others: Any, weights: np.ndarray | None) -> None:
        weighted = others if weights is None else others.multiply(weights[:, None]).tocsr()
        self.shared, self._own = (first.T @ weighted).tocsr(), (others.T @ weighted).tocsr()
        self._totals = first.T @ (np.ones(first.shape[0]) if weights is None else weights)
        self._size = others.shape[1]

    @cached_property
    def factor(self) -> np.ndarray:
        """The upper triangular R with R'R = S."""
        from scipy.linalg import cholesky

        try:
            return np.asarray(cholesky(self._dense()))
        except np.linalg.LinAlgError:
            raise _barely_connected() from None

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Conjugate gradients take a few steps where levels are well connected, else thousands."""
        from scipy.linalg import cho_solve

        with serial_blas():
            if self._size > _FEW_LEVELS and "factor" not in vars(self):
                steps = _FEW_STEPS if self._size <= _MOST_DENSE else 10 * self._size
                if (result := self._iterate(right, steps)) is not None:
                    return result
            if self._size > _MOST_DENSE and "factor" not in vars(self):
                raise _barely_connected()
            return np.asarray(cho_solve((self.factor, False), right))

    def _iterate(self, right: np.ndarray, steps: int) -> np.ndarray | None:
        from scipy.sparse.linalg import LinearOperator, cg

        shape, result = (self._size, self._size), np.empty_like(right)
        matrix = LinearOperator(shape, self._times, dtype=float)
        scaling = LinearOperator(shape, lambda x: x / self._diagonal, dtype=float)
        for k, column in enumerate(right.T):
            unit = np.abs(column).max() or 1.0
            solution, failed = cg(matrix, column / unit, rtol=_CONVERGED, maxiter=steps, M=scaling)
            if failed:
                return None
            result[:, k] = solution * unit
        return result

    @cached_property
    def _diagonal(self) -> np.ndarray:
        own = self._own.diagonal()
        diagonal = own - self.shared.power(2).T @ (1 / self._totals)
        return np.asarray(np.maximum(diagonal, _DEPENDENT * own))

    def independent(self) -> np.ndarray:
        """Levels, in order, on which S is definite and has its full rank."""
        from scipy.linalg import qr
        from scipy.linalg.lapack import dpstrf

        if self._size <= _MOST_DENSE:
            roots = np.sqrt(self._own.diagonal())
            scaled = self._dense() / roots / roots[:, None]
            _, pivots, rank, _ = dpstrf(scaled, tol=_DEPENDENT)
            return np.sort(pivots[: rank * (scaled.diagonal().max() > _DEPENDENT)] - 1)
        # Conjugate gradients never find the part of a vector that S sends to zero.
        rng, null = np.random.default_rng(0), np.zeros((self._size, 0))
        while null.shape[1] < _MOST_HIDDEN:
            trial = rng.normal(size=(self._size, max(null.shape[1], 1)))
            images = np.column_stack([self._times(each) for each in trial.T])
            null = np.hstack([null, trial - self.solve(images)])
            _, upper, pivots = qr(null.T, mode="economic", pivoting=True)
            if (count := np.count_nonzero(np.abs(upper.diagonal()) > 1e-5)) < null.shape[1]:
                return np.sort(pivots[count:])
        raise DataError(
            f"absorb: over {_MOST_HIDDEN} effects follow from the others in ways that involve "
            "three factors or more. Leave out a factor that the others nearly cover."
        )

    def _times(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._own @ x - self.shared.T @ (self.shared @ x / self._totals))

    def _dense(self) -> np.ndarray:
        scaled = self.shared.multiply(self._totals[:, None] ** -0.5).tocsr()
        if scaled.nnz > _DENSE_SHARE * scaled.shape[0] * scaled.shape[1]:
            scaled = scaled.toarray()
            return np.asarray(self._own.toarray() - scaled.T @ scaled)
        return np.asarray((self._own - scaled.T @ scaled).toarray())


def _barely_connected() -> DataError:
    return DataError(
        "absorb: the factors' levels are so weakly connected that their effects cannot be told "
        "apart in float64. Remove rows of tiny weight, or keep the largest well-connected set."
    )


def _sums(codes: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    result = np.empty((size, columns.shape[1]))
    for k, column in enumerate(columns.T):
        result[:, k] = np.bincount(codes, column, size)
    return result


def _length(column: np.ndarray, weights: np.ndarray | None) -> float:
    """The weighted length, by BLAS, in which no square overflows."""
    from scipy.linalg.blas import dnrm2

    return float(dnrm2(column if weights is None else column * np.sqrt(weights)))
