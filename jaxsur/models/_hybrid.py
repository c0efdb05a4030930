"""Steel's (1991) two orders of integration: the hybrid, and Monte Carlo on Ω."""

from collections.abc import Iterable
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.models._system import System
from jaxsur.posterior.errors.jacobian import Feedback
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.priors import RecursiveConjugate
from jaxsur.results.fit import Fit
from jaxsur.runtime.driver import Run
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.importance import covariance_first, hybrid
from jaxsur.samplers.importance.calibration import calibrate
from jaxsur.samplers.importance.hybrid_plan import Plan, plan
from jaxsur.spec.restrictions import parse_restrictions

_MOST_NAMED = 8


class Hybrid(System):
    _methods: ClassVar[tuple[str, ...]] = (*System._methods, "hybrid", "dmc-covariance")

    def hybrid_plan(self) -> pd.DataFrame:
        """For each coefficient, how `method="hybrid"` treats it, and its equation's step."""
        found = self._plan
        how = np.select([found.analytic, found.poly_t], ["analytic", "poly-t"], "sampled")
        step = np.argsort(found.order)[self._data.equations] + 1
        return pd.DataFrame({"treatment": how, "step": step}, index=list(self.coefficient_names))

    @cached_property
    def _plan(self) -> Plan:
        self._require_normal_errors("hybrid")
        prior, conjugate = self._posterior.prior, isinstance(self._prior, RecursiveConjugate)
        if not (conjugate or (isinstance(prior, GaussianPrior) and not prior.precision.any())):
            raise SpecificationError(
                "method='hybrid' needs a flat prior on the coefficients, such as "
                f"priors.Jeffreys(), or priors.RecursiveConjugate, not {self._prior._describe()}. "
                "Use method='dmc', or change the prior."
            )
        restricted = np.zeros(len(self.coefficient_names), bool)
        for each in parse_restrictions(self._restrictions, self.coefficient_names):
            restricted |= each.weights[:-1] != 0
        # The conjugate prior is defined on the equations in the order in which they are written.
        return plan(self._design.compressed.xs, self._in_jacobian(), restricted, not conjugate)

    def _in_jacobian(self) -> np.ndarray:
        """Whether det Γ depends on each coefficient, as it does if it does at a generic point."""
        result = np.zeros(len(self.coefficient_names), bool)
        structure = getattr(self, "_structure", None)
        if structure is not None and isinstance(self._posterior.errors, Feedback):
            count, point = len(structure.endogenous), np.random.default_rng(0).random(len(result))
            inverse = np.abs(np.linalg.inv(structure.matrix(point + 0.5)[:count]))
            inside = np.flatnonzero(structure.variables < count)
            cofactors = inverse[structure.equations[inside], structure.variables[inside]]
            result[inside] = cofactors > 1e-13 * inverse.max()
        return result

    def _require_normal_errors(self, method: str) -> None:
        errors = self._posterior.errors
        if not isinstance(errors.errors if isinstance(errors, Feedback) else errors, NormalErrors):
            raise SpecificationError(
                f"method={method!r} needs independent normal errors and no imputed values. "
                "Use method='auto', under a prior other than priors.RecursiveConjugate."
            )

    def _automatic(self, run: Run) -> tuple[Sample, str, str]:
        if not isinstance(self._prior, RecursiveConjugate):
            return super()._automatic(run)
        return self._sample("hybrid", run), "hybrid", ""

    def _finish(
        self, sample: Sample, method: str, reason: str, run: Run, cautions: Iterable[str] = ()
    ) -> Fit:
        reason = self._treatments() if method == "hybrid" else reason
        return super()._finish(sample, method, reason, run, cautions)

    def _treatments(self) -> str:
        return "; ".join(
            f"{how}: "
            + (", ".join(names) if len(names) <= _MOST_NAMED else f"{len(names)} coefficients")
            for how, names in self.hybrid_plan().groupby("treatment").groups.items()
        )

    def _sample(self, method: str, run: Run) -> Sample:
        posterior, resolved, small = self._posterior, self._resolved, self._design.compressed
        if method == "hybrid":
            prior = resolved.df, resolved.scale
            return hybrid.sample(posterior, self._data, small.y, small.xs, *prior, self._plan, run)
        if refuse := getattr(posterior.prior, "refuse", None):
            refuse()
        if method != "dmc-covariance":
            return super()._sample(method, run)
        self._require_normal_errors(method)
        if (inside := self._in_jacobian()).any():
            raise SpecificationError(
                "method='dmc-covariance' needs a triangular system, and this one has feedback "
                f"through {self.coefficient_names[inside.argmax()]}. Use method='dmc'."
            )
        if isinstance(posterior.errors, Feedback):  # a constant Jacobian
            posterior = posterior._replace(errors=posterior.errors.errors)
        if not covariance_first.applies(posterior):
            raise SpecificationError(
                "method='dmc-covariance' needs a flat or normal prior on the coefficients, and no "
                "inequalities. Use method='dmc'."
            )
        return calibrate(covariance_first.scheme(posterior), run).scheme.sample(run)
