"""Fit many models in one call."""

import gc
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxsur._words import counted, plural
from jaxsur.errors import (
    JaxsurError,
    ResourceError,
    SamplingError,
    SamplingWarning,
    SpecificationError,
    _warn,
)
from jaxsur.models._model import Model
from jaxsur.models._run import NUTS_IN_FLOAT32, checked_run, same_on_all_hosts
from jaxsur.models.registry import METHODS
from jaxsur.results.many import Fits, Outcome
from jaxsur.runtime.devices import across_hosts
from jaxsur.runtime.driver import Run
from jaxsur.runtime.memory import require_memory
from jaxsur.runtime.threads import Progress, at_most, serial_blas
from jaxsur.samplers import auto
from jaxsur.spec.arguments import choice, whole

_MOST_NAMED = 5
# Two threads that catch warnings at once can leave them switched off.
catching_warnings = threading.RLock()

Given = Model | Callable[[], Model]


def fit_many(
    models: Iterable[Given] | Mapping[Any, Given],
    draws: int = 10_000,
    *,
    seed: int | Iterable[int] | None = None,
    method: str = "auto",
    chains: int | None = None,
    warmup: int | None = None,
    progress: bool | None = None,
    devices: Any = None,
    dtype: Any = "float64",
    points: str = "sobol",
    threads: int | None = None,
) -> Fits:
    """Fit each model, running those of one shape together as one program.

    `models` is an iterable or `{name: model}`. In place of a model, give a function of no
    arguments that builds it, and data that it refuses will fail that model alone. A model that
    fails is None in the result, and one warning sums up all failures and warnings.

    `seed` is one number, from which each position derives its own, or a seed for each model. A
    model's draws depend on its seed and not on the other models. The other arguments are those of
    `SUR.fit`, and apply to each.

    >>> fits = jaxsur.fit_many({"first": model, "again": model}, draws=1000, seed=0)
    >>> list(fits.status()["method"])
    ['dmc', 'dmc']
    """
    method = choice("method", method, METHODS)
    names, given = _named(models)
    listed = _listed_seeds(seed, len(given))
    shared: Any = seed if listed is None else 0
    run = checked_run(draws, shared, chains, warmup, progress, devices, dtype, points, threads)
    if run.single and method == "nuts":
        raise SpecificationError(NUTS_IN_FLOAT32)
    seeds = _derived_seeds(run.seed, len(given)) if listed is None else listed
    outcomes = [Outcome(name, own) for name, own in zip(names, seeds, strict=True)]
    with serial_blas(), at_most(run.threads):
        for outcome, each in _watched(list(zip(outcomes, given, strict=True)), "models built", run):
            _build(outcome, each)
        built = [outcome for outcome in outcomes if outcome.error is None]
        _require_room(built, run)
        if across_hosts(run.devices):
            texts = [f"{method} {outcome.seed} {outcome.model!r}" for outcome in built]
            designs = [outcome.model._design for outcome in built]
            same_on_all_hosts(run, *texts, *(a for each in designs for a in (each.y, *each.xs)))
        with np.errstate(all="ignore"), _without_collection():  # the draws are checked
            _fit_together(built, method, run)
        for outcome in _watched([each for each in built if each.pending], "single fits", run):
            _fit_alone(outcome, method, run)
    _sum_up(outcomes)
    return Fits(outcomes, run.seed if listed is None else tuple(listed))


def _named(models: Any) -> tuple[list[Hashable], list[Given]]:
    if isinstance(models, str) or not isinstance(models, Iterable):
        raise SpecificationError(
            f"fit_many takes a list or a dict of models, not a {type(models).__name__}. For one "
            "model, use model.fit()."
        )
    pairs = list(models.items() if isinstance(models, Mapping) else enumerate(models))
    for name, each in pairs:
        if not (isinstance(each, Model) or callable(each)):
            raise SpecificationError(
                f"Member {name!r} is a {type(each).__name__}. Give a model such as "
                "jaxsur.SUR(...), or a function of no arguments that builds one."
            )
    return [name for name, _ in pairs], [each for _, each in pairs]


def _listed_seeds(seed: Any, count: int) -> list[int] | None:
    if isinstance(seed, str) or not np.iterable(seed):
        return None
    if isinstance(seed, Mapping | set | frozenset):
        raise SpecificationError("Give the seeds as a list, in the order of the models.")
    seeds = [whole("Each seed", each, 0) for each in seed]
    if len(seeds) != count:
        raise SpecificationError(
            f"There {plural(len(seeds), 'is', 'are')} {counted(len(seeds), 'seed')} for "
            f"{counted(count, 'model')}. Give one each, or one number."
        )
    return seeds


def _derived_seeds(seed: int, count: int) -> list[int]:
    """Seeds that do not depend on `count`, and that a float64 holds exactly."""
    return list((np.random.SeedSequence(seed).generate_state(count, np.uint64) >> 11).tolist())


def _require_room(outcomes: Sequence[Outcome], run: Run) -> None:
    """Refuse a call whose coefficients, covariances and weights alone would not fit."""
    terms = [outcome.model._design.terms for outcome in outcomes]
    per_draw = 8 * sum(sum(map(len, each)) + len(each) ** 2 + 1 for each in terms)
    try:
        require_memory(run.draws, per_draw)
    except ResourceError:
        raise ResourceError(
            f"{len(outcomes):,} models of {run.draws:,} draws each need at least "
            f"{run.draws * per_draw / 1e9:,.1f} GB of memory, which is more than is free. Ask for "
            "fewer draws, or fit fewer models in a call."
        ) from None


def _watched(items: list[Any], unit: str, run: Run) -> Iterator[Any]:
    with closing(Progress(unit, run.progress)) as bar:
        for done, item in enumerate(items, 1):
            yield item
            bar.show(done, len(items))


@contextmanager
def _may_fail(outcome: Outcome) -> Iterator[None]:
    try:
        yield
    except JaxsurError as error:
        outcome.error = error.with_traceback(None)  # whose frames hold the draws
    except np.linalg.LinAlgError as error:
        outcome.error = SamplingError(
            f"A matrix could not be factorised ({error}). Rescale data of extreme size, or use a "
            "proper prior such as priors.Adaptive()."
        )


@contextmanager
def _without_collection() -> Iterator[None]:
    """Sampling makes many small objects, for which the collector would scan every model again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _build(outcome: Outcome, given: Given) -> None:
    if isinstance(given, Model):
        outcome.model = given
        return
    with (
        catching_warnings,
        warnings.catch_warnings(record=True, action="always") as caught,
        _may_fail(outcome),
    ):
        outcome.model = given()
        if not isinstance(outcome.model, Model):
            raise SpecificationError(
                f"Its function returned a {type(outcome.model).__name__}. It must return a model."
            )
    outcome.note(str(each.message) for each in caught)


def _fit_together(outcomes: Sequence[Outcome], method: str, run: Run) -> None:
    """Sample all in batches. One that fails there stays `pending`."""
    planned, plans = [], []
    for outcome in outcomes:
        with _may_fail(outcome):
            plans.append(outcome.model._plan(choice("method", method, outcome.model._methods)))
            planned.append(outcome)
    for i, drawn in auto.sample_all(plans, [each.seed for each in planned], run).items():
        outcome = planned[i]
        finish = partial(outcome.model._finish, drawn, outcome.seed)
        if drawn.sound and outcome.model._warns_only_of_weights():
            outcome.promise(drawn.sample, drawn.method, finish)
        else:
            with _may_fail(outcome):
                outcome.keep(finish())


def _fit_alone(outcome: Outcome, method: str, run: Run) -> None:
    """What `model.fit` gives, with its warnings kept back; or its own error."""
    own = replace(run, seed=outcome.seed, progress=False)
    with _may_fail(outcome), np.errstate(all="ignore"):
        outcome.keep(outcome.model._finish(auto.sample(outcome.model._plan(method), own), own.seed))


def _sum_up(outcomes: Sequence[Outcome]) -> None:
    failed = [(each.name, str(each.error)) for each in outcomes if each.error is not None]
    warned = [(each.name, each.notes[0]) for each in outcomes if each.notes and each.error is None]
    parts = []
    for cases, verdict in ((failed, "failed"), (warned, "gave warnings")):
        if cases:
            names = ", ".join(repr(name) for name, _ in cases[:_MOST_NAMED])
            more = f" and {len(cases) - _MOST_NAMED:,} more" if len(cases) > _MOST_NAMED else ""
            parts.append(
                f"{len(cases):,} of {counted(len(outcomes), 'model')} {verdict} ({names}{more}). "
                f"For {cases[0][0]!r}: {cases[0][1]}"
            )
    if parts:
        _warn("\n".join([*parts, "The result's status() gives each one's."]), SamplingWarning)
