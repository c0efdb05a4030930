"""An importance function for Ω⁻¹: a Wishart with a defensive, more dispersed companion."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log, log_add, open_uniform
from jaxsur.kernels._small import dot_first, lower_last, outer_last, solve_lower_last, sum_first
from jaxsur.kernels._variates import gamma_candidate, log_mean_acceptance
from jaxsur.posterior.standardise import Arrays
from jaxsur.runtime.weights import tempered

_SHARES = np.array([0.9, 0.1])


class WishartDraw(NamedTuple):
    precision: Array  # (m, m, draws)
    omega: Array
    log_determinant: Array  # of the precision
    log_density: Array  # to weight it by


class Wishart(NamedTuple):
    """Two Wishart densities with one mean, root' · root."""

    root: Arrays  # (m, m), lower triangular
    dfs: Arrays  # (2,): the main component's, then the defensive one's
    log_constants: Arrays  # (2,): each one's log share and normalising constant
    log_acceptances: Arrays  # (2,): of the gamma candidates

    @classmethod
    def build(cls, mean: np.ndarray, df: float) -> "Wishart":
        m = len(mean)
        root = np.linalg.cholesky(mean[::-1, ::-1])[::-1, ::-1].T
        dfs = np.array([max(df, m), m + max(df - m, 0) / 2])
        halves = (dfs[:, None] - np.arange(m)) / 2
        constants = (
            np.log(_SHARES)
            + dfs / 2 * (m * np.log(dfs / 2) - 2 * np.log(np.diag(root)).sum())
            - m * (m - 1) / 4 * math.log(math.pi)
            - np.vectorize(math.lgamma)(halves).sum(1)
        )
        acceptances = np.vectorize(log_mean_acceptance)(halves).sum(1)
        return cls(root, dfs, constants, acceptances)

    @property
    def normals(self) -> int:
        """How many standard normals one draw takes."""
        return len(self.root) * (len(self.root) + 1) // 2

    def draw(self, key: Array, z: Array) -> WishartDraw:
        """Bartlett's construction from normals z, with gamma candidates as in `StudentT.draw`."""
        m = len(self.root)
        defensive = open_uniform(key, z.shape[1:], z.dtype) < _SHARES[1]
        df = jnp.where(defensive, self.dfs[1], self.dfs[0])
        gammas, log_acceptances = gamma_candidate(z[:m], (df - np.arange(m)[::-1, None]) / 2)
        bartlett = lower_last(jnp.sqrt(2 * gammas), z[m:]) * (1 / jnp.sqrt(df))
        factor = dot_first(bartlett.swapaxes(0, 1)[:, :, None], self.root[:, None, :, None])
        identity = jnp.broadcast_to(jnp.eye(m, dtype=z.dtype)[..., None], factor.shape)
        log_determinant = sum_first(log(2 * gammas / df * jnp.diag(self.root)[:, None] ** 2))
        trace = (2 * sum_first(gammas) + sum_first(z[m:] ** 2)) / df
        parts = self._log_parts(log_determinant, trace)
        log_density = log_add(parts[0], parts[1]) - sum_first(log_acceptances)
        log_density += jnp.where(defensive, self.log_acceptances[1], self.log_acceptances[0])
        omega = outer_last(solve_lower_last(identity, factor))
        return WishartDraw(outer_last(factor.swapaxes(0, 1)), omega, log_determinant, log_density)

    def _log_parts(self, log_determinant: Arrays, trace: Arrays) -> Array:
        """Each component's log density, (2, draws), given tr(mean⁻¹ · precision)."""
        dfs, m = self.dfs[:, None], len(self.root)
        return self.log_constants[:, None] + ((dfs - m - 1) * log_determinant - dfs * trace) / 2

    def refit(self, points: np.ndarray, log_weights: np.ndarray) -> "Wishart":
        """Match the mean of draws (m, m, draws); take the df that least varies the weights."""
        log_determinant = np.linalg.slogdet(np.moveaxis(points, -1, 0))[1]

        def log_density(proposal: Wishart) -> np.ndarray:
            trace = np.tensordot(np.linalg.inv(proposal.root.T @ proposal.root), points)
            return np.logaddexp(*proposal._log_parts(log_determinant, trace))

        m, weights = len(points), tempered(log_weights, least=5 * self.normals + 20)
        with np.errstate(divide="ignore"):
            terms = np.log(weights) + log_weights + log_density(self)
        dfs = m + (float(self.dfs[0]) - m + 1) * np.geomspace(0.4, 1.5, 12)
        candidates = [self.build(points @ weights, df) for df in dfs]
        return min(candidates, key=lambda each: np.logaddexp.reduce(terms - log_density(each)))
