"""Chib and Greenberg's (1995) sampler for drifting coefficients, interwoven (Yu and Meng 2011).

Given the shocks, a variance near zero can hardly move. Given the shocks over their standard
deviations, it is the coefficient of a regression, and moves freely. Each sweep takes both steps
for the drift. A model with deviations adds the step of `collapsed_variances`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._dense import cholesky, one_at_a_time, solve_lower
from jaxsur.kernels._elementary import log, open_uniform, split
from jaxsur.kernels._metropolis import accept
from jaxsur.kernels._small import (
    cholesky_last,
    dot_first,
    inverse_lower_last,
    lower_last,
    solve_lower_last,
)
from jaxsur.kernels._variates import bartlett_concentrations, gamma, normal
from jaxsur.posterior.state_space import CovariancePrior, DriftingPosterior, Latent, Roots
from jaxsur.samplers.mcmc import collapsed_variances

_LARGEST_MOVED_WHOLE = 10  # of a larger inverse Wishart root, the regression moves the diagonal
_TARGET_ACCEPTANCE = 0.35


class State(NamedTuple):
    roots: Roots  # without an axis of draws
    path: Array
    log_step: Array
    acceptance: Array
    tuning: collapsed_variances.Tuning


def _batch(roots: Roots) -> Roots:
    return {name: root[..., None] for name, root in roots.items()}


def log_prior(prior: CovariancePrior, root: Array) -> Array:
    """The density of a root's entries, of either sign, up to a constant."""
    d = len(root)
    logs = log(jnp.abs(jnp.diag(root) if prior.full else root))
    if not prior.full:
        if prior.df is None:
            return -((root / prior.scale) ** 2).sum() / 2
        return -((prior.df + 1) * logs + (prior.scale / root) ** 2 / 2).sum()
    jacobian = (d - np.arange(d)) @ logs
    if prior.df is None:
        variances = (root**2).sum(1)
        return jacobian - (d * log(variances) + variances / jnp.diag(prior.scale) ** 2).sum() / 2
    squares = ((inverse_lower_last(root) @ prior.scale) ** 2).sum()
    return jacobian - (prior.df + d + 1) * logs.sum() - squares / 2


def concentrations(prior: CovariancePrior, count: int) -> Array:
    """The shapes of the gamma variates in a conjugate draw, given `count` shocks."""
    df = jnp.asarray(count + (-1.0 if prior.df is None else prior.df), float)
    d = len(prior.scale)
    return bartlett_concentrations(df, d) if prior.full else jnp.full(d, df / 2)


def centred(key: Array, prior: CovariancePrior, root: Array, values: Array, gammas: Array) -> Array:
    """A root given its shocks (count, d): conjugate, or a Metropolis step from a conjugate draw."""
    d, conjugate = len(root), prior.df is not None
    if not prior.full:
        new = jnp.sqrt(((values**2).sum(0) + conjugate * prior.scale**2) / (2 * gammas))
        if conjugate:
            return new
        ratio = (root**2 - new**2) / prior.scale**2 / 2
        return accept(open_uniform(key, (d,), root.dtype), ratio, new, root)[0]
    scatter = values.T @ values + conjugate * prior.scale @ prior.scale.T
    factor = lower_last(jnp.sqrt(2 * gammas), normal(key, (d * (d - 1) // 2,)))
    new = solve_lower_last(cholesky_last(scatter), factor)
    if conjugate:
        return new

    def log_weight(root: Array) -> Array:
        variances = (root**2).sum(1)
        correlation = log(jnp.diag(root) ** 2 / variances)
        return (d * correlation - variances / jnp.diag(prior.scale) ** 2).sum() / 2

    ratio = log_weight(new) - log_weight(root)
    return accept(open_uniform(key, (), root.dtype, 1), ratio, new, root)[0]


def _moved(prior: CovariancePrior) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a root that the regression moves."""
    d = len(prior.scale)
    if prior.full and (prior.df is None or d <= _LARGEST_MOVED_WHOLE):
        return np.tril_indices(d)  # type: ignore[return-value]
    return np.arange(d), np.arange(d)


def _working_precisions(prior: CovariancePrior) -> Array:
    """Precisions (d,) of a normal that takes the prior's place in the regression."""
    squares = (prior.scale**2).sum(1) if prior.full else prior.scale**2
    return jnp.asarray(1 / squares if prior.df is None else prior.df / squares / 9)


@one_at_a_time
def _crank_nicolson(precision: Array, gradient: Array, noise: Array, step: Array) -> Array:
    """A move that is reversible for a normal; a step of one is an independent draw."""
    root = cholesky(precision)
    pull = (1 - jnp.sqrt(1 - step**2)) * solve_lower(root, gradient)
    return solve_lower(root, pull + step * noise, transpose=True)


def _errors_and_deviations(
    key: Array, model: DriftingPosterior, roots: Roots, residuals: Array, whitener: Array
) -> tuple[Array, Array]:
    """Given the states, draws of ε (m, periods) and u's normals (R d, periods)."""
    m, n = model.y.shape
    own = model.priors["omega"].loaded(roots["omega"][..., None])[..., 0].T
    effects = jnp.zeros((0, m, n))
    if model.exposure is not None:
        root = roots["deviation"][..., None]
        effects = model.priors["deviation"].loaded(root, model.exposure)[..., 0]
    elif model.observed is None:
        return residuals, jnp.zeros((0, n))
    white = normal(key, (m + len(effects), n))
    gap = residuals - own @ white[:m] - (effects * white[m:, None]).sum(0)
    gap = gap if model.observed is None else gap * model.observed
    score = (whitener * (whitener * gap).sum(1)[:, None]).sum(0)
    return own @ (white[:m] + own.T @ score), white[m:] + (effects * score).sum(1)


def _shocks(prior: CovariancePrior, root: Array, normals: Array) -> Array:
    """(R, periods, d), from their normals (R d, periods)."""
    normals = normals.reshape(-1, len(root), normals.shape[-1]).swapaxes(1, 2)
    return normals @ root.T if prior.full else normals * root


def _non_centred(
    key: Array,
    model: DriftingPosterior,
    latent: Latent,
    root: Array,
    shocks: Array,
    log_step: Array,
) -> tuple[Array, Array, Array]:
    """Regress on θ_0 and the drift's root: the new root and path, and whether they moved."""
    prior, first = model.priors["drift"], latent.first[:, 0]
    (rows, columns), q = _moved(prior), len(first)
    white = shocks @ inverse_lower_last(root).T if prior.full else shocks / root
    drifts = dot_first(jnp.asarray(prior.embedding)[:, None, :, rows], white[:, :, None, columns])
    start = jnp.pad(model.root, ((0, 0), (0, len(rows))))
    paths = model.propagate(start, jnp.pad(drifts, ((0, 0), (0, 0), (q, 0))))
    paths = jnp.concatenate([paths, latent.path], -1)
    x = dot_first(jnp.moveaxis(model.z, 2, 0)[..., None], paths.swapaxes(0, 1)[:, None])
    both = jnp.concatenate([x[..., :-1], model.y[..., None] - x[..., -1:]], -1)
    both = dot_first(latent.whitener.swapaxes(0, 1), both[:, None]).reshape(-1, x.shape[-1])
    products = both.T @ both

    moved = (rows, columns)[: root.ndim]
    now = jnp.concatenate([first, root[moved]])
    precision = jnp.concatenate([jnp.ones_like(first), _working_precisions(prior)[rows]])
    change = _crank_nicolson(
        products[:-1, :-1] + jnp.diag(precision),
        products[-1, :-1] - precision * now,
        normal(key, now.shape),
        jnp.exp(log_step),
    )
    proposed = root.at[moved].add(change[q:])
    ratio = (precision * change * (now + change / 2))[q:].sum()
    ratio += log_prior(prior, proposed) - log_prior(prior, root)
    uniform = open_uniform(key, (), now.dtype, 1)
    (root, change), accepted = accept(uniform, ratio, (proposed, change), (root, 0))
    return root, (paths * jnp.append(change, 1)).sum(-1), accepted


@dataclass(frozen=True)
class Interweaving:
    def start(self, key: Array, model: DriftingPosterior) -> State:
        roots = model.roots(normal(key, (model.dimension, 1)) / 2 - 0.5)[0]
        first = {name: root[..., 0] for name, root in roots.items()}
        path, tuning = jnp.zeros(model.z.shape[1:]), collapsed_variances.first_tuning(model)
        return State(first, path, jnp.zeros(()), jnp.ones(()), tuning)

    def step(self, key: Array, state: State, model: DriftingPosterior, warmup_left: Array) -> State:
        keys, priors, roots = split(key, 8), model.priors, dict(state.roots)
        n, adapt = model.y.shape[1], jnp.asarray(warmup_left > 0)
        shapes = [concentrations(priors[k], n * len(priors[k].embedding)) for k in priors]
        ends = np.cumsum([len(shape) for shape in shapes])[:-1]
        gammas = dict(
            zip(priors, jnp.split(gamma(keys[1], jnp.concatenate(shapes)), ends), strict=True)
        )

        def redraw(key: Array, name: str, values: Array) -> Array:
            values = values.reshape(-1, values.shape[-1])
            return centred(key, priors[name], roots[name], values, gammas[name])

        latent = model.smooth(keys[7], _batch(roots))
        path, accepted, tuning = latent.path[..., 0], jnp.ones((), bool), state.tuning
        if "drift" in priors:
            shocks = _shocks(priors["drift"], roots["drift"], latent.shocks[..., 0])
            roots["drift"], path, accepted = _non_centred(
                keys[2], model, latent, redraw(keys[3], "drift", shocks), shocks, state.log_step
            )

        residuals, whitener = model.y - (model.z * path).sum(-1), latent.whitener[..., 0]
        errors, normals = _errors_and_deviations(keys[0], model, roots, residuals, whitener)
        # Each equation is one entry of the embedding, so this inverts it.
        undo = jnp.where(priors["omega"].embedding != 0, 1 / priors["omega"].embedding, 0)
        roots["omega"] = redraw(keys[4], "omega", jnp.einsum("rad,at->rtd", undo, errors))
        if "deviation" in priors:
            deviations = _shocks(priors["deviation"], roots["deviation"], normals)
            roots["deviation"] = redraw(keys[5], "deviation", deviations)
            roots, tuning = collapsed_variances.move(
                keys[6], model, roots, residuals, tuning, adapt
            )

        log_step = jnp.minimum(state.log_step + adapt * 0.1 * (accepted - _TARGET_ACCEPTANCE), 0)
        return State(roots, path, log_step, accepted.astype(float), tuning)

    def report(self, state: State, model: DriftingPosterior) -> dict[str, Array]:
        values = model.report(_batch(state.roots), state.path[..., None])
        return {k: v[..., 0] for k, v in values.items()} | {"_acceptance": state.acceptance}
