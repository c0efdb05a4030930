"""A model's log posterior and its sampler, as pure functions for a user's own JAX programs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsur.errors import SamplingError, SamplingWarning, SpecificationError, _warn
from jaxsur.kernels._elementary import fold_in, split
from jaxsur.posterior.modes import Mode
from jaxsur.posterior.priors.conjugate import ConjugatePrior
from jaxsur.posterior.state_space import DriftingPosterior
from jaxsur.posterior.system import Posterior
from jaxsur.posterior.target import Located, Target, locate_all
from jaxsur.results.checks import Check
from jaxsur.runtime.caller import call, in_float32, measuring_float32, raw_key
from jaxsur.runtime.chunks import ChunkKernel
from jaxsur.runtime.driver import Run
from jaxsur.runtime.health import weight_problem
from jaxsur.runtime.precision import rounding_error
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers.importance import drifting
from jaxsur.samplers.importance.calibration import Calibration, no_mode
from jaxsur.samplers.proposals.mixture import laplace_shares
from jaxsur.samplers.survey import REAL_SHARE
from jaxsur.spec.arguments import whole

_COMPARED_POINTS = 64  # at which float32 is compared with float64
_PILOT_DRAWS = 4096
_LEAST_SHARE = 0.05  # ESS as a share of the draws

Values = dict[str, Array]


class LogDensity:
    """A log posterior on an unconstrained vector, from `model.log_density()`.

    `target(point)` is log p(y | θ) + log p(θ) + log |dθ / dpoint|, where θ is what remains once Ω,
    or the paths of a `TVP`, are integrated out. A point is scaled so that its posterior is near
    N(0, I). All constants are kept: under a proper prior without restrictions, the integral of
    exp(target) is the marginal likelihood.

    >>> target = model.log_density()
    >>> jax.grad(target)(target.start).shape
    (4,)
    """

    def __init__(
        self,
        evaluate: Callable[[Any, Array], Array],
        complete: Callable[[Array, Any, Array], Values],
        posterior: Any,
        centre: np.ndarray,
        root: np.ndarray,
    ) -> None:
        """Both functions take `posterior`, a pytree, and its coordinates, centre + root · point."""
        self._size = len(centre)
        if not self._size:
            raise SpecificationError(
                "This model has no free coefficient, so nothing remains once Ω is integrated out. "
                "Use model.sampler()."
            )
        self._arguments = (posterior, centre, root, np.linalg.slogdet(root)[1])
        self._evaluate = partial(_evaluate, evaluate)
        self._complete = partial(_complete, complete)
        self._measured: set[Callable[..., Values]] = set()

    @property
    def start(self) -> Array:
        """A point at or near the mode."""
        return jnp.zeros(self._size)

    def __call__(self, point: ArrayLike) -> Array:
        point = self._checked(point, stacked=False)
        return self._call(self._evaluate, point)["log_weight"]

    def parameters(self, point: ArrayLike, key: Array | None = None) -> Values:
        """What `fit` draws, in the data's units, at a point or at a stack of them (..., size).

        What the density integrates out is drawn from its conditional posterior, so posterior draws
        of the point give posterior draws of every parameter. The random numbers depend on the
        point and on `key`, so one key, or none, serves for any number of points.
        """
        point = self._checked(point, stacked=True)
        return self._call(self._complete, point, *([] if key is None else [raw_key(key)]))

    def _checked(self, point: ArrayLike, stacked: bool) -> Array:
        point = jnp.asarray(point, float)
        if point.shape[-1 if stacked else 0 :] != (self._size,):
            raise SpecificationError(
                f"A point has the shape of target.start, ({self._size},), not {point.shape}. "
                "For the density at several points, use jax.vmap(target)."
            )
        return point

    def _call(self, function: Callable[..., Values], *inputs: Array) -> Values:
        if in_float32() and function not in self._measured:
            with measuring_float32():
                rounding_error(self._probe(function, False), self._probe(function, True))
            self._measured.add(function)
        return call(function, in_float32(), self._arguments, *inputs)

    def _probe(self, function: Callable[..., Values], single: bool) -> dict[str, np.ndarray]:
        points = np.random.default_rng(0).normal(size=(_COMPARED_POINTS, self._size))
        points = points.astype(np.float32).astype(np.float32 if single else np.float64)
        values = [call(function, single, self._arguments, point) for point in points]
        return {name: np.stack([each[name] for each in values], -1) for name in values[0]}

    def __repr__(self) -> str:
        return f"LogDensity of {self._size} unconstrained parameters"


class Sampler:
    """Independent weighted draws from a posterior, from `model.sampler()`.

    `sampler(key, draws)` returns what `fit` draws, with the draws first, and "log_weight". A
    posterior mean is Σ w_i f(θ_i) / Σ w_i. A draw of zero weight has finite values.

    >>> draws = model.sampler(seed=0)(jax.random.key(0), 100)
    >>> draws["beta"].shape, draws["omega"].shape, draws["log_weight"].shape
    ((100, 4), (100, 2, 2), (100,))
    """

    def __init__(
        self, calibration: Calibration, check: Callable[[Sample], Iterable[Check]]
    ) -> None:
        """`check` gives what a fit of these draws would check."""
        self._scheme, self._measured = calibration.scheme, False
        self._run = Run(_PILOT_DRAWS, seed=0, progress=False)
        pilot = self._scheme.sample(self._run)
        self._share = pilot.health.ess / _PILOT_DRAWS
        remedy = "Use model.fit(), or give model.log_density() to a Markov chain sampler."
        if not self._share:
            raise SamplingError(f"The importance weights are all zero or not finite. {remedy}")
        if self._share < _LEAST_SHARE or weight_problem(pilot.log_weights, pilot.health):
            _warn(
                f"The importance weights are degenerate: in a pilot run, ESS was {self._share:.1%} "
                f"of the draws and Pareto k = {pilot.health.pareto_k:.2f}. {remedy}",
                SamplingWarning,
            )
        for each in check(pilot):
            if each.warns and each.name not in ("Weights", "Precision"):
                _warn(each.finding, SamplingWarning)
        best = pilot.log_weights.argmax()
        self._filler = {name: np.array(value[best]) for name, value in pilot.values.items()}

    def __call__(self, key: Array, draws: int) -> Values:
        if isinstance(draws, jax.core.Tracer):
            raise SpecificationError(
                "draws sets the shape of the result, so it must be static. Pass a Python integer, "
                "or use jax.jit(sampler, static_argnums=1)."
            )
        draws, key, scheme = whole("draws", draws, 1), raw_key(key), self._scheme
        if in_float32() and not self._measured:
            with measuring_float32():
                scheme.sample(replace(self._run, draws=1, single=True))
            self._measured = True
        draw = partial(_draw, scheme.kernel, scheme.size, draws)
        return call(draw, in_float32(), ((scheme.target, scheme.proposal), self._filler), key)

    def __repr__(self) -> str:
        return f"Sampler of {', '.join(self._filler)}; ESS about {self._share:.0%} of the draws"


def density_of_system(posterior: Posterior) -> LogDensity:
    prior: object = posterior.prior
    if isinstance(prior, ConjugatePrior):
        raise SpecificationError(
            "priors.RecursiveConjugate ties the coefficients to Ω, so there is no density with Ω "
            "integrated out. Use model.sampler(), or priors.Normal."
        )
    with serial_blas():
        if (located := locate_all([posterior])[0]) is None:
            raise no_mode()
        return density_at(located)


def density_at(located: Located) -> LogDensity:
    _warn_of_modes(located.modes)
    return LogDensity(_system_density, _system_values, located.target, *located.modes[0][:2])


def _warn_of_modes(modes: Sequence[Mode]) -> None:
    maxima = [mode for mode in modes if mode.maximum]
    if len(maxima) > 1 and (count := np.count_nonzero(laplace_shares(maxima) >= REAL_SHARE)) > 1:
        _warn(
            f"The posterior has {count} modes, and this density is centred and scaled at the "
            "heaviest. A Markov chain or an optimiser that starts there may never find the "
            "others. Use model.sampler() or model.fit(method='dmc'), which weigh them.",
            SamplingWarning,
        )


def density_of_state_space(space: DriftingPosterior) -> LogDensity:
    with serial_blas():
        _warn_of_modes(modes := drifting.modes(space))
        return LogDensity(_drifting_density, _drifting_values, space, *modes[0][:2])


def _system_density(target: Target, point: Array) -> Array:
    return target.log_density(point)[0]


def _system_values(key: Array, target: Target, point: Array) -> Values:
    return target.complete(key, target.log_density(point[:, None])[1], weighted=False)


def _drifting_density(space: DriftingPosterior, point: Array) -> Array:
    value = space.log_density(point[:, None])[0]
    # Only variances that overflow or vanish, where the posterior has no mass, give a NaN.
    return jnp.where(jnp.isfinite(value) | jnp.isnan(point).any(), value, -jnp.inf)


def _drifting_values(key: Array, space: DriftingPosterior, point: Array) -> Values:
    roots = space.roots(point[:, None])[0]
    return space.report(roots, space.smooth(key, roots).path)


@partial(jax.jit, static_argnums=0)
def _evaluate(evaluate: Callable[[Any, Array], Array], arguments: tuple, point: Array) -> Values:
    """Named as a log weight, whose rounding error is judged in the same absolute terms."""
    posterior, centre, root, log_jacobian = arguments
    return {"log_weight": evaluate(posterior, centre + root @ point) + log_jacobian}


@partial(jax.jit, static_argnums=0)
def _complete(
    complete: Callable[..., Values], arguments: tuple, points: Array, key: Array | None = None
) -> Values:
    posterior, centre, root, _ = arguments
    keys = split(jnp.zeros(2, np.uint32) if key is None else key, len(centre))

    def one(point: Array) -> Values:
        # A hash of the point gives each its own random numbers, even under a shared key.
        bits = lax.bitcast_convert_type(point.astype(np.float32), np.uint32)
        own = jax.vmap(fold_in)(keys, bits).sum(0, dtype=np.uint32)
        values = complete(own, posterior, centre + root @ point)
        return {name: value[..., 0] for name, value in values.items() if name[0] != "_"}

    for _ in points.shape[:-1]:
        one = jax.vmap(one)
    return one(points)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _draw(kernel: ChunkKernel, largest: int, draws: int, given: tuple, key: Array) -> Values:
    """Equal chunks of at most `largest` draws, one after another, which bounds working memory."""
    (arguments, filler), count = given, -(-draws // largest)

    def chunk(key: Array) -> Values:
        made = kernel(key, arguments, -(-draws // count))
        # A draw of zero weight may hold anything, and 0 · NaN would spoil a weighted mean.
        void = made["log_weight"] == -jnp.inf
        values = {name: jnp.where(void, filler[name][..., None], made[name]) for name in filler}
        values["log_weight"] = made["log_weight"]
        return {name: jnp.moveaxis(value, -1, 0) for name, value in values.items()}

    chunks = lax.map(chunk, split(key, count))
    return {name: lax.collapse(value, 0, 2)[:draws] for name, value in chunks.items()}
