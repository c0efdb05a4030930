"""Direct Monte Carlo with Ω⁻¹ from a proposal, then δ given Ω exactly (Steel 1991, section 3.4).

A draw costs K³, but the weights stay even where few rows give δ tails that no t can follow. The
point holds the lower triangle A of Ω⁻¹ = R'A'AR, with its diagonal raised to the power 2/3. Under a
Wishart density these entries are independent and all but normal (Wilson and Hilferty 1931).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log, split
from jaxsur.kernels._small import lower_last, outer_last, solve_lower_last, sum_first
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.modes import delta_at, first_mode
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.priors.invariant import InvariantPrior
from jaxsur.posterior.shared_regressors import with_shared
from jaxsur.posterior.standardise import Arrays, Units
from jaxsur.posterior.system import Posterior, covariance_root
from jaxsur.runtime.chunks import chunk_size
from jaxsur.samplers.importance import coefficients_first, quadratic_forms
from jaxsur.samplers.importance.calibration import Scheme, Stages
from jaxsur.samplers.proposals.student import StudentT

_STAGES = Stages((2048, 8192, *[16384] * 4), patience=2)
_MOST_STEPS = 30
_CONVERGED = 1e-3  # the change in the errors' expected cross-products, as a share of them
_FLATTEST = 0.1  # the least curvature of the proposal, as a share of a Wishart's
_LEAST_DF = 40.0
_NEGLIGIBLE = 1e-15  # the mass that is cut off near a singular A


class _Parts(NamedTuple):
    factor: Array  # A
    root: Array  # the Cholesky factor of the form's matrix


class Quadratic(NamedTuple):
    """The exponent is -v'(slopes · features)v / 2, with v = (-δ, 1)."""

    # (K + 1, K + 1, features): on the lower triangle of A'A, then on a one that brings the prior
    slopes: Arrays
    powers: Arrays  # (m,): of A's diagonal in the density of the point
    inverse: Arrays  # R⁻¹
    units: Units
    limits: Constraints | None
    weighted_prior: InvariantPrior | None  # one that is not in the exponent, but in the weights

    def log_density(self, point: Array) -> tuple[Array, _Parts]:
        """With δ integrated out, and up to a constant."""
        m = len(self.powers)
        exponents = 1.5 * self.powers[:, None]
        inside = point[:m] > _NEGLIGIBLE ** (1 / (exponents + 1))
        powered = jnp.where(inside, point[:m], 1)
        factor = lower_last(powered * jnp.sqrt(powered), point[m:])
        products = outer_last(factor.swapaxes(0, 1))[np.tril_indices(m)]
        form = self.slopes @ jnp.concatenate([products, jnp.ones_like(point[:1])])
        value, root = quadratic_forms.integrated(form)
        value += sum_first(jnp.where(inside, exponents * log(powered), -jnp.inf))
        # The factorisation may fail far beyond where the density has vanished.
        remote = sum_first(point**2) > 100 * (self.powers.sum() + len(point))
        value = jnp.where(jnp.isnan(value) & (remote | ~inside.all(0)), -jnp.inf, value)
        return value, _Parts(factor, root)

    def complete(self, key: Array, parts: _Parts, weighted: bool) -> dict[str, Array]:
        (factor, root), (own_key, shared_key) = parts, split(key, 2)
        delta = quadratic_forms.draw(own_key, root, self.limits)
        log_weight = jnp.zeros(root.shape[-1], root.dtype)
        if self.weighted_prior is not None:
            log_weight += self.weighted_prior.marginal_log_density(delta)
        inverse = jnp.broadcast_to(self.inverse[..., None], factor.shape)
        values = with_shared(shared_key, self.units, delta, solve_lower_last(inverse, factor))
        return values | {"log_weight": log_weight}


def applies(posterior: Posterior) -> bool:
    """Whether the coefficients are normal given Ω, or would be but for a wide prior."""
    errors, prior, _, limits = posterior
    conjugate = isinstance(errors, NormalErrors) and isinstance(
        prior, GaussianPrior | InvariantPrior
    )
    return conjugate and (limits is None or not len(limits.rows))


def scheme(
    posterior: Posterior, units: Units | None = None, mode: np.ndarray | None = None
) -> Scheme:
    """The sampler, with a t at the maximum that is reached from a `mode` of δ.

    `units` are those of a `Reduced` target, if the posterior is its own part.
    """
    errors, prior, own_units, limits = posterior
    assert isinstance(errors, NormalErrors)
    pairs = quadratic_forms.of_products(errors, limits)
    penalty = quadratic_forms.of_prior(posterior)
    m = len(pairs)
    powers = float(errors.df) - m + np.arange(m) + 1 / 3
    start = delta_at(posterior, first_mode(posterior).centre) if mode is None else mode
    start = start if limits is None else limits.free(start)
    inverse = _maximum(pairs, penalty, positive := powers.clip(1 / 3), start)
    rotation = np.linalg.inv(inverse)
    for _ in range(2):
        pairs = np.tensordot(rotation, pairs, (1, 1))
    slopes = quadratic_forms.slopes(penalty, pairs)
    weighted_prior = prior if isinstance(prior, InvariantPrior) else None
    target = Quadratic(slopes, powers, inverse, units or own_units, limits, weighted_prior)
    df = max(_LEAST_DF, 2.0 * m * (m + 1))
    proposal = StudentT.build(*_laplace(pairs, penalty, positive), df, 10 * df)
    size = chunk_size(max(len(penalty) ** 2 // 2, m * m, len(target.units.centre)))
    return Scheme(coefficients_first.draw, target, proposal, size, _STAGES, may_miss_modes=True)


def _moments(form: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of v, under a density with this matrix in its exponent."""
    covariance = np.zeros_like(form)
    covariance[:-1, :-1] = np.linalg.inv(form[:-1, :-1])
    return np.append(-covariance[:-1] @ form[-1], 1), covariance


def _maximum(
    pairs: np.ndarray, penalty: np.ndarray, powers: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The R⁻¹ at which the density's maximum is A = diag(√powers), by the EM algorithm."""
    m, flat, v = len(pairs), pairs.reshape(len(pairs) ** 2, -1), np.append(-start, 1)
    expected = pairs @ v @ v
    for _ in range(_MOST_STEPS):
        rotation = np.linalg.inv(np.linalg.cholesky(expected))
        form = ((rotation.T * powers) @ rotation).ravel() @ flat
        v, covariance = _moments(form.reshape(penalty.shape) + penalty)
        expected = (flat @ (covariance + np.outer(v, v)).ravel()).reshape(m, m)
        if np.abs(rotation @ expected @ rotation.T - np.eye(m)).max() < _CONVERGED:
            break
    return np.linalg.cholesky(expected)


def _laplace(
    pairs: np.ndarray, penalty: np.ndarray, powers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The point's centre and covariance root at the maximum, given the forms of R S(δ) R'.

    The curvature is a Wishart's, less the covariance of the scores given Ω (Louis 1982).
    """
    m = len(pairs)
    rows, columns = np.hstack([np.diag_indices(m), np.tril_indices(m, -1)])
    v, covariance = _moments(np.tensordot(powers, pairs[rows[:m], rows[:m]], 1) + penalty)
    spread = np.where(rows == columns, 0.5, 1) ** 0.5  # of A's entries under a Wishart
    scores = pairs[rows, columns] * (np.sqrt(powers[rows]) * spread)[:, None, None]
    products, slopes = scores @ covariance, scores @ v
    lost = (
        2 * np.tensordot(products, products, ((1, 2), (2, 1))) + 4 * slopes @ covariance @ slopes.T
    )
    values, vectors = np.linalg.eigh(np.eye(len(rows)) - lost)
    root = covariance_root((vectors * values.clip(_FLATTEST)) @ vectors.T)
    centre = np.where(rows == columns, np.cbrt(powers[rows]), 0)
    spread[:m] /= 1.5 * np.sqrt(centre[:m])
    return centre, spread[:, None] * root
