"""Gibbs sampling of a large system, one equation at a time, with no K by K matrix.

Each equation's regressors are orthonormal, so given Ω and the other equations' residuals its
coefficients are independent. Alone, that mixes slowly along a regressor that many equations share,
such as the intercept, because their errors are correlated. Such directions also get a joint draw.

With E the residuals and N(μ_j, Λ_j⁻¹) the prior, δ_j has the diagonal precision Ω⁻¹[j, j] I + Λ_j,
and its log density has the gradient Q_j' (Ω⁻¹ E)[j] + Λ_j (μ_j - δ_j).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._dense import cholesky, covariance_and_precision, solve_lower
from jaxsur.kernels._elementary import split
from jaxsur.kernels._variates import bartlett, normal
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.standardise import Arrays, Standardised
from jaxsur.posterior.system import Posterior
from jaxsur.runtime.chains import Chains

LARGE = 600  # coefficients, from which a joint draw or proposal costs more than it gains
_WARMUP = 100  # the chains forget their start within a few dozen sweeps
_DISPERSION = 3.0  # of the starts, in least-squares standard errors


class Equations(NamedTuple):
    """Standardised data and prior, padded to p coefficients an equation."""

    regressors: Arrays  # (m, p, rows): Q_j'
    responses: Arrays  # (m, rows)
    lengths: Arrays  # (m, p): of the regressors, one or zero
    mean: Arrays  # (m, p)
    precision: Arrays  # (m, p)
    scale: Arrays  # (m, m): S0
    df: Arrays  # n + ν0
    # Shared directions: their coefficients, fitted values, and the inner products of those.
    directions: Arrays  # (any, m, p)
    fitted: Arrays  # (any, m, rows)
    overlaps: Arrays  # (any, m, m)
    # The way back to the data's units.
    transforms: Arrays  # (m, p, p)
    centre: Arrays  # (K,)
    positions: Arrays  # (K,), in the flattened (m, p)
    response_scale: Arrays  # (m,)


class State(NamedTuple):
    delta: Array  # (m, p)
    residuals: Array  # (m, rows)
    omega: Array


@dataclass(frozen=True)
class Equationwise:
    def start(self, key: Array, data: Equations) -> State:
        delta = _DISPERSION * normal(key, data.mean.shape, data.mean.dtype)
        residuals = data.responses - jnp.einsum("jp,jpt->jt", delta, data.regressors)
        return State(delta, residuals, data.scale)

    def step(self, key: Array, state: State, data: Equations, warmup_left: Array) -> State:
        (m, p), (delta, residuals, _) = data.mean.shape, state
        omega_key, noise_key = split(key, 2)
        factor = bartlett(omega_key, data.df, m, (), delta.dtype)
        omega, inverse = covariance_and_precision(residuals @ residuals.T + data.scale, factor)
        own_noise, joint_noise = normal(noise_key, (2, m, p), delta.dtype)

        def equation(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (delta, residuals), x = carry, data.regressors[j]
            precision = inverse[j, j] * data.lengths[j] + data.precision[j]
            gradient = x @ (inverse[j] @ residuals) + data.precision[j] * (data.mean[j] - delta[j])
            change = (gradient + own_noise[j] * jnp.sqrt(precision)) / precision
            return delta.at[j].add(change), residuals.at[j].add(-change @ x)

        def direction(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (delta, residuals), along, fitted = carry, data.directions[k], data.fitted[k]
            prior = data.precision * along
            # An equation that lacks the direction gets a dummy variable, which moves nothing.
            diagonal = (prior * along).sum(1) + ~along.any(axis=1)
            root = cholesky(inverse * data.overlaps[k] + jnp.diag(diagonal))
            gradient = (inverse * (fitted @ residuals.T)).sum(1) + (
                prior * (data.mean - delta)
            ).sum(1)
            white = solve_lower(root, gradient) + joint_noise[:, k]
            change = solve_lower(root, white, transpose=True)[:, None]
            return delta + change * along, residuals - change * fitted

        carry = lax.fori_loop(0, m, equation, (delta, residuals))
        if len(data.directions):
            carry = lax.fori_loop(0, len(data.directions), direction, carry)
        return State(carry[0], carry[1], omega)

    def report(self, state: State, data: Equations) -> dict[str, Array]:
        beta = jnp.einsum("jab,jb->ja", data.transforms, state.delta).ravel()[data.positions]
        omega = state.omega * jnp.outer(data.response_scale, data.response_scale)
        return {"beta": data.centre + beta, "omega": omega}


def applies(posterior: Posterior) -> bool:
    """Whether the system is large, and its prior independent in standard coordinates."""
    errors, prior, units, constraints = posterior
    plain = isinstance(errors, NormalErrors) and constraints is None and len(units.centre) >= LARGE
    return plain and isinstance(prior, GaussianPrior) and prior.precision.ndim == 1


def equations(posterior: Posterior, data: Standardised, scale: np.ndarray) -> Equations:
    errors, prior, units, _ = posterior
    assert isinstance(errors, NormalErrors)
    assert isinstance(prior, GaussianPrior)
    x = np.ascontiguousarray(data.columns[:, :-1])
    m, p, rows = x.shape
    used = np.arange(p) < np.array(data.sizes)[:, None]
    mean, precision, transforms = np.zeros((m, p)), np.ones((m, p)), np.zeros((m, p, p))
    mean[used], precision[used] = prior.mean, prior.precision
    for j, (size, end) in enumerate(zip(data.sizes, np.cumsum(data.sizes), strict=True)):
        transforms[j, :size, :size] = units.transform[end - size : end, end - size : end]

    # An eigenvalue of the sum of the projections counts the equations that share its vector.
    flat = x.reshape(m * p, rows)
    sharing, vectors = np.linalg.eigh(flat.T @ flat)
    count = np.count_nonzero(sharing[-p:] > max(1.5, m / 5))
    directions = np.moveaxis(x @ vectors[:, rows - count :], -1, 0)
    lengths = np.linalg.norm(directions, axis=2, keepdims=True)
    directions = np.where(lengths > 1e-3, directions / np.maximum(lengths, 1e-3), 0)
    fitted = (directions.swapaxes(0, 1) @ x).swapaxes(0, 1).copy()
    return Equations(
        regressors=x,
        responses=data.columns[:, -1].copy(),
        lengths=x.any(axis=2).astype(float),
        mean=mean,
        precision=precision,
        scale=scale,
        df=errors.df,
        directions=directions,
        fitted=fitted,
        overlaps=fitted @ fitted.mT,
        transforms=transforms,
        centre=units.centre,
        positions=np.flatnonzero(used),
        response_scale=units.scale,
    )


def chains(posterior: Posterior, data: Standardised, scale: np.ndarray) -> Chains:
    """`scale` is the prior's S0, in standard coordinates."""
    arguments = (equations(posterior, data, scale),)
    return Chains(Equationwise(), arguments, vectorise=False, warmup=_WARMUP)
