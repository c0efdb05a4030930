"""The joint normal distribution of a vector autoregression's next periods, given its parameters."""

from typing import NamedTuple

import numpy as np

from jaxsur.results.prediction.distribution import RowDistribution, _whiten


class NormalPaths(NamedTuple):
    """y_h = B x_h + s_h L z_h for standard normal z, where x_h holds the earlier y as lags.

    So y_h = E y_h + Σ_(i ≤ h) Ψ_(h-i) L s_i z_i, with the moving-average matrices Ψ. In the paths
    that its methods take, (steps, m), NaN marks a cell that is not known.
    """

    coefficients: np.ndarray  # B (draws, m, k), of an intercept, the lags and the rest
    root: np.ndarray  # L (draws, m, m)
    scales: np.ndarray  # s (draws, steps)
    x: np.ndarray  # (steps, k); the lags' columns are not read
    history: np.ndarray  # (lags, m), oldest first

    def path(self, z: np.ndarray | None = None) -> np.ndarray:
        """(draws, steps, m): the paths that shocks of that shape drive, or else the mean."""
        (lags, m), steps = self.history.shape, len(self.x)
        x = self.x.copy()
        x[:, 1 : 1 + lags * m] = 0
        impulses = x @ self.coefficients.mT
        if z is not None:
            impulses += self.scales[..., None] * z @ self.root.mT
        # Newest first, so that each step's lags are one slice, in the coefficients' order.
        y, slopes = np.empty((len(self.root), steps + lags, m)), self._slopes
        y[:, steps:] = self.history[::-1]
        for t in range(steps, 0, -1):
            before = y[:, t : t + lags].reshape(len(y), -1, 1)
            y[:, t - 1] = impulses[:, steps - t] + (slopes @ before)[..., 0]
        return y[:, steps - 1 :: -1]

    def marginals(self) -> RowDistribution:
        """Each step's own distribution."""
        steps, m = len(self.x), self.root.shape[1]
        responses = self._responses(np.arange(m), steps)
        squares = (responses @ responses.mT).reshape(-1, steps, m * m)
        since = np.subtract.outer(range(steps), range(steps))
        covariances = (self.scales[:, since] ** 2 * (since >= 0)) @ squares
        return RowDistribution(self.path(), covariances.reshape(-1, steps, m, m), np.ones(steps))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """The joint log density (draws,) of the known cells."""
        known = ~np.isnan(y)
        # Whole steps at the start need only their errors, and then count as history.
        whole = int(np.append(known.all(axis=1), False).argmin())
        lags, m = self.history.shape
        past, result = np.vstack([self.history, y[:whole]]), np.zeros(len(self.root))
        if whole:
            x = self.x[:whole].copy()
            x[:, 1 : 1 + lags * m] = [past[t : t + lags][::-1].ravel() for t in range(whole)]
            scales = self.scales[:, :whole]
            z = _whiten(self.root[:, None], y[:whole] - x @ self.coefficients.mT)
            result += _log_normal(z / scales[..., None]) - m * np.log(scales).sum(axis=1)
            result -= whole * _log_determinant(self.root)
        if known[whole:].any():
            rest = self._replace(
                scales=self.scales[:, whole:], x=self.x[whole:], history=past[whole:]
            )
            factor = np.asarray(np.linalg.qr(rest._loadings(known[whole:]).mT, mode="r")).mT
            result += _log_normal(rest._misses(y[whole:], factor)) - _log_determinant(factor)
        return result

    def complete(self, y: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """(draws, steps, m): the unknown cells drawn given the rest, or without `rng` expected.

        The known cells ask that R z = r. With R' = Q T, the shocks are z + Q (T⁻ᵀ r - Q' z), which
        is Waggoner and Zha's (1999) normal distribution without forming R R'.
        """
        known, shape = ~np.isnan(y), (len(self.root), *y.shape)
        if not known.any():
            return self.path(None if rng is None else rng.standard_normal(shape))
        z = np.zeros(shape) if rng is None else rng.standard_normal(shape)
        basis, factor = np.linalg.qr(self._loadings(known).mT)
        bound = z[:, : basis.shape[1] // y.shape[1]]
        gap = self._misses(y, factor.mT) - bound.reshape(len(z), 1, -1) @ basis
        bound += (gap @ basis.mT).reshape(bound.shape)
        return np.where(known, y, self.path(z))

    @property
    def _slopes(self) -> np.ndarray:
        """[A_1 ... A_p], (draws, m, lags * m)."""
        return self.coefficients[..., 1 : 1 + self.history.size]

    def _responses(self, series: np.ndarray, steps: int) -> np.ndarray:
        """Some series' rows of Ψ_h L, (draws, steps, series, m), from Ψ_h = Σ_l Ψ_(h-l) A_l."""
        lags, m = self.history.shape
        psi = np.zeros((len(self.root), len(series), (steps + lags) * m))
        psi[:, range(len(series)), series] = 1
        for h in range(1, steps):
            width = min(lags, steps - h) * m
            psi[..., h * m :][..., :width] += (
                psi[..., (h - 1) * m : h * m] @ self._slopes[..., :width]
            )
        responses = psi[..., : steps * m].reshape(len(psi), -1, m) @ self.root
        return responses.reshape(len(psi), len(series), steps, m).swapaxes(1, 2)

    def _loadings(self, known: np.ndarray) -> np.ndarray:
        """R (draws, cells, shocks): the known cells on the shocks up to the last of them."""
        times, columns = np.nonzero(known)
        series, places = np.unique(columns, return_inverse=True)
        steps = times[-1] + 1
        since = times[:, None] - np.arange(steps)
        loadings = self._responses(series, steps)[:, since, places[:, None]]
        loadings *= (self.scales[:, None, :steps] * (since >= 0))[..., None]
        return loadings.reshape(len(loadings), len(times), -1)

    def _misses(self, y: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """The known cells less their means, (draws, 1, cells), over their covariance's factor."""
        known = ~np.isnan(y)
        return _whiten(factor[:, None], (y[known] - self.path()[:, known])[:, None])


def _log_normal(z: np.ndarray) -> np.ndarray:
    return np.asarray(-0.5 * (np.einsum("dri,dri->d", z, z) + z[0].size * np.log(2 * np.pi)))


def _log_determinant(triangle: np.ndarray) -> np.ndarray:
    return np.asarray(np.log(np.abs(np.einsum("dii->di", triangle))).sum(axis=1))
