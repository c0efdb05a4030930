"""A vector autoregression under the hierarchical prior of Giannone, Lenza and Primiceri (2015).

Given the hyperparameters, the prior is the conjugate posterior from the dummy rows alone, so their
likelihood is the evidence of dummies and data over that of the dummies. A point holds the
hyperparameters that are learned, each on the whole real line.

Equalities condition the prior of B given Ω and the hyperparameters, whose own priors stay as they
are. That multiplies the posterior by p(RB = r | Ω, Y) / p(RB = r | Ω), in which Ω enters only by
the block of the restricted equations. If those all lose the same regressors, as an exogenous block
does, it stays inverse Wishart. Otherwise its Bartlett factor joins the point.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, nn
from jax.scipy.special import gammaln

from jaxsur.kernels._dense import factorise_last
from jaxsur.kernels._elementary import log, split
from jaxsur.kernels._small import (
    back_solve_last,
    cholesky_last,
    diagonal_last,
    inverse_lower_last,
    lower_last,
    matmul_last,
    outer_last,
    solve_lower_last,
    whiten_last,
)
from jaxsur.kernels._variates import bartlett
from jaxsur.posterior.conjugate_regression import Conjugate, Given, cross_last
from jaxsur.posterior.standardise import Arrays

# The beta with mode 0.8 and sd 0.2, for the decay of volatility (Lenza and Primiceri 2022).
DECAY_PRIOR = 3.035685, 1.508921
# Under equalities, the least hyperparameter with a density, which holds a difference of terms of
# the order of its inverse square. The priors put less than 1e-7 below it.
_LEAST = 1e-5


def gamma_by_mode(mode: float, sd: float) -> np.ndarray:
    """The shape and scale of the gamma distribution with this mode and standard deviation."""
    scale = (math.sqrt(mode**2 + 4 * sd**2) - mode) / 2
    return np.array([1 + mode / scale, scale])


class Volatility(NamedTuple):
    """A row's errors have the scale 1 + (s - 1) ρ^distance, for the s of the latest named date."""

    latest: Arrays  # (rows, dates), a one in each row
    distances: Arrays  # (rows,)

    def scales(self, volatility: Array, decay: Array) -> Array:
        return 1 + (self.latest @ volatility - 1) * decay ** self.distances[:, None]


class Hyperprior(NamedTuple):
    learned: dict[str, Arrays]  # the shape and scale of each one's gamma prior
    fixed: dict[str, Arrays]
    volatility: Volatility | None

    @property
    def size(self) -> int:
        return len(self.learned) + (self.volatility.latest.shape[1] + 1 if self.volatility else 0)

    def values(self, point: Array) -> tuple[dict[str, Array], Array]:
        """The learned hyperparameters, and the log prior density of the point (size, draws)."""
        values, density = {}, jnp.zeros(point.shape[1], point.dtype)
        for (name, (shape, scale)), x in zip(sorted(self.learned.items()), point, strict=False):
            values[name] = jnp.exp(x)
            density += shape * (x - log(scale)) - values[name] / scale - gammaln(shape)
        if self.volatility is not None:
            excess, logit = point[len(self.learned) : -1], point[-1]
            values |= {"volatility": 1 + jnp.exp(excess), "volatility_decay": nn.sigmoid(logit)}
            density += (excess - 2 * nn.softplus(excess)).sum(0)  # Pareto(1, 1)
            a, b = DECAY_PRIOR
            density += a * nn.log_sigmoid(logit) + b * nn.log_sigmoid(-logit)
            density += math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
        return values, density


class Equalities(NamedTuple):
    """Restrictions on the block B[chosen, :width], by rows; the restricted equations come first.

    Without a `matrix`, the whole block equals `values` (rows, width). With one, (q, rows, width),
    its sums over the block equal `values` (q,).
    """

    chosen: Arrays
    values: Arrays
    matrix: Arrays | None
    # In the data's units: each pivot among the coefficients is `solved` (q, K + 1) times (β, 1).
    pivots: Arrays
    solved: Arrays

    @property
    def width(self) -> int:
        """The number of equations that are restricted."""
        return int((self.values if self.matrix is None else self.matrix).shape[-1])

    def covariance(self, rows: Array, omega: Array) -> Array:
        """Of the restricted sums, for a block with the covariance omega ⊗ rows."""
        assert self.matrix is not None
        left = jnp.einsum("qae,abd->qbed", self.matrix, rows)
        return jnp.einsum("qbfd,pbf->qpd", jnp.einsum("qbed,efd->qbfd", left, omega), self.matrix)

    def misses(self, block: Array) -> Array:
        """How far the block (rows, width, draws) is from the restrictions."""
        if self.matrix is None:
            return self.values[..., None] - block
        return (self.values[:, None] - jnp.tensordot(self.matrix, block, 2))[:, None]


class Parts(NamedTuple):
    """What the density at a point leaves for drawing the rest. Draws come last."""

    hyperparameters: dict[str, Array]
    given: Given
    root: Array  # of the scale of Ω's posterior without restrictions
    # With equalities: a root of the restricted block of Ω or, if that is inverse Wishart, of its
    # scale; and a root of the covariance of what is restricted.
    block_root: Array | None = None
    restricted_root: Array | None = None


class MinnesotaPosterior(NamedTuple):
    """A target on the hyperparameters. Responses are in units of the roots of `variances`."""

    hyperprior: Hyperprior
    posterior: Conjugate  # whose added rows are the dummies, and then those of changed volatility
    prior: Conjugate
    equalities: Equalities | None
    bounds: Arrays | None  # (any, K + 1): inequalities, each positive on (β, 1)
    log_constant: Arrays
    # B in the data's units is centre + B[:, order] · scale.
    centre: Arrays
    order: Arrays
    scale: Arrays

    @property
    def size(self) -> int:
        """Of a point."""
        linked = self.equalities is not None and self.equalities.matrix is not None
        count = self.equalities.width if self.equalities and linked else 0
        return self.hyperprior.size + count * (count + 1) // 2

    def log_density(self, point: Array) -> tuple[Array, Parts]:
        if point.ndim == 1:
            value, parts = self.log_density(point[:, None])
            return value[0], jax.tree.map(lambda part: part[..., 0], parts)
        own, factor = jnp.split(point, [self.hyperprior.size])
        learned, value = self.hyperprior.values(own)
        posterior, prior = self._conditionals(learned, point[:0])
        root, m = cholesky_last(posterior.scale), len(self.scale)
        value += self.log_constant + m / 2 * (prior.log_determinant - posterior.log_determinant)
        value += self.prior.df * _log_root(cholesky_last(prior.scale))
        value -= self.posterior.df * _log_root(root)
        parts = Parts(learned, posterior, root)
        if self.equalities is not None:
            change, parts = self._restricted(self.equalities, parts, prior, factor)
            resolved = (own[: len(self.hyperprior.learned)] > math.log(_LEAST)).all(0)
            value = jnp.where(resolved, value + change, -jnp.inf)
        # A NaN comes only from hyperparameters so extreme that they have no mass.
        return jnp.where(jnp.isnan(value), -jnp.inf, value), parts

    def _conditionals(self, learned: dict[str, Array], empty: Array) -> tuple[Given, Given]:
        """The posterior and the prior given the hyperparameters. `empty` is (0, draws)."""
        ones = jnp.ones(empty.shape[1], empty.dtype)
        known = {name: value * ones for name, value in self.hyperprior.fixed.items()} | learned
        counts = {"sum_of_coefficients": len(self.scale), "unit_root": 1}
        sds = [jnp.tile(known[name], (n, 1)) for name, n in counts.items() if name in known]
        dummies = rows = jnp.concatenate([empty, *sds])
        if (volatility := self.hyperprior.volatility) is not None:
            scales = volatility.scales(known["volatility"], known["volatility_decay"])
            rows = jnp.concatenate([dummies, scales])
        tightness = known["tightness"]
        return self.posterior.given(tightness, rows**2), self.prior.given(tightness, dummies**2)

    def _restricted(
        self, equalities: Equalities, parts: Parts, prior: Given, factor: Array
    ) -> tuple[Array, Parts]:
        """The log of the factor that the equalities bring, with any density of `factor`."""
        count, posterior = equalities.width, parts.given
        df, own_root = self.posterior.df - len(self.scale) + count, parts.root[:count, :count]
        if equalities.matrix is not None:
            factor, value = _bartlett_at(factor, df, count)
            block_root = solve_lower_last(own_root, factor)
        roots, misses = [], []
        for regression, given in ((self.posterior, posterior), (self.prior, prior)):
            mean, covariance = regression.moments(given, equalities.chosen)
            if equalities.matrix is not None:
                covariance = equalities.covariance(covariance, outer_last(block_root))
            root, miss = factorise_last(covariance, equalities.misses(mean[:, :count]))
            roots.append(root)
            misses.append(cross_last(miss, miss))
        narrowing, excess = _log_root(roots[1]) - _log_root(roots[0]), misses[0] - misses[1]
        if equalities.matrix is None:
            block_root = cholesky_last(posterior.scale[:count, :count] + excess)
            value = count * narrowing + df * (_log_root(own_root) - _log_root(block_root))
        else:
            value += narrowing - excess[0, 0] / 2
        return value, parts._replace(block_root=block_root, restricted_root=roots[0])

    def is_singular(self, parts: Parts, value: Array) -> Array:
        return jnp.isnan(value)

    def complete(self, key: Array, parts: Parts, weighted: bool) -> dict[str, Array]:
        """Ω and then B, each exactly."""
        (m, _, size), (omega_key, own_key) = parts.root.shape, split(key, 2)
        factor = bartlett(omega_key, self.posterior.df, m, (size,), parts.root.dtype)
        root = solve_lower_last(parts.root, factor)
        if (equalities := self.equalities) is not None:
            root = _with_block(root, factor, parts, equalities)
        b = self.posterior.draw(own_key, parts.given, root)
        omega = outer_last(root)
        if equalities is not None:
            b += self._correction(equalities, parts, b, root, omega)
        b = self.centre[..., None] + b[:, self.order] * self.scale[:, None]
        beta, ones = b.swapaxes(0, 1).reshape(-1, size), jnp.ones((1, size), b.dtype)
        if equalities is not None:  # so that they hold exactly, and not only to rounding
            solved = equalities.solved
            exact = solved[:, -1:] + (solved[:, :-1] @ beta if solved.shape[1] > 1 else 0)
            beta = beta.at[equalities.pivots].set(exact * ones)
        log_weight = jnp.zeros(size, b.dtype)
        if self.bounds is not None:
            inside = (self.bounds @ jnp.concatenate([beta, ones]) > 0).all(0)
            log_weight = jnp.where(inside, log_weight, -jnp.inf)
        omega = omega[self.order][:, self.order] * (self.scale[:, None] * self.scale)[..., None]
        weight = {"log_weight": log_weight} if weighted else {}
        return {"beta": beta, "omega": omega, **parts.hyperparameters, **weight}

    def _correction(
        self, equalities: Equalities, parts: Parts, b: Array, root: Array, omega: Array
    ) -> Array:
        """The regression of B on what is restricted, times the amount by which that misses."""
        assert parts.restricted_root is not None
        count, misses = (
            equalities.width,
            equalities.misses(b[equalities.chosen, : equalities.width]),
        )
        pull = back_solve_last(parts.restricted_root, whiten_last(parts.restricted_root, misses))
        if equalities.matrix is None:
            across = matmul_last(root[:, :count], inverse_lower_last(root[:count, :count]))
        else:
            pull, across = jnp.tensordot(equalities.matrix, pull[:, 0], (0, 0)), omega[:, :count]
        pull = cross_last(pull.swapaxes(0, 1), across.swapaxes(0, 1))
        return self.posterior.covariance_times(parts.given, equalities.chosen, pull)


def _with_block(root: Array, factor: Array, parts: Parts, equalities: Equalities) -> Array:
    """Ω's root with the restricted block, and the same regression of the other errors on it."""
    count, block = equalities.width, parts.block_root
    assert block is not None
    if equalities.matrix is None:
        block = solve_lower_last(block, factor[:count, :count])
    regression = solve_lower_last(root[:, :count], root[:count, :count])
    return jnp.concatenate([matmul_last(regression, block), root[:, count:]], 1)


def _bartlett_at(point: Array, df: Array, m: int) -> tuple[Array, Array]:
    """A Bartlett factor from coordinates that are nearly standard normal, and their log density."""
    half = (df - m + jnp.arange(1, m + 1, dtype=point.dtype)[:, None]) / 2
    logs, below = log(half) + point[:m] / jnp.sqrt(half), point[m:]  # of half the chi-squares
    density = (half * logs - jnp.exp(logs) - gammaln(half) - log(half) / 2).sum(0)
    density -= (below**2 + math.log(2 * math.pi)).sum(0) / 2
    return lower_last(jnp.sqrt(2 * jnp.exp(logs)), below), density


def _log_root(root: Array) -> Array:
    return log(diagonal_last(root)).sum(0)
