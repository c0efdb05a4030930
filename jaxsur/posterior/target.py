"""A posterior as a density on all of space, in coordinates that make it nearly normal.

A point is (the free coefficients, those that inequalities bound, `hyper`, `extra`).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log, split
from jaxsur.kernels._small import sum_first
from jaxsur.posterior.bounds import Box, Star, fit_bounds
from jaxsur.posterior.modes import climb
from jaxsur.posterior.standardise import Arrays, trailing
from jaxsur.posterior.system import Posterior, covariance_root, laplace


class Funnel(NamedTuple):
    """How the normal approximation of the unbounded coordinates moves with hyper[0]."""

    shares: Arrays  # (d - r,): the part of each one's precision that is proportional to e^-hyper[0]
    pull: Arrays  # (d - r,): that part's gradient
    coupling: Arrays  # (d - r, r): its change with the bounded coordinates
    reference: Arrays  # the hyper[0] at which all this was measured

    def transform(self, z: Array, bounded: Array, log_scale: Array) -> tuple[Array, Array]:
        tightness, shares = jnp.exp(self.reference - log_scale), trailing(self.shares, z)
        precision = 1 - shares + shares * tightness
        pull = (tightness - 1) * (trailing(self.pull, z) + self.coupling @ bounded)
        return (z * jnp.sqrt(precision) + pull) / precision, -sum_first(log(precision)) / 2


class Coordinates(NamedTuple):
    """δ = offset + loose · funnel(z[:-r]) + tight · bounds(z[-r:])."""

    offset: Arrays  # (K,)
    loose: Arrays  # (K, d - r)
    tight: Arrays  # (K, r)
    log_jacobian: Arrays
    bounds: Box | Star | None
    funnel: Funnel | None

    def transform(self, z: Array, hyper: Array) -> tuple[Array, Array]:
        loose, tight = jnp.split(z, [self.loose.shape[1]])
        delta, log_jacobian = trailing(self.offset, z), self.log_jacobian
        if self.bounds is not None:
            tight, change = self.bounds.transform(tight)
            delta, log_jacobian = delta + self.tight @ tight, log_jacobian + change
        if self.funnel is not None:
            loose, change = self.funnel.transform(loose, tight, hyper[0])
            log_jacobian = log_jacobian + change
        return delta + self.loose @ loose, log_jacobian


class Parts(NamedTuple):
    """A point in the model's terms."""

    delta: Array
    hyper: Array
    extra: Array
    reused: Any


class Target(NamedTuple):
    posterior: Posterior
    coordinates: Coordinates | None  # None where the coefficients serve as they are

    def log_density(self, point: Array) -> tuple[Array, Parts]:
        """The likelihood times the prior, with all constants, at a point (size,) or (size, draws).

        Restrictions cut the prior down without scaling it up again, and their measure is φ's.
        """
        errors, prior = self.posterior.errors, self.posterior.prior
        last = len(point) - len(errors.guess)
        delta, hyper, extra = jnp.split(point, [last - len(prior.guess), last])
        log_jacobian: Arrays = 0
        if self.coordinates is not None:
            delta, log_jacobian = self.coordinates.transform(delta, hyper)
        log_likelihood, reused = errors.log_density(delta, extra)
        value = log_likelihood + prior.log_density(delta, hyper) + log_jacobian
        if len(hyper) + len(extra):
            # These are logs of scales, which overflow where the density has long since vanished.
            remote = jnp.abs(point[len(point) - len(hyper) - len(extra) :]).max(0) > 8
            value = jnp.where(remote & ~jnp.isfinite(value), -jnp.inf, value)
        return value, Parts(delta, hyper, extra, reused)

    def complete(self, key: Array, parts: Parts, weighted: bool) -> dict[str, Array]:
        """All parameters in the data's units, draws last; if `weighted`, with a "log_weight"."""
        errors, prior, units, _ = self.posterior
        errors_key, prior_key = split(key, 2)
        first = errors.complete(errors_key, parts.delta, parts.extra, parts.reused, units, weighted)
        second = prior.complete(prior_key, parts.delta, parts.hyper, weighted)
        log_weight: Arrays = first.pop("log_weight", 0) + second.pop("log_weight", 0)
        values = {"beta": units.beta(parts.delta), **first, **second}
        return values | {"log_weight": log_weight} if weighted else values


class Located(NamedTuple):
    """A target and its normal approximation."""

    target: Target
    centre: np.ndarray
    root: np.ndarray  # of the covariance, lower triangular


def locate(posterior: Posterior) -> Located:
    mode, precision = laplace(posterior)
    if posterior.constraints is None and posterior.prior.funnel() is None:
        target, centre, root = Target(posterior, None), mode, covariance_root(precision)
    else:
        coordinates, centre, root = _coordinates(posterior, mode, precision)
        target = Target(posterior, coordinates)
    others = np.concatenate([posterior.prior.guess, posterior.errors.guess])
    if len(others):
        root = _block_diagonal(root, 0.3 * np.eye(len(others)))
        centre, root = climb(_slope, target, np.concatenate([centre, others]), root)
    return Located(target, centre, root)


def _slope(target: Target, point: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda at: target.log_density(at)[0])(point)


def _block_diagonal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    corner = np.zeros((len(first), len(second)))
    return np.block([[first, corner], [corner.T, second]])


def _coordinates(
    posterior: Posterior, mode: np.ndarray, precision: np.ndarray
) -> tuple[Coordinates, np.ndarray, np.ndarray]:
    limits = posterior.constraints
    basis = np.eye(len(mode)) if limits is None else limits.basis
    loose_count = len(mode) if limits is None else limits.bounded.start
    # In this root the last r rows concern the last r columns alone.
    root = np.linalg.inv(np.linalg.cholesky(precision)).T
    corner = root[loose_count:, loose_count:]
    loose = basis @ root[:, :loose_count]
    tight = basis @ np.linalg.solve(corner.T, root[:, loose_count:].T).T
    offset = (mode if limits is None else limits.delta(mode)) - tight @ mode[loose_count:]
    log_jacobian = np.log(np.diag(root)[:loose_count]).sum()

    bounds, funnel, centre, spread = None, None, np.zeros(loose_count), np.eye(loose_count)
    if limits is not None and len(limits.rows):
        bounds, z, z_root = fit_bounds(limits.rows, limits.floors, mode[loose_count:], corner)
        centre, spread = np.concatenate([centre, z]), _block_diagonal(spread, z_root)
    if (factor := posterior.prior.funnel()) is not None:
        reference = np.float64(posterior.prior.guess[0])
        matrix, shift = (np.exp(-reference) * part for part in factor)
        shares, rotation = np.linalg.eigh(loose.T @ matrix @ loose)
        loose = loose @ rotation
        pull, coupling = loose.T @ (shift - matrix @ offset), -loose.T @ matrix @ tight
        funnel = Funnel(np.clip(shares, 0, 1), pull, coupling, reference)
    return Coordinates(offset, loose, tight, log_jacobian, bounds, funnel), centre, spread
