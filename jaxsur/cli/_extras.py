"""`--test`, `--effects` and the like: what a command prints after a fit's table."""

import argparse
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur.cli import _dynamics
from jaxsur.cli._output import FORMATS, Section, check_one_table, with_sections
from jaxsur.errors import JaxsurError, SpecificationError, _suggest
from jaxsur.results.export.exports import table_text
from jaxsur.results.summaries.statistics import LEVELS
from jaxsur.spec.hypotheses import parse_hypothesis

STATEMENT = "such as 'Intercept = 0', or 'a[x] = 1; b[x] = 0' for both at once; repeatable"


def add_options(parser: argparse.ArgumentParser, *, hidden: bool = False) -> None:
    def add(flag: str, about: str, **parsing: Any) -> None:
        shown = argparse.SUPPRESS if hidden else about
        parser.add_argument(flag, action="append", default=[], help=shown, **parsing)

    add("--test", f"a joint statement, {STATEMENT}", type=equalities, metavar="STATEMENT")
    add("--effects", "print the effects of a column in --absorb or --groups", metavar="FACTOR")
    _dynamics.add_options(parser, hidden=hidden)


def equalities(text: str) -> list[str]:
    """The parts between semicolons that are outside any name's brackets."""
    return [part for part in re.split(r";(?![^\[]*\])", text) if part.strip()]


class Extras(NamedTuple):
    format: str
    tests: list[list[str]]
    factors: list[str]
    dynamics: _dynamics.Dynamics

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> "Extras":
        dynamics = _dynamics.Dynamics(arguments)
        asked = {"--test": arguments.test, "--effects": arguments.effects}
        check_one_table(arguments.format, asked | dict.fromkeys(dynamics.flags, True))
        factors = list(dict.fromkeys(arguments.effects))
        return cls(arguments.format, arguments.test, factors, dynamics)

    def check(self, model: Any, result: type) -> None:
        """Find a misspelt name before the sampling, not after it."""
        design = model._design
        self.dynamics.check(design, result)
        for texts in self.tests:
            parse_hypothesis(texts, design.coefficient_names, getattr(model, "_restrictions", ()))
        known = () if design.factors is None else design.factors.names
        for name in self.factors:
            if name not in known:
                hint = _suggest(name, known, "factors") if known else "Name it there too."
                raise SpecificationError(
                    f"--effects: {name!r} is in neither --absorb nor --groups of the model. {hint}"
                )

    def text(self, fit: Any, levels: tuple[float, ...] = LEVELS) -> str:
        main = FORMATS[self.format](fit)
        try:
            return with_sections(main, self._sections(fit, levels), self.format)
        except JaxsurError:
            print(main)  # a test that cannot be made must not cost the table
            raise

    def _sections(self, fit: Any, levels: tuple[float, ...]) -> list[Section]:
        sections = []
        if tests := [fit.test(texts) for texts in self.tests]:
            sections.append(Section("tests", _test_table(tests), "\n\n".join(map(str, tests))))
        if tables := {name: fit.effects(name).summary(levels) for name in self.factors}:
            shown = "\n\n".join(table_text(table, "table") for table in tables.values())
            both = pd.concat(tables, names=["factor", "level", "equation"])
            sections.append(Section("effects", both, shown))
        return [*sections, *self.dynamics.sections(fit, levels)]


def _test_table(tests: list[Any]) -> pd.DataFrame:
    rows = [
        {
            "statement": test.statement,
            "df": test.df,
            "level": float(test.level),
            "level_mcse": test.level.mcse,
            "log_bayes_factor": getattr(test.log_bayes_factor, "value", np.nan),
            "log_bayes_factor_mcse": getattr(test.log_bayes_factor, "mcse", np.nan),
            "note": " ".join([*test.warnings, test.note]).strip(),
        }
        for test in tests
    ]
    return pd.DataFrame(rows).set_index("statement")
