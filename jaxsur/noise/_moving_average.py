"""Errors that are a moving average of innovations."""

from dataclasses import dataclass, field

import numpy as np

from jaxsur.errors import ImproperPosteriorError, ResourceError
from jaxsur.noise._base import CovariancePrior, Serial, Values
from jaxsur.noise._lag_prior import log_stable_mass
from jaxsur.posterior.errors.moving_average import MovingAverageErrors
from jaxsur.posterior.protocols import Errors
from jaxsur.posterior.standardise import Standardised, in_units
from jaxsur.runtime.memory import available_memory
from jaxsur.spec.arguments import real, whole
from jaxsur.spec.design import Design


@dataclass(frozen=True)
class VMA(Serial):
    """Errors e_t = u_t + Θ_1 u_(t-1) + ... + Θ_order u_(t-order), with u = 0 before the first row.

    The innovations u are normal with covariance Ω. The prior on Θ is flat on the invertible
    region. With `sd`, it is N(0, sd²) for each element, truncated to that region, when each
    equation is divided by its least-squares residual standard deviation.

    >>> print(jaxsur.SUR("consump ~ income", data, noise=jaxsur.noise.VMA()))
    SUR...VMA(1), invertible, theta flat...
    """

    order: int = 1
    sd: float | None = field(default=None, kw_only=True)
    _key, _sign = "theta", -1

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", whole("order", self.order, 1))
        if self.sd is not None:
            object.__setattr__(self, "sd", real("sd", self.sd, 1e-8))

    def _errors(self, design: Design, data: Standardised, resolved: CovariancePrior) -> Errors:
        self._check_series(design)
        (n, m), count = design.y.shape, sum(data.sizes)
        size = self.order * m * m
        # With no more rows than this, some combination of the innovations can vanish altogether.
        least = 0 if resolved.scale.any() else count + size + m
        if self.sd is None:
            least = max(least, max(data.sizes) + (self.order + 1) * m + 1)
        if n < least:
            raise ImproperPosteriorError(
                f"VMA({self.order}) errors need {least} rows under this prior, and there are {n}. "
                "Lower the order, or use priors.Adaptive() with noise.VMA(sd=0.5)."
            )
        if (needed := 32 * n * m * (size + 1) * (count + 1)) > available_memory():
            raise ResourceError(
                f"VMA({self.order}) errors need {needed / 1e9:,.1f} GB for this system, which is "
                "more than is free. Lower the order, or use fewer equations or noise.VAR."
            )
        rows = in_units(design.y, design.xs, n, data.units)
        log_mass = 0.0 if self.sd is None else log_stable_mass(self.order, m, self.sd)[0]
        return MovingAverageErrors.build(
            rows, resolved.df, resolved.scale, self.order, self.sd, log_mass
        )

    def _describe(self) -> str:
        prior = "flat" if self.sd is None else f"normal with sd={self.sd:g}"
        return f"VMA({self.order}), invertible, theta {prior}"

    def _expected(self, values: Values, errors: np.ndarray) -> np.ndarray:
        draws, n, m = errors.shape
        expected = np.zeros((max(draws, len(values["theta"])), n + self.order, m))
        for t in range(n):
            u = errors[:, t] - expected[:, t]
            expected[:, t + 1 : t + 1 + self.order] += np.einsum("dlij,dj->dli", values["theta"], u)
        return expected[:, : n + 1]

    def _stationary(self, values: Values) -> np.ndarray:
        theta, omega = values["theta"], values["omega"]
        return np.asarray(omega + (theta @ omega[:, None] @ theta.swapaxes(-1, -2)).sum(1))
