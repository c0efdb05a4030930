"""Independent rows of errors under the learned prior on Ω of `wishart_hyperprior`.

Each class wraps errors that were built with a fixed inverse Wishart prior, which then only places
proposals and starts. `extra` begins with the m + 2 coordinates of the hyperparameters.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log, open_uniform, split
from jaxsur.kernels._metropolis import accept
from jaxsur.kernels._small import (
    cholesky_last,
    diagonal_last,
    inverse_lower_last,
    lower_last,
    matmul_last,
)
from jaxsur.kernels._variates import covariance_last, gamma, normal
from jaxsur.posterior.errors import wishart_hyperprior as hyperprior
from jaxsur.posterior.errors.missing_patterns import padded, whiteners
from jaxsur.posterior.errors.normal import NormalErrors, log_wishart_integral
from jaxsur.posterior.errors.student import Parameters, RowErrors, RowState
from jaxsur.posterior.errors.wishart_hyperprior import HyperCoordinates
from jaxsur.posterior.protocols import Errors
from jaxsur.posterior.standardise import Arrays, Units


class LearnedState(NamedTuple):
    hyper: Array
    errors: Any  # the state of the wrapped errors


def learn(df: float, scale: np.ndarray, errors: Any) -> Errors:
    """Replace the errors' prior, inverse Wishart(df, scale). Serially correlated errors keep it."""
    m = len(scale)
    log_normaliser = df / 2 * np.linalg.slogdet(scale)[1] - log_wishart_integral(df, m)
    if isinstance(errors, NormalErrors):
        constant = errors.log_constant - log_normaliser - log_wishart_integral(errors.df, m)
        coordinates = HyperCoordinates.build(errors.gram[:, -1, :, -1] / errors.df, errors.df - df)
        return LearnedNormalErrors(errors, coordinates, scale, np.float64(constant))
    if isinstance(errors, RowErrors):
        rows, estimate = float(errors.counts.sum()), np.asarray(errors.centre @ errors.centre.T)
        values, vectors = np.linalg.eigh((rows + df) * estimate - scale)
        products = vectors * np.maximum(values, 0) @ vectors.T
        coordinates = HyperCoordinates.build(estimate, rows)
        return LearnedRowErrors(errors, coordinates, products, np.float64(-log_normaliser))
    return errors  # type: ignore[no-any-return]


def start_hyper(key: Array, coordinates: HyperCoordinates) -> Array:
    """A chain's first hyperparameters, with k from its prior."""
    centre = coordinates.centre
    return coordinates.transform(normal(key, (len(centre) + 1,), centre.dtype))[0]


class LearnedNormalErrors(NamedTuple):
    """An `Errors`: complete normal rows. Given the hyperparameters, Ω integrates out."""

    errors: NormalErrors
    coordinates: HyperCoordinates
    fixed_scale: Arrays  # the S0 that `errors` adds to its cross-products
    log_constant: Arrays  # of the normal likelihood

    @property
    def guess(self) -> np.ndarray:
        return np.zeros(len(self.fixed_scale) + 2)

    @property
    def tail(self) -> float:
        return self.errors.tail

    @property
    def footprint(self) -> int:
        return self.errors.footprint

    def log_density(self, delta: Array, extra: Array) -> tuple[Array, tuple[Array, Array]]:
        """Also the Cholesky factor of the scale of Ω's posterior, and its degrees of freedom."""
        hyper, log_jacobian = self.coordinates.transform(extra)
        df = self.coordinates.rows + hyperprior.degrees_of_freedom(hyper)
        root = cholesky_last(self._products(delta) + hyperprior.scale(hyper))
        value = hyperprior.log_wishart_integral(df, len(root)) - df * log(diagonal_last(root)).sum(
            0
        )
        value += hyperprior.log_normaliser(hyper) + hyperprior.log_prior(hyper)
        return value + self.log_constant + log_jacobian, (root, df)

    def complete(
        self, key: Array, delta: Array, extra: Array, reused: Any, units: Units, weighted: bool
    ) -> dict[str, Array]:
        root, df = reused
        m, _, size = root.shape
        normal_key, gamma_key = split(key, 2)
        half_df = (df - m + jnp.arange(1, m + 1, dtype=df.dtype)[:, None]) / 2
        below = normal(normal_key, (m * (m - 1) // 2, size), root.dtype)
        factor = lower_last(jnp.sqrt(2 * gamma(gamma_key, half_df)), below)
        values = {"omega": units.omega(covariance_last(root, factor))}
        return values | {"log_weight": jnp.zeros_like(df)} if weighted else values

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.errors.curvature(delta)

    def start(self, key: Array, delta: Array) -> LearnedState:
        hyper_key, errors_key = split(key, 2)
        hyper = start_hyper(hyper_key, self.coordinates)
        return LearnedState(hyper, self.errors.start(errors_key, delta))

    def update(self, key: Array, delta: Array, state: LearnedState) -> LearnedState:
        rows = self.coordinates.rows
        return LearnedState(*hyperprior.update(key, state.hyper, self._products(delta), rows))

    def gaussian(self, state: LearnedState) -> tuple[Array, Array]:
        return self.errors.gaussian(state.errors)

    def report(self, state: LearnedState, units: Units) -> dict[str, Array]:
        return self.errors.report(state.errors, units)

    def _products(self, delta: Array) -> Array:
        """U'U."""
        return self.errors.cross_products(delta) - padded(self.fixed_scale, delta.ndim + 1)


class LearnedRowErrors(NamedTuple):
    """An `Errors`: Student t rows, or rows with unobserved cells."""

    errors: RowErrors
    coordinates: HyperCoordinates
    products: Arrays  # (m, m): an estimate of U'U, with the rows weighted and filled in
    log_constant: Arrays  # cancels that of the fixed prior

    @property
    def guess(self) -> np.ndarray:
        return np.zeros(len(self.products) + 2 + len(self.errors.guess))

    @property
    def tail(self) -> float:
        return self.errors.tail

    @property
    def footprint(self) -> int:
        return max(self.errors.footprint, len(self.products) ** 3)

    def log_density(self, delta: Array, extra: Array) -> tuple[Array, Parameters]:
        m = len(self.products)
        hyper, log_jacobian = self.coordinates.transform(extra[: m + 2])
        own, log_first_sd, change = self._standardised_given(hyper, extra[m + 2 :])
        errors = self.errors._replace(prior_scale=jnp.zeros_like(self.errors.prior_scale))
        value, parameters = errors.log_density(delta, own)
        # Those errors rescale Ω as ν changes. E follows it, which has a Jacobian of one.
        log_diagonal = log(diagonal_last(parameters.root))
        hyper = hyper.at[2:].add(log_diagonal[0] - log_first_sd)
        inverse = inverse_lower_last(parameters.root)
        trace = (matmul_last(inverse, hyperprior.scale(hyper)) * inverse).sum((0, 1))
        power = hyperprior.degrees_of_freedom(hyper) - errors.prior_df
        value += hyperprior.log_normaliser(hyper) - power * log_diagonal.sum(0) - trace / 2
        terms = hyperprior.log_prior(hyper) + self.log_constant + log_jacobian + change
        return value + terms, parameters

    def _standardised_given(self, hyper: Array, z: Array) -> tuple[Array, Array, Array]:
        """The wrapped errors' `extra` from z, the log of Ω's first sd, and the log Jacobian.

        Given `hyper`, Ω is nearly inverse Wishart with N = n + ν0 degrees of freedom and a scale
        N L L'. Its root is written L B⁻¹, and z standardises Bartlett's factor B. The wrapped
        errors write the root as T0 A⁻¹, so A = B L⁻¹ T0.
        """
        errors, m, rows = self.errors, len(self.products), self.coordinates.rows
        size, df = len(errors.steps), rows + hyperprior.degrees_of_freedom(hyper)
        root = cholesky_last((padded(self.products, z.ndim + 1) + hyperprior.scale(hyper)) / df)
        narrowing, steps = jnp.sqrt((rows + errors.prior_df) / df), padded(errors.steps, z.ndim)
        entries = narrowing * steps * z[:size]
        later = padded(jnp.arange(m - 1, -1, -1, dtype=z.dtype), z.ndim)
        log_diagonal = entries[:m] + log(1 - later / df) / 2
        change = matmul_last(inverse_lower_last(root), padded(errors.centre, root.ndim))
        log_change = log(diagonal_last(change))
        below = matmul_last(lower_last(jnp.exp(log_diagonal), entries[m:]), change)
        entries = jnp.concatenate([log_diagonal + log_change, below[np.tril_indices(m, -1)]])
        log_jacobian = size * log(narrowing) + (later * log_change).sum(0)
        extra = jnp.concatenate([entries / steps, z[size:]])
        return extra, log(root[0, 0]) - log_diagonal[0], log_jacobian

    def complete(
        self, key: Array, delta: Array, extra: Array, reused: Any, units: Units, weighted: bool
    ) -> dict[str, Array]:
        return self.errors.complete(key, delta, extra, reused, units, weighted)

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.errors.curvature(delta)

    def start(self, key: Array, delta: Array) -> LearnedState:
        hyper_key, errors_key = split(key, 2)
        hyper = start_hyper(hyper_key, self.coordinates)
        return LearnedState(hyper, self.errors.start(errors_key, delta))

    def update(self, key: Array, delta: Array, state: LearnedState) -> LearnedState:
        """`RowErrors.update`, with the hyperparameters moved once the rows are normal and whole."""
        move_key, scale_key, fill_key, omega_key, impute_key = split(key, 5)
        errors, hyper, (root, whitener, df) = self.errors, state.hyper, state.errors.parameters
        residuals, scales = errors._residuals(errors.rows, delta), None
        if df is not None:
            distances = errors._distances(errors.rows, whitener, residuals)
            hyper, df, factor = self._move_df_and_scale(move_key, distances, hyper, root, df)
            root, whitener = root * jnp.sqrt(factor), whitener / jnp.sqrt(factor)
            scales = errors._scales(scale_key, errors.rows, distances / factor, df)
            residuals *= jnp.sqrt(scales)
        if len(errors.counts) > 1:
            residuals = errors._fill(fill_key, root, whitener, residuals)
        products, rows = residuals @ residuals.T, self.coordinates.rows
        hyper, covariance = hyperprior.update(omega_key, hyper, products, rows)
        root = cholesky_last(covariance.omega)
        parameters = Parameters(root, whiteners(root, errors.masks)[0], df)
        imputed = errors._impute(impute_key, delta, parameters)
        return LearnedState(hyper, RowState(parameters, scales, imputed))

    def _move_df_and_scale(
        self, key: Array, distances: Array, hyper: Array, root: Array, df: Array
    ) -> tuple[Array, Array, Array]:
        """New hyperparameters and ν, and a factor for Ω.

        Scaling Ω and E² together changes no prior but that of E. The wrapped errors' slice steps
        under a flat prior propose the factor: size, ridge and size again, so that they reverse.
        """
        first_key, second_key, accept_key = split(key, 3)
        errors = self.errors
        flat = errors._replace(prior_df=0 * errors.prior_df, prior_scale=0 * errors.prior_scale)
        factor = jnp.ones_like(df)
        if flat.df_step is not None:
            factor = flat._replace(df_step=None)._move_df_and_scale(first_key, distances, root, df)[
                1
            ]
        new_df, second = flat._move_df_and_scale(second_key, distances / factor, root, df)
        moved = hyper.at[2:].add(log(factor * second) / 2)
        log_ratio = hyperprior.log_prior(moved) - hyperprior.log_prior(hyper)
        candidate, position = (moved, new_df, factor * second), (hyper, df, jnp.ones_like(df))
        uniform = open_uniform(accept_key, (), df.dtype)
        return accept(uniform, log_ratio, candidate, position)[0]  # type: ignore[no-any-return]

    def gaussian(self, state: LearnedState) -> tuple[Array, Array]:
        return self.errors.gaussian(state.errors)

    def report(self, state: LearnedState, units: Units) -> dict[str, Array]:
        return self.errors.report(state.errors, units)


LearnedErrors = LearnedNormalErrors | LearnedRowErrors
