"""Direct Monte Carlo with the errors' autoregression from a proposal, then δ given it exactly.

An intercept's spread grows without bound as the errors near a unit root. No t on δ and the
autoregression together can follow that funnel, but the autoregression alone is nearly normal.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import split
from jaxsur.kernels._small import inverse_lower_last, outer_last
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.errors.autoregressive import AutoregressiveErrors
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.standardise import Arrays, Units
from jaxsur.posterior.system import Posterior, lower_root
from jaxsur.posterior.target import Located
from jaxsur.runtime.chunks import chunk_size
from jaxsur.samplers.importance import coefficients_first, quadratic_forms
from jaxsur.samplers.importance.calibration import Scheme, Stages
from jaxsur.samplers.proposals.student import StudentT

_STAGES = Stages((4096, 8192, *[16384] * 4), patience=2)
_FIRST_DF = 10.0
_REMOTE = 8.0  # standard errors, beyond which a factorisation may fail where there is no density


class Autoregression(NamedTuple):
    """A target whose point is the errors' `extra`. Its density lacks a constant."""

    errors: AutoregressiveErrors
    slopes: Arrays  # on B'Ω⁻¹B, on the first rows' precision V⁻¹, and on a one for the prior
    units: Units
    limits: Constraints | None

    def log_density(self, point: Array) -> tuple[Array, Any]:
        given = self.errors.given(point)
        first = jnp.where(given.stationary, inverse_lower_last(given.first_root), 0)
        features = [
            outer_last(white.swapaxes(0, 1))[np.tril_indices(white.shape[1])]
            for white in (given.whitener, first)
        ]
        form = self.slopes @ jnp.concatenate([*features, jnp.ones_like(point[:1])])
        value, root = quadratic_forms.integrated(form)
        value += given.log_density
        empty = ~given.stationary | (jnp.isnan(value) & (jnp.abs(point).max(0) > _REMOTE))
        root = jnp.where(empty, np.eye(len(root), dtype=root.dtype)[..., None], root)
        return jnp.where(empty, -jnp.inf, value), (root, point, (given.a, given.omega))

    def complete(self, key: Array, parts: Any, weighted: bool) -> dict[str, Array]:
        (root, extra, reused), (own_key, errors_key) = parts, split(key, 2)
        delta = quadratic_forms.draw(own_key, root, self.limits)
        values = self.errors.complete(errors_key, delta, extra, reused, self.units, weighted)
        return {"beta": self.units.beta(delta), **values}


def applies(posterior: Posterior) -> bool:
    errors, prior, _, limits = posterior
    conjugate = isinstance(errors, AutoregressiveErrors) and isinstance(prior, GaussianPrior)
    return conjugate and (limits is None or not len(limits.rows))


def scheme(located: Located) -> Scheme:
    """The sampler, with a t on the autoregression's part of the only mode."""
    errors, _, units, limits = posterior = located.target.posterior
    assert isinstance(errors, AutoregressiveErrors)
    columns = quadratic_forms.multipliers(errors.lagged, limits)[: len(errors.first)]
    first = np.einsum("ia,iak->ik", errors.first, columns)
    first = errors.exact * np.einsum("ik,jl->ijkl", first, first)
    later = quadratic_forms.of_products(errors.lagged, limits)
    penalty = quadratic_forms.of_prior(posterior)
    slopes = quadratic_forms.slopes(penalty, later, (first + first.mT) / 2)
    own, most_df = slice(-len(errors.guess), None), max(float(errors.lagged.df), _FIRST_DF)
    root = lower_root(located.root[own])
    proposal = StudentT.build(located.centre[own], root, _FIRST_DF, most_df)
    size = chunk_size(max(len(penalty) ** 2, errors.footprint))
    target = Autoregression(errors, slopes, units, limits)
    return Scheme(coefficients_first.draw, target, proposal, size, _STAGES)
