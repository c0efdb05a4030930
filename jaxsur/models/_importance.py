"""How a simultaneous system is sampled by importance, and what `auto` does when that fails."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.models._model import Drawn
from jaxsur.models._run import checked_run
from jaxsur.models._system import System
from jaxsur.noise import Noise
from jaxsur.posterior.errors.jacobian import Feedback
from jaxsur.posterior.system import Simultaneous
from jaxsur.priors import Prior
from jaxsur.results.fit import Fit
from jaxsur.runtime.driver import Run
from jaxsur.runtime.health import PARETO_K_LIMIT, weight_problem
from jaxsur.runtime.machine import serial_blas
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.importance import simultaneous
from jaxsur.spec.arguments import choice, whole
from jaxsur.spec.design import Design
from jaxsur.spec.structure import Structure

_IMPORTANCE = ("mixture", "prior", *simultaneous.SINGLE)
_LEAST_SHARE = 0.05  # ESS as a share of the draws; on such posteriors chains seldom do better


class Importance(System):
    _structure: Structure
    _posterior: Simultaneous
    _tails: np.ndarray

    def _prepare(
        self, design: Design, prior: Prior, restrictions: Iterable[str] | str, noise: Noise | None
    ) -> None:
        super()._prepare(design, prior, restrictions, noise)
        endogenous = self._structure.variables < len(self._structure.endogenous)
        constant = np.array([term == "Intercept" for terms in design.terms for term in terms])
        with serial_blas():
            found = simultaneous.describe(self._data, endogenous, constant, self._tails.min())
        self._posterior = Simultaneous.of(self._posterior, found)

    def fit(
        self,
        draws: int = 10_000,
        *,
        seed: int | None = None,
        method: str = "auto",
        importance: str | None = None,
        stages: int | None = None,
        chains: int | None = None,
        warmup: int | None = None,
        progress: bool | None = None,
        keep: int | None = None,
        target_ess: float | None = None,
        max_draws: int | None = None,
        dtype: Any = "float64",
        devices: Any = None,
    ) -> Fit:
        """Sample the posterior.

        `method` is "auto", "dmc", "dmc-recursive", "dmc-covariance", "hybrid", "gibbs" or "nuts".
        `importance` is the density that method "dmc" draws from: an adaptive "mixture" of t
        densities (the default), a single "normal", "student" or "cauchy" density, or the "prior".
        The first of its `stages` is placed at the mode, and each later one is fitted to a pilot
        run of the one before. A single density takes two, and the mixture as many as help. Giving
        either argument selects "dmc". The others are those of `SUR.fit`.
        """
        run = checked_run(draws, seed, chains, warmup, progress, devices, dtype)
        draw = partial(self._draw, importance=importance, stages=stages)
        return self._fit(draw, method, run, keep, target_ess, max_draws)

    def _draw(
        self, method: str, run: Run, importance: str | None = None, stages: int | None = None
    ) -> Drawn:
        if importance is None and stages is None:
            drawn = super()._draw(method, run)
            if method != "auto" or drawn.sample.chains is None:
                return drawn
            caution = (
                f"Importance sampling did not succeed ({drawn.reason}), so these draws come from "
                f"method={drawn.method!r}, whose chains can miss a second mode or a long ridge. "
                "Compare several seeds, or use a tighter prior or bounds."
            )
            return drawn._replace(cautions=(caution,))
        if method not in ("auto", "dmc"):
            raise SpecificationError(
                f"importance and stages belong to method='dmc', not {method!r}. "
                "Leave them out, or change the method."
            )
        kind = "mixture" if importance is None else importance
        drawn = Drawn(self._weighted(kind, stages, run), "dmc")
        if not simultaneous.SINGLE.get(kind, 0) >= 2 * self._tails.min() > 0:
            return drawn
        caution = (
            f"The posterior has heavier tails than importance={kind!r} can cover, so the Monte "
            "Carlo errors may be too small. Use importance='mixture'."
        )
        return drawn._replace(cautions=(caution,))

    def _weighted(self, importance: str, stages: int | None, run: Run) -> Sample:
        choice("importance", importance, _IMPORTANCE)
        stages = None if stages is None else whole("stages", stages, 1)
        if importance == "mixture":
            return simultaneous.adapt(self._posterior, run, stages).scheme.sample(run)
        if importance != "prior":
            df = simultaneous.SINGLE[importance]
            return simultaneous.single(self._posterior, run, df, stages or 2).sample(run)
        if stages not in (None, 1):
            raise SpecificationError(
                "importance='prior' is never recalibrated, so it has one stage. Leave out stages."
            )
        return simultaneous.from_prior(self._posterior).sample(run)

    def _automatic(self, run: Run) -> tuple[Sample, str, str]:
        scheme, share, health = simultaneous.adapt(self._posterior, run)
        reason = f"an adaptive mixture's weights had an ESS of {share:.0%} of a pilot run's draws"
        if share >= _LEAST_SHARE:
            sample = scheme.sample(run)
            health = sample.health
            enough = health.ess >= _LEAST_SHARE / 2 * run.draws
            if enough and weight_problem(sample.log_weights, health) is None:
                return sample, "dmc", reason
            del sample
            reason = "an adaptive mixture's weights were degenerate in a full run"
        if health.pareto_k > PARETO_K_LIMIT:
            reason += f", with Pareto k = {health.pareto_k:.2f}"
        if isinstance(self._posterior.errors, Feedback):
            return self._sample("nuts", replace(run, single=False)), "nuts", reason
        return self._sample("gibbs", run), "gibbs", reason

    def _sample(self, method: str, run: Run) -> Sample:
        if method == "dmc":
            return self._weighted("mixture", None, run)
        return super()._sample(method, run)
