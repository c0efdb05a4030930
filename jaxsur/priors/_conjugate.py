"""Steel's recursive extended natural-conjugate prior."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.posterior.priors.conjugate import ConjugatePrior
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors._base import Prior, Resolved
from jaxsur.priors._covariance import COVARIANCE_CHECKS, describe_covariance, resolve_covariance
from jaxsur.priors._values import (
    Values,
    describe,
    freeze,
    freeze_fields,
    freeze_matrix,
    matrix_over_coefficients,
    over_coefficients,
)
from jaxsur.spec.design import Design


@dataclass(frozen=True)
class RecursiveConjugate(Prior):
    """The recursive extended natural-conjugate prior (Steel 1991, section 2.3). It is proper.

    Ω is inverse Wishart with `df` (m + 2) and `scale` (from the data). With the equations as
    written, let error j have coefficients λ_jk on the earlier errors and variance σ_j² given them:

        β_j ~ N(mean_j + Σ_k λ_jk (β_k - mean_k), σ_j² precision_j⁻¹),

    where the sum matches the regressors that two equations share. `precision` is in the units of
    X'X: a number, one for each coefficient, a mapping by name, or a matrix with a block for each
    equation. Only `method="hybrid"` takes this prior, and "auto" chooses it.

    >>> print(jaxsur.SUR("consump ~ income", data, prior=jaxsur.priors.RecursiveConjugate(0.1)))
    SUR...RecursiveConjugate(precision=0.1, mean=0), inverse Wishart(df=m + 2, ...
    """

    precision: Values
    _: KW_ONLY
    mean: Values = 0.0
    df: float | None = None
    scale: Values | None = None
    _only_method = "hybrid"

    def __post_init__(self) -> None:
        freeze_fields(self, precision=freeze_matrix, mean=freeze, **COVARIANCE_CHECKS)

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        names, own = design.coefficient_names, data.equations
        precision = matrix_over_coefficients("precision", self.precision, design, 0.0)
        if not np.diag(precision).all():
            raise SpecificationError(
                f"precision has no value for {names[np.diag(precision).argmin()]!r}; add one."
            )
        if precision[own[:, None] != own].any():
            raise SpecificationError(
                "precision links coefficients of different equations, which this prior does "
                "through Ω alone. Set those entries to zero, or use priors.Normal."
            )
        mean = over_coefficients("mean", self.mean, design, 0.0)
        df = len(data.sizes) + 2.0 if self.df is None else self.df
        df, scale, cautions = resolve_covariance(df, self.scale, design, data)
        root, (centre, transform, sd) = np.linalg.cholesky(precision).T, data.units
        approximation = GaussianPrior.from_factor(
            np.linalg.solve(transform, mean - centre), root @ transform / sd[own]
        )
        return Resolved(ConjugatePrior(mean, root, approximation), df, scale, cautions=cautions)  # type: ignore[arg-type]

    def _describe(self) -> str:
        covariance = describe_covariance(self.df, self.scale, jeffreys=False)
        precision, mean = describe(self.precision), describe(self.mean)
        return f"RecursiveConjugate(precision={precision}, mean={mean}), {covariance}"
