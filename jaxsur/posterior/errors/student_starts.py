"""In NumPy: the fits among which Student t errors can choose, by keeping or discarding rows.

Reweighted least squares runs from several subsets of the rows at once: those of low leverage, those
and one row of high leverage, and a few small random ones (Rousseeuw and Van Driessen 2006). It
ignores the errors' correlations and the prior on δ, so its ends are only starts.
"""

import numpy as np

_MOST_ROWS = 2000  # of which a quarter are those of highest leverage
_MOST_SUBSETS, _MOST_VALUES = 20, 2**20  # the latter in all subsets' weighted regressors
_SINGLED_OUT = 4
_ITERATIONS = 40
_CONVERGED = 0.01  # the squared length of a last step, in posterior standard deviations
_SAME = 2.0  # the squared distance, in the same units, within which two ends are one
_MOST_FITS = 6
_RIDGE = 1e-13


def other_fits(
    columns: np.ndarray, observed: np.ndarray, first: np.ndarray, df: float, scale: np.ndarray
) -> list[np.ndarray]:
    """The best fits (m, p) that differ from the first.

    `columns` (m, p + 1, n) are zero where cells (m, n) are not observed, and `scale` (m,) is the
    diagonal of the prior's S0.
    """
    rows, counts = _representative(columns[:, :-1])
    x, y, observed = columns[:, :-1, rows], columns[:, -1, rows], observed[:, rows]
    thinning = counts.max()  # differences that sampling the rows explains do not count
    subsets = _subsets(x, counts)
    fits = np.concatenate([first[None], _least_squares(x, y, subsets * counts)[0]])
    squares = (y - (fits[:, :, None] @ x)[:, :, 0]) ** 2
    typical = np.stack(
        [np.median(squares[:, j, seen], axis=1) for j, seen in enumerate(observed) if seen.any()], 1
    )
    variances = np.ones(squares.shape[:2])
    variances[:, observed.any(1)] = typical + _RIDGE
    powers, seen = df + observed.sum(0), observed @ counts
    for _ in range(_ITERATIONS):
        distances = (squares / variances[..., None]).sum(1)
        weights, before = counts * powers / (df + distances), fits
        fits, grams = _least_squares(x, y, weights)
        squares = (y - (fits[:, :, None] @ x)[:, :, 0]) ** 2
        # Dividing by the weights' sum, as Kent, Tyler and Vardi (1994) do, converges faster.
        variances = (np.vecdot(squares, weights[:, None]) + scale + _RIDGE) / (
            weights @ observed.T + _RIDGE
        )
        precisions = grams / (thinning * variances[..., None, None])
        if _squared_lengths(fits - before, precisions).max() < _CONVERGED:
            break

    distances = (squares / variances[..., None]).sum(1)
    costs = np.log(variances) @ seen + np.log1p(distances / df) @ (counts * powers)
    distinct = [0]
    for index in np.argsort(costs):
        gaps = fits[distinct] - fits[index]
        lengths = (_squared_lengths(gaps, at) for at in (precisions[distinct], precisions[index]))
        if np.maximum(*lengths).min() > _SAME:
            distinct.append(index)
    # The path from the first fit may have left it, if this `df` is not the model's.
    stayed = np.sum((fits[0] - first) ** 2 / variances[0][:, None]) < thinning * (first.size + 9)
    return list(fits[distinct[int(stayed) :][:_MOST_FITS]])


def _representative(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most `_MOST_ROWS` rows, and the number that each stands for."""
    n, extreme = x.shape[-1], _MOST_ROWS // 4
    if n <= _MOST_ROWS:
        return np.arange(n), np.ones(n)
    order = np.argpartition(np.einsum("jar,jar->r", x, x), n - extreme)
    others = np.random.default_rng(0).choice(n - extreme, _MOST_ROWS - extreme, replace=False)
    counts = np.repeat([(n - extreme) / len(others), 1], [len(others), extreme])
    return np.concatenate([order[others], order[-extreme:]]), counts


def _subsets(x: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Masks of rows, (any, n)."""
    (_, p, n), kept = x.shape, np.ones((2, x.shape[-1]), bool)
    sizes = np.array([[(3 * n + p) // 4], [(n + p + 1) // 2]])
    for _ in range(3):  # leverage against the rows kept so far unmasks a cluster
        grams = (x * (kept * counts)[:, None, None]) @ x.mT + _RIDGE * np.eye(p)
        leverages = ((np.linalg.inv(grams) @ x) * x).sum((1, 2))
        ranks = leverages.argsort(1).argsort(1)
        kept = ranks < sizes
    singled_out = ranks[0] == n - 1 - np.arange(_SINGLED_OUT)[:, None]
    random = np.random.default_rng(0).random((_MOST_SUBSETS, n)).argsort(1) < p + 1
    masks = np.vstack([kept, random[:2], kept[0] | singled_out, random[2:]])
    return masks[: np.clip(_MOST_VALUES // x.size, 2, _MOST_SUBSETS)]


def _least_squares(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For weights (S, n): each equation's coefficients (S, m, p), and its X'WX."""
    weighted = x * weights[:, None, None]
    grams = weighted @ x.mT
    grams += _RIDGE * (1 + grams.max((-2, -1), keepdims=True)) * np.eye(x.shape[1])
    return np.linalg.solve(grams, weighted @ y[..., None])[..., 0], grams


def _squared_lengths(gaps: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    return np.asarray(np.vecdot(np.vecdot(precisions, gaps[..., None, :]), gaps).sum(-1))
