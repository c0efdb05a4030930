import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline, CubicSpline

import jaxsur
from jaxsur import DataError, MissingDataWarning, SamplingWarning
from jaxsur.term_structure import BondRegression, basis, quantile_knots

KNOTS = np.array([0, 1.5, 4, 11])
DAYS = (0.0, 0.25)
# One spline a day, with δ(0) = 1.
TRUTH = [CubicSpline(KNOTS, np.exp(-rate * KNOTS), bc_type="natural") for rate in (0.03, 0.04)]


def market(seed=0, sd=0.2):
    """Forty bonds on two days; some pay a coupon on the second day itself."""
    rng, prices, flows = np.random.default_rng(seed), [], []
    for bond in range(40):
        paid = np.arange(1 + bond / 4, -1, -1)
        amounts = 2 + bond % 5 + 100.0 * (paid == paid[0])
        flows += [(f"b{bond}", t, amount) for t, amount in zip(paid, amounts, strict=True)]
        errors = sd * rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]])
        for day, discount, error in zip(DAYS, TRUTH, errors, strict=True):
            value = amounts[paid > day] @ discount(paid[paid > day] - day)
            prices.append((f"b{bond}", day, value + error))
    return (
        pd.DataFrame(prices, columns=["bond", "date", "price"]),
        pd.DataFrame(flows, columns=["bond", "pay_date", "amount"]),
    )


def test_basis_has_two_continuous_derivatives():
    h = 1e-6
    for j, knot in enumerate(KNOTS[1:-1], 1):
        times = [knot - h, knot, knot + h]
        value, slope = basis(times, KNOTS), basis(times, KNOTS, derivative=True)
        np.testing.assert_allclose(np.diff(value, axis=0) / h, slope[[1, 1]], atol=1e-5)
        np.testing.assert_allclose(np.diff(slope, axis=0) / h, np.eye(5)[[j, j]], atol=1e-5)


def test_basis_spans_the_cubic_splines_that_vanish_at_zero():
    t = np.linspace(0, 11, 60)
    splines = BSpline(np.r_[0, 0, 0, KNOTS, 11, 11, 11], np.eye(6)[:, 1:], 3)
    change, _, rank, _ = np.linalg.lstsq(basis(t, KNOTS), splines(t))
    assert rank == len(change) == 5
    np.testing.assert_allclose(basis(t, KNOTS) @ change, splines(t), atol=1e-11)
    np.testing.assert_allclose(basis(t, KNOTS, derivative=True) @ change, splines(t, 1), atol=1e-11)


def test_knots_are_quantiles_of_distinct_maturities():
    np.testing.assert_allclose(quantile_knots(np.arange(1, 26)), [0, 9, 17, 25])
    np.testing.assert_allclose(quantile_knots([1] * 20 + [2, 3, 4, 5], 4), [0, 3, 5])


def test_the_regression_recovers_prices_that_have_no_error():
    design = BondRegression(*market(sd=1e-5), knots=KNOTS).model._design
    assert design.labels == ("0", "0.25")
    t = np.linspace(0, 11, 12)
    for x, y, discount in zip(design.xs, design.y.T, TRUTH, strict=True):
        beta = np.linalg.lstsq(x, y)[0]
        np.testing.assert_allclose(1 + basis(t, KNOTS) @ beta, discount(t), atol=1e-6)


def test_dates_clean_prices_split_payments_and_order_do_not_matter():
    prices, flows = market()
    for table, name in ((prices, "date"), (flows, "pay_date")):
        table[name] = (table[name] * 364).round() / 365
    expected = BondRegression(prices, flows).model._design

    def dates(years):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta((years * 365).round(), unit="D")

    interest = np.linspace(0, 3, len(prices))
    prices = prices.assign(date=dates(prices["date"]), price=prices["price"] - interest, a=interest)
    flows = flows.assign(pay_date=dates(flows["pay_date"]).astype(str))
    flows = pd.concat([flows.assign(amount=flows["amount"] * share) for share in (0.25, 0.75)])
    design = BondRegression(prices[::-1], flows[::-1], accrued="a").model._design
    assert design.labels == ("2020-01-01", "2020-04-01")
    np.testing.assert_allclose(design.y, expected.y)
    np.testing.assert_allclose(design.xs, expected.xs, atol=1e-9)


@pytest.mark.slow
def test_bands_cover_known_curves():
    t, trials, errors, covered = np.array([0, 1, 3, 6, 10.0]), 40, [], []
    truths = {
        "discount": [d(t[1:]) for d in TRUTH],
        "zero_coupon": [np.r_[-d(0, 1), -np.log(d(t[1:])) / t[1:]] for d in TRUTH],
        "forward": [-d(t, 1) / d(t) for d in TRUTH],
    }
    for seed in range(trials):
        fit = BondRegression(*market(seed), knots=KNOTS).fit(2000, seed=seed, progress=False)
        tables = [getattr(fit, name)(t[-len(v[0]) :]) for name, v in truths.items()]
        table, truth = pd.concat(tables), np.concatenate([np.ravel(v) for v in truths.values()])
        errors.append(((table["mean"] - truth) / table["sd"]).to_numpy())
        covered.append(((table["q2.5"] < truth) & (truth < table["q97.5"])).mean())
    squares = np.square(errors).mean(axis=1)
    assert abs(np.mean(errors, axis=0)).max() < 4 / np.sqrt(trials)
    assert abs(squares.mean() - 1) < 3 * squares.std() / np.sqrt(trials)
    assert abs(np.mean(covered) - 0.95) < 3 * np.std(covered) / np.sqrt(trials)


@pytest.mark.slow
def test_a_selected_basis_finds_the_curve():
    fit = BondRegression(*market(), size=10, sparse=True).fit(8000, seed=0, progress=False)
    t = np.array([1, 3, 6, 10.0])
    table = fit.discount(t)
    assert (abs(table["mean"] - np.ravel([d(t) for d in TRUTH])) < 4 * table["sd"]).all()
    assert table["sd"].max() < 0.002
    included = (fit.regression.draws["beta"] != 0).mean(axis=0).reshape(2, 10)
    assert (included[:, -1] == 1).all()
    assert included.min() < 0.9
    line = fit.regression.curve("0.25", "f10", [1], centre=0)["mean"].item()
    assert line == pytest.approx(-fit.forward([0])["mean"].iloc[1])


def test_a_negative_discount_function_gives_no_quiet_rate():
    prices, flows = market()
    late = prices["bond"].str[1:].astype(int) >= 36
    prices.loc[late, "price"] = 1.0
    fit = BondRegression(prices, flows, knots=KNOTS).fit(2000, seed=0, progress=False)
    with pytest.warns(SamplingWarning, match="not positive .0 from 11 years"):
        assert fit.discount([2, 11]).notna().all(axis=None)
    with pytest.warns(SamplingWarning, match="not positive"):
        table = fit.forward([11, 2], simultaneous=0.9)
    assert table.isna().sum(axis=1).tolist() == [table.shape[1], 0] * 2
    with pytest.raises(DataError, match="no rate"):
        fit.zero_coupon([11])
    with pytest.raises(DataError, match="outside the knots"):
        fit.discount([12])


def test_absent_bonds_are_dropped_by_name_or_kept():
    prices, flows = market()
    prices = prices.drop(index=7).assign(w=lambda table: table["bond"].str.len())
    with pytest.warns(MissingDataWarning, match="'b3'"):
        assert "b3" not in BondRegression(prices, flows).model._design.index
    design = BondRegression(prices, flows, missing="impute", weights="w").model._design
    assert design.counts.tolist() == [40, 39]
    assert design.weights.tolist() == [len(name) for name in design.index]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p, f: (p, f[f["bond"] != "b5"]), {}, "no later cash flow: 'b5'"),
        (lambda p, f: (pd.concat([p, p[:1]]), f), {}, "'b0' has a second price"),
        (lambda p, f: (p, pd.concat([f, f[:1]])), {}, "repeats a payment"),
        (lambda p, f: (p.assign(price=0), f), {}, "not positive"),
        (lambda p, f: (p, f.assign(amount=np.nan)), {}, "missing or negative"),
        (lambda p, f: (p, f.assign(pay_date=f["pay_date"] * 365)), {}, "must be years"),
        (lambda p, f: (p[::2].assign(date="2020-01-01"), f), {}, "dates and the other"),
        (lambda p, f: (p.assign(date="01/02/2020"), f), {}, "not a date"),
        (lambda p, f: (p, f), {"size": 41}, "distinct maturities"),
        (lambda p, f: (p, f), {"size": 40}, "more bonds"),
        (lambda p, f: (p, f), {"knots": [0, 5]}, "'b39' matures"),
        (lambda p, f: (p, f), {"knots": [1, 20]}, "start at 0"),
        (lambda p, f: (p, f), {"knots": KNOTS, "size": 5}, "not both"),
        (lambda p, f: (p, f), {"accrued": "interest"}, "no column 'interest'"),
        (lambda p, f: (p, f), {"noise": jaxsur.noise.VAR()}, "cannot be serial"),
        (lambda p, f: (p, f), {"sparse": True, "missing": "impute"}, "every day"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(jaxsur.JaxsurError, match=message):
        BondRegression(*change(*market()), **options)


def test_prices_in_other_units_warn():
    prices, flows = market()
    with pytest.warns(jaxsur.JaxsurWarning, match="same face value"):
        BondRegression(prices.assign(price=prices["price"] / 100), flows)
