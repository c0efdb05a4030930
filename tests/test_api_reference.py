"""docs/api.md lists every public name, member and argument, and nothing else."""

import dataclasses
import dis
import inspect
import re
from pathlib import Path

import jaxsur
from jaxsur.models._jax import LogDensity, Sampler
from jaxsur.results.comparison import criteria, evidence
from jaxsur.results.families import classical, effects, instrument_tests, prior
from jaxsur.results.prediction import evaluation, row_draws
from jaxsur.results.summaries import joint_test, statements

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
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


def arguments(value):
    """The signature without annotations; empty for what users do not call."""
    result = inspect.isclass(value) and issubclass(value, NEVER_CALLED)
    if result or inspect.isabstract(value) or not callable(value):
        return ""
    given = inspect.signature(value).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return re.sub(r"<class '(\w+)'>", r"\1", str(inspect.Signature(bare))).replace("'", '"')


def members(kind):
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


def interface():
    named = {kind.__name__: kind for kind in RETURNED}
    for name in jaxsur.__all__:
        value = getattr(jaxsur, name)
        if inspect.ismodule(value):
            named |= {f"{name}.{each}": getattr(value, each) for each in value.__all__}
        else:
            named[name] = value
    entries = {name + arguments(value) for name, value in named.items()}
    common = members(jaxsur.Fit).items()
    for name, kind in named.items():
        if inspect.isclass(kind):
            own = members(kind).items()
            if jaxsur.Fit in kind.__mro__[1:]:
                own -= common
            entries |= {f"{name.split('.')[-1]}.{member}{rest}" for member, rest in own}
    return entries


def documented():
    """The code in the first cell of each row that has a description."""
    cells = re.findall(r"^\| (`.*?) \| \S.* \|$", PAGE.read_text("utf-8"), re.MULTILINE)
    return {entry for cell in cells for entry in re.findall(r"`(.+?)`", cell)}


def test_everything_public_is_documented():
    assert not (missing := interface() - documented()), "\n".join(["Add:", *sorted(missing)])


def test_everything_documented_exists():
    assert not (wrong := documented() - interface()), "\n".join(["Correct:", *sorted(wrong)])


def test_a_new_method_or_default_is_noticed(monkeypatch):
    before = interface()
    monkeypatch.setattr(jaxsur.SparseFit, "new", lambda self, *, a=1: a, raising=False)
    monkeypatch.setattr(jaxsur.datasets, "load", lambda name="klein": name)
    assert interface() - before == {"SparseFit.new(*, a=1)", 'datasets.load(name="klein")'}
