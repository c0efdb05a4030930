"""Time stamps: order, duplicates and gaps."""

import numpy as np
import pandas as pd
import pytest

import jaxsur
from jaxsur.spec import build
from jaxsur.spec.future import _following
from jaxsur.spec.new_data import read_rows
from jaxsur.spec.series import periods, require_consecutive

VALUES = np.random.default_rng(0).normal(size=(30, 2))
STAMPS = {
    "years": np.arange(1990, 2020),
    "decimal years": (1990 + np.arange(30) / 12).round(3),
    "month ends": pd.date_range("1999-11-30", periods=30, freq="ME"),
    "business month ends": pd.date_range("1999-11-30", periods=30, freq="BME"),
    "quarters": pd.period_range("1990Q1", periods=30, freq="Q"),
    "quarters as text": pd.period_range("1990Q1", periods=30, freq="Q").astype(str),
    "months as text": [f"{1990 + k // 12}M{k % 12 + 1}" for k in range(30)],
    "days as text": pd.date_range("2020-02-20", periods=30).astype(str),
    "weekdays": pd.bdate_range("2020-01-01", periods=30),
    "weeks": pd.date_range("2020-01-03", periods=30, freq="W-FRI"),
    "hours": pd.date_range("2020-03-28 12:00", periods=30, freq="h", tz="Europe/Paris"),
}


def table(stamps):
    return pd.DataFrame({"y": VALUES[:, 0], "x": VALUES[:, 1], "t": stamps})


@pytest.mark.parametrize("kind", STAMPS)
def test_any_order_is_sorted_and_gaps_are_counted(kind):
    present = np.delete(np.arange(30), [4, *range(10, 23)])
    data = table(STAMPS[kind]).assign(w=np.arange(1.0, 31)).iloc[present]
    data = data.sample(frac=1, random_state=0)
    design = jaxsur.SUR("y ~ x", data, time="t", weights=data["w"].to_numpy())._design
    assert periods(design).tolist() == present.tolist() == (design.weights - 1).tolist()
    assert design.y[:, 0].tolist() == VALUES[present, 0].tolist()
    with pytest.raises(jaxsur.DataError, match=r"between .* \(2 gaps"):
        require_consecutive(design, "VAR errors")


@pytest.mark.filterwarnings("ignore::jaxsur.MissingDataWarning")
@pytest.mark.parametrize("labels", [range(30), [f"row {k}" for k in range(30)]])
def test_a_dropped_row_is_a_gap_unless_it_is_at_an_end(labels):
    data = table(0).set_axis(labels)
    data.iloc[[0, 29], 0] = np.nan
    require_consecutive(build.from_formulas("y ~ x", data), "VAR errors")
    data.iloc[7, 1] = np.nan
    with pytest.raises(jaxsur.DataError, match=f"between {labels[6]} and {labels[8]}"):
        require_consecutive(build.from_formulas("y ~ x", data), "VAR errors")


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([1, 0, *range(2, 30)], "0 follows 1"),
        ([*range(29), 5], "5 labels more than one row"),
        ([*range(29), 29.5], "unevenly spaced"),
    ],
)
def test_bad_labels_are_named(labels, message):
    with pytest.raises(jaxsur.DataError, match=message):
        periods(build.from_formulas("y ~ x", table(0).set_axis(labels)))


def test_a_time_column_must_be_readable_and_lags_never_cross_its_gaps():
    with pytest.raises(jaxsur.DataError, match="not clear"):
        jaxsur.SUR("y ~ x", table([f"{k + 1}/1/1990" for k in range(30)]), time="t")
    with pytest.raises(jaxsur.DataError, match="between 1993 and 1995"):
        jaxsur.SUR("y ~ lag(x)", table(STAMPS["years"]).drop(4), time="t")


MONTHS = pd.date_range("2010-01-01", periods=30, freq="MS")
SERIES = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["y", "x"])
DATED = {
    "index": SERIES.set_axis(MONTHS),
    "periods": SERIES.set_axis(MONTHS.to_period()),
    "named years": SERIES.set_axis(pd.RangeIndex(1990, 2020, name="year")),
    "dates": SERIES.assign(when=MONTHS),
    "text": SERIES.assign(when=MONTHS.strftime("%Y-%m-%d")),
    "quarters": SERIES.assign(q=pd.period_range("1990Q1", periods=30, freq="Q").astype(str)),
    "day first": SERIES.assign(Date=MONTHS.shift(14, "D").strftime("%d/%m/%Y")),
    "codes": SERIES.assign(date=MONTHS.strftime("%Y%m").astype(int)),
    "any name": SERIES.assign(Anos=range(1990, 2020)),
    "spreadsheet": SERIES.assign(m=MONTHS.strftime("%b-%y")),
    "quarter first": SERIES.assign(p=[f"Q{n % 4 + 1} {2000 + n // 4}" for n in range(30)]),
    "fiscal": SERIES.assign(p=[f"{n}/{n % 100 + 1}" for n in range(1950, 1980)]),
    "categories": SERIES.assign(d=pd.Categorical(MONTHS.strftime("%Y-%m-%d"))),
    "index of codes": SERIES.set_axis(MONTHS.strftime("%Y%m").astype(int)),
    "years of months": SERIES.assign(year=MONTHS.year, month=MONTHS.month),
}
lagging = pytest.mark.filterwarnings("ignore::jaxsur.MissingDataWarning")


@lagging
@pytest.mark.parametrize("kind", DATED)
def test_a_lag_is_refused_where_the_newest_row_comes_first(kind):
    data = DATED[kind]
    design = build.from_formulas("y ~ lag(x)", data)
    assert design.cautions == ()
    backwards = data[::-1].assign(t=range(30))
    for model in (jaxsur.SUR, jaxsur.SEM):
        with pytest.raises(jaxsur.DataError, match=r"newest comes first\. Sort"):
            model("y ~ lag(x)", backwards)
    with pytest.raises(jaxsur.DataError, match=r"new data .* newest comes first"):
        read_rows(design, backwards)
    assert build.from_formulas("y ~ x", backwards).cautions == ()


@lagging
def test_the_remedy_for_rows_that_run_backwards_works():
    backwards = DATED["codes"][::-1]
    with pytest.raises(jaxsur.DataError, match=r"time='date' \(--time date\)"):
        build.from_formulas("y ~ lag(x)", backwards)
    design = build.from_formulas("y ~ lag(x)", backwards, time="date")
    np.testing.assert_array_equal(design.xs[0][:, 1], SERIES.x[:-1])


@lagging
def test_an_order_that_may_be_meant_draws_a_warning():
    data = DATED["dates"]
    with pytest.warns(jaxsur.JaxsurWarning, match="newest comes first"):
        build.from_formulas("y ~ lag(x, -1)", data[::-1])
    with pytest.warns(jaxsur.JaxsurWarning, match="not in the order of time.*from_panel"):
        build.from_formulas("y ~ lag(x)", pd.concat([data, data], ignore_index=True))
    with pytest.warns(jaxsur.JaxsurWarning, match="dynamics .* newest comes first"):
        jaxsur.SUR("y ~ x", data[::-1].reset_index(drop=True), noise=jaxsur.noise.VAR(1))
    falling = SERIES[::-1].assign(deaths_per_year=np.geomspace(2100, 1800, 30), **{"10 Yr": 5})
    assert build.from_formulas("y ~ lag(x)", falling).cautions == ()


@lagging
def test_the_categories_of_a_panel_must_run_oldest_first():
    years = pd.Categorical(np.tile(range(2000, 2015), 2), range(2014, 1999, -1))
    data = SERIES.assign(year=years, firm=np.repeat(["a", "b"], 15))
    with pytest.raises(jaxsur.DataError, match="categories of 'year'"):
        build.from_panel("y ~ lag(x)", data, entity="firm", time="year")


@pytest.mark.parametrize(
    ("codes", "following"),
    [
        ([199010, 199011, 199012, 199101], [199102, 199103]),
        ([199009, 199010, 199011, 199012], [199101, 199102]),
        ([19903, 19904, 19911, 19912, 19913], [19914, 19921]),
        ([19901031, 19901130, 19901231], [19910131, 19910228]),
        ([1989, 1990, 1991], [1992, 1993]),
    ],
)
def test_whole_numbers_may_spell_dates(codes, following):
    design = build.from_formulas("y ~ x", SERIES[: len(codes)].assign(date=codes), time="date")
    assert periods(design).tolist() == list(range(len(codes)))
    assert _following(design.index, 2, False).tolist() == following
