"""The concentrated likelihood of simultaneous equations, maximised from many points at once."""

from typing import NamedTuple

import numpy as np

from jaxsur.classical.least_squares import LinearSystem

_STEPS = 200
_HALVINGS = 40
_DECREMENT = 1e-11  # twice the gain in log likelihood that a Newton step promises
_FLAT = 1e-8  # a curvature, where least squares has about one
_DEPENDENT = 1e-7  # the share of an equation's residuals that the others leave unexplained
_HESSIAN_VALUES = 2**21  # in the Hessians that are held at once


class Maxima(NamedTuple):
    delta: np.ndarray  # (starts, K)
    value: np.ndarray  # (starts,)
    settled: np.ndarray  # whether the climb converged
    strict: np.ndarray  # whether to a strict local maximum, rather than along a ridge
    steps: np.ndarray


class Concentrated(NamedTuple):
    """constant + n log |det Γ| - n/2 log det U'U, with Γ = base + slopes · δ."""

    system: LinearSystem
    base: np.ndarray  # (m, m)
    slopes: np.ndarray  # (m, m, K)
    n: int
    constant: float

    def value(self, delta: np.ndarray) -> np.ndarray:
        """For δ (points, K); -inf where Γ or U'U is singular."""
        gamma, u = self._matrices(delta)
        pivots = np.abs(np.einsum("pii->pi", np.linalg.qr(u, mode="r")))
        # Where two equations coincide, both determinants vanish and their ratio is rounding.
        pivots = np.where(pivots > _DEPENDENT * np.linalg.norm(u, axis=1), pivots, np.inf)
        value = np.linalg.slogdet(gamma)[1] - np.log(pivots).sum(axis=1)
        return np.asarray(self.constant + self.n * value)

    def maximise(self, starts: np.ndarray, basis: np.ndarray) -> Maxima:
        """Climb from each start, within the span of an orthonormal basis (K, d)."""
        blocks = min(len(starts), 1 + starts.size * starts.shape[1] // _HESSIAN_VALUES)
        parts = [self._climb_twice(part, basis) for part in np.array_split(starts, blocks)]
        return Maxima(*map(np.concatenate, zip(*parts, strict=True)))

    def _matrices(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.base + np.tensordot(delta, self.slopes, (1, 2)), self.system.residuals(delta)

    def _derivatives(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and minus the Hessian."""
        (gamma, u), own, size = self._matrices(delta), self.system.own, delta.shape[1]
        q, r = np.linalg.qr(u)
        inverse, cross = np.linalg.inv(r), self.system.x.T @ q
        precision = (inverse @ inverse.mT)[:, own[:, None], own]
        loadings = (cross @ inverse.mT)[:, :, own]
        changes = np.tensordot(np.linalg.inv(gamma), self.slopes, 1)
        gradient = np.einsum("pkk->pk", loadings) + np.einsum("piik->pk", changes)
        hessian = precision * (self.system.gram - cross @ cross.mT) - loadings * loadings.mT
        shape = len(delta), -1, size
        hessian += changes.reshape(shape).mT @ changes.swapaxes(1, 2).reshape(shape)
        return self.n * gradient, self.n * hessian

    def _climb_twice(self, starts: np.ndarray, basis: np.ndarray) -> Maxima:
        """A ridge that rises to infinity goes on rising from the opposite infinity, because the
        likelihood ignores an equation's scale and sign. So a divergent climb resumes from there.
        """
        found = self._climb(starts, basis)
        if (diverged := np.flatnonzero(~found.strict)).size:
            away = found.delta[diverged] - starts[diverged]
            away /= np.maximum(np.linalg.norm(away, axis=1) / (30 * np.sqrt(self.n)), 1)[:, None]
            again = self._climb(starts[diverged] - away, basis)
            better = again.value > found.value[diverged]
            for first, second in zip(found, again, strict=True):
                first[diverged[better]] = second[better]
        return found

    def _climb(self, starts: np.ndarray, basis: np.ndarray) -> Maxima:
        """Newton's method with a line search; negative curvatures count as positive."""
        delta, value, count = starts.copy(), self.value(starts), len(starts)
        settled = ~np.isfinite(value) | (basis.size == 0)
        strict, steps = settled & np.isfinite(value), np.zeros(count, int)
        active = np.flatnonzero(~settled)
        for _ in range(_STEPS):
            if not active.size:
                break
            gradient, hessian = self._derivatives(delta[active])
            curvatures, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
            slope = np.einsum("pd,pde->pe", gradient @ basis, vectors)
            move = slope / np.maximum(np.abs(curvatures), _FLAT)
            decrement = np.sum(move * slope, axis=1)
            step = np.einsum("pde,pe->pd", vectors, move) @ basis.T
            # A trust region: a long step could skip a maximum, or lose all its digits.
            radius = np.sqrt(self.n) + np.linalg.norm(delta[active], axis=1)
            step *= (radius / np.maximum(np.linalg.norm(step, axis=1), radius))[:, None]
            waiting = np.ones(len(active), bool)
            for halving in range(_HALVINGS):
                rows = active[waiting]
                trial = delta[rows] + step[waiting] / 2**halving
                reached = self.value(trial)
                better = reached >= value[rows] - 1e-12 * self.n
                delta[rows[better]], value[rows[better]] = trial[better], reached[better]
                waiting[waiting] = ~better
                if not waiting.any():
                    break
            steps[active] += 1
            settled[active] = decrement < 1e-6
            strict[active] = settled[active] & (curvatures[:, 0] > _FLAT)
            active = active[(decrement > _DECREMENT) & ~waiting]
        return Maxima(delta, value, settled, strict, steps)
