"""Errors that are independent from row to row."""

from dataclasses import dataclass

import numpy as np

from jaxsur.noise._base import CovariancePrior, Noise, Reported
from jaxsur.samplers.likelihood import NormalErrors
from jaxsur.samplers.protocols import Errors
from jaxsur.samplers.standardise import Standardised
from jaxsur.spec.arguments import real
from jaxsur.spec.design import Design


@dataclass(frozen=True)
class Normal(Noise):
    """Each row's errors are multivariate normal with covariance Ω. This is the default."""

    def _errors(self, design: Design, data: Standardised, resolved: CovariancePrior) -> Errors:
        if design.observed is not None:
            raise NotImplementedError
        weights = 0.0 if design.weights is None else float(np.log(design.weights).sum())
        log_jacobian = len(design.labels) / 2 * weights
        return NormalErrors.build(data, resolved.df, resolved.scale, log_jacobian=log_jacobian)

    def _describe(self) -> str:
        return "Normal"


@dataclass(frozen=True)
class StudentT(Noise):
    """Each row's errors are multivariate t with scale matrix Ω and `df` degrees of freedom."""

    df: float | None = None

    def __post_init__(self) -> None:
        if self.df is not None:
            real("df", self.df, 0)

    def _errors(self, design: Design, data: Standardised, resolved: CovariancePrior) -> Errors:
        raise NotImplementedError

    def _describe(self) -> str:
        return "Student t (df estimated)" if self.df is None else f"Student t (df={self.df:g})"

    def _reported(self, design: Design) -> Reported:
        return {"df": {}} if self.df is None else {}
