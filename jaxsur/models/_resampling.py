"""A model's rows and clusters as the bootstrap reweights them, in standard coordinates."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxsur.errors import DataError
from jaxsur.results.families.classical import least_squares_system
from jaxsur.results.families.rows import model_rows
from jaxsur.runtime.chunks import Job
from jaxsur.samplers import bootstrap
from jaxsur.spec.clusters import Clusters
from jaxsur.spec.design import Design, triangular_factor
from jaxsur.spec.dummies import Dummies

_DEPENDENT = 1e-11  # a singular value of columns whose lengths are about one
_ABSORBED = 1e-9  # a share of a row's degree of freedom, or of a column's squares, that is nothing
_LEAST_KEPT = 0.1  # the share of a cluster's information that its weight's variance allows for


class Resampling:
    """The equations y_j = X_j (δ_j - origin_j) + u_j, row by row. Each X_j is orthonormal."""

    def __init__(self, model: Any, clusters: Clusters | None) -> None:
        self.design: Design = model._design
        self.model, self.clusters = model, clusters
        self.system = system = least_squares_system(model, False)
        rows, units = model_rows(model), model._data.units
        self.instruments = rows.instruments
        owns = system.indicators.T > 0
        self.xs = [
            x @ units.transform[np.ix_(own, own)] / scale
            for x, own, scale in zip(rows.xs, owns, units.scale, strict=True)
        ]
        self.y = rows.residuals(units.beta(system.origin)) / units.scale
        self.codes = np.arange(len(self.y)) if clusters is None else clusters.codes
        self._moving = rows.instruments or rows.xs  # the columns that multiply the errors
        if np.count_nonzero(np.bincount(self.codes, self.counts)) < 2:
            raise DataError(
                "The absorbed effects fit the rows of all clusters but one exactly, so there is "
                "nothing to reweight. Name smaller clusters, or absorb fewer effects."
            )

    def job(self, generalised: bool) -> Job:
        system, units = self.system, self.model._posterior.units
        zs = _distinct(self.instruments or ())
        parts = [*self.xs, self.y / np.sqrt(self.design.free_rows), *zs]
        rows, coordinates = _orthonormal(parts)
        k, m = system.indicators.shape
        columns, instruments, owners = coordinates[:, : k + m], None, None
        columns[:, k:] *= np.sqrt(self.design.free_rows)
        if self.instruments is not None:
            instruments = coordinates[:, k + m :]
            if len(zs) > 1:
                pieces = np.split(instruments, np.cumsum([z.shape[1] for z in zs])[:-1], axis=1)
                by_id = dict(zip(map(id, zs), pieces, strict=True))
                instruments = np.hstack([by_id[id(z)] for z in self.instruments])
                owners = np.repeat(np.eye(m), [z.shape[1] for z in self.instruments], axis=0)
        estimator = bootstrap.Estimator(
            columns,
            system.indicators,
            system.origin,
            None if self.model._posterior.constraints is None else system.basis,
            system._relative(np.asarray(units.scale)) ** 2,
            instruments,
            owners,
        )
        return bootstrap.job(
            rows, self.codes, self.counts, self.variances, estimator, units, generalised
        )

    @cached_property
    def _shares(self) -> np.ndarray:
        """(absorbed factors, n): each row's share of its level's weight, which is its leverage."""
        weights = np.ones(len(self.y)) if self.design.weights is None else self.design.weights
        factors = () if self.design.absorbed is None else self.design.absorbed.codes.T
        shares = [weights / np.bincount(levels, weights)[levels] for levels in factors]
        return np.where(np.less(shares, 1 - _ABSORBED), shares, 1).reshape(-1, len(weights))

    @cached_property
    def counts(self) -> np.ndarray:
        """Each row's share of the degrees of freedom: one, less its leverage on absorbed effects.

        That is exact for one factor. For several, the product of theirs is scaled to the right sum.
        """
        kept = (1 - self._shares).prod(axis=0)
        return np.asarray(kept * (self.design.free_rows / kept.sum()))

    @cached_property
    def variances(self) -> np.ndarray | None:
        """Of the clusters' weights, or None if they are all one, as for Dirichlet weights.

        Effects are removed once, not for each draw. With M their projection, a cluster's score
        x_g'(M u)_g then has the variance x_g'M_gg x_g in place of x_g'x_g, and its weight makes up
        the ratio, for the regressor that loses most. A factor nested in the clusters takes nothing,
        since x sums to zero over each of its levels.
        """
        if (absorbed := self.design.absorbed) is None:
            return None
        if self.clusters is None:
            return np.asarray(1 / self.counts.clip(_LEAST_KEPT, 1))
        nested = np.array([_nested(levels, self.codes) for levels in absorbed.codes.T])
        if nested.all():
            return None
        kept = np.ones(self.clusters.number)
        for levels, shares in zip(absorbed.codes.T[~nested], self._shares[~nested], strict=True):
            kept *= 1 - self._lost(levels, shares)
        # Sparse factors take more together than their product says, as the exact ranks tell.
        sizes = tuple(np.array(absorbed.sizes)[nested].tolist())
        rank = Dummies(absorbed.codes[:, nested], sizes, None).rank if sizes else 0
        before, after = ((1 - each).prod(0).sum() for each in (self._shares[nested], self._shares))
        kept *= self.design.free_rows / (len(self.y) - rank) / (after / before)
        return np.asarray(1 / kept.clip(_LEAST_KEPT, 1))

    def _lost(self, levels: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """By cluster, the largest share of a regressor's squares that a factor would fit."""
        width = int(levels.max()) + 1
        cells, cell = np.unique(self.codes.astype(np.int64) * width + levels, return_inverse=True)
        lost, roots = np.zeros(self.codes.max() + 1), np.sqrt(shares)
        for x in (column for part in _distinct(self._moving) for column in part.T):
            squares = np.bincount(self.codes, x * x)
            fitted = np.bincount(cells // width, np.bincount(cell, x * roots) ** 2)
            lost = np.maximum(lost, fitted / (squares + _ABSORBED * squares.mean() + 1e-300))
        return lost


def _nested(levels: np.ndarray, clusters: np.ndarray) -> bool:
    """Whether the rows of each level lie in one cluster."""
    of_level = np.zeros(levels.max() + 1, clusters.dtype)
    of_level[levels] = clusters
    return bool((of_level[levels] == clusters).all())


def _distinct(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    return list({id(each): each for each in arrays}.values())


def _orthonormal(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis (n, q) of some matrices side by side, and their coordinates in it."""
    _, singular, right = np.linalg.svd(triangular_factor(parts, None), full_matrices=False)
    right, singular = right[singular > _DEPENDENT], singular[singular > _DEPENDENT]
    maps = np.split(right.T / singular, np.cumsum([part.shape[1] for part in parts])[:-1])
    basis = np.zeros((len(parts[0]), len(singular)))
    for part, each in zip(parts, maps, strict=True):
        basis += part @ each
    return basis, singular[:, None] * right
