"""A summary as a plain-text table."""

import math

import pandas as pd


def _number(value: float, spread: float) -> str:
    """Enough digits to show three of `spread`."""
    if not (0 < spread < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    last = math.floor(math.log10(spread)) - 2
    if -8 <= last <= 5:
        return f"{value:.{max(-last, 0)}f}"
    first = math.floor(math.log10(abs(value))) if value else last
    return f"{value:.{min(max(first - last, 0), 16)}e}"


def _cell(column: str, value: float, sd: float) -> str:
    if column == "ess":
        return f"{value:.0f}"
    if column == "r_hat":
        return f"{value:.3f}"
    return _number(value, 10 * value if column == "mcse" else sd)


def table(summary: pd.DataFrame) -> str:
    """Every row, each rounded to suit its own sd, since parameters differ widely in scale."""
    rows = [["", *summary.columns]]
    for name, row in summary.to_dict("index").items():
        spread = row["sd"]
        if math.isnan(spread):
            spread = (row.get("q97.5", spread) - row.get("q2.5", spread)) / 4
        rows.append([name, *(_cell(column, value, spread) for column, value in row.items())])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )
