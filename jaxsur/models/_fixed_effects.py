"""Absorbed fixed effects, drawn exactly given the other parameters."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from jaxsur.runtime import hashed
from jaxsur.spec.design import Design
from jaxsur.spec.dummies import Dummies

_LARGEST_STREAM, _FREE_STREAM = 1, 2


class FixedEffects:
    """Given β and Ω they are normal about the fit of the errors, with covariance Ω ⊗ (D'WD)⁻¹."""

    def __init__(self, design: Design, dummies: Dummies) -> None:
        self._design, self._dummies = design, dummies

    def draw(self, values: Mapping[str, np.ndarray], factor: int, levels: np.ndarray) -> np.ndarray:
        """(draws, levels, m), for positions among one factor's levels."""
        of_y, of_xs = self._fitted
        at = self._dummies.starts[factor] + levels
        betas = np.split(values["beta"], np.cumsum([x.shape[1] for x in of_xs])[:-1], axis=1)
        explained = np.stack([b @ x[at].T for b, x in zip(betas, of_xs, strict=True)], axis=-1)
        noise = self._noise(values, factor, levels) @ np.linalg.cholesky(values["omega"]).mT
        return np.asarray(of_y[at] - explained + noise)

    @cached_property
    def _fitted(self) -> tuple[np.ndarray, list[np.ndarray]]:
        design, effects = self._design, self._dummies.effects
        distinct = {key: effects(x) for key, x in {id(x): x for x in design.xs}.items()}
        return effects(design.y), [distinct[id(x)] for x in design.xs]

    def _noise(
        self, values: Mapping[str, np.ndarray], factor: int, levels: np.ndarray
    ) -> np.ndarray:
        """For each equation, the chosen levels of one draw of all from N(0, (D'WD)⁻¹)."""
        dummies, (count, m, _) = self._dummies, values["omega"].shape
        free, noise = dummies.free, np.zeros((count, len(levels), m))
        if factor == dummies.largest:
            own = hashed.normals(values, _LARGEST_STREAM, levels, m)
            noise += own / np.sqrt(dummies.totals[levels, None])
        if len(free):
            if factor == dummies.largest:
                loadings = -dummies.shares[levels] @ dummies.root
            else:
                loadings = (dummies.starts[factor] + levels[:, None] == free) @ dummies.root
            shared = hashed.normals(values, _FREE_STREAM, np.arange(len(free)), m)
            noise += np.tensordot(shared, loadings, (1, 1)).mT
        return noise
