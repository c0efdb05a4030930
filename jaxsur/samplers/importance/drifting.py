"""Independent draws of drifting coefficients: weighted covariances, then exact paths."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.errors import SamplingError
from jaxsur.kernels._elementary import split
from jaxsur.kernels._variates import normal
from jaxsur.posterior.modes import climb
from jaxsur.posterior.state_space import StateSpace
from jaxsur.runtime.chunks import chunk_size
from jaxsur.runtime.driver import Run
from jaxsur.runtime.health import weight_problem
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.importance.calibration import Calibration, Scheme, calibrate
from jaxsur.samplers.proposals.student import StudentT


def _slope(model: StateSpace, point: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda x: model.log_density(x[:, None])[0])(point)


def locate(model: StateSpace) -> tuple[np.ndarray, np.ndarray]:
    """The mode of the covariances' parameters, and a root of their covariance."""
    return climb(_slope, model, np.zeros(model.dimension), np.eye(model.dimension) / 4)


def _weigh(key: Array, arguments: tuple[StateSpace, StudentT], size: int) -> dict[str, Array]:
    (model, proposal), keys = arguments, split(key, 2)
    point, density = proposal.draw(keys[0], normal(keys[1], (proposal.normals, size)))
    weight = model.log_density(point) - density
    # Only variances that overflow or vanish, where the posterior has no mass, give a NaN.
    weight = jnp.where(jnp.isfinite(weight), weight, -jnp.inf)
    return {"log_weight": weight, "_log_weight": weight, "_point": point}


def _complete(key: Array, arguments: tuple[StateSpace, StudentT], size: int) -> dict[str, Array]:
    model, keys = arguments[0], split(key, 2)
    weighted = _weigh(keys[0], arguments, size)
    roots = model.roots(weighted["_point"])[0]
    values = model.report(roots, model.smooth(keys[1], roots).path)
    return values | {"log_weight": weighted["log_weight"]}


def first_scheme(model: StateSpace) -> Scheme:
    """A proposal for the covariances. Its pilot runs draw no paths."""
    proposal = StudentT.build(*locate(model), df=10.0, most_df=30.0)
    return Scheme(_weigh, model, proposal, max(chunk_size(model.z.size // 4), 32))


def calibrated(model: StateSpace, run: Run) -> Calibration:
    return calibrate(first_scheme(model), run)


def sample(scheme: Scheme, run: Run) -> Sample:
    return scheme._replace(kernel=_complete).sample(run)


def log_evidence(model: StateSpace, run: Run) -> tuple[float, float, tuple[str, ...]]:
    """The log marginal likelihood, its Monte Carlo error and any doubts."""
    draws = calibrated(model, run).scheme.sample(replace(run, progress=False))
    if draws.health.ess == 0:
        raise SamplingError("The marginal likelihood's weights are all zero. Use a tighter prior.")
    top = draws.log_weights.max()
    weights = np.exp(draws.log_weights - top)
    doubts: tuple[str, ...] = ()
    if weight_problem(draws.log_weights, draws.health):
        doubts = (
            f"The marginal likelihood rests on weights with an ESS of {draws.health.ess:,.0f} and "
            f"Pareto k = {draws.health.pareto_k:.2f}, so its error may be too small. Ask for more "
            "draws, or use covariances with fewer parameters.",
        )
    error = weights.std() / weights.mean() / np.sqrt(len(weights))
    return float(top + np.log(weights.mean())), float(error), doubts
