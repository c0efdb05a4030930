"""Each level's random effect, drawn in NumPy from its normal posterior given the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxsur.posterior.group_sums import Components, GroupSums
from jaxsur.posterior.random_effects import Keys
from jaxsur.posterior.standardise import Standardised
from jaxsur.runtime import hashed
from jaxsur.samplers.mcmc.grouped import STORED

_BLOCK_VALUES = 2**21

Values = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """The effects of all factors and levels are jointly a posterior draw, however asked for."""

    sums: GroupSums
    order: tuple[int, ...]  # the model's factor at each place in `sums`
    keys: Keys
    data: Standardised

    def draw(self, values: Values, factor: int, levels: np.ndarray) -> np.ndarray:
        """(draws, levels, m), in the data's units. A code beyond the factor's is a new level."""
        distinct, back = np.unique(np.asarray(levels, int), return_inverse=True)
        own = self.order.index(factor)
        draws, m = values["omega"].shape[:2]
        size = len(distinct) * m + (len(self.sums.factors[0].nodes) + 1) * m * m
        if STORED not in values:
            size += sum(c.levels.size * (len(c.levels) + 2) * m * m for c in self.sums.components)
        step, result = max(_BLOCK_VALUES // size, 1), np.empty((draws, len(distinct), m))
        for start in range(0, draws, step):
            part = {key: value[start : start + step] for key, value in values.items()}
            result[start : start + step] = _Given(self, part).effects(own, distinct)
        return np.asarray(result[:, back] * self.data.units.scale)


class _Given:
    """The effects' posterior at some draws of the parameters, in standard coordinates."""

    def __init__(self, source: RandomEffects, values: Values) -> None:
        self.sums, self.values, data = source.sums, values, source.data
        centre, transform, self.scale = data.units
        m, width, _ = data.columns.shape
        keys = ["omega", *(key for _, key in source.keys.names)]
        # A draw of zero weight may hold anything.
        valid = np.isfinite(values["beta"]).all(1) & (values["omega"][:, 0, 0] > 0)
        for key in keys:
            valid &= np.isfinite(values[key]).all((1, 2))
        omega, *covariances = (
            np.where(
                valid[:, None, None], values[key] / self.scale / self.scale[:, None], np.eye(m)
            )
            for key in keys
        )
        self.roots = np.stack([_root(each) for each in covariances], 1)
        # With A = `axes`, Ω = AA' and the first factor's Σ = A diag(ratios) A'.
        whitener = np.linalg.inv(lower := np.linalg.cholesky(omega))
        ratios, rotation = np.linalg.eigh(whitener @ covariances[0] @ whitener.mT)
        self.ratios, self.axes, self.inverse = (
            ratios.clip(0),
            lower @ rotation,
            rotation.mT @ whitener,
        )
        beta = np.where(valid[:, None], values["beta"], centre)
        v = np.zeros((len(beta), m * width))
        v[:, data.positions] = -np.linalg.solve(transform, (beta - centre).T).T
        self.multipliers = v.reshape(-1, m, width)
        self.multipliers[..., -1] = 1

    def effects(self, factor: int, levels: np.ndarray) -> np.ndarray:
        seen = levels < len(self.sums.factors[factor].weights)
        result = np.empty((len(self.axes), len(levels), len(self.scale)))
        result[:, ~seen] = self._normals(2 + factor, levels[~seen]) @ self.roots[:, factor].mT
        if seen.any() and factor:
            result[:, seen] = self._others(self.sums.starts[factor - 1] + levels[seen])
        elif seen.any():
            result[:, seen] = self._first(levels[seen])
        return result

    def _normals(self, stream: int, positions: np.ndarray) -> np.ndarray:
        return hashed.normals(self.values, stream, positions, len(self.scale))

    def _first(self, levels: np.ndarray) -> np.ndarray:
        """The first factor's effects, given those of the others."""
        first, draws = self.sums.factors[0], len(self.axes)
        weights = first.weights[levels, None]
        residuals = np.einsum("lja,dja->dlj", first.means[levels], self.multipliers, optimize=True)
        if len(self.sums.factors) > 1:
            meetings = self.sums.meetings[levels]
            met = np.unique(meetings.indices)
            sums = meetings[:, met] @ self._others(met).swapaxes(0, 1).reshape(len(met), -1)
            residuals = residuals - (sums / weights).reshape(len(levels), draws, -1).swapaxes(0, 1)
        variances = self.ratios[:, None] / (1 + weights * self.ratios[:, None])
        means = weights * variances * (residuals @ self.inverse.mT)
        return np.asarray((means + np.sqrt(variances) * self._normals(0, levels)) @ self.axes.mT)

    def _others(self, levels: np.ndarray) -> np.ndarray:
        """The other factors' effects, with the first factor's integrated out; `levels` rise."""
        if STORED in self.values:
            return np.asarray(self.values[STORED][:, levels] / self.scale)
        shrunk = 1 / (1 + self.sums.factors[0].classes.weights[:, None] * self.ratios[:, None])
        precisions = (self.inverse.mT[:, None] * shrunk[:, :, None]) @ self.inverse[:, None]
        result = np.empty((len(self.axes), len(levels), len(self.scale)))
        for each in self.sums.components:
            if (used := (asked := np.isin(each.levels, levels)).any(0)).any():
                some = Components(
                    each.levels[:, used],
                    each.factors[:, used],
                    each.gram[:, :, used],
                    each.cross[..., used, :],
                )
                wanted = asked[:, used].T
                places = np.searchsorted(levels, some.levels.T[wanted])
                result[:, places] = self._components(some, precisions)[:, wanted]
        return result

    def _components(self, components: Components, precisions: np.ndarray) -> np.ndarray:
        """(draws, C, q, m). Effects are roots times standard normals, so Σ may be singular."""
        (levels, factors, gram, cross), (draws, _, m, _) = components, precisions.shape
        (q, count), roots = levels.shape, self.roots[:, factors.T]
        matrix = np.einsum("lkcs,dsij->dclikj", gram, precisions, optimize=True)
        for _ in range(2):
            matrix = (
                (roots.mT @ matrix.reshape(draws, count, q, m, -1))
                .reshape(draws, count, q * m, -1)
                .mT
            )
        weighted = precisions[..., None] * self.multipliers[:, None, None]
        shift = np.einsum("jlacs,dsija->dcli", cross, weighted, optimize=True)
        shift = (roots.mT @ shift[..., None]).reshape(draws, count, -1, 1)
        matrix = matrix + np.eye(q * m)
        noise = self._normals(1, levels.T.clip(0).ravel()).reshape(shift.shape)
        white = np.linalg.solve(matrix, shift + np.linalg.cholesky(matrix) @ noise)
        return np.asarray((roots @ white.reshape(draws, count, q, m, 1))[..., 0])


def _root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root, which a singular matrix has too."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.mT)
