"""Simultaneous equations with feedback: any errors' density, times |det Γ(δ)|^n."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log
from jaxsur.kernels._small import cholesky_last, diagonal_last, outer_last, sum_first
from jaxsur.posterior.protocols import Errors
from jaxsur.posterior.standardise import Arrays, Units, trailing
from jaxsur.posterior.system import nan_on_failure


class Feedback(NamedTuple):
    """An `Errors` for importance sampling and NUTS only, since δ has no normal conditional.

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
        """n log |det Γ(δ)|, for δ (K,) or (K, draws)."""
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

    def height(self, delta: np.ndarray) -> np.ndarray:
        """In NumPy: `log_jacobian`, for δ (..., K)."""
        gamma = self.base + np.vecdot(np.asarray(self.slopes), delta[..., None, None, :])
        return np.asarray(self.rows * (self.log_scale + np.linalg.slogdet(gamma)[1]))

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Adds n tr A_k, n tr A_k A_l and n tr A_k'A_l, where A_k = Γ⁻¹ ∂Γ/∂δ_k.

        Leading axes broadcast if they do for the errors.
        """
        gradient, hessian, least_squares = self.errors.curvature(delta)
        slopes, n = np.asarray(self.slopes), np.asarray(self.rows)[..., None, None]
        gamma = self.base + np.vecdot(slopes, delta[..., None, None, :])
        changes = nan_on_failure(np.linalg.inv, gamma) @ slopes.reshape(*slopes.shape[:-2], -1)
        changes = changes.reshape(*gamma.shape, -1)
        flat = changes.reshape(*delta.shape[:-1], -1, delta.shape[-1])
        return (
            gradient + n[..., 0] * changes.trace(0, -3, -2),
            hessian + n * (flat.mT @ changes.swapaxes(-3, -2).reshape(flat.shape)),
            least_squares + n * (flat.mT @ flat),
        )
