"""The integral of a posterior's density, and the mass of its prior."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from jaxsur.errors import SamplingError
from jaxsur.posterior.protocols import Errors
from jaxsur.posterior.random_effects import WithEffects
from jaxsur.posterior.standardise import Units
from jaxsur.posterior.system import Posterior, Simultaneous
from jaxsur.posterior.target import Target, locate
from jaxsur.runtime.driver import Run
from jaxsur.runtime.health import weight_health
from jaxsur.runtime.programs import call
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.weights import log_mean, normalised
from jaxsur.samplers.evidence import annealing, prior_draws
from jaxsur.samplers.importance import coefficients_first, grouped, simultaneous
from jaxsur.samplers.importance.calibration import Scheme, acceptable, calibrate
from jaxsur.samplers.proposals.mixture import laplace_mixture
from jaxsur.samplers.proposals.student import StudentT

_DRAWS_PER_PARTICLE = 8
_BATCH = 512
_ROUNDING = 1e-11  # the relative error of a closed form, whose weights are all equal
_HEAVY_TAIL = 10  # degrees of freedom; below this, even weights can hide mass on narrow ridges
_LEAST_PRIOR_DRAWS = 4096  # enough to judge the weights
_MODE_DF = 8.0
_NEGLIGIBLE = 1e-3  # the share of a mode whose own estimate may be poor


class Integral(NamedTuple):
    value: float  # its log
    mcse: float
    annealed: bool = False
    problem: str | None = None


class _NoData(NamedTuple):
    """`Errors` whose likelihood is one, so that the posterior is the prior."""

    guess: Any = np.zeros(0)

    def log_density(self, delta: Array, extra: Array) -> tuple[float, None]:
        return 0.0, None

    def complete(
        self, key: Array, delta: Array, extra: Array, reused: None, units: Units, weighted: bool
    ) -> dict[str, Array]:
        return {}


def log_integral(posterior: Posterior, run: Run) -> Integral:
    """Of the likelihood times the prior's density, over what the restrictions allow."""
    if isinstance(posterior, WithEffects):
        return by_importance(grouped.scheme(posterior), run)
    if isinstance(posterior, Simultaneous):
        log_weights = calibrate(simultaneous.adaptive(posterior), run).scheme.log_weights(run)
        if _healthy(log_weights):
            return _mean(log_weights, scrambles=run.scrambles)
    result = _integrate(coefficients_first.scheme(posterior), run)
    if result.annealed and not result.problem and posterior.errors.tail < _HEAVY_TAIL:
        return result._replace(
            problem="So few rows leave the posterior with tails that annealing may not reach, so "
            "the estimate may be off by several times its mcse. Use a tighter prior or, for a "
            "partial marginal likelihood, more training rows."
        )
    return result


def by_importance(scheme: Scheme, run: Run) -> Integral:
    """The integral of a scheme's target, where annealing would cost too much."""
    log_weights = calibrate(scheme, run).scheme.log_weights(replace(run, progress=False))
    result = _mean(log_weights, scrambles=run.scrambles)
    if result.problem is None:
        return result
    return result._replace(
        problem="The marginal likelihood rests on degenerate importance weights, so its error may "
        "be too small. Ask for more draws, or use covariances with fewer parameters."
    )


def _integrate(scheme: Scheme, run: Run) -> Integral:
    scheme, promising = _calibrated(scheme, run)
    if promising:
        log_weights = scheme.log_weights(run)
        if _healthy(log_weights):
            return _mean(log_weights, scrambles=run.scrambles)
    particles = max(run.draws // _DRAWS_PER_PARTICLE, _BATCH)
    if len(scheme.modes) > 1:
        return _anneal_each_mode(scheme, particles, run)
    return _mean(_anneal(scheme, particles, run)[1], annealed=True)


def _anneal_each_mode(scheme: Scheme, least: int, run: Run) -> Integral:
    """∫ f = Σ_k ∫ r_k f, where the responsibilities r_k of a t at each mode sum to one."""
    mixture, rng = laplace_mixture(scheme.modes, _MODE_DF), np.random.default_rng(run.key(5))

    def log_density(k: int, points: np.ndarray) -> np.ndarray:
        return np.asarray(_evaluate(scheme.target, points) + np.log(mixture.parts(points)[1][k]))

    parts = []
    for k, mode in enumerate(scheme.modes):
        first = StudentT.build(mode.centre, mode.root, _MODE_DF, _MODE_DF)
        log_weights = _anneal_from(first, partial(log_density, k), least, rng)[1]
        parts.append(_mean(log_weights, annealed=True))
    values = np.array([part.value for part in parts])
    pairs = list(zip(normalised(values), parts, strict=True))
    problems = [part.problem for share, part in pairs if part.problem and share > _NEGLIGIBLE]
    mcse = math.hypot(*(share * part.mcse for share, part in pairs))
    return Integral(float(np.logaddexp.reduce(values)), mcse, True, next(iter(problems), None))


def log_prior_mass(posterior: Posterior, run: Run) -> Integral:
    """`log_integral` without the likelihood."""
    if posterior.constraints is None:
        if _mixture(posterior, replace(run, draws=1)) is not None:
            return Integral(0.0, 0.0)
    elif (sample := _mixture(posterior, run)) is not None and _healthy(sample.log_weights):
        return _mean(sample.log_weights)
    return _integrate(_without_data(posterior, run), run)


def sample_coefficients(posterior: Posterior, run: Run) -> tuple[Sample, str]:
    """Weighted draws of "beta" and the hyperparameters from the restricted prior; the method."""
    sample = _mixture(posterior, replace(run, draws=max(run.draws, _LEAST_PRIOR_DRAWS)))
    if sample is not None and _healthy(sample.log_weights):
        values = {key: value[: run.draws] for key, value in sample.values.items()}
        beta = np.asarray(posterior.units.beta(cast(Array, values.pop("delta").T))).T
        log_weights = sample.log_weights[: run.draws]
        return Sample({"beta": beta, **values}, log_weights), "direct simulation"
    scheme, promising = _calibrated(_without_data(posterior, run), run)
    if promising:
        return scheme.sample(run), "importance sampling"
    points, log_weights = _anneal(scheme, run.draws, run)
    parts = [
        call(_complete, (), run.key(6, index), scheme.target, batch)
        for index, batch in enumerate(_batches(points))
    ]
    values = {k: np.concatenate([part[k] for part in parts], -1) for k in parts[0]}
    values = {k: np.moveaxis(v, -1, 0)[: run.draws] for k, v in values.items() if k[0] != "_"}
    return Sample(values, log_weights[: run.draws]), "annealing"


def _without_data(posterior: Posterior, run: Run) -> Scheme:
    """An importance sampler of the prior, whose support is sure to hold the posterior."""
    located, centre, root = locate(posterior)
    target = located._replace(posterior=posterior._replace(errors=cast(Errors, _NoData())))
    d = len(centre) - len(posterior.errors.guess)
    rng = np.random.default_rng(run.key(8))
    proposal = annealing.fit_by_random_walks(
        partial(_evaluate, target), centre[:d], root[:d, :d], rng
    )
    return Scheme(coefficients_first.draw, target, proposal, _BATCH)


def _mixture(posterior: Posterior, run: Run) -> Sample | None:
    try:
        return prior_draws.sample(posterior, run)
    except NotImplementedError:
        return None


def _calibrated(scheme: Scheme, run: Run) -> tuple[Scheme, bool]:
    """The importance sampler, and whether its pilot run did well enough to go on with it."""
    scheme, share, health = calibrate(scheme, run)
    return scheme, acceptable(share, health.pareto_k)


def _healthy(log_weights: np.ndarray) -> bool:
    ess, pareto_k, _ = weight_health(log_weights)
    return acceptable(ess / len(log_weights), pareto_k)


def _log_density(target: Target, points: Array) -> Array:
    return target.log_density(points)[0]


def _complete(key: Array, target: Target, points: Array) -> dict[str, Array]:
    return target.complete(key, target.log_density(points)[1], weighted=False)


def _batches(points: np.ndarray) -> list[np.ndarray]:
    return [np.ascontiguousarray(part) for part in np.hsplit(points, points.shape[1] // _BATCH)]


def _evaluate(target: Target, points: np.ndarray) -> np.ndarray:
    return np.concatenate([call(_log_density, (), target, batch) for batch in _batches(points)])


def _anneal(scheme: Scheme, least: int, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """At least so many points, and their log weights."""
    log_density, rng = partial(_evaluate, scheme.target), np.random.default_rng(run.key(5))
    return _anneal_from(cast(StudentT, scheme.proposal), log_density, least, rng)


def _anneal_from(
    first: StudentT, log_density: annealing.LogDensity, least: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    path = annealing.find_path(log_density, first, rng)
    particles = math.ceil(least / _BATCH) * _BATCH
    points, log_weights = path.run(log_density, particles, rng)
    if _healthy(log_weights) or not np.isfinite(log_weights.max()):
        return points, log_weights
    # The run has shown tails that the pilots missed, so it serves as one more pilot.
    path = path.refit(points, log_weights)._replace(steps=4 * path.steps)
    return path.run(log_density, particles, rng)


def _mean(
    log_weights: np.ndarray, annealed: bool = False, scrambles: int | None = None
) -> Integral:
    if not np.isfinite(log_weights.max()):
        raise SamplingError(
            "The marginal likelihood cannot be estimated, because the density was zero at every "
            "draw or not a number at some. Rescale data of extreme size, or use a tighter prior."
        )
    problem = None
    if not _healthy(log_weights):
        ess, pareto_k, _ = weight_health(log_weights)
        problem = (
            f"Even after annealing the weights are degenerate (effective sample size {ess:,.0f} "
            f"of {len(log_weights):,}, Pareto k = {pareto_k:.2f}), so the estimate may be off by "
            "more than its mcse. Use a tighter prior or, for a partial marginal likelihood, more "
            "training rows."
        )
    value, mcse = log_mean(log_weights, scrambles)
    return Integral(value, max(mcse, _ROUNDING * max(abs(value), 1)), annealed, problem)
