"""The Bayesian bootstrap of a system's estimator (Rubin 1981; Chamberlain and Imbens 2003).

Every estimator here depends on the rows only through the weighted cross-products of their columns.
With V an orthonormal basis of those columns, a draw is S = Σ_g w_g V_g'V_g for exponential weights
w, which is one matrix product for a chunk of draws, and then a few small solves. The estimators do
not depend on the scale of w, so it need not be divided by its sum to be Dirichlet.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._elementary import log, open_uniform
from jaxsur.kernels._small import (
    back_solve_last,
    cholesky_last,
    cholesky_solve_last,
    inverse_lower_last,
    outer_last,
)
from jaxsur.posterior.standardise import Arrays, Units
from jaxsur.runtime.chunks import Job, chunk_size

_BLOCK = 256  # terms of the sum that are weighted at once
_BLOCK_VALUES = 2**18  # the most products in a block
_STORED_VALUES = 2**23  # the most products that are formed beforehand, unless the rows are more
_LARGEST_ARRAY = 2**22  # in a chunk of a wide system


class Terms(NamedTuple):
    """The terms of S, in blocks that are padded with zeros: (blocks, terms in a block, ...).

    A term is a cluster's `products` or, if those would fill memory, one of the `rows`.
    """

    products: Arrays | None  # (..., q (q + 1) / 2): the lower triangle of V_g'V_g
    rows: Arrays | None  # (..., q)
    clusters: Arrays  # whose weight each term takes
    counts: Arrays  # the degrees of freedom that it brings to Ω
    # If some weights are to vary more, w = exp(shift) e^power for an exponential e: (..., 2).
    widening: Arrays | None


class Estimator(NamedTuple):
    """Least squares on u_j = y_j - X_j δ_j, subject to δ = origin + basis φ.

    Columns are in the coordinates of V, and the responses are the errors at δ = origin.
    """

    columns: Arrays  # (q, K + m): X, then y
    indicators: Arrays  # (K, m): each coefficient's equation
    origin: Arrays  # (K,)
    basis: Arrays | None  # (K, free)
    importance: Arrays  # (m,): each equation's weight in the first step's sum of squares
    instruments: Arrays | None  # (q, L)
    owners: Arrays | None  # (L, m): each instrument's equation, unless all have the same ones


class Arguments(NamedTuple):
    terms: Terms
    estimator: Estimator
    units: Units


def one_step(key: Array, arguments: Arguments, size: int) -> dict[str, Array]:
    """OLS or, with instruments, 2SLS."""
    return _draw(key, arguments, size, False)


def two_steps(key: Array, arguments: Arguments, size: int) -> dict[str, Array]:
    """Feasible GLS or, with instruments, 3SLS."""
    return _draw(key, arguments, size, True)


def _draw(key: Array, arguments: Arguments, size: int, generalised: bool) -> dict[str, Array]:
    terms, estimator, units = arguments
    products, count = _weighted_sum(key, terms, len(estimator.columns), size)
    half = jnp.einsum("qc,qrd->rcd", estimator.columns, products)
    gram = jnp.einsum("rb,rcd->bcd", estimator.columns, half)
    if estimator.instruments is None:
        minimiser = _of_products(estimator, gram)
    else:
        z = estimator.instruments
        inner = jnp.einsum("rk,rld->kld", z, jnp.einsum("ql,qrd->rld", z, products))
        moments = jnp.einsum("rl,rcd->lcd", z, half)
        if estimator.owners is None:
            white = cholesky_solve_last(inner, moments)[1]
            minimiser = _of_products(estimator, outer_last(white.swapaxes(0, 1)))
        else:
            minimiser = _of_moments(estimator, inner, moments)

    delta = minimiser(jnp.diag(1 / estimator.importance)[..., None])
    omega = _squared_errors(estimator, gram, delta) / count
    if generalised:
        delta = minimiser(omega)
        omega = _squared_errors(estimator, gram, delta) / count
    return {
        "beta": units.beta(estimator.origin[:, None] + delta),
        "omega": units.omega(omega),
        "log_weight": jnp.zeros_like(count),
    }


def _weighted_sum(key: Array, terms: Terms, q: int, size: int) -> tuple[Array, Array]:
    """S (q, q, draws), and the weighted count of the rows."""
    left, right = np.tril_indices(q)
    dtype = terms.counts.dtype

    def add(total: Array, block: Terms) -> tuple[Array, None]:
        # A weight is a function of the cluster's number, so that its rows may lie in any blocks.
        uniforms = jax.vmap(lambda g: open_uniform(key, (size,), dtype, g))(block.clusters)
        weights = -log(uniforms)
        if block.widening is not None:
            weights = jnp.exp(block.widening[:, :1] + block.widening[:, 1:] * log(weights))
        if block.rows is None:
            products = jnp.asarray(block.products).T
        else:
            products = block.rows.T[left] * block.rows.T[right]
        return total + jnp.concatenate([products, block.counts[None]]) @ weights, None

    total = lax.scan(add, jnp.zeros((len(left) + 1, size), dtype), terms)[0]
    places = np.zeros((q, q), np.int32)
    places[left, right] = places[right, left] = np.arange(len(left))
    return total[places], total[-1]


def _of_products(estimator: Estimator, gram: Array) -> Callable[[Array], Array]:
    """From Ω to the δ that minimises tr(Ω⁻¹ U'U), given the cross-products of the columns."""
    k, own = len(estimator.origin), estimator.indicators.argmax(1)

    def minimiser(omega: Array) -> Array:
        precision = outer_last(inverse_lower_last(cholesky_last(omega)).swapaxes(0, 1))[own]
        score = (gram[:k, k:] * precision).sum(1)
        return _solve(estimator, gram[:k, :k] * precision[:, own], score)

    return minimiser


def _of_moments(estimator: Estimator, inner: Array, moments: Array) -> Callable[[Array], Array]:
    """As `_of_products`, by GMM on Z_j'u_j for each equation's own instruments (Schmidt 1990)."""
    k, owners = len(estimator.origin), estimator.owners
    assert owners is not None
    slopes = moments[:, :k] * (owners @ estimator.indicators.T)[..., None]
    stacked = jnp.concatenate([slopes, (moments[:, k:] * owners[..., None]).sum(1)[:, None]], 1)
    own = owners.argmax(1)

    def minimiser(omega: Array) -> Array:
        white = cholesky_solve_last(inner * omega[own][:, own], stacked)[1]
        gram = outer_last(white.swapaxes(0, 1))
        return _solve(estimator, gram[:k, :k], gram[:k, k])

    return minimiser


def _solve(estimator: Estimator, information: Array, score: Array) -> Array:
    """The normal equations, in the directions that the equalities leave free."""
    if (basis := estimator.basis) is not None:
        information = jnp.einsum(
            "lg,lfd->gfd", basis, jnp.einsum("kf,kld->lfd", basis, information)
        )
        score = basis.T @ score
    if len(score):
        score = back_solve_last(*cholesky_solve_last(information, score[:, None]))[:, 0]
    return score if basis is None else basis @ score


def _squared_errors(estimator: Estimator, gram: Array, delta: Array) -> Array:
    """U'U (m, m, draws), as E' gram E for the E that maps the columns to the errors."""
    for _ in range(2):
        fitted = jnp.einsum(
            "kj,kcd->jcd", estimator.indicators, gram[: len(delta)] * delta[:, None]
        )
        gram = (gram[len(delta) :] - fitted).swapaxes(0, 1)
    return (gram + gram.swapaxes(0, 1)) / 2


def job(
    rows: np.ndarray,
    clusters: np.ndarray,
    counts: np.ndarray,
    variances: np.ndarray | None,
    estimator: Estimator,
    units: Units,
    generalised: bool,
) -> Job:
    """For the rows of V (n, q), and each row's cluster and degrees of freedom.

    `variances` are those of the clusters' weights, whose means are one. By default they are one.
    """
    (n, q), number = rows.shape, int(clusters.max()) + 1
    pairs = q * (q + 1) // 2
    parts: list[np.ndarray | None] = [None, rows, clusters, counts]
    if number * pairs <= max(_STORED_VALUES, n * q):
        columns = np.ascontiguousarray(rows.T)
        products = np.empty((number, pairs))
        for place, (i, j) in enumerate(zip(*np.tril_indices(q), strict=True)):
            products[:, place] = np.bincount(clusters, columns[i] * columns[j])
        counts, clusters = np.bincount(clusters, counts), np.arange(number)
        parts = [products, None, clusters, counts]
    parts[2] = clusters.astype(np.uint32)
    parts.append(None if variances is None else _widening(variances)[clusters])
    blocks = -(-len(clusters) // int(np.clip(_BLOCK_VALUES // pairs, 16, _BLOCK)))
    terms = Terms(*(None if each is None else _in_blocks(each, blocks) for each in parts))

    instruments = () if estimator.instruments is None else estimator.instruments.shape
    values = max(*estimator.columns.shape, *instruments) ** 2
    size = min(chunk_size(max(values, _BLOCK)), 1 << max(_LARGEST_ARRAY // values, 1).bit_length())
    return Job(two_steps if generalised else one_step, Arguments(terms, estimator, units), size)


def _in_blocks(values: np.ndarray, blocks: int) -> np.ndarray:
    length = -(-len(values) // (8 * blocks)) * 8
    padded = np.zeros((blocks * length, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded.reshape(blocks, length, *values.shape[1:])


def _widening(variances: np.ndarray) -> np.ndarray:
    """(clusters, 2): the shift and the power that give a weight mean one and this variance.

    The power a of an exponential has the moments Γ(1 + a) and Γ(1 + 2a). A gamma variate would do
    as well, but needs a rejection loop.
    """
    from scipy.special import gammaln

    grid = np.linspace(1, 6, 2001)
    second_moments = gammaln(1 + 2 * grid) - 2 * gammaln(1 + grid)
    powers = np.interp(np.log1p(variances), second_moments, grid)
    return np.column_stack([-gammaln(1 + powers), powers])
