"""The posterior that every sampler targets, and its normal approximation."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsur.kernels._small import sum_first
from jaxsur.samplers.likelihood import NormalErrors
from jaxsur.samplers.standardise import Units, trailing

_MODE_ITERATIONS = 100
_MODE_TOLERANCE = 1e-4  # of the squared step, in posterior standard deviations


class GaussianPrior(NamedTuple):
    """Independent normals on δ. A precision of zero is the flat prior."""

    mean: Array  # (K,)
    precision: Array  # (K,)

    def log_density(self, delta: Array) -> Array:
        offset = delta - trailing(self.mean, delta)
        return -sum_first(trailing(self.precision, delta) * offset**2) / 2


class Posterior(NamedTuple):
    errors: NormalErrors
    prior: GaussianPrior
    units: Units

    def log_density(self, delta: Array) -> tuple[Array, Array]:
        """log κ(δ), with Ω integrated out, and the Cholesky factor of S(δ)."""
        log_likelihood, root = self.errors.log_density(delta)
        return log_likelihood + self.prior.log_density(delta), root


def laplace(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """The mode, by iterated GLS, and a lower triangular root of the inverse curvature there."""
    mean, precision = np.asarray(posterior.prior.mean), np.asarray(posterior.prior.precision)
    delta = np.zeros(len(mean))
    for _ in range(_MODE_ITERATIONS):
        gradient, hessian, least_squares = posterior.errors.curvature(delta)
        gradient = gradient - precision * (delta - mean)
        step = np.linalg.solve(least_squares + np.diag(precision), gradient)
        delta = delta + step
        if step @ gradient < _MODE_TOLERANCE:
            break
    try:
        return delta, np.linalg.cholesky(np.linalg.inv(hessian + np.diag(precision)))
    except np.linalg.LinAlgError:  # short of the mode; the result only seeds a calibration
        return delta, np.linalg.cholesky(np.linalg.inv(least_squares + np.diag(precision)))
