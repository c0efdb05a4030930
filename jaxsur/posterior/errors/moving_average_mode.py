"""In NumPy: the mode of a moving average's coefficients, and approximations around it."""

from typing import NamedTuple

import numpy as np

from jaxsur.posterior.errors.autoregressive import radius
from jaxsur.posterior.standardise import Arrays
from jaxsur.runtime.weights import tempered

_ITERATIONS = 50
_TOLERANCE = 1e-3  # of the gain in log density
_PILOT_ROUNDS, _PILOT_DRAWS, _PILOT_DF = 4, 2000, 10


def _innovations(theta: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The filter as one banded triangular solve, for errors (n, m, ...)."""
    from scipy.linalg.lapack import dtbtrs

    order, m, _ = theta.shape
    lag, i, j = np.indices(theta.shape)
    band = np.zeros(((order + 1) * m, m))
    band[(lag + 1) * m + i - j, j] = theta
    right = errors.reshape(len(errors) * m, -1)
    return dtbtrs(np.tile(band, len(errors)), right, uplo="L", diag="U")[0].reshape(errors.shape)


def linearise(theta: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """-∂u/∂Θ and then u, (n, m, d + 1, c), for c series of errors (n, m, c)."""
    (n, m, count), u = errors.shape, _innovations(theta, errors)
    inputs = np.zeros((n, m, theta.size + 1, count))
    for place, (lag, i, j) in enumerate(np.ndindex(theta.shape)):
        inputs[lag + 1 :, i, place] = u[: -lag - 1, j]
    inputs[:, :, -1] = errors
    return np.ascontiguousarray(_innovations(theta, inputs))


def _mode(
    columns: np.ndarray, start: np.ndarray, df: float, scale: np.ndarray, tightness: float
) -> tuple[np.ndarray, np.ndarray]:
    """An invertible (Θ, δ) by damped Gauss-Newton steps from a first Θ, and the curvature."""
    (n, _, width), shape, size = columns.shape, start.shape, start.size
    prior = np.append(np.full(size, tightness), np.zeros(width - 1))

    def unpack(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return point[:size].reshape(shape), columns @ np.append(-point[size:], 1)

    def cost(point: np.ndarray) -> float:
        theta, errors = unpack(point)
        if radius(-theta) > 1 - 1 / (n + 1):
            return np.inf
        u = _innovations(theta, errors)
        return float(df * np.linalg.slogdet(scale + u.T @ u)[1] + prior @ point**2) / 2

    point = np.append(start, np.zeros(width - 1))
    if start.any():
        filtered = _innovations(start, columns).reshape(-1, width)
        point[size:] = np.linalg.lstsq(filtered[:, :-1], filtered[:, -1])[0]
    least = cost(point)
    for _ in range(_ITERATIONS):
        theta, errors = unpack(point)
        linear = linearise(theta, errors[..., None])[..., 0]
        u = linear[..., -1]
        slopes = np.concatenate([linear[..., :-1], _innovations(theta, columns)[..., :-1]], -1)
        weighted = df * np.linalg.inv(scale + u.T @ u) @ slopes
        curvature = np.tensordot(weighted, slopes, ([0, 1], [0, 1])) + np.diag(prior + 0.01)
        step = np.linalg.solve(curvature, np.tensordot(u, weighted) - prior * point)
        for length in 0.5 ** np.arange(12):
            if (value := cost(point + length * step)) < least - _TOLERANCE:
                point, least = point + length * step, value
                break
        else:
            break
    return point, curvature


def other_modes(
    columns: np.ndarray, first: np.ndarray, df: float, scale: np.ndarray, tightness: float
) -> list[np.ndarray]:
    """(Θ, δ) at the modes that large first lags lead to, besides the one with Θ at `first`."""
    (n, m, _), size = columns.shape, first.size
    signs = [np.ones(m), *([(-1.0) ** np.arange(m)] if m > 1 else [])]
    known, found = [first.ravel()], []
    for diagonal in np.vstack([signs, np.negative(signs)]):
        start = np.zeros(first.shape)
        start[0] = np.diag(0.8 * diagonal)
        point, curvature = _mode(columns, start, df, scale, tightness)
        gaps = np.array(known) - point[:size]
        distances = np.vecdot(
            gaps, np.linalg.solve(np.linalg.inv(curvature)[:size, :size], gaps.T).T
        )
        inside = radius(-point[:size].reshape(first.shape)) < 1 - 1.2 / (n + 1)
        if inside and distances.min() > 1:
            known.append(point[:size])
            found.append(point)
    return found


class MatchedNormal(NamedTuple):
    """Θ given δ has about the mean centre + slope · δ and the precision root · root'."""

    centre: Arrays  # (d,)
    slope: Arrays  # (d, K)
    root: Arrays  # (d, d)
    inverse: Arrays  # of the root


def approximate(
    columns: np.ndarray, order: int, df: float, scale: np.ndarray, tightness: float
) -> tuple[np.ndarray, MatchedNormal]:
    """Θ at the mode, and its moments by a few rounds of importance sampling, for a flat p(δ)."""
    rng, m = np.random.default_rng(0), len(scale)
    mean, curvature = _mode(columns, np.zeros((order, m, m)), df, scale, tightness)
    size, count = order * m * m, len(mean)
    mode = mean[:size].reshape(order, m, m)
    covariance = np.linalg.inv(curvature + np.diag(np.arange(count) < size))
    for _ in range(_PILOT_ROUNDS):
        z = rng.normal(size=(_PILOT_DRAWS, count))
        z /= np.sqrt(rng.chisquare(_PILOT_DF, (_PILOT_DRAWS, 1)) / _PILOT_DF)
        points = mean + z @ np.linalg.cholesky(covariance).T
        theta = points[:, :size].reshape(-1, order, m, m)
        inside = radius(-theta) < 1
        if inside.sum() < _PILOT_DRAWS / 20:
            covariance = covariance / 2
            continue
        z, points = z[inside], points[inside]
        lags = np.ascontiguousarray(theta[inside].transpose(1, 3, 2, 0)).reshape(order * m, m, -1)
        v = np.vstack([-points[:, size:].T, np.ones(len(z))])
        past, products = np.zeros((order * m, len(z))), np.tile(scale[..., None], len(z))
        for row in columns:
            u = row @ v - np.einsum("kid,kd->id", lags, past)
            past, products = np.vstack([u, past[:-m]]), products + u[:, None] * u
        logs = (_PILOT_DF + count) * np.log1p((z**2).sum(1) / _PILOT_DF)
        logs -= df * np.linalg.slogdet(products.T)[1] + tightness * (points[:, :size] ** 2).sum(1)
        weights = tempered(logs / 2, least=50)
        # Few effective draws move the moments only part of the way.
        damping = 1 / (1 + count * (weights @ weights))
        mean = mean + damping * (weights @ points - mean)
        sample_covariance = (points - mean).T * weights @ (points - mean)
        covariance = covariance + damping * (sample_covariance - covariance)
    precision = np.linalg.inv(covariance)
    slope = -np.linalg.solve(precision[:size, :size], precision[:size, size:])
    root = np.linalg.cholesky(precision[:size, :size])
    return mode, MatchedNormal(mean[:size] - slope @ mean[size:], slope, root, np.linalg.inv(root))
