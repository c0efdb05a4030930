"""Zellner and Ando's equation-by-equation sampler, with the weights that make it exact.

An equality is imposed on the last equation that it involves. Hyperparameters and bounded
combinations of coefficients come first, from an importance function, and are then held fixed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.errors import SpecificationError
from jaxsur.kernels import omega_from_recursion, recursive_design, recursive_step
from jaxsur.kernels._elementary import log, split
from jaxsur.kernels._variates import normal
from jaxsur.posterior.bounds import Box, Star
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.standardise import Arrays, Standardised
from jaxsur.posterior.system import Posterior, laplace, prior_curvature
from jaxsur.runtime.chunks import chunk_size, run_chunks
from jaxsur.runtime.driver import Run
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.importance import coefficients_first
from jaxsur.samplers.importance.calibration import calibrate
from jaxsur.samplers.proposals.student import StudentT


class Regressions(NamedTuple):
    """Each equation's data, on few rows that have the inner products of the n.

    A normal approximation to the prior follows as rows that are not `real`. Like the data's, their
    variance is σ_j², and the weights exchange them for the true prior.
    """

    x: Arrays  # (m, rows, p), padded with columns of zeros
    y: Arrays  # (m, rows)
    real: Arrays  # (m, rows)
    moves: Arrays  # (m, m, p, p): how an equation's free coefficients move its own and later ones
    df: Arrays  # (m,): n + ν0 - m - p_j + j + prior_df
    prior_df: Arrays  # (m,): what the prior's rows add, on average, to γ_j / σ_j²


class Outer(NamedTuple):
    """What is drawn before the recursion."""

    proposal: StudentT
    bounds: Box | Star | None


def draw(
    key: Array, arguments: tuple[Posterior, Regressions, Outer | None, Array, Array], size: int
) -> dict[str, Array]:
    posterior, data, outer, order, places = arguments
    assert isinstance(posterior.errors, NormalErrors)
    (m, rows, p), dtype, limits = data.x.shape, data.y.dtype, posterior.constraints
    normal_key, outer_key, steps_key, prior_key = split(key, 4)
    delta = jnp.zeros((len(posterior.units.centre), size), dtype)
    hyper, log_weight = delta[:0], jnp.zeros(size, dtype)
    if limits is not None:
        delta += limits.origin[:, None]
    if outer is not None:
        z = normal(normal_key, (outer.proposal.normals, size), dtype)
        point, log_proposal = outer.proposal.draw(outer_key, z)
        bounded, hyper = jnp.split(point, [len(point) - len(posterior.prior.guess)])
        log_weight -= log_proposal
        if outer.bounds is not None and limits is not None:
            bounded, log_jacobian = outer.bounds.transform(bounded)
            delta += limits.basis[:, limits.bounded] @ bounded
            log_weight += log_jacobian
    design = jax.vmap(recursive_design, in_axes=(None, -1, None), out_axes=-1)

    def equation(state: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], tuple]:
        (residuals, padded), (j, key, (x, y, real, moves, df, prior_df)) = state, inputs
        response, x = y[:, None] - x @ padded[j], x @ moves[j]
        step = recursive_step(key, design(x, residuals, j), response, df)
        own = response - x @ step.coefficients[:p]
        misfit = (1 - real) @ own**2 / step.variance
        log_weight = step.log_weight + (misfit + prior_df * log(step.variance)) / 2
        state = residuals.at[:, j].set(own * real[:, None]), padded + moves @ step.coefficients[:p]
        return state, (step.coefficients[p:], step.variance, log_weight)

    padded = -posterior.errors.multipliers(delta)[order, :-1]
    (_, padded), (rho, variances, log_weights) = lax.scan(
        equation,
        (jnp.zeros((rows, m, size), dtype), padded),
        (jnp.arange(m), split(steps_key, m), data),
    )
    padded = jnp.pad(padded[places], ((0, 0), (0, 1), (0, 0)))
    delta = padded.reshape(-1, size)[posterior.errors.positions]
    omega = jax.vmap(omega_from_recursion, in_axes=-1, out_axes=-1)(rho, variances)
    values = posterior.prior.complete(prior_key, delta, hyper, True)
    log_weight += log_weights.sum(0) + posterior.prior.log_density(delta, hyper)
    return values | {
        "beta": posterior.units.beta(delta),
        "omega": posterior.units.omega(omega[places][:, places]),
        "log_weight": log_weight + values.get("log_weight", 0),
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

    mode = laplace(posterior)[0]
    mode = mode if limits is None else limits.delta(mode)
    gradient, precision = prior_curvature(prior, mode)
    products = errors.against_residuals(mode)[1][np.ix_(order, order)]
    sigmas = np.diag(np.linalg.cholesky(products / errors.df))
    moves, prior_df = _moves(data, posterior, order), np.zeros(m)
    pseudo = np.zeros((m, width, (width - 1) * precision.any()))
    for j in range(m * precision.any()):
        own, size = np.flatnonzero(data.equations == order[j]), data.sizes[order[j]]
        values, vectors = np.linalg.eigh(precision[np.ix_(own, own)])
        root = vectors * np.sqrt(np.maximum(values, 0))
        pseudo[j, :size, :size] = sigmas[j] * root
        # The rows' misfit adds to γ_j and to its degrees of freedom. Too much would narrow σ_j².
        misfit = np.linalg.pinv(root) @ gradient[own]
        misfit /= max(1, np.linalg.norm(misfit) / np.sqrt(errors.df / 4))
        pseudo[j, -1, :size] = sigmas[j] * (mode[own] @ root + misfit)
        stacked = np.hstack([pseudo[j, :-1], columns[j, :-1]]).T @ moves[j, j]
        leverage = np.trace((stacked @ np.linalg.pinv(stacked))[: width - 1, : width - 1])
        prior_df[j] = leverage + misfit @ misfit

    free = np.count_nonzero(moves.any(axis=(1, 2)), axis=1)
    df = float(errors.df) - m - free + np.arange(1, m + 1) + prior_df
    real = np.hstack([np.ones_like(columns[:, 0]), np.zeros_like(pseudo[:, 0])])
    columns = np.concatenate([columns, pseudo], axis=2)
    return Regressions(columns[:, :-1].swapaxes(1, 2), columns[:, -1], real, moves, df, prior_df)


def _outer(posterior: Posterior, run: Run) -> Outer | None:
    """The margin of the t that `dmc` would use."""
    limits = posterior.constraints
    count = len(posterior.prior.guess) + (0 if limits is None else limits.rows.shape[1])
    if not count:
        return None
    _, target, joint, _ = calibrate(coefficients_first.scheme(posterior), run).scheme
    assert isinstance(joint, StudentT)
    root = np.linalg.cholesky(joint.root[-count:] @ joint.root[-count:].T)
    df = min(float(joint.dfs[0]), 10.0)
    bounds = None if target.coordinates is None else target.coordinates.bounds
    return Outer(StudentT.build(joint.centre[-count:], root, df, df), bounds)


def sample(
    posterior: Posterior,
    data: Standardised,
    scale: np.ndarray,
    run: Run,
    order: np.ndarray | None = None,
) -> Sample:
    """`scale` is the prior's S0, in standard coordinates. Equations are drawn in `order`."""
    if not isinstance(posterior.errors, NormalErrors):
        raise SpecificationError(
            "method='dmc-recursive' needs independent normal errors and complete rows. "
            "Use method='auto'."
        )
    order = np.arange(len(scale)) if order is None else order
    regressions = _regressions(data, posterior, scale, order)
    m, rows, p = regressions.x.shape
    arguments = (posterior, regressions, _outer(posterior, run), order, np.argsort(order))
    return run_chunks(draw, arguments, chunk_size(rows * (m + p) // 2), run)
