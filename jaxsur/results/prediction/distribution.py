"""The distribution of rows of responses, given draws of the parameters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class RowDistribution(NamedTuple):
    """Independent rows, normal or multivariate t; row t has the scale matrix `scale / weights[t]`.

    In the responses that its methods take, (rows, m), NaN marks a cell that is not known.
    """

    mean: np.ndarray  # (draws, rows, m)
    scale: np.ndarray  # (draws, m, m), or (draws, rows, m, m)
    weights: np.ndarray  # (rows,)
    df: np.ndarray | None = None  # (draws,); None for normal errors

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """The marginal log density (draws, rows) of the known cells of each row."""
        from scipy.special import betaln, gammaln

        result = np.zeros(self.mean.shape[:2])
        for rows, known in _patterns(y):
            if not (size := len(known)):
                continue
            factor = self._factor(rows, known)
            cells = slice(None) if size == y.shape[1] else known
            z = _whiten(
                factor, np.asfortranarray(y[rows][:, cells]) - self.mean[:, rows][..., cells]
            )
            weights = self.weights[rows]
            distance = np.einsum("dri,dri->dr", z, z) * weights
            if self.df is None:
                kernel = -0.5 * (distance + size * np.log(2))
            else:
                df = self.df[:, None]
                # Unlike a difference of two log gammas, this keeps its digits at a huge df.
                constant = gammaln(size / 2) - betaln(df / 2, size / 2) - size / 2 * np.log(df)
                kernel = constant - (df + size) / 2 * np.log1p(distance / df)
            log_root = np.log(np.einsum("...ii->...i", factor)).sum(axis=-1)
            result[:, rows] = kernel - log_root + size / 2 * np.log(weights / np.pi)
        return result

    def complete(self, y: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """(draws, rows, m): the unknown cells drawn given the rest, or without `rng` expected.

        The mean of the unknown cells u given the known k is μ_u + Ω_uk Ω_kk⁻¹ (y_k - μ_k).
        """
        result = np.array(self.mean)
        m = y.shape[1]
        for rows, known in _patterns(y):
            size = len(known)
            if size == 0 and rng is None:
                continue
            order = np.concatenate([known, np.setdiff1d(np.arange(m), known)])
            factor = self._factor(rows, order)
            part = self.mean[:, rows][..., order]
            z = _whiten(factor[..., :size, :size], y[rows][:, known] - part[..., :size])
            part[..., :size] = y[rows][:, known]
            if size:
                part[..., size:] += _multiply(factor[..., size:, :size], z)
            if rng is not None:
                variance = 1 / self.weights[rows]
                if self.df is not None:
                    # Known cells far from their means make the row's other errors wider too.
                    df = self.df[:, None]
                    squares = df * variance + np.einsum("dri,dri->dr", z, z)
                    variance = squares / rng.chisquare(df + size, part.shape[:2])
                noise = rng.standard_normal(part[..., size:].shape) * np.sqrt(variance)[..., None]
                part[..., size:] += _multiply(factor[..., size:, size:], noise)
            result[:, rows] = part[..., order.argsort()]
        return result

    def _factor(self, rows: np.ndarray | slice, order: np.ndarray) -> np.ndarray:
        """The Cholesky factors (draws, 1 or rows, k, k) of some equations' scale."""
        scale = self.scale[:, None] if self.scale.ndim == 3 else self.scale[:, rows]
        return np.linalg.cholesky(scale[..., order[:, None], order])


class WithIdentities(NamedTuple):
    """The `primary` responses y, from which identities give all G as y @ loadings + offset."""

    stochastic: RowDistribution
    primary: list[int]
    loadings: np.ndarray  # (m, G)
    offset: np.ndarray  # (rows, G), or (draws, rows, G)

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(self.stochastic.mean @ self.loadings + self.offset)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        return self.stochastic.log_density(y[:, self.primary])

    def complete(self, y: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        return np.asarray(
            self.stochastic.complete(y[:, self.primary], rng) @ self.loadings + self.offset
        )


Responses = RowDistribution | WithIdentities


def _patterns(y: np.ndarray) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
    """The rows that share a set of known cells, and that set."""
    known = ~np.isnan(y)
    if (known == known[0]).all():
        yield slice(None), np.flatnonzero(known[0])
        return
    patterns, codes = np.unique(known, axis=0, return_inverse=True)
    for code, pattern in enumerate(patterns):
        yield np.flatnonzero(codes == code), np.flatnonzero(pattern)


def _multiply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if matrices.shape[1] == 1:
        return vectors @ matrices[:, 0].swapaxes(1, 2)
    return np.einsum("drij,drj->dri", matrices, vectors)


def _whiten(factor: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """factor⁻¹ errors, by substitution, which is indifferent to the equations' units."""
    reciprocals = 1 / np.einsum("...ii->...i", factor)
    inverse, steps = (
        reciprocals[..., None] * np.eye(factor.shape[-1]),
        -factor * reciprocals[..., None],
    )
    for i in range(1, factor.shape[-1]):
        inverse[..., i : i + 1, :i] = steps[..., i : i + 1, :i] @ inverse[..., :i, :i]
    return _multiply(inverse, errors)
