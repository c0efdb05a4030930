"""The public interface, as the code has it."""

import dataclasses
import dis
import inspect
import re
from typing import Any

import jaxsur
from jaxsur.models._jax import LogDensity, Sampler
from jaxsur.results.comparison import criteria, evidence
from jaxsur.results.families import classical, effects, instrument_tests, prior
from jaxsur.results.prediction import evaluation, row_draws
from jaxsur.results.summaries import joint_test, statements

# Types that are returned but not exported.
RETURNED = [
    LogDensity,
    Sampler,
    classical.ClassicalFit,
    classical.ChiSquareTest,
    criteria.Criterion,
    effects.Effects,
    effects.Stability,
    evaluation.ForecastEvaluation,
    evidence.LogEstimate,
    instrument_tests.ConfidenceSet,
    joint_test.JointTest,
    row_draws.RowDraws,
    prior.PriorDraws,
    statements.Probability,
]
NEVER_CALLED = (
    *RETURNED,
    Exception,
    jaxsur.Fit,
    jaxsur.Fits,
    jaxsur.Prediction,
    jaxsur.term_structure.BondFit,
    jaxsur.kernels.MetropolisStep,
    jaxsur.kernels.RecursiveDraw,
    jaxsur.kernels.StateEstimates,
)


def arguments(value: Any) -> str:
    """The signature without annotations; empty for what users do not call."""
    result = inspect.isclass(value) and issubclass(value, NEVER_CALLED)
    if result or inspect.isabstract(value) or not callable(value):
        return ""
    given = inspect.signature(value).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return re.sub(r"<class '(\w+)'>", r"\1", str(inspect.Signature(bare))).replace("'", '"')


def members(kind: type) -> dict[str, str]:
    """Methods, properties and attributes, but for those that repeat the constructor's arguments."""
    names = set()
    for base in kind.__mro__:
        if base.__module__.startswith("jaxsur"):
            names |= {*vars(base), *inspect.get_annotations(base)}
            if inspect.isfunction(start := vars(base).get("__init__")):
                steps = dis.get_instructions(start)
                names |= {step.argval for step in steps if step.opname == "STORE_ATTR"}
    if arguments(kind) and (dataclasses.is_dataclass(kind) or issubclass(kind, tuple)):
        names -= set(inspect.signature(kind).parameters)
    return {name: arguments(getattr(kind, name, None)) for name in names if name[0] != "_"}


def public_objects() -> dict[str, Any]:
    named = {kind.__name__: kind for kind in RETURNED}
    for name in jaxsur.__all__:
        value = getattr(jaxsur, name)
        if inspect.ismodule(value):
            named |= {f"{name}.{each}": getattr(value, each) for each in value.__all__}
        else:
            named[name] = value
    return named


def own_members(value: Any) -> dict[str, str]:
    """The members of a class, but for those that a kind of fit has as every `Fit` does."""
    if not inspect.isclass(value):
        return {}
    common = members(jaxsur.Fit).items() if jaxsur.Fit in value.__mro__[1:] else ()
    return dict(sorted(members(value).items() - common))
