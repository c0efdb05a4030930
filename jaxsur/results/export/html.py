"""Tables as HTML, from templates that escape every value."""

from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import pandas as pd

from jaxsur.results.export import text

NOTEBOOK_ROWS = 60


class Excerpt(NamedTuple):
    """The rows of a table that are shown, and how many there are in all."""

    cells: text.Grid
    total: int


def excerpt(frame: pd.DataFrame, most: int) -> Excerpt:
    return Excerpt(text.grid(frame.iloc[:most]), len(frame))


@cache
def _templates() -> Any:
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxsur.results.export"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["line"] = text.label
    return templates


def render(template: str, **values: Any) -> str:
    return str(_templates().get_template(template).render(values))


def for_notebook(
    facts: Iterable[tuple[str, str]],
    frame: pd.DataFrame | None,
    warnings: Iterable[str] = (),
    notes: Iterable[str] = (),
) -> str:
    """Named lines, warnings, and the first rows of a table that `summary()` gives in full."""
    table = None if frame is None else excerpt(frame, NOTEBOOK_ROWS)
    return render("notebook.html", facts=facts, table=table, warnings=warnings, notes=notes)
