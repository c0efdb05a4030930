"""A posterior as a density on all of space, in coordinates that make it nearly normal.

A point is (the free coefficients, those that inequalities bound, `hyper`, `extra`).
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log, split
from jaxsur.kernels._small import sum_first
from jaxsur.posterior.bounds import Box, Star, fit_bounds
from jaxsur.posterior.modes import Mode, climb_all, find_modes, first_mode
from jaxsur.posterior.standardise import Arrays, trailing
from jaxsur.posterior.system import Posterior, lower_root


class Funnel(NamedTuple):
    """How the normal approximation of the unbounded coordinates moves with hyper[0]."""

    shares: Arrays  # (d - r,): the part of each one's precision that is proportional to e^-hyper[0]
    pull: Arrays  # (d - r,): that part's gradient
    coupling: Arrays  # (d - r, r): its change with the bounded coordinates
    reference: Arrays  # the hyper[0] at which all this was measured

    def transform(self, z: Array, bounded: Array, log_scale: Array) -> tuple[Array, Array]:
        """Standard normal z as N(pull / precision, 1 / precision), and the log Jacobian."""
        tightness, shares = jnp.exp(self.reference - log_scale), trailing(self.shares, z)
        precision = 1 - shares + shares * tightness
        pull = (tightness - 1) * (trailing(self.pull, z) + self.coupling @ bounded)
        return (z * jnp.sqrt(precision) + pull) / precision, -sum_first(log(precision)) / 2


class Coordinates(NamedTuple):
    """δ = offset + loose · funnel(z[:-r]) + tight · bounds(z[-r:]), where r are bounded."""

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
    """A point as the model's parameters, with what `Errors.log_density` left for `complete`."""

    delta: Array
    hyper: Array
    extra: Array
    reused: Any


class Target(NamedTuple):
    posterior: Posterior
    coordinates: Coordinates | None  # None where the coefficients serve as they are

    def log_density(self, point: Array) -> tuple[Array, Parts]:
        """The likelihood times the prior, with all constants, at a point (size,) or (size, draws).

        Restrictions truncate the prior without normalising it again; the density is that of φ.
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
    """A target and its modes, in its own coordinates. `centre` and `root` are the first one's."""

    target: Target
    modes: list[Mode]

    @property
    def centre(self) -> np.ndarray:
        return self.modes[0].centre

    @property
    def root(self) -> np.ndarray:
        return self.modes[0].root


def locate_all(posteriors: Sequence[Posterior]) -> list[Located | None]:
    """For posteriors of one shape; None for each whose linear algebra failed."""
    located: list[Located | None] = [None] * len(posteriors)
    for index, modes in enumerate(find_modes(posteriors)):
        with suppress(np.linalg.LinAlgError):
            located[index] = _located(posteriors[index], modes) if modes else None
    return located


def locate(posterior: Posterior) -> tuple[Target, np.ndarray, np.ndarray]:
    located = _located(posterior, [first_mode(posterior)])
    return located.target, located.centre, located.root


def _located(posterior: Posterior, modes: list[Mode]) -> Located:
    """Coordinates that suit the first mode of φ. With `hyper` or `extra`, each is climbed again."""
    errors, prior, _, limits = posterior = Posterior(*posterior)
    target = Target(posterior, None)
    if limits is not None or prior.funnel() is not None:
        coordinates, first = _coordinates(posterior, modes[0])
        target, others = Target(posterior, coordinates), modes[1:]
        if others:  # The funnel is the identity at the first guess of `hyper`.
            axes, origin = np.hstack([coordinates.loose, coordinates.tight]), coordinates.offset
            if limits is not None:
                axes, origin = limits.free(axes), limits.free(origin)
            others = [Mode(mode.centre - origin, mode.root) for mode in others]
            others = images(coordinates.bounds, np.linalg.inv(axes).T, others)
        modes = [first, *others]
    if count := len(prior.guess) + len(errors.guess):
        starts = np.array([[*mode.centre, *prior.guess, *errors.guess] for mode in modes])
        root = block_diagonal(modes[0].root, 0.3 * np.eye(count))
        modes = climb_all(_log_density, target, starts, root)
    return Located(target, modes)


def _log_density(target: Target, point: Array) -> Array:
    return target.log_density(point)[0]


def images(bounds: Box | Star | None, frame: np.ndarray, modes: list[Mode]) -> list[Mode]:
    """Normal approximations of φ as those of z, by the delta method.

    z is frame' · φ, with its last r elements then sent through the inverse of `bounds.transform`.
    A mode outside the bounds is dropped.
    """
    found = []
    for mode in modes:
        centre, root = frame.T @ mode.centre, frame.T @ mode.root
        if bounds is not None:
            points = _unbounded(bounds, centre[:, None] + 1e-5 * np.c_[0 * centre, root])
            if not np.isfinite(points).all():
                continue
            centre, root = points[:, 0], (points[:, 1:] - points[:, :1]) / 1e-5
        found.append(Mode(centre, lower_root(root)))
    return found


def _unbounded(bounds: Box | Star, points: np.ndarray) -> np.ndarray:
    """Invert `bounds.transform` in the last r rows of (any, draws); NaN outside the bounds."""
    loose, tight = np.split(points, [-len(bounds.low if isinstance(bounds, Box) else bounds.root)])
    with np.errstate(all="ignore"):
        if isinstance(bounds, Box):
            below = np.linalg.solve(bounds.inverse, tight) - bounds.low[:, None]
            above = bounds.width[:, None] - below
            return np.vstack([loose, below + np.log(np.expm1(-below) / np.expm1(-above))])
        steps = np.linalg.solve(bounds.root, tight - bounds.centre[:, None])
        used = np.maximum((bounds.rates @ steps).max(0), 1e-9)
        return np.vstack([loose, steps * np.arctanh(used) / used])


def block_diagonal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    corner = np.zeros((len(first), len(second)))
    return np.block([[first, corner], [corner.T, second]])


def _coordinates(posterior: Posterior, approximation: Mode) -> tuple[Coordinates, Mode]:
    """Coordinates in which this normal approximation of φ is nearly standard, and its image."""
    limits, mode = posterior.constraints, approximation.centre
    basis = np.eye(len(mode)) if limits is None else limits.basis
    loose_count = len(mode) if limits is None else limits.bounded.start
    # In this upper triangular root the last r rows concern the last r columns alone.
    root = lower_root(approximation.root[::-1])[::-1, ::-1]
    corner = root[loose_count:, loose_count:]
    loose = basis @ root[:, :loose_count]
    tight = basis @ np.linalg.solve(corner.T, root[:, loose_count:].T).T
    offset = (mode if limits is None else limits.delta(mode)) - tight @ mode[loose_count:]
    log_jacobian = np.log(np.diag(root)[:loose_count]).sum()

    bounds, funnel, centre, scale = None, None, np.zeros(loose_count), np.eye(loose_count)
    if limits is not None and len(limits.rows):
        bounds, z, z_root = fit_bounds(limits.rows, limits.floors, mode[loose_count:], corner)
        centre, scale = np.concatenate([centre, z]), block_diagonal(scale, z_root)
    if (factor := posterior.prior.funnel()) is not None:
        reference = np.float64(posterior.prior.guess[0])
        matrix, shift = (np.exp(-reference) * part for part in factor)
        shares, rotation = np.linalg.eigh(loose.T @ matrix @ loose)
        loose = loose @ rotation
        pull, coupling = loose.T @ (shift - matrix @ offset), -loose.T @ matrix @ tight
        funnel = Funnel(np.clip(shares, 0, 1), pull, coupling, reference)
    return Coordinates(offset, loose, tight, log_jacobian, bounds, funnel), Mode(centre, scale)
