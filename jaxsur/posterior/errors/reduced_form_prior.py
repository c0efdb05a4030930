"""An inverse Wishart prior on the reduced form's covariance Σ, and so on Ω = Γ'ΣΓ.

Ω given Γ is inverse Wishart with ν0 degrees of freedom and scale G'G, where G is linear in Γ. That
is m more rows of errors, G, and a factor |det G|^ν0, whose part in Γ the caller's Jacobian takes.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._small import dot_first, outer_last, sum_first
from jaxsur.posterior.errors.normal import Covariance, NormalErrors
from jaxsur.posterior.errors.student import Parameters, RowErrors, RowState
from jaxsur.posterior.standardise import Arrays, Standardised, Units


def with_prior_rows(data: Standardised, gamma: np.ndarray) -> Standardised:
    """The data and the rows G = gamma · (δ, 1), which do not count towards n."""
    m, width, _ = data.columns.shape
    rows = np.zeros((m * width, m))
    rows[data.positions] = -gamma[:, data.equations, np.arange(len(data.equations))].T
    rows[width - 1 :: width] = gamma[..., -1].T
    return replace(data, columns=np.dstack([data.columns, rows.reshape(m, width, m)]))


def given_gamma(
    errors: Any, data: Standardised, gamma: np.ndarray, df: float, log_scale: float
) -> "NormalErrors | RowErrorsGivenGamma":
    """From errors whose prior on Ω has a scale S, which for normal errors is I.

    `log_scale` is log |det G| - log |det Γ| - log |S| / 2.
    """
    rows = with_prior_rows(replace(data, columns=data.columns[..., :0]), gamma)
    prior = NormalErrors.build(rows, df, np.zeros((len(gamma),) * 2))
    if not isinstance(errors, NormalErrors):
        return RowErrorsGivenGamma(errors, prior, np.float64(df * log_scale))
    gram = errors.gram + prior.gram
    gram[:, -1, :, -1] -= np.eye(len(gamma))
    return errors._replace(gram=gram, log_constant=errors.log_constant + df * log_scale)


class RowErrorsGivenGamma(NamedTuple):
    """An `Errors`: Student t rows, whose prior scale is the cross-products of `prior`."""

    errors: RowErrors
    prior: NormalErrors
    log_constant: Arrays

    @property
    def guess(self) -> Any:
        return self.errors.guess

    @property
    def tail(self) -> float:
        return self.errors.tail

    @property
    def footprint(self) -> int:
        return self.errors.footprint

    def log_density(self, delta: Array, extra: Array) -> tuple[Array, Parameters]:
        errors = self.errors._replace(prior_scale=jnp.zeros_like(self.errors.prior_scale))
        value, parameters = errors.log_density(delta, extra)
        trace = sum_first(dot_first(_precision(parameters), self.prior.cross_products(delta)))
        return value + self.log_constant - trace / 2, parameters

    def complete(
        self, key: Array, delta: Array, extra: Array, reused: Any, units: Units, weighted: bool
    ) -> dict[str, Array]:
        return self.errors.complete(key, delta, extra, reused, units, weighted)

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.errors.curvature(delta)

    def start(self, key: Array, delta: Array) -> RowState:
        return self.errors.start(key, delta)

    def update(self, key: Array, delta: Array, state: RowState) -> RowState:
        errors = self.errors._replace(prior_scale=self.prior.cross_products(delta))
        return errors.update(key, delta, state)

    def gaussian(self, state: RowState) -> tuple[Array, Array]:
        precision, shift = self.errors.gaussian(state)
        inverse = _precision(state.parameters)
        added = self.prior.gaussian(Covariance(outer_last(state.parameters.root), inverse))
        return precision + added[0], shift + added[1]

    def report(self, state: RowState, units: Units) -> dict[str, Array]:
        return self.errors.report(state, units)


def _precision(parameters: Parameters) -> Array:
    """Ω⁻¹. Every row of a simultaneous system is complete, so there is one pattern."""
    return outer_last(parameters.whitener[:, :, 0].swapaxes(0, 1))
