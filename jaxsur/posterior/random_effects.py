"""The posterior of Ω and the random effects' covariances, with effects and coefficients integrated.

Everything is in standard coordinates, with the draws last. See `group_sums` for the classes and
components, and `NormalErrors` for the multipliers v that turn the columns into residuals.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from jaxsur.kernels._dense import factorise_last
from jaxsur.kernels._elementary import log
from jaxsur.kernels._small import (
    back_solve_last,
    cholesky_last,
    diagonal_last,
    dot_first,
    inverse_lower_last,
    lower_last,
    outer_last,
)
from jaxsur.kernels._variates import normal
from jaxsur.posterior.errors.normal import log_wishart_integral
from jaxsur.posterior.group_sums import Classes, Components, GroupSums
from jaxsur.posterior.standardise import Arrays, Units
from jaxsur.posterior.state_space import CovariancePrior
from jaxsur.posterior.system import Posterior

_NEGLIGIBLE = 1e-12  # a smaller sd has no mass to speak of, and its square might underflow
_UNIFORM_SD = 0.6  # of a correlation of which the data say nothing


@jax.tree_util.register_static
@dataclass(frozen=True)
class Keys:
    """For each factor, the names in the draws of its standard deviations and its covariance."""

    names: tuple[tuple[str, str], ...]

    def report(self, roots: list[Array], units: Units) -> dict[str, Array]:
        values = {}
        for (sd, key), root in zip(self.names, roots, strict=True):
            values[key] = units.omega(outer_last(root))
            values[sd] = jnp.sqrt(diagonal_last(values[key]))
        return values


def precision_and_log_root(root: Array) -> tuple[Array, Array]:
    """The inverse of root · root', and log |root|, for a lower triangular (m, m, ...)."""
    return outer_last(inverse_lower_last(root).swapaxes(0, 1)), log(diagonal_last(root)).sum(0)


def _ramp(x: Array) -> tuple[Array, Array]:
    """E max(x + z, 0) for a standard normal z, and its derivative."""
    slope = erfc(-x / math.sqrt(2)) / 2
    return x * slope + jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi), slope


class Clipped(NamedTuple):
    """Coordinates for a covariance under `half_normal`: its sds, then its partial correlations.

    Each is its coordinate plus normal noise, clipped to its range, on average. The likelihood is
    nearly normal in these parameters and does not vanish at their bounds. With noise as wide as the
    posterior, a coordinate is nearly normal too, where a logarithm would have a long tail.
    An sd is then k sinh of that, which steadies its variance if k is a level mean's sampling error.
    """

    prior: CovariancePrior
    errors: Arrays  # (m,): k, over the prior's scale
    widths: Arrays  # (size,): of the noise
    centre: Arrays  # (size,): a point near the mode

    def root(self, point: Array) -> tuple[Array, Array]:
        """As `CovariancePrior.root`."""
        m = len(self.prior.scale)
        widths, centre = self.widths[:, None], self.centre[:, None]
        sizes, slopes = _ramp(jnp.concatenate([point[:m], centre[:m]], 1) / widths[:m])
        relative, angles = sizes[:, :-1] / sizes[:, -1:], widths[:m] * sizes[:, :-1]
        sizes = self.errors[:, None] * jnp.sinh(angles)
        slopes = slopes[:, :-1] * jnp.hypot(self.errors[:, None], sizes)
        # As either sd falls, the data say less of a correlation, which spreads out to its prior.
        rows, columns = np.tril_indices(m, -1)
        told = (relative[rows] * relative[columns]) ** 2
        told, untold = 2 * told / (1 + told), jnp.minimum(widths[m:] / _UNIFORM_SD, 1) ** 2
        stretch = lax.rsqrt(untold + (1 - untold) * told)
        inner = stretch * (point[m:] + centre[m:] * (stretch * jnp.sqrt(told) - 1))
        # From the nearer bound, which keeps the digits of 1 - r².
        sign, noise = jnp.where(inner < 0, -1, 1), stretch * widths[m:]
        ramps, rates = _ramp(jnp.stack([1 - sign * inner, -1 - sign * inner]) / noise)
        gap = noise * (ramps[0] - ramps[1])
        correlations, remainders = sign * (1 - gap), gap * (2 - gap)
        slopes = jnp.concatenate([slopes, stretch * (rates[0] - rates[1])])
        logs = lower_last(jnp.zeros_like(sizes), log(remainders)) / 2
        left = jnp.exp(jnp.einsum("ikb,jk->ijb", logs, np.tri(m, k=-1, dtype=logs.dtype)))
        shape = lower_last(jnp.ones_like(sizes), correlations) * left
        density = self.prior.log_constant + m / 2 * math.log(2 * math.pi) - (sizes**2).sum(0) / 2
        density += (m - 2 - np.arange(m)) @ logs.sum(0) + log(slopes).sum(0)
        density = jnp.where((angles > _NEGLIGIBLE).all(0), density, -jnp.inf)
        return (jnp.diag(self.prior.scale)[:, None] * sizes)[:, None] * shape, density


class Parts(NamedTuple):
    roots: list[Array]  # of Ω, then of each factor's covariance
    root: Array  # of the free coefficients' precision
    pull: Array  # root⁻¹ times their shift


class Covariances(NamedTuple):
    """A `Target` on the covariances' parameters, for a flat or normal prior on the k free φ."""

    classes: Classes
    components: tuple[Components, ...]
    errors: CovariancePrior  # of Ω
    effects: tuple[Clipped, ...]  # of each factor
    multipliers: Arrays  # (m (p + 1), k + 1): v as an affine function of φ
    delta: Arrays  # (K, k + 1): the same for δ
    quadratic: Arrays  # (k + 1, k + 1): the prior is exp(-(φ, 1)' quadratic (φ, 1) / 2)
    log_constant: Arrays
    units: Units
    keys: Keys

    @property
    def footprint(self) -> int:
        m, _, width, _, count = self.classes.gram.shape
        blocks = (m * c.levels.size * m * (len(c.levels) + width) for c in self.components)
        return max(m * m * count, (m * width) ** 2, *blocks)

    def log_density(self, point: Array) -> tuple[Array, Parts]:
        """log p(y, point) for y in the data's units, at a point (size,) or (size, draws)."""
        if point.ndim == 1:
            return jax.tree.map(lambda x: x[..., 0], self.log_density(point[:, None]))  # type: ignore[no-any-return]
        priors: list[CovariancePrior | Clipped] = [self.errors, *self.effects]
        pairs = [p.root(x) for p, x in zip(priors, jnp.split(point, len(priors)), strict=True)]
        roots = [root for root, _ in pairs]
        products, value = self._products(roots)
        # The products are symmetric, so the second map may act on the left too.
        half = jnp.tensordot(self.multipliers.T, products, 1).swapaxes(0, 1)
        form = jnp.tensordot(self.multipliers.T, half, 1) + self.quadratic[..., None]
        root, pull = form[:-1, :-1], -form[:-1, -1:]
        if len(root):
            root, pull = factorise_last(root, pull)
            value -= log(diagonal_last(root)).sum(0)
        value += ((pull**2).sum((0, 1)) - form[-1, -1]) / 2
        value += self.log_constant + sum(density for _, density in pairs)
        # Only variances that overflow or vanish, where the posterior has no mass, give a NaN.
        known = jnp.isfinite(value) | jnp.isnan(point).any(0)
        return jnp.where(known, value, -jnp.inf), Parts(roots, root, pull)

    def _products(self, roots: list[Array]) -> tuple[Array, Array]:
        """W'V⁻¹W, and -log |V| / 2, for the covariance V of all the responses."""
        weights, counts, gram = self.classes
        (m, _, width, _, count), draws = gram.shape, roots[0].shape[-1]
        omega, first = (outer_last(root)[:, :, None] for root in roots[:2])
        precisions, logs = precision_and_log_root(cholesky_last(omega + weights[:, None] * first))
        value = -counts @ logs
        products = (gram.reshape(m, m, -1, count) @ precisions).reshape(m, m, width, width, draws)
        products = products.swapaxes(1, 2).reshape(m * width, m * width, draws)
        if not self.components:
            return products, value
        # An effect is its factor's root times standard normals, which holds if Σ is singular too.
        for _, factors, own, cross in self.components:
            q, size = factors.shape
            loads = (
                roots[2][:, :, None, None]
                if len(roots) == 3
                else jnp.stack(roots[2:], 2)[:, :, factors - 1]
            )
            matrix = jnp.einsum("lkcs,ijsd->ijlkcd", own, precisions)
            matrix = dot_first(loads[:, :, None, :, None], matrix[:, None]).swapaxes(0, 1)
            matrix = dot_first(loads[:, None, :, None], matrix[:, :, None]).swapaxes(1, 2)
            matrix = matrix.reshape(m * q, m * q, size, draws)
            right = jnp.einsum("jlacs,ijsd->iljacd", cross, precisions)
            right = dot_first(loads[:, :, :, None, None], right[:, None])
            root, solved = factorise_last(
                matrix + np.eye(m * q, dtype=matrix.dtype)[..., None, None],
                right.reshape(m * q, -1, size, draws),
            )
            value -= log(diagonal_last(root)).sum((0, 1))
            solved = solved.transpose(3, 1, 0, 2).reshape(draws, m * width, -1)
            products -= (solved @ solved.mT).transpose(1, 2, 0)
        return products, value

    def is_singular(self, parts: Parts, value: Array) -> Array:
        return jnp.isnan(value)

    def complete(self, key: Array, parts: Parts, weighted: bool) -> dict[str, Array]:
        """The covariances, and an exact draw of the coefficients given them."""
        roots, root, free = parts
        if len(root):
            free = back_solve_last(root, free + normal(key, free.shape, free.dtype))
        delta = self.delta[:, :-1] @ free[:, 0] + self.delta[:, -1:]
        values = {"beta": self.units.beta(delta), "omega": self.units.omega(outer_last(roots[0]))}
        values |= self.keys.report(roots[1:], self.units)
        return values | {"log_weight": jnp.zeros((), delta.dtype)} if weighted else values


class WithEffects(Posterior):
    """A system's `Posterior`, whose likelihood lacks the random effects, and the one with them."""

    # The target and starts (any, size) for its modes; or an error that says why there is none.
    covariances: Callable[[], tuple[Covariances, np.ndarray]]

    @classmethod
    def of(
        cls, posterior: Posterior, covariances: Callable[[], tuple[Covariances, np.ndarray]]
    ) -> "WithEffects":
        result = cls(*posterior)
        result.covariances = covariances
        return result


def first_guesses(
    sums: GroupSums, errors: CovariancePrior, effects: CovariancePrior
) -> tuple[tuple[Clipped, ...], np.ndarray]:
    """Each factor's coordinates, and two starts in them.

    One has large effects and Ω from the rows within levels, the other small ones and all rows.
    """
    _, counts, gram = sums.factors[0].classes
    m, within = len(gram), np.diagonal(gram[..., 0]).transpose(2, 0, 1)
    fitted = np.linalg.pinv(within[:, :-1, :-1], 1e-10, hermitian=True) @ within[:, :-1, -1:]
    left = within[:, -1, -1] - (within[:, -1:, :-1] @ fitted)[:, 0, 0]
    left = (left + (errors.scale**2).sum(1)) / max(counts[0] + errors.df, 1)
    sds = np.sqrt(left.clip(1e-14))
    widths = np.append(np.full(m, 0.3), np.ones(effects.size - m))
    noises = [sds / np.sqrt(np.median(f.weights)) / np.diag(effects.scale) for f in sums.factors]
    large = [
        errors.at_scales(np.log(sds)),
        *(effects.at_scales(np.arcsinh(0.4 / k)) for k in noises),
    ]
    start = np.concatenate(large)
    return tuple(Clipped(effects, k, widths, 0 * widths) for k in noises), np.array(
        [start, 0 * start]
    )


def half_normal(scale: float, m: int) -> CovariancePrior:
    """Half-normal standard deviations of this scale, and a uniform correlation matrix."""
    from scipy.special import betaln

    later = np.arange(m)  # a column's partial correlations are beta variates
    constant = -m * math.log(math.pi) - later @ betaln((later + 1) / 2, 0.5)
    return _full(scale * np.eye(m), None, constant)


def inverse_wishart(df: float, scale: np.ndarray) -> CovariancePrior:
    """With a scale of zeros it is improper, and has the constant that `NormalErrors` gives it."""
    m, constant = len(scale), len(scale) * math.log(2)
    if scale.any():
        scale = np.linalg.cholesky(scale)
        constant += df * np.log(np.diag(scale)).sum() - log_wishart_integral(df, m)
    return _full(scale, np.float64(df), constant)


def _full(scale: np.ndarray, df: np.float64 | None, constant: float) -> CovariancePrior:
    m = len(scale)
    return CovariancePrior(
        np.eye(m)[None], np.arange(m), np.ones((m, m)), scale, df, np.float64(constant)
    )
