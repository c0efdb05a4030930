"""Regressors that every equation has, whose coefficients integrate out under a flat prior.

Let the orthonormal Z span them, and write δ_j = B_j φ_j + A_j γ_j, where Q_j A_j = Z and
Z'Q_j B_j = 0. Then φ has the posterior of a system with Z projected out, and one degree of freedom
fewer for each column of Z. Given Ω, each row of (γ_1, ..., γ_m) is N(Z'e, Ω), whatever φ is. If all
regressors are shared, no φ is left and the posterior is in closed form (Tiao and Zellner 1964).
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import split
from jaxsur.kernels._small import dot_first, outer_last
from jaxsur.kernels._variates import normal
from jaxsur.posterior.errors.normal import NormalErrors, log_wishart_integral
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.standardise import Units
from jaxsur.posterior.system import Posterior
from jaxsur.posterior.target import Parts, Target
from jaxsur.runtime.batches import grouped

_SAME = 1e-12  # the squared sines of the angles between a direction and each equation's regressors


class Reduced(NamedTuple):
    """A target whose point is φ. Its density has the integral of the whole posterior's."""

    own: Posterior  # of φ
    units: Units  # of φ and then of γ - Z'e, by equation

    def log_density(self, point: Array) -> tuple[Array, Parts]:
        return Target(self.own, None).log_density(point)

    def is_singular(self, parts: Parts, value: Array) -> Array:
        return jnp.isnan(value)

    def complete(self, key: Array, parts: Parts, weighted: bool) -> dict[str, Array]:
        errors, (omega_key, shared_key) = self.own.errors, split(key, 2)
        assert isinstance(errors, NormalErrors)
        omega_root, weight = errors.omega_root(omega_key, parts.reused, weighted)
        return with_shared(shared_key, self.units, parts.delta, omega_root) | weight


def with_shared(key: Array, units: Units, own: Array, omega_root: Array) -> dict[str, Array]:
    """β and Ω from φ (any, draws) and a root of Ω (m, m, draws). `units` may expect no γ."""
    m, _, size = omega_root.shape
    if count := (len(units.centre) - len(own)) // m:
        z = normal(key, (count, m, size), own.dtype)
        shared = dot_first(omega_root.swapaxes(0, 1)[:, :, None], z.swapaxes(0, 1)[:, None])
        own = jnp.concatenate([own, shared.reshape(m * count, size)])
    return {"beta": units.beta(own), "omega": units.omega(outer_last(omega_root))}


def integrated_out(posterior: Posterior, most_own: float = math.inf) -> Reduced | None:
    """None if nothing integrates out, or if φ would have more than `most_own` elements."""
    return each_integrated_out([posterior], most_own)[0]


def each_integrated_out(
    posteriors: Sequence[Any], most_own: float = math.inf
) -> list[Reduced | None]:
    """`integrated_out` of each posterior. Those with the same layout are reduced together."""
    results: list[Reduced | None] = [None] * len(posteriors)
    flat = [i for i, each in enumerate(posteriors) if _is_flat_and_normal(each)]
    slots = [posteriors[i].errors.slots for i in flat]
    for group in grouped((each.shape, each.tobytes()) for each in slots):
        members, (m, width) = np.array(flat)[group], slots[group[0]].shape
        used = slots[group[0]][:, :-1] < len(posteriors[members[0]].units.centre)
        gram = np.array([posteriors[i].errors.gram for i in members])
        # Q_j · white_j is orthonormal, as Q_j is not on a part of the rows.
        squares = np.einsum("sjajb->sjab", gram)[..., :-1, :-1] + ~used[:, None] * np.eye(width - 1)
        white = np.linalg.inv(np.linalg.cholesky(squares)).mT
        cosines = white[:, :1].mT @ gram[:, 0, :-1, :, :-1].swapaxes(1, 2) @ white
        sines, directions = np.linalg.eigh(m * np.eye(width - 1) - (cosines @ cosines.mT).sum(1))
        counts = np.count_nonzero(sines < _SAME, axis=1)
        for count in set(counts.tolist()) - {0}:
            if used.sum() - m * count > most_own:
                continue
            alike = counts == count
            span = directions[alike, :, :count]
            shared = cosines[alike].mT @ _basis(span @ span.mT)[:, None, :, :count]
            wholes = [posteriors[i] for i in members[alike]]
            reduced = _reduced(wholes, gram[alike], used, white[alike], shared)
            for i, each in zip(members[alike], reduced, strict=True):
                results[i] = each
    return results


def _is_flat_and_normal(posterior: Any) -> bool:
    if type(posterior) is not Posterior:
        return False
    errors, prior, units, limits = posterior
    flat = isinstance(prior, GaussianPrior) and not prior.precision.any()
    return flat and isinstance(errors, NormalErrors) and limits is None and len(units.centre) > 0


def _reduced(
    posteriors: list[Any], gram: np.ndarray, used: np.ndarray, white: np.ndarray, shared: np.ndarray
) -> Iterator[Reduced]:
    """From A_j in the whitened columns, (data sets, m, p, count). `used` (m, p) masks padding."""
    sets, m, p, count = shared.shape
    own = _basis(used[:, None] * np.eye(p) - shared @ shared.mT)[..., : p - count]
    shared, own, kept = white @ shared, white @ own, used[:, count:]
    fitted = shared[:, 0].mT @ gram[:, 0, :p, :, p]  # Z'e

    width = p + 1 - count
    change = np.zeros((sets, m, p + 1, width))
    change[..., :p, :-1], change[..., p, -1] = own, 1
    for _ in range(2):
        gram = (change.mT @ gram.reshape(sets, m, p + 1, -1)).reshape(sets, m * width, -1).mT
    gram = gram.reshape(sets, m, width, m, width).copy()
    gram[:, :, -1, :, -1] -= fitted.mT @ fitted
    constants = np.log(white.diagonal(0, 2, 3)).sum((1, 2)) + m * count / 2 * math.log(2 * math.pi)

    k = int(kept.sum())
    columns = [_block_diagonal(own)[..., kept.ravel()], _block_diagonal(shared)]
    transforms = np.array([each.units.transform for each in posteriors])
    transforms = transforms @ np.concatenate(columns, -1)[:, used.ravel()]
    shifts = np.vecdot(transforms[..., k:], fitted.mT.reshape(sets, 1, -1))

    positions = np.flatnonzero(np.column_stack([kept, np.zeros(m, bool)]))
    layout = NormalErrors.from_gram(gram[0], 0.0, positions, 0.0)
    flat = GaussianPrior.build(np.zeros(k), np.zeros(k))
    unchanged = Units(np.zeros(k), np.eye(k), np.ones(m))
    for i, (errors, prior, units, _) in enumerate(posteriors):
        df = errors.df - count
        constant = errors.log_constant + constants[i]
        constant += log_wishart_integral(df, m) - log_wishart_integral(errors.df, m)
        own_errors = layout._replace(gram=gram[i], df=df, log_constant=constant)
        yield Reduced(
            Posterior(own_errors, flat._replace(log_constant=prior.log_constant), unchanged),
            Units(units.centre + shifts[i], transforms[i], units.scale),
        )


def _basis(projector: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span a projector (..., p, p), and then columns of zeros.

    Gram and Schmidt's, since eigenvectors would turn with every rounding error, and so would draws.
    """
    columns, p = np.zeros_like(projector), projector.shape[-1]
    for i in range(p):
        rest = projector[..., i] - np.vecdot(columns[..., :i], columns[..., None, i, :i])
        pivot = rest[..., i, None]
        columns[..., i] = rest / np.sqrt(np.where(pivot > 0.3 / p, pivot, np.inf))
    order = np.argsort(~columns.any(-2, keepdims=True), stable=True)
    return np.take_along_axis(columns, order, -1)


def _block_diagonal(blocks: np.ndarray) -> np.ndarray:
    sets, m, rows, columns = blocks.shape
    spread = np.eye(m)[:, None, :, None] * blocks[:, :, :, None]
    return spread.reshape(sets, m * rows, m * columns)
