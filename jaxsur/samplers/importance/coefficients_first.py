"""Direct Monte Carlo with δ from a multivariate t, weighted by κ / q, then Ω given δ exactly."""

import jax.numpy as jnp
from jax import Array

from jaxsur.kernels._elementary import split
from jaxsur.kernels._variates import normal
from jaxsur.posterior.system import Posterior
from jaxsur.posterior.target import Target, locate
from jaxsur.runtime.chunks import chunk_size
from jaxsur.samplers.importance.calibration import Scheme
from jaxsur.samplers.proposals.student import StudentT

_CAUTIOUS_DF = 10.0


def draw(key: Array, arguments: tuple[Target, StudentT], size: int) -> dict[str, Array]:
    """One chunk. The mean of e^"_log_weight" is the integral of the target."""
    target, proposal = arguments
    normal_key, proposal_key, rest_key = split(key, 3)
    z = normal(normal_key, (proposal.normals, size), proposal.centre.dtype)
    point, log_proposal = proposal.draw(proposal_key, z)
    log_target, parts = target.log_density(point)
    values = target.complete(rest_key, parts, weighted=True)
    own = log_target - log_proposal
    log_weight = jnp.where(own == -jnp.inf, own, own + values["log_weight"])
    return values | {"log_weight": log_weight, "_point": point, "_log_weight": own}


def scheme(posterior: Posterior) -> Scheme:
    """The sampler with its first proposal, the normal approximation given heavier tails."""
    target, centre, root = locate(posterior)
    most_df = df = max(posterior.errors.tail, 3.0)
    bounded = posterior.constraints is not None and len(posterior.constraints.rows)
    if bounded or len(posterior.prior.guess) or len(posterior.errors.guess):
        df = min(most_df, max(_CAUTIOUS_DF, len(centre)))
    proposal = StudentT.build(centre, root, df, most_df)
    return Scheme(draw, target, proposal, chunk_size(max(posterior.errors.footprint, len(centre))))
