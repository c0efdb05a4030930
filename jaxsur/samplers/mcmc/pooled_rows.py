"""Gibbs sampling of a hierarchy whose equations outnumber the rows, with no K by K matrix.

Given the covariance Σ among the rows (see `row_covariance`) and a diagonal S0, the equations'
errors are independent. If the second stage is block diagonal too, what remains is a mixed model:

    δ_j = a_j + B_j u + d_j,    d_j ~ N(0, (pooled_j / s0 + unpooled_j)⁻¹),

where u stacks η and ξ. A sweep draws Σ; moves s0 by Metropolis, with u and d integrated out; draws
u and then d; and draws the scales given those. Ω is needed only for the draws that are kept.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._dense import cholesky, one_at_a_time, solve_lower
from jaxsur.kernels._elementary import log, open_uniform, split
from jaxsur.kernels._metropolis import accept
from jaxsur.kernels._small import (
    back_solve_last,
    cholesky_solve_last,
    diagonal_last,
    dot_first,
    lower_last,
)
from jaxsur.kernels._variates import bartlett_concentrations, gamma, normal
from jaxsur.posterior.errors.normal import Covariance, NormalErrors
from jaxsur.posterior.errors.row_covariance import RowCovariance
from jaxsur.posterior.priors.hierarchical import HierarchicalPrior, UpperStages
from jaxsur.posterior.standardise import Arrays, Units
from jaxsur.posterior.system import Posterior
from jaxsur.posterior.target import Located
from jaxsur.runtime.chains import Chains
from jaxsur.samplers.mcmc import gibbs
from jaxsur.samplers.mcmc.gibbs import Gibbs, State

_SWEEPS = 4  # for each draw, since they cost less than Ω does
_STEP = 2.4  # of a proposal for log s0, in standard deviations
_NEGLIGIBLE = 1e-10  # a correlation between two equations' coefficients under the second stage
_WORST_CONDITION = 1e9  # of a precision matrix, which leaves seven digits
ONE_CHAIN_WARNING = (
    "With so many equations a hierarchy can have one mode that pools and one that does not, and a "
    "single chain starts on one side only. Use two chains or more."
)


class MixedModel(NamedTuple):
    """Padded to p coefficients an equation. Equations come last; u counts from `origin`."""

    errors: NormalErrors
    prior: HierarchicalPrior
    units: Units
    columns: Arrays  # (rows, p + 1, m): as in `Standardised`, over the root of S0
    means: Arrays  # (p + 1, r + 1, m): from (u, 1) to the multipliers (-δ_j, 1) at d = 0
    origin: Arrays  # (r,): near least squares, so that no sum of squares is needlessly large
    pooled_roots: Arrays  # (p, p, m): R, where R'R is `pooled`
    pooled: Arrays  # (p, p, m)
    unpooled: Arrays  # (p, p, m)
    positions: Arrays  # (K,), in the flattened (p, m)
    starts_pooled: Arrays

    @property
    def posterior(self) -> Posterior:
        return Posterior(self.errors, self.prior, self.units, None)


class _Integral(NamedTuple):
    """Of the density given Σ and the scales, over d and then over u."""

    log_density: Array  # of log s0, up to a constant
    scales: Array
    own_roots: Array  # (p, p, m): of the precisions of d
    own_shifts: Array  # (p, r + 1, m): whitened by those, and linear in (u, 1)
    root: Array  # (r + 1, r + 1): of the quadratic form in (u, 1) that is left


class _Variates(NamedTuple):
    """Those of one sweep."""

    bartlett: Array
    gammas: Array  # of the scales
    step: Array
    uniform: Array
    upper: Array
    own: Array


def _counts(prior: HierarchicalPrior) -> np.ndarray:
    """How many normal variates each scale governs."""
    q = len(prior.eta_loadings)
    return np.array([len(prior.contrasts.offset) + q, q][: len(prior.shapes)])


def _least(prior: HierarchicalPrior) -> Arrays:
    """The mode of log s0, as a scale, if the equations do not differ at all."""
    return prior.rates[0] / (prior.shapes[0] + _counts(prior)[0] / 2)


def _variates(key: Array, model: MixedModel) -> _Variates:
    """For all the sweeps of one draw, which come first."""
    errors, prior, (rows, width, m) = model.errors, model.prior, model.columns.shape
    gamma_key, normal_key, uniform_key = split(key, 3)
    dtype, shapes = model.columns.dtype, prior.shapes + _counts(prior) / 2
    concentrations = jnp.concatenate([bartlett_concentrations(errors.df, rows), shapes])
    gammas = gamma(gamma_key, concentrations.astype(dtype), (_SWEEPS, len(concentrations)))
    ends = np.cumsum([rows * (rows - 1) // 2, 1, len(model.origin), (width - 1) * m])
    below, step, upper, own = jnp.split(
        normal(normal_key, (_SWEEPS, ends[-1]), dtype), ends[:-1], 1
    )
    factor = lower_last(jnp.sqrt(2 * gammas[:, :rows].T), below.T)
    # The sd of log s0 lies between what it is given d, and what it is under the prior.
    mix, uniform = open_uniform(uniform_key, (2, _SWEEPS), dtype)
    sd = jnp.exp(-(mix * log(shapes[0]) + (1 - mix) * log(jnp.maximum(prior.shapes[0], 1))) / 2)
    step, own = _STEP * sd * step[:, 0], own.reshape(_SWEEPS, width - 1, m)
    return _Variates(jnp.moveaxis(factor, 2, 0), gammas[:, rows:], step, uniform, upper, own)


@one_at_a_time
def _whitener(residuals: Array, bartlett: Array) -> Array:
    """R, where R'R = Σ⁻¹ is Wishart with the scale (I + U U')⁻¹."""
    root = cholesky(jnp.eye(len(residuals), dtype=residuals.dtype) + residuals @ residuals.T)
    return solve_lower(root, bartlett.T, transpose=True).T


def _integral(model: MixedModel, products: Array, squares: Array, scales: Array) -> _Integral:
    """`products` (p, p + r + 1, m) are the regressors' with themselves, and with the residuals."""
    prior, p, r = model.prior, len(products), len(model.origin)
    precisions = products[:, :p] + model.pooled / scales[0] + model.unpooled
    own_roots, own_shifts = cholesky_solve_last(precisions, products[:, p:])
    from_prior = jnp.column_stack([jnp.eye(r, dtype=scales.dtype), model.origin])
    if len(scales) > 1:
        is_eta = np.arange(r)[:, None] < len(prior.eta_loadings)
        from_prior = jnp.where(is_eta, from_prior / jnp.sqrt(scales[1]), from_prior)
    squares += from_prior.T @ from_prior - jnp.einsum("abj,acj->bc", own_shifts, own_shifts)
    # A constant added to the corner keeps it definite and leaves the ratios as they are.
    root = one_at_a_time(cholesky)(squares.at[r, r].add(1))
    value = (
        log(diagonal_last(own_roots)).sum() + log(jnp.diag(root)[:r]).sum() + root[r, r] ** 2 / 2
    )
    value += (prior.shapes[0] + _counts(prior)[0] / 2) * log(scales[0]) + prior.rates[0] / scales[0]
    return _Integral(-value, scales, own_roots, own_shifts, root)


def _sweep(
    model: MixedModel, state: tuple[Array, UpperStages], variates: _Variates
) -> tuple[tuple[Array, UpperStages], None]:
    """The state holds the multipliers (p + 1, m) that give the residuals."""
    (multipliers, (scales, _)), prior = state, model.prior
    p, r, q = len(multipliers) - 1, len(model.origin), len(prior.eta_loadings)
    residuals = dot_first(model.columns.swapaxes(0, 1), multipliers[:, None])
    white = jnp.tensordot(_whitener(residuals, variates.bartlett), model.columns, 1)
    gram = dot_first(white[:, :, None], white[:, None])
    crossed = dot_first(gram[:, :, None], model.means[:, None])
    products = jnp.concatenate([gram[:p, :p], crossed[:p]], 1)
    squares = jnp.einsum("abj,acj->bc", model.means, crossed)

    both = jnp.stack([scales.at[0].multiply(jnp.exp(variates.step)), scales])
    integrals = jax.vmap(partial(_integral, model, products, squares))(both)
    new, old = (jax.tree.map(lambda leaf, i=i: leaf[i], integrals) for i in range(2))
    chosen = accept(variates.uniform, new.log_density - old.log_density, new, old)[0]

    root = chosen.root
    u = back_solve_last(root[:r, :r], (variates.upper - root[r, :r])[:, None])[:, 0]
    ones_last = jnp.append(u, 1)[:, None]
    shifts = (chosen.own_shifts * ones_last).sum(1) + variates.own
    own = back_solve_last(chosen.own_roots, shifts[:, None])[:, 0]
    upper = u + model.origin
    sums = jnp.stack([((model.pooled_roots * own).sum(1) ** 2).sum(), upper[:q] @ upper[:q]])
    scales = (prior.rates + sums[: len(scales)] / 2) / variates.gammas
    multipliers = (model.means * ones_last).sum(1).at[:p].add(-own)
    return (multipliers, UpperStages(scales, upper)), None


@dataclass(frozen=True)
class PooledRows:
    def start(self, key: Array, model: MixedModel) -> State:
        state, prior = Gibbs().start(key, model.posterior), model.prior
        scales = state.prior.scales
        scales = scales.at[0].set(jnp.where(model.starts_pooled, _least(prior), scales[0]))
        unused = jnp.eye(model.columns.shape[-1], dtype=scales.dtype)
        return State(state.delta, Covariance(unused, unused), state.prior._replace(scales=scales))

    def step(self, key: Array, state: State, model: MixedModel, warmup_left: Array) -> State:
        errors, (sweep_key, errors_key) = model.errors, split(key, 2)
        first = errors.multipliers(state.delta).T, state.prior
        (multipliers, stages), _ = lax.scan(
            partial(_sweep, model), first, _variates(sweep_key, model)
        )
        delta = -multipliers.ravel()[model.positions]
        return State(delta, errors.update(errors_key, delta, None), stages)

    def report(self, state: State, model: MixedModel) -> dict[str, Array]:
        return Gibbs().report(state, model.posterior)


@dataclass(frozen=True)
class PooledRowsFromModes:
    def start(self, key: Array, arguments: tuple[gibbs.Modes, MixedModel]) -> State:
        return gibbs.GibbsFromModes(jumps=False).start(key, arguments[0])

    def step(
        self, key: Array, state: State, arguments: tuple[Any, MixedModel], warmup_left: Array
    ) -> State:
        return PooledRows().step(key, state, arguments[1], warmup_left)

    def report(self, state: State, arguments: tuple[Any, MixedModel]) -> dict[str, Array]:
        return PooledRows().report(state, arguments[1])


def mixed_model(posterior: Posterior, among_rows: RowCovariance | None) -> MixedModel | None:
    """None unless the prior is a hierarchy that, with S0, leaves the equations apart.

    None too where its scales are so far from the data's that rounding would matter.
    """
    errors, prior, units, constraints = posterior
    if among_rows is None or constraints is not None or not isinstance(prior, HierarchicalPrior):
        return None
    assert isinstance(errors, NormalErrors)
    m, width, _ = among_rows.columns.shape
    equations, places = np.divmod(errors.positions, width)
    stages = np.vstack([prior.contrasts.matrix, prior.common.matrix]), prior.other.matrix
    linked = any(_links(rows.T @ rows, equations) for rows in stages)
    if linked or _links(among_rows.inverse_scale, np.arange(m)):
        return None

    first = len(prior.contrasts.offset)
    common = prior.root.matrix[:, first : first + len(prior.eta_loadings)]
    loadings = common @ np.hstack([np.diag(prior.eta_loadings), prior.loadings])
    if max(map(_condition, (loadings, stages[0] / np.sqrt(_least(prior))))) > _WORST_CONDITION:
        return None
    origin = np.linalg.lstsq(loadings, -prior.root.offset)[0]
    offset = prior.root.offset + loadings @ origin
    means = np.zeros((width, len(origin) + 1, m))
    means[places, :, equations], means[-1, -1] = -np.column_stack([loadings, offset]), 1

    roots = np.zeros((width - 1, width - 1, m))
    unpooled = np.tile(np.eye(width - 1)[..., None], m)
    for j in range(m):
        pooled_rows, other_rows = (rows[:, equations == j] for rows in stages)
        root, size = np.linalg.qr(pooled_rows, "r"), other_rows.shape[1]
        roots[: len(root), :size, j], unpooled[:size, :size, j] = root, other_rows.T @ other_rows
    columns = among_rows.columns.T * np.sqrt(np.diag(among_rows.inverse_scale))
    second_stage = roots, np.einsum("kaj,kbj->abj", roots, roots), unpooled
    positions = places * m + equations
    return MixedModel(
        errors, prior, units, columns, means, origin, *second_stage, positions, np.False_
    )


def _links(precision: np.ndarray, equations: np.ndarray) -> bool:
    """Whether it has entries, beyond rounding, between different equations."""
    sizes = np.sqrt(np.diag(precision) + _NEGLIGIBLE * np.diag(precision).max())
    large = np.abs(precision) > _NEGLIGIBLE * np.outer(sizes, sizes)
    return bool(large[equations[:, None] != equations].any())


def _condition(rows: np.ndarray) -> float:
    """Of I + rows' rows."""
    squares = 1 + np.linalg.svd(rows, compute_uv=False) ** 2
    return float(squares[0] / (squares[-1] if len(rows) >= rows.shape[1] else 1))


def starts_on_both_sides(model: MixedModel) -> bool:
    """Whether s0 suits the prior and the data alike, so that a search would try no other value.

    The mass may still lie at a much smaller s0, with a larger Ω, where the density has no maximum.
    """
    return not model.prior.joint_starts(np.zeros(len(model.positions)))


def chains(model: MixedModel) -> Chains:
    pooled = [model._replace(starts_pooled=np.True_)] * starts_on_both_sides(model)
    return Chains(PooledRows(), (model, *pooled), vectorise=False)


def chains_from(located: Located, model: MixedModel) -> Chains:
    arguments = tuple((start, model) for start in gibbs.chains_from(located).arguments)
    return Chains(PooledRowsFromModes(), arguments, vectorise=False)
