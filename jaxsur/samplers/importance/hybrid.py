"""Steel's (1991) hybrid of importance sampling, a poly-t and analytical integration.

Let r_j be equation j's response less the terms that are not integrated, and W_j the regressors of
those that are, with W_1 ⊆ ... ⊆ W_m. Regressing each error on the earlier ones then gives m
independent regressions of r_j on W_j and r_1, ..., r_(j-1). With L_j the Cholesky factor of the
cross-products of r net of W_j, step j integrates to L_j[j, j]^(-df_j) / Π_(k<j) L_j[k, k].
"""

from collections.abc import Sequence
from typing import NamedTuple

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
from jaxsur.posterior.priors.conjugate import ConjugatePrior
from jaxsur.posterior.standardise import Arrays, Standardised
from jaxsur.posterior.system import Posterior, Simultaneous, laplace
from jaxsur.runtime.chunks import chunk_size, run_chunks
from jaxsur.runtime.driver import Run
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.importance.calibration import Scheme, calibrate
from jaxsur.samplers.importance.hybrid_plan import Plan
from jaxsur.samplers.proposals import mixture
from jaxsur.samplers.proposals.mixture import Component, Mixture
from jaxsur.samplers.proposals.student import StudentT

_CELLS = 16
_FIRST_DF = 8.0


class Steps(NamedTuple):
    """Linear functions of v = (1, the sampled coordinates, the poly-t's), in the plan's order."""

    residuals: Arrays  # (rows, m, m, v): [:, k, j] is r_k net of W_j, with step j's prior rows
    fitted: Arrays  # (m, m, l, v): [k, j] holds the coefficients of r_k on W_j
    spread: Arrays  # (l, m, l): [:, j] is the transpose of a root of (W_j'W_j)⁻¹
    df: Arrays  # (m,)
    gamma: Arrays | None  # (m, m, v): the columns of Γ, where its determinant varies
    n: Arrays
    beta: Arrays  # (K, v)
    scatter: Arrays  # (K, m · l): adds the integrated coefficients to β
    unsort: Arrays  # (m, m): back to the equations' own order and units
    bounds: Box | Star | None
    bounded: Arrays  # the mode of the last sampled coordinates, which `bounds` maps


class Adaptive(NamedTuple):
    """A mixture of t densities as a `Proposal`, for the skewed margins of simultaneous systems."""

    density: Mixture
    tail: Arrays

    @property
    def normals(self) -> int:
        return self.density.normals

    def draw(self, key: Array, z: Array) -> tuple[Array, Array]:
        return self.density.draw(key, z)

    def refit(self, points: np.ndarray, log_weights: np.ndarray) -> "Adaptive":
        old = self.density
        slots = map(Component, np.diff(old.edges), old.centres, old.roots, old.dfs)
        used = [each for each in slots if each.share > 0]
        components = mixture.refit(used, points, log_weights, float(self.tail))
        return Adaptive(Mixture.build(components, mixture.SLOTS), self.tail)


_Proposal = StudentT | Adaptive | None


def _volume(columns: Array) -> tuple[Array, Array]:
    """Gram-Schmidt on (m, m, draws): the log lengths left, and the last one's direction."""
    lengths = []
    for _ in range(len(columns)):
        lengths.append(jnp.sqrt(sum_first(columns[0] ** 2)))
        unit, columns = columns[0] / lengths[-1], columns[1:]
        columns = columns - unit * sum_first((columns * unit).swapaxes(0, 1))[:, None]
    return log(jnp.stack(lengths)), unit


def _poly_t(key: Array, steps: Steps, v: Array, z: Array, across: Array) -> tuple[Array, Array]:
    """The last equation's k coefficients, from k + 1 normals, and their log integral's estimate.

    The determinant of Γ is proportional to its last column's product with `across`.
    """
    assert steps.gamma is not None
    m, k, known = len(steps.df), len(z) - 1, len(v)
    last = steps.residuals[:, :, -1]
    r = last[..., :known] @ v
    x = jnp.broadcast_to(-last[:, -1, known:, None], (len(r), k, v.shape[1]))
    columns = jnp.concatenate([r[:, :-1], x, r[:, -1:]], axis=1)
    root = cholesky_last(outer_last(columns.swapaxes(0, 1)))[m - 1 :, m - 1 :]
    identity = jnp.broadcast_to(jnp.eye(k, dtype=v.dtype)[..., None], root[:k, :k].shape)
    inverse, centre, size = solve_lower_last(identity, root[:k, :k]), root[k, :k], root[k, k]
    slope = dot_first(inverse.swapaxes(0, 1), (steps.gamma[-1, :, known:].T @ across)[:, None])
    intercept = dot_first(across, steps.gamma[-1, :, :known] @ v) + dot_first(slope, centre)
    exponent = steps.df[-1] - k + 1
    line = Line.build(intercept, size * jnp.sqrt(sum_first(slope**2)), steps.n, exponent)
    t, log_mass = line.weighted_draw(open_uniform(key, (2, v.shape[1]), v.dtype), _CELLS)
    white = t * jnp.where(slope < 0, -1, 1)
    if k > 1:
        half_chi_square, log_acceptance = gamma_candidate(z[k], exponent / 2)
        white, log_mass = around(t, slope, z[:k], half_chi_square), log_mass + log_acceptance
    logs = log(diagonal_last(root))
    log_mass += (k - steps.df[-1]) * logs[k] - sum_first(logs[:k])
    return dot_first(inverse, (centre + size * white)[:, None]), log_mass


def draw(key: Array, arguments: tuple[Steps, _Proposal], size: int) -> dict[str, Array]:
    steps, proposal = arguments
    (m, _, width, total), dtype = steps.fitted.shape, steps.df.dtype
    d = 0 if proposal is None else proposal.normals - 1
    k = total - d - 1
    normal_key, proposal_key, poly_key = split(key, 3)
    counts = np.cumsum([0 if proposal is None else proposal.normals, k + 1, m, m * (m - 1) // 2])
    z = jnp.split(normal(normal_key, (counts[-1] + m * width, size), dtype), counts)

    point, own = jnp.zeros((0, size), dtype), jnp.zeros(size, dtype)
    if proposal is not None:
        point, log_proposal = proposal.draw(proposal_key, z[0])
        own -= log_proposal
    loose, tight = jnp.split(point, [d - len(steps.bounded)])
    if steps.bounds is not None:
        tight, change = steps.bounds.transform(tight)
        tight, own = tight - steps.bounded[:, None], own + change
    v = jnp.concatenate([jnp.ones((1, size), dtype), loose, tight])
    powers = jnp.tri(m, m, -1, dtype).T + jnp.diag(steps.df)
    if steps.gamma is not None:
        log_lengths, across = _volume(steps.gamma[..., : d + 1] @ v)
        own += steps.n * sum_first(log_lengths[: m - (k > 0)])
        if k:
            x, log_mass = _poly_t(poly_key, steps, v, z[1], across)
            v, own, powers = jnp.concatenate([v, x]), own + log_mass, powers.at[-1, -1].set(0)
    roots = cholesky_last(outer_last((steps.residuals @ v).swapaxes(0, 1)))
    own -= powers.ravel() @ log(diagonal_last(roots)).reshape(m * m, size)
    # Only a draw so remote that rounding makes a matrix singular gives NaN.
    own = jnp.where(jnp.isnan(own), -jnp.inf, own)

    # Row j of `whitening` is (-λ_j, 1) / σ_j, and Ω⁻¹ is its cross-product.
    gammas, log_acceptance = gamma_candidate(z[2], steps.df[:, None] / 2)
    bartlett = lower_last(jnp.sqrt(2 * gammas), z[3])
    whitening = solve_lower_last(bartlett.swapaxes(0, 1)[None], roots)[0].swapaxes(0, 1)
    identity = jnp.broadcast_to(jnp.eye(m, dtype=dtype)[..., None], whitening.shape)
    factor = solve_lower_last(identity, whitening)
    beta = steps.beta @ v
    if width:
        white = dot_first(steps.fitted @ v, whitening.swapaxes(0, 1)[:, :, None])
        white += dot_first(steps.spread[..., None], z[4].reshape(width, m, 1, size))
        theta = dot_first(factor.swapaxes(0, 1)[:, :, None], white[:, None])
        beta += steps.scatter @ theta.reshape(m * width, size)
    omega = outer_last(jnp.tensordot(steps.unsort, factor, 1))
    alive = own > -jnp.inf
    return {
        "beta": jnp.where(alive, beta, steps.beta[:, :1]),
        "omega": jnp.where(alive, omega, (steps.unsort @ steps.unsort.T)[..., None]),
        "log_weight": own + sum_first(log_acceptance),
        "_point": point,
        "_log_weight": own,
    }


def _coordinates(
    posterior: Posterior, plan: Plan
) -> tuple[np.ndarray, Box | Star | None, np.ndarray, _Proposal]:
    """β as a function of v, the map onto the bounds, their mode, and the first proposal."""
    (mode, precision), (errors, _, units, limits) = laplace(posterior), posterior
    count = len(mode) if limits is None else limits.bounded.start
    slopes = units.transform if limits is None else units.transform @ limits.basis
    # In this root the last rows, the bounded coordinates', concern the last columns alone.
    root = np.linalg.inv(np.linalg.cholesky(precision)).T
    corner, kept = root[count:, count:], count - np.count_nonzero(~plan.sampled)
    moves = slopes @ root * plan.sampled[:, None]
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    rotation = np.linalg.svd(moves[:, :count] / np.where(lengths > 0, lengths, 1))[2][:kept].T
    beta = np.column_stack(
        [
            units.beta(mode if limits is None else limits.delta(mode)),
            moves[:, :count] @ rotation,
            moves[:, count:] @ np.linalg.inv(corner),
            np.eye(len(slopes))[:, plan.poly_t],
        ]
    )
    bounds, centre, spread = None, np.zeros(kept + len(corner)), np.eye(int(kept) + len(corner))
    if limits is not None and len(corner):
        bounds, centre[kept:], spread[kept:, kept:] = fit_bounds(
            limits.rows, limits.floors, mode[count:], corner
        )
    most_df = max(errors.tail, 3.0)
    first: _Proposal = None
    if len(centre) and isinstance(posterior, Simultaneous):
        tail = float(np.clip(posterior.endogeneity.tail, 0.75, 3))
        components = mixture.guarded([Component(1.0, centre, spread, _FIRST_DF)], tail, caution=5)
        first = Adaptive(Mixture.build(components, mixture.SLOTS), np.float64(tail))
    elif len(centre):
        first = StudentT.build(centre, spread, min(_FIRST_DF, most_df), most_df)
    return beta, bounds, mode[count:], first


def sample(
    posterior: Posterior,
    data: Standardised,
    y: np.ndarray,
    xs: Sequence[np.ndarray],
    df: float,
    scale: np.ndarray,
    plan: Plan,
    run: Run,
) -> Sample:
    """For y and xs on any rotation of the rows, and Ω's prior in standard coordinates."""
    prior: object = posterior.prior
    conjugate = prior if isinstance(prior, ConjugatePrior) else None
    if conjugate is not None:
        posterior = posterior._replace(prior=conjugate.stand_in)
    beta, bounds, bounded, proposal = _coordinates(posterior, plan)
    order, own, spread = list(plan.order), data.equations, data.units.scale
    m, total, x = len(order), beta.shape[1], np.hstack(list(xs))
    members = (own == np.array(order)[:, None]) / spread[own]
    one = np.eye(total)[0]
    shared = plan.regressors[plan.analytic & (own == order[-1])]
    width, extra = len(shared), 0 if conjugate is None else max(data.sizes)

    observed = (y / spread)[:, order, None] * one - np.einsum("rc,kc,cv->rkv", x, members, beta)
    imagined = np.zeros((0, m, total))
    if scale.any():
        imagined = np.linalg.cholesky(scale).T[:, order, None] * one
    residuals = np.zeros((len(y) + len(imagined) + extra, m, m, total))
    fitted, roots = np.zeros((m, m, width, total)), np.zeros((width, m, width))
    scatter, dfs = np.zeros((len(own), m, width)), np.zeros(m)
    for step, j in enumerate(order):
        mine = np.flatnonzero(plan.analytic & (own == j))
        slots = np.nonzero(plan.regressors[mine, None] == shared)[1]
        rows, targets = np.zeros((extra, len(own))), np.zeros((extra, m, total))
        dfs[step] = data.n + df - m + step + 1 - len(mine)
        if conjugate is not None:
            same = plan.regressors[own == j, None] == plan.regressors
            rows[: data.sizes[j]] = conjugate.root[np.ix_(own == j, own == j)] @ same
            offsets = conjugate.mean[:, None] * one - beta
            targets = np.einsum("rc,kc,cv->rkv", rows, members, offsets)
            dfs[step] += data.sizes[j]
        r = np.concatenate([observed, imagined, targets])
        q, upper = np.linalg.qr(np.vstack([x, np.zeros((len(imagined), len(own))), rows])[:, mine])
        inverse, projection = np.linalg.inv(upper), np.tensordot(q.T, r, 1)
        residuals[:, :, step] = r - np.tensordot(q, projection, 1)
        fitted[:, step][:, slots] = np.tensordot(inverse, projection, 1).swapaxes(0, 1)
        roots[: len(mine), step][:, slots] = inverse.T
        scatter[mine, step, slots] = spread[j]

    gamma = None
    if isinstance(errors := posterior.errors, Feedback):
        delta = np.linalg.solve(data.units.transform, beta - data.units.centre[:, None] * one)
        gamma = (errors.base[..., None] * one + errors.slopes @ delta).swapaxes(0, 1)[order]
    steps = Steps(
        residuals,
        fitted,
        roots,
        dfs,
        gamma,
        np.float64(data.n),
        beta,
        scatter.reshape(len(own), m * width),
        np.diag(spread)[:, order],
        bounds,
        bounded,
    )
    size = chunk_size(len(residuals) * m * m // 2)
    if proposal is None:
        return run_chunks(draw, (steps, None), size, run)
    return calibrate(Scheme(draw, steps, proposal, size), run).scheme.sample(run)
