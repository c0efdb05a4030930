"""What models with fixed coefficients share: a design, a prior, restrictions and errors."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.models._model import Model
from jaxsur.models._run import checked_run
from jaxsur.noise import Noise, Normal
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.protocols import Errors
from jaxsur.posterior.standardise import Standardised, in_units, standardise
from jaxsur.posterior.system import Posterior
from jaxsur.priors import Prior
from jaxsur.priors._base import Resolved
from jaxsur.results.families.classical import ChiSquareTest, ClassicalFit, breusch_pagan, classical
from jaxsur.results.families.prior import PriorDraws, sample_prior
from jaxsur.results.fit import Fit
from jaxsur.results.summaries.parameters import Block, reported_blocks, system_blocks
from jaxsur.runtime.driver import Run
from jaxsur.runtime.machine import serial_blas
from jaxsur.runtime.sample import Sample
from jaxsur.samplers import auto
from jaxsur.samplers.importance import recursive
from jaxsur.samplers.mcmc import equationwise, gibbs
from jaxsur.spec.checks import check_design
from jaxsur.spec.design import Design
from jaxsur.spec.existence import check_identified, check_nonsingular
from jaxsur.spec.restrictions import constrain, parse_restrictions, restriction_texts


class System(Model[Fit]):
    _methods: ClassVar[tuple[str, ...]] = ("auto", "dmc", "dmc-recursive", "gibbs", "nuts")
    _result: type[Fit] = Fit

    def _prepare(
        self, design: Design, prior: Prior, restrictions: Iterable[str] | str, noise: Noise | None
    ) -> None:
        noise = Normal() if noise is None else noise
        if not isinstance(prior, Prior):
            raise SpecificationError(
                f"prior must come from jaxsur.priors, such as priors.Weak(), not {prior!r}."
            )
        if not isinstance(noise, Noise):
            raise SpecificationError(
                f"noise must come from jaxsur.noise, such as noise.StudentT(), not {noise!r}."
            )
        self._design, self._prior, self._noise = design, prior, noise
        self._restrictions = restriction_texts(restrictions)
        parsed = parse_restrictions(self._restrictions, design.coefficient_names)
        with serial_blas():
            equalities = any(each.equality for each in parsed)
            check_design(design, flat=prior._relies_on_data and not equalities)
            small = design.compressed
            self._data = data = standardise(small.y, small.xs, len(design.y), design.counts)
            limits, units = constrain(parsed, data.units) if parsed else (None, data.units)
            self._resolved = self._resolve_prior(design, data)
            self._check_existence(design, data, limits)
            errors = self._errors(design, data)
        self._cautions = self._resolved.cautions
        self._posterior = Posterior(errors, self._resolved.coefficients, units, limits)

    def _resolve_prior(self, design: Design, data: Standardised) -> Resolved:
        return self._prior._resolve(design, data)

    def _check_existence(
        self, design: Design, data: Standardised, limits: Constraints | None
    ) -> None:
        check_identified(design, data, self._resolved.flat, limits)
        if not self._resolved.scale.any():
            check_nonsingular(design, data, limits)

    def _errors(self, design: Design, data: Standardised) -> Errors:
        return self._noise._errors(design, data, self._resolved)

    def _posterior_on(self, rows: np.ndarray) -> Posterior:
        """The posterior from the rows in a mask, with the same prior, units and restrictions."""
        design, resolved = self._design.take(rows), self._resolved
        data = in_units(design.compressed.y, design.compressed.xs, len(design.y), self._data.units)
        if not (resolved.proper and resolved.scale.any()):
            self._check_existence(design, data, self._posterior.constraints)
        return self._posterior._replace(errors=self._errors(design, data))

    @property
    def noise(self) -> Noise:
        return self._noise

    @property
    def restrictions(self) -> tuple[str, ...]:
        return self._restrictions

    def sample_prior(self, draws: int = 10_000, *, seed: int | None = None) -> PriorDraws:
        """Draws from a proper prior, under the restrictions; their `predict` is the prior's."""
        return sample_prior(self, checked_run(draws, seed, None, None, None))

    def classical(self, method: str = "fgls", *, debiased: bool = False) -> ClassicalFit:
        """The "ols", "fgls" or "iterated" estimates, under the equalities and without the prior."""
        return classical(self, method, debiased=debiased)

    def breusch_pagan(self) -> ChiSquareTest:
        """Breusch and Pagan's (1980) test that the equations' errors are uncorrelated."""
        return breusch_pagan(self)

    def _automatic(self, run: Run) -> tuple[Sample, str, str]:
        if equationwise.applies(self._posterior):
            return self._sample("gibbs", run), "gibbs", "a large system, drawn equation by equation"
        return auto.automatic(self._posterior, run)

    def _sample(self, method: str, run: Run) -> Sample:
        posterior = self._posterior
        if method == "dmc":
            return auto.sample(posterior, run)
        if method == "dmc-recursive":
            return recursive.sample(posterior, self._data, self._resolved.scale, run)
        if method == "gibbs" and equationwise.applies(posterior):
            return equationwise.sample(posterior, self._data, self._resolved.scale, run)
        if method == "gibbs":
            return gibbs.sample(posterior, run)
        from jaxsur.samplers.mcmc import nuts

        return nuts.sample(posterior, run)

    def _blocks(self) -> tuple[Block, ...]:
        reported: dict[str, Mapping[str, Sequence[Any]]] = {
            **self._resolved.reported,
            **self._noise._reported(self._design),
        }
        return (*system_blocks(self._design), *reported_blocks(reported))

    def _assumptions(self) -> list[tuple[str, str]]:
        errors = [] if self._noise == Normal() else [("Errors", self._noise._describe())]
        return errors + super()._assumptions() + [("Given", text) for text in self._restrictions]
