"""Chib and Greenberg's (1995) hierarchical prior, as a normal mixture over one or two variances.

A normal vector whose precision has a Wishart prior is a multivariate t, and so a normal whose
covariance is known up to an inverse gamma scalar. Both of their variants are therefore

    β = A0 β0 + N(0, s0 C0),    β0 = A1 μ + N(0, s1 C1),    μ ~ N(μ0, M0).

Whitened by C0 and rotated, the k pooled coefficients split into two independent parts:

    contrasts = N(0, s0 I), in the k - q directions that no β0 can explain;
    common = e + eta_loadings ∘ η + loadings ξ, with e ~ N(0, s0 I), η ~ N(0, s1 I), ξ ~ N(0, I).

Nothing here subtracts two terms of order 1 / s0, so s0 may be tiny.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._dense import cholesky, normal_from_precision, one_at_a_time, solve_lower
from jaxsur.kernels._elementary import log, open_uniform, split
from jaxsur.kernels._small import (
    cholesky_last,
    diagonal_last,
    dot_first,
    solve_lower_last,
    sum_first,
)
from jaxsur.kernels._truncated import truncated_normal_sweep
from jaxsur.kernels._variates import gamma, normal
from jaxsur.posterior.conditional import Conditional
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.standardise import trailing

_LATTICE = 32  # scalings that one move chooses among
_SPACING = 0.1  # their mean distance, in log standard deviations
_RANK_TOLERANCE = 1e-13
_SEPARATE = 2.0  # the least distance between two starts of log s0
_FAR = 3.0  # standard errors from the pooled value, beyond which an equation may draw it away
_LEAST_FAVOURED = 4  # equations that may each get a start; more, while the starts hold so many
_FAVOURED_VALUES = 512
_FAVOUR = 1e4  # the weight of a favoured equation in the pooled value


class Affine(NamedTuple):
    """x ↦ offset + matrix · x."""

    matrix: Any
    offset: Any

    def __call__(self, x: Any) -> Any:
        return trailing(self.offset, x) + self.matrix @ x

    def after(self, inner: "Affine") -> "Affine":
        return Affine(self.matrix @ inner.matrix, self(inner.offset))


class Frame(NamedTuple):
    """Coordinates z of the allowed δ, with |contrasts|² = Σ eigenvalues z² + minimum.

    1 / s0 then enters on the diagonal alone, where its size costs a Cholesky factor no accuracy.
    """

    delta: Affine  # from z
    inverse: Affine  # z, from δ
    common: Affine  # from z
    eigenvalues: Any  # (free,)
    minimum: Any
    precision: Any  # of the coefficients that are not pooled
    shift: Any
    bounded: Affine | None  # from z: the free elements that the inequalities concern


class UpperStages(NamedTuple):
    scales: Array  # s0, and s1 unless it is fixed at one
    upper: Array  # η, then ξ


class HierarchicalPrior(NamedTuple):
    contrasts: Affine  # from δ
    common: Affine  # from δ
    other: Affine  # from δ: the coefficients that are not pooled, as standard normals
    root: Affine  # δ, from those three stacked
    eta_loadings: Any  # (q,)
    loadings: Any  # (q, r); r is zero if μ is fixed
    shapes: Any  # of the inverse gamma priors on the scales, (1,) or (2,)
    rates: Any
    constant: Any  # of the log density
    guess: Any
    reported: dict[str, Affine]  # "beta0" and "mu" from η and ξ, and "tau2" from the scales
    frame: Frame
    equations: Any  # (K,): that of each coefficient

    @classmethod
    def build(
        cls,
        parts: tuple[Affine, Affine, Affine],
        eta_loadings: np.ndarray,
        loadings: np.ndarray,
        gammas: list[tuple[float, float]],
        reported: dict[str, Affine],
        equations: np.ndarray,
    ) -> "HierarchicalPrior":
        """From `contrasts`, `common` and `other`, and each scale's shape and rate."""
        matrix, offset = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        inverse = np.linalg.inv(matrix)
        constant = np.linalg.slogdet(matrix)[1] - len(matrix) * math.log(2 * math.pi) / 2
        constant += sum(a * math.log(b) - math.lgamma(a) for a, b in gammas)
        shapes, rates = np.array(gammas).T
        guess = np.log(rates / shapes)
        guess[0] = _modal_log_scales(parts[0], *gammas[0])[0]
        root = Affine(inverse, -inverse @ offset)
        stages = *parts, root, eta_loadings, loadings, shapes, rates
        return cls(*stages, constant, guess, reported, _frame(*parts, None), equations)

    def within(self, constraints: Constraints | None) -> "HierarchicalPrior":
        """In NumPy: the same prior, ready to `step` under these restrictions."""
        return self._replace(frame=_frame(self.contrasts, self.common, self.other, constraints))

    @property
    def normal(self) -> bool:
        return False

    def _variances(self, scales: Any) -> Any:
        """Var(common | ξ) = s0 + s1 eta_loadings²."""
        squares = trailing(self.eta_loadings**2, scales)
        return scales[0] + (scales[1] * squares if len(scales) > 1 else squares)

    def _covariance(self, scales: Array) -> Array:
        variances = self._variances(scales)
        own = trailing(np.eye(len(variances)), variances) * variances  # type: ignore[arg-type]
        return own + trailing(self.loadings @ self.loadings.T, variances)

    def _solve(self, scales: Array, common: Array) -> tuple[Array, Array]:
        """The precision of `common` times a value, and the log determinant of its covariance."""
        if not self.loadings.size:
            variances = self._variances(scales)
            return common / variances, sum_first(log(variances))
        covariance = self._covariance(scales)
        if common.ndim == 1:
            lower = cholesky(covariance)
            solved = solve_lower(lower, solve_lower(lower, common), transpose=True)
        else:
            lower = cholesky_last(covariance)
            # Reversing both axes of the transpose makes it lower triangular again.
            flipped = lower.swapaxes(0, 1)[::-1, ::-1]
            solved = solve_lower_last(solve_lower_last(common[None, ::-1], flipped)[:, ::-1], lower)
            solved = solved[0]
        return solved, 2 * sum_first(log(diagonal_last(lower)))

    def log_density(self, delta: Array, hyper: Array) -> Array:
        scales = jnp.exp(hyper)
        contrasts, common, other = self.contrasts(delta), self.common(delta), self.other(delta)
        solved, log_determinant = self._solve(scales, common)
        squares = (contrasts**2).sum(0) / scales[0] + dot_first(common, solved) + (other**2).sum(0)
        gammas = trailing(self.shapes, hyper) * hyper + trailing(self.rates, hyper) / scales
        value = (squares + len(contrasts) * hyper[0] + log_determinant) / 2 + sum_first(gammas)
        return jnp.asarray(self.constant - value)

    def _from_prior(self, key: Array, scales: Array) -> tuple[Array, Array]:
        """η and ξ stacked, and `common`, from the prior given the scales."""
        q, r = self.loadings.shape
        noise = normal(key, (2 * q + r, *scales.shape[1:]), scales.dtype)
        eta = noise[q : 2 * q] * (jnp.sqrt(scales[1]) if len(scales) > 1 else 1)
        upper = jnp.concatenate([eta, noise[2 * q :]])
        return upper, noise[:q] * jnp.sqrt(scales[0]) + self._explained(upper)

    def _explained(self, upper: Array) -> Array:
        """`common` less e."""
        q = len(self.eta_loadings)
        value = trailing(self.eta_loadings, upper) * upper[:q]
        return value + self.loadings @ upper[q:] if self.loadings.size else value

    def _condition(self, upper: Array, scales: Array, solved: Array) -> Array:
        """Matheron's rule: a prior draw + Cov(upper, common) Var(common)⁻¹ (common - its draw)."""
        eta = trailing(self.eta_loadings, solved) * solved * (scales[1] if len(scales) > 1 else 1)
        return upper + jnp.concatenate([eta, self.loadings.T @ solved])

    def complete(self, key: Array, delta: Array, hyper: Array, weighted: bool) -> dict[str, Array]:
        scales = jnp.exp(hyper)
        upper, common = self._from_prior(key, scales)
        solved = self._solve(scales, self.common(delta) - common)[0]
        return self.report(UpperStages(scales, self._condition(upper, scales, solved)))

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        covariance = np.diag(self._variances(np.exp(self.guess))) + self.loadings @ self.loadings.T
        weighted = np.linalg.solve(covariance, self.common.matrix).T
        other = self.other.matrix.T
        gradient = -weighted @ self.common(delta) - other @ self.other(delta)
        return gradient, weighted @ self.common.matrix + other @ other.T

    def funnel(self) -> tuple[np.ndarray, np.ndarray] | None:
        matrix, offset = self.contrasts
        return (matrix.T @ matrix, -matrix.T @ offset) if len(matrix) else None

    def own_near(self, delta: np.ndarray) -> np.ndarray:
        return np.asarray(self.guess)

    def joint_starts(self, delta: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The other modes of log s0, and its prior's, where a larger Ω may absorb the contrasts.

        If least squares denies the least s0, that may have a mode near each equation's own
        estimate, since Ω can absorb the misfit of any of the others.
        """
        if not (count := len(self.contrasts.offset)):
            return []
        shape, rate, scales = float(self.shapes[0]), float(self.rates[0]), [self.guess[0]]
        for scale in (*_modal_log_scales(self.contrasts, shape, rate), math.log(rate / shape)):
            if np.abs(np.subtract(scales, scale)).min() > _SEPARATE:
                scales.append(scale)
        least = min(scales)
        starts = [(self._shrunk(scale)[0], scale) for scale in scales[1:] if scale > least]
        if self._shrunk(least)[1] > count + _FAR * math.sqrt(2 * count):
            starts += [(each, least) for each in self._pooled_near_each()]
        elif least < scales[0]:
            starts.append((self._shrunk(least)[0], least))
        return [(at, np.append(scale, self.guess[1:])) for at, scale in starts]

    def _shrunk(self, log_scale: float) -> tuple[np.ndarray, float]:
        """The mode of δ given s0, were its likelihood a standard normal; and the contrasts' χ²."""
        left, sizes, right = np.linalg.svd(self.contrasts.matrix, full_matrices=False)
        offset = self.contrasts.offset @ left
        solved = offset / (sizes**2 + math.exp(log_scale))
        return -(sizes * solved) @ right, float(offset @ solved)

    def _pooled_near_each(self) -> list[np.ndarray]:
        """δ with no contrasts: the average, then near whichever equation none so far fits."""
        matrix, offset = self.contrasts

        def pooled(sds: np.ndarray) -> np.ndarray:
            return sds * np.linalg.lstsq(matrix * sds, -offset)[0]

        found = [pooled(np.ones(len(self.equations)))]
        gaps = np.bincount(self.equations, found[0] ** 2)
        for _ in range(max(_LEAST_FAVOURED, _FAVOURED_VALUES // len(self.equations))):
            if gaps[j := gaps.argmax()] < _FAR**2:
                break
            found.append(pooled(np.where(self.equations == j, _FAVOUR**-0.5, 1)))
            gaps = np.minimum(gaps, np.bincount(self.equations, found[-1] ** 2))
            gaps[j] = 0
        return found

    def state_at(self, key: Array, delta: Array, own: Array) -> UpperStages:
        return UpperStages(jnp.exp(own), jnp.zeros(sum(self.loadings.shape), delta.dtype))

    def start(self, key: Array, delta: Array) -> UpperStages:
        # Chains start on both sides of the guess, and wide enough to hold their first δ.
        scales = jnp.exp(self.guess + normal(key, self.guess.shape, delta.dtype))
        contrasts = self.contrasts(delta)
        needed = (contrasts**2).sum() / max(len(contrasts), 1)
        scales = scales.at[0].max(needed) if len(contrasts) else scales
        return UpperStages(scales, jnp.zeros(sum(self.loadings.shape), delta.dtype))

    def step(
        self, key: Array, delta: Array, state: UpperStages, likelihood: Conditional
    ) -> tuple[Array, UpperStages]:
        """Draw δ with η and ξ integrated out, then η and ξ, then the scales; then `_rescale`."""
        frame, scales, limits = self.frame, state.scales, likelihood.constraints
        if (limits is None) != (frame.bounded is None):
            raise ValueError("Call `within` on the hierarchical prior before sampling.")
        delta_key, upper_key, scale_key, rescale_key = split(key, 4)
        basis, top = frame.delta.matrix, frame.common.matrix
        half = basis.T @ likelihood.precision
        precision = half @ basis + frame.precision
        shift = basis.T @ likelihood.shift - half @ frame.delta.offset + frame.shift

        if self.loadings.size:
            inverse = _invert(self._covariance(scales))
            weighted = top.T @ inverse
        else:
            variances = self._variances(scales)
            inverse, weighted = jnp.diag(1 / variances), top.T / variances
        whole = precision + weighted @ top + jnp.diag(frame.eigenvalues / scales[0])
        whole_shift = shift - weighted @ frame.common.offset
        if limits is None or frame.bounded is None or not limits.rows.size:
            limits = None
            z = normal_from_precision(delta_key, whole, whole_shift)
        else:
            z = _bounded_move(
                delta_key, frame.inverse(delta), whole, whole_shift, frame.bounded, limits
            )

        upper, common = self._from_prior(upper_key, scales)
        actual = frame.common(z)
        upper = self._condition(upper, scales, (inverse * (actual - common)).sum(1))
        e, q = actual - self._explained(upper), len(actual)
        squares = jnp.stack(
            [frame.eigenvalues @ z**2 + frame.minimum + e @ e, upper[:q] @ upper[:q]]
        )
        counts = np.array([len(self.contrasts.offset) + q, q])
        h = len(scales)
        scales = (self.rates + squares[:h] / 2) / gamma(scale_key, self.shapes + counts[:h] / 2)

        rest = Conditional(precision, shift, limits)
        z, state = self._rescale(rescale_key, z, e, UpperStages(scales, upper), rest)
        return frame.delta(z), state

    def _rescale(
        self, key: Array, z: Array, e: Array, state: UpperStages, rest: Conditional
    ) -> tuple[Array, UpperStages]:
        """Multiply √s0, e and the contrasts by c: the non-centred half of an interweaving step.

        c is drawn from its conditional on a lattice in log c that holds 1 at a random place.
        `rest` is the density of z without the hierarchy's factor.
        """
        precision, shift, limits = rest
        frame, (scales, upper), q = self.frame, state, len(e)
        direction = jnp.where(frame.eigenvalues > 0, z, 0)
        eta_direction = (frame.common.matrix @ direction - e) / self.eta_loadings
        eta_gradient = eta_direction / scales[1] if len(scales) > 1 else eta_direction
        pushed = precision @ direction
        slope = direction @ shift - pushed @ z - eta_gradient @ upper[:q]
        curvature = pushed @ direction + eta_gradient @ eta_direction
        # Directions that the equalities fix are missing from the Jacobian.
        power = 2 * self.shapes[0] + len(self.contrasts.offset) - (frame.eigenvalues > 0).sum()

        u = open_uniform(key, (_LATTICE + 2,), z.dtype)
        places = np.arange(_LATTICE) - jnp.floor(u[0] * _LATTICE)
        log_c = places * _SPACING * (0.5 + u[1])
        c = jnp.exp(log_c)
        log_density = (c - 1) * (slope - (c - 1) * curvature / 2) - power * log_c
        log_density -= (self.rates[0] + frame.minimum / 2) / scales[0] * (1 / c**2 - 1)
        if limits is not None and frame.bounded is not None:
            moved = frame.bounded(z) + (c[:, None] - 1) * (frame.bounded.matrix @ direction)
            slack = moved @ limits.rows.T - limits.floors
            log_density = jnp.where((slack > 0).all(1) | (places == 0), log_density, -jnp.inf)
        chosen = c[jnp.argmax(log_density - log(-log(u[2:])))]
        upper = upper + (chosen - 1) * jnp.pad(eta_direction, (0, len(upper) - q))
        scales = scales * jnp.where(np.arange(len(scales)) == 0, chosen**2, 1)
        return z + (chosen - 1) * direction, UpperStages(scales, upper)

    def report(self, state: UpperStages) -> dict[str, Array]:
        values = {name: to(state.upper) for name, to in self.reported.items() if name != "tau2"}
        if "tau2" in self.reported:
            values["tau2"] = self.reported["tau2"](state.scales)[0]
        return values

    def draw_normal(self, key: Array) -> tuple[Array, Array, dict[str, Array]]:
        scale_key, upper_key = split(key, 2)
        scales = self.rates / gamma(scale_key, self.shapes)
        upper = self._from_prior(upper_key, scales)[0]
        before, after = len(self.contrasts.offset), len(self.other.offset)
        mean = self.root(jnp.pad(self._explained(upper), (before, after)))
        pooled = np.arange(len(mean)) < len(mean) - after
        root = self.root.matrix * jnp.where(pooled, jnp.sqrt(scales[0]), 1)
        return mean, root, self.report(UpperStages(scales, upper))


@one_at_a_time
def _invert(covariance: Array) -> Array:
    root = solve_lower(cholesky(covariance), jnp.eye(len(covariance), dtype=covariance.dtype))
    return root.T @ root


@one_at_a_time
def _whiten(precision: Array, shift: Array, bounded: Array, directions: Array) -> tuple[Array, ...]:
    root = cholesky(precision)
    axes, triangle = jnp.linalg.qr(solve_lower(root, bounded.T))
    return root, solve_lower(root, shift), axes, triangle, solve_lower(triangle.T, directions.T).T


@one_at_a_time
def _unwhiten(root: Array, white: Array) -> Array:
    return solve_lower(root, white, transpose=True)


def _bounded_move(
    key: Array, z: Array, precision: Array, shift: Array, bounded: Affine, limits: Constraints
) -> Array:
    """Sweep the few whitened axes that the inequalities concern, and draw the others exactly."""
    sweep_key, noise_key = split(key, 2)
    root, mean, axes, triangle, lines = _whiten(precision, shift, bounded.matrix, limits.directions)
    rows, floors = limits.rows @ triangle.T, limits.floors - limits.rows @ bounded.offset
    identity = jnp.eye(len(triangle), dtype=z.dtype)
    moved = truncated_normal_sweep(
        sweep_key, z @ root @ axes, identity, mean @ axes, rows, floors, lines
    )
    white = mean + normal(noise_key, z.shape, z.dtype)
    return _unwhiten(root, white + axes @ (moved - white @ axes))


def _modal_log_scales(contrasts: Affine, shape: float, rate: float) -> np.ndarray:
    """The modes of log s0, the highest first, if the likelihood of δ were a standard normal."""
    left, sizes, _ = np.linalg.svd(contrasts.matrix, full_matrices=False)
    squares = (left.T @ contrasts.offset) ** 2
    ends = np.log([rate / (shape + len(sizes)), (rate + squares.sum()) / shape])
    grid = np.linspace(ends[0], ends[1], 400)
    variances = np.exp(grid)[:, None] + sizes**2
    fit = (np.log(variances) + squares / variances).sum(1) / 2
    cost = fit + shape * grid + rate * np.exp(-grid)
    walled = np.pad(cost, 1, constant_values=np.inf)
    modes = np.flatnonzero((cost < walled[:-2]) & (cost <= walled[2:]))
    return np.asarray(grid[modes[np.argsort(cost[modes])]])


def _frame(contrasts: Affine, common: Affine, other: Affine, limits: Constraints | None) -> Frame:
    size = common.matrix.shape[1]
    allowed = Affine(np.eye(size), np.zeros(size))
    if limits is not None:
        allowed = Affine(limits.basis, limits.origin)
    matrix, offset = contrasts.after(allowed)
    left, sizes, right = np.linalg.svd(matrix)
    rank = int((sizes > _RANK_TOLERANCE * np.linalg.norm(contrasts.matrix)).sum())
    offset = left.T @ offset
    rotation = Affine(right.T, -right[:rank].T @ (offset[:rank] / sizes[:rank]))
    delta = allowed.after(rotation)
    inverse = delta.matrix.T
    rest = other.after(delta)
    return Frame(
        delta,
        Affine(inverse, -inverse @ delta.offset),
        common.after(delta),
        np.pad(sizes[:rank] ** 2, (0, len(right) - rank)),
        offset[rank:] @ offset[rank:],
        rest.matrix.T @ rest.matrix,
        -rest.matrix.T @ rest.offset,
        None if limits is None else Affine(*(part[limits.bounded] for part in rotation)),
    )
