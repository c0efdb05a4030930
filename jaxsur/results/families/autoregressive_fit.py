"""The result of fitting a vector autoregression."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.posterior.minnesota import DECAY_PRIOR
from jaxsur.priors import Minnesota
from jaxsur.priors._minnesota import HYPERPRIORS
from jaxsur.results.comparison.evidence import (
    _DRAWS,
    LogEstimate,
    _apart,
    _log_ratio,
    _training_rows,
)
from jaxsur.results.families.prior import PriorDraws
from jaxsur.results.families.shocks import Shocks
from jaxsur.results.fit import Fit
from jaxsur.results.plots import NO_MULTIPLIERS
from jaxsur.results.plots.canvas import Names
from jaxsur.results.plots.effects import draw_multipliers
from jaxsur.results.plots.priors import UNKNOWN, Curve, PriorCurves
from jaxsur.results.prediction.autoregressive import AutoregressiveForecasts
from jaxsur.results.summaries.joint_test import JointTest
from jaxsur.results.summaries.parameters import Block
from jaxsur.results.summaries.statements import Probability
from jaxsur.runtime.driver import Run
from jaxsur.samplers.evidence.marginal_likelihood import Integral
from jaxsur.spec.autoregression import check_lag_names
from jaxsur.spec.hypotheses import Hypothesis, as_restrictions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class AutoregressivePriorDraws(Shocks, PriorDraws):
    """Prior draws of a vector autoregression."""


class _MinnesotaCurves(PriorCurves):
    def _marginal(
        self, block: Block, name: str, grid: np.ndarray, rng: np.random.Generator
    ) -> Curve:
        from scipy import stats

        self._model._require_whole_space("a prior's curve")
        if not isinstance(self._model._prior, Minnesota):
            return super()._marginal(block, name, grid, rng)
        if block.key in HYPERPRIORS:
            shape, scale = HYPERPRIORS[block.key]
            return np.asarray(stats.gamma.pdf(grid, shape, scale=scale))
        if block.key == "volatility":
            return np.asarray(stats.pareto.pdf(grid, 1))
        if block.key == "volatility_decay":
            return np.asarray(stats.beta.pdf(grid, *DECAY_PRIOR))
        return UNKNOWN


class AutoregressiveFit(Shocks, AutoregressiveForecasts, Fit):
    """What `BVAR.fit` returns: a `Fit` with responses to shocks, forecasts and roots.

    >>> fit = jaxsur.BVAR(["consump", "price"], data, lags=1).fit(1000, seed=0)
    >>> fit.summary().index[-3:].tolist()
    ['tightness', 'sum_of_coefficients', 'unit_root']
    """

    _prior_draws = AutoregressivePriorDraws
    _prior_curves = _MinnesotaCurves
    _prior_free = (*Fit._prior_free, "_lags", "_dates", "_stationary", "_stated", "_cautions")

    def plot_multipliers(
        self,
        kind: str | None = None,
        *,
        causes: Names = None,
        effects: Names = None,
        steps: int | None = None,
        cumulative: bool = False,
    ) -> "Figure":
        """The effects of the exogenous variables, as in `multipliers`; by default "interim"."""
        if len(self._design.terms[0]) == 1 + len(self._lags()):
            raise SpecificationError(NO_MULTIPLIERS)
        kind = "interim" if kind is None else kind
        result = self.multipliers(kind, steps=steps, cumulative=cumulative)
        return self._plot(draw_multipliers, result, kind, causes, effects, cumulative)

    def probability(self, statement: str) -> Probability:
        """As `Fit.probability`. A lagged series is named by its expression, not by its label."""
        check_lag_names(statement, self._design)
        return super().probability(statement)

    def test(
        self,
        statement: str | list[str],
        *,
        bayes_factor: bool = True,
        draws: int = _DRAWS,
        seed: int | None = None,
    ) -> JointTest:
        """As `Fit.test`. A lagged series is named by its expression, not by its label."""
        check_lag_names(statement, self._design)
        return super().test(statement, bayes_factor=bayes_factor, draws=draws, seed=seed)

    def log_marginal_likelihood(
        self, draws: int = _DRAWS, *, seed: int | None = None
    ) -> LogEstimate:
        """log p(y) given the rows that only supply lags, with the hyperparameters integrated out.

        To compare lag lengths on the same rows, use the model's `compare_lags`.
        """
        estimate: LogEstimate = self._model._log_marginal_likelihood(self._run(draws, seed))
        return estimate

    def _integrals(self, training: Any, run: Run) -> tuple[Integral, Integral]:
        model = self._model
        model._require_whole_space("a marginal likelihood")
        if not isinstance(model._prior, Minnesota):
            return super()._integrals(training, run)
        rows = _training_rows(self._design, training)
        return model._integral(None, _apart(run, 0)), model._integral(rows, _apart(run, 1))

    def _log_bayes_factor(self, hypothesis: Hypothesis, run: Run) -> LogEstimate:
        model = self._model
        model._require_whole_space("a Bayes factor")
        if not isinstance(model._prior, Minnesota):
            return super()._log_bayes_factor(hypothesis, run)
        held = model._restricted_by(as_restrictions(hypothesis, self.coefficient_names))
        return _log_ratio(
            [held._integral(None, _apart(run, 1))], [model._integral(None, _apart(run, 0))]
        )
