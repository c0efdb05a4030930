"""Direct Monte Carlo with δ from a multivariate t, weighted by κ / q, then Ω given δ exactly."""

import jax.numpy as jnp
from jax import Array

from jaxsur.kernels._elementary import split
from jaxsur.kernels._small import lower_last, sum_first
from jaxsur.kernels._variates import (
    bartlett_concentrations,
    covariance_last,
    gamma_candidate,
    normal,
)
from jaxsur.samplers.driver import chunk_size
from jaxsur.samplers.importance import Scheme
from jaxsur.samplers.posterior import Posterior, laplace
from jaxsur.samplers.student import StudentT


def draw(key: Array, arguments: tuple[Posterior, StudentT], size: int) -> dict[str, Array]:
    """One chunk. The weights allow for the gamma candidates, as in `StudentT.draw`."""
    posterior, proposal = arguments
    m, used = len(posterior.units.scale), proposal.normals
    normal_key, proposal_key = split(key, 2)
    z = normal(normal_key, (used + m * (m + 1) // 2, size), proposal.centre.dtype)
    delta, log_proposal = proposal.draw(proposal_key, z[:used])
    log_target, root = posterior.log_density(delta)
    concentrations = bartlett_concentrations(posterior.errors.df, m)[:, None]
    gammas, log_acceptance = gamma_candidate(z[used : used + m], concentrations)
    omega = covariance_last(root, lower_last(jnp.sqrt(2 * gammas), z[used + m :]))
    return {
        "beta": posterior.units.beta(delta),
        "omega": posterior.units.omega(omega),
        "log_weight": log_target - log_proposal + sum_first(log_acceptance),
        "_point": delta,
        "_log_weight": log_target - log_proposal,
    }


def scheme(posterior: Posterior) -> Scheme:
    """The sampler with its first proposal, the normal approximation given heavier tails."""
    m, width = posterior.errors.slots.shape
    # The degrees of freedom of the heaviest tail that the posterior can have.
    df = max(float(posterior.errors.df) - m - width + 2, 3.0)
    proposal = StudentT.build(*laplace(posterior), df, most_df=df)
    return Scheme(draw, posterior, proposal, chunk_size(m * (m + width)))
