"""Ando (2010), section 5: the term structure from bond prices on two consecutive days.

The paper's Japanese prices are not distributed, so by default prices are simulated. For real ones,
name two CSV files. Prices: isin, date, clean_price, accrued. Cash flows: isin, pay_date, amount.
"""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsur
from jaxsur.term_structure import BondFit, BondRegression

_COLUMNS: dict[str, Any] = {"bond": "isin", "price": "clean_price", "accrued": "accrued"}
_BONDS, _SIZE, _CORRELATION = 219, 20, 0.945
_PRINTED = {"mean": 0.945, "sd": 0.048, "q2.5": 0.807, "q97.5": 0.984}
_CURVES = {"discount": 1, "zero_coupon": 100, "forward": 100}


def _truth(t: np.ndarray) -> dict[str, np.ndarray]:
    """Nelson and Siegel's (1987) curves, near Japan's of 2002. No spline fits them exactly."""
    level, slope, hump, decay = 0.028, -0.0275, -0.025, 3.0
    fading = np.exp(-t / decay)
    average = (1 - fading) * decay / t
    zero = level + slope * average + hump * (average - fading)
    forward = level + slope * fading + hump * fading * t / decay
    return {"discount": np.exp(-zero * t), "zero_coupon": zero, "forward": forward}


def _simulate() -> tuple[pd.DataFrame, pd.DataFrame]:
    rng = np.random.default_rng(0)
    days = pd.to_datetime(["2002-09-02", "2002-09-03"])
    covariance = 0.15**2 * np.array([[1, _CORRELATION], [_CORRELATION, 1]])
    prices, flows = [], []
    for bond in range(_BONDS):
        life = int(rng.uniform(90, 365 * rng.choice([10, 20], p=[0.7, 0.3])))
        dates = days[0] + pd.to_timedelta(np.arange(life, 1, -182), unit="D")
        coupon = rng.integers(2, 40) / 20
        amounts = coupon + 100 * (dates == dates[0])
        flows.append(pd.DataFrame({"isin": bond, "pay_date": dates, "amount": amounts}))
        for day, error in zip(days, rng.multivariate_normal([0, 0], covariance), strict=True):
            value = amounts @ _truth((dates - day).days.to_numpy() / 365)["discount"] + error
            accrued = coupon * (1 - (dates[-1] - day).days / 182)
            prices.append((bond, day, value - accrued, accrued))
    columns = ["isin", "date", "clean_price", "accrued"]
    return pd.DataFrame(prices, columns=columns), pd.concat(flows, ignore_index=True)


def _curves(fit: BondFit, simulated: bool) -> Any:
    from matplotlib.figure import Figure

    grid = np.linspace(0.25, fit.knots[-1], 100)
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for column, (name, scale) in zip(figure.subplots(2, 3).T, _CURVES.items(), strict=True):
        days = (scale * getattr(fit, name)(grid)).groupby("day")
        for axes, (day, table) in zip(column, days, strict=True):
            axes.plot(grid, table["mean"], color="C0", label="posterior mean")
            axes.fill_between(grid, table["q2.5"], table["q97.5"], alpha=0.25, label="95% band")
            if simulated:
                axes.plot(grid, scale * _truth(grid)[name], "k:", label="truth")
            what = "discount function" if scale == 1 else f"{name.replace('_', '-')} rate, %"
            axes.set(title=day, xlabel="years to maturity", ylabel=what)
    figure.axes[0].legend(frameon=False)
    return figure


def run(quick: bool = False, data: Sequence[Path] = ()) -> Iterator[tuple[str, Any]]:
    from matplotlib.figure import Figure

    if len(data) not in (0, 2):
        raise jaxsur.SpecificationError("bonds takes two files: the prices, then the cash flows.")
    prices, flows = map(pd.read_csv, data) if data else _simulate()
    days = sorted(prices["date"].dropna().unique()) if "date" in prices else []
    if len(days) < 2:
        raise jaxsur.DataError("The prices need a column 'date' with two days at least.")
    pair = prices[prices["date"].isin(days[:2])]
    size = int(np.clip(len(pair) // 8, 3, _SIZE))
    about = (
        f"{len(pair) // 2} bonds on the first two days of {data[0].name}"
        if data
        else f"A stand-in: {_BONDS} simulated bonds whose errors have correlation {_CORRELATION}"
    )
    yield "Data", f"{about}. The curves have √n basis functions, by McCulloch's rule."

    options: dict[str, Any] = {"draws": 2_000 if quick else 10_000, "seed": 0, "progress": False}
    fits = {"McCulloch's rule": BondRegression(pair, flows, **_COLUMNS).fit(**options)}
    yield "Figure 2: discount and rate curves", _curves(fits["McCulloch's rule"], not data)

    selecting = BondRegression(pair, flows, size=size, sparse=True, **_COLUMNS)
    with warnings.catch_warnings(action="ignore", category=jaxsur.SamplingWarning):
        selected = selecting.fit(**options)  # its doubts are part of the result
    doubts = selected.regression.warnings
    fits[f"selected from {size}" + (" (not converged)" if doubts else "")] = selected
    if doubts:
        cause = (
            "Neighbouring basis functions are nearly collinear, and correlated days must change "
            "their selection together, so the chains mix slowly."
        )
        yield "Selecting the basis, as the paper does", "\n".join([cause, *doubts])

    rows, figure = {}, Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, fit in fits.items():
        summary = fit.regression.summary().filter(like="corr[", axis=0)
        rows[name] = summary.iloc[0][[*_PRINTED, "ess"]]
        values = fit.regression.draws["omega"]
        correlation = values[:, 0, 1] / np.sqrt(values[:, 0, 0] * values[:, 1, 1])
        axes.hist(correlation, 50, density=True, histtype="step", label=name)
    axes.set(xlabel="correlation of the two days' errors", ylabel="posterior density")
    axes.legend(frameon=False, loc="upper left")
    rows["paper, on its own data"] = pd.Series(_PRINTED)
    yield "The correlation of the errors", pd.DataFrame(rows).T[[*_PRINTED, "ess"]]
    yield "Figure 3: the correlation", figure

    if len(days) > 2:
        fit = BondRegression(prices, flows, **_COLUMNS).fit(**options | {"draws": 4_000})
        years = [t for t in (2, 5, 10, 30) if t < fit.knots[-1]] or [fit.knots[-1]]
        table = 100 * fit.zero_coupon(years)[["mean", "sd"]].unstack()
        yield f"Zero-coupon rates in percent on all {len(days)} days", table
