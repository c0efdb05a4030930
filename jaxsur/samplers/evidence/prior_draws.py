"""Draws from a prior that is normal given its hyperparameters, weighted for the restrictions.

The restricted combinations are drawn one after another, each given those before: an equality adds
its density to the weight, and an inequality its probability (the Geweke-Hajivassiliou-Keane
simulator). The mean weight is therefore the prior's mass on the restrictions, however small.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import split
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.priors.invariant import InvariantPrior
from jaxsur.posterior.protocols import CoefficientPrior
from jaxsur.posterior.system import Posterior
from jaxsur.runtime.chunks import chunk_size
from jaxsur.runtime.driver import Run
from jaxsur.runtime.memory import require_memory
from jaxsur.runtime.programs import call
from jaxsur.runtime.sample import Sample

_ROUNDING = 1e-10


class _Sequence(NamedTuple):
    """w = combinations · δ starts with `fixed`; its rest has rows · w ≥ floors."""

    combinations: np.ndarray
    fixed: np.ndarray
    rows: np.ndarray
    floors: np.ndarray

    @classmethod
    def stages(cls, limits: Constraints, first: np.ndarray) -> tuple["_Sequence", "_Sequence"]:
        """The restrictions that lie in the span of the orthonormal rows `first`, and the rest."""
        origin, basis = np.asarray(limits.origin), np.asarray(limits.basis)
        normals = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :].T
        rows, floors = limits.rows @ basis[:, limits.bounded].T, np.asarray(limits.floors)
        outside = np.eye(len(origin)) - first.T @ first
        rotation, singular, _ = np.linalg.svd(normals @ outside, full_matrices=False)
        normals, late_equalities = rotation.T @ normals, singular > _ROUNDING
        late = np.linalg.norm(rows @ outside, axis=1) > _ROUNDING
        return (
            cls.build(normals[~late_equalities], origin, rows[~late], floors[~late]),
            cls.build(normals[late_equalities], origin, rows[late], floors[late]),
        )

    @classmethod
    def build(
        cls, normals: np.ndarray, origin: np.ndarray, rows: np.ndarray, floors: np.ndarray
    ) -> "_Sequence":
        """For normals · δ = normals · origin, and rows · δ ≥ floors."""
        from scipy.linalg import qr

        if not rows.size:
            return cls(normals, normals @ origin, np.zeros((0, 0)), np.zeros(0))
        _, triangle, order = qr(rows.T, mode="economic", pivoting=True)
        chosen = rows[order[: np.count_nonzero(np.abs(np.diag(triangle)) > _ROUNDING)]]
        multiples = np.linalg.lstsq(chosen.T, rows.T, rcond=None)[0].T
        multiples[np.abs(multiples) < _ROUNDING] = 0
        return cls(np.vstack([normals, chosen]), normals @ origin, multiples, floors)

    def condition(
        self, mean: np.ndarray, root: np.ndarray, z: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Normals z (draws, any) moved so that mean + root · z is allowed, and log weights."""
        if not len(self.combinations):
            return z, np.zeros(len(z))
        directions, upper = np.linalg.qr((self.combinations @ root).swapaxes(1, 2))
        signs = np.sign(np.diagonal(upper, axis1=1, axis2=2))
        directions, upper = directions * signs[:, None], upper * signs[..., None]
        centres, equalities = mean @ self.combinations.T, len(self.fixed)
        w, u = np.zeros((2, len(z), len(self.combinations)))
        log_weights = np.zeros(len(z))
        last = np.array([np.flatnonzero(row)[-1] for row in self.rows]) + equalities
        for i in range(len(self.combinations)):
            centre, sd = centres[:, i] + (upper[:, :i, i] * u[:, :i]).sum(1), upper[:, i, i]
            if i < equalities:
                u[:, i] = (self.fixed[i] - centre) / sd
                log_weights -= u[:, i] ** 2 / 2 + np.log(sd * math.sqrt(2 * math.pi))
            else:
                rows = self.rows[last == i]
                slopes = rows[:, i - equalities]
                edges = (self.floors[last == i] - w[:, equalities:] @ rows.T) / slopes
                low = edges[:, slopes > 0].max(1, initial=-np.inf)
                high = edges[:, slopes < 0].min(1, initial=np.inf)
                u[:, i], log_mass = _between((low - centre) / sd, (high - centre) / sd, rng)
                log_weights += log_mass
            w[:, i] = centre + sd * u[:, i]
        change = u[..., None] - directions.swapaxes(1, 2) @ z[..., None]
        return z + (directions @ change)[..., 0], log_weights


def _between(
    low: np.ndarray, high: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Standard normals within bounds, and the log probability of those: -inf if they cross."""
    from scipy.special import log_ndtr, ndtri_exp

    flipped = low + high > 0  # the left tail keeps its precision
    left, right = np.where(flipped, -high, low), np.where(flipped, -low, high)
    log_right = log_ndtr(right)
    share = -np.expm1(np.minimum(log_ndtr(left) - log_right, 0))
    value = ndtri_exp(log_right + np.log1p(-share * rng.random(len(low))))
    return np.where(flipped, -value, value), log_right + np.log(share)


def _normals(size: int, key: Array, prior: CoefficientPrior) -> Any:
    return jax.vmap(prior.draw_normal)(split(key, size))


def _rest(size: int, key: Array, prior: InvariantPrior, delta: Array) -> Any:
    return jax.vmap(prior.draw_rest)(split(key, size), delta)


def _restricted(
    sequence: _Sequence | None, mean: np.ndarray, root: np.ndarray, count: int, rng: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of N(mean, root · root') that obey the restrictions, and their log weights."""
    z, log_weights = rng.standard_normal((count, root.shape[2])), np.zeros(count)
    if sequence is not None:
        z, log_weights = sequence.condition(mean, root, z, rng)
    return mean + (root @ z[..., None])[..., 0], log_weights


def sample(posterior: Posterior, run: Run) -> Sample:
    """Draws of "delta" and the hyperparameters; `NotImplementedError` for another kind of prior."""
    prior, limits = posterior.prior, posterior.constraints
    rng = np.random.default_rng(run.key(3))
    # This prior is normal in two stages: Γ, and then the other coefficients given Γ.
    staged = prior if isinstance(prior, InvariantPrior) else None
    span = np.eye(len(posterior.units.centre)) if staged is None else staged.anchors
    first, second = (None, None) if limits is None else _Sequence.stages(limits, span)
    size = 1 if prior.normal else 8 * chunk_size(len(posterior.units.centre) ** 2 + 512)
    parts: list[dict[str, np.ndarray]] = []
    done = 0
    while done < run.draws:
        mean, root, values = call(_normals, (size,), run.key(4, len(parts)), prior)
        count = chunk_size(root.shape[2]) if prior.normal else size
        with np.errstate(all="ignore"):  # callers check the weights and the draws
            delta, log_weights = _restricted(first, mean, root, count, rng)
            if staged is not None:
                root, cut = call(_rest, (size,), run.key(9, len(parts)), staged, delta)
                delta, later = _restricted(second, delta, root, count, rng)
                log_weights = log_weights + cut + later
            if limits is not None:  # rounding grows with the prior's variance
                origin, basis = np.asarray(limits.origin), np.asarray(limits.basis)
                delta = origin + (delta - origin) @ basis @ basis.T
        values = {k: np.broadcast_to(v, (count, *v.shape[1:])) for k, v in values.items()}
        parts.append({"delta": delta, "log_weight": log_weights, **values})
        if not done:
            require_memory(run.draws, 3 * sum(v[0].nbytes for v in parts[0].values()))
        done += count
    joined = {k: np.concatenate([part[k] for part in parts])[: run.draws] for k in parts[0]}
    log_weights = joined.pop("log_weight")
    return Sample({k: v for k, v in joined.items() if k[0] != "_"}, log_weights)
