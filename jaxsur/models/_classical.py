"""The classical estimates and tests that a model offers beside its posterior."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.results.families.classical import ChiSquareTest, ClassicalFit, breusch_pagan, classical
from jaxsur.results.families.system_estimates import Estimators
from jaxsur.runtime.threads import serial_blas


class Classical:
    def classical(self: Any, method: str = "fgls", *, debiased: bool = False) -> ClassicalFit:
        """The "ols", "fgls" or "iterated" estimates, under the equalities and without the prior."""
        return classical(self, method, debiased=debiased)

    def breusch_pagan(self: Any) -> ChiSquareTest:
        """Breusch and Pagan's (1980) test that the equations' errors are uncorrelated."""
        return breusch_pagan(self)


class InstrumentalClassical(Classical):
    _structure: Any

    def classical(
        self: Any, method: str = "2sls", *, debiased: bool = False, balance: float = 0.75
    ) -> ClassicalFit:
        """The "ols", "2sls", "liml", "3sls", "fiml", "melo" or "bmom" estimates.

        They honour equalities and weights, and ignore the prior. Ω is U'U / n, or with `debiased`
        u_i'u_j / sqrt((n - p_i)(n - p_j)). `balance` is the weight that BMOM's loss gives to
        goodness of fit rather than to precision.
        """
        with serial_blas():
            return Estimators(self, self._structure, debiased).fit(method, balance)

    def likelihood_contours(
        self: Any, a: str, b: str, grid: Any = None, *, fixed: Mapping[str, float] | None = None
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
