"""What every model shows of itself, and the one path from `fit` to a result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Generic, Self, TypeVar

from jaxsur.errors import SpecificationError
from jaxsur.models._jax import LogDensity, Sampler
from jaxsur.models._modes import several_modes
from jaxsur.models._rounds import checked_goal, in_rounds
from jaxsur.models._run import MOST_PADDED_DRAWS, NUTS_IN_FLOAT32, checked_run, same_on_all_hosts
from jaxsur.priors import Prior
from jaxsur.results.checks import Check
from jaxsur.results.draws import describe_size
from jaxsur.results.fit import Fit
from jaxsur.results.storage.recipe import Recipe
from jaxsur.results.summaries.parameters import Block, system_blocks
from jaxsur.runtime.driver import Run
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.threads import at_most, serial_blas
from jaxsur.samplers import auto
from jaxsur.samplers.auto import Drawn, Plan
from jaxsur.spec.arguments import choice
from jaxsur.spec.design import Design

_MOST_TERMS = 12  # that a printed equation shows

Result = TypeVar("Result", bound=Fit)


class Model(Generic[Result]):
    """A model is checked when it is built and never changes afterwards."""

    _methods: ClassVar[tuple[str, ...]]
    _result: type[Result]
    _cautions: Sequence[str | Check] = ()
    _takes_restrictions: ClassVar[bool] = False  # if so, it has `_restricted_by`
    _design: Design
    _prior: Prior
    _recipe: Recipe

    @property
    def prior(self) -> Prior:
        return self._prior

    @property
    def labels(self) -> tuple[str, ...]:
        """The equations' labels, in order."""
        return self._design.labels

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return self._design.coefficient_names

    def fit(
        self,
        draws: int = 10_000,
        *,
        seed: int | None = None,
        method: str = "auto",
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
    ) -> Result:
        """Sample the posterior.

        `draws` is the total over all chains. A missing seed is drawn and recorded in the fit.
        `method` is "auto", "dmc", "gibbs", "nuts" or another that the model offers. `chains` (4)
        and `warmup` (500 sweeps a chain) matter only to Markov chains. By default a progress bar
        appears in a terminal or notebook once a run has taken two seconds.

        `keep` stores only that many draws, while `summary` still covers all. `target_ess` goes on
        beyond `draws` until every parameter has that ESS, or warns at `max_draws`, by default 200
        times the target. `dtype="float32"` is refused unless its measured error is small.
        `devices` is "local" (the default), "all" for every host of `jax.distributed`, or a list.
        Independent draws are made from scrambled "sobol" `points`, or from "random" ones.
        `threads` caps the cores that sample at once, in place of the variable JAXSUR_THREADS.
        """
        run = checked_run(draws, seed, chains, warmup, progress, devices, dtype, points, threads)
        return self._fit(self._plan, method, run, keep, target_ess, max_draws)

    def log_density(self) -> LogDensity:
        """The log posterior on an unconstrained vector, safe under `jit`, `vmap` and `grad`."""
        return self._log_density()

    def sampler(self, seed: int | None = 0) -> Sampler:
        """A pure function `sampler(key, draws)` of independent weighted draws.

        Its proposal is calibrated now, on pilot runs that `seed` fixes.
        """
        run = checked_run(1, seed, None, None, False)
        plan = self._independent_plan()

        def check(sample: Sample) -> tuple[Check, ...]:
            drawn = auto.described(plan, calibration.scheme, run, sample)
            return self._finish(drawn, run.seed)._checked

        with serial_blas():
            calibration = auto.calibrated(plan, run)
            return Sampler(calibration, check)

    def _log_density(self) -> LogDensity:
        raise NotImplementedError

    def _independent_plan(self) -> Plan:
        return self._plan("dmc")

    def _fit(
        self,
        plan: Callable[[str], Plan],
        method: str,
        run: Run,
        keep: int | None,
        target_ess: float | None,
        max_draws: int | None,
    ) -> Result:
        method, goal = (
            choice("method", method, self._methods),
            checked_goal(run, keep, target_ess, max_draws),
        )
        if goal is not None and (goal.ess or 0) > MOST_PADDED_DRAWS:
            run = replace(run, padded=False)
        if run.single and method == "nuts":
            raise SpecificationError(NUTS_IN_FLOAT32)
        same_on_all_hosts(run, f"{self!r} {method} {goal}", self._design.y, *self._design.xs)
        with serial_blas(), at_most(run.threads):
            if goal is None:
                fit = self._finish(auto.sample(plan(method), run), run.seed)
            else:
                first = replace(
                    run, draws=goal.first_round, planned=int(max(goal.least, goal.ess or 0))
                )
                drawn = auto.sample(plan(method), first)
                fit = in_rounds(
                    drawn.sample,
                    lambda sample: self._finish(drawn._replace(sample=sample), run.seed),
                    goal,
                )
        fit._announce()
        return fit

    def _plan(self, method: str) -> Plan:
        """The samplers for one of `_methods`, or an error that says why it does not apply."""
        raise NotImplementedError

    def _finish(self, drawn: Drawn, seed: int) -> Result:
        """The fit, whose warnings are not yet issued."""
        blocks = self._blocks()
        modes = several_modes(drawn, blocks, self._causes_of_modes()) if drawn.survey else []
        return self._result(
            self._design,
            drawn.sample,
            method=drawn.method,
            reason=drawn.reason,
            seed=seed,
            prior=self._prior._describe(),
            cautions=(*self._cautions, *drawn.warnings, *modes),
            blocks=blocks,
            model=self,
            quiet=True,
        )

    def _causes_of_modes(self) -> list[str]:
        """What several modes would suggest about this model, the likeliest first."""
        return ["that the data support more than one account of the responses"]

    def _warns_only_of_weights(self) -> bool:
        """Whether a fit of evenly weighted draws has no warning, and so can be built on demand."""
        return False

    def _whole(self) -> Self:
        """The model itself. The stand-in of a fit that was loaded only in part refuses this."""
        return self

    def _blocks(self) -> tuple[Block, ...]:
        return system_blocks(self._design)

    def _assumptions(self) -> list[tuple[str, str]]:
        """What a printed model or fit says besides its prior."""
        if self._design.weights is None:
            return []
        return [("Weights", "a row's covariance is Ω over its weight")]

    def _equation_lines(self) -> list[str]:
        design, lines = self._design, []
        for label, response, terms in zip(
            design.labels, design.responses, design.terms, strict=True
        ):
            if len(terms) > _MOST_TERMS:
                terms = (*terms[: _MOST_TERMS - 2], f"{len(terms) - _MOST_TERMS + 2:,} more")
            lines.append(f"  {label}: {response} ~ {' + '.join(terms) or '0'}")
        return lines

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__}: {describe_size(self._design)}", *self._equation_lines()]
        notes = [("Prior", self._prior._describe()), *self._assumptions()]
        return "\n".join(lines + [f"{name}: {text}" for name, text in notes])
