"""Zellner and Ando's equation-by-equation sampler, with the weights that make it exact."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels import omega_from_recursion, recursive_design, recursive_step
from jaxsur.kernels._elementary import split
from jaxsur.samplers.driver import Run, chunk_size, run_chunks
from jaxsur.samplers.posterior import Posterior
from jaxsur.samplers.sample import Sample
from jaxsur.samplers.standardise import Standardised


class Regressions(NamedTuple):
    """Each equation's data, on few rows that have the inner products of the n."""

    x: Array  # (m, rows, p), padded with columns of zeros
    y: Array  # (m, rows)
    df: Array  # (m,): n + ν0 - m - p_j + j


def regressions(data: Standardised, posterior: Posterior, scale: np.ndarray) -> Regressions:
    """The prior's scale S0 enters as m more rows, in which every regressor is zero."""
    m, width, _ = data.columns.shape
    extra = np.zeros((m, width, m))
    values, vectors = np.linalg.eigh(scale)
    extra[:, -1] = vectors * np.sqrt(np.maximum(values, 0))
    columns = np.concatenate([data.columns, extra], axis=2)
    df = float(posterior.errors.df) - m - np.array(data.sizes) + np.arange(1, m + 1)
    return Regressions(columns[:, :-1].swapaxes(1, 2), columns[:, -1], df)  # type: ignore[arg-type]


def draw(key: Array, arguments: tuple[Posterior, Regressions], size: int) -> dict[str, Array]:
    posterior, data = arguments
    m, rows, p = data.x.shape
    design = jax.vmap(recursive_design, in_axes=(None, -1, None), out_axes=-1)

    def equation(residuals: Array, inputs: tuple[Array, Array, Regressions]) -> tuple[Array, tuple]:
        j, key, (x, y, df) = inputs
        response = jnp.broadcast_to(y[:, None], (rows, size))
        step = recursive_step(key, design(x, residuals, j), response, df)
        return residuals.at[:, j].set(response - x @ step.coefficients[:p]), step

    start = jnp.zeros((rows, m, size), data.y.dtype)
    _, (coefficients, variances, log_weights) = lax.scan(
        equation, start, (jnp.arange(m), split(key, m), data)
    )
    delta = coefficients[:, : p + 1].reshape(-1, size)[posterior.errors.positions]
    omega = jax.vmap(omega_from_recursion, in_axes=-1, out_axes=-1)(coefficients[:, p:], variances)
    return {
        "beta": posterior.units.beta(delta),
        "omega": posterior.units.omega(omega),
        "log_weight": log_weights.sum(0) + posterior.prior.log_density(delta),
    }


def sample(posterior: Posterior, data: Regressions, run: Run) -> Sample:
    m, rows, p = data.x.shape
    return run_chunks(draw, (posterior, data), chunk_size(rows * (m + p) // 2), run)
