"""Steel's (1991) hybrid of importance sampling, a poly-t and analytical integration.

Let r_j be equation j's response less the terms that are not integrated, and W_j the regressors of
those that are, with W_1 ⊆ ... ⊆ W_m (his 2.14). Regressing each error on the earlier ones gives m
independent regressions of r_j on W_j and r_1, ..., r_(j-1) (2.30). With L_j the Cholesky factor of
the cross-products of r net of W_j, step j integrates to L_j[j, j]^(-df_j) / Π_(k<j) L_j[k, k].
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log, open_uniform, split
from jaxsur.kernels._poly_t import Line, around
from jaxsur.kernels._small import (
    cholesky_last,
    diagonal_last,
    dot_first,
    lower_last,
    outer_last,
    solve_lower_last,
    sum_first,
)
from jaxsur.kernels._variates import gamma_candidate, normal
from jaxsur.posterior.bounds import Box, Star, fit_bounds
from jaxsur.posterior.errors.jacobian import Feedback
from jaxsur.posterior.modes import first_mode
from jaxsur.posterior.priors.conjugate import ConjugatePrior
from jaxsur.posterior.standardise import Arrays, Standardised
from jaxsur.posterior.system import Posterior, Simultaneous
from jaxsur.runtime.chunks import chunk_size
from jaxsur.samplers.importance.calibration import Scheme
from jaxsur.samplers.importance.hybrid_plan import HybridPlan
from jaxsur.samplers.proposals import mixture
from jaxsur.samplers.proposals.mixture import Component, Mixture
from jaxsur.samplers.proposals.student import StudentT

_POLY_T_CELLS = 16
_FIRST_DF = 8.0

_Proposal = StudentT | Mixture | None


class Regressions(NamedTuple):
    """The m steps, as linear functions of v. W_m has w columns."""

    residuals: Arrays  # (rows, m, m, v): [:, k, j] is r_k net of W_j, with step j's prior rows
    coefficients: Arrays  # (m, m, w, v): [k, j] holds the coefficients of r_k on W_j
    roots: Arrays  # (w, m, w): [:, j] is the transpose of a root of (W_j'W_j)⁻¹
    df: Arrays  # (m,)
    to_beta: Arrays  # (K, m · w): adds the integrated coefficients to β


class Hybrid(NamedTuple):
    """The posterior in terms of v = (1, the sampled coordinates, the poly-t's), in step order."""

    steps: Regressions
    beta: Arrays  # (K, v)
    gamma: Arrays | None  # (m, m, v): the columns of Γ, where its determinant varies
    n: Arrays
    to_units: Arrays  # (m, m): back to the equations' own order and units
    bounds: Box | Star | None
    bounded_mode: Arrays  # of the last sampled coordinates, which `bounds` maps


def draw(key: Array, arguments: tuple[Hybrid, _Proposal], size: int) -> dict[str, Array]:
    """One chunk: the sampled coefficients, the poly-t's given those, and then the rest with Ω."""
    target, proposal = arguments
    steps, normals = target.steps, 0 if proposal is None else proposal.normals
    (m, _, width, total), dtype = steps.coefficients.shape, steps.df.dtype
    d = max(normals - 1, 0)
    k = total - d - 1
    normal_key, proposal_key, poly_key = split(key, 3)
    counts = np.cumsum([normals, k + 1, m, m * (m - 1) // 2])
    z = jnp.split(normal(normal_key, (counts[-1] + m * width, size), dtype), counts)

    point, log_weight = jnp.zeros((0, size), dtype), jnp.zeros(size, dtype)
    if proposal is not None:
        point, log_proposal = proposal.draw(proposal_key, z[0])
        log_weight -= log_proposal
    free, bounded = jnp.split(point, [d - len(target.bounded_mode)])
    if target.bounds is not None:
        bounded, log_jacobian = target.bounds.transform(bounded)
        bounded, log_weight = bounded - target.bounded_mode[:, None], log_weight + log_jacobian
    v = jnp.concatenate([jnp.ones((1, size), dtype), free, bounded])

    # (3.3): |det Γ|^n times each step's integral. The poly-t takes its factors from both (3.10).
    powers = jnp.tri(m, m, -1, dtype).T + jnp.diag(steps.df)
    if target.gamma is not None:
        log_lengths, across = _gram_schmidt(target.gamma[..., : d + 1] @ v)
        log_weight += target.n * sum_first(log_lengths[: m - (k > 0)])
        if k:
            last, log_integral = _poly_t(poly_key, target, v, z[1], across)
            v, powers = jnp.concatenate([v, last]), powers.at[-1, -1].set(0)
            log_weight += log_integral
    roots = cholesky_last(outer_last((steps.residuals @ v).swapaxes(0, 1)))
    log_weight -= powers.ravel() @ log(diagonal_last(roots)).reshape(m * m, size)
    # Only a draw so remote that rounding makes a matrix singular gives NaN.
    positive = log_weight > -jnp.inf
    log_weight = jnp.where(positive, log_weight, -jnp.inf)

    # (3.1): 1 / σ_j² is gamma. A candidate is never rejected, but weighted by its acceptance.
    gammas, log_acceptance = gamma_candidate(z[2], steps.df[:, None] / 2)
    bartlett = lower_last(jnp.sqrt(2 * gammas), z[3])
    integrated, omega_root = _conditional(steps, v, roots, bartlett, z[4])
    omega = outer_last(jnp.tensordot(target.to_units, omega_root, 1))
    return {
        "beta": jnp.where(positive, target.beta @ v + integrated, target.beta[:, :1]),
        "omega": jnp.where(positive, omega, (target.to_units @ target.to_units.T)[..., None]),
        "log_weight": log_weight + sum_first(log_acceptance),
        "_point": point,
        "_log_weight": log_weight,
    }


def _gram_schmidt(columns: Array) -> tuple[Array, Array]:
    """For columns (m, m, draws): the log lengths left, and the last one's direction."""
    lengths = []
    for _ in range(len(columns)):
        lengths.append(jnp.sqrt(sum_first(columns[0] ** 2)))
        unit, columns = columns[0] / lengths[-1], columns[1:]
        columns = columns - unit * sum_first((columns * unit).swapaxes(0, 1))[:, None]
    return log(jnp.stack(lengths)), unit


def _poly_t(key: Array, target: Hybrid, v: Array, z: Array, across: Array) -> tuple[Array, Array]:
    """The 1-1 poly-t of (3.10): k coefficients from k + 1 normals, and an estimate of its integral.

    Its kernel is |det Γ|^n times a t's. det Γ is proportional to its last column times `across`.
    """
    assert target.gamma is not None
    df, gamma, last = target.steps.df, target.gamma[-1], target.steps.residuals[:, :, -1]
    m, k, known = len(df), len(z) - 1, len(v)
    # The t: regress r_m on the earlier r and on the k endogenous regressors.
    r = last[..., :known] @ v
    x = jnp.broadcast_to(-last[:, -1, known:, None], (len(r), k, v.shape[1]))
    columns = jnp.concatenate([r[:, :-1], x, r[:, -1:]], axis=1)
    root = cholesky_last(outer_last(columns.swapaxes(0, 1)))[m - 1 :, m - 1 :]
    inverse, centre, scale = _inverse(root[:k, :k]), root[k, :k], root[k, k]
    # Where that t is spherical, det Γ = intercept + slope · t varies along one line alone.
    slope = dot_first(inverse.swapaxes(0, 1), (gamma[:, known:].T @ across)[:, None])
    intercept = dot_first(across, gamma[:, :known] @ v) + dot_first(slope, centre)
    exponent = df[-1] - k + 1
    line = Line.build(intercept, scale * jnp.sqrt(sum_first(slope**2)), target.n, exponent)
    t, log_mass = line.weighted_draw(open_uniform(key, (2, v.shape[1]), v.dtype), _POLY_T_CELLS)
    white = t * jnp.where(slope < 0, -1, 1)
    if k > 1:
        half_chi_square, log_acceptance = gamma_candidate(z[k], exponent / 2)
        white, log_mass = around(t, slope, z[:k], half_chi_square), log_mass + log_acceptance
    logs = log(diagonal_last(root))
    log_mass += (k - df[-1]) * logs[k] - sum_first(logs[:k])
    return dot_first(inverse, (centre + scale * white)[:, None]), log_mass


def _conditional(
    steps: Regressions, v: Array, roots: Array, bartlett: Array, z: Array
) -> tuple[Arrays, Array]:
    """(3.2), then (2.23): the integrated coefficients' part of β, and a root of Ω."""
    (m, _, width, _), size = steps.coefficients.shape, v.shape[1]
    # Row j of `whitening` is (-λ_j, 1) / σ_j, and Ω⁻¹ is its cross-product.
    whitening = solve_lower_last(bartlett.swapaxes(0, 1)[None], roots)[0].swapaxes(0, 1)
    omega_root = _inverse(whitening)
    if not width:
        return 0, omega_root
    white = dot_first(steps.coefficients @ v, whitening.swapaxes(0, 1)[:, :, None])
    white += dot_first(steps.roots[..., None], z.reshape(width, m, 1, size))
    integrated = dot_first(omega_root.swapaxes(0, 1)[:, :, None], white[:, None])
    return steps.to_beta @ integrated.reshape(m * width, size), omega_root


def _inverse(lower: Array) -> Array:
    identity = jnp.eye(len(lower), dtype=lower.dtype)[..., None]
    return solve_lower_last(jnp.broadcast_to(identity, lower.shape), lower)


def scheme(
    posterior: Posterior,
    data: Standardised,
    y: np.ndarray,
    xs: Sequence[np.ndarray],
    df: float,
    scale: np.ndarray,
    plan: HybridPlan,
) -> Scheme:
    """For y and xs on any rotation of the rows, and Ω's prior in standard coordinates.

    The proposal is None if no coefficient is left to importance sampling.
    """
    prior: object = posterior.prior
    conjugate = prior if isinstance(prior, ConjugatePrior) else None
    if conjugate is not None:
        posterior = posterior._replace(prior=conjugate.stand_in)
    beta, bounds, bounded_mode, proposal = _coordinates(posterior, plan)
    steps = _regressions(data, y, np.hstack(list(xs)), beta, df, scale, conjugate, plan)
    order, units, gamma = list(plan.order), data.units, None
    if isinstance(errors := posterior.errors, Feedback):  # (2.16): Γ is linear in v
        one = np.eye(beta.shape[1])[0]
        delta = np.linalg.solve(units.transform, beta - units.centre[:, None] * one)
        gamma = (errors.base[..., None] * one + errors.slopes @ delta).swapaxes(0, 1)[order]
    to_units = np.diag(units.scale)[:, order]
    target = Hybrid(steps, beta, gamma, np.float64(data.n), to_units, bounds, bounded_mode)
    size = chunk_size(len(steps.residuals) * len(order) ** 2 // 2)
    return Scheme(draw, target, proposal, size, may_miss_modes=True)


def _coordinates(
    posterior: Posterior, plan: HybridPlan
) -> tuple[np.ndarray, Box | Star | None, np.ndarray, Any]:
    """β as a function of v, the map onto the bounds, their mode, and the first proposal."""
    found, (errors, _, units, limits) = first_mode(posterior), posterior
    mode, free = found.centre, len(found.centre) if limits is None else limits.bounded.start
    slopes = units.transform if limits is None else units.transform @ limits.basis
    # In this root the last rows, the bounded coordinates', concern the last columns alone.
    root = np.linalg.inv(np.linalg.cholesky(found.precision)).T
    corner, kept = root[free:, free:], free - int(np.count_nonzero(~plan.sampled))
    # The sampled coefficients' normal approximation has rank `kept` among the free coordinates.
    moves = slopes @ root * plan.sampled[:, None]
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    rotation = np.linalg.svd(moves[:, :free] / np.where(lengths > 0, lengths, 1))[2][:kept].T
    at_mode = units.beta(mode if limits is None else limits.delta(mode))
    sampled = moves[:, :free] @ rotation, moves[:, free:] @ np.linalg.inv(corner)
    beta = np.column_stack([at_mode, *sampled, np.eye(len(slopes))[:, plan.poly_t]])

    bounds, centre, scale = None, np.zeros(kept + len(corner)), np.eye(kept + len(corner))
    if limits is not None and len(corner):
        bounds, centre[kept:], scale[kept:, kept:] = fit_bounds(
            limits.rows, limits.floors, mode[free:], corner
        )
    most_df = max(errors.tail, 3.0)
    first: _Proposal = None
    if len(centre) and isinstance(posterior, Simultaneous):  # whose margins are skewed
        tail = float(np.clip(posterior.endogeneity.tail, 0.75, 3))
        components = mixture.guarded([Component(1.0, centre, scale, _FIRST_DF)], tail, caution=5)
        first = Mixture.build(components, mixture.SLOTS)
    elif len(centre):
        first = StudentT.build(centre, scale, min(_FIRST_DF, most_df), most_df)
    return beta, bounds, mode[free:], first


def _regressions(
    data: Standardised,
    y: np.ndarray,
    x: np.ndarray,
    beta: np.ndarray,
    prior_df: float,
    prior_scale: np.ndarray,
    conjugate: ConjugatePrior | None,
    plan: HybridPlan,
) -> Regressions:
    """The regressions of (2.30), with the prior as dummy observations. x is (rows, K)."""
    order, equations, units = list(plan.order), data.equations, data.units.scale
    m, (count, total), one = len(order), beta.shape, np.eye(beta.shape[1])[0]

    def by_equation(rows: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Each equation's part of rows · coefficients, in standard units: (rows, m, v)."""
        parts = [rows[:, equations == j] @ coefficients[equations == j] / units[j] for j in order]
        return np.stack(parts, axis=1)

    # (2.25): r_j = y_j - X_j β_j, in which the integrated coefficients are at the mode.
    r = (y / units)[:, order, None] * one - by_equation(x, beta)
    # (2.34): the inverse Wishart's scale S0 = C'C adds C to the responses, with no regressors.
    if prior_scale.any():
        r = np.concatenate([r, np.linalg.cholesky(prior_scale).T[:, order, None] * one])
        x = np.vstack([x, np.zeros((m, count))])

    last = plan.regressors[plan.analytic & (equations == order[-1])]
    width, prior_rows = len(last), 0 if conjugate is None else max(data.sizes)
    residuals, df = np.zeros((len(r) + prior_rows, m, m, total)), np.zeros(m)
    coefficients, roots = np.zeros((m, m, width, total)), np.zeros((width, m, width))
    to_beta = np.zeros((count, m, width))
    for step, j in enumerate(order):
        own = equations == j
        integrated = np.flatnonzero(plan.analytic & own)
        df[step] = data.n + prior_df - m + step + 1 - len(integrated)  # (3.2)
        # (2.33): a root of the prior's precision adds rows, for β_j and for its earlier namesakes.
        dummies, responses = np.zeros((prior_rows, count)), r
        if conjugate is not None:
            namesakes = plan.regressors[own, None] == plan.regressors
            dummies[: data.sizes[j]] = conjugate.root[np.ix_(own, own)] @ namesakes
            responses = np.vstack([r, by_equation(dummies, conjugate.mean[:, None] * one - beta)])
            df[step] += data.sizes[j]
        # Least squares of every r_k on W_j = QR, whose columns are among those of W_m.
        q, upper = np.linalg.qr(np.vstack([x, dummies])[:, integrated])
        inverse, projection = np.linalg.inv(upper), np.tensordot(q.T, responses, 1)
        columns = np.nonzero(plan.regressors[integrated, None] == last)[1]
        residuals[:, :, step] = responses - np.tensordot(q, projection, 1)
        coefficients[:, step][:, columns] = np.tensordot(inverse, projection, 1).swapaxes(0, 1)
        roots[: len(integrated), step][:, columns] = inverse.T
        to_beta[integrated, step, columns] = units[j]
    return Regressions(residuals, coefficients, roots, df, to_beta.reshape(count, m * width))
