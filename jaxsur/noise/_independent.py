"""Errors that are independent from row to row."""

from dataclasses import dataclass

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.noise._base import CovariancePrior, Noise, Reported, Values
from jaxsur.posterior.errors.degrees_of_freedom import LEAST_DF
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.errors.student import RowErrors
from jaxsur.posterior.protocols import Errors
from jaxsur.posterior.standardise import Standardised, in_units
from jaxsur.runtime.weights import quantiles
from jaxsur.spec.arguments import real
from jaxsur.spec.checks import check_ties
from jaxsur.spec.design import Design

_MOST_DF = 1e6  # beyond this the density loses digits, and is normal for every purpose
_VISIBLE = 0.01  # with less probability of df ≤ 2, a prediction's sd is steady from run to run


@dataclass(frozen=True)
class Normal(Noise):
    """Each row's errors are multivariate normal with covariance Ω. This is the default.

    >>> model.noise == jaxsur.noise.Normal()
    True
    """

    def _errors(self, design: Design, data: Standardised, resolved: CovariancePrior) -> Errors:
        if design.observed is not None:
            return _row_errors(design, data, resolved, student=False)
        log_weights = 0.0 if design.weights is None else float(np.log(design.weights).sum())
        log_jacobian = len(design.labels) / 2 * log_weights
        return NormalErrors.build(data, resolved.df, resolved.scale, log_jacobian=log_jacobian)

    def _describe(self) -> str:
        return "Normal"

    def _reported(self, design: Design) -> Reported:
        return _imputed(design)


@dataclass(frozen=True)
class StudentT(Noise):
    """Each row's errors are multivariate t with scale matrix Ω, so outlying rows count for less.

    The degrees of freedom `df` are estimated unless given. Their prior is then 1 plus a gamma
    variable with shape 2 and rate 0.1. The errors' covariance is Ω df / (df - 2), if df > 2.

    >>> print(jaxsur.SUR("consump ~ income", data, noise=jaxsur.noise.StudentT(4)))
    SUR...Student t (df=4)...
    """

    df: float | None = None

    def __post_init__(self) -> None:
        if self.df is not None and real("df", self.df, 0) > _MOST_DF:
            raise SpecificationError(
                f"df must be at most {_MOST_DF:,.0f}, not {self.df!r}. Use noise.Normal()."
            )

    def _errors(self, design: Design, data: Standardised, resolved: CovariancePrior) -> Errors:
        df = None if self.df is None else float(self.df)
        if not resolved.scale.any():
            check_ties(design, LEAST_DF if df is None else df, resolved.df)
        return _row_errors(design, data, resolved, student=True, df=df)

    def _describe(self) -> str:
        return "Student t (df estimated)" if self.df is None else f"Student t (df={self.df:g})"

    def _reported(self, design: Design) -> Reported:
        return {**({"df": {}} if self.df is None else {}), **_imputed(design)}

    def _degrees_of_freedom(self, values: Values) -> np.ndarray:
        return values["df"] if self.df is None else np.full(len(values["omega"]), float(self.df))

    def _error_order(self, values: Values, weights: np.ndarray) -> float:
        """df, or a low quantile of it: its prior reaches down to 1, whatever the data say."""
        if self.df is not None:
            return float(self.df)
        kept = weights > 0
        return float(quantiles(values["df"][None, kept], weights[kept], [_VISIBLE]).item())


def _imputed(design: Design) -> Reported:
    if design.imputable is None or not design.imputable.any():
        return {}
    rows, equations = np.nonzero(design.imputable)
    pairs = zip(design.index[rows], equations, strict=True)
    return {"imputed": {"cell": [f"{row},{design.labels[j]}" for row, j in pairs]}}


def _row_errors(
    design: Design,
    data: Standardised,
    prior: CovariancePrior,
    *,
    student: bool,
    df: float | None = None,
) -> RowErrors:
    n, m = design.y.shape
    return RowErrors.build(
        data,
        in_units(design.y, design.known_xs or design.xs, n, data.units).columns,
        np.ones((n, m), bool) if design.observed is None else design.observed,
        np.zeros((n, m), bool) if design.imputable is None else design.imputable,
        np.ones(n) if design.weights is None else design.weights,
        prior.df,
        prior.scale,
        student=student,
        df=df,
    )
