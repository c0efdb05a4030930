"""The prior of variable selection."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors._base import Prior, Resolved
from jaxsur.priors._covariance import check_covariance
from jaxsur.priors._values import assign, describe, is_matrix, over_equations, square
from jaxsur.spec.arguments import real
from jaxsur.spec.design import Design


@dataclass(frozen=True, kw_only=True)
class SpikeSlab(Prior):
    """The prior of a `SparseSUR` model. Its defaults are what `Weak` means there.

    The `always` terms have `Weak`'s g-prior. Every other term is residualised on them and made
    orthonormal. It is either absent, or along each of its directions the fitted values have a
    normal prior with `slab` times the spread that the `always` terms leave in the response.
    The share of an equation's terms that are present is Beta(`a`, `b`).

    Ω is inverse Wishart with `df` and `scale`: a number, a diagonal or a matrix, in the data's
    units. By default `df` is as in `Weak`, or m + 2 if `scale` is given, and Ω's mean is the
    diagonal matrix of the residual variances that a forward search leaves.
    """

    slab: float = 1.0
    a: float = 1.0
    b: float = 1.0
    df: float | None = None
    scale: Any = None

    def __post_init__(self) -> None:
        assign(self, **{name: real(name, getattr(self, name), 0) for name in ("slab", "a", "b")})
        df, scale = check_covariance(self.df, self.scale)
        assign(self, df=df, scale=scale)

    def _covariance(self, design: Design) -> tuple[float, np.ndarray | None]:
        """The degrees of freedom, and the scale if it is given."""
        n, m = design.y.shape
        rows = max(1.0, m - n / 3) if self.scale is None else 1.0
        df = m + 1 + rows if self.df is None else self.df
        if df <= m - 1:
            raise SpecificationError(
                f"With {m} equations an inverse Wishart prior needs df > {m - 1}, not {df:g}. "
                "Raise df, or leave it out."
            )
        if self.scale is None:
            return df, None
        if is_matrix(self.scale):
            return df, square("scale", self.scale, m, "equations", design.labels)
        return df, np.diag(over_equations("scale", self.scale, design))

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        raise SpecificationError(
            "priors.SpikeSlab is for jaxsur.SparseSUR. To shrink coefficients without dropping "
            "them, use priors.Shrinkage."
        )

    def _describe(self) -> str:
        given = ((name, getattr(self, name)) for name in ("slab", "a", "b", "df", "scale"))
        return f"SpikeSlab({', '.join(f'{k}={describe(v)}' for k, v in given if v is not None)})"
