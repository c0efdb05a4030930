"""Simultaneous equations and instrumental variables."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

from jaxsur._words import counted
from jaxsur.errors import SpecificationError
from jaxsur.models._classical import InstrumentalClassical
from jaxsur.models._run import checked_run
from jaxsur.models._simultaneous import SimultaneousSystem
from jaxsur.noise import Noise
from jaxsur.noise._base import Serial
from jaxsur.priors import Adaptive, Jeffreys, Prior
from jaxsur.results.families.structural import StructuralFit
from jaxsur.results.fit import Fit
from jaxsur.results.storage.recipe import recorded
from jaxsur.spec.arguments import choice
from jaxsur.spec.factors import Grouping
from jaxsur.spec.first_stage import FirstStage
from jaxsur.spec.simultaneous import from_equations


class SEM(InstrumentalClassical, SimultaneousSystem):
    """Equations that determine several variables together, analysed with full information.

    The left-hand sides of `equations` and `identities` are endogenous, as is what `endogenous`
    lists. `y ~ x + [w ~ z1 + z2]`, or `instruments`, completes the system with reduced-form
    equations on all predetermined variables. `lags` names columns that hold lags of endogenous
    variables, as in `{"gnpLag": "gnp"}`; `lag(gnp)` in a formula needs no entry. The prior
    defaults to `priors.Adaptive()`. The other arguments are those of `SUR`.

    >>> sem = jaxsur.SEM("consump ~ income + [price ~ farmPrice + trend]", data)
    >>> sem.endogenous
    ('consump', 'price')
    """

    _result = StructuralFit
    _resampled_estimators: ClassVar[dict[str, str]] = {
        "2sls": "two-stage least squares",
        "3sls": "three-stage least squares",
    }

    @recorded
    def __init__(
        self,
        equations: Mapping[Any, str] | Sequence[str] | str,
        data: Any,
        *,
        identities: Iterable[str] | str = (),
        endogenous: Iterable[str] | str = (),
        instruments: Iterable[str] | str = (),
        lags: Mapping[str, Any] | None = None,
        prior: Prior | None = None,
        restrictions: Iterable[str] | str = (),
        noise: Noise | None = None,
        missing: str = "drop",
        weights: Any = None,
        time: str | None = None,
        absorb: Iterable[str] | str = (),
    ) -> None:
        choice("missing", missing, ("drop",))
        if isinstance(noise, Serial):  # reduced forms and their predictions assume independent rows
            raise SpecificationError(
                f"SEM does not take {type(noise).__name__} errors. Add lags of the endogenous "
                "variables to the equations instead."
            )
        prior = Adaptive() if prior is None else prior
        design, self._structure = from_equations(
            equations,
            data,
            identities=identities,
            endogenous=endogenous,
            instruments=instruments,
            lags=lags,
            weights=weights,
            time=time,
            # Any other prior may state numbers for each reduced form and for its error.
            impose=isinstance(prior, Adaptive | Jeffreys),
            grouping=Grouping.checked(absorb),
        )
        self._prepare(design, prior, restrictions, noise)

    @property
    def endogenous(self) -> tuple[str, ...]:
        return self._structure.endogenous

    @property
    def predetermined(self) -> tuple[str, ...]:
        """The exogenous variables and the lags."""
        return self._structure.predetermined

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
        points: str = "sobol",
        threads: int | None = None,
    ) -> Fit:
        """Sample the posterior.

        `method` is "auto", "dmc", "dmc-recursive", "dmc-covariance", "hybrid", "gibbs" or "nuts".
        `importance` is the density that method "dmc" draws from: an adaptive "mixture" of t
        densities (the default), a single "normal", "student" or "cauchy" density, or the "prior".
        The first of its `stages` is placed at the mode, and each later one is fitted to a pilot
        run of the one before. A single density takes two, and the mixture as many as help. Giving
        either argument selects "dmc". The others are those of `SUR.fit`.
        """
        run = checked_run(draws, seed, chains, warmup, progress, devices, dtype, points, threads)
        plan = partial(self._plan, importance=importance, stages=stages)
        return self._fit(plan, method, run, keep, target_ess, max_draws)

    def _assumptions(self) -> list[tuple[str, str]]:
        identities = [("Identity", text) for text in self._structure.identities]
        stages = [("First stage", self._describe_stage(each)) for each in self._first_stages]
        return identities + super()._assumptions() + stages

    def _describe_stage(self, stage: FirstStage) -> str:
        label, count = self.labels[stage.equation], stage.instruments
        if not count:
            return f"{label} leaves out no predetermined variable, so it has no F"
        if not stage.residual_df:
            return f"{label} has too few rows for an F"
        pairs = zip(stage.regressors, stage.f, strict=True)
        text = ", ".join(f"{f:,.1f} for {name}" for name, f in pairs)
        joint = f"; Cragg-Donald F = {stage.cragg_donald:,.1f}" * (len(stage.regressors) > 1)
        return f"F = {text} in {label} ({counted(count, 'instrument')}{joint})"

    def __repr__(self) -> str:
        found = self._identification
        statuses = found.statuses(self.labels, self._structure.completed)
        lines = [
            super().__repr__(),
            f"Endogenous: {', '.join(self.endogenous)}",
            f"Predetermined: {', '.join(self.predetermined)}",
            f"Identification ({'with feedback' if found.feedback.any() else 'triangular'}):",
            *(f"  {label}: {status}" for label, status in statuses.items()),
        ]
        return "\n".join(lines)
