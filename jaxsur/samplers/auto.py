"""From a model's plan to its draws, for one data set or a batch.

A plan lists importance samplers, Markov chains, or both. With both it is `method="auto"`:
independent draws if their weights are healthy, in a pilot run and again in the full run, and chains
otherwise. Where the posterior has several modes, a `Survey` of them goes with the draws.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from jaxsur.posterior.target import Located
from jaxsur.runtime import batches
from jaxsur.runtime.chains import Chains, run_batch, run_chains
from jaxsur.runtime.chunks import Batch
from jaxsur.runtime.devices import accelerated, workers
from jaxsur.runtime.driver import Run
from jaxsur.runtime.health import PARETO_K_LIMIT, weight_problem
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.threads import Work
from jaxsur.samplers.importance.calibration import (
    EVEN,
    LEAST_SHARE,
    Calibration,
    Scheme,
    acceptable,
    calibrate_all,
    no_mode,
    shares,
)
from jaxsur.samplers.survey import Survey, survey_all

# A batch on a CPU holds at most so many data sets, and so many draws in all.
_BATCH_DATA_SETS = 128
_BATCH_DRAWS = 2**20
_FEW_CHAINS = 32  # on each accelerator


class Importance(NamedTuple):
    """An importance sampler that is not yet built."""

    # From posteriors of one shape, each one's first scheme, or None where it has no mode.
    schemes: Callable[[Sequence[Any]], Sequence[Scheme | None]]
    posterior: Any

    @classmethod
    def built_by(cls, build: Callable[[], Scheme]) -> "Importance":
        """For a first scheme that is found for one data set at a time."""
        return cls(_build_each, build)


class Plan(NamedTuple):
    """The samplers that may serve a model and a method."""

    importance: tuple[Importance, ...] = ()  # a later one is tried if the earlier do poorly
    chains: Callable[[], Chains] | None = None
    importance_method: str = "dmc"
    chain_method: str = "gibbs"
    reason: str = ""  # why this plan, if the user did not name it
    warnings: tuple[str, ...] = ()
    # If chains are a poor substitute here, what to say on taking them; it has a {reason}.
    fallback_warning: str = ""
    one_chain_warning: str = ""  # if the chains' different starts are all that shows a second mode
    # For samplers that do not look for modes themselves: a scheme where the modes call for care.
    search: Importance | None = None
    chains_from: Callable[[Located], Chains] | None = None  # `chains`, started at those modes
    weighs_modes: bool = False  # whether several modes make `search` replace the chains


class Drawn(NamedTuple):
    sample: Sample
    method: str
    reason: str = ""
    warnings: tuple[str, ...] = ()
    sound: bool = False  # known to be finite, with weights so even that no check of them can fail
    survey: Survey | None = None
    covers_modes: bool = False  # whether the proposal had a component at each of the survey's modes


class _Fallback(NamedTuple):
    """Why a data set is left to its chains, and what is known of its modes."""

    reason: str
    survey: Survey | None = None
    starts: Located | None = None


def sample(plan: Plan, run: Run) -> Drawn:
    """The draws of one data set."""
    outcome = _outcomes({0: plan}, Batch(run)).get(0)
    if isinstance(outcome, Drawn):
        return outcome
    if outcome is None:
        raise no_mode()
    if plan.chain_method == "nuts":
        run = replace(run, single=False)
    return _chained(plan, run_chains(_chains(plan, outcome), run), _advised(outcome, run))


def _advised(fallback: _Fallback, run: Run) -> _Fallback:
    """A sweep of a few chains is many small steps, which leave most of an accelerator idle."""
    if not accelerated(run.devices) or run.chain_count >= _FEW_CHAINS * len(run.devices):
        return fallback
    advice = "a CPU may suit so few chains better: try devices=jax.devices('cpu'), or chains=256"
    return fallback._replace(reason="; ".join(filter(None, [fallback.reason, advice])))


def sample_all(plans: Sequence[Plan], seeds: Sequence[int], run: Run) -> dict[int, Drawn]:
    """By position, the draws of many data sets. Those that fail are left out."""

    def weighted(positions: list[int], work: Work) -> list[Drawn | _Fallback | None]:
        outcomes = _outcomes({i: plans[i] for i in positions}, Batch(run, seeds, work))
        return [outcomes.get(i) for i in positions]

    most = max(1, min(_BATCH_DATA_SETS, _BATCH_DRAWS // run.draws))
    most *= batches.breadth(run) * len(run.devices)
    firsts = {
        i: plan.importance[0] if plan.importance else plan.search for i, plan in enumerate(plans)
    }
    kinds = {i: (bool(plans[i].importance), _kind(each)) for i, each in firsts.items() if each}
    pieces = []
    for group in _groups(kinds):
        pieces += batches.pieces(group, min(most, -(-len(group) // workers(run.devices))))
    outcomes: dict[int, Drawn | _Fallback] = {
        i: _Fallback(plan.reason) for i, plan in enumerate(plans) if i not in kinds
    }
    outcomes |= batches.in_batches(weighted, pieces, run)

    drawn, jobs = {}, {}
    for i, outcome in sorted(outcomes.items()):
        if isinstance(outcome, Drawn):
            drawn[i] = outcome
        else:
            with suppress(*batches.FAILURES):
                if not (run.single and plans[i].chain_method == "nuts"):
                    jobs[i] = _chains(plans[i], outcome), outcome
    samples = run_batch([job for job, _ in jobs.values()], [seeds[i] for i in jobs], run)
    for (i, (_, fallback)), each in zip(jobs.items(), samples, strict=True):
        if each is not None:
            drawn[i] = _chained(plans[i], each, fallback)
    return drawn


def calibrated(plan: Plan, run: Run) -> Calibration:
    """The best of a plan's importance samplers."""
    if not (found := _calibrated({0: plan}, Batch(run))):
        raise no_mode()
    return found[0][0]


def described(plan: Plan, scheme: Scheme, run: Run, sample: Sample) -> Drawn:
    """Draws of a plan's `calibrated` scheme, with what a fit of them would know of the modes."""
    survey, covers = survey_all({0: scheme}, Batch(run)).get(0), not scheme.may_miss_modes
    if not covers:
        survey = _searched({0: plan}, Batch(run)).get(0, (None, None))[0]
    return Drawn(sample, plan.importance_method, "", plan.warnings, False, survey, covers)


def _outcomes(plans: Mapping[int, Plan], batch: Batch) -> dict[int, Drawn | _Fallback]:
    """Each data set's weighted draws, or how to run its chains. The plans are of one kind."""
    outcomes: dict[int, Drawn | _Fallback] = {i: _Fallback(p.reason) for i, p in plans.items()}
    if next(iter(plans.values())).importance:
        outcomes = _weighted(plans, batch)
    unsearched = {
        i: plans[i]
        for i, outcome in outcomes.items()
        if not (isinstance(outcome, Drawn) and outcome.covers_modes)
    }
    for i, (survey, starts) in _searched(unsearched, batch).items():
        if isinstance(outcome := outcomes[i], _Fallback):
            outcomes[i] = outcome._replace(survey=survey, starts=starts)
        elif survey is not None:
            outcomes[i] = outcome._replace(survey=survey, sound=False)
        if plans[i].weighs_modes and survey is not None and len(survey.modes) > 1:
            weighted = _weighted({i: _by_mixture(plans[i])}, batch).get(i)
            if isinstance(weighted, Drawn):
                outcomes[i] = weighted._replace(reason="chains may not weigh the several modes")
    return outcomes


def _by_mixture(plan: Plan) -> Plan:
    assert plan.search is not None
    return plan._replace(importance=(plan.search,))


def _searched(plans: Mapping[int, Plan], batch: Batch) -> dict[int, tuple[Survey | None, Located]]:
    """Where a plan's `search` gives a scheme: a survey of any several modes, and chains' starts."""
    searches = {i: plan.search for i, plan in plans.items() if plan.search is not None}
    schemes: dict[int, Scheme] = {}
    for group in _groups({i: _kind(each) for i, each in searches.items()}):
        with suppress(*batches.FAILURES):
            built = searches[group[0]].schemes([searches[i].posterior for i in group])
            schemes |= {i: each for i, each in zip(group, built, strict=True) if each is not None}
    surveys: dict[int, Survey] = {}
    for alike in _alike({i: each for i, each in schemes.items() if len(each.modes) > 1}):
        surveys |= survey_all({i: c.scheme for i, c in calibrate_all(alike, batch).items()}, batch)
    return {
        i: (surveys.get(i), Located(each.target, [*(surveys.get(i) or each).modes]))
        for i, each in schemes.items()
    }


def _calibrated(plans: Mapping[int, Plan], batch: Batch) -> list[dict[int, Calibration]]:
    """In groups that one program serves. The plans' first samplers are of one `_kind`."""
    best: dict[int, Calibration] = {}
    results: list[dict[int, Calibration]] = []
    waiting = {i: plan.importance[0] for i, plan in plans.items()}
    groups, turn = [list(waiting)], 0
    while waiting:
        for group in groups:
            built: Sequence[Scheme | None] = [None] * len(group)
            with suppress(*batches.FAILURES if batch.work or turn else ()):
                built = waiting[group[0]].schemes([waiting[i].posterior for i in group])
            first = {i: each for i, each in zip(group, built, strict=True) if each is not None}
            for schemes in _alike(first):
                results.append(calibrate_all(schemes, batch))
                for i, found in results[-1].items():
                    best[i] = found if i not in best or found.share > best[i].share else best[i]
        turn += 1
        waiting = {
            i: plans[i].importance[turn]
            for i, each in best.items()
            if each.share <= _poor_share(each.scheme) and turn < len(plans[i].importance)
        }
        groups = _groups({i: _kind(each) for i, each in waiting.items()})
    kept = ({i: found for i, found in group.items() if found is best[i]} for group in results)
    return [group for group in kept if group]


def _poor_share(scheme: Scheme) -> float:
    """Up to which another sampler is tried. It may miss a mode, so a mixture must do worse."""
    return LEAST_SHARE / 2 if len(scheme.modes) > 1 else 2 * LEAST_SHARE


def _weighted(plans: Mapping[int, Plan], batch: Batch) -> dict[int, Drawn | _Fallback]:
    """Each data set's weighted draws, or the reason to run its chains instead."""
    outcomes: dict[int, Drawn | _Fallback] = {}
    for group in _calibrated(plans, batch):
        jobs, reasons = {}, {}
        surveys = survey_all({i: each.scheme for i, each in group.items()}, batch)
        several = {i for i, survey in surveys.items() if len(survey.modes) > 1}
        for i, (scheme, share, health) in group.items():
            plan = plans[i]
            reasons[i] = f"a pilot run's importance weights had an ESS of {share:.0%} of its draws"
            # Where chains are a poor substitute the bar is lower, and the full run judges the tail.
            usable = share >= LEAST_SHARE / 2 if plan.fallback_warning or i in several else False
            if plan.chains is None or usable or acceptable(share, health.pareto_k):
                jobs[i] = scheme.job()
                continue
            tail = f", with Pareto k = {health.pareto_k:.2f}" * (health.pareto_k > PARETO_K_LIMIT)
            outcomes[i] = _Fallback(reasons[i] + tail, surveys.get(i))
        for samples in batch.draw(jobs, batch.run.draws):
            for (i, each), share in zip(samples.items(), shares([*samples.values()]), strict=True):
                plan, even, survey = plans[i], share >= EVEN, surveys.get(i)
                if plan.chains is None or even or _healthy(each, share):
                    reason = plan.reason if plan.chains is None else reasons[i]
                    plain = even and batch.work is not None and not batch.run.single
                    sound = plain and i not in several and _finite(each)
                    method, covers = plan.importance_method, not group[i].scheme.may_miss_modes
                    outcomes[i] = Drawn(each, method, reason, plan.warnings, sound, survey, covers)
                else:
                    reason = "the importance weights of a full run of dmc were degenerate"
                    outcomes[i] = _Fallback(reason, survey)
    return outcomes


def _finite(sample: Sample) -> bool:
    return all(math.isfinite(value.sum()) for value in sample.values.values())


def _healthy(sample: Sample, share: float) -> bool:
    return share >= LEAST_SHARE / 4 and weight_problem(sample.log_weights, sample.health) is None


def _chains(plan: Plan, fallback: _Fallback) -> Chains:
    if fallback.starts is not None and plan.chains_from is not None:
        return plan.chains_from(fallback.starts)
    assert plan.chains is not None
    return plan.chains()


def _chained(plan: Plan, sample: Sample, fallback: _Fallback) -> Drawn:
    reason, survey, _ = fallback
    warning = [plan.fallback_warning.format(reason=reason)] if plan.fallback_warning else []
    if plan.one_chain_warning and sample.chains == 1:
        warning.append(plan.one_chain_warning)
    return Drawn(sample, plan.chain_method, reason, (*plan.warnings, *warning), survey=survey)


def _build_each(builds: Sequence[Callable[[], Scheme]]) -> list[Scheme | None]:
    schemes: list[Scheme | None] = [None] * len(builds)
    for i, build in enumerate(builds):
        with suppress(*batches.FAILURES if len(builds) > 1 else ()):
            schemes[i] = build()
    return schemes


def _kind(importance: Importance) -> Hashable:
    return importance.schemes, batches.signature(importance.posterior)


def _groups(keys: Mapping[int, Hashable]) -> list[list[int]]:
    positions = list(keys)
    return [[positions[j] for j in group] for group in batches.grouped(keys.values())]


def _alike(schemes: Mapping[int, Scheme]) -> Iterator[dict[int, Scheme]]:
    """Schemes that one program serves. Bounds and modes can make alike models' schemes differ."""
    keys = {
        i: (each.kernel, each.size, each.stages, batches.signature((each.target, each.proposal)))
        for i, each in schemes.items()
    }
    return ({i: schemes[i] for i in group} for group in _groups(keys))
