"""The panel of output growth in Chib and Greenberg (1995), or a bundled stand-in for it.

A CSV has a row for each country and year, and the columns country, year, growth, stock_return and
money_growth, in percent. median_stock_return defaults to the median over the file's countries.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxsur

FORMULA = "growth ~ growth1 + growth2 + growth3 + stock1 + stock2 + money1 + median1"

_COUNTRIES = ("Australia", "Canada", "Germany", "Japan", "USA")
_YEARS = (1960, 1987)
_SERIES = ["growth", "stock_return", "money_growth"]
_LAGS = {
    "growth1": ("growth", 1),
    "growth2": ("growth", 2),
    "growth3": ("growth", 3),
    "stock1": ("stock_return", 1),
    "stock2": ("stock_return", 2),
    "money1": ("money_growth", 1),
    "median1": ("median_stock_return", 1),
}


class Growth(NamedTuple):
    panel: pd.DataFrame  # country, year and the variables of FORMULA
    about: str


def load(paths: Sequence[Path] = ()) -> Growth:
    if len(paths) > 1:
        raise jaxsur.DataError(f"Name one CSV of growth rates, not {len(paths)}.")
    if not paths:
        table = _stand_in()
        panel = _lagged(table, list(table["country"].unique()[:5]))
        source = (
            "The paper's IMF data are not bundled. Grunfeld's firms stand in for its countries, "
            "with the growth of investment, market value and capital for that of output, stock "
            "prices and money, so the figures are not comparable with the paper's."
        )
    else:
        table = _read(paths[0])
        present = list(table["country"].unique())
        panel = _lagged(table, list(_COUNTRIES) if set(_COUNTRIES) <= set(present) else present)
        if set(range(_YEARS[0], _YEARS[1] + 1)) <= set(panel["year"]):
            panel = panel[panel["year"].between(*_YEARS)]
        source = f"Read from {Path(paths[0]).name}."
    if panel.empty:
        raise jaxsur.DataError("No row has its three years of lags; give consecutive years.")
    span = f"{panel['year'].min():.0f}-{panel['year'].max():.0f}"
    return Growth(panel, f"{source} {', '.join(panel['country'].unique())}; {span}.")


def _read(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, dtype={"country": str})
    except ValueError as error:
        raise jaxsur.DataError(f"{path} is not a CSV file: {error}") from error
    if missing := [name for name in ("country", "year", *_SERIES) if name not in table]:
        raise jaxsur.DataError(f"{path} has no column {', '.join(missing)}; add or rename.")
    for name in table.columns.intersection(["year", *_SERIES, "median_stock_return"]):
        if not pd.api.types.is_numeric_dtype(table[name]):
            raise jaxsur.DataError(f"Column {name} of {path} must hold numbers only.")
    if table.duplicated(["country", "year"]).any():
        raise jaxsur.DataError(f"{path} repeats a country and year; keep one row for each.")
    return table.replace({"country": {"United States": "USA"}})


def _stand_in() -> pd.DataFrame:
    firms = jaxsur.datasets.load("grunfeld11")
    levels = np.log(firms[["invest", "value", "capital"]]).set_axis(_SERIES, axis=1)
    # In tens of percent, so that the paper's priors suit the size of the numbers.
    return (10 * levels.groupby(firms["firm"]).diff()).assign(
        country=firms["firm"], year=firms["year"]
    )


def _lagged(table: pd.DataFrame, countries: list[str]) -> pd.DataFrame:
    if "median_stock_return" not in table:
        median = table.groupby("year")["stock_return"].transform("median")
        table = table.assign(median_stock_return=median)
    keys = ["country", "year"]
    panel = table.loc[table["country"].isin(countries), [*keys, "growth"]]
    for name, (column, lag) in _LAGS.items():
        earlier = table[keys].assign(year=table["year"] + lag, **{name: table[column]})
        panel = panel.merge(earlier, on=keys)
    return panel.dropna()
