"""Normal errors with an inverse Wishart or Jeffreys prior on Ω, from cross-products alone.

With S(δ) = S0 + U'U and ν = n + ν0, integrating Ω out leaves |S(δ)|^(-ν/2), and Ω given δ is
inverse Wishart with scale S(δ) and ν degrees of freedom.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._dense import covariance_and_precision
from jaxsur.kernels._elementary import log
from jaxsur.kernels._small import (
    cholesky_last,
    diagonal_last,
    dot_first,
    lower_last,
    outer_last,
    solve_lower_last,
    sum_first,
)
from jaxsur.kernels._variates import (
    bartlett,
    bartlett_concentrations,
    gamma_candidate,
    normal,
)
from jaxsur.posterior.standardise import Arrays, Standardised, Units
from jaxsur.posterior.system import nan_on_failure

# Up to this many columns an equation, one fused loop beats a matrix product.
_FUSED_WIDTH = 5
_CACHED_VALUES = 2**19  # in an intermediate array that is worth making whole


def log_wishart_integral(df: float, m: int) -> float:
    """log ∫ |Ω|^(-(df + m + 1) / 2) exp(-tr(Ω⁻¹) / 2) dΩ, for m equations."""
    gammas = sum(math.lgamma((df - j) / 2) for j in range(m))
    return gammas + m * (m - 1) / 4 * math.log(math.pi) + df * m / 2 * math.log(2)


class Covariance(NamedTuple):
    """A chain's Ω, in standard coordinates, and its inverse."""

    omega: Array
    precision: Array


class NormalErrors(NamedTuple):
    """An `Errors`. With W_j = [Q_j, zeros, e_j / s_j], u_j = W_j v_j and v_j = (-δ_j, 0, 1)."""

    gram: Arrays  # (m, p + 1, m, p + 1): W_i'W_j, with S0 added to the residuals' products
    df: Arrays  # ν
    slots: Arrays  # (m, p + 1): v as indices into (-δ, 0, 1)
    positions: Arrays  # (K,): δ as indices into the flattened v
    log_constant: Arrays

    @classmethod
    def build(
        cls, data: Standardised, df: float, scale: np.ndarray, log_jacobian: float = 0.0
    ) -> "NormalErrors":
        """From the prior's degrees of freedom ν0 and standardised scale S0 (m, m)."""
        m, width, _ = data.columns.shape
        flat = data.columns.reshape(m * width, -1)
        gram = (flat @ flat.T).reshape(m, width, m, width)
        gram[:, -1, :, -1] += scale
        constant = log_jacobian - data.n * np.log(math.sqrt(2 * math.pi) * data.units.scale).sum()
        constant += log_wishart_integral(data.n + df, m)
        if scale.any():
            constant += df / 2 * np.linalg.slogdet(scale)[1] - log_wishart_integral(df, m)
        return cls.from_gram(gram, data.n + df, data.positions, constant)

    @classmethod
    def from_gram(
        cls, gram: np.ndarray, df: float, positions: np.ndarray, log_constant: float
    ) -> "NormalErrors":
        slots = np.full(gram.shape[:2], len(positions))
        slots.flat[positions], slots[:, -1] = np.arange(len(positions)), len(positions) + 1
        return cls(gram, np.float64(df), slots, positions, np.float64(log_constant))

    @property
    def guess(self) -> np.ndarray:
        return np.zeros(0)

    @property
    def tail(self) -> float:
        return float(self.df) - sum(self.slots.shape) + 2

    @property
    def footprint(self) -> int:
        return len(self.slots) * sum(self.slots.shape)

    def multipliers(self, delta: Array) -> Array:
        """v (m, p + 1, ...) for δ (K, ...)."""
        zero = jnp.zeros((1, *delta.shape[1:]), delta.dtype)
        entries = jnp.concatenate([-delta, zero, zero + 1])
        return entries.at[self.slots].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def multiplier_map(self) -> np.ndarray:
        """In NumPy: v as an affine function of δ, (m, p + 1, K + 1)."""
        k = len(self.positions)
        return np.asarray(np.delete(np.diag([-1.0] * k + [0, 1]), k, axis=1)[self.slots])

    def cross_products(self, delta: Array) -> Array:
        """S(δ), (m, m) for δ (K,) or (m, m, draws) for δ (K, draws)."""
        v = self.multipliers(delta)
        if delta.ndim == 1:
            return jnp.einsum("ia,iajb,jb->ij", v, self.gram, v, optimize=[(1, 2), (0, 1)])
        m, width, draws = v.shape
        by_column = v.swapaxes(0, 1)
        # half[a, j, i] is the product of column a of W_i with u_j.
        if width <= _FUSED_WIDTH:
            half = dot_first(
                self.gram.transpose(1, 3, 0, 2)[..., None], by_column[:, None, :, None]
            )
        else:
            left = self.gram.transpose(0, 3, 2, 1).reshape(m, width * m, width)
            if m * v.size > _CACHED_VALUES:
                return lax.map(
                    lambda j: dot_first((j[0] @ j[1]).reshape(width, m, draws), by_column),
                    (left, v),
                )
            half = (left @ v).reshape(m, width, m, draws).swapaxes(0, 1)
        return dot_first(half, by_column[:, None])

    def log_density(self, delta: Array, extra: Array) -> tuple[Array, Array]:
        """log |S(δ)|^(-ν/2) with its constant, and the Cholesky factor of S(δ)."""
        products = self.cross_products(delta)
        root = jnp.linalg.cholesky(products) if delta.ndim == 1 else cholesky_last(products)
        return self.log_constant - self.df * sum_first(log(diagonal_last(root))), root

    def complete(
        self, key: Array, delta: Array, extra: Array, root: Array, units: Units, weighted: bool
    ) -> dict[str, Array]:
        """Ω given δ."""
        omega_root, weight = self.omega_root(key, root, weighted)
        return {"omega": units.omega(outer_last(omega_root)), **weight}

    def omega_root(self, key: Array, root: Array, weighted: bool) -> tuple[Array, dict[str, Array]]:
        """T with Ω = TT'. A "log_weight" allows for gamma candidates, as in `StudentT.draw`."""
        m, _, size = root.shape
        if not weighted:
            return solve_lower_last(root, bartlett(key, self.df, m, (size,), root.dtype)), {}
        z = normal(key, (m * (m + 1) // 2, size), root.dtype)
        gammas, log_acceptance = gamma_candidate(
            z[:m], bartlett_concentrations(self.df, m)[:, None]
        )
        factor = lower_last(jnp.sqrt(2 * gammas), z[m:])
        return solve_lower_last(root, factor), {"log_weight": sum_first(log_acceptance)}

    def against_residuals(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In NumPy: X'U (..., K, m) and S(δ) (..., m, m), with leading axes as in `curvature`."""
        gram, (m, width), count = np.asarray(self.gram), self.slots.shape[-2:], delta.shape[-1]
        batch, entries = delta.shape[:-1], np.zeros((*delta.shape[:-1], count + 2))
        entries[..., :count], entries[..., -1] = -delta, 1
        v = entries.take(self.slots.reshape(-1, m, width)[0], -1)
        # half[j, i, a] is the product of u_j with column a of W_i.
        half = v[..., None, :] @ gram.reshape(*gram.shape[:-2], -1)
        scores = half.reshape(*batch, m, -1).take(np.atleast_2d(self.positions)[0], -1)
        return scores.mT, np.vecdot(half.reshape(*batch, m, m, width), v[..., None, :, :])

    def height(self, delta: np.ndarray) -> np.ndarray:
        """In NumPy: `log_density`, for δ (..., K)."""
        log_determinant = np.linalg.slogdet(self.against_residuals(delta)[1])[1]
        return np.asarray(self.log_constant - self.df * log_determinant / 2)

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In NumPy: the gradient of `log_density`, minus its Hessian, and the precision of GLS.

        The last, X'(νS⁻¹ ⊗ I)X, is positive definite, and a step by it never lowers the density.
        δ may have leading axes, and so may the errors, if their `positions` are all the same.
        """
        gram, (m, width) = np.asarray(self.gram), self.slots.shape[-2:]
        positions = np.atleast_2d(self.positions)[0]
        equations, df = positions // width, np.asarray(self.df)[..., None, None]
        scores, products = self.against_residuals(delta)
        inverse = nan_on_failure(np.linalg.inv, products)
        weighted = inverse @ scores.mT
        pairs = (df * inverse).take(equations, -1).take(equations, -2)
        gram = gram.reshape(*gram.shape[:-4], m * width, -1)
        least_squares = pairs * gram.take(positions, -2).take(positions, -1)
        crossed = weighted.take(equations, -2)
        scaled = df * crossed
        hessian = least_squares - pairs * (scores @ weighted) - scaled * crossed.mT
        return scaled.diagonal(0, -2, -1), hessian, least_squares

    def start(self, key: Array, delta: Array) -> Covariance:
        return self.update(key, delta, None)

    def update(self, key: Array, delta: Array, state: Covariance | None) -> Covariance:
        """Draw Ω given δ."""
        products = self.cross_products(delta)
        factor = bartlett(key, self.df, len(products), (), delta.dtype)
        return Covariance(*covariance_and_precision(products, factor))

    def gaussian(self, state: Covariance) -> tuple[Array, Array]:
        """The likelihood of δ given Ω, as a precision H and a shift b: exp(b'δ - δ'Hδ / 2)."""
        return self.gaussian_of(self.gram, state.precision)

    def gaussian_of(self, gram: Array, precision: Array) -> tuple[Array, Array]:
        """`gaussian`, for any products of the columns and any precision among the equations."""
        m, width = self.slots.shape
        weighted = gram * precision[:, None, :, None]
        shift = weighted[..., -1].sum(-1).reshape(-1)
        precision = weighted.reshape(m * width, -1)
        return precision[self.positions[:, None], self.positions], shift[self.positions]

    def report(self, state: Covariance, units: Units) -> dict[str, Array]:
        return {"omega": units.omega(state.omega)}
