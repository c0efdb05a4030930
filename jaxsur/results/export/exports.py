"""A fit as HTML, LaTeX, CSV and JSON."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd

from jaxsur._atomic import atomic_path
from jaxsur._version import __version__
from jaxsur.errors import SpecificationError
from jaxsur.results.draws import Draws
from jaxsur.results.export import latex, records
from jaxsur.results.export.report import ReportTable, page
from jaxsur.results.export.text import Grid, aligned, grid
from jaxsur.results.summaries.statistics import LEVELS
from jaxsur.spec.arguments import choice

_Path = str | os.PathLike[str] | None
_SAMPLING_COLUMNS = ("mcse", "ess", "r_hat")
_HEADINGS = {"sd": "SD", "mcse": "MCSE", "ess": "ESS", "r_hat": "R-hat"}
_RENDERERS: dict[str, Callable[[pd.DataFrame], str]] = {
    "table": lambda frame: aligned(grid(frame)),
    "csv": records.csv_text,
    "json": records.json_rows,
    "latex": lambda frame: latex.table(grid(frame)),
}


def table_text(frame: pd.DataFrame, format: str) -> str:
    """Any table as "table", "csv", "json" (a list of rows) or "latex", with no final newline."""
    return _RENDERERS[choice("format", format, _RENDERERS)](frame)


class Exports(Draws):
    """A fit as HTML, LaTeX, CSV and JSON.

    Each method returns the text and, given a `path`, also writes it there whole or not at all.
    """

    _coefficients_title = "Coefficients"
    _others_caption = "omega is the covariance of the errors, and corr their correlation."

    def to_csv(self, path: _Path = None) -> str:
        """`summary()` with every digit. A name that would run as a formula gets an apostrophe."""
        return _deliver(records.csv_text(self.summary().rename_axis("parameter")), path)

    def to_json(self, path: _Path = None) -> str:
        """The version, method, seed, summary, diagnostics and warnings; NaN becomes null."""
        document = {
            "version": __version__,
            "method": self.method,
            "seed": self.seed,
            "summary": self.summary().to_dict(orient="index"),
            "diagnostics": self.diagnostics,
            "warnings": [str(warning) for warning in self.warnings],
        }
        return _deliver(records.json_text(document), path)

    def to_latex(
        self,
        path: _Path = None,
        *,
        parameters: Iterable[str] | None = None,
        columns: Iterable[str] | None = None,
        levels: Iterable[float] = LEVELS,
        caption: str | None = None,
        label: str | None = None,
        unicode: bool = False,
    ) -> str:
        """A booktabs table of `summary(levels)`, with the prior, method and warnings as notes.

        `parameters` and `columns` choose and order its rows and columns; by default it has all but
        mcse, ess and r_hat. `caption` is plain text, and `label` the key for `\\ref`. Characters
        that pdflatex lacks become code points, unless `unicode` keeps them for XeTeX or LuaTeX.
        """
        if label is not None and not (
            isinstance(label, str) and re.fullmatch(r"[\w:./-]+", label, re.ASCII) and caption
        ):
            raise SpecificationError(
                f"label={label!r} needs a caption, and takes only letters, digits and : . / _ -, "
                "as in caption='Demand', label='tab:demand'."
            )
        table = self._table_to_show(levels)
        if parameters is not None:
            table = table.loc[_chosen("parameter", parameters, table.index)]
        if columns is None:
            columns = [name for name in table if name not in _SAMPLING_COLUMNS]
        # Rounding comes first, since it needs the sd.
        cells = grid(table)
        kept = [0, *map(cells.head.index, _chosen("column", columns, table.columns))]
        head = ["Parameter", *(_heading(cells.head[i]) for i in kept[1:])]
        rows = [[row[i] for i in kept] for row in cells.rows]
        notes = [
            " ".join(f"{name}: {text}." for name, text in self._facts()),
            *(f"Warning: {message}" for message in self.warnings),
        ]
        cells = Grid(head, rows, 1, [cells.numeric[i] for i in kept])
        return _deliver(latex.table(cells, notes, caption, label, unicode), path)

    def report(self, path: _Path = None, *, title: str | None = None) -> str:
        """One HTML page with the warnings, plots, tables, diagnostics and model.

        It has no script and loads nothing. A table or plot that fails is named on the page, and
        so is the data's file, if `read_table` read it.
        """
        return _deliver(page(self, title), path)

    def _family_tables(self) -> Iterable[ReportTable]:
        """The tables that a family adds to a report, after that of the coefficients."""
        return ()

    def _report_tables(self: Any) -> Iterator[ReportTable]:
        table, source = self.summary(), "fit.summary()"
        own = table.index.isin(self.coefficient_names)
        caption = (
            "The posterior mean and standard deviation (sd). The value lies between q2.5 and q97.5 "
            "with probability 95%, and q50 is the median. mcse is the simulation error of the "
            f"mean, and ess the effective number of draws. {self._coefficients_note}"
        )
        title = self._coefficients_title
        yield ReportTable(title, caption.strip(), source, lambda: self._shared_once(table[own]))
        yield from self._family_tables()
        title = "Errors and other parameters"
        yield ReportTable(title, self._others_caption, source, lambda: table[~own])
        if "imputed" in self._sample.values:
            caption = "The posterior of each response that was not observed."
            yield ReportTable("Missing responses", caption, "fit.imputed()", self.imputed)


def _chosen(kind: str, names: Iterable[str], known: pd.Index) -> list[str]:
    several = isinstance(names, Iterable) and not isinstance(names, str)
    options = dict.fromkeys(known)
    chosen = [choice(kind, name, options) for name in (names if several else [names])]
    if not chosen:
        raise SpecificationError(f"{kind}s is empty. Name at least one, or leave it out.")
    return chosen


def _heading(column: str) -> str:
    return f"{column[1:]}%" if column[0] == "q" else _HEADINGS.get(column, column.title())


def _deliver(text: str, path: _Path) -> str:
    text += "\n"
    if path is not None:
        if not isinstance(path, str | os.PathLike):
            raise SpecificationError(
                f"path must be a file's name, not {path!r}. Leave it out to get the text alone."
            )
        with atomic_path(os.path.expanduser(path)) as partial:
            partial.write_bytes(text.encode())
    return text
