"""An importance function whose two blocks of coordinates are independent."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import split
from jaxsur.runtime.weights import effective_size
from jaxsur.samplers.proposals.mixture import Mixture
from jaxsur.samplers.proposals.student import StudentT

_LEAST_SHARE = 0.05  # of effective draws, below which the inner block's first guess is the better


class Product(NamedTuple):
    """q(inner, outer) = t(inner) · mixture(outer). The inner block is nearly normal."""

    inner: StudentT
    outer: Mixture

    @property
    def normals(self) -> int:
        return self.inner.normals + self.outer.normals

    @property
    def reaches_far(self) -> bool:
        return True

    def draw(self, key: Array, z: Array) -> tuple[Array, Array]:
        (inner_key, outer_key), first = split(key, 2), self.inner.normals
        inner, log_inner = self.inner.draw(inner_key, z[:first])
        outer, log_outer = self.outer.draw(outer_key, z[first:])
        return jnp.concatenate([inner, outer]), log_inner + log_outer

    def refit(self, points: np.ndarray, log_weights: np.ndarray) -> "Product":
        inner, k = self.inner, len(self.inner.centre)
        if effective_size(log_weights) > _LEAST_SHARE * len(log_weights):
            positive = log_weights > -np.inf
            inner = inner.refit(points[:k, positive], log_weights[positive])
        return Product(inner, self.outer.refit(points[k:], log_weights))
