"""What a long printed fit says of its covariance matrices, in place of a row for each element."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsur.results.export import text
from jaxsur.results.summaries.parameters import Block, Correlations

LONG = 60  # rows of a table, as many as a notebook shows
_WIDE = 8  # equations, from which a matrix has more rows than a reader takes in
_STRONGEST = 3


def abridged(table: pd.DataFrame, blocks: Sequence[Block]) -> tuple[pd.DataFrame, list[str]]:
    """A summary without the rows of large matrices, and a digest of those in a few lines."""
    if len(table) <= LONG:
        return table, []
    groups: dict[str, dict[str, tuple[int, ...]]] = {}
    for block in blocks:
        for name, position in block.positions.items():
            prefix = name.partition("[")[0]
            matrix = isinstance(block, Correlations) or prefix.startswith(("sd_", "corr_"))
            if block.key != "beta" and (matrix or block.key == "omega") and name in table.index:
                groups.setdefault(prefix, {})[name] = position
    lines: list[str] = []
    hidden: list[str] = []
    for prefix, positions in groups.items():
        rows = table.loc[list(positions)]
        if prefix.startswith("corr"):
            if len(rows) < _WIDE * (_WIDE - 1) // 2:
                continue
            lines += _correlations(prefix, rows)
        else:
            if prefix == "omega":
                rows = rows[[i == j for i, j in positions.values()]]
            if len(rows) < _WIDE:
                continue
            lines.append(_sds(prefix, rows))
        hidden += positions
    if not hidden:
        return table, []
    lines.append(
        f"Not shown: {len(hidden):,} rows of {len(table):,}. summary() has them all, as does "
        "--format csv on the command line."
    )
    return table.drop(index=hidden), lines


def _middle(rows: pd.DataFrame) -> tuple[pd.Series, str]:
    """Medians always exist, but a table at other levels may lack them."""
    return (rows["q50"], "medians") if "q50" in rows else (rows["mean"], "means")


def _sds(prefix: str, rows: pd.DataFrame) -> str:
    values, kind = _middle(rows)
    title = f"{prefix}, posterior {kind}"
    if prefix == "omega":
        values, title = values.pow(0.5), f"Error sds, the roots of omega's posterior {kind}"
    if values.isna().any():
        return f"{title}: some do not exist."
    low, high = (
        f"{values[name]:.4g} ({text.label(name)})" for name in (values.idxmin(), values.idxmax())
    )
    return f"{title}: from {low} to {high}; half are below {values.median():.4g}."


def _correlations(prefix: str, rows: pd.DataFrame) -> list[str]:
    values, kind = _middle(rows)
    title = "Error correlations" if prefix == "corr" else prefix
    strongest = ", ".join(
        f"{text.label(values.index[k])} {values.iloc[k]:.2f} (sd {rows['sd'].iloc[k]:.2g})"
        for k in np.argsort(-values.abs().to_numpy(), kind="stable")[:_STRONGEST]
    )
    return [
        f"{title}, posterior {kind}: from {values.min():.2f} to {values.max():.2f}; half are "
        f"below {values.median():.2f}.",
        f"Strongest: {strongest}.",
    ]
