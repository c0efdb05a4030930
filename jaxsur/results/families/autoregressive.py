"""What all results of a vector autoregression share: its lag matrices, roots and volatility."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from jaxsur._words import counted
from jaxsur.priors import Minnesota
from jaxsur.results.checks import Check
from jaxsur.results.families.effects import Multipliers, dominant_root
from jaxsur.results.prediction.distribution import RowDistribution
from jaxsur.results.prediction.predictive import Predictive
from jaxsur.results.summaries.parameters import Values
from jaxsur.results.summaries.tails import Limit
from jaxsur.runtime.threads import serial_blas
from jaxsur.spec.autoregression import since, structure_of
from jaxsur.spec.new_data import Rows
from jaxsur.spec.structure import Structure

_ROOT_WORK, _ROOT_DRAWS = 3e7, (40, 1000)  # the cubes of the orders in all; the draws' bounds


class Autoregressive(Multipliers, Predictive):
    """y_t = c + Σ_l A_l y_(t-l) + D x_t + s_t e_t, with e_t ~ N(0, Ω).

    `design.xs[0]` holds an intercept, all series at lag 1, all at lag 2, ..., and then x_t.
    """

    _model: Any
    _rows_are_periods = True

    def _coefficients(self, values: Values) -> np.ndarray:
        """(draws, m, regressors): a row for each equation."""
        return values["beta"].reshape(len(values["beta"]), len(self._design.labels), -1)

    def _lag_matrices(self, values: Values) -> np.ndarray:
        """A (draws, lags, m, m), with a row for each equation."""
        m, lags = len(self._design.labels), self._model._lags
        slopes = self._coefficients(values)[..., 1 : 1 + m * lags]
        return slopes.reshape(-1, m, lags, m).swapaxes(1, 2)

    def _volatility(self, values: Values, positions: np.ndarray) -> np.ndarray:
        """s (draws, rows) at positions among the fit's rows, which may lie beyond the last."""
        if "volatility" not in values:
            return np.ones((len(values["beta"]), len(positions)))
        latest, distances = since(self._model._dates, np.asarray(positions))
        excess = (values["volatility"][:, latest] - 1) * (latest >= 0)
        return np.asarray(1 + excess * values["volatility_decay"][:, None] ** distances)

    def _regression(self, values: Values, rows: Rows) -> RowDistribution:
        """A new row has no date, and so the usual volatility."""
        each = super()._regression(values, rows)
        if "volatility" not in values or rows.positions is None:
            return each
        scales = self._volatility(values, rows.positions)[..., None, None]
        return each._replace(scale=scales**2 * each.scale[:, None])

    @cached_property
    def _structure(self) -> Structure:
        return structure_of(self._design, self._model._lags)

    def _pole(self, powers: Any = 1) -> Limit:
        return self._power_limit(powers)

    def _lags(self, required: bool = True) -> list[tuple[int, int, int]]:
        m = len(self._design.labels)
        return [(1 + k, k % m, 1 + k // m) for k in range(m * self._model._lags)]

    def _checks(self) -> Iterator[Check]:
        """Weights of zero come from what the model rules out, which no other sampler would mend."""
        excluded = self._model._truncation
        share = np.mean(self._sample.log_weights > -np.inf)
        for check in super()._checks():
            if check.name in ("Weights", "Precision") and excluded and share < 0.5:
                check = check._replace(
                    finding=f"Only {share:.2%} of the draws obey {excluded}, too few to "
                    "rely on, so the data speak against that. Take differences of series that "
                    "trend, drop the restriction, or ask for more draws."
                )
            if isinstance(self._model._prior, Minnesota):  # which has no Gibbs sampler
                check = check._replace(finding=check.finding.replace("'gibbs' or 'nuts'", "'nuts'"))
            yield check

    @cached_property
    def _stationarity(self) -> str:
        """From some of the draws, since the eigenvalues of a large system are slow to find."""
        if self._model._stationary:
            share = np.mean(self._sample.log_weights > -np.inf)
            return f"stationary by assumption, which {share:.0%} of the draws obey"
        order = len(self._design.labels) * self._model._lags
        chosen = self._positions[: int(np.clip(_ROOT_WORK / order**3, *_ROOT_DRAWS))]
        if self._sample.chains:
            chosen = np.linspace(0, len(self._positions) - 1, len(chosen)).astype(int)
        coefficients = self._coefficients({"beta": self._sample.values["beta"][chosen]})
        with serial_blas():
            moduli = np.abs(dominant_root(self._lags(), coefficients.mT))
        return (
            f"stationary in {np.mean(moduli < 1):.0%} of {counted(len(moduli), 'draw')}; the "
            f"largest has a median modulus of {np.median(moduli):.3f}"
        )

    @property
    def _table_notes(self) -> list[str]:
        own = (each for each in self._model._cautions if isinstance(each, Check))
        return [*super()._table_notes, *(each.finding for each in own if not each.warns)]

    def _facts(self) -> list[tuple[str, str]]:
        return [*super()._facts(), ("Roots", self._stationarity)]
