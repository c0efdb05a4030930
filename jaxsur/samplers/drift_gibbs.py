"""Chib and Greenberg's (1995) sampler for drifting coefficients, interwoven (Yu and Meng 2011).

Given the shocks, a variance near zero can hardly move. Given the shocks over their standard
deviations, it is the coefficient of a regression, and moves freely. Each sweep takes both steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._dense import cholesky, one_at_a_time, solve_lower
from jaxsur.kernels._elementary import log, open_uniform, split
from jaxsur.kernels._small import cholesky_last, lower_last, solve_lower_last
from jaxsur.kernels._variates import bartlett_concentrations, gamma, normal
from jaxsur.samplers.state_space import Latent, Roots, Spread, StateSpace, _inverse

_LARGEST_MOVED_WHOLE = 10  # of a larger inverse Wishart root, the regression moves the diagonal
_TARGET_ACCEPTANCE = 0.35


class State(NamedTuple):
    roots: Roots  # without an axis of draws
    latent: Latent
    log_step: Array
    acceptance: Array


def _batch(roots: Roots) -> Roots:
    return {name: root[..., None] for name, root in roots.items()}


def _log_prior(spread: Spread, root: Array) -> Array:
    """The density of a root's entries, of either sign, up to a constant."""
    d = len(root)
    logs = log(jnp.abs(jnp.diag(root) if spread.full else root))
    if not spread.full:
        if spread.df is None:
            return -((root / spread.scale) ** 2).sum() / 2
        return -((spread.df + 1) * logs + (spread.scale / root) ** 2 / 2).sum()
    jacobian = (d - np.arange(d)) @ logs
    if spread.df is None:
        variances = (root**2).sum(1)
        return jacobian - (d * log(variances) + variances / jnp.diag(spread.scale) ** 2).sum() / 2
    squares = ((_inverse(root) @ spread.scale) ** 2).sum()
    return jacobian - (spread.df + d + 1) * logs.sum() - squares / 2


def _concentrations(spread: Spread, count: int) -> Array:
    df = jnp.asarray(count + (-1.0 if spread.df is None else spread.df), float)
    d = len(spread.scale)
    return bartlett_concentrations(df, d) if spread.full else jnp.full(d, df / 2)


def _centred(key: Array, spread: Spread, root: Array, values: Array, gammas: Array) -> Array:
    """A root given its shocks (count, d): conjugate, or a Metropolis step from a conjugate draw."""
    d, conjugate = len(root), spread.df is not None
    if not spread.full:
        new = jnp.sqrt(((values**2).sum(0) + conjugate * spread.scale**2) / (2 * gammas))
        if conjugate:
            return new
        ratio = (root**2 - new**2) / spread.scale**2 / 2
        return jnp.where(log(open_uniform(key, (d,), root.dtype)) < ratio, new, root)
    scatter = values.T @ values + conjugate * spread.scale @ spread.scale.T
    factor = lower_last(jnp.sqrt(2 * gammas), normal(key, (d * (d - 1) // 2,)))
    new = solve_lower_last(cholesky_last(scatter), factor)
    if conjugate:
        return new

    def weight(root: Array) -> Array:
        variances = (root**2).sum(1)
        correlation = log(jnp.diag(root) ** 2 / variances)
        return (d * correlation - variances / jnp.diag(spread.scale) ** 2).sum() / 2

    uniform = open_uniform(key, (), root.dtype, 1)
    return jnp.where(log(uniform) < weight(new) - weight(root), new, root)


def _moved(spread: Spread) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a root that the regression moves."""
    d = len(spread.scale)
    if spread.full and (spread.df is None or d <= _LARGEST_MOVED_WHOLE):
        return np.tril_indices(d)  # type: ignore[return-value]
    return np.arange(d), np.arange(d)


def _stand_in(spread: Spread) -> Array:
    """Precisions (d,) of a normal that takes the prior's place in the regression."""
    squares = (spread.scale**2).sum(1) if spread.full else spread.scale**2
    return jnp.asarray(1 / squares if spread.df is None else spread.df / squares / 9)


@one_at_a_time
def _crank_nicolson(precision: Array, gradient: Array, noise: Array, step: Array) -> Array:
    """A move that is reversible for a normal; a step of one is an independent draw."""
    root = cholesky(precision)
    pull = (1 - jnp.sqrt(1 - step**2)) * solve_lower(root, gradient)
    return solve_lower(root, pull + step * noise, transpose=True)


def _errors_and_deviations(
    key: Array, model: StateSpace, roots: Roots, latent: Latent
) -> tuple[Array, Array, Array]:
    """Ω's root, and given the states, draws of ε (m, periods) and u's normals (R d, periods)."""
    m, n = model.y.shape
    residuals = model.y - (model.z * latent.path[..., 0]).sum(-1)
    own = model.spreads["omega"].loaded(roots["omega"][..., None])[..., 0].T
    effects = jnp.zeros((0, m, n))
    if model.exposure is not None:
        root = roots["deviation"][..., None]
        effects = model.spreads["deviation"].loaded(root, model.exposure)[..., 0]
    elif model.observed is None:
        return own, residuals, jnp.zeros((0, n))
    white = normal(key, (m + len(effects), n))
    gap = residuals - own @ white[:m] - (effects * white[m:, None]).sum(0)
    gap = gap if model.observed is None else gap * model.observed
    whitener = latent.whitener[..., 0]
    score = (whitener * (whitener * gap).sum(1)[:, None]).sum(0)
    return own, own @ (white[:m] + own.T @ score), white[m:] + (effects * score).sum(1)


def _regressors(model: StateSpace, white: dict[str, Array]) -> Array:
    """The effects (m, periods, P) of θ_0's normals and of the roots' entries, in that order."""
    _, n, q = model.z.shape
    pushes, parts = jnp.zeros((n, q, 0)), []
    if "drift" in white:
        spread = model.spreads["drift"]
        rows, columns = _moved(spread)
        pushes = jnp.einsum(
            "rqp,rtp->tqp", spread.embedding[..., rows], white["drift"][..., columns]
        )
    if model.exposure is not None:
        rows, columns = _moved(model.spreads["deviation"])
        parts.append((model.exposure[..., rows] * white["deviation"][:, None, :, columns]).sum(0))
    start = jnp.pad(model.root, ((0, 0), (0, pushes.shape[-1])))
    paths = model.propagate(start, jnp.pad(pushes, ((0, 0), (0, 0), (q, 0))))
    return jnp.concatenate([jnp.einsum("atq,tqp->atp", model.z, paths), *parts], -1)


@dataclass(frozen=True)
class Interweaving:
    def start(self, key: Array, model: StateSpace) -> State:
        keys = split(key, 2)
        roots = model.roots(normal(keys[0], (model.dimension, 1)) / 2 - 0.5)[0]
        first = {name: root[..., 0] for name, root in roots.items()}
        return State(first, model.smooth(keys[1], roots), jnp.zeros(()), jnp.ones(()))

    def step(self, key: Array, state: State, model: StateSpace, warmup_left: Array) -> State:
        keys, spreads, roots = split(key, 8), model.spreads, dict(state.roots)
        n = model.y.shape[1]
        own, errors, deviations = _errors_and_deviations(keys[0], model, roots, state.latent)
        names = [name for name in ("drift", "deviation") if name in spreads]
        shapes = [_concentrations(spreads[k], n * len(spreads[k].embedding)) for k in spreads]
        ends = np.cumsum([len(shape) for shape in shapes])[:-1]
        gammas = dict(
            zip(spreads, jnp.split(gamma(keys[1], jnp.concatenate(shapes)), ends), strict=True)
        )

        white: dict[str, Array] = {}
        for name, own_key in zip(names, keys[2:4], strict=False):
            spread, root = spreads[name], roots[name]
            normals = state.latent.shocks[..., 0] if name == "drift" else deviations
            normals = normals.reshape(-1, len(root), n).swapaxes(1, 2)
            values = normals @ root.T if spread.full else normals * root
            root = _centred(own_key, spread, root, values.reshape(-1, len(root)), gammas[name])
            roots[name] = root
            white[name] = values @ _inverse(root).T if spread.full else values / root

        x, inverse = _regressors(model, white), _inverse(own)
        scaled = jnp.tensordot(inverse, x, 1).reshape(-1, x.shape[-1])
        moved = {k: _moved(spreads[k])[: roots[k].ndim] for k in names}
        first = state.latent.first[:, 0]
        now = jnp.concatenate([first, *(roots[k][moved[k]] for k in names)])
        prior = jnp.concatenate(
            [jnp.ones_like(first), *(_stand_in(spreads[k])[moved[k][0]] for k in names)]
        )
        change = _crank_nicolson(
            scaled.T @ scaled + jnp.diag(prior),
            (inverse @ errors).ravel() @ scaled - prior * now,
            normal(keys[4], now.shape),
            jnp.exp(state.log_step),
        )
        start, proposed = len(first), {}
        ratio = (prior * change * (now + change / 2))[start:].sum()
        for name in names:
            end = start + len(moved[name][0])
            proposed[name] = roots[name].at[moved[name]].add(change[start:end])
            ratio += _log_prior(spreads[name], proposed[name])
            ratio -= _log_prior(spreads[name], roots[name])
            start = end
        accepted = log(open_uniform(keys[5], (), now.dtype)) < ratio
        roots |= {name: jnp.where(accepted, proposed[name], roots[name]) for name in names}
        errors -= jnp.where(accepted, x @ change, 0)

        spread = spreads["omega"]
        # Each equation is one entry of the embedding, so this inverts it.
        undo = jnp.where(spread.embedding != 0, 1 / spread.embedding, 0)
        values = jnp.einsum("rad,at->rtd", undo, errors).reshape(-1, len(spread.scale))
        roots["omega"] = _centred(keys[6], spread, roots["omega"], values, gammas["omega"])

        tuning = jnp.where(warmup_left > 0, 0.1 * (accepted - _TARGET_ACCEPTANCE), 0)
        log_step = jnp.minimum(state.log_step + tuning, 0)
        return State(roots, model.smooth(keys[7], _batch(roots)), log_step, accepted.astype(float))

    def report(self, state: State, model: StateSpace) -> dict[str, Array]:
        values = model.report(_batch(state.roots), state.latent.path)
        return {k: v[..., 0] for k, v in values.items()} | {"_acceptance": state.acceptance}
