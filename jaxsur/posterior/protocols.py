"""The two factors of a posterior, likelihood and prior. Every sampler works with any pair.

Each is a pytree of arrays in standard coordinates (see `standardise`), passed to programs as an
argument, so that new data of the same shape compile nothing. It serves two kinds of sampler.

Importance sampling and NUTS see a density of the coefficients δ and of a few unconstrained
parameters, with everything else integrated out and drawn afterwards by `complete`. There, δ is (K,)
or (K, draws), and the other parameters follow suit. Reverse mode must work for a single point.

Gibbs sees conditionals, for one chain at a time and under `vmap`. Its state is any pytree.
"""

from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
from jax import Array

from jaxsur.posterior.standardise import Units

if TYPE_CHECKING:
    from jaxsur.posterior.conditional import Conditional
    from jaxsur.posterior.errors.normal import NormalErrors


class Errors(Protocol):
    """The likelihood, with the prior on its own parameters, such as Ω."""

    @property
    def guess(self) -> Any:
        """A start (e,) for `extra`, the parameters that are not integrated out."""

    @property
    def tail(self) -> float:
        """The degrees of freedom of the heaviest tail that δ can have. Not under `jit`."""

    @property
    def footprint(self) -> int:
        """The size of the largest array that one draw of `log_density` needs."""

    def log_density(self, delta: Array, extra: Array) -> tuple[Array, Any]:
        """log p(y, extra | δ) for y in the data's units, and anything that `complete` can reuse.

        Constants are included, but for that of an improper prior, which does not depend on y.
        """

    def complete(
        self, key: Array, delta: Array, extra: Array, reused: Any, units: Units, weighted: bool
    ) -> dict[str, Array]:
        """What `report` gives, with the draws last, for δ (K, draws).

        If `weighted`, the draws may be inexact and come with a "log_weight" that corrects them.
        """

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In NumPy: the gradient in δ, minus the Hessian, and a semidefinite precision of GLS.

        The search for modes steps by the last. All three only place proposals, so they may be
        rough. Where a matrix is singular they are NaN, or `LinAlgError` is raised.
        """

    def start(self, key: Array, delta: Array) -> Any:
        """A chain's first state."""

    def update(self, key: Array, delta: Array, state: Any) -> Any:
        """A transition of the state, given δ."""

    def gaussian(self, state: Any) -> tuple[Array, Array]:
        """The likelihood of δ, as a precision H and a shift b: exp(b'δ - δ'Hδ / 2)."""

    def report(self, state: Any, units: Units) -> dict[str, Array]:
        """The values to keep, in the data's units. The mean of a scalar "_name" is a statistic."""


@runtime_checkable
class Multimodal(Protocol):
    """What an `Errors` or a `CoefficientPrior` adds if it can give the posterior several modes."""

    def mode_starts(self) -> np.ndarray:
        """In NumPy: values of δ, (any, K), from which to search besides least squares."""


@runtime_checkable
class OwnParameters(Protocol):
    """What an `Errors` adds if it has `extra`, or a `CoefficientPrior` if it has `hyper`."""

    def own_near(self, delta: np.ndarray) -> np.ndarray:
        """In NumPy: values of those parameters that suit a δ far from least squares."""

    def joint_starts(self, delta: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """In NumPy: δ and those parameters near each further mode, given δ at a first one.

        Each costs a climb on the whole density, so most data should give none.
        """

    def state_at(self, key: Array, delta: Array, own: Array) -> Any:
        """A chain's first state, with those parameters at the given values."""


@runtime_checkable
class NearlyNormal(Protocol):
    """What other `Errors` add to share the modes that normal errors have."""

    def as_normal(self) -> "NormalErrors":
        """In NumPy: independent normal errors with about the same likelihood of δ."""


@runtime_checkable
class ScaleMixture(Protocol):
    """What a `CoefficientPrior` adds if its `curvature` holds fixed scales that move with δ."""

    def profile(self, delta: np.ndarray) -> tuple[float, np.ndarray]:
        """In NumPy: the log density up to a constant, and its Hessian plus that precision."""


class CoefficientPrior(Protocol):
    """The prior on δ and its hyperparameters, before any restriction.

    Restrictions condition this joint prior, so they leave the hyperparameters' conditionals alone.
    """

    @property
    def guess(self) -> Any:
        """A start (h,) for `hyper`, the hyperparameters that are not integrated out."""

    @property
    def normal(self) -> bool:
        """Whether the prior is a fixed normal density or a flat one, so `curvature` is exact."""

    def log_density(self, delta: Array, hyper: Array) -> Array:
        """log p(δ, hyper), normalised if the prior is proper."""

    def complete(self, key: Array, delta: Array, hyper: Array, weighted: bool) -> dict[str, Array]:
        """The hyperparameters given δ (K, draws), with weights as in `Errors.complete`."""

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In NumPy: the gradient and precision (K, K) of a normal approximation near δ."""

    def funnel(self) -> tuple[np.ndarray, np.ndarray] | None:
        """In NumPy: (P, b) if the prior has a factor exp((b'δ - δ'Pδ / 2) / e^hyper[0]).

        Samplers then rescale δ with hyper[0]. `curvature` leaves this factor out.
        """

    def start(self, key: Array, delta: Array) -> Any:
        """A chain's first state."""

    def step(
        self, key: Array, delta: Array, state: Any, likelihood: "Conditional"
    ) -> tuple[Array, Any]:
        """A transition of δ and the state, given the errors' parameters."""

    def report(self, state: Any) -> dict[str, Array]:
        """The hyperparameters to keep, named as in `Errors.report`."""

    def draw_normal(self, key: Array) -> tuple[Array, Array, dict[str, Array]]:
        """Draw hyperparameters from a proper prior, for one draw and under `vmap`.

        Returns the mean (K,) and a covariance root (K, any) of δ given them, and their values as
        `report` names them. A prior that is no mixture of normals raises `NotImplementedError`.
        """
