"""Direct Monte Carlo with Ω⁻¹ from a Wishart, then δ given Ω exactly (Steel 1991, section 3.4).

A draw costs K³, but the weights stay even where few rows give δ tails that no t can follow.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log, split
from jaxsur.kernels._small import cholesky_last, diagonal_last, solve_lower_last, sum_first
from jaxsur.kernels._variates import normal
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.modes import first_mode
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.priors.invariant import InvariantPrior
from jaxsur.posterior.standardise import Arrays, Units
from jaxsur.posterior.system import Posterior
from jaxsur.runtime.chunks import chunk_size
from jaxsur.samplers.importance.calibration import Scheme
from jaxsur.samplers.proposals.wishart import Wishart


class Quadratic(NamedTuple):
    """Minus twice the log posterior's exponent, v'(slopes · features)v with v = (-δ, 1)."""

    # (K + 1, K + 1, features): on the lower triangle of Ω⁻¹, then on a one that brings the prior
    slopes: Arrays
    df: Arrays
    units: Units
    limits: Constraints | None
    weighted_prior: InvariantPrior | None  # one that is not in the exponent, but in the weights


def applies(posterior: Posterior) -> bool:
    """Whether the coefficients are normal given Ω, or would be but for a wide prior."""
    errors, prior, _, limits = posterior
    conjugate = isinstance(errors, NormalErrors) and isinstance(
        prior, GaussianPrior | InvariantPrior
    )
    return conjugate and (limits is None or not len(limits.rows))


def _quadratic(posterior: Posterior) -> Quadratic:
    errors, prior, units, limits = posterior
    assert isinstance(errors, NormalErrors)
    weighted_prior = prior if isinstance(prior, InvariantPrior) else None
    if not isinstance(prior, GaussianPrior):
        prior = GaussianPrior.build(*np.zeros((2, len(units.centre))))
    k, m = len(prior.mean), len(errors.slots)
    expand = errors.multiplier_map() * np.append(-np.ones(k), 1)
    pairs = np.einsum("iax,iajb,jby->xyij", expand, errors.gram, expand, optimize=True)
    rows, columns = np.tril_indices(m)
    slopes = pairs[..., rows, columns] + pairs[..., columns, rows] * (rows > columns)
    offsets = np.column_stack([np.eye(k), prior.mean])
    slopes = np.dstack([slopes, offsets.T @ prior.curvature(prior.mean)[1] @ offsets])
    if limits is not None:
        change = np.block([[limits.basis, -limits.origin[:, None]], [0 * limits.basis[:1], 1]])
        slopes = np.einsum("xa,xyf,yb->abf", change, slopes, change, optimize=True)
    return Quadratic(slopes, errors.df, units, limits, weighted_prior)


def draw(key: Array, arguments: tuple[Quadratic, Wishart], size: int) -> dict[str, Array]:
    target, proposal = arguments
    k, m = len(target.slopes) - 1, len(proposal.root)
    normal_key, proposal_key = split(key, 2)
    z = normal(normal_key, (k + proposal.normals, size), proposal.root.dtype)
    wishart = proposal.draw(proposal_key, z[k:])
    features = jnp.concatenate([wishart.precision[np.tril_indices(m)], jnp.ones_like(z[:1])])
    # The factor's last row holds the whitened mean of δ, then the root of the form's minimum.
    root = cholesky_last(target.slopes @ features)
    delta = solve_lower_last((root[k, :k] + z[:k])[None], root[:k, :k])[0]
    diagonal = diagonal_last(root)
    log_target = ((target.df - m - 1) * wishart.log_determinant - diagonal[k] ** 2) / 2
    log_weight = log_target - sum_first(log(diagonal[:k])) - wishart.log_density
    delta = delta if target.limits is None else target.limits.delta(delta)
    if target.weighted_prior is not None:
        log_weight += target.weighted_prior.marginal_log_density(delta)
    # A candidate with no chance of acceptance stands for nothing, whatever its algebra gave.
    log_weight = jnp.where(wishart.log_density < jnp.inf, log_weight, -jnp.inf)
    return {
        "beta": target.units.beta(delta),
        "omega": target.units.omega(wishart.omega),
        "log_weight": log_weight,
        "_point": wishart.precision,
        "_log_weight": log_weight,
    }


def scheme(posterior: Posterior) -> Scheme:
    """The sampler with its first proposal, which is exact if all equations share regressors."""
    errors, mode = posterior.errors, first_mode(posterior).centre
    assert isinstance(errors, NormalErrors)
    delta = mode if posterior.constraints is None else posterior.constraints.delta(mode)
    df = max(float(errors.df) - (errors.slots.shape[1] - 1), len(errors.slots))
    proposal = Wishart.build(df * np.linalg.inv(errors.against_residuals(delta)[1]), df)
    size = chunk_size((len(mode) + 1) ** 2 // 2)
    return Scheme(draw, _quadratic(posterior), proposal, size, may_miss_modes=True)
