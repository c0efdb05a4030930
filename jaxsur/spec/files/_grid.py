"""From the rows of a text file or a sheet to a table: the steps that both take."""

from collections.abc import Callable, Iterable, Sequence
from itertools import dropwhile
from typing import Any

import pandas as pd

from jaxsur.spec.files import _layout, _publishers
from jaxsur.spec.files._blocks import Block, choose_block
from jaxsur.spec.files._columns import convert
from jaxsur.spec.files._layout import Row
from jaxsur.spec.files._observations import observations
from jaxsur.spec.files._options import Options


def read_grid(
    head: Sequence[Row],
    rows: Iterable[tuple[int, list[Any]]],
    cells: Callable[[Block, Sequence[int]], pd.DataFrame],
    options: Options,
    name: str,
    unit: str,
    *,
    points: bool = False,
) -> pd.DataFrame:
    """`head` is the first rows that are not blank, and `rows` is all of them with their lines.

    `cells` gives some lines of a table as they are stored.
    """
    header, above = _layout.find_header(head, options, name, unit)
    preamble = [row for row in head if row.line < header.line]
    titles = [row for row in preamble if row.line + 1 == header.line and len(row.filled) == 1]
    first = Block(" ".join(titles[0].filled[0].split()) if titles else "", header)
    block = choose_block(dropwhile(lambda row: row[0] <= above, rows), first, options, name, unit)

    def build(lines: Sequence[int]) -> pd.DataFrame:
        table = cells(block, lines).set_axis(pd.Index(block.header.cells), axis=1)
        table = _layout.without_margins(table.set_axis(pd.Index(lines)))
        table = _publishers.without_flags(table, options, name, unit, warn=lines is block.lines)
        return convert(table, options, unit, points=points)

    table = observations(build, block.lines, options, name, unit)
    return _publishers.with_library_conventions(table, preamble, name)
