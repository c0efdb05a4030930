"""The classical estimates and tests that a model offers beside its posterior."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsur.errors import JaxsurWarning, SpecificationError, _warn
from jaxsur.models._resampling import Resampling
from jaxsur.models._resampling_checks import sandwich_checks
from jaxsur.results.families.classical import ChiSquareTest, ClassicalFit, breusch_pagan, classical
from jaxsur.results.families.instrument_tests import ConfidenceSet, InstrumentTests
from jaxsur.results.families.system_estimates import Estimators
from jaxsur.runtime.threads import serial_blas
from jaxsur.spec.clusters import too_few

_LEAST_EFFECTIVE = 4  # rows or clusters behind a coefficient, below which a sandwich collapses


class Classical:
    def classical(
        self: Any,
        method: str = "fgls",
        *,
        debiased: bool = False,
        covariance: str | None = None,
        cluster: Any = None,
    ) -> ClassicalFit:
        """The "ols", "fgls" or "iterated" estimates, under the equalities and without the prior.

        `covariance="robust"` gives standard errors that allow for heteroskedasticity. `cluster`, a
        column or a value for each row, also allows any correlation within its groups.

        >>> model.classical(covariance="robust").summary().columns.tolist()
        ['estimate', 'se', 'z', 'p']
        """
        fit = classical(self, method, debiased=debiased, covariance=covariance, cluster=cluster)
        return _checked(self, fit)

    def breusch_pagan(self: Any) -> ChiSquareTest:
        """Breusch and Pagan's (1980) test that the equations' errors are uncorrelated."""
        return breusch_pagan(self)


class InstrumentalClassical(Classical):
    _structure: Any

    def classical(
        self: Any,
        method: str = "2sls",
        *,
        debiased: bool = False,
        balance: float = 0.75,
        covariance: str | None = None,
        cluster: Any = None,
    ) -> ClassicalFit:
        """The "ols", "2sls", "liml", "3sls", "fiml", "melo" or "bmom" estimates.

        They honour equalities and weights, and ignore the prior. Ω is U'U / n, or with `debiased`
        u_i'u_j / sqrt((n - p_i)(n - p_j)). `balance` is the weight that BMOM's loss gives to
        goodness of fit rather than to precision. `covariance="robust"` gives standard errors that
        allow for heteroskedasticity, and `cluster` also for any correlation within its groups.
        """
        with serial_blas():
            estimators = Estimators(self, self._structure, debiased)
            fit = estimators.fit(method, balance, covariance, cluster)
        return fit if method == "ols" else _checked(self, fit)

    def sargan(self) -> pd.DataFrame:
        """Sargan's (1958) test that the instruments are valid, for each overidentified equation.

        The columns are `statistic`, `df` and `p_value`. It assumes errors of one variance.

        >>> market = jaxsur.SEM("consump ~ income + [price ~ farmPrice + trend]", data)
        >>> market.sargan()["df"].to_dict()
        {'consump': 1}
        """
        with serial_blas():
            return InstrumentTests(self).sargan()

    def hansen(self, *, cluster: Any = None) -> pd.DataFrame:
        """Hansen's (1982) J: as `sargan`, but allowing for heteroskedasticity and any clusters.

        >>> market = jaxsur.SEM("consump ~ income + [price ~ farmPrice + trend]", data)
        >>> market.hansen()["df"].to_dict()
        {'consump': 1}
        """
        with serial_blas():
            return InstrumentTests(self).hansen(cluster)

    def anderson_rubin(
        self,
        coefficient: str,
        level: float = 0.95,
        *,
        covariance: str | None = None,
        cluster: Any = None,
    ) -> ConfidenceSet:
        """Anderson and Rubin's (1949) confidence set, which holds however weak the instruments.

        It may be an interval, unbounded, in pieces or empty. `covariance` and `cluster` are as in
        `classical`.

        >>> market = jaxsur.SEM("consump ~ income + [price ~ farmPrice + trend]", data)
        >>> found = market.anderson_rubin("consump[price]")
        >>> found.bounded, -0.25 in found
        (True, True)
        """
        with serial_blas():
            return InstrumentTests(self).anderson_rubin(coefficient, level, covariance, cluster)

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


def _checked(model: Any, fit: ClassicalFit) -> ClassicalFit:
    """With a warning where robust standard errors are far too small."""
    if fit._kind.robust:
        clusters = fit._kind.clusters
        warned = clusters is not None and too_few(clusters, model._design.weights)
        with serial_blas():
            checks = sandwich_checks(Resampling(model, clusters), 0 if warned else _LEAST_EFFECTIVE)
            findings = [check.finding for check in checks]
        fit._notes += tuple(findings)
        for finding in findings:
            _warn(finding, JaxsurWarning)
    return fit
