"""Marginal likelihoods and partial Bayes factors."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsur.errors import (
    ImproperPosteriorError,
    JaxsurError,
    SamplingWarning,
    SpecificationError,
    _warn,
)
from jaxsur.noise._base import Serial
from jaxsur.results.draws import Draws
from jaxsur.results.export import text
from jaxsur.results.source import Source
from jaxsur.runtime.driver import Run
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers.evidence.marginal_likelihood import Integral, log_integral, log_prior_mass
from jaxsur.spec.arguments import whole
from jaxsur.spec.design import Design

_DRAWS = 20_000
_LEAST_DRAWS = 500  # fewer cannot show that the weights are healthy


@dataclass(frozen=True)
class LogEstimate:
    """A natural logarithm estimated by simulation, with its Monte Carlo standard error."""

    value: float
    mcse: float
    method: str
    warnings: tuple[str, ...] = ()

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        value, mcse = (text.rounded(x, 10 * self.mcse) for x in (self.value, self.mcse))
        lines = [f"{value} (mcse {mcse}, by {self.method})"]
        return "\n".join(lines + [f"Warning: {message}" for message in self.warnings])


class Evidence(Draws):
    def log_marginal_likelihood(
        self, draws: int = _DRAWS, *, seed: int | None = None
    ) -> LogEstimate:
        """log p(y) in the data's units, under a proper prior given the restrictions.

        It takes `draws` of its own, so the fit's method does not matter. `seed` defaults to the
        fit's.
        """
        return marginal_likelihood_of(self._model, self._run(draws, seed))

    def log_partial_marginal_likelihood(
        self, training: Any, draws: int = _DRAWS, *, seed: int | None = None
    ) -> LogEstimate:
        """log p(other rows | training rows): the first `training` rows, or those of a mask.

        The prior may be improper if the posterior from the training rows is not.
        """
        rest, trained = self._integrals(training, self._run(draws, seed))
        return _log_ratio([rest], [trained])

    def _run(self, draws: int, seed: int | None) -> Run:
        seed = self.seed if seed is None else whole("seed", seed, 0)
        return Run(whole("draws", draws, _LEAST_DRAWS), seed, even=True)

    def _integrals(self, training: Any, run: Run) -> tuple[Integral, Integral]:
        """Over all rows and over the training rows. The prior's constant is in neither."""
        _refuse_fixed_effects(self._model, "has no partial Bayes factor")
        rows = _training_rows(self._design, training)
        if isinstance(self._model._noise, Serial) and not rows[: rows.sum()].all():
            raise SpecificationError(
                "Serially correlated errors train on the first rows, without gaps. Give "
                "their number in place of this mask."
            )
        with serial_blas():
            try:
                _check_tails(self._model, rows)
                trained = self._model._posterior_on(rows)
            except JaxsurError as error:
                raise type(error)(
                    f"The {rows.sum()} training rows give no posterior, so train on more. {error}"
                ) from None
            return (
                log_integral(self._model._posterior, _apart(run, 0)),
                log_integral(trained, _apart(run, 1)),
            )


def marginal_likelihood_of(model: Source, run: Run) -> LogEstimate:
    require_dynamics(model, "has no marginal likelihood")
    alternative = ", or compare models by jaxsur.partial_bayes_factor"
    require_proper(model, "has no marginal likelihood", alternative)
    posterior = model._posterior
    with serial_blas():
        result = _log_ratio(
            [log_integral(posterior, _apart(run, 0))],
            [log_prior_mass(posterior, _apart(run, 1))],
        )
    if not isinstance(noise := model._noise, Serial):
        return result
    mass, mcse = noise._log_mass(len(model._design.labels))
    return replace(result, value=result.value - mass, mcse=math.hypot(result.mcse, mcse))


def partial_bayes_factor(
    fit_a: Evidence, fit_b: Evidence, training: Any, draws: int = _DRAWS, *, seed: int | None = None
) -> LogEstimate:
    """The log of p(other rows | training rows) under `fit_a` over that under `fit_b`.

    `training` is a number of first rows, or a mask. A positive value favours `fit_a`.

    >>> other = jaxsur.SUR({"demand": "consump ~ trend", "price": "price ~ farmPrice"}, data)
    >>> jaxsur.partial_bayes_factor(model.fit(seed=0), other.fit(seed=0), training=10).value > 0
    True
    """
    for fit in (fit_a, fit_b):
        if not isinstance(fit, Evidence):
            raise SpecificationError(
                f"partial_bayes_factor compares results of model.fit(), not a {type(fit).__name__}."
            )
    if _responses(fit_a._modelled) != _responses(fit_b._modelled):
        raise SpecificationError(
            "The two fits do not explain the same numbers, so their likelihoods cannot be "
            "compared. Fit both to the same responses, in the same units, on the same rows."
        )
    run = fit_a._run(draws, seed)
    all_a, training_a = fit_a._integrals(training, _apart(run, 2))
    all_b, training_b = fit_b._integrals(training, _apart(run, 3))
    return _log_ratio([all_a, training_b], [training_a, all_b])


def require_proper(model: Source, consequence: str, alternative: str = "") -> None:
    """Refuse a prior that does not integrate."""
    _refuse_fixed_effects(model, consequence)
    require_proper_parameters(model, consequence, alternative)


def require_proper_parameters(model: Source, consequence: str, alternative: str = "") -> None:
    """As `require_proper`, but for any absorbed effects."""
    resolved = model._resolved
    covariance = resolved.df > len(resolved.scale) - 1 and np.diag(resolved.scale).all()
    if not (resolved.proper and covariance):
        part = "the errors' covariance" if resolved.proper else "the coefficients"
        raise SpecificationError(
            f"The prior, {model._prior._describe()}, is improper on {part}, so the model "
            f"{consequence}. Use a proper prior on both the coefficients and the covariance, such "
            f"as priors.Adaptive(){alternative}."
        )


def _refuse_fixed_effects(model: Source, consequence: str) -> None:
    if model._design.absorbed is not None:
        raise SpecificationError(
            f"Absorbed effects have a flat prior, so the model {consequence}. Use groups= for a "
            "proper prior on the effects, or compare models by loo()."
        )


def require_dynamics(model: Source, consequence: str) -> None:
    """Refuse a prior on the errors' dynamics whose constant is not known."""
    if isinstance(noise := model._noise, Serial) and not noise._proper:
        raise SpecificationError(
            f"The prior on the errors' dynamics, in {noise._describe()}, is not normalised, so the "
            f"model {consequence}. Give it a scale, as in sd=0.5, or compare models by "
            "jaxsur.partial_bayes_factor."
        )


def _check_tails(model: Source, rows: np.ndarray) -> None:
    """Refuse rows too few for flat coefficients, whose heaviest tail would not integrate."""
    design, resolved = model._design, model._resolved
    equations = np.repeat(np.arange(len(design.terms)), [len(terms) for terms in design.terms])
    flat = np.bincount(equations, np.broadcast_to(resolved.flat, equations.shape))
    if flat.any() or not resolved.scale.any():
        spare = design.take(rows).counts + resolved.df - flat - len(flat)
        if spare.min() < 0:
            raise ImproperPosteriorError(
                f"This prior needs at least {rows.sum() + math.ceil(-spare.min())}."
            )


def _apart(run: Run, index: int) -> Run:
    """A run that is independent of those with another index, and of the fit."""
    high, low = map(int, run.key(2, index))
    return replace(run, seed=high << 32 | low)


def _log_ratio(above: list[Integral], below: list[Integral]) -> LogEstimate:
    parts = above + below
    problems = tuple(dict.fromkeys(part.problem for part in parts if part.problem))
    for message in problems:
        _warn(message, SamplingWarning)
    return LogEstimate(
        sum(part.value for part in above) - sum(part.value for part in below),
        math.hypot(*(part.mcse for part in parts)),
        "annealing" if any(part.annealed for part in parts) else "importance sampling",
        problems,
    )


def _responses(design: Design) -> list[bytes]:
    """The observed responses, whatever the order of the equations."""
    y = design.y if design.observed is None else np.where(design.observed, design.y, np.nan)
    return sorted(column.tobytes() for column in y.T + 0.0)


def _training_rows(design: Design, training: Any) -> np.ndarray:
    n = len(design.y)
    if isinstance(training, numbers.Integral | float):
        rows = np.arange(n) < whole("training", training, 1)
    else:
        if isinstance(training, pd.Series) and training.index.is_unique:
            labelled = design.time is None and design.index.isin(training.index).all()
            if labelled or set(training.index) == set(design.index):
                training = training.loc[design.index]
        rows = np.asarray(training)
        if rows.dtype != bool or rows.shape != (n,):
            raise SpecificationError(
                "training must be a number of first rows, or a mask with a True or False for each "
                f"of the {n} rows that the model uses, not {rows.dtype} of shape {rows.shape}."
            )
    if rows.all() or not rows.any():
        raise SpecificationError(
            f"training takes {'all' if rows.any() else 'none'} of the {n} rows. Train on some, "
            "and leave some to predict."
        )
    return rows
