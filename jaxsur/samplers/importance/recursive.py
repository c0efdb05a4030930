"""Ando and Zellner's (2010) equation-by-equation sampler, with the weights that make it exact.

An equality is imposed on the last equation that it involves. Hyperparameters and bounded
combinations of coefficients come first, from an importance function, and are then held fixed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.errors import SpecificationError
from jaxsur.kernels import omega_from_recursion, recursive_design, recursive_step
from jaxsur.kernels._elementary import log, plain, split
from jaxsur.kernels._variates import normal
from jaxsur.posterior.bounds import Box, Star
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.modes import first_mode
from jaxsur.posterior.standardise import Arrays, Standardised
from jaxsur.posterior.system import Posterior, prior_curvature
from jaxsur.posterior.target import locate
from jaxsur.runtime.chunks import chunk_size
from jaxsur.samplers.importance.calibration import Scheme
from jaxsur.samplers.proposals.student import StudentT

_MOST_DF = 10.0


class Regressions(NamedTuple):
    """Each equation's data, on few rows that have the inner products of the n.

    A normal approximation to the prior follows as dummy observations, which are not `real`. Like
    the data's, their variance is σ_j², and the weights exchange them for the true prior.
    """

    x: Arrays  # (m, rows, p), padded with columns of zeros
    y: Arrays  # (m, rows)
    real: Arrays  # (m, rows)
    moves: Arrays  # (m, m, p, p): how an equation's free coefficients move its own and later ones
    df: Arrays  # (m,): n + ν0 - m - p_j + j + prior_df
    prior_df: Arrays  # (m,): what the prior's rows add, on average, to γ_j / σ_j²


class Recursion(NamedTuple):
    posterior: Posterior
    regressions: Regressions
    bounds: Box | Star | None
    order: Arrays  # (m,): the equation of each step
    steps: Arrays  # (m,): the step of each equation


def draw(key: Array, arguments: tuple[Recursion, StudentT | None], size: int) -> dict[str, Array]:
    """One chunk. Step j regresses y_j on X_j and on the errors of the earlier equations."""
    (posterior, data, bounds, order, steps), proposal = arguments
    assert isinstance(posterior.errors, NormalErrors)
    (m, rows, p), dtype, limits = data.x.shape, data.y.dtype, posterior.constraints
    normal_key, proposal_key, steps_key, prior_key = split(key, 4)
    delta = jnp.zeros((len(posterior.units.centre), size), dtype)
    point, log_weight = delta[:0], jnp.zeros(size, dtype)
    if proposal is not None:
        z = normal(normal_key, (proposal.normals, size), dtype)
        point, log_proposal = proposal.draw(proposal_key, z)
        log_weight -= log_proposal
    bounded, hyper = jnp.split(point, [len(point) - len(posterior.prior.guess)])
    if limits is not None:
        delta += limits.origin[:, None]
        if bounds is not None:
            bounded, log_jacobian = bounds.transform(bounded)
            delta += limits.basis[:, limits.bounded] @ bounded
            log_weight += log_jacobian
    design = jax.vmap(recursive_design, in_axes=(None, -1, None), out_axes=-1)

    def equation(state: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], tuple]:
        (residuals, padded), (j, key, (x, y, real, moves, df, prior_df)) = state, inputs
        response, x = y[:, None] - x @ padded[j], x @ moves[j]
        step = recursive_step(key, design(x, residuals, j), response, df)
        errors = response - x @ step.coefficients[:p]
        misfit = (1 - real) @ errors**2 / step.variance
        log_weight = step.log_weight + (misfit + prior_df * log(step.variance)) / 2
        residuals = residuals.at[:, j].set(errors * real[:, None])
        padded += moves @ step.coefficients[:p]
        return (residuals, padded), (step.coefficients[p:], step.variance, log_weight)

    padded = -posterior.errors.multipliers(delta)[order, :-1]
    (_, padded), (rho, variances, log_weights) = lax.scan(
        equation,
        (jnp.zeros((rows, m, size), dtype), padded),
        (jnp.arange(m), split(plain(steps_key), m), data),
    )
    padded = jnp.pad(padded[steps], ((0, 0), (0, 1), (0, 0)))
    delta = padded.reshape(-1, size)[posterior.errors.positions]
    omega = jax.vmap(omega_from_recursion, in_axes=-1, out_axes=-1)(rho, variances)
    values = posterior.prior.complete(prior_key, delta, hyper, True)
    log_weight += log_weights.sum(0) + posterior.prior.log_density(delta, hyper)
    return values | {
        "beta": posterior.units.beta(delta),
        "omega": posterior.units.omega(omega[steps][:, steps]),
        "log_weight": log_weight + values.get("log_weight", 0),
        "_point": point,
        "_log_weight": log_weight,
    }


def _moves(data: Standardised, posterior: Posterior, order: np.ndarray) -> np.ndarray:
    """A basis of the free directions in which no equation's part moves an earlier equation."""
    m, p, limits = len(data.sizes), max(data.sizes), posterior.constraints
    basis = np.eye(sum(data.sizes)) if limits is None else limits.basis[:, : limits.bounded.start]
    remaining = np.zeros((m * (p + 1), basis.shape[1]))
    remaining[data.positions] = basis
    remaining = remaining.reshape(m, p + 1, basis.shape[1])[order, :-1]
    moves = np.zeros((m, m, p, p))
    for j in range(m):
        _, singular, right = np.linalg.svd(remaining[j])
        rank = np.count_nonzero(singular > 1e-13)
        moves[j, j:, :, :rank] = remaining[j:] @ right[:rank].T / singular[:rank]
        remaining = remaining @ right[rank:].T
    return moves


def _regressions(
    data: Standardised, posterior: Posterior, scale: np.ndarray, order: np.ndarray
) -> Regressions:
    """The prior's scale S0 enters as m more rows, in which every regressor is zero."""
    errors, prior, limits = posterior.errors, posterior.prior, posterior.constraints
    assert isinstance(errors, NormalErrors)
    m, width, _ = data.columns.shape
    extra = np.zeros((m, width, m))
    values, vectors = np.linalg.eigh(scale)
    extra[:, -1] = vectors * np.sqrt(np.maximum(values, 0))
    columns = np.concatenate([data.columns, extra], axis=2)[order]

    mode = first_mode(posterior).centre
    mode = mode if limits is None else limits.delta(mode)
    gradient, precision = prior_curvature(prior, mode)
    products = errors.against_residuals(mode)[1][np.ix_(order, order)]
    sigmas = np.diag(np.linalg.cholesky(products / errors.df))
    moves, prior_df = _moves(data, posterior, order), np.zeros(m)
    dummies = np.zeros((m, width, width - 1 if precision.any() else 0))
    if precision.any():
        for j in range(m):
            own, size = np.flatnonzero(data.equations == order[j]), data.sizes[order[j]]
            values, vectors = np.linalg.eigh(precision[np.ix_(own, own)])
            root = vectors * np.sqrt(np.maximum(values, 0))
            dummies[j, :size, :size] = sigmas[j] * root
            # Their residuals add to γ_j and to its degrees of freedom. Too much would narrow σ_j².
            misfit = np.linalg.pinv(root) @ gradient[own]
            misfit /= max(1, np.linalg.norm(misfit) / np.sqrt(errors.df / 4))
            dummies[j, -1, :size] = sigmas[j] * (mode[own] @ root + misfit)
            stacked = np.hstack([dummies[j, :-1], columns[j, :-1]]).T @ moves[j, j]
            leverage = np.trace((stacked @ np.linalg.pinv(stacked))[: width - 1, : width - 1])
            prior_df[j] = leverage + misfit @ misfit

    free = np.count_nonzero(moves.any(axis=(1, 2)), axis=1)
    df = float(errors.df) - m - free + np.arange(1, m + 1) + prior_df
    real = np.hstack([np.ones_like(columns[:, 0]), np.zeros_like(dummies[:, 0])])
    columns = np.concatenate([columns, dummies], axis=2)
    return Regressions(columns[:, :-1].swapaxes(1, 2), columns[:, -1], real, moves, df, prior_df)


def scheme(
    posterior: Posterior, data: Standardised, scale: np.ndarray, order: np.ndarray | None = None
) -> Scheme:
    """`scale` is the prior's S0, in standard coordinates. Equations are drawn in `order`.

    The proposal is None without hyperparameters or inequalities.
    """
    if not isinstance(posterior.errors, NormalErrors):
        raise SpecificationError(
            "method='dmc-recursive' needs independent normal errors and complete rows. "
            "Use method='auto'."
        )
    order = np.arange(len(scale)) if order is None else order
    regressions = _regressions(data, posterior, scale, order)
    limits, bounds = posterior.constraints, None
    proposal: Any = None
    if count := len(posterior.prior.guess) + (0 if limits is None else limits.rows.shape[1]):
        (_, coordinates), centre, root = locate(posterior)
        bounds = None if coordinates is None else coordinates.bounds
        margin = np.linalg.cholesky(root[-count:] @ root[-count:].T)
        df = float(np.clip(posterior.errors.tail, 3, _MOST_DF))
        proposal = StudentT.build(centre[-count:], margin, df, df)
    m, rows, p = regressions.x.shape
    target = Recursion(posterior, regressions, bounds, order, np.argsort(order))
    size = chunk_size(rows * (m + p) // 2)
    return Scheme(draw, target, proposal, size, may_miss_modes=True)
