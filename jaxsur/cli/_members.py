"""The data sets of a batch: files, or the groups of rows in them."""

import argparse
import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur.cli._read import options, read
from jaxsur.errors import DataError, JaxsurError, SpecificationError
from jaxsur.spec.table import Table, first_unread


class Member(NamedTuple):
    key: tuple[str, ...]  # its file, if files are told apart, then its value in each `by` column
    table: pd.DataFrame | None = None
    rows: Any = slice(None)
    mixed: tuple[str, ...] = ()  # columns of numbers that some group's stray text made text
    error: JaxsurError | None = None

    @property
    def name(self) -> str:
        return json.dumps(self.key, ensure_ascii=False)[1:-1]

    def seed(self, run_seed: int) -> int:
        """The same whatever other members there are, and in whatever order."""
        digest = hashlib.sha256(json.dumps([run_seed, *self.key]).encode()).digest()
        return int.from_bytes(digest[:4], "big")

    def data(self) -> pd.DataFrame:
        if self.table is None:
            raise self.error or DataError("There are no data.")
        data = self.table.iloc[self.rows].copy()
        for name in self.mixed:
            numbers = pd.to_numeric(data[name], errors="coerce")
            if numbers.count() == data[name].count() and first_unread(data[name]) is None:
                data[name] = numbers
        return data


class Members(NamedTuple):
    key_names: tuple[str, ...]
    members: list[Member]
    fingerprint: str


def read_members(arguments: argparse.Namespace, entity: str | None) -> Members:
    paths, by = arguments.data, arguments.by
    texts = [*options(arguments).text, *filter(None, [entity])]
    if len(set(by)) < len(by):
        raise SpecificationError("--by names a column twice. Give each once.")
    by_file = len(paths) > 1 or not by
    members: list[Member] = []
    digest = hashlib.sha256()
    for name, path in _named(paths):
        prefix = (name,) if by_file else ()
        digest.update(json.dumps(prefix).encode())
        try:
            table = read(arguments, path, text_column=[*by, *texts])
            members += _groups(prefix, table, by, entity, texts) if by else [Member(prefix, table)]
        except JaxsurError as error:
            if len(paths) == 1:
                raise
            members.append(Member((*prefix, *[""] * len(by)), error=error))
        else:
            digest.update(json.dumps(list(table.columns)).encode())
            digest.update(_hashes(table))
    return Members((*["file"] * by_file, *by), members, digest.hexdigest())


def _hashes(table: pd.DataFrame) -> bytes:
    try:
        hashes = pd.util.hash_pandas_object(table)
    except (TypeError, ValueError):  # Parquet's cells may hold lists or bytes
        hashes = pd.util.hash_pandas_object(table.map(repr))
    return bytes(hashes.to_numpy("<u8").tobytes())


def _named(paths: Sequence[str]) -> list[tuple[str, str]]:
    """Names below the files' common folder, sorted: neither the shell nor `cd` changes them."""
    full = [os.path.abspath(path) for path in paths]
    if repeated := [path for path, times in Counter(full).items() if times > 1]:
        raise SpecificationError(f"{repeated[0]} is given twice. Give each file once.")
    root = os.path.commonpath([os.path.dirname(path) for path in full])
    names = [os.path.relpath(path, root).replace(os.sep, "/") for path in full]
    return sorted(zip(names, paths, strict=True))


def _groups(
    prefix: tuple[str, ...],
    table: pd.DataFrame,
    by: Sequence[str],
    entity: str | None,
    texts: Sequence[str],
) -> Iterator[Member]:
    for name in by:
        Table(table).require(name, "--by")
    groups: dict[tuple[str, ...], list[int]] = {}
    for position, key in enumerate(
        table[list(by)].astype(object).fillna("").itertuples(False, None)
    ):
        groups.setdefault(key, []).append(position)
    # Constant within a group, so `y ~ .` must not see them.
    rest = table.drop(columns=[name for name in by if name != entity])
    single = rest.columns.drop_duplicates(keep=False)
    mixed = tuple(name for name in single if name not in texts and _mostly_numbers(rest[name]))
    for key, rows in groups.items():
        if "" not in key:
            yield Member((*prefix, *key), rest, np.array(rows), mixed)
            continue
        error = DataError(
            f"Column {by[key.index('')]!r} is empty in {len(rows):,} of the rows, first in row "
            f"{table.index[rows[0]]}, so they are in no group. Fill it in, or remove those rows."
        )
        yield Member((*prefix, *key), error=error)


def _mostly_numbers(column: pd.Series) -> bool:
    if pd.api.types.infer_dtype(column) != "string":
        return False
    distinct = column.dropna().drop_duplicates()
    return bool(2 * pd.to_numeric(distinct, errors="coerce").count() >= len(distinct))
