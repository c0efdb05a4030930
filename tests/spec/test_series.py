"""Time stamps: order, duplicates and gaps."""

import numpy as np
import pandas as pd
import pytest

import jaxsur
from jaxsur.spec import build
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
