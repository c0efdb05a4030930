"""Classical estimates of simultaneous equations, and priors on their multipliers."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.models._system import System
from jaxsur.posterior.priors.multipliers import Pattern, Structural
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors import Custom
from jaxsur.priors._base import Resolved
from jaxsur.results.families.classical import ChiSquareTest, ClassicalFit
from jaxsur.results.families.system_estimates import Estimators
from jaxsur.runtime.machine import serial_blas
from jaxsur.spec.design import Design
from jaxsur.spec.simultaneous import _LAG
from jaxsur.spec.structure import Structure


class Companions(System):
    _structure: Structure

    def classical(
        self, method: str = "2sls", *, debiased: bool = False, balance: float = 0.75
    ) -> ClassicalFit:
        """The "ols", "2sls", "liml", "3sls", "fiml", "melo" or "bmom" estimates.

        They honour equalities and weights, and ignore the prior. Ω is U'U / n, or with `debiased`
        u_i'u_j / sqrt((n - p_i)(n - p_j)). `balance` is the weight that BMOM's loss gives to
        goodness of fit rather than to precision.
        """
        with serial_blas():
            return Estimators(self, self._structure, debiased).fit(method, balance)

    def likelihood_contours(
        self, a: str, b: str, grid: Any = None, *, fixed: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """The log likelihood with coefficient `a` down the rows and `b` across the columns.

        It is maximised over Ω and every coefficient that `fixed` does not hold, under the
        equalities but not the inequalities. `grid` is a pair of sequences, or how many points (41)
        to spread over three standard errors each side of the FIML estimate.
        """
        with serial_blas():
            return Estimators(self, self._structure).contours(a, b, grid, fixed)

    def breusch_pagan(self) -> ChiSquareTest:
        """Refused with endogenous regressors, since the test rests on least-squares residuals."""
        if (self._structure.variables < len(self._structure.endogenous)).any():
            raise SpecificationError(
                "The Breusch-Pagan test does not hold with endogenous regressors. Look at the "
                "posterior of corr[a,b] instead."
            )
        return super().breusch_pagan()

    def _resolve_prior(self, design: Design, data: Standardised) -> Resolved:
        if not isinstance(self._prior, Custom):
            return super()._resolve_prior(design, data)
        structure, origins = self._structure, []
        for name in structure.predetermined:
            lag = _LAG.fullmatch(name)
            origins.append(
                structure.lags.get(name, (lag[1], int(lag[2] or 1)) if lag else (name, 0))
            )
        pattern = Pattern(
            design.coefficient_names,
            structure.endogenous,
            structure.predetermined,
            tuple(map(tuple, structure.fixed.tolist())),
            tuple(structure.variables.tolist()),
            tuple(structure.equations.tolist()),
            tuple(origins),
        )
        return self._prior._resolve_over(Structural(pattern, data.units), design, data)
