"""The importance sampler: a point from a proposal q, weighted by κ / q, then the rest given it.

The point holds the coefficients and whatever else does not integrate out. The rest, such as Ω, is
drawn exactly. The proposal may have one component or several.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsur.kernels._elementary import split
from jaxsur.kernels._variates import normal
from jaxsur.posterior.modes import Mode
from jaxsur.posterior.shared_regressors import Reduced, integrated_out
from jaxsur.posterior.system import Posterior
from jaxsur.posterior.target import Located, Target, locate_all
from jaxsur.runtime.chunks import ChunkKernel, chunk_size
from jaxsur.samplers.importance.calibration import (
    ONE_COMPONENT,
    SEVERAL_COMPONENTS,
    Scheme,
    Stages,
    no_mode,
)
from jaxsur.samplers.proposals.mixture import AnchoredMixture
from jaxsur.samplers.proposals.student import StudentT

_CAUTIOUS_DF = 10.0
_GUARD_DF = 4.0
_CLOSED_FORM = Stages((512,))  # a pilot run that only checks the draws
_UNDERFLOW = 750.0  # e to the minus this is zero in float64


def draw(key: Array, arguments: tuple[Target, Any], size: int) -> dict[str, Array]:
    """One chunk. The mean of e^"_log_weight" is the integral of the target."""
    target, proposal = arguments
    normal_key, proposal_key, rest_key = split(key, 3)
    z = normal(normal_key, (proposal.normals, size), jnp.result_type(*jax.tree.leaves(proposal)))
    point, log_proposal = proposal.draw(proposal_key, z)
    log_target, parts = target.log_density(point)
    values = target.complete(rest_key, parts, weighted=True)
    own, correction = log_target - log_proposal, values.pop("log_weight")
    if proposal.reaches_far:
        own = jnp.where(target.is_singular(parts, own), -jnp.inf, own)
    log_weight = jnp.where(own == -jnp.inf, own, own + correction)
    if proposal.reaches_far:  # so far that Ω may overflow, long after the weight has underflowed
        weightless = (own == -jnp.inf) | (log_weight < log_weight.max() - _UNDERFLOW)
        log_weight = jnp.where(weightless, -jnp.inf, log_weight)
        values = {name: jnp.where(weightless, 0, value) for name, value in values.items()}
    return values | {"log_weight": log_weight, "_point": point, "_log_weight": own}


def weigh(key: Array, arguments: tuple[Target, Any], size: int) -> dict[str, Array]:
    """`draw` for a pilot run, where the rest is costly: the compiler leaves out what is unused."""
    values = draw(key, arguments, size)
    return {name: values[name] for name in ("log_weight", "_point", "_log_weight")}


def first_scheme(located: Located, whole: Posterior | Reduced | None = None) -> Scheme:
    """The sampler with its first proposal. If `whole` is reduced, its own part was located."""
    errors, prior, _, limits = located.target.posterior
    most_df = df = max(errors.tail, 3.0)
    if (limits is not None and len(limits.rows)) or len(prior.guess) or len(errors.guess):
        df = min(most_df, max(_CAUTIOUS_DF, len(located.centre)))
    if not isinstance(whole, Reduced):
        size = chunk_size(max(errors.footprint, len(located.centre)))
        return scheme_at(located.target, located.modes, df, most_df, size)
    size = chunk_size(max(errors.footprint, len(whole.units.centre)))
    found = scheme_at(whole, located.modes, df, most_df, size)
    return found if len(located.centre) else found._replace(stages=_CLOSED_FORM)


def scheme_at(
    target: Any,
    modes: Sequence[Mode],
    df: float,
    most_df: float,
    size: int,
    pilot_kernel: ChunkKernel | None = None,
) -> Scheme:
    """A t at each mode: its normal approximation, given heavier tails.

    A lone t starts with `df` degrees of freedom, and its refits may choose up to `most_df`.
    """
    if len(modes) == 1:
        lone = StudentT.build(modes[0].centre, modes[0].root, df, most_df)
        return Scheme(draw, target, lone, size, ONE_COMPONENT, pilot_kernel, modes)
    df = min(df, max(_CAUTIOUS_DF, 2 * len(modes[0].centre)))
    proposal = AnchoredMixture.build(modes, df, min(df, _GUARD_DF))
    size = min(size, chunk_size(proposal.mixture.centres.size))
    return Scheme(draw, target, proposal, size, SEVERAL_COMPONENTS, pilot_kernel, modes)


def scheme(posterior: Posterior) -> Scheme:
    reduced = integrated_out(posterior)
    if (located := locate_all([posterior if reduced is None else reduced.own])[0]) is None:
        raise no_mode()
    return first_scheme(located, reduced)
