"""Linear restrictions in standard coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsur.posterior.standardise import Arrays, trailing


class Constraints(NamedTuple):
    """δ = origin + basis · φ, with rows · φ[-r:] ≥ floors. There may be no rows."""

    origin: Arrays  # (K,), orthogonal to the basis
    basis: Arrays  # (K, d), orthonormal
    rows: Arrays  # (q, r): of length one, distinct, and of rank r
    floors: Arrays  # (q,)
    interior: Arrays  # (r,), strictly within the bounds
    directions: Arrays  # (any, r), along which the Gibbs sampler moves

    @property
    def bounded(self) -> slice:
        """The elements of φ that the inequalities concern."""
        return slice(self.basis.shape[1] - self.rows.shape[1], None)

    def delta(self, free: Arrays) -> Arrays:
        return trailing(self.origin, free) + self.basis @ free

    def free(self, delta: Arrays) -> Arrays:
        return self.basis.T @ delta

    def within_bounds(self, delta: Array) -> Array:
        """For δ (K,) or (K, draws)."""
        values = self.rows @ self.free(delta)[self.bounded]
        return jnp.all(values >= trailing(self.floors, delta), axis=0)

    def restrict(self, precision: Arrays, shift: Arrays) -> tuple[Arrays, Arrays]:
        """The precision and shift of φ, from those of δ."""
        return self.basis.T @ precision @ self.basis, self.free(shift - precision @ self.origin)
