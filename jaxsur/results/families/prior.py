"""Draws from a model's prior."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.errors import SpecificationError
from jaxsur.kernels._elementary import split
from jaxsur.kernels._variates import bartlett, covariance_last, gamma
from jaxsur.noise._base import Serial
from jaxsur.posterior.errors import degrees_of_freedom, wishart_hyperprior
from jaxsur.posterior.errors.learned_covariance import LearnedErrors
from jaxsur.results.comparison.evidence import require_dynamics, require_proper
from jaxsur.results.prediction.predictive import Predictive
from jaxsur.results.prediction.reduced_form import Reduced
from jaxsur.results.summaries.parameters import reported_blocks, system_blocks
from jaxsur.results.summaries.statements import Statements
from jaxsur.runtime.chunks import Job, chunk_size, run_chunks
from jaxsur.runtime.driver import Run
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers.evidence import marginal_likelihood

_DYNAMICS_STREAM = 25  # apart from whatever else the seed drives
_COVARIANCE_STREAM = 28
_EFFECTS_STREAM = 41


class PriorDraws(Predictive, Statements):
    """Draws from the prior given the restrictions, as returned by `model.sample_prior`.

    They are summarised as a fit's are, and `predict` gives the prior predictive distribution.
    """

    _follows_data = False


class StructuralPriorDraws(Reduced, PriorDraws):
    """Prior draws of simultaneous equations, which also have a reduced form and multipliers."""

    @property
    def _rows_seen(self) -> int:
        return 0


def sample_prior(model: Any, run: Run) -> PriorDraws:
    """Independent draws, weighted where restrictions or a custom density call for it."""
    require_proper(model, "has no prior draws")
    require_dynamics(model, "has no prior draws")
    design, resolved, posterior = model._design, model._resolved, model._posterior
    own = {key: axes for key, axes in model._noise._reported(design).items() if key != "imputed"}
    dynamics: dict[str, np.ndarray] = {}
    if isinstance(model._noise, Serial):
        rng = np.random.default_rng([_DYNAMICS_STREAM, run.seed])
        dynamics = model._noise._prior_draws(rng, run.draws, posterior.units.scale) or {}
    if own.keys() - {"df", *dynamics}:
        raise SpecificationError(
            f"Prior draws are not available with {model._noise._describe()} errors. Build the "
            "model with noise.Normal() to see the prior of the coefficients and of Ω."
        )
    root = posterior.units.scale[:, None] * np.linalg.cholesky(resolved.scale)
    kind: type[PriorDraws] = model._result._prior_draws
    with serial_blas():
        sample, method = marginal_likelihood.sample_coefficients(posterior, run)
        errors = run_chunks(
            Job(_errors, (np.float64(resolved.df), root), chunk_size(root.size)),
            run,
            stream=(7,),
            only=("omega", *(own.keys() - dynamics.keys())),
        )
        if isinstance(posterior.errors, LearnedErrors):
            rng = np.random.default_rng([_COVARIANCE_STREAM, run.seed])
            omega = wishart_hyperprior.prior_draws(rng, run.draws, len(root))
            errors.values["omega"] = omega * np.outer(posterior.units.scale, posterior.units.scale)
        if resolved.rescale is not None:
            factors = resolved.rescale(sample.values["beta"])
            errors.values["omega"] = factors.mT @ errors.values["omega"] @ factors
        blocks = (*system_blocks(design), *reported_blocks({**resolved.reported, **own}))
        if design.groups is not None:
            rng = np.random.default_rng([_EFFECTS_STREAM, run.seed])
            errors.values.update(model._prior_of_effects(rng, run.draws))
            blocks = model._blocks()
        return kind(
            design,
            Sample(sample.values | errors.values | dynamics, sample.log_weights),
            method=method,
            reason="from the prior alone",
            seed=run.seed,
            prior=model._prior._describe(),
            blocks=blocks,
            model=model,
        )


def _errors(key: Array, arguments: Any, size: int) -> dict[str, Array]:
    """Ω from its inverse Wishart, and the degrees of freedom that Student t errors would have."""
    df, root = arguments
    omega_key, df_key = split(key, 2)
    factor = bartlett(omega_key, df, len(root), (size,), root.dtype)
    return {
        "omega": covariance_last(jnp.broadcast_to(root[..., None], factor.shape), factor),
        "df": degrees_of_freedom.LEAST_DF
        + gamma(df_key, 2.0, (size,)) / degrees_of_freedom.DF_RATE,
        "log_weight": jnp.zeros(size),
    }
