"""The prior on Ω of `priors.Adaptive` in a SUR: an inverse Wishart with learned hyperparameters.

In standard coordinates Ω has ν0 = m + 1 + k degrees of freedom and the scale S0 = k D R(r) D, so
that its mean is D R(r) D. D is diagonal, and R(r) has the one correlation r. Independently, k is
log-uniform, r is uniform on (-1 / (m - 1), 1), and each log D_jj is normal about zero.

Samplers write the scale as S0 = ν0 E (I + (λ - 1) 11' / m) E, with E diagonal, and work with
`hyper` = (log k, log λ, log E_11, ..., log E_mm). The mean of Ω⁻¹, which is what the data measure,
is then free of k, and λ is the ratio of the two eigenvalues of R(r). A `hyper` is (m + 2,) or,
where no key is taken, (m + 2, draws).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._dense import covariance_and_precision, one_at_a_time
from jaxsur.kernels._elementary import log, log_add, open_uniform, split
from jaxsur.kernels._variates import bartlett
from jaxsur.posterior.errors.degrees_of_freedom import slice_step
from jaxsur.posterior.errors.missing_patterns import padded
from jaxsur.posterior.errors.normal import Covariance
from jaxsur.posterior.standardise import Arrays

LOG_MOST_ROWS = math.log(1000.0)  # k lies between one and this many rows
LOG_SD = 1.5  # the prior standard deviation of log D_jj
_SLICE_WIDTH = 8.0  # in conditional standard deviations
_LOGISTIC_SCALE = 0.6  # of a proposal, in the same units


def degrees_of_freedom(hyper: Array) -> Array:
    """ν0."""
    return len(hyper) - 1 + jnp.exp(hyper[0])


def scale(hyper: Array) -> Array:
    """S0, (m, m, ...)."""
    m, diagonal = len(hyper) - 2, jnp.exp(hyper[2:])
    shape = padded(jnp.eye(m, dtype=hyper.dtype), hyper.ndim + 1) + jnp.expm1(hyper[1]) / m
    return degrees_of_freedom(hyper) * shape * diagonal[:, None] * diagonal


def log_normaliser(hyper: Array) -> Array:
    """The log of the inverse Wishart's constant, |S0|^(ν0/2) / (2^(m ν0/2) Γ_m(ν0/2))."""
    m, df = len(hyper) - 2, degrees_of_freedom(hyper)
    log_determinant = m * log(df) + hyper[1] + 2 * hyper[2:].sum(0)
    return df / 2 * log_determinant - log_wishart_integral(df, m)


def log_wishart_integral(df: Array, m: int) -> Array:
    """`normal.log_wishart_integral`, inside a program."""
    gammas = lax.lgamma((df - padded(jnp.arange(m, dtype=df.dtype), df.ndim + 1)) / 2).sum(0)
    return gammas + m * (m - 1) / 4 * math.log(math.pi) + df * (m / 2 * math.log(2))


def log_prior(hyper: Array) -> Array:
    """The normalised density of `hyper`, for a k within its bounds."""
    m = len(hyper) - 2
    odds = hyper[1] - math.log(m - 1)  # standard logistic, since r is uniform
    constant = math.log(LOG_MOST_ROWS) + m * math.log(math.sqrt(2 * math.pi) * LOG_SD)
    squares = (_log_sds(hyper) ** 2).sum(0) / LOG_SD**2
    return odds - 2 * log_add(odds, jnp.zeros_like(odds)) - squares / 2 - constant


def _log_sds(hyper: Array) -> Array:
    """log D_jj, (m, ...)."""
    m = len(hyper) - 2
    ratio = degrees_of_freedom(hyper) * (1 + jnp.expm1(hyper[1]) / m)
    return hyper[2:] + (log(ratio) - hyper[0]) / 2


def prior_draws(rng: np.random.Generator, count: int, m: int, size: int = 0) -> np.ndarray:
    """In NumPy: Ω (count, m, m) from the prior, or only a diagonal block of `size` rows."""
    size = size or m
    k = np.exp(rng.uniform(0, LOG_MOST_ROWS, (count, 1, 1)))
    r = rng.uniform(-1 / (m - 1), 1, (count, 1, 1))
    sds = np.exp(rng.normal(0, LOG_SD, (count, size, 1)))
    root = np.sqrt(k) * sds * np.linalg.cholesky(r + (1 - r) * np.eye(size))
    chi = np.sqrt(rng.chisquare(k + 2 + np.arange(size)))
    factor = np.tril(rng.normal(size=(count, size, size)), -1) + chi * np.eye(size)
    root = np.linalg.solve(factor.mT, root.mT)
    return np.asarray(root.mT @ root)


class HyperCoordinates(NamedTuple):
    """A map from nearly standard normal z to `hyper`.

    The larger k is, the more closely the data fix λ and E. Their units therefore follow k, which
    removes a funnel from the posterior.
    """

    centre: Arrays  # (m + 1,): estimates of log λ and log E
    rows: Arrays  # n

    @classmethod
    def build(cls, covariance: np.ndarray, rows: float) -> "HyperCoordinates":
        """From an estimate of Ω that is positive definite."""
        m, sds = len(covariance), np.sqrt(np.diag(covariance))
        r = (np.sum(covariance / np.outer(sds, sds)) - m) / (m * (m - 1))
        centre = np.log(np.r_[(1 + (m - 1) * r) / (1 - r), sds * np.sqrt(1 - r)])
        return cls(centre, np.float64(rows))

    def transform(self, z: Array) -> tuple[Array, Array]:
        """`hyper`, and the log Jacobian."""
        m, log_k = len(z) - 2, LOG_MOST_ROWS * (1 + lax.erf(z[:1] / math.sqrt(2))) / 2
        ratio_sd, diagonal_sd = _conditional_sds(log_k[0], self.rows, m)
        steps = jnp.concatenate([ratio_sd * z[1:2], diagonal_sd * z[2:]])
        log_jacobian = math.log(LOG_MOST_ROWS / math.sqrt(2 * math.pi)) - z[0] ** 2 / 2
        hyper = jnp.concatenate([log_k, padded(self.centre, z.ndim) + steps])
        return hyper, log_jacobian + log(ratio_sd) + m * log(diagonal_sd)


def _conditional_sds(log_k: Array, rows: Array, m: int) -> tuple[Array, Array]:
    """Roughly, the posterior standard deviations of log λ and of one log E_jj, given k."""
    k = jnp.exp(log_k)
    return jnp.sqrt(2 / (k + 2) + 2 / rows), jnp.sqrt((1 / (k + m + 1) + 1 / rows) / 2)


def update(key: Array, hyper: Array, products: Array, rows: Array) -> tuple[Array, Covariance]:
    """A transition of `hyper` and a draw of Ω, given the cross-products U'U of normal errors.

    With Ω integrated out it moves k, λ and the size of E, which Ω would all but fix. It then draws
    Ω, and moves E twice: given Ω, which mixes well if k is small, and given E⁻¹ Ω E⁻¹, which mixes
    well if k is large (Yu and Meng 2011).
    """
    collapsed_key, omega_key, centred_key, noncentred_key = split(key, 4)
    hyper = _move_collapsed(collapsed_key, hyper, products, rows)
    df, prior_scale = degrees_of_freedom(hyper), scale(hyper)
    factor = bartlett(omega_key, rows + df, len(products), (), products.dtype)
    omega, precision = covariance_and_precision(prior_scale + products, factor)
    hyper = hyper.at[2:].add(
        log(_factors(centred_key, df, prior_scale * precision, _log_sds(hyper)))
    )
    shrink = _factors(noncentred_key, rows, products * precision, -_log_sds(hyper))
    both = shrink[:, None] * shrink
    return hyper.at[2:].add(-log(shrink)), Covariance(omega / both, precision * both)


@one_at_a_time
def _spectrum(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, and each eigenvector's squared cosine with a vector of ones."""
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.maximum(values, 0), vectors.sum(0) ** 2 / len(matrix)


def _move_collapsed(key: Array, hyper: Array, products: Array, rows: Array) -> Array:
    """Slice steps on p(hyper) |S0|^(ν0/2) |S0 + U'U|^(-(n + ν0)/2) Γ_m((n + ν0)/2) / Γ_m(ν0/2).

    After one eigendecomposition of E⁻¹ U'U E⁻¹, an evaluation takes O(m) operations.
    """
    m, inverse, origin = len(products), jnp.exp(-hyper[2:]), hyper[2]
    values, cosines = _spectrum(products * inverse[:, None] * inverse)

    def log_density(hyper: Array) -> Array:
        df = degrees_of_freedom(hyper)
        log_size = log(df) + 2 * (hyper[2] - origin)
        relative = values * jnp.exp(-log_size)
        # log |I + S0⁻¹ U'U|, by the determinant of a change of rank one.
        along_ones = cosines @ ((1 + relative * jnp.exp(-hyper[1])) / (1 + relative))
        growth = jnp.log1p(relative).sum() + log(along_ones)
        half = (df - jnp.arange(m, dtype=df.dtype)) / 2
        gammas = jnp.sum(lax.lgamma(half + rows / 2) - lax.lgamma(half))
        value = gammas - rows / 2 * (m * log_size + hyper[1]) - (rows + df) / 2 * growth
        inside = (hyper[0] > 0) & (hyper[0] < LOG_MOST_ROWS)
        return jnp.where(inside, value + log_prior(hyper), -jnp.inf)

    def move(hyper: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
        key, direction = turn
        ratio_sd, diagonal_sd = _conditional_sds(hyper[0], rows, m)
        sd = direction[0] + direction[1] * ratio_sd + direction[2] * diagonal_sd / math.sqrt(m)
        step = slice_step(key, lambda t: log_density(hyper + t * direction), _SLICE_WIDTH * sd)
        return hyper + step * direction, None

    directions = np.arange(3)[:, None] == np.minimum(np.arange(m + 2), 2)
    return lax.scan(move, hyper, (split(key, 3), directions.astype(hyper.dtype)))[0]


def _factors(key: Array, power: Array, quadratic: Array, offsets: Array) -> Array:
    """From g = 1, a Metropolis step for each g_j, with a logistic proposal at the mode of log g_j.

    The density of log g is Π g_j^power exp(-g' quadratic g / 2) N(offsets + log g; 0, LOG_SD² I).
    """
    m = len(offsets)
    uniforms = open_uniform(key, (2, m), offsets.dtype)
    noise, levels = log(uniforms[0] / (1 - uniforms[0])), log(uniforms[1])

    def log_logistic(x: Array) -> Array:
        return -jnp.abs(x) - 2 * jnp.log1p(jnp.exp(-jnp.abs(x)))

    def move(j: Array, factors: Array) -> Array:
        own = quadratic[j, j]
        others = quadratic[j] @ factors - own
        mode = (jnp.sqrt(others**2 + 4 * power * own) - others) / (2 * own)
        centre, width = jnp.log(mode), _LOGISTIC_SCALE * lax.rsqrt(own * mode**2 + power)
        step = centre + width * noise[j]
        change = jnp.expm1(step)
        log_ratio = power * step - change * (own * (1 + change / 2) + others)
        log_ratio -= step * (offsets[j] + step / 2) / LOG_SD**2
        log_ratio += log_logistic(centre / width) - log_logistic(noise[j])
        return factors.at[j].add(jnp.where(levels[j] < log_ratio, change, 0))

    return lax.fori_loop(0, m, move, jnp.ones_like(offsets))
