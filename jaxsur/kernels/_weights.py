"""Importance weights."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsur.kernels._settings import kernel_settings
from jaxsur.kernels._variates import as_float


@kernel_settings()
def importance_weights(log_target: ArrayLike, log_proposal: ArrayLike = 0.0) -> Array:
    """Weights (..., draws) that sum to one; neither density need be normalised.

    They are NaN if a log density is, or if no draw has a positive weight.

    >>> jaxsur.kernels.importance_weights(np.array([0.0, 0.0, -np.inf])).tolist()
    [0.5, 0.5, 0.0]
    """
    return jax.nn.softmax(as_float(log_target) - log_proposal, axis=-1)


@kernel_settings()
def effective_sample_size(log_weights: ArrayLike) -> Array:
    """Kish's (Σw)² / Σw², over the last axis.

    >>> float(jaxsur.kernels.effective_sample_size(np.array([0.0, 0.0, -np.inf])))
    2.0
    """
    return 1 / jnp.sum(importance_weights(log_weights) ** 2, axis=-1)
