"""Sargan's and Hansen's tests of a system's instruments, and Anderson and Rubin's interval."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsur.classical.instrument_tests import (
    AndersonRubin,
    Equation,
    SingularMomentsError,
    hansen,
    sargan,
)
from jaxsur.classical.instrumental import own_bases
from jaxsur.errors import DataError, SpecificationError
from jaxsur.results.export import text
from jaxsur.results.families.classical import least_squares_system
from jaxsur.results.families.covariances import Covariance, standard_regressors
from jaxsur.results.families.instruments import checked_level
from jaxsur.results.families.rows import Rows, model_rows
from jaxsur.results.families.system_estimates import Estimators
from jaxsur.spec.arguments import choice

_FIXED = 1e-11


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values of a coefficient that a test does not reject. `value in result` asks of one.

    `intervals` holds the (lower, upper) ends of its pieces, in order. An end may be infinite, and
    an empty set has no piece.
    """

    coefficient: str
    level: float
    intervals: tuple[tuple[float, float], ...]
    _facts: tuple[tuple[str, str], ...] = ()

    @property
    def bounded(self) -> bool:
        """Whether no end is infinite."""
        return bool(np.isfinite(self.intervals).all())

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        ends = np.array([end for piece in self.intervals for end in piece if np.isfinite(end)])
        unit = np.diff(ends).min() / 4 if len(ends) > 1 else np.nan
        pieces = [
            ("(-inf" if low == -np.inf else f"[{text.rounded(low, unit)}")
            + (", inf)" if high == np.inf else f", {text.rounded(high, unit)}]")
            for low, high in self.intervals
        ]
        facts = list(self._facts)
        if not pieces:
            why = "Every value is rejected, which suggests that an instrument is not valid."
            facts.append(("Note", why))
        elif not self.bounded:
            why = "The set is unbounded: the instruments are too weak to rule out huge values."
            facts.append(("Note", why))
        head = f"{100 * self.level:g}% Anderson-Rubin set for {text.label(self.coefficient)}"
        lines = [f"{name + ':':8} {text.label(fact)}" for name, fact in facts]
        return "\n".join([f"{head}: {' and '.join(pieces) or 'empty'}", *lines])


class InstrumentTests:
    """Each equation by itself, in the free directions that its equalities leave."""

    def __init__(self, model: Any) -> None:
        least_squares_system(model, False)  # refuses what least squares cannot do
        self._model, self._design, self._units = model, model._design, model._data.units
        self._estimators = Estimators(model, model._structure)
        self._raw, self._instruments = self._estimators.raw, model._structure.own_instruments
        if (bases := own_bases(self._raw)) is None:
            raise SpecificationError(
                "This takes one equation at a time, so it cannot honour a restriction across "
                "equations. Build the model without it."
            )
        self._bases = bases

    def sargan(self) -> pd.DataFrame:
        return self._table(lambda _, equation: sargan(equation, self._design.free_rows))

    def hansen(self, cluster: Any) -> pd.DataFrame:
        covariance = Covariance.chosen(self._model, "robust", cluster)

        def statistic(j: int, equation: Equation) -> float:
            self._require_clusters(covariance, j, equation.spare)
            try:
                found = hansen(self._on_rows(j, self._bases[j]), covariance.codes)
            except SingularMomentsError:
                raise self._singular(j) from None
            return float(found / covariance.inflation())

        return self._table(statistic)

    def anderson_rubin(
        self, coefficient: str, level: float, kind: str | None, cluster: Any
    ) -> ConfidenceSet:
        from scipy.special import fdtri

        names, level = self._design.coefficient_names, checked_level(level)
        k = names.index(choice("coefficient", coefficient, names))
        j, row = int(self._raw.own[k]), self._units.transform[k]
        slopes = row[self._raw.own == j] @ self._bases[j]
        if np.hypot.reduce(slopes, initial=0) < _FIXED * np.hypot.reduce(row):
            raise SpecificationError(
                f"The restrictions fix {coefficient}. Build the model without them."
            )
        # Only the first direction moves the coefficient, by `slope` for each unit.
        rotation = np.linalg.qr(slopes[:, None], mode="complete")[0]
        basis, slope = self._bases[j] @ rotation, slopes @ rotation[:, 0]
        test = AndersonRubin(self._compressed(j, basis))
        count = self._instruments[j].shape[1]
        self._estimators.require_rows(1, "The Anderson-Rubin test")
        if test.df < 1:
            raise DataError(
                f"Equation {self._design.labels[j]!r} has too few instruments in these data to "
                f"say anything of {coefficient}. Add an instrument."
            )
        covariance = Covariance.chosen(self._model, kind, cluster)
        residual_df = self._design.free_rows - count
        df = residual_df if covariance.clusters is None else covariance.clusters.number - 1
        critical = test.df * float(fdtri(test.df, df, level))
        if not covariance.robust:
            pieces = test.unadjusted(critical / residual_df)
        elif test.nuisance:
            raise SpecificationError(
                f"A robust Anderson-Rubin set needs {coefficient} to belong to the only endogenous "
                "regressor of its equation. Use covariance='unadjusted', without cluster."
            )
        else:
            self._require_clusters(covariance, j, test.df)
            critical *= covariance.inflation(count)
            try:
                pieces = test.robust(self._on_rows(j, basis), covariance.codes, critical)
            except SingularMomentsError:
                raise self._singular(j) from None
        origin = self._units.beta(self._raw.origin)[k]
        ends = np.sort(origin + slope * np.ravel(pieces)).reshape(-1, 2)
        facts = [("Test", f"F({test.df}, {df:,})"), ("Errors", covariance.description)]
        if test.nuisance:
            facts.append(("Note", "Other endogenous regressors make the test conservative."))
        facts += [("Note", note) for note in covariance.notes]
        return ConfidenceSet(coefficient, level, tuple(map(tuple, ends.tolist())), tuple(facts))

    def _table(self, statistic: Callable[[int, Equation], float]) -> pd.DataFrame:
        from scipy.special import chdtrc

        self._estimators.two_stage()  # refuses an equation that is not identified
        records = {}
        for j, label in enumerate(self._design.labels):
            equation = self._compressed(j, self._bases[j])
            if equation.spare > 0:
                value = statistic(j, equation)
                records[label] = value, equation.spare, float(chdtrc(equation.spare, value))
        if not records:
            raise SpecificationError(
                "Every equation is exactly identified, so there is no overidentifying restriction "
                "to test. That takes more instruments than coefficients."
            )
        index = pd.Index(list(records), name="equation")
        return pd.DataFrame(list(records.values()), index, ["statistic", "df", "p_value"])

    def _compressed(self, j: int, basis: np.ndarray) -> Equation:
        y = self._raw.residuals(self._raw.origin)[:, j]
        return Equation(y, self._raw.x[:, self._raw.own == j] @ basis, self._instruments[j])

    @cached_property
    def _rows(self) -> Rows:
        rows, units = model_rows(self._model), self._units
        y = rows.residuals(units.beta(self._raw.origin)) / units.scale
        return rows._replace(y=y, xs=tuple(standard_regressors(rows.xs, units)))

    def _on_rows(self, j: int, basis: np.ndarray) -> Equation:
        y, xs, instruments = self._rows
        assert instruments is not None
        return Equation(y[:, j], xs[j] @ basis, instruments[j])

    def _require_clusters(self, covariance: Covariance, j: int, df: int) -> None:
        if covariance.clusters is not None and covariance.clusters.number <= df:
            raise DataError(
                f"The test of equation {self._design.labels[j]!r} has {df} restrictions, so it "
                f"needs more clusters than that, but there are {covariance.clusters.description}. "
                "Use fewer instruments, or finer clusters."
            )

    def _singular(self, j: int) -> DataError:
        return DataError(
            f"The robust covariance of the instruments' moments in equation "
            f"{self._design.labels[j]!r} is singular, as when an instrument picks out one row or "
            "cluster. Remove that instrument, or use the unadjusted test."
        )
