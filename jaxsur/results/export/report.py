"""One self-contained HTML page about a fit."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pandas as pd

from jaxsur.errors import JaxsurWarning
from jaxsur.results import checks
from jaxsur.results.draws import describe_size
from jaxsur.results.export import html

_MOST_ROWS = 500
_LONGEST_OPEN = 20  # rows; a longer table is folded
_DPI = 144  # shown at 96, so sharp on dense screens


class ReportTable(NamedTuple):
    """A table that a fit declares for its report. It is built later, so that it may fail alone."""

    title: str
    caption: str
    source: str  # the call that gives the whole table
    build: Callable[[], pd.DataFrame]


class _Section(NamedTuple):
    title: str
    caption: str
    source: str
    table: html.Excerpt
    notes: list[str]


class _Plot(NamedTuple):
    title: str
    caption: str
    png: str  # in base 64
    width: int
    height: int


class _Findings:
    """The parts that failed. What a part warns of stays beside it: the top has `fit.warnings`."""

    def __init__(self) -> None:
        self.failures: list[str] = []

    @contextmanager
    def attempt(self, part: str) -> Iterator[list[str]]:
        """Note a failure and go on. The list gets the part's warnings when the block ends."""
        notes: list[str] = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                yield notes
            except Exception as error:
                reason = str(error) or type(error).__name__
                self.failures.append(f"{part} could not be made: {reason}")
        ours = (str(each.message) for each in caught if issubclass(each.category, JaxsurWarning))
        notes += dict.fromkeys(ours)


def page(fit: Any, title: str | None) -> str:
    findings = _Findings()
    sections, plots = list(_tables(fit, findings)), _plots(fit, findings)
    family = "Posterior" if fit._model is None else repr(fit._model).partition(":")[0]
    return html.render(
        "report.html",
        title=f"{family} fit" if title is None else title,
        file=None if fit._model is None else fit._recipe.file,
        size=describe_size(fit._design),
        longest_open=_LONGEST_OPEN,
        warnings=fit.warnings,
        failures=findings.failures,
        checks=checks.listed(fit),
        model=[] if fit._model is None else _equations(fit),
        facts=fit._facts(),
        sections=sections,
        plots=plots,
        versions=[f"{name} {version}" for name, version in fit.versions.items()],
    )


def _equations(fit: Any) -> list[str]:
    """The printed model, less what the page says elsewhere."""
    said = {f"{name}: {text}" for name, text in fit._facts()}
    lines = repr(fit._model).partition("\nIdentification (")[0].split("\n")
    return [line for line in lines if line not in said]


def _tables(fit: Any, findings: _Findings) -> Iterator[_Section]:
    plans: list[ReportTable] = []
    with findings.attempt("Some tables"):
        plans.extend(fit._report_tables())
    for plan in plans:
        table = None
        with findings.attempt(f"The table '{plan.title}'") as notes:
            table = html.excerpt(plan.build(), _MOST_ROWS)
        if table is not None and table.total:
            yield _Section(plan.title, plan.caption, plan.source, table, notes)


def _plots(fit: Any, findings: _Findings) -> list[_Plot]:
    plots = []
    with findings.attempt("Some plots"):
        for title, caption, draw in fit._report_figures():
            plot = None
            with findings.attempt(f"The plot '{title}'") as notes:
                plot = _plot(title, caption, draw())
            if plot is not None:
                plots.append(plot._replace(caption=" ".join([caption, *notes])))
    return plots


def _plot(title: str, caption: str, figure: Any) -> _Plot:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DPI, facecolor="white", metadata={"Software": None})
    width, height = (round(96 * inches) for inches in figure.get_size_inches())
    return _Plot(title, caption, base64.b64encode(image.getvalue()).decode(), width, height)
