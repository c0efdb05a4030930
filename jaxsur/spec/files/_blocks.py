"""The tables of a text file or a sheet, one below another, and the remarks that close it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from jaxsur.errors import DataError, JaxsurWarning, SpecificationError, _warn
from jaxsur.spec.files._columns import as_text
from jaxsur.spec.files._layout import NOTE, Row, is_value, left_out
from jaxsur.spec.files._numbers import is_number
from jaxsur.spec.files._options import Options, setting

_END = "Data from database:"  # in the World Bank's DataBank, whose metadata may follow
_REMARK = re.compile(r"[^\W\d][^:]{1,30}: +\S|\*+ ?\w")  # "Quelle: ...", or a footnote


@dataclass
class Block:
    title: str
    header: Row
    lines: list[int] = field(default_factory=list)
    ragged: Row | None = None  # the first row that is not as long as the header

    def add(self, rows: Iterable[Row]) -> None:
        for row in rows:
            self.lines.append(row.line)
            if self.ragged is None and len(row.cells) != len(self.header.cells):
                self.ragged = row


def choose_block(
    rows: Iterable[tuple[int, list[Any]]], first: Block, options: Options, name: str, unit: str
) -> Block:
    """The table that is asked for. `rows` are all those below the first header, blank ones too."""
    blocks, closing = _split(rows, first, options)
    if not first.lines:
        raise DataError(f"{name} has no rows of data.")
    listed = "; ".join(
        f"{n}, {repr(block.title[:50]) if block.title else f'from {unit} {block.header.line}'}"
        for n, block in enumerate(blocks[:12], 1)
    )
    if options.table is not None:
        chosen = _named(blocks, str(options.table))
        if len(chosen) != 1:
            raise SpecificationError(
                f"{name} has {len(chosen) or 'no'} tables that match table={options.table!r} "
                f"(--table). Give the number of one: {listed}."
            )
        (first,) = chosen
    elif len(blocks) > 1:
        _warn(
            f"{name} holds {len(blocks)} tables, and the first was read. Choose one by its number "
            f"or title, as in {setting('table', 2)}: {listed}.",
            JaxsurWarning,
        )
    if closing and first is blocks[-1] and not NOTE.match(closing[0].filled[0]):
        left_out(closing[0], "a remark", name, unit)
    return first


def _named(blocks: list[Block], name: str) -> list[Block]:
    if name.isdecimal():
        return [block for n, block in enumerate(blocks, 1) if n == int(name)]
    name = " ".join(name.lower().split())
    exact = [block for block in blocks if block.title.lower() == name]
    return exact or [block for block in blocks if name in block.title.lower()]


def _split(
    rows: Iterable[tuple[int, list[Any]]], block: Block, options: Options
) -> tuple[list[Block], list[Row]]:
    blocks, width, gap = [block], len(block.header.cells), False
    # Rows of words, and whether a blank line is above each. What follows shows what they are.
    waiting: list[tuple[Row, bool]] = []
    for line, cells in rows:
        full = len(cells) == width and width - cells.count("") > 1
        if full and not (gap or waiting) and (str(cells[0]).strip() or any(map(as_text, cells))):
            block.lines.append(line)
            continue
        row = Row(line, list(map(as_text, cells)))
        if not row.filled:
            gap = True
            continue
        words = NOTE.match(row.filled[0]) and len(cells) != width
        if words or row.cells == block.header.cells or not any(map(is_value, row.filled)):
            waiting.append((row, gap))
            if row.filled[0].startswith(_END):
                break
        elif _new_header(waiting, row, block, options):
            *above, (header, _) = waiting
            start = next((n for n, (_, apart) in enumerate(waiting) if apart), 0)
            block.add(each for each, _ in above[: min(start, _closing(above, options))])
            title = " ".join(word for each, _ in above[start:] for word in each.filled)
            blocks.append(block := Block(" ".join(title.split()), header))
            block.add([row])
            width, waiting = len(header.cells), []
        else:
            block.add([*(each for each, _ in waiting), row])
            waiting = []
        gap = False
    start = _closing(waiting, options) if width > 1 else _notes(waiting)
    block.add(each for each, _ in waiting[:start])
    return blocks, [each for each, _ in waiting[start:]]


def _new_header(waiting: list[tuple[Row, bool]], row: Row, block: Block, options: Options) -> bool:
    """Whether the last of the waiting rows names the columns of a table that begins with `row`."""
    if not (waiting and block.lines):
        return False
    header, gap = waiting[-1]
    titled = len(waiting) > 1 and (
        len(waiting[-2][0].filled) == 1 or any(apart for _, apart in waiting[:-1])
    )
    if not (gap or titled) or len(header.cells) != len(row.cells):
        return False
    if header.cells == block.header.cells:
        return True
    names = [name for name, cell in zip(header.cells, row.cells, strict=True) if is_number(cell)]
    names = names[not header.cells[0] and is_number(row.cells[0]) :]
    named = all(re.search(r"\w", name) and name not in options.missing for name in names)
    return named and len(set(names)) == len(names) > (not titled)


def _closing(waiting: list[tuple[Row, bool]], options: Options) -> int:
    """Where the closing remarks begin among rows of words that no data follow."""
    for n, (row, gap) in enumerate(waiting):
        text, alone = row.filled[0], len(row.filled) == 1
        remark = _REMARK.match(text) or (gap and " " in text)
        if row.line not in options.keep_rows and (NOTE.match(text) or (alone and remark)):
            return n
    return len(waiting)


def _notes(waiting: list[tuple[Row, bool]]) -> int:
    """The same for a single column, in which any text may be a value."""
    start = len(waiting)
    while start and NOTE.match(waiting[start - 1][0].filled[0]):
        start -= 1
    return start
