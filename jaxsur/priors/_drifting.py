"""Explicit priors for drifting coefficients."""

from dataclasses import dataclass
from typing import Any

from jaxsur.errors import SpecificationError
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors._base import Prior, Resolved
from jaxsur.priors._values import freeze, freeze_fields, freeze_matrix, positive_number
from jaxsur.spec.design import Design


@dataclass(frozen=True, kw_only=True)
class Drifting(Prior):
    """The prior of a `TVP` model, in the data's units. What is left out is as in `Weak`.

    The state before the first period is N(`mean`, `covariance`). Ω is inverse Wishart with `df`
    and `scale`, and the drift's and the deviations' covariances with theirs. Where a covariance
    is diagonal or scalar, each variance is inverse gamma(df / 2, scale / 2). A scale or the
    covariance is a number, a diagonal or a matrix.

    >>> prior = jaxsur.priors.Drifting(drift_df=4, drift_scale=0.01)
    >>> print(jaxsur.TVP("consump ~ income", data, prior=prior))
    TVP...Drifting(drift_df=4, drift_scale=0.01)...
    """

    mean: Any = None
    covariance: Any = None
    df: float | None = None
    scale: Any = None
    drift_df: float | None = None
    drift_scale: Any = None
    deviation_df: float | None = None
    deviation_scale: Any = None

    def __post_init__(self) -> None:
        freeze_fields(self, mean=freeze, covariance=freeze_matrix)
        for prefix in ("", "drift_", "deviation_"):
            df, scale = f"{prefix}df", f"{prefix}scale"
            if (getattr(self, df) is None) != (getattr(self, scale) is None):
                raise SpecificationError(f"Give both {df} and {scale}, or neither.")
            freeze_fields(self, **{df: positive_number, scale: freeze_matrix})

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        raise SpecificationError(
            "priors.Drifting is for jaxsur.TVP. For fixed coefficients use priors.Normal."
        )
