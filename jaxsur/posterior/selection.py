"""The posterior of variable selection, and the state, starts and output that its samplers share.

In standard coordinates, equation j is y[j] = delta[j] @ x[j] + error, and each of the n rows of
errors is N(0, Ω). The joint density of the indicators γ, the coefficients δ and Ω is proportional
to the product of

    |Ω|^(-(n + df + m + 1) / 2) exp(-tr((E E' + scale) Ω⁻¹) / 2), with E = `residuals`;
    N(δ[j, c] | 0, 1 / precision[j, c]) for each of the `active_columns`, the others being zero;
    B(a + q_j, b + terms[j] - q_j) for each equation, which includes q_j of its terms.

With many terms for the rows, the prior on q_j gives the full model a local mode, usually of no
mass, that single flips cannot leave.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

ALWAYS = -1
PADDING = -2


class State(NamedTuple):
    gamma: Array  # (m, G) bool; false for padding
    delta: Array  # (m, P); zero outside the `active_columns`
    omega: Array  # (m, m)
    inverse: Array  # (m, m), of omega


class Selection(NamedTuple):
    """m equations, padded with zeros to P columns and G >= 1 terms, on r <= n rotated rows.

    An equation's `always` columns come first, orthonormal. Each term follows, orthogonal to them
    and orthonormal within itself; if it lacks full rank, its own block of `gram` is a projection.
    """

    x: Any  # (m, P, r)
    y: Any  # (m, r), less its prior mean
    gram: Any  # (m, P, P), x[j] @ x[j].T
    n: Any  # the rows before rotation, as a float
    group: Any  # (m, P) int: each column's term within its equation, ALWAYS or PADDING
    first: Any  # (m, G) int: each term's first column
    width: Any  # (m, G) int: its number of columns; zero for padding
    terms: Any  # (m,) int
    precision: Any  # (m, P), of a coefficient's prior; positive, even for padding
    a: Any
    b: Any
    df: Any
    scale: Any  # (m, m)
    # In the data's units, equation j's coefficients are centre[j] + transform[j] @ delta[j], in
    # the order of its columns here, and its errors are error_units[j] times as large.
    centre: Any  # (m, P)
    transform: Any  # (m, P, P)
    error_units: Any  # (m,)
    position: Any  # (K,) int: where each of the model's coefficients lies in a flattened (m, P)
    # These guide samplers, and are no part of the posterior.
    searched: Any  # (m, G) bool: the terms that a forward search keeps
    variance: Any  # (m,), of the residuals that it leaves
    full: Any  # chains start with every term if 1, with none if 0, and otherwise with each in turn

    def active_columns(self, gamma: Array) -> Array:
        """Whether each column is in the model, (m, P)."""
        term = jnp.maximum(self.group, 0)
        chosen = jnp.take_along_axis(gamma, term, axis=1, mode="promise_in_bounds")
        return jnp.asarray((self.group == ALWAYS) | ((self.group >= 0) & chosen))

    def residuals(self, delta: Array) -> Array:
        """The errors that coefficients (m, P) leave, (m, r)."""
        return jnp.asarray(self.y - jnp.einsum("jp,jpr->jr", delta, self.x))

    def prior_odds(self, others: Array, terms: Array) -> Array:
        """Of including a term, given that `others` of the rest of its equation's `terms` are in."""
        return jnp.asarray((self.a + others) / (self.b + (terms - others - 1)))

    def starts(self) -> tuple["Selection", ...]:
        """The selections that chains take in turn, in each of which `full` is 0 or 1."""
        wanted = [self.full] if self.full in (0, 1) else [0, 1]
        return tuple(self._replace(full=np.float64(full)) for full in wanted)

    def first_state(self) -> State:
        """The empty or the full model, with zero coefficients and the search's variances."""
        gamma, variance = (self.full == 1) & (self.width > 0), jnp.asarray(self.variance)
        return State(gamma, jnp.zeros_like(self.centre), jnp.diag(variance), jnp.diag(1 / variance))

    def report(self, active: Array, delta: Array, omega: Array) -> dict[str, Array]:
        """In the data's units: "beta" (K,), "omega" (m, m) and, by coefficient, "included" (K,)."""
        beta = self.centre + jnp.einsum("jpq,jq->jp", self.transform, delta)
        return {
            "beta": beta.ravel()[self.position],
            "omega": omega * (self.error_units * self.error_units[:, None]),
            "included": active.ravel()[self.position],
        }
