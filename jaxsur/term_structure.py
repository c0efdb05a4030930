"""The term structure of interest rates from coupon bonds (McCulloch 1975; Ando 2010)."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxsur.errors import DataError, SamplingWarning, SpecificationError, _warn
from jaxsur.models.sparse import SparseSUR
from jaxsur.models.sur import SUR
from jaxsur.noise import Noise
from jaxsur.noise._base import Serial
from jaxsur.priors import Prior, Weak
from jaxsur.results.fit import Fit
from jaxsur.results.summaries.curves import POINTS, bands, stretches
from jaxsur.results.summaries.statistics import LEVELS, check_levels
from jaxsur.spec.arguments import choice, whole
from jaxsur.spec.bonds import Columns, read_bonds
from jaxsur.spec.build import _listed
from jaxsur.spec.design import read_only
from jaxsur.spec.grids import grid_points

__all__ = ["BondFit", "BondRegression", "basis", "quantile_knots"]


def quantile_knots(maturities: Any, size: int | None = None) -> np.ndarray:
    """The `size` - 1 knots of `size` basis functions: zero, then quantiles of distinct maturities.

    `size` defaults to McCulloch's rule, the root of the number of bonds, and is at least 3.

    >>> jaxsur.term_structure.quantile_knots([1, 2, 5, 10, 30], size=4).tolist()
    [0.0, 5.0, 30.0]
    """
    years = _years("maturities", maturities)
    if years.min() <= 0:
        raise DataError(f"maturities must be positive, but one is {years.min():g}.")
    size = max(3, round(len(years) ** 0.5)) if size is None else whole("size", size, 3)
    if size > len(distinct := np.unique(years)):
        raise DataError(
            f"{size} basis functions need as many distinct maturities, but the {len(years)} bonds "
            f"have {len(distinct)}. Lower `size` or add bonds."
        )
    return np.append(0.0, np.quantile(distinct, np.arange(1, size - 1) / (size - 2)))


def basis(times: Any, knots: Any, *, derivative: bool = False) -> np.ndarray:
    """McCulloch's cubic basis, or its first derivative: (times, knots + 1).

    The second derivative of function j is 1 at knot j, 0 at the others and linear between them. The
    last function is t. Together they span the cubic splines that are zero at t = 0.

    >>> jaxsur.term_structure.basis([0, 6], knots=[0, 6]).tolist()
    [[0.0, 0.0, 0.0], [12.0, 6.0, 6.0]]
    """
    t, knots = _years("times", times)[:, None], _checked_knots(knots)
    if len(outside := t[(t < 0) | (t > knots[-1])]):
        raise DataError(
            f"{outside[0]:g} years lies outside the knots, 0 to {knots[-1]:g}. A spline says "
            "nothing there: keep to that range."
        )
    before, after = np.diff(knots, prepend=0), np.diff(knots, append=knots[-1])
    rising, falling = np.clip(t - knots + before, 0, before), np.clip(t - knots, 0, after)
    # The first function does not rise and the last does not fall: their shares are 0 / 0.
    up, down = rising / np.where(before, before, 1), falling / np.where(after, after, 1)
    if derivative:
        return np.hstack([rising * up / 2 + falling * (1 - down / 2), np.ones_like(t)])
    straight = (before + after) / 2 * np.maximum(t - knots - after, 0)
    curved = rising**2 * up / 6 + before * falling / 2 + falling**2 * (3 - down) / 6
    return np.hstack([curved + straight, t])


class BondRegression:
    """Prices as discounted cash flows: an equation for each day, and a row for each bond.

    With the discount function δ(t) = 1 + Σ β_k f_k(t), a price less the sum of the bond's later
    cash flows is linear in that day's β. A bond's errors are correlated between days.

    `prices` has the columns named by `bond`, `date`, `price` and, if prices are clean, `accrued`.
    `cash_flows` has `bond`, `pay_date` and `amount`. Times are dates, or numbers of years.
    Give the number of basis functions as `size`, or the `knots`. A bond that lacks a price on some
    day is dropped with a warning, unless `missing` is "impute". `weights` names a column of
    `prices` that divides each bond's variance. `sparse` selects basis functions with `SparseSUR`.
    The prior defaults to `priors.Weak()`.

    `model` is the system itself, with terms f1, f2, ... and the days as labels.

    >>> flows = pd.DataFrame({"bond": range(8), "pay_date": range(1, 9), "amount": 100})
    >>> prices = flows.assign(date=0, price=[95.2, 90.4, 86.1, 81.8, 77.9, 74.0, 70.6, 67.0])
    >>> jaxsur.term_structure.BondRegression(prices, flows).knots.tolist()
    [0.0, 8.0]
    """

    def __init__(
        self,
        prices: Any,
        cash_flows: Any,
        *,
        bond: str = "bond",
        date: str = "date",
        price: str = "price",
        accrued: str | None = None,
        pay_date: str = "pay_date",
        amount: str = "amount",
        size: int | None = None,
        knots: Any = None,
        sparse: bool = False,
        prior: Prior | None = None,
        noise: Noise | None = None,
        missing: str = "drop",
        weights: str | None = None,
    ) -> None:
        if size is not None and knots is not None:
            raise SpecificationError("Give `size` or `knots`, not both: the knots fix the size.")
        if isinstance(noise, Serial):
            raise SpecificationError(
                "Rows are bonds, not periods, so errors cannot be serial. Leave out `noise`."
            )
        if not isinstance(weights, str | None):
            raise SpecificationError("weights must be the name of a column of `prices`.")
        drop = choice("missing", missing, ("drop", "impute")) == "drop"
        if sparse and not (drop and noise is None):
            raise SpecificationError(
                "sparse=True needs normal errors and a price for every bond on every day. Leave "
                "out `noise` and `missing`, or `sparse`."
            )
        names = Columns(bond, date, price, accrued, pay_date, amount, weights)
        quotes, flows = read_bonds(prices, cash_flows, names, drop)
        maturities = quotes.groupby("bond")["maturity"].max()
        knots = quantile_knots(maturities, size) if knots is None else _checked_knots(knots)
        if knots[-1] < maturities.max():
            raise DataError(
                f"Bond {maturities.idxmax()!r} matures in {maturities.max():.8g} years, after the "
                f"last knot, {knots[-1]:g}. Move that knot, or remove the bond."
            )
        terms = [f"f{k + 1}" for k in range(len(knots) + 1)]
        if (counts := quotes.groupby("day").size()).min() <= len(terms):
            raise DataError(
                f"{len(terms)} basis functions need more bonds than that, but {counts.idxmin()} "
                f"has {counts.min()}. Use fewer functions, or add bonds."
            )
        values = basis(flows["years"], knots) * flows[["amount"]].to_numpy()
        table = pd.DataFrame(values, columns=terms).groupby(flows["quote"].to_numpy()).sum()
        table = table.assign(
            excess=quotes["price"] - quotes["total"],
            day=quotes["day"],
            bond=quotes["bond"].astype("category"),  # names may look like numbers
            weight=quotes["weight"],
        )
        options: dict[str, Any] = {
            "prior": Weak() if prior is None else prior,
            "weights": None if weights is None else "weight",
        }
        # Without t itself, the short rate would be zero.
        options |= {"always": terms[-1]} if sparse else {"noise": noise, "missing": missing}
        kind: Any = SparseSUR if sparse else SUR
        formula = f"excess ~ 0 + {' + '.join(terms)}"
        self.model = kind.from_panel(formula, table, entity="day", time="bond", **options)
        self.knots = read_only(knots)

    def fit(self, *arguments: Any, **options: Any) -> "BondFit":
        """Sample the posterior, with the arguments of `model.fit`."""
        return BondFit(self.model.fit(*arguments, **options), self.knots)

    def __repr__(self) -> str:
        return f"{self.model!r}\nKnots: {', '.join(f'{knot:.4g}' for knot in self.knots)} years"


class BondFit:
    """What `BondRegression.fit` returns. `regression` is the `Fit` of the system.

    Curves are tables by day and maturity in years, with the columns of `Fit.curve`. `grid` is the
    maturities, or how many (101) to spread from zero to the last knot. Rates are continuously
    compounded fractions a year. A `simultaneous` band covers one day's curve.

    >>> flows = pd.DataFrame({"bond": range(8), "pay_date": range(1, 9), "amount": 100})
    >>> prices = flows.assign(date=0, price=[95.2, 90.4, 86.1, 81.8, 77.9, 74.0, 70.6, 67.0])
    >>> fit = jaxsur.term_structure.BondRegression(prices, flows).fit(seed=0)
    >>> fit.zero_coupon([2.0, 5.0])["mean"].round(2).tolist()
    [0.05, 0.05]
    """

    def __init__(self, regression: Fit, knots: np.ndarray) -> None:
        self.regression, self.knots = regression, knots

    def discount(
        self,
        grid: Any = None,
        *,
        levels: Iterable[float] = LEVELS,
        simultaneous: float | None = None,
    ) -> pd.DataFrame:
        """The discount function δ(t): the present value of 1 paid in t years."""
        return self._curves("discount", grid, levels, simultaneous)

    def zero_coupon(
        self,
        grid: Any = None,
        *,
        levels: Iterable[float] = LEVELS,
        simultaneous: float | None = None,
    ) -> pd.DataFrame:
        """The zero-coupon yield -log δ(t) / t, which at t = 0 is the short rate."""
        return self._curves("zero", grid, levels, simultaneous)

    def forward(
        self,
        grid: Any = None,
        *,
        levels: Iterable[float] = LEVELS,
        simultaneous: float | None = None,
    ) -> pd.DataFrame:
        """The instantaneous forward rate -δ'(t) / δ(t)."""
        return self._curves("forward", grid, levels, simultaneous)

    def _curves(
        self, kind: str, grid: Any, levels: Iterable[float], simultaneous: float | None
    ) -> pd.DataFrame:
        fit, levels = self.regression, check_levels(levels)
        times = grid_points(POINTS if grid is None else grid, 0, self.knots[-1])
        x, tables, negative = basis(times, self.knots), {}, []
        for j, day in enumerate(fit._design.labels):
            beta = fit._equation_draws(j)[0]
            parts = stretches(len(times), beta.shape[1])
            counts = np.concatenate([(x[part] @ beta <= -1).sum(axis=1) for part in parts])
            if counts.any():
                first = times[counts > 0].min()
                negative.append(f"{day} from {first:.4g} years, in up to {counts.max():,} draws")
            defined = (counts == 0) | (kind == "discount")
            if not defined.any():
                raise DataError(
                    f"On {day} the discount function is not positive in some draws at every "
                    "maturity asked for, so there is no rate. Ask for shorter maturities, or use "
                    "fewer basis functions."
                )
            table = self._day(kind, beta, times[defined], levels, simultaneous)
            tables[day] = (
                table.set_axis(np.flatnonzero(defined)).reindex(range(len(times))).set_axis(times)
            )
        if negative:
            _warn(
                f"The discount function is not positive ({_listed(negative)}), so rates there are "
                "undefined and shown as NaN. Use fewer basis functions, or shorter maturities.",
                SamplingWarning,
            )
        return pd.concat(tables, names=["day", "maturity"])

    def _day(
        self,
        kind: str,
        beta: np.ndarray,
        times: np.ndarray,
        levels: Iterable[float],
        simultaneous: float | None,
    ) -> pd.DataFrame:
        x, slopes = basis(times, self.knots), basis(times, self.knots, derivative=True)

        def values(part: slice) -> Any:
            change, t = x[part] @ beta, times[part, None]
            if kind == "discount":
                return 1 + change
            if kind == "forward":
                return -(slopes[part] @ beta) / (1 + change)
            return np.where(t > 0, -np.log1p(change) / np.where(t > 0, t, 1), -beta[-1])

        return bands(values, np.full(len(times), np.inf), self.regression, levels, simultaneous)

    def __repr__(self) -> str:
        return f"<BondFit with {len(self.knots) + 1} basis functions: {self.regression!r}>"

    def __str__(self) -> str:
        return str(self.regression)


def _years(name: str, values: Any) -> np.ndarray:
    try:
        array = np.atleast_1d(values)
    except ValueError:  # ragged
        array = np.zeros(0)
    if array.dtype.kind not in "iuf" or array.ndim != 1 or not array.size:
        raise DataError(f"{name} must be a sequence of numbers of years.")
    if not np.isfinite(array).all():
        raise DataError(f"{name} must be finite. Remove what is missing or infinite.")
    return array.astype(np.float64)


def _checked_knots(knots: Any) -> np.ndarray:
    checked = _years("knots", knots)
    if len(checked) < 2 or checked[0] != 0 or (np.diff(checked) <= 0).any():
        raise SpecificationError(
            f"knots must start at 0 and rise to the longest maturity, as in [0, 2, 10, 30], not "
            f"{checked.tolist()}."
        )
    return checked
