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
from jaxsur.posterior.climbing import climb_from
from jaxsur.posterior.dispersed_starts import from_prior
from jaxsur.posterior.errors.jacobian import Feedback
from jaxsur.posterior.errors.learned_covariance import LearnedErrors
from jaxsur.posterior.errors.learned_starts import LearnedStarts
from jaxsur.posterior.errors.reduced_form_prior import RowErrorsGivenGamma
from jaxsur.posterior.modes import (
    Mode,
    approximation_at,
    delta_at,
    find_modes,
    first_mode,
    heaviest,
    modes_if_normal,
)
from jaxsur.posterior.priors.custom import CustomPrior
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.protocols import NearlyNormal, OwnParameters
from jaxsur.posterior.standardise import Arrays, trailing
from jaxsur.posterior.system import Posterior, Simultaneous, lower_root
from jaxsur.runtime.batches import grouped
from jaxsur.runtime.programs import call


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

    def inverse(self, mode: Mode, log_scale: float) -> Mode:
        """In NumPy: a normal approximation of what `transform` gives, as that of what it takes."""
        loose, bounded = np.split(mode.centre, [len(self.shares)])
        tightness = np.exp(self.reference - log_scale)
        precision = 1 - self.shares + self.shares * tightness
        pull = (tightness - 1) * (self.pull + self.coupling @ bounded)
        centre = np.append((loose * precision - pull) / np.sqrt(precision), bounded)
        return Mode(centre, np.append(np.sqrt(precision), 1 + 0 * bounded)[:, None] * mode.root)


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
        delta, hyper, extra, log_jacobian = self._split(point)
        log_likelihood, reused = errors.log_density(delta, extra)
        value = log_likelihood + prior.log_density(delta, hyper) + log_jacobian
        if len(hyper) + len(extra):
            # These are logs of scales, which overflow where the density has long since vanished.
            remote = jnp.abs(point[len(point) - len(hyper) - len(extra) :]).max(0) > 8
            value = jnp.where(remote & ~jnp.isfinite(value), -jnp.inf, value)
        return value, Parts(delta, hyper, extra, reused)

    def is_singular(self, parts: Parts, value: Array) -> Array:
        """Whether a NaN is that of a Γ or S(δ) singular to rounding, and not one of the prior's."""
        log_prior = self.posterior.prior.log_density(parts.delta, parts.hyper)
        return jnp.isnan(value) & ~jnp.isnan(log_prior)

    def complete(self, key: Array, parts: Parts, weighted: bool) -> dict[str, Array]:
        """All parameters in the data's units, draws last; if `weighted`, with a "log_weight"."""
        errors, prior, units, _ = self.posterior
        errors_key, prior_key = split(key, 2)
        first = errors.complete(errors_key, parts.delta, parts.extra, parts.reused, units, weighted)
        second = prior.complete(prior_key, parts.delta, parts.hyper, weighted)
        log_weight: Arrays = first.pop("log_weight", 0) + second.pop("log_weight", 0)
        values = {"beta": units.beta(parts.delta), **first, **second}
        return values | {"log_weight": log_weight} if weighted else values

    def chain_start(self, key: Array, point: Array) -> tuple[Array, Any, Any]:
        """δ, and the errors' and the prior's states, of a Gibbs chain at one point (size,)."""
        delta, hyper, extra, _ = self._split(point)

        def state(part: Any, key: Array, own: Array) -> Any:
            if isinstance(inner := _unwrapped(part), OwnParameters):
                return inner.state_at(key, delta, own)
            return part.start(key, delta)

        (errors, prior, _, _), (errors_key, prior_key) = self.posterior, split(key, 2)
        return delta, state(errors, errors_key, extra), state(prior, prior_key, hyper)

    def _split(self, point: Array) -> tuple[Array, Array, Array, Arrays]:
        """δ, `hyper`, `extra`, and the log Jacobian of δ."""
        last = len(point) - len(self.posterior.errors.guess)
        delta, hyper, extra = jnp.split(point, [last - len(self.posterior.prior.guess), last])
        if self.coordinates is None:
            return delta, hyper, extra, 0
        delta, log_jacobian = self.coordinates.transform(delta, hyper)
        return delta, hyper, extra, log_jacobian


class Located(NamedTuple):
    """A target and its modes, in its own coordinates. The first is the heaviest."""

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
    """The target, and the centre and root of its heaviest mode; see `first_mode` for an SEM."""
    modes = [] if isinstance(posterior, Simultaneous) else find_modes([posterior])[0]
    located = _located(posterior, modes or [first_mode(posterior)])
    return located.target, located.centre, located.root


class _Start(NamedTuple):
    free: Mode  # of φ
    own: np.ndarray  # `hyper`, then `extra`


def _located(posterior: Posterior, modes: list[Mode]) -> Located:
    """Coordinates that suit the heaviest mode. With `hyper` or `extra`, each is climbed again."""
    errors, prior = posterior.errors, posterior.prior
    if len(prior.guess) + len(errors.guess):
        kept = len(modes) if isinstance(posterior, Simultaneous) else 0
        return _climbed(posterior, climb_starts(posterior, modes), kept)
    if (
        len(modes) > 1
        and isinstance(prior, CustomPrior)
        and not isinstance(posterior, Simultaneous)
    ):
        # These are modes under the prior's normal approximation. It may have no gradient.
        with suppress(NotImplementedError, TypeError, ValueError):
            return _climbed(posterior, [_Start(mode, np.zeros(0)) for mode in modes], 0)
    target, placed = _placed(posterior, modes)
    return Located(target, list(placed.values()))


def _unwrapped(part: Any) -> Any:
    """What offers a part's starts. A simultaneous system's errors keep their `extra` and state."""
    if isinstance(part, LearnedErrors):
        return LearnedStarts(part)
    return _unwrapped(part.errors) if isinstance(part, Feedback | RowErrorsGivenGamma) else part


@np.errstate(all="ignore")  # a start may lead off to a singular Ω
def climb_starts(posterior: Posterior, modes: list[Mode]) -> list[_Start]:
    """The modes of φ, those under normal errors, and what the prior and the errors offer."""
    parts = posterior.prior, _unwrapped(posterior.errors)
    first = delta_at(posterior, modes[0].centre)

    def near(part: Any, delta: np.ndarray) -> np.ndarray:
        return part.own_near(delta) if isinstance(part, OwnParameters) else np.asarray(part.guess)

    simultaneous = isinstance(posterior, Simultaneous)
    guess = np.concatenate([posterior.prior.guess, posterior.errors.guess])
    starts = [_Start(mode, guess) for mode in (modes if simultaneous else modes[:1])]

    def add(delta: np.ndarray, given: dict[int, np.ndarray]) -> None:
        with suppress(np.linalg.LinAlgError):  # a start that fails costs the others nothing
            owns = [given[i] if i in given else near(p, delta) for i, p in enumerate(parts)]
            if (start := _start_at(posterior, delta, np.concatenate(owns))) is not None:
                starts.append(start)

    for mode in modes if len(modes) > len(starts) else ():
        add(delta_at(posterior, mode.centre), {})
    if isinstance(parts[1], NearlyNormal) and not simultaneous:
        for delta in modes_if_normal(posterior, parts[1]):
            add(delta, {})
    if len(posterior.errors.guess) and isinstance(posterior.prior, GaussianPrior):
        # Errors near a unit root, or heavy-tailed, can absorb a prior's conflict with the data.
        for delta in from_prior(posterior.prior, len(first)):
            add(delta, {})
    for index, part in enumerate(parts):
        with suppress(np.linalg.LinAlgError):
            for delta, own in part.joint_starts(first) if isinstance(part, OwnParameters) else ():
                add(delta, {index: own})
    return starts


def _start_at(posterior: Posterior, delta: np.ndarray, own: np.ndarray) -> _Start | None:
    free = approximation_at(_guessing(posterior, own), delta)
    return None if free is None else _Start(free, own)


def _guessing(posterior: Posterior, own: np.ndarray) -> Posterior:
    """The posterior with a funnel's normal approximation taken at the `hyper` in `own`."""
    prior: Any = posterior.prior
    if not len(prior.guess) or prior.funnel() is None:
        return posterior
    return posterior._replace(prior=prior._replace(guess=own[: len(prior.guess)]))


def _climbed(posterior: Posterior, starts: list[_Start], kept: int) -> Located:
    """The ends of climbs on the whole density; `kept` is as in `climb_from`."""
    # A funnel straightens the density only near the scale at which it was measured.
    funnel = posterior.prior.funnel() is not None
    groups = grouped(start.own[0] if funnel else None for start in starts)
    rounds = [_climbs(posterior, {i: starts[i] for i in group}, kept) for group in groups]
    target, found = rounds[0]
    if len(rounds) == 1 and (next(iter(found)) == 0 or target.coordinates is None):
        return Located(target, list(found.values()))

    # Again from the ends, in coordinates that suit the heaviest.
    ends = [(i, end, target) for target, found in rounds for i, end in found.items()]
    ends.sort(key=lambda each: (not each[1].maximum, -each[1].log_mass))
    if not kept:
        ends = ends[: len(heaviest([end for _, end, _ in ends], 0))]
    again = {}
    for i, end, target in ends:
        own, again[i] = end.centre[len(end.centre) - len(starts[i].own) :], starts[i]
        with suppress(np.linalg.LinAlgError):
            again[i] = _start_at(posterior, call(_delta, (), target, end.centre), own) or starts[i]
    # At another scale the funnel bends a maximum, so that it may no longer pass for one.
    target, found = _climbs(posterior, again, len(starts) if funnel else kept)
    maxima = {i for i, end, _ in ends if end.maximum and funnel}
    modes = [mode._replace(maximum=mode.maximum or i in maxima) for i, mode in found.items()]
    return Located(target, sorted(modes, key=lambda mode: (not mode.maximum, -mode.log_mass)))


def _climbs(
    posterior: Posterior, starts: dict[int, _Start], kept: int
) -> tuple[Target, dict[int, Mode]]:
    """A target whose coordinates suit the first start, and by the index of its start each mode."""
    given, indices = list(starts.values()), list(starts)
    guessing = _guessing(posterior, given[0].own)
    (_, coordinates), placed = _placed(guessing, [start.free for start in given])
    target, guesses = Target(Posterior(*posterior), coordinates), {}
    for place, mode in placed.items():
        own = given[place].own
        if coordinates is not None and coordinates.funnel is not None:
            mode = coordinates.funnel.inverse(mode, own[0])
        root = block_diagonal(mode.root, 0.3 * np.eye(len(own)))
        guesses[indices[place]] = Mode(np.append(mode.centre, own), root)
    return target, climb_from(_log_density, target, guesses, kept)


def _delta(target: Target, point: Array) -> Array:
    return target._split(point)[0]


def _placed(posterior: Posterior, modes: list[Mode]) -> tuple[Target, dict[int, Mode]]:
    """A target whose coordinates suit the first mode of φ, and by index the modes in them."""
    _, prior, _, limits = posterior = Posterior(*posterior)
    if limits is None and prior.funnel() is None:
        return Target(posterior, None), dict(enumerate(modes))
    coordinates, image = _coordinates(posterior, modes[0])
    placed = {0: modes[0].moved(image.centre, image.root)}
    if len(modes) > 1:  # before any funnel, which is the identity at the guess of `hyper`
        axes, origin = np.hstack([coordinates.loose, coordinates.tight]), coordinates.offset
        if limits is not None:
            axes, origin = limits.free(axes), limits.free(origin)
        frame = np.linalg.inv(axes).T
        for index, mode in enumerate(modes):
            shifted = mode._replace(centre=mode.centre - origin)
            for image in images(coordinates.bounds, frame, [shifted]):
                placed.setdefault(index, image)
    return Target(posterior, coordinates), placed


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
        found.append(mode.moved(centre, lower_root(root)))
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
