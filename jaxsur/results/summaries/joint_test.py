"""A joint linear statement's highest-density level and Savage-Dickey ratio."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsur.errors import ImproperPosteriorError, SamplingWarning, SpecificationError, _warn
from jaxsur.results.comparison.evidence import _DRAWS, Evidence, LogEstimate, _apart
from jaxsur.results.export import text
from jaxsur.results.summaries.highest_density import highest_density_level
from jaxsur.results.summaries.statements import Probability
from jaxsur.runtime.threads import serial_blas
from jaxsur.spec.hypotheses import Hypothesis, as_restrictions, parse_hypothesis
from jaxsur.spec.restrictions import parse_restrictions

_RESTRICTED_STREAM = 4  # apart from those of the marginal likelihoods themselves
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
        run = _apart(self._run(draws, seed), _RESTRICTED_STREAM)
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
                ratio, note = self._savage_dickey(hypothesis, draws, seed, run.seed), ""
                warnings += ratio.warnings
            except (SpecificationError, ImproperPosteriorError) as error:
                note = str(error)
        found = Probability(level.value, level.mcse)
        return JointTest(hypothesis.description, len(stated), found, ratio, note, tuple(warnings))

    def _check_testable(self, hypothesis: Hypothesis) -> None:
        """A family refuses here the statements at which its posterior has no density."""

    def _savage_dickey(
        self, hypothesis: Hypothesis, draws: int, seed: int | None, other_seed: int
    ) -> LogEstimate:
        """log p(Rβ = r | y) / p(Rβ = r), as a difference of log marginal likelihoods.

        Restrictions condition the joint prior, so the two are equal (Dickey 1971). Unlike a
        density from the fit's draws, this stays accurate at a point far in the posterior's tail.
        """
        model: Any = self._model
        if not hasattr(model, "_restricted_by"):
            raise SpecificationError("This model takes no restrictions to compare it with.")
        free = self.log_marginal_likelihood(draws, seed=seed)
        # A marginal likelihood reads a fit's model, and none of its draws.
        restricted = copy.copy(self)
        try:
            texts = as_restrictions(hypothesis, self.coefficient_names)
            restricted._model = model._restricted_by(texts)
        except SpecificationError as error:
            raise SpecificationError(f"The model cannot take the statement. {error}") from None
        held = restricted.log_marginal_likelihood(draws, seed=other_seed)
        return LogEstimate(
            held.value - free.value,
            math.hypot(held.mcse, free.mcse),
            " and ".join(dict.fromkeys([held.method, free.method])),
            tuple(dict.fromkeys(held.warnings + free.warnings)),
        )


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
