"""What serially correlated errors change in marginal likelihoods."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from jaxsur.errors import SpecificationError
from jaxsur.noise._base import Serial
from jaxsur.results.checks import Check
from jaxsur.results.comparison.evidence import _DRAWS, Evidence, LogEstimate, _training_rows
from jaxsur.results.source import Source
from jaxsur.runtime.driver import Run
from jaxsur.samplers.evidence.marginal_likelihood import Integral


def require_dynamics(model: Source, consequence: str) -> None:
    """Refuse a prior on the errors' dynamics whose constant is not known."""
    if isinstance(noise := model._noise, Serial) and not noise._proper:
        raise SpecificationError(
            f"The prior on the errors' dynamics, in {noise._describe()}, is not normalised, so the "
            f"model {consequence}. Give it a scale, as in sd=0.5, or compare models by "
            "jaxsur.partial_bayes_factor."
        )


def unit_root_cautions(model: Source, method: str) -> tuple[str, ...]:
    """Importance weights can look healthy while they miss the funnel at a unit root."""
    serial = method == "dmc" and isinstance(model._noise, Serial)
    if not (serial and getattr(model._posterior.errors, "persistent", False)):
        return ()
    return (
        "The errors may be near a unit root, where importance sampling can miss the tails of the "
        "coefficients. Use method='gibbs'.",
    )


class SerialEvidence(Evidence):
    def _checks(self) -> Iterator[Check]:
        yield from super()._checks()
        if self._model is not None:
            for finding in unit_root_cautions(self._model, self.method):
                yield Check("Unit root", finding)

    def log_marginal_likelihood(
        self, draws: int = _DRAWS, *, seed: int | None = None
    ) -> LogEstimate:
        noise = self._model._noise
        if not isinstance(noise, Serial):
            return super().log_marginal_likelihood(draws, seed=seed)
        require_dynamics(self._model, "has no marginal likelihood")
        mass, mcse = noise._log_mass(len(self._design.labels))
        result = super().log_marginal_likelihood(draws, seed=seed)
        return replace(result, value=result.value - mass, mcse=math.hypot(result.mcse, mcse))

    log_marginal_likelihood.__doc__ = Evidence.log_marginal_likelihood.__doc__

    def _integrals(self, training: Any, run: Run) -> tuple[Integral, Integral]:
        if isinstance(self._model._noise, Serial):
            rows = _training_rows(self._design, training)
            if not rows[: rows.sum()].all():
                raise SpecificationError(
                    "Serially correlated errors train on the first rows, without gaps. Give "
                    "their number in place of this mask."
                )
        return super()._integrals(training, run)
