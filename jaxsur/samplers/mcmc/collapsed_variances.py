"""Move the covariances of errors and deviations given the states, with both integrated out.

The data tell Ω + X_t B0 X_t' far better than its parts, so given ε and u each part can hardly
move. Hamiltonian Monte Carlo (Neal 2011) follows that ridge, and needs no pass of the filter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsur.kernels._elementary import log, open_uniform
from jaxsur.kernels._metropolis import accept
from jaxsur.kernels._small import (
    cholesky_last,
    diagonal_last,
    dot_first,
    inverse_lower_last,
    outer_last,
)
from jaxsur.kernels._variates import normal
from jaxsur.posterior.state_space import DriftingPosterior, Roots

_NAMES = ("deviation", "omega")
_LEAPFROG_STEPS = 6
_TARGET_ACCEPTANCE = 0.8
_FORGETTING = 0.03
_LARGEST_GROWTH = 20.0  # of the information, so that the first sweeps' steep gradients fade soon


class Tuning(NamedTuple):
    information: Array  # each parameter's mean squared gradient, which serves as its mass
    log_step: Array


def first_tuning(model: DriftingPosterior) -> Tuning:
    size = sum(model.priors[name].size for name in _NAMES) if model.exposure is not None else 0
    return Tuning(jnp.full(size, 1.0 + model.y.shape[1]), jnp.full((), -1.0))


def _roots(model: DriftingPosterior, point: Array) -> tuple[Roots, Array]:
    parts = jnp.split(point[:, None], [model.priors[_NAMES[0]].size])
    pairs = {name: model.priors[name].root(part) for name, part in zip(_NAMES, parts, strict=True)}
    density = pairs[_NAMES[0]][1] + pairs[_NAMES[1]][1]
    return {name: pair[0] for name, pair in pairs.items()}, density[0]


def _log_density(point: Array, model: DriftingPosterior, residuals: Array) -> tuple[Array, Roots]:
    roots, prior = _roots(model, point)
    total = model.row_covariance(roots)[..., 0]
    if total.ndim == 2:
        return prior - (log(total) + residuals**2 / total).sum() / 2, roots
    # The gradient has a closed form, which spares differentiating the factorisation.
    fixed = lax.stop_gradient(total)
    whitener = inverse_lower_last(cholesky_last(fixed))
    white = dot_first(whitener.swapaxes(0, 1), residuals[:, None])
    score = dot_first(whitener, white[:, None])
    gradient = (score * score[:, None] - outer_last(whitener.swapaxes(0, 1))) / 2
    value = (log(diagonal_last(whitener)) - white**2 / 2).sum()
    return prior + value + (gradient * (total - fixed)).sum(), roots


def move(
    key: Array,
    model: DriftingPosterior,
    roots: Roots,
    residuals: Array,
    tuning: Tuning,
    adapt: Array,
) -> tuple[Roots, Tuning]:
    """One trajectory, for the residuals y_t - X_t A0 θ_t, (m, periods)."""
    start = jnp.concatenate([model.priors[name].point(roots[name]) for name in _NAMES])
    momentum, uniforms = normal(key, start.shape), open_uniform(key, (2,), start.dtype, 1)
    step = jnp.exp(tuning.log_step) * (0.5 + uniforms[0]) / jnp.sqrt(tuning.information)

    def leapfrog(state: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], tuple]:
        point, momentum = state
        outputs, gradient = jax.value_and_grad(_log_density, has_aux=True)(point, model, residuals)
        momentum += share * step * gradient
        return (point + step * momentum, momentum), (*outputs, gradient)

    shares = jnp.array([0.5, *[1] * (_LEAPFROG_STEPS - 1), 0.5])
    (_, last), (values, visited, gradients) = lax.scan(leapfrog, (start, momentum), shares)
    ratio = values[-1] - values[0] + (momentum @ momentum - last @ last) / 2
    ratio = jnp.where(jnp.isfinite(ratio), ratio, -jnp.inf)
    candidate = {name: visited[name][-1, ..., 0] for name in _NAMES}
    moved, _ = accept(uniforms[1], ratio, candidate, {name: roots[name] for name in _NAMES})

    squares = jnp.fmin(gradients[0] ** 2, _LARGEST_GROWTH * tuning.information)
    return roots | moved, Tuning(
        tuning.information + adapt * _FORGETTING * (squares - tuning.information),
        tuning.log_step + adapt * 0.1 * (jnp.exp(jnp.minimum(ratio, 0)) - _TARGET_ACCEPTANCE),
    )
