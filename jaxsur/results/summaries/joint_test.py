"""A joint linear statement's highest-density level and Savage-Dickey ratio."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxsur.errors import ImproperPosteriorError, SamplingWarning, SpecificationError, _warn
from jaxsur.posterior.protocols import Errors
from jaxsur.results.comparison.evidence import (
    _DRAWS,
    Evidence,
    LogEstimate,
    _apart,
    _log_ratio,
    require_dynamics,
    require_proper_parameters,
)
from jaxsur.results.export import text
from jaxsur.results.summaries.highest_density import highest_density_level
from jaxsur.results.summaries.statements import Probability
from jaxsur.runtime.driver import Run
from jaxsur.runtime.programs import call
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers.evidence.marginal_likelihood import Integral, log_integral, log_prior_mass
from jaxsur.spec.hypotheses import Hypothesis, as_restrictions, parse_hypothesis
from jaxsur.spec.restrictions import parse_restrictions

_LARGEST_PLAIN = 10  # the log of a ratio that is printed in full


@dataclass(frozen=True)
class JointTest:
    """What `fit.test` finds of a statement of `df` independent equalities.

    `level` is the posterior mass of the smallest highest-density region that reaches the stated
    point. `log_bayes_factor` is the log of the Savage-Dickey ratio, which is positive in the
    statement's favour. Where there is none it is None, and `note` says why.

    >>> model.fit(seed=0).test("Intercept = 0").df
    2
    """

    statement: str
    df: int
    level: Probability
    log_bayes_factor: LogEstimate | None
    note: str = ""
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        level, mcse = (text.rounded(x, 10 * self.level.mcse) for x in (self.level, self.level.mcse))
        reach = "beyond all draws; " if self.level == 1 else ""
        equalities = f"{self.df} equalit{'y' if self.df == 1 else 'ies'}"
        lines = [
            f"Statement:             {text.label(self.statement)} ({equalities})",
            f"Highest-density level: {level} ({reach}mcse {mcse})",
            f"Savage-Dickey ratio:   {self._ratio()}",
        ]
        return "\n".join(lines + [f"Warning: {message}" for message in self.warnings])

    def _ratio(self) -> str:
        if (log := self.log_bayes_factor) is None:
            return f"none. {text.label(self.note)}"
        value, mcse = (text.rounded(x, 10 * log.mcse) for x in (log.value, log.mcse))
        plain = abs(log.value) < _LARGEST_PLAIN
        ratio = f"{math.exp(log.value):.3g}" if plain else f"10^{log.value / math.log(10):.1f}"
        side = "favours" if log.value > 0 else "is against"
        return f"{ratio}, which {side} the statement (log {value}, mcse {mcse})"


class JointTests(Evidence):
    def test(
        self,
        statement: str | list[str],
        *,
        bayes_factor: bool = True,
        draws: int = _DRAWS,
        seed: int | None = None,
    ) -> JointTest:
        """Test linear equalities jointly, such as `"a[x] = b[x] = 0"` or a list of them.

        A bare term, as in `"Intercept = 0"`, stands for that term in each equation that has it.
        The level comes from the fit's draws. The Savage-Dickey ratio needs a proper prior, and
        takes `draws` of its own unless `bayes_factor` is false. `seed` defaults to the fit's.

        >>> bool(model.fit(seed=0).test("demand[income] = price[farmPrice] = 0").level > 0.95)
        True
        """
        names, given = self.coefficient_names, getattr(self._model, "_restrictions", ())
        hypothesis = parse_hypothesis(statement, names, given)
        self._check_testable(hypothesis)
        run = self._run(draws, seed)
        used = np.flatnonzero(hypothesis.matrix.any(0))
        beta = np.array([self._parameters[names[k]] for k in used])
        with serial_blas():
            stated = hypothesis.matrix[:, used] @ beta
            level = highest_density_level(stated, hypothesis.values, self._layout)
        warnings = [*level.warnings, *_bounds_warning(hypothesis, names, given)]
        for message in warnings:
            _warn(message, SamplingWarning)
        ratio, note = None, "It was not asked for."
        if not self._has_prior:
            note = "These draws rest on no prior for the coefficients, which a Bayes factor needs."
        elif bayes_factor:
            try:
                with serial_blas():
                    ratio, note = self._log_bayes_factor(hypothesis, run), ""
                warnings += ratio.warnings
            except (SpecificationError, ImproperPosteriorError) as error:
                note = str(error)
        found = Probability(level.value, level.mcse)
        return JointTest(hypothesis.description, len(stated), found, ratio, note, tuple(warnings))

    def _log_bayes_factor(self, hypothesis: Hypothesis, run: Run) -> LogEstimate:
        return _savage_dickey(self._model, hypothesis, run)

    def _check_testable(self, hypothesis: Hypothesis) -> None:
        """A family refuses here the statements at which its posterior has no density."""


def _savage_dickey(model: Any, hypothesis: Hypothesis, run: Run) -> LogEstimate:
    """log p(Rβ = r | y) / p(Rβ = r), as a difference of log marginal likelihoods.

    Restrictions condition the joint prior, so the two are equal (Dickey 1971). Unlike a density
    from the fit's draws, this stays accurate at a point far in the posterior's tail. The flat prior
    of absorbed effects is the same with and without the statement, so its constant cancels.
    """
    if not model._takes_restrictions:
        raise SpecificationError("This model takes no restrictions, by which the ratio is found.")
    require_dynamics(model, "gives no Bayes factor")
    require_proper_parameters(model, "gives no Bayes factor")
    free, limits = model._posterior, model._posterior.constraints
    if len(hypothesis.values) == (
        len(free.units.centre) if limits is None else limits.basis.shape[1]
    ):
        above, below = [_at_point(model, hypothesis)], []
    else:
        try:
            texts = as_restrictions(hypothesis, model.coefficient_names)
            held = model._restricted_by(texts)._posterior
        except SpecificationError as error:
            raise SpecificationError(f"The model cannot take the statement. {error}") from None
        above, below = [log_integral(held, _apart(run, 2))], [log_prior_mass(held, _apart(run, 3))]
    return _log_ratio(
        [*above, log_prior_mass(free, _apart(run, 1))], [*below, log_integral(free, _apart(run, 0))]
    )


def _at_point(model: Any, hypothesis: Hypothesis) -> Integral:
    """The log likelihood, with Ω integrated out, where a statement fixes every coefficient."""
    posterior, units = model._posterior, model._data.units
    limits = posterior.constraints
    if len(posterior.errors.guess) or (limits is not None and limits.rows.size):
        raise SpecificationError(
            "The statement fixes every coefficient, and then the ratio needs normal errors with a "
            "fixed prior on Ω, such as priors.Weak(), and neither groups nor inequalities."
        )
    count = len(units.centre)
    origin, basis = (np.zeros(count), np.eye(count)) if limits is None else limits[:2]
    misses = hypothesis.values - hypothesis.matrix @ units.beta(origin)
    delta = origin + basis @ np.linalg.solve(hypothesis.matrix @ units.transform @ basis, misses)
    value = float(call(_log_likelihood, (), posterior.errors, delta))
    if not math.isfinite(value):
        raise SpecificationError("The likelihood at the stated point is too small to compute with.")
    return Integral(value, 0.0)


def _log_likelihood(errors: Errors, delta: Array) -> Array:
    return errors.log_density(delta, delta[:0])[0]


def _bounds_warning(
    hypothesis: Hypothesis, names: tuple[str, ...], given: tuple[str, ...]
) -> list[str]:
    """An inequality on what is tested gives its density an edge, which a mixture rounds off."""
    restrictions = parse_restrictions(given, names)
    fixed = [each.weights[:-1] for each in restrictions if each.equality]
    rows = np.vstack([hypothesis.matrix, *fixed])
    rank = np.linalg.matrix_rank(rows)
    return [
        f"The restriction {each.text!r} cuts off the posterior of what is tested, so the level of "
        "a point near that bound, or beyond it, is rough. Test in the model without the bound."
        for each in restrictions
        if not each.equality and np.linalg.matrix_rank(np.vstack([rows, each.weights[:-1]])) == rank
    ][:1]
