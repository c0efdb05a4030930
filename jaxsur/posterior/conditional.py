"""The likelihood of the coefficients given the errors' parameters, under the restrictions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsur.kernels._dense import normal_from_precision
from jaxsur.kernels._truncated import truncated_normal_sweep
from jaxsur.posterior.constraints import Constraints


class Conditional(NamedTuple):
    """exp(shift'δ - δ' precision δ / 2) on the set that the restrictions allow."""

    precision: Array
    shift: Array
    constraints: Constraints | None

    @property
    def free(self) -> int:
        """The dimension of that set."""
        return len(self.shift) if self.constraints is None else self.constraints.basis.shape[1]

    def log_density(self, delta: Array) -> Array:
        """Up to a constant, for a δ that satisfies the equalities; -inf outside the bounds."""
        value = delta @ (self.shift - self.precision @ delta / 2)
        if self.constraints is None:
            return value
        return jnp.where(self.constraints.within_bounds(delta), value, -jnp.inf)

    def draw(self, key: Array, delta: Array, precision: Array, shift: Array) -> Array:
        """A draw from the product with a normal prior, given by its precision and shift.

        Under inequalities it is a reversible move from `delta`, so it can still be a proposal.
        """
        precision, shift = precision + self.precision, shift + self.shift
        if (limits := self.constraints) is None:
            return normal_from_precision(key, precision, shift)
        precision, shift = limits.restrict(precision, shift)
        if not limits.rows.size:
            return limits.delta(normal_from_precision(key, precision, shift))
        bounds = limits.rows, limits.floors, limits.directions
        free = truncated_normal_sweep(key, limits.free(delta), precision, shift, *bounds)
        return limits.delta(free)
