"""A study's results as the output of a notebook's cell."""

import html
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import pandas as pd


def show(study: str, quick: bool = False, data: Sequence[str | Path] = ()) -> None:
    """Display what `python -m replicate STUDY` prints and writes."""
    from IPython.display import HTML, display

    for title, item in import_module(f"replicate.{study}").run(quick, [*map(Path, data)]):
        display(HTML(f"<h4>{html.escape(title)}</h4>"))
        if isinstance(item, pd.DataFrame):
            item = HTML(item.to_html(float_format="{:.4g}".format, na_rep="-"))
        elif isinstance(item, str):
            item = HTML(f'<p style="white-space: pre-line">{html.escape(item)}</p>')
        display(item)
