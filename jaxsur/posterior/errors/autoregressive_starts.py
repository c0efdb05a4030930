"""In NumPy: the fits that Cochrane and Orcutt's iteration reaches from dispersed autoregressions.

A lagged response and an autoregressive error can trade roots, and so give several (Betancourt and
Kelejian 1981). The iteration ignores the first rows and the prior on δ, and only gives starts.
"""

import numpy as np

from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.system import nan_on_failure

_ITERATIONS = 60
_CONVERGED = 1e-3  # the squared length of a last step, in standard deviations given A
_MOST_STARTS, _WORK = 24, 2e7  # the latter is the starts times K³
_LOWER = 20.0  # how far below the best fit's log density another could still matter
_MOST_FITS = 8


def autoregression(products: np.ndarray, m: int, ridge: float) -> np.ndarray:
    """A (..., m, q) by least squares, from the products of (u_t, z_t)."""
    lags = products[..., m:, m:] + ridge * np.eye(products.shape[-1] - m)
    return nan_on_failure(np.linalg.solve, lags, products[..., m:, :m]).mT


def innovation_products(products: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """B C B', and B = [I, -A]."""
    b = np.concatenate([np.broadcast_to(np.eye(a.shape[-2]), (*a.shape[:-1], a.shape[-2])), -a], -1)
    return b @ products @ b.mT, b


def distinct_fits(lagged: NormalErrors, m: int, ridge: float) -> list[np.ndarray]:
    """The best values of δ, or none if every start leads to one."""
    (size, width), at = lagged.slots.shape, np.asarray(lagged.positions)
    count = min(4 if size == 2 else 4 * size, _MOST_STARTS, int(_WORK / max(len(at), 1) ** 3))
    if not len(at) or count < 2:
        return []
    lags, a = size // m, _dispersed(m, size - m)[:count]
    gram = np.asarray(lagged.gram).reshape(lags, m, width, lags, m, width)
    gram = gram.transpose(1, 4, 0, 3, 2, 5).reshape(m, m, lags * lags, -1)
    delta = np.zeros((count, len(at)))
    squares, b = innovation_products(lagged.against_residuals(delta)[1], a)
    for _ in range(_ITERATIONS):
        weights = lagged.df * b.mT @ nan_on_failure(np.linalg.solve, squares, b)
        weights = weights.reshape(count, lags, m, lags, m).transpose(2, 4, 0, 1, 3)
        total = (weights.reshape(m, m, count, -1) @ gram).reshape(m, m, count, width, width)
        total = total.transpose(2, 0, 3, 1, 4).reshape(count, m * width, -1)[:, at]
        precision = total[..., at] + 1e-6 * np.eye(len(at))
        shift, before = total[..., width - 1 :: width].sum(-1, keepdims=True), delta
        delta = nan_on_failure(np.linalg.solve, precision, shift)[..., 0]
        products = lagged.against_residuals(delta)[1]
        squares, b = innovation_products(products, autoregression(products, m, ridge))
        step = delta - before
        if not (np.vecdot(np.vecdot(precision, step[:, None]), step) > _CONVERGED).any():
            break

    costs, distinct = lagged.df / 2 * np.linalg.slogdet(squares)[1], list[int]()
    for index in np.argsort(costs)[: np.isfinite(costs).sum()]:
        gaps = delta[distinct] - delta[index]
        if (np.vecdot(gaps @ precision[index], gaps) > 1).all():
            distinct.append(index)
    if len(distinct) < 2:
        return []
    return [delta[i] for i in distinct[:_MOST_FITS] if costs[i] < costs[distinct[0]] + _LOWER]


def _dispersed(m: int, q: int) -> np.ndarray:
    """Values of A: a root that all equations share, and then a root or a random row for each."""
    rng, roots = np.random.default_rng(0), np.array([0.9, -0.7, 0.0, 0.5])
    a = np.zeros((_MOST_STARTS, m, q))
    diagonals = np.vstack([np.tile(roots[:, None], m), rng.choice(roots, (_MOST_STARTS - 4, m))])
    a[:, np.arange(m), np.arange(m)] = diagonals
    a[5::2] += rng.normal(size=a[5::2].shape) * 0.8 / np.sqrt(q)
    return a
