"""An importance function: a mixture of t densities, fitted to weighted draws by EM.

After Hoogerheide, Opschoor and van Dijk (2012), with tempering where the weights collapse.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log, open_uniform
from jaxsur.kernels._small import dot_first, sum_first
from jaxsur.kernels._variates import gamma_candidate, log_mean_acceptance
from jaxsur.posterior.modes import Mode
from jaxsur.posterior.standardise import Arrays
from jaxsur.posterior.system import lower_root
from jaxsur.runtime.weights import normalised, tempered
from jaxsur.samplers.proposals.student import log_t_constant, shrunk_moments

SLOTS = 10
GUARDS = 2  # slots for the heavy-tailed components that EM leaves alone
_GUARD_SHARES = (0.04, 0.01)
_SCOUT_WIDTH = 10.0
_EM_STEPS = 3
_NEGLIGIBLE = 1e-3
_LEAST_SHARE = 0.01
_RESTORED_SHARE = 0.02  # of a mode's first component, when it is put back
_LEAST_ESS = 10  # from which a component is moved
# In standard errors of least squares. Rounding moves a log density by about 1e-16 times its square.
_FARTHEST = 1e6


class Component(NamedTuple):
    share: float
    centre: np.ndarray
    root: np.ndarray  # of the scale matrix, lower triangular
    df: float


# (component, points, weights, closeness) -> the component after a step of EM
Update = Callable[[Component, np.ndarray, np.ndarray, np.ndarray | float], Component]


class Mixture(NamedTuple):
    """C slots, of which the spare ones have no share, so that one program serves every fit."""

    edges: Arrays  # (C + 1,): cumulative shares
    centres: Arrays  # (C, d)
    roots: Arrays  # (C, d, d)
    whiteners: Arrays  # (C, d, d)
    dfs: Arrays  # (C,)
    log_constants: Arrays  # (C,): each one's log share and normalising constant
    log_acceptances: Arrays  # (C,): of the gamma candidates

    @classmethod
    def build(cls, components: Sequence[Component], slots: int = 0) -> "Mixture":
        spare = [components[0]._replace(share=0.0)] * (slots - len(components))
        shares, centres, roots, dfs = (
            np.array(field, float) for field in zip(*components, *spare, strict=True)
        )
        edges = np.append(0, np.cumsum(shares))
        with np.errstate(divide="ignore"):
            constants = np.log(shares / edges[-1]) - np.log(np.einsum("cii->ci", roots)).sum(1)
        constants += [log_t_constant(df, centres.shape[1]) for df in dfs]
        acceptances = np.array([log_mean_acceptance(df / 2) for df in dfs])
        whiteners = np.linalg.inv(roots)
        return cls(edges / edges[-1], centres, roots, whiteners, dfs, constants, acceptances)

    @property
    def normals(self) -> int:
        """How many standard normals one draw takes."""
        return self.centres.shape[1] + 1

    @property
    def reaches_far(self) -> bool:
        return True

    def draw(self, key: Array, z: Array) -> tuple[Array, Array]:
        """As `StudentT.draw`. A draw too remote to evaluate is given no weight."""
        slots, d = self.centres.shape
        u = open_uniform(key, z.shape[1:], z.dtype)
        chosen = ((self.edges[:-1, None] < u) & (u <= self.edges[1:, None])).astype(z.dtype)
        own = jnp.vstack([self.dfs, self.log_acceptances, self.centres.T]) @ chosen
        half_chi_square, log_acceptance = gamma_candidate(z[d], own[0] / 2)
        stretch = own[0] / (2 * half_chi_square)
        remote = stretch > _FARTHEST**2
        steps = (self.roots.reshape(-1, d) @ z[:d]).reshape(slots, d, -1)
        length = jnp.sqrt(jnp.where(remote, 1, stretch))
        points = own[2:] + dot_first(steps, chosen[:, None]) * length
        white = (self.whiteners.reshape(-1, d) @ points).reshape(slots, d, -1)
        white -= (self.whiteners * self.centres[:, None]).sum(2)[..., None]
        dfs = self.dfs[:, None]
        parts = self.log_constants[:, None] - (dfs + d) / 2 * log(
            1 + sum_first(white.swapaxes(0, 1) ** 2) / dfs
        )
        top = parts.max(0)
        log_density = top + log(sum_first(jnp.exp(parts - top))) - log_acceptance + own[1]
        remote |= sum_first(points**2) > _FARTHEST**2
        return points, jnp.where(remote, jnp.inf, log_density)

    def refit(self, points: np.ndarray, log_weights: np.ndarray) -> "Mixture":
        """A lone component takes the draws' mean and covariance; `guarded` ones are moved by EM."""
        used, slots = self.components(), len(self.dfs)
        if slots == 1:
            weights = tempered(log_weights, least=5 * len(points) + 20)
            return self.build([moments(used[0], points, weights, 1.0)])
        return self.build(refit(used, points, log_weights, moments, SLOTS), slots)

    def components(self) -> list[Component]:
        """Those that have a share."""
        slots = map(Component, np.diff(self.edges), self.centres, self.roots, self.dfs)
        return [each for each in slots if each.share > 0]

    def parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In NumPy: the log density, and each component's responsibility and 1 + radius² / df."""
        slots, d = self.centres.shape
        white = (self.whiteners.reshape(-1, d) @ points).reshape(slots, d, -1)
        white -= self.whiteners @ self.centres[..., None]
        bases = 1 + np.einsum("ckn,ckn->cn", white, white) / self.dfs[:, None]
        parts = self.log_constants[:, None] - (self.dfs[:, None] + d) / 2 * np.log(bases)
        top = parts.max(0)
        parts = np.exp(np.maximum(parts - top, -200))
        total = parts.sum(0)
        return top + np.log(total), parts / total, bases


class AnchoredMixture(NamedTuple):
    """A `Mixture` whose refits never lose a mode, and stay precise in tens of dimensions."""

    mixture: Mixture
    anchors: Mixture  # the first component of each mode, which is never moved

    @classmethod
    def build(cls, modes: Sequence[Mode], df: float, tail: float) -> "AnchoredMixture":
        """Half of the first draws are shared equally, since Laplace's masses may be far off."""
        anchors = laplace_mixture(modes, df)
        components = [
            each._replace(share=share + 1 / len(modes))
            for each, share in zip(anchors.components(), laplace_shares(modes), strict=True)
        ]
        slots = max(SLOTS, GUARDS + 2 * len(modes))
        return cls(Mixture.build(guarded(components, tail, caution=3), slots), anchors)

    @property
    def normals(self) -> int:
        return self.mixture.normals

    @property
    def reaches_far(self) -> bool:
        return True

    def draw(self, key: Array, z: Array) -> tuple[Array, Array]:
        return self.mixture.draw(key, z)

    def refit(self, points: np.ndarray, log_weights: np.ndarray) -> "AnchoredMixture":
        """EM, after which a mode that the mixture has all but left gets its anchor back."""
        slots, anchors = len(self.mixture.dfs), self.anchors.components()
        moved = refit(self.mixture.components(), points, log_weights, _shrunk, slots - len(anchors))
        densities = Mixture.build(moved).parts(self.anchors.centres.T)[0]
        peaks = self.anchors.log_constants - np.log(np.diff(self.anchors.edges))
        restored = [
            anchor._replace(share=_RESTORED_SHARE)
            for anchor, gap in zip(anchors, densities - peaks, strict=True)
            if gap < math.log(_NEGLIGIBLE)
        ]
        free = sorted(moved[GUARDS:], key=lambda each: -each.share)
        free = free[: slots - GUARDS - len(restored)] + restored
        return self._replace(mixture=Mixture.build(guarded(free, moved[0].df), slots))


def laplace_shares(modes: Sequence[Mode]) -> np.ndarray:
    """Each mode's share of the mass, by Laplace's approximation."""
    return normalised(np.array([mode.log_mass for mode in modes]))


def laplace_mixture(modes: Sequence[Mode], df: float) -> Mixture:
    """A t at each mode, with about its mass. The responsibilities divide the space among them."""
    shares = np.maximum(laplace_shares(modes), _NEGLIGIBLE)
    pairs = zip(shares, modes, strict=True)
    return Mixture.build([Component(share, mode.centre, mode.root, df) for share, mode in pairs])


def at_modes(modes: Sequence[Mode], tail: float) -> Mixture:
    """A first mixture: a t at each mode, and guards with `tail` degrees of freedom."""
    df = max(8.0, 2 * len(modes[0].centre))
    components = [Component(1.0, mode.centre, mode.root, df) for mode in modes[: SLOTS - GUARDS]]
    return Mixture.build(guarded(components, tail, caution=5), SLOTS)


def guarded(components: Sequence[Component], tail: float, caution: float = 1.0) -> list[Component]:
    """Add two components with the posterior's tail: one over all the others, one far beyond."""
    shares = np.array([each.share for each in components])
    shares /= shares.sum()
    centre = shares @ np.array([each.centre for each in components])
    columns = [
        math.sqrt(share) * np.column_stack([each.root, each.centre - centre])
        for share, each in zip(shares, components, strict=True)
    ]
    root = lower_root(np.hstack(columns))
    near, far = caution * np.array(_GUARD_SHARES)
    return [
        Component(near, centre, 1.3 * root, tail),
        Component(far, centre, _SCOUT_WIDTH * root, tail),
        *(
            each._replace(share=(1 - near - far) * share)
            for share, each in zip(shares, components, strict=True)
        ),
    ]


def refit(
    components: Sequence[Component],
    points: np.ndarray,
    log_weights: np.ndarray,
    update: Update,
    most: int,
) -> list[Component]:
    """Improve `guarded` components from their weighted draws (d, draws), and add up to two."""
    d, live, tail = len(points), log_weights > -np.inf, float(components[0].df)
    # In the first component's coordinates, the cross-products below are well conditioned.
    origin, frame = components[0].centre, components[0].root
    inverse = np.linalg.inv(frame)
    points = inverse @ (points[:, live] - origin[:, None])
    components = [
        each._replace(centre=inverse @ (each.centre - origin), root=np.tril(inverse @ each.root))
        for each in components
    ]
    weights = tempered(log_weights[live], least=30 * d + 100)
    ess = 1 / (weights @ weights)
    log_target = np.log(weights + 1e-300) + Mixture.build(components).parts(points)[0]
    components = guarded(components[GUARDS:], tail)
    for turn in range(3):
        free = components[GUARDS:]
        if turn:
            if len(components) >= most or ess < len(free) * (10 + d * (d + 3)):
                break
            # The new component starts where the mixture falls furthest short of the target.
            shortfall = log_target - Mixture.build(components).parts(points)[0]
            count = min(max(len(weights) // 50, 5 * d), len(weights))
            worst = np.argpartition(shortfall, -count)[-count:]
            df = tail if len(free) == 1 and tail < 3 else max(6.0, d)
            seed = Component(0.1, points[:, shortfall.argmax()], np.eye(d) / 2, df)
            mass = np.sqrt(weights[worst] + 1e-300)
            free = [*free, moments(seed, points[:, worst], mass / mass.sum(), 1.0)]
            components = guarded(free, tail)
        for _ in range(_EM_STEPS):
            components = _step(components, points, weights, update)
    return [
        each._replace(centre=origin + frame @ each.centre, root=frame @ each.root)
        for each in components
    ]


def _step(
    components: Sequence[Component], points: np.ndarray, weights: np.ndarray, update: Update
) -> list[Component]:
    _, responsibilities, bases = Mixture.build(components).parts(points)
    masses = responsibilities[GUARDS:] * weights
    shares = masses.sum(1) / masses.sum()
    updated = [
        update(each, points, mass / mass.sum(), 1 / base)._replace(share=max(share, _LEAST_SHARE))
        for each, share, mass, base in zip(
            components[GUARDS:], shares, masses, bases[GUARDS:], strict=True
        )
        if share > _NEGLIGIBLE
    ]
    return guarded(updated, float(components[0].df))


def _shrunk(
    old: Component, points: np.ndarray, weights: np.ndarray, closeness: np.ndarray | float
) -> Component:
    """An EM step for one t, which goes only as far as the draws show beyond their noise."""
    if weights @ weights > 1 / _LEAST_ESS:
        return old
    near = weights > 1e-6 / len(weights)
    white = np.linalg.inv(old.root) @ (points[:, near] - old.centre[:, None])
    shift, shape = shrunk_moments(white, (weights * closeness)[near])
    return old._replace(centre=old.centre + old.root @ shift, root=old.root @ shape)


def moments(
    old: Component, points: np.ndarray, weights: np.ndarray, closeness: np.ndarray | float
) -> Component:
    """An EM step for one t. The old values count for some draws, so a few cannot collapse it."""
    d = len(points)
    trust = 1 / (1 + (d + 3) * (weights @ weights))
    weights = weights * closeness
    weights = trust * weights / weights.sum()
    centre = points @ weights + (1 - trust) * old.centre
    centred = points - centre[:, None]
    former = np.column_stack([old.root, old.centre - centre])
    scale = (centred * weights) @ centred.T + (1 - trust) * former @ former.T
    try:
        return old._replace(centre=centre, root=np.linalg.cholesky(scale))
    except np.linalg.LinAlgError:  # draws so remote that the scale is singular to rounding
        return old
