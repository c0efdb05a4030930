"""Bayesian vector autoregressions."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsur import noise
from jaxsur.errors import SamplingError, SpecificationError
from jaxsur.models._jax import LogDensity, density_at
from jaxsur.models._minnesota import MinnesotaSetup
from jaxsur.models._model import Model
from jaxsur.models._run import checked_run
from jaxsur.models._system import System
from jaxsur.priors import Minnesota, Prior
from jaxsur.results.comparison.evidence import LogEstimate, _log_ratio, marginal_likelihood_of
from jaxsur.results.families.autoregressive_fit import AutoregressiveFit, AutoregressivePriorDraws
from jaxsur.results.families.prior import PriorDraws, sample_prior
from jaxsur.results.prediction.evaluation import ForecastEvaluation
from jaxsur.results.storage.recipe import recorded
from jaxsur.results.summaries.parameters import Block, scalar_block, system_blocks, vector_block
from jaxsur.runtime.chains import Chains
from jaxsur.runtime.driver import Run
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers import auto
from jaxsur.samplers.auto import Drawn, Importance, Plan
from jaxsur.samplers.evidence.marginal_likelihood import Integral, by_importance
from jaxsur.samplers.importance import minnesota, stationary
from jaxsur.spec import autoregression
from jaxsur.spec.arguments import whole
from jaxsur.spec.design import Design
from jaxsur.spec.restrictions import parse_restrictions, restriction_texts

_EVIDENCE_DRAWS = 8192


class BVAR(Model[AutoregressiveFit]):
    """y_t = c + A_1 y_(t-1) + ... + A_p y_(t-p) + D x_t + e_t, with e_t ~ N(0, Ω).

    `variables` are columns or expressions such as "100 * log(gdp)", or a mapping from labels to
    those. The first `lags` rows only supply lags. `exogenous` are the terms x_t. `time` names a
    column on which to sort the rows, and by which to label them. The prior defaults to
    `priors.Minnesota()`; those of `SUR` work too.

    `restrictions` are as in `SUR`, such as "gdp[lag(cpi, 2)] = 0". The equations of the variables
    in `block_exogenous` have no lags of the others. `stationary=True` rules out explosive roots.
    Each period in `volatility` has a learned factor on its errors' size, which then fades.

    >>> var = jaxsur.BVAR(["consump", "price"], data, lags=2)
    >>> var.coefficient_names[:3]
    ('consump[Intercept]', 'consump[lag(consump, 1)]', 'consump[lag(price, 1)]')
    """

    _methods = ("auto", "dmc", "gibbs", "nuts")
    _result = AutoregressiveFit
    _takes_restrictions = True
    # One of these holds the posterior: under any other prior the model is a plain SUR.
    _minnesota: MinnesotaSetup | None = None
    _system: System | None = None

    @recorded
    def __init__(
        self,
        variables: Mapping[Any, str] | Iterable[str] | str,
        data: Any,
        *,
        lags: int,
        exogenous: Iterable[str] | str = (),
        time: str | None = None,
        prior: Prior | None = None,
        restrictions: Iterable[str] | str = (),
        block_exogenous: Iterable[str] | str = (),
        stationary: bool = False,
        volatility: Any = (),
    ) -> None:
        exogenous = autoregression.names("exogenous", exogenous)
        design = autoregression.from_series(variables, data, lags, exogenous, time)
        self._prepare(design, prior, restrictions, block_exogenous, stationary, volatility)

    def _prepare(
        self,
        design: Design,
        prior: Prior | None,
        restrictions: Iterable[str] | str,
        block_exogenous: Iterable[str] | str,
        stationary: bool,
        volatility: Any,
    ) -> None:
        if not isinstance(stationary, bool | np.bool_):
            raise SpecificationError(f"stationary must be True or False, not {stationary!r}.")
        self._design, self._noise, self._stationary = design, noise.Normal(), bool(stationary)
        self._prior = Minnesota() if prior is None else prior
        self._lags, self._stated = autoregression.lag_count(design), restriction_texts(restrictions)
        autoregression.check_lag_names(self._stated, design)
        self._block = autoregression.names("block_exogenous", block_exogenous)
        self._dates = autoregression.rows_at("volatility", volatility, design.index)
        zeros = autoregression.block_zeros(design, self._block)
        names = np.array(self.coefficient_names, object)[zeros.T.ravel()]
        self._restrictions = (*self._stated, *(f"{name} = 0" for name in names))
        outliers = autoregression.outlier_cautions(design, self._lags, self._dates)
        if isinstance(self._prior, Minnesota):
            parsed = parse_restrictions(self._stated, self.coefficient_names)
            with serial_blas():
                self._minnesota = MinnesotaSetup.build(
                    design, self._lags, self._prior, parsed, zeros, self._dates
                )
                self._target = self._minnesota.posterior()
            self._cautions = (*outliers, *self._minnesota.checks())
            return
        if len(self._dates):
            raise SpecificationError(
                "volatility needs priors.Minnesota. For a nearly flat prior, use Minnesota("
                "tightness=1000, sum_of_coefficients=False, unit_root=False)."
            )
        self._system = System()
        self._system._prepare(design, self._prior, self._restrictions, None)
        self._cautions = (*outliers, *self._system._cautions)

    @property
    def lags(self) -> int:
        return self._lags

    @property
    def restrictions(self) -> tuple[str, ...]:
        """Those that were stated, and then the zeros of `block_exogenous`."""
        return self._restrictions

    def compare_lags(self, draws: int = _EVIDENCE_DRAWS, *, seed: int = 0) -> pd.DataFrame:
        """The marginal likelihood of each length up to `lags`, all on this model's rows.

        The probabilities are for lengths that are equally likely beforehand.

        >>> jaxsur.BVAR(["consump", "price"], data, lags=1).compare_lags().columns.tolist()
        ['log_marginal_likelihood', 'mcse', 'probability']
        """
        run = Run(whole("draws", draws, 500), whole("seed", seed, 0), even=True)
        lengths = pd.RangeIndex(1, self._lags + 1, name="lags")
        found = [self._with_lags(lags)._log_marginal_likelihood(run) for lags in lengths]
        values = np.array([each.value for each in found])
        odds = np.exp(values - values.max())
        columns = {"log_marginal_likelihood": values, "mcse": [each.mcse for each in found]}
        return pd.DataFrame(columns | {"probability": odds / odds.sum()}, lengths)

    def evaluate_forecasts(
        self,
        start: Any = None,
        steps: int | Iterable[int] = 1,
        *,
        draws: int = 2000,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> ForecastEvaluation:
        """Log scores and RMSEs of forecasts from expanding windows, against an AR(1)'s.

        `start` labels the first period to forecast, by default the middle one. Each window is
        fitted, with the prior's defaults too, to the rows before its first forecast. `steps` lists
        the horizons, or is the last of them. Exogenous variables take their actual values.

        >>> var = jaxsur.BVAR(["consump", "price"], data, lags=1, prior=jaxsur.priors.Jeffreys())
        >>> var.evaluate_forecasts(start=18, seed=0).summary()["windows"].tolist()
        [2, 2, 2]
        """
        from jaxsur.models._windows import evaluate  # which, by fit_many, imports every model

        run = checked_run(draws, seed, None, None, progress, points="sobol")
        return evaluate(self, start, steps, run)

    def sample_prior(self, draws: int = 10_000, *, seed: int | None = None) -> PriorDraws:
        """Draws from a proper prior, under the restrictions; their `predict` is the prior's."""
        run = checked_run(draws, seed, None, None, None)
        if self._minnesota is None:
            self._require_whole_space("prior draws, under this prior,")
            return sample_prior(self, run)
        target = self._minnesota.posterior(np.zeros(len(self._design.y), bool))
        with serial_blas():
            sample = auto.sample(self._truncated(_weighted(target)), run).sample
        return AutoregressivePriorDraws(
            self._design,
            sample,
            method="dmc",
            reason="from the prior alone",
            seed=run.seed,
            prior=self._prior._describe(),
            blocks=self._blocks(),
            model=self,
        )

    def _variant(self, design: Design, restrictions: Sequence[str]) -> Self:
        model, dates = object.__new__(type(self)), self._design.index[self._dates]
        dates = dates[dates.isin(design.index)]
        model._prepare(design, self._prior, restrictions, self._block, self._stationary, dates)
        return model

    def _restricted_by(self, texts: Iterable[str]) -> Self:
        return self._variant(self._design, (*self._stated, *texts))

    def _with_lags(self, lags: int) -> Self:
        """On the same rows. A restriction on a lag that is left out goes with it."""
        design = autoregression.with_fewer_lags(self._design, lags)
        gone = np.isin(self.coefficient_names, design.coefficient_names, invert=True)
        parsed = parse_restrictions(self._stated, self.coefficient_names)
        dropped = {each.text for each in parsed if each.weights[:-1][gone].any()}
        return self._variant(design, [text for text in self._stated if text not in dropped])

    def _plain(self, name: str) -> Any:
        if self._system is None:
            raise SpecificationError(
                "This is not available under priors.Minnesota, which ties the coefficients to Ω."
            )
        return getattr(self._system, name)

    # What results read of a system with fixed coefficients.
    _posterior = property(lambda self: self._plain("_posterior"))
    _resolved = property(lambda self: self._plain("_resolved"))
    _data = property(lambda self: self._plain("_data"))
    _posterior_on = property(lambda self: self._plain("_posterior_on"))

    def _plan(self, method: str) -> Plan:
        if self._stationary and method not in ("auto", "dmc"):
            raise SpecificationError(
                f"method={method!r} cannot keep to stationary=True. Use method='auto'."
            )
        if self._system is not None:
            return self._truncated(self._system._plan("dmc" if self._stationary else method))
        if method == "gibbs":
            raise SpecificationError(
                "Under priors.Minnesota the coefficients and Ω are drawn exactly, so there is no "
                "Gibbs sampler. Use method='auto', or 'nuts' for a Markov chain."
            )
        if method == "nuts":
            self._require_whole_space("NUTS")
            if not self._target.size:
                raise SpecificationError(
                    "The prior has no hyperparameter to learn, so NUTS has nothing to sample. Use "
                    "method='auto', which is exact."
                )
            return Plan(chains=self._nuts, chain_method="nuts")
        return self._truncated(_weighted(self._target))

    def _truncated(self, plan: Plan) -> Plan:
        if not self._stationary:
            return plan
        kept = tuple(stationary.truncated(each, self._lags) for each in plan.importance)
        return plan._replace(importance=kept)

    def _finish(self, drawn: Drawn, seed: int) -> AutoregressiveFit:
        if self._truncation and (drawn.sample.log_weights == -np.inf).all():
            raise SamplingError(
                f"No draw obeys {self._truncation}, so the data speak strongly against that. Take "
                "logs or differences of series that grow, or drop the restriction."
            )
        return super()._finish(drawn, seed)

    @property
    def _truncation(self) -> str:
        """What only the weights of the draws impose, if anything."""
        if self._stationary:
            return "stationary=True"
        bounded = self._minnesota is not None and self._target.bounds is not None
        return "the inequalities" * bounded

    def _nuts(self) -> Chains:
        from jaxsur.samplers.mcmc import nuts

        return nuts.chains_from(minnesota.locate(self._target))

    def _log_density(self) -> LogDensity:
        self._require_whole_space("a log density")
        if self._system is not None:
            return self._system._log_density()
        with serial_blas():
            return density_at(minnesota.locate(self._target))

    def _require_whole_space(self, what: str) -> None:
        if self._truncation:
            raise SpecificationError(
                f"The model cannot give {what} with {self._truncation}, which only the weights of "
                "a fit's draws impose. Build it without that."
            )

    def _integral(self, mask: np.ndarray | None, run: Run) -> Integral:
        """The marginal likelihood of the rows in a mask, under the Minnesota prior."""
        assert self._minnesota is not None
        with serial_blas():
            target = self._target if mask is None else self._minnesota.posterior(mask)
            return by_importance(minnesota.scheme(target, weights_only=True), run)

    def _log_marginal_likelihood(self, run: Run) -> LogEstimate:
        self._require_whole_space("a marginal likelihood")
        if self._system is not None:
            return marginal_likelihood_of(self._system, run)
        return _log_ratio([self._integral(None, run)], [])

    def _causes_of_modes(self) -> list[str]:
        if self._system is not None:
            return self._system._causes_of_modes()
        return [
            "that the data allow both a strong and a weak pull towards the prior's random walks"
        ]

    def _blocks(self) -> tuple[Block, ...]:
        if self._system is not None:
            return self._system._blocks()
        assert isinstance(self._prior, Minnesota)
        blocks = [*system_blocks(self._design), *map(scalar_block, self._prior._learned)]
        if len(self._dates):
            periods = list(map(str, self._design.index[self._dates]))
            scales = vector_block("volatility", "period", [f"volatility[{t}]" for t in periods])
            blocks += [replace(scales, axes={"period": periods}), scalar_block("volatility_decay")]
        return tuple(blocks)

    def _assumptions(self) -> list[tuple[str, str]]:
        index = self._design.index
        lines = [("Lags", f"{self._lags}, explaining the rows from {index[0]} to {index[-1]}")]
        if len(self._dates):
            periods = ", ".join(map(str, index[self._dates]))
            lines.append(("Volatility", f"learned at {periods}, and then fading"))
        if self._block:
            lines.append(("Given", f"no other series moves {', '.join(self._block)} with a lag"))
        return lines + [
            ("Given", text) for text in ("stationarity",) * self._stationary + self._stated
        ]

    def _equation_lines(self) -> list[str]:
        design = self._design
        pairs = zip(design.labels, design.responses, strict=True)
        series = (
            label if label == response else f"{label} = {response}" for label, response in pairs
        )
        exogenous = design.terms[0][1 + self._lags * len(design.labels) :]
        return [
            f"  Series: {', '.join(series)}",
            *[f"  Exogenous: {', '.join(exogenous)}"] * bool(exogenous),
        ]


def _weighted(target: Any) -> Plan:
    return Plan((Importance.built_by(partial(minnesota.scheme, target)),))
