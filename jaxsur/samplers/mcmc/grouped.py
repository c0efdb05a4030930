"""A Gibbs sampler for random effects, with any prior on the coefficients and any restrictions.

For each factor in turn, the coefficients are drawn with its effects integrated out, and then the
effects (Papaspiliopoulos, Roberts and Zanella 2020). Its covariance moves given the effects and
again given their standardised values (Yu and Meng 2011), so it mixes near zero too.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._dense import normal_from_precision
from jaxsur.kernels._elementary import open_uniform, split
from jaxsur.kernels._metropolis import accept
from jaxsur.kernels._small import cholesky_last
from jaxsur.kernels._variates import gamma, normal
from jaxsur.posterior.conditional import Conditional
from jaxsur.posterior.errors.learned_covariance import LearnedNormalErrors, LearnedState
from jaxsur.posterior.group_sums import Classes, GroupSums
from jaxsur.posterior.random_effects import Keys, precision_and_log_root
from jaxsur.posterior.standardise import Arrays
from jaxsur.posterior.state_space import CovariancePrior
from jaxsur.posterior.system import Posterior
from jaxsur.runtime.chains import Chains
from jaxsur.samplers.mcmc import gibbs
from jaxsur.samplers.mcmc.interweaving import centred, concentrations, log_prior

STORED = "group_effects"  # in the draws: those of all factors but the first, (levels, m)


class Factor(NamedTuple):
    classes: Classes
    weights: Arrays  # (levels,)
    means: Arrays  # (levels, m, p + 1)
    codes: Arrays  # (cells,): a cell is a combination of levels that occurs


class Model(NamedTuple):
    posterior: Posterior  # without the effects
    factors: tuple[Factor, ...]
    cell_weights: Arrays
    prior: CovariancePrior
    keys: Keys


class State(NamedTuple):
    system: gibbs.State
    roots: list[Array]  # of each factor's covariance
    effects: list[Array]  # (levels, m)


def _normal(errors: Any) -> Any:
    """The normal errors, or their state, inside those that learn Ω's prior."""
    return errors.errors if isinstance(errors, LearnedNormalErrors | LearnedState) else errors


def _cell_sums(model: Model, effects: list[Array]) -> Array:
    return jnp.asarray(sum(u[f.codes] for f, u in zip(model.factors, effects, strict=True)))


def _against_columns(model: Model, effects: list[Array]) -> Array:
    """W_i'o_j, (m, p + 1, m), for the sum o of a row's effects."""
    pairs = zip(model.factors, effects, strict=True)
    return jnp.asarray(
        sum(jnp.tensordot(f.means, f.weights[:, None] * u, (0, 0)) for f, u in pairs)
    )


def _errors_given(model: Model, effects: list[Array]) -> Any:
    """The errors' model for the responses less the effects."""
    errors: Any = model.posterior.errors
    cross, sums = _against_columns(model, effects), _cell_sums(model, effects)
    gram = jnp.asarray(_normal(errors).gram).at[..., -1].add(-cross)
    gram = gram.at[:, -1].add(-cross.transpose(2, 0, 1))
    inner = _normal(errors)._replace(
        gram=gram.at[:, -1, :, -1].add(sums.T * model.cell_weights @ sums)
    )
    return errors._replace(errors=inner) if isinstance(errors, LearnedNormalErrors) else inner


def _precisions(omega: Array, root: Array, weights: Array) -> Array:
    """(Ω + w Σ)⁻¹, (m, m, any)."""
    total = omega[..., None] + (root @ root.T)[..., None] * weights
    return precision_and_log_root(cholesky_last(total))[0]


def _non_centred(
    key: Array,
    prior: CovariancePrior,
    root: Array,
    white: Array,
    residuals: Array,
    weights: Array,
    precision: Array,
) -> Array:
    """A root as the coefficients of a regression of the levels' mean residuals on `white`."""
    (rows, columns), weighted = np.tril_indices(len(root)), weights[:, None] * white
    working = 1 / jnp.diag(prior.scale) ** 2  # a normal that takes the prior's place
    matrix = precision[rows][:, rows] * (white.T @ weighted)[columns][:, columns]
    shift = (precision @ residuals.T @ weighted)[rows, columns]
    entries = normal_from_precision(key, matrix + jnp.diag(working[rows]), shift)
    new = jnp.zeros_like(root).at[rows, columns].set(entries)

    def log_weight(root: Array) -> Array:
        return log_prior(prior, root) + working @ (root**2).sum(1) / 2

    ratio = log_weight(new) - log_weight(root)
    return jnp.asarray(accept(open_uniform(key, (), root.dtype, 1), ratio, new, root)[0])


def _update_factor(key: Array, state: State, model: Model, index: int) -> State:
    (delta, errors, hyper), roots, effects = state.system, [*state.roots], [*state.effects]
    (classes, weights, means, codes), root = model.factors[index], roots[index]
    (omega, precision), shape = _normal(errors), _normal(model.posterior.errors)
    keys, (count, m, _) = split(key, 5), means.shape

    products = jnp.einsum(
        "ijabs,ijs->iajb", classes.gram, _precisions(omega, root, classes.weights)
    )
    matrix, shift = shape.gaussian_of(products, jnp.ones_like(omega))
    by_level, offsets = _precisions(omega, root, weights), jnp.zeros_like(effects[index])
    if len(effects) > 1:
        effects[index] = offsets
        sums = model.cell_weights[:, None] * _cell_sums(model, effects)
        sums = jax.ops.segment_sum(sums, codes, count)
        taken = (_against_columns(model, effects) * precision[:, None]).sum(-1)
        between = jnp.einsum("ijl,lj->li", by_level, sums) - sums @ precision
        taken += (means * between[..., None]).sum(0)
        shift, offsets = shift - taken.reshape(-1)[shape.positions], sums / weights[:, None]
    likelihood = Conditional(matrix, shift, model.posterior.constraints)
    delta, hyper = model.posterior.prior.step(keys[0], delta, hyper, likelihood)

    # A draw from the prior, moved by its regression on the residuals, needs no inverse of Σ.
    residuals = (means * shape.multipliers(delta)).sum(-1) - offsets
    white, noise = normal(keys[1], (2, count, m), delta.dtype)
    noise = noise @ cholesky_last(omega).T / jnp.sqrt(weights)[:, None]
    gap = weights[:, None] * (residuals - white @ root.T - noise)
    white += jnp.einsum("ijl,lj->li", by_level, gap) @ root
    root = _non_centred(keys[2], model.prior, root, white, residuals, weights, precision)
    effects[index] = white @ root.T
    root *= jnp.sign(jnp.diag(root))
    if count > m:  # with fewer levels the conjugate proposal does not exist
        gammas = gamma(keys[3], concentrations(model.prior, count))
        root = centred(keys[4], model.prior, root, effects[index], gammas)
    roots[index] = root
    return State(gibbs.State(delta, errors, hyper), roots, effects)


@dataclass(frozen=True)
class GroupedGibbs:
    stores: bool  # whether the draws keep the effects, which would be costly to draw afterwards

    def start(self, key: Array, model: Model) -> State:
        system_key, root_key = split(key, 2)
        scale = model.prior.scale
        sizes = jnp.exp(normal(root_key, (len(model.factors), len(scale)), scale.dtype) - 1.5)
        effects = [jnp.zeros_like(each.means[..., 0]) for each in model.factors]
        return State(
            gibbs.Gibbs().start(system_key, model.posterior), [scale * s for s in sizes], effects
        )

    def step(self, key: Array, state: State, model: Model, warmup_left: Array) -> State:
        errors_key, *keys = split(key, 1 + len(model.factors))
        for index, own in enumerate(keys):
            state = _update_factor(own, state, model, index)
        delta, errors, _ = state.system
        errors = _errors_given(model, state.effects).update(errors_key, delta, errors)
        return state._replace(system=state.system._replace(errors=errors))

    def report(self, state: State, model: Model) -> dict[str, Array]:
        units = model.posterior.units
        values = gibbs.Gibbs().report(state.system, model.posterior)
        values |= model.keys.report(state.roots, units)
        if self.stores:
            values[STORED] = jnp.concatenate(state.effects[1:]) * units.scale
        return values


def chains(
    posterior: Posterior, sums: GroupSums, prior: CovariancePrior, keys: Keys, stores: bool
) -> Chains:
    cell = np.zeros(len(sums.weights), int)
    for each in sums.factors:
        _, rows, cell = np.unique(cell * len(each.weights) + each.codes, True, True)
    factors = tuple(Factor(f.classes, f.weights, f.means, f.codes[rows]) for f in sums.factors)
    system = gibbs.prepared(Posterior(*posterior))
    model = Model(system, factors, np.bincount(cell, sums.weights), prior, keys)
    return Chains(GroupedGibbs(stores), (model,))
