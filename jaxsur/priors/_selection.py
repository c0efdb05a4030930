"""The prior of variable selection."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors._base import Prior, Resolved
from jaxsur.priors._covariance import COVARIANCE_CHECKS, require_proper_df
from jaxsur.priors._values import freeze_fields, matrix_over_labels, positive_number
from jaxsur.spec.design import Design


@dataclass(frozen=True, kw_only=True)
class SpikeSlab(Prior):
    """The prior of a `SparseSUR` model. Its defaults are what `Weak` means there.

    The `always` terms have `Weak`'s g-prior. Every other term is residualised on them and made
    orthonormal. It is either absent, or along each of its directions the fitted values have a
    normal prior with `slab` times the residual standard deviation that the `always` terms leave.
    The share of an equation's terms that are present is Beta(`a`, `b`).

    Ω is inverse Wishart with `df` and `scale`: a number, a diagonal or a matrix, in the data's
    units. By default `df` is as in `Weak`, or m + 2 if `scale` is given, and Ω's mean is the
    diagonal matrix of the residual variances that a forward search leaves.

    >>> print(jaxsur.SparseSUR("consump ~ income", data, prior=jaxsur.priors.SpikeSlab(b=4)))
    Sparse...SpikeSlab(slab=1, a=1, b=4)...
    """

    slab: float = 1.0
    a: float = 1.0
    b: float = 1.0
    df: float | None = None
    scale: Any = None

    def __post_init__(self) -> None:
        freeze_fields(self, slab=positive_number, a=positive_number, b=positive_number)
        freeze_fields(self, **COVARIANCE_CHECKS)

    def _covariance(self, design: Design) -> tuple[float, np.ndarray | None]:
        """The degrees of freedom, and the scale if it is given."""
        n, m = design.y.shape
        rows = max(1.0, m - n / 3) if self.scale is None else 1.0
        df = m + 1 + rows if self.df is None else self.df
        require_proper_df(df, m, "leave it out")
        if self.scale is None:
            return df, None
        return df, matrix_over_labels("scale", self.scale, design.labels, "equations")

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        raise SpecificationError(
            "priors.SpikeSlab is for jaxsur.SparseSUR. To shrink coefficients without dropping "
            "them, use priors.Shrinkage."
        )
