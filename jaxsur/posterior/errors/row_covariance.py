"""Gibbs steps for normal errors where the equations outnumber the rows.

Ω given δ is then all but singular, and holds δ in place. But |S0 + U'U| = |S0| |I + U S0⁻¹ U'|, so
δ has the same posterior if U is N(0, S0 ⊗ Σ), with an inverse Wishart covariance Σ among the rows
(Dickey 1967). The many equations pin Σ down, so given Σ δ moves freely, except in what all
equations share. Sweeps therefore condition on Ω and on Σ in turn.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._dense import covariance_and_precision
from jaxsur.kernels._elementary import open_uniform, split
from jaxsur.kernels._variates import bartlett
from jaxsur.posterior.errors.normal import Covariance, NormalErrors
from jaxsur.posterior.standardise import Arrays, Standardised, Units


class State(NamedTuple):
    covariance: Covariance
    row_precision: Array  # Σ⁻¹
    by_rows: Array  # whether the next draw of δ is given Σ


class RowCovariance(NamedTuple):
    """What a Gibbs chain needs of an `Errors`."""

    errors: NormalErrors
    columns: Arrays  # (m, p + 1, rows), as in `Standardised`
    inverse_scale: Arrays  # S0⁻¹

    @property
    def guess(self) -> np.ndarray:
        return self.errors.guess

    def log_density(self, delta: Array, extra: Array) -> tuple[Array, Array]:
        return self.errors.log_density(delta, extra)

    def start(self, key: Array, delta: Array) -> State:
        return self.update(key, delta, None)

    def update(self, key: Array, delta: Array, state: State | None) -> State:
        """Ω and Σ given δ."""
        omega_key, row_key, turn_key = split(key, 3)
        residuals = (self.errors.multipliers(delta)[..., None] * self.columns).sum(1)
        rows = residuals.shape[1]
        products = np.eye(rows, dtype=delta.dtype) + residuals.T @ self.inverse_scale @ residuals
        factor = bartlett(row_key, self.errors.df, rows, (), delta.dtype)
        return State(
            self.errors.update(omega_key, delta, None),
            covariance_and_precision(products, factor)[1],
            open_uniform(turn_key, (), delta.dtype) < 0.5 if state is None else ~state.by_rows,
        )

    def gaussian(self, state: State) -> tuple[Array, Array]:
        m, width, rows = self.columns.shape
        flat = self.columns.reshape(m * width, rows)
        gram = (flat @ state.row_precision @ flat.T).reshape(m, width, m, width)
        return self.errors.gaussian_of(
            jnp.where(state.by_rows, gram, self.errors.gram),
            jnp.where(state.by_rows, self.inverse_scale, state.covariance.precision),
        )

    def report(self, state: State, units: Units) -> dict[str, Array]:
        return self.errors.report(state.covariance, units)


def among_rows(errors: object, data: Standardised, scale: np.ndarray) -> RowCovariance | None:
    """None unless the errors are normal, and the prior on Ω has a scale of full rank."""
    if not isinstance(errors, NormalErrors) or np.linalg.matrix_rank(scale) < len(scale):
        return None
    columns = data.columns
    if columns.shape[-1] > data.n:  # absorbed effects leave rows that depend on the others
        axes = np.linalg.svd(columns.reshape(-1, columns.shape[-1]), full_matrices=False)[2]
        columns = columns @ axes[: data.n].T
    return RowCovariance(errors, columns, np.linalg.inv(scale))
