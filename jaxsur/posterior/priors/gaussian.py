"""A fixed normal prior on the coefficients, which may be flat in some directions or in all."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._small import sum_first
from jaxsur.posterior.conditional import Conditional
from jaxsur.posterior.standardise import Arrays, trailing


class GaussianPrior(NamedTuple):
    """A `CoefficientPrior` with density proportional to exp(-|factor · (δ - mean)|² / 2)."""

    mean: Arrays  # (K,)
    factor: Arrays  # (K,) for a diagonal matrix, or (rank, K)
    precision: Arrays  # factor' · factor, (K,) or (K, K)
    root: Arrays  # a covariance root, (K,) or (K, rank); zero in the flat directions
    log_constant: Arrays

    @classmethod
    def build(cls, mean: np.ndarray, precision: np.ndarray) -> "GaussianPrior":
        """From a precision (K,) or (K, K). `from_factor` keeps more digits, and the exact rank."""
        if precision.ndim == 1:
            factor, used = np.sqrt(precision), precision > 0
            constant = np.log(factor[used] / math.sqrt(2 * math.pi)).sum()
            return cls(mean, factor, precision, used / np.where(used, factor, 1), constant)
        scale = np.sqrt(np.where(np.diag(precision) > 0, np.diag(precision), 1))
        values, vectors = np.linalg.eigh(precision / scale / scale[:, None])
        used = values > 1e-14 * len(values)
        return cls.from_factor(mean, (vectors[:, used] * np.sqrt(values[used])).T * scale)

    @classmethod
    def from_factor(cls, mean: np.ndarray, factor: np.ndarray) -> "GaussianPrior":
        """From independent rows (rank, K), each of which makes δ - mean a standard normal."""
        q, r = np.linalg.qr(factor.T)
        constant = np.log(np.abs(np.diag(r)) / math.sqrt(2 * math.pi)).sum()
        return cls(mean, factor, factor.T @ factor, np.linalg.solve(r, q.T).T, constant)

    @property
    def guess(self) -> np.ndarray:
        return np.zeros(0)

    @property
    def normal(self) -> bool:
        return True

    def log_density(self, delta: Array, hyper: Array) -> Array:
        offset = delta - trailing(self.mean, delta)
        diagonal = self.factor.ndim == 1
        white = trailing(self.factor, delta) * offset if diagonal else self.factor @ offset
        return self.log_constant - sum_first(white**2) / 2

    def complete(self, key: Array, delta: Array, hyper: Array, weighted: bool) -> dict[str, Array]:
        return {}

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prior and δ may have leading axes, which broadcast."""
        precision = np.asarray(self.precision)
        if precision.ndim == self.mean.ndim:
            precision = precision[..., None] * np.eye(delta.shape[-1])
        return np.vecdot(precision, (self.mean - delta)[..., None, :]), precision

    def height(self, delta: np.ndarray) -> np.ndarray:
        """In NumPy: `log_density` without its constant, for δ (..., K)."""
        return np.asarray(-np.vecdot(self.curvature(delta)[0], self.mean - delta) / 2)

    def funnel(self) -> None:
        return None

    def start(self, key: Array, delta: Array) -> None:
        return None

    def step(
        self, key: Array, delta: Array, state: None, likelihood: Conditional
    ) -> tuple[Array, None]:
        precision = _matrix(self.precision)
        return likelihood.draw(key, delta, precision, precision @ self.mean), None

    def report(self, state: None) -> dict[str, Array]:
        return {}

    def draw_normal(self, key: Array) -> tuple[Array, Array, dict[str, Array]]:
        return self.mean, _matrix(self.root), {}


def _matrix(values: Array) -> Array:
    return jnp.diag(values) if values.ndim == 1 else values
