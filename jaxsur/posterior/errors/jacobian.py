"""Simultaneous equations with feedback: any errors' density, times |det Γ(δ)|^n."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log
from jaxsur.kernels._small import cholesky_last, diagonal_last, outer_last, sum_first
from jaxsur.posterior.protocols import Errors
from jaxsur.posterior.standardise import Arrays, Units, trailing


class Feedback(NamedTuple):
    """The half of an `Errors` that importance sampling and NUTS need. δ has no normal conditional.

    Γ = base + slopes · δ is m by m, with the identities solved out, and scaled to be well
    conditioned.
    """

    errors: Errors
    base: Arrays  # (m, m)
    slopes: Arrays  # (m, m, K)
    rows: Arrays  # n
    log_scale: Arrays  # log |det Γ| in the data's units, less that of this Γ

    @property
    def guess(self) -> Any:
        return self.errors.guess

    @property
    def tail(self) -> float:
        return self.errors.tail

    @property
    def footprint(self) -> int:
        return self.errors.footprint

    def log_jacobian(self, delta: Array) -> Array:
        gamma = trailing(self.base, delta) + self.slopes @ delta
        if delta.ndim == 1:
            return self.rows * (self.log_scale + jnp.linalg.slogdet(gamma)[1])
        value = sum_first(log(diagonal_last(cholesky_last(outer_last(gamma)))))
        # Only a Γ that is singular to rounding gives NaN.
        return self.rows * (self.log_scale + jnp.where(jnp.isnan(value), -jnp.inf, value))

    def log_density(self, delta: Array, extra: Array) -> tuple[Array, Any]:
        value, reused = self.errors.log_density(delta, extra)
        return value + self.log_jacobian(delta), reused

    def complete(
        self, key: Array, delta: Array, extra: Array, reused: Any, units: Units, weighted: bool
    ) -> dict[str, Array]:
        return self.errors.complete(key, delta, extra, reused, units, weighted)

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        gradient, hessian, least_squares = self.errors.curvature(delta)
        changes = np.tensordot(np.linalg.inv(self.base + self.slopes @ delta), self.slopes, 1)
        flat = changes.reshape(-1, len(delta))
        return (
            gradient + self.rows * np.trace(changes),
            hessian + self.rows * flat.T @ changes.swapaxes(0, 1).reshape(flat.shape),
            least_squares + self.rows * flat.T @ flat,
        )
