"""Estimates of how well a fit would predict new rows: DIC, BPIC and leave-one-out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur.errors import SamplingError, SamplingWarning, _warn
from jaxsur.results.prediction.predictive import Chosen, Predictive
from jaxsur.results.summaries import arviz_adapter
from jaxsur.runtime import convergence
from jaxsur.runtime.health import PARETO_K_LIMIT
from jaxsur.runtime.memory import require_memory
from jaxsur.runtime.pareto import smoothed
from jaxsur.runtime.threads import Work
from jaxsur.runtime.weights import log_average, normalised
from jaxsur.spec.arguments import choice
from jaxsur.spec.new_data import fitted_responses, fitted_rows

_FEWEST_LOO_DRAWS = 100
_LOO_ROWS = 16  # whose draws stay in the cache together


@dataclass(frozen=True, eq=False, repr=False)
class Criterion:
    """A criterion's `value`, which is the sum of `pointwise`, a Series by row.

    "dic" and "bpic" are deviances, so lower is better; "loo" is a log density, so higher is.
    """

    name: str
    pointwise: pd.Series
    mcse: float
    effective_parameters: float
    pareto_k: pd.Series | None = None
    warnings: tuple[str, ...] = ()

    @property
    def value(self) -> float:
        return float(self.pointwise.to_numpy().sum())

    @property
    def se(self) -> float:
        """The standard error that comes from having these rows and not others."""
        return float(np.sqrt(len(self.pointwise) * self.pointwise.var()))

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        k = "" if self.pareto_k is None else f", largest Pareto k {self.pareto_k.max():.2f}"
        line = (
            f"{self.name} = {self.value:.2f} (se {self.se:.2f}, mcse {self.mcse:.2g}), "
            f"{self.effective_parameters:.1f} effective parameters{k}"
        )
        return "\n".join([line, *(f"Warning: {message}" for message in self.warnings)])


class _Deviance(NamedTuple):
    """Of -2 log likelihood."""

    mean: np.ndarray  # (n,)
    variance: np.ndarray  # (n,)
    at_mean: np.ndarray  # (n,), at the posterior mean of the parameters
    # (draws,): each draw's term in the Monte Carlo errors of the sums of `mean` and `variance`.
    mean_terms: np.ndarray
    variance_terms: np.ndarray


class Criteria(Predictive):
    def log_likelihood(self) -> np.ndarray:
        """The log density (draws, rows) of each row's observed responses under each of `draws`."""
        count, n = len(self._sample.log_weights), len(self._design.y)
        require_memory(count, 8 * n)
        result, start = np.empty((count, n)), 0
        for block in self._log_likelihoods(self._equally_weighted):
            result[:, start : start + block.shape[1]] = block
            start += block.shape[1]
        return result

    def dic(self) -> Criterion:
        """The deviance information criterion (Spiegelhalter et al. 2002): mean deviance + p_D.

        The deviance is -2 log likelihood, and p_D its mean less its value at the posterior mean.
        """
        return _announced(self._penalised("dic", 1))

    def bpic(self, penalty: str = "deviance") -> Criterion:
        """Ando's (2007) Bayesian predictive information criterion: mean deviance + 2 p.

        With `penalty="deviance"`, p is DIC's p_D (Ando 2011), which supposes the model to be about
        right. With "trace" it is tr(J⁻¹I), which does not, estimated by the posterior variances of
        the rows' log likelihoods.
        """
        if choice("penalty", penalty, ("deviance", "trace")) == "deviance":
            return _announced(self._penalised("bpic", 2))
        deviance = self._deviance
        terms = deviance.mean_terms + deviance.variance_terms / 2
        return Criterion(
            "bpic",
            pd.Series(deviance.mean + deviance.variance / 2, self._design.index),
            self._layout.error(terms),
            float(deviance.variance.sum() / 4),
        )

    def loo(self) -> Criterion:
        """The sum of each row's log density given the others, by PSIS (Vehtari et al. 2017)."""
        return _announced(self._loo)

    def to_arviz(self, log_likelihood: bool = False) -> Any:
        """A copy of `draws` as an `InferenceData` (ArviZ 0.23) or a `DataTree` (ArviZ 1).

        `log_likelihood=True` adds that group. Weighted draws are resampled into one chain, whose
        ESS ArviZ overstates: trust `summary` and `loo`.
        """
        data = super().to_arviz()
        if log_likelihood:
            index = self._design.index
            rows = np.arange(len(index)) if index.nlevels > 1 else index.to_numpy()
            arviz_adapter.add_log_likelihood(data, self.log_likelihood(), rows)
        return data

    def _log_likelihoods(self, chosen: Chosen) -> Iterator[np.ndarray]:
        y, rows = fitted_responses(self._explained), fitted_rows(self._explained)
        return self._blocks_of(
            lambda each, part: each.log_density(y[part]), chosen, rows, density=True
        )

    @cached_property
    def _deviance(self) -> _Deviance:
        values, positions = self._supported
        weights = normalised(self._sample.log_weights[positions])
        means, variances = [], []
        totals, squares = np.zeros((2, len(weights)))
        for block in self._log_likelihoods(self._supported):
            block *= -2
            means.append(np.einsum("d,dr->r", weights, block))
            block -= means[-1]
            totals += block.sum(axis=1)
            block *= block
            variances.append(np.einsum("d,dr->r", weights, block))
            squares += block.sum(axis=1) - variances[-1].sum()
        centre = {
            key: np.einsum("d,d...->...", weights, self._with_weight(value))[None]
            for key, value in values.items()
        }
        if self._design.factors is not None:
            effects = self._blocks_of(
                lambda each, _: np.asarray(each),
                self._supported,
                fitted_rows(self._design),
                self._row_effects,
            )
            centre["row_effects"] = np.vstack([np.tensordot(weights, x, 1) for x in effects])[None]
        at_mean = np.full(len(self._design.y), np.nan)
        if self._model._noise._admits(centre):
            at_mean = -2 * np.hstack(list(self._log_likelihoods(Chosen(centre, np.arange(1)))))[0]
        return _Deviance(
            np.hstack(means), np.hstack(variances), at_mean, weights * totals, weights * squares
        )

    def _penalised(self, name: str, times: int) -> Criterion:
        deviance = self._deviance
        penalty = deviance.mean - deviance.at_mean
        if np.isnan(penalty).any():
            raise SamplingError(
                f"{name.upper()} needs the likelihood at the posterior mean, but the mean of the "
                "errors' lag coefficients is not stationary or invertible. Use loo() or "
                "bpic('trace')."
            )
        warnings, trace = [], deviance.variance.sum() / 4
        if any(order <= 1 for order in self._orders.values()):
            warnings.append(
                f"{name.upper()} rests on the posterior mean, which does not exist. Use loo()."
            )
        elif penalty.sum() < 0:
            warnings.append(
                f"The effective number of parameters is negative ({penalty.sum():.1f}): the "
                f"posterior mean fits badly, so {name.upper()} means little. Use loo()."
            )
        elif trace > 2 * penalty.sum() + 1:  # in a regular model that is about right, they agree
            warnings.append(
                f"The effective number of parameters is {penalty.sum():.1f} at the posterior mean, "
                f"but {trace:.1f} by the variances of the rows' log likelihoods, so {name.upper()} "
                "is probably too low. The posterior may have several modes, or the data outliers. "
                "Use loo()."
            )
        return Criterion(
            name,
            pd.Series(deviance.mean + times * penalty, self._design.index),
            # The deviance is nearly flat at the posterior mean, whose error is thus left out.
            (1 + times) * self._layout.error(deviance.mean_terms),
            float(penalty.sum()),
            warnings=tuple(warnings),
        )

    @cached_property
    def _loo(self) -> Criterion:
        log_weights = self._sample.log_weights[self._supported.positions]
        count, chains, index = len(log_weights), self._sample.chains, self._design.index
        if count < _FEWEST_LOO_DRAWS:
            raise SamplingError(
                f"Leave-one-out needs {_FEWEST_LOO_DRAWS} draws at the very least, and the fit "
                f"has {count}. Ask for some thousands."
            )
        records, errors = [], np.zeros(count)
        for block in self._log_likelihoods(self._supported):
            parts = np.array_split(block, -(-block.shape[1] // _LOO_ROWS), axis=1)
            tasks = [partial(_left_out, part, log_weights, chains) for part in parts]
            for record, terms in Work(0, "", False).run(tasks):
                records.append(record)
                errors += terms  # rows share the draws, so their errors are correlated
        elpd, within, shapes = np.hstack(records)
        limit = min(1 - 1 / np.log10(count), PARETO_K_LIMIT)
        warnings = []
        if high := np.count_nonzero(~(shapes <= limit)):
            warnings.append(
                f"Pareto k is above {limit:.2g} in {high} of {len(index)} rows (largest "
                f"{shapes.max():.2f}, in row {index[shapes.argmax()]}), so leave-one-out is "
                "unreliable and probably too high. Fit again without each such row and predict it, "
                "or use a tighter prior or, in SUR and SEM, noise.StudentT()."
            )
        return Criterion(
            "loo",
            pd.Series(elpd, index),
            self._layout.error(errors),
            float((within - elpd).sum()),
            pd.Series(shapes, index),
            tuple(warnings),
        )


def _left_out(
    log_likelihoods: np.ndarray, log_weights: np.ndarray, chains: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's log density without it and with it, and its k; then each draw's error term."""
    rows = np.ascontiguousarray(log_likelihoods.T)
    # Smoothing the product of both ratios lets k judge the sampler's weights too.
    ratios, shapes = log_weights - rows, np.empty(len(rows))
    for i, row in enumerate(rows):
        efficiency = convergence.efficiency(np.exp(row - row.max()), chains) if chains else 1.0
        ratios[i], shapes[i] = smoothed(ratios[i], efficiency)
    without, terms = log_average(rows, ratios)
    return np.array([without, log_average(rows, log_weights)[0], shapes]), terms.sum(axis=0)


def _announced(criterion: Criterion) -> Criterion:
    for message in criterion.warnings:
        _warn(message, SamplingWarning)
    return criterion
