"""Tables of bond prices and cash flows, checked and put on one clock."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur.errors import DataError, JaxsurWarning, MissingDataWarning, _warn
from jaxsur.spec.build import _listed
from jaxsur.spec.table import Table

_DAYS_A_YEAR = 365
_LONGEST = 200  # years; beyond it, times are surely in other units


class Columns(NamedTuple):
    bond: str
    date: str
    price: str
    accrued: str | None
    pay_date: str
    amount: str
    weights: str | None


def read_bonds(
    prices: Any, cash_flows: Any, names: Columns, drop: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Quotes (day, bond, price, weight, total, maturity) and their flows (quote, years, amount).

    Quotes are in order of time, and their prices include accrued interest. `drop` leaves out the
    bonds that are not priced on every day.
    """
    quotes, dated = _quotes(Table(prices), names)
    flows, paid_on_dates = _flows(Table(cash_flows), names)
    if dated != paid_on_dates:
        raise DataError(
            f"One of {names.date!r} and {names.pay_date!r} holds dates and the other numbers. "
            "Give both as dates, or both as years from one origin."
        )
    days = quotes["day"].nunique()
    quotes = quotes[quotes["price"].notna()]
    if quotes["day"].nunique() < days:
        raise DataError(f"On some day {names.price!r} is missing for every bond. Remove that day.")
    absent = quotes.groupby("bond")["day"].transform("size") < days
    if drop and absent.any():
        listed = _listed([repr(bond) for bond in quotes["bond"][absent].unique()])
        if absent.all():
            raise DataError(
                f"No bond is priced on all {days} days ({listed}). Use fewer days, or "
                "missing='impute'."
            )
        _warn(
            f"Dropped the bonds that are not priced on all {days} days: {listed}. "
            "missing='impute' keeps them.",
            MissingDataWarning,
        )
        quotes = quotes[~absent]
    quotes = quotes.sort_values(["time", "bond"], ignore_index=True)

    flows = quotes[["bond", "time"]].reset_index(names="quote").merge(flows, on="bond")
    flows["years"] = (flows["paid"] - flows["time"]) / (_DAYS_A_YEAR if dated else 1)
    flows = flows.loc[(flows["years"] > 0) & (flows["amount"] > 0), ["quote", "years", "amount"]]
    quotes["total"] = flows.groupby("quote")["amount"].sum()
    quotes["maturity"] = flows.groupby("quote")["years"].max()
    if len(empty := quotes[quotes["total"].isna()].drop_duplicates("bond")):
        listed = _listed([f"{b!r} on {d}" for d, b in empty[["day", "bond"]].to_numpy()])
        raise DataError(
            f"Some bonds have a price but no later cash flow: {listed}. Add their cash flows, "
            "under the same name, or remove their prices."
        )
    if (longest := quotes["maturity"].max()) > _LONGEST:
        raise DataError(
            f"A bond matures in {longest:,.0f} years. Times that are numbers must be years: "
            "convert days, or numbers such as 20070530, to dates."
        )
    if not 0.05 < (ratio := (quotes["price"] / quotes["total"]).median()) < 2:
        _warn(
            f"The typical price is {ratio:.3g} times the sum of the bond's cash flows. Check that "
            "both are for the same face value, and that the flows include the redemption.",
            JaxsurWarning,
        )
    return quotes, flows


def _quotes(table: Table, names: Columns) -> tuple[pd.DataFrame, bool]:
    time, dated = _times(table, names.date, "prices")
    price = _numbers(table, names.price, "prices")
    priced = ~np.isnan(price)
    _refuse(table, price <= 0, f"prices: {names.price!r} is not positive")
    if names.accrued is not None:
        price = price + _numbers(table, names.accrued, "prices")
        _refuse(table, priced & np.isnan(price), f"prices: {names.accrued!r} is missing")
    weight = np.ones(len(price))
    if names.weights is not None:
        weight = _numbers(table, names.weights, "prices")
        _refuse(table, priced & ~(weight > 0), f"prices: {names.weights!r} is not positive")
    day = (
        time.astype(np.int64).astype("M8[D]").astype(str) if dated else [f"{t:.12g}" for t in time]
    )
    bond = _names(table, names.bond, "prices")
    quotes = pd.DataFrame(
        {"day": day, "bond": bond, "time": time, "price": price, "weight": weight}
    )
    if (repeated := quotes.duplicated(["day", "bond"]).to_numpy()).any():
        first = int(repeated.argmax())
        raise DataError(
            f"prices: bond {bond[first]!r} has a second price on {day[first]}, in "
            f"{table.row(first)}. Keep one for each bond and day."
        )
    return quotes, dated


def _flows(table: Table, names: Columns) -> tuple[pd.DataFrame, bool]:
    paid, dated = _times(table, names.pay_date, "cash_flows")
    amount = _numbers(table, names.amount, "cash_flows")
    _refuse(table, ~(amount >= 0), f"cash_flows: {names.amount!r} is missing or negative")
    bond = _names(table, names.bond, "cash_flows")
    flows = pd.DataFrame({"bond": bond, "paid": paid, "amount": amount})
    # A coupon and the redemption may share a date, so only equal amounts are suspect.
    if (repeated := flows.duplicated().to_numpy()).any():
        first = int(repeated.argmax())
        raise DataError(
            f"cash_flows: {table.row(first)} repeats a payment of {amount[first]:g} by bond "
            f"{bond[first]!r}. Remove the duplicate or, if both are paid, add them up."
        )
    return flows, dated


def _refuse(table: Table, bad: np.ndarray, problem: str) -> None:
    if bad.any():
        raise DataError(f"{problem} in {table.row(int(bad.argmax()))}. Correct or remove the row.")


def _names(table: Table, name: str, where: str) -> list[str]:
    table.require(name, where)
    values = table.raw(name)
    _refuse(table, values.isna().to_numpy(), f"{where}: {name!r} is missing")
    return [str(value) for value in values]


def _numbers(table: Table, name: str, where: str) -> np.ndarray:
    table.require(name, where)
    values = table.column(name)
    if values.dtype.kind != "f":
        raise DataError(f"{where}: column {name!r} must hold numbers, not {values.dtype} values.")
    return np.asarray(values)


def _times(table: Table, name: str, where: str) -> tuple[np.ndarray, bool]:
    """Years as they are, or dates as days since 1970; and whether they were dates."""
    table.require(name, where)
    values = table.raw(name)
    _refuse(table, values.isna().to_numpy(), f"{where}: {name!r} is missing")
    if values.dtype.kind in "iuf":
        return _numbers(table, name, where), False
    # The first ten characters are the local date. Other orders of day and month are ambiguous.
    dates = pd.to_datetime(values.astype(str).str[:10], format="%Y-%m-%d", errors="coerce")
    _refuse(table, dates.isna().to_numpy(), f"{where}: {name!r} is not a date such as 2007-05-30")
    return dates.to_numpy().astype("M8[D]").astype(np.float64), True
