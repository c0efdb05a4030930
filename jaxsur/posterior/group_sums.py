"""In NumPy: the sums and cross-products of grouped rows, after which no draw touches the rows.

With the effects of one factor integrated out, the rows of a level with total weight w split into
their mean, for which √w · mean has covariance Ω + w Σ, and contrasts, with covariance Ω. Levels of
equal w form a class, and share that matrix. The contrasts are class 0, with w = 0.

The effects of other factors are coefficients of dummies. Given the covariances, those in different
connected components of the design are independent, so each component is factorised alone.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxsur.posterior.standardise import Arrays

_DIGITS = 36.0  # the log of one over the relative error of interpolation
_PADDING = 0.15  # the share of all work that may be wasted to save a shape


class Classes(NamedTuple):
    """One factor's S classes. The columns W_j are those of `Standardised`."""

    weights: Arrays  # (S,): w
    counts: Arrays  # (S,): of levels, or of contrasts
    gram: Arrays  # (m, m, p + 1, p + 1, S): W_i'W_j


class Components(NamedTuple):
    """C connected components, each padded to q levels of the other factors, with dummies Z."""

    levels: Arrays  # (q, C): numbered through the other factors, or -1 for padding
    factors: Arrays  # (q, C): the factor of each
    gram: Arrays  # (q, q, C, S): Z'Z, by class of the first factor
    cross: Arrays  # (m, q, p + 1, C, S): Z'W_j


class Levels:
    """One factor's levels, with the weighted means of the columns (n, m, p + 1) in each."""

    def __init__(self, codes: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> None:
        from scipy.sparse import csr_array

        self.codes, self._columns, self._row_weights = codes, columns, weights
        self.weights = np.bincount(codes, weights)
        self.summing = csr_array((weights, (codes, np.arange(len(codes)))))
        sums = self.summing @ columns.reshape(len(codes), -1)
        self.means = (sums / self.weights[:, None]).reshape(-1, *columns.shape[1:])
        self.nodes, self.shares = _classes_of(self.weights)

    def contrasts(self) -> np.ndarray:
        """The columns less their means, (n, m (p + 1))."""
        return np.asarray(self._columns - self.means[self.codes]).reshape(len(self.codes), -1)

    @cached_property
    def classes(self) -> Classes:
        count, m, width = self.means.shape
        within, means = self.contrasts(), self.means.reshape(count, -1)
        within *= np.sqrt(self._row_weights)[:, None]
        grams = [within.T @ within]
        for share in self.shares.T:
            used = np.flatnonzero(share)
            grams.append(means[used].T * (share * self.weights)[used] @ means[used])
        return Classes(
            np.append(0.0, self.nodes),
            np.append(len(self.codes) - count, self.shares.sum(0)),
            np.ascontiguousarray(
                np.reshape(grams, (-1, m, width, m, width)).transpose(1, 3, 2, 4, 0)
            ),
        )


def _classes_of(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes' weights (S - 1,), and each level's share in each, (levels, S - 1).

    Row weights may give each level its own w. But (Ω + w Σ)⁻¹ and its log determinant are analytic
    in log w within π of the real line, so a few Chebyshev points interpolate them to rounding.
    """
    distinct, which = np.unique(weights, return_inverse=True)
    low, high = np.log(distinct[[0, -1]])
    half = max((high - low) / 2, 1e-6)
    count = int((_DIGITS + half) / np.arcsinh(np.pi / half)) + 2
    if len(distinct) <= count:
        return distinct, np.eye(len(distinct))[which]
    points, vandermonde = (
        np.polynomial.chebyshev.chebpts1(count),
        np.polynomial.chebyshev.chebvander,
    )
    at_levels = vandermonde((np.log(weights) - low) / half - 1, count - 1)
    shares = at_levels @ np.linalg.inv(vandermonde(points, count - 1))
    return np.exp(low + half * (points + 1)), shares


class GroupSums:
    """Rows that several factors group. The first has the most levels, and is eliminated first."""

    def __init__(
        self, codes: Sequence[np.ndarray], columns: np.ndarray, weights: np.ndarray
    ) -> None:
        self.factors = [Levels(each, columns, weights) for each in codes]
        self.weights = weights
        sizes = [len(each.weights) for each in self.factors]
        self.starts = np.cumsum([0, *sizes[1:]])  # of the other factors' levels, numbered through

    @cached_property
    def _summing(self) -> Any:
        from scipy.sparse import vstack

        return vstack([each.summing for each in self.factors[1:]], format="csr")

    @cached_property
    def meetings(self) -> Any:
        """The weight that each level of the first factor has in each of the others', sparse."""
        return (self.factors[0].summing.sign() @ self._summing.T).tocsr()

    @cached_property
    def component_of(self) -> np.ndarray:
        """For each level of the other factors."""
        from scipy.sparse import bmat
        from scipy.sparse.csgraph import connected_components

        if len(self.factors) == 1:
            return np.zeros(0, int)
        graph = bmat([[None, self.meetings.T], [self.meetings, None]])
        return np.asarray(connected_components(graph, directed=False)[1][: self.starts[-1]])

    @property
    def orders(self) -> np.ndarray:
        """The order of the matrix that each component needs factorised."""
        return np.bincount(self.component_of) * self.factors[0].means.shape[1]

    @cached_property
    def components(self) -> tuple[Components, ...]:
        if len(self.factors) == 1:
            return ()
        from scipy.sparse import diags_array

        first, meetings, owner = self.factors[0], self.meetings, self.component_of
        _, m, width = first.means.shape

        def between(share: np.ndarray) -> Any:
            return meetings.T @ diags_array(share / first.weights) @ meetings

        within = self._summing @ self._summing.sign().T - between(np.ones(len(first.weights)))
        grams = [each.tocoo() for each in (within, *map(between, first.shares.T))]
        means = first.means.reshape(-1, m * width)
        cross = [self._summing @ first.contrasts()]
        cross += [meetings.T @ (share[:, None] * means) for share in first.shares.T]
        crossed = np.pad(np.stack(cross, -1), ((0, 1), (0, 0), (0, 0)))

        sizes, order = np.bincount(owner), np.argsort(owner, kind="stable")
        place = np.empty_like(order)
        place[order] = np.arange(len(order)) - np.repeat(sizes.cumsum() - sizes, sizes)
        padded, found = _padded(sizes, m, m * width), []
        for q in np.unique(padded):
            inside, column = (padded == q)[owner], (np.cumsum(padded == q) - 1)[owner]
            levels = np.full((q, np.count_nonzero(padded == q)), -1)
            levels[place[inside], column[inside]] = np.flatnonzero(inside)
            gram = np.zeros((q, *levels.shape, len(grams)))
            for s, each in enumerate(grams):
                row, other, value = (x[inside[each.row]] for x in (each.row, each.col, each.data))
                gram[place[row], place[other], column[row], s] = value
            factors = np.searchsorted(self.starts, levels.clip(0), side="right")
            own = crossed[levels].reshape(*levels.shape, m, width, -1).transpose(2, 0, 3, 1, 4)
            found.append(Components(levels, factors, gram, np.ascontiguousarray(own)))
        return tuple(found)


def _padded(sizes: np.ndarray, m: int, columns: int) -> np.ndarray:
    """Sizes rounded up to a few, since each shape adds to the time of compiling."""

    def work(q: np.ndarray) -> float:
        return float((q * (m * q + columns) ** 2.0).sum())

    padded, allowed, current = sizes.copy(), _PADDING * work(sizes), sizes.max()
    for q in np.unique(sizes)[::-1]:
        same = sizes == q
        if work(np.full(same.sum(), current)) - work(sizes[same]) > allowed:
            current = q
        padded[same] = current
    return padded
