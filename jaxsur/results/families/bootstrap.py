"""The result of the Bayesian bootstrap: a fit with neither a prior nor a model of the errors."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.noise import Noise, Normal
from jaxsur.priors._tails import PriorTails
from jaxsur.results import checks
from jaxsur.results.checks import Check
from jaxsur.results.families.structural import StructuralFit
from jaxsur.results.fit import Fit
from jaxsur.results.plots.canvas import Names, ReportFigure
from jaxsur.results.plots.priors import PriorCurves
from jaxsur.results.prediction.predictive import Chosen
from jaxsur.results.prediction.row_draws import Cells, Density, Prediction
from jaxsur.results.summaries.tails import Tails

METHOD = "bootstrap"  # by which a saved file is known for one
_TARGET = "the posterior of what the estimator would give on the whole population"
_OF_THE_MODEL = ("Errors", "Weights", "First stage")  # printed facts that rest on the error model
_EXPECTED = "Use `.expected` of a prediction for the expected values, or model.fit()."


def _refuse(what: str, remedy: str = "Use model.fit().") -> NoReturn:
    raise SpecificationError(
        f"The bootstrap has no prior and no model of the errors, so it gives no {what}. {remedy}"
    )


class _NoPrior(PriorCurves):
    def curve(self, name: str, grid: np.ndarray) -> str:
        return "the bootstrap has none"


class _LightTails(Tails):
    @property
    def _noise(self) -> Noise:
        return Normal()


class BootstrapFit(Fit):
    """A `Fit` whose draws are an estimator's under random weights, from `model.bootstrap`.

    It has the summaries, plots, tables and files of any fit. What needs a prior or a likelihood is
    refused, so a prediction has only its `expected` values.
    """

    _assumes_error_model = False
    _has_prior = False
    _prior_curves = _NoPrior
    _others_caption = (
        "omega is the covariance of the residuals over the population, and corr their correlation."
    )

    def _checks(self) -> Iterator[Check]:
        """None of those that a fit makes of its prior and its errors."""
        yield from (Check("Input", text) for text in self._input_cautions)
        yield from checks.of_draws(self)
        yield from self._cautions or ()

    def _facts(self) -> list[tuple[str, str]]:
        data, *others = (fact for fact in super()._facts() if fact[0] not in _OF_THE_MODEL)
        weighted = ", with the rows' weights" * (self._design.weights is not None)
        return [data, ("Target", _TARGET + weighted), *others]

    @cached_property
    def _orders(self) -> dict[str, float]:
        return {}

    @cached_property
    def _tails(self) -> Tails:
        shares = np.full(self._made, 1 / self._made)
        return _LightTails(
            self._model, self._design, PriorTails(np.inf), self._sample.values, shares
        )

    def _report_figures(self) -> Iterator[ReportFigure]:
        return (each for each in super()._report_figures() if each[2] != self.plot_predictive_check)

    def log_marginal_likelihood(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refused, since the bootstrap has no likelihood."""
        _refuse("marginal likelihood")

    def log_partial_marginal_likelihood(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refused, since the bootstrap has no likelihood."""
        _refuse("marginal likelihood")

    def plot_predictive_check(self, equations: Names = None) -> NoReturn:
        """Refused, since the bootstrap draws no errors."""
        _refuse("predictive check")

    def _log_likelihoods(self, chosen: Chosen) -> NoReturn:
        _refuse("likelihood or criterion")

    def _hierarchical(self, *arguments: Any) -> NoReturn:
        _refuse("hyperparameters")

    def _degrees(self, values: Any) -> None:
        return None

    def _streams(self, blocks: Any) -> Any:
        self._need_no_effects()
        return super()._streams(blocks)

    def _need_no_effects(self) -> None:
        if self._design.absorbed is not None:
            _refuse("draws of the absorbed effects, which predictions and residuals need")

    def _new_rows(self, new_data: Any, weights: Any, given: Any) -> Any:
        self._need_no_effects()
        if given is not None:
            _refuse("prediction given other responses", "Leave out `given`, or use model.fit().")
        return super()._new_rows(new_data, weights, given)

    def _prediction(
        self,
        cells: Callable[[bool], Cells],
        blocks: Any,
        density: Density,
        count: int | None,
        seed: int,
    ) -> Prediction:
        self._need_no_effects()

        def expected_only(noisy: bool, chosen: Chosen) -> Any:
            if noisy:
                _refuse("draws of new responses", _EXPECTED)
            return blocks(False, chosen)

        density = density._replace(terms=lambda *_: _refuse("predictive density"))
        return super()._prediction(cells, expected_only, density, count, seed)


class StructuralBootstrapFit(BootstrapFit, StructuralFit):
    """The `BootstrapFit` of simultaneous equations, with their reduced form and multipliers."""

    @cached_property
    def _equation_orders(self) -> np.ndarray:
        return np.full(len(self._design.labels), np.inf)


def bootstrap_result(fit: type[Fit]) -> type[Fit]:
    """The class of the bootstrap of a model whose own fits are of the class `fit`."""
    return StructuralBootstrapFit if issubclass(fit, StructuralFit) else BootstrapFit
