"""Ando's (2010) scheme: Smith and Kohn's step, then a direct draw of Ω and the coefficients.

The direct draw regresses each response on its own columns and the earlier equations' errors, which
gives coefficients (δ_j, ρ_j) and a variance σ_j². That is not the posterior, since it ignores what
later equations say of δ_j, so it serves as an independence proposal. In these coordinates the
posterior given the indicators is the product over j = 1, ..., m of

    σ_j^-(ν_j + j + 1) exp(-e_j'e_j / 2σ_j²) exp(-δ_j'Λδ_j / 2),    ν_j = n + df - m + j,

where a root of Ω's prior scale adds m rows to the errors, and Λ is the slabs' precision. To be
conjugate the proposal has c_j Λ / σ_j² for Λ, with c_j a guess at σ_j² that the warm-up settles.

Smith and Kohn's sweep ends with Ω given the coefficients, so Ω moves even if the draw is rejected.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsur.kernels._dense import cholesky, solve_lower
from jaxsur.kernels._elementary import open_uniform, split
from jaxsur.kernels._metropolis import accept
from jaxsur.kernels._variates import gamma, normal
from jaxsur.posterior.selection import Selection, State
from jaxsur.runtime.chains import Chains
from jaxsur.samplers.selection.smith_kohn import SmithKohn, Stacked, stack_equations, sweep

_LEARNING_RATE = 0.05


class AndoState(NamedTuple):
    state: State
    guess: Array  # (m,), the c_j
    accepted: Array


def _direct(key: Array, state: State, guess: Array, selection: Selection) -> tuple[State, Array]:
    """A direct draw, and the log of its importance weight over that of the state."""
    m, columns, rows = selection.x.shape
    active, order = selection.active_columns(state.gamma), jnp.arange(m)
    sizes, nu = active.sum(axis=1), selection.n + selection.df - m + 1 + order
    degrees = jnp.maximum(nu - sizes, 2)
    variance_key, normal_key = split(key, 2)
    chi_squares = 2 * gamma(variance_key, degrees / 2)
    z = normal(normal_key, (m, columns + m), guess.dtype)
    prior_rows = cholesky(selection.scale)
    responses = jnp.hstack([selection.y, prior_rows])

    def regress(j: Array, errors: Array) -> tuple[Array, Array, Array, Array]:
        """The factor of Z'Z + cΛ, the whitened Z'y, the residual sum R and the log of its weight.

        Absent columns are zero with a ridge of their own, which cancels between two weights.
        """
        own = jnp.pad(selection.x[j] * active[j, :, None], ((0, 0), (0, m)))
        design = jnp.vstack([own, errors * (order < j)[:, None], responses[j]])
        ridge = jnp.concatenate([guess[j] * selection.precision[j], order >= j, jnp.zeros(1)])
        root = cholesky(design @ design.T + jnp.diag(ridge))
        logs = jnp.log(jnp.diag(root))
        weight = -logs[:-1].sum() - degrees[j] * logs[-1]
        return root[:-1, :-1], root[-1, :-1], root[-1, -1] ** 2, weight

    def correction(delta: Array, variances: Array) -> Array:
        """The log of the true prior over the proposal's."""
        squares = (selection.precision * delta**2).sum(axis=1)
        powers = (degrees + sizes - nu) * jnp.log(variances)
        return (powers + squares * (guess / variances - 1)).sum() / 2

    current = jnp.hstack([selection.residuals(state.delta), prior_rows])

    def draw(errors: Array, j: Array) -> tuple[Array, tuple[Array, ...]]:
        root, whitened, squares, weight = regress(j, errors)
        variance = squares / chi_squares[j]
        both = solve_lower(root, whitened + jnp.sqrt(variance) * z[j], transpose=True)
        delta, rho = jnp.where(active[j], both[:columns], 0), both[columns:] * (order < j)
        errors = errors.at[j, :rows].add(-delta @ selection.x[j])
        return errors, (delta, rho, variance, weight - regress(j, current)[3])

    delta, rho, variances, ratios = lax.scan(draw, responses, order)[1]
    inverse_root = (jnp.eye(m) - rho) / jnp.sqrt(variances)[:, None]
    root = solve_lower(inverse_root, jnp.eye(m))
    ratio = ratios.sum() + correction(delta, variances) - correction(state.delta, _variances(state))
    return State(state.gamma, delta, root @ root.T, inverse_root.T @ inverse_root), ratio


def _variances(state: State) -> Array:
    """Of each equation's error given the earlier ones."""
    return jnp.diag(cholesky(state.omega)) ** 2


@dataclass(frozen=True)
class Ando:
    def start(self, key: Array, stacked: Stacked) -> AndoState:
        state = stacked.selection.first_state()
        return AndoState(state, jnp.diag(state.omega), jnp.zeros((), bool))

    def step(self, key: Array, chain: AndoState, stacked: Stacked, warmup_left: Array) -> AndoState:
        sweep_key, direct_key, accept_key = split(key, 3)
        state = sweep(sweep_key, chain.state, stacked)
        guess = chain.guess + _LEARNING_RATE * (warmup_left > 0) * (_variances(state) - chain.guess)
        proposed, ratio = _direct(direct_key, state, guess, stacked.selection)
        state, accepted = accept(open_uniform(accept_key, (), ratio.dtype), ratio, proposed, state)
        return AndoState(state, guess, accepted)

    def report(self, chain: AndoState, stacked: Stacked) -> dict[str, Array]:
        return SmithKohn().report(chain.state, stacked) | {"_acceptance": chain.accepted}


def chains(selection: Selection) -> Chains:
    return Chains(Ando(), stack_equations(selection, "ando"), vectorise=False)
