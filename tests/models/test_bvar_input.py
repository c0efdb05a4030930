"""What a vector autoregression makes of its input. Nothing here samples."""

import re

import numpy as np
import pandas as pd
import pytest

from jaxsur import BVAR, SUR, DataError, MissingDataWarning, SpecificationError, datasets, priors

WALKS = 50 + np.random.default_rng(0).normal(size=(60, 3)).cumsum(axis=0)
DATA = pd.DataFrame(WALKS, columns=["a", "b", "c"]).assign(
    when=pd.period_range("2008Q1", periods=60, freq="Q"), trend=np.arange(60.0)
)


def model(variables=("a", "b"), data=DATA, **options):
    return BVAR(variables, data, **{"lags": 2, "time": "when"} | options)


def test_terms_go_lag_by_lag_and_hold_the_earlier_rows():
    var = model(["a", "log(b)", "100 * log(c)"], exogenous="trend")
    assert var.labels == ("a", "log(b)", "I(100 * log(c))")
    assert var.coefficient_names[:3] == ("a[Intercept]", "a[lag(a, 1)]", "a[lag(log(b), 1)]")
    y = np.column_stack([WALKS[:, 0], np.log(WALKS[:, 1]), 100 * np.log(WALKS[:, 2])])
    expected = np.column_stack([np.ones(58), y[1:-1], y[:-2], DATA["trend"][2:]])
    np.testing.assert_allclose(var._design.xs[0], expected)
    np.testing.assert_allclose(var._design.y, y[2:])


def test_time_sorts_the_rows_and_a_mapping_labels_the_series():
    shuffled = model({"first": "a", "second": "b"}, DATA.sample(frac=1, random_state=0))
    assert shuffled.labels == ("first", "second")
    np.testing.assert_array_equal(shuffled._design.xs[0], model()._design.xs[0])


def test_missing_first_values_shorten_the_sample():
    with pytest.warns(MissingDataWarning, match="Dropped 1 of 58"):
        assert len(model(data=DATA.assign(b=DATA["b"].diff()))._design.y) == 57


def test_block_exogeneity_is_a_list_of_zeros():
    assert model(block_exogenous="a").restrictions == ("a[lag(b, 1)] = 0", "a[lag(b, 2)] = 0")


@pytest.mark.filterwarnings("ignore::jaxsur.MissingDataWarning")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA.drop(index=20)}, "consecutive periods"),
        ({"data": DATA.drop(index=1)}, "consecutive periods"),
        ({"data": DATA.assign(a=DATA["a"].mask(DATA.index == 20))}, "consecutive periods"),
        ({"data": DATA.set_index("when").iloc[::-1], "time": None}, "order|newest"),
        ({"data": DATA.iloc[::-1].reset_index(drop=True), "time": None}, "order|newest"),
        ({"data": pd.concat([DATA, DATA.tail(1)])}, "more than one row"),
        ({"data": DATA.head(6)}, "too few rows for 2 lags"),
        ({"data": DATA.assign(b=3.0)}, "'b' is constant"),
        ({"data": DATA.assign(b=1 - 2 * DATA["a"])}, "'a', 'b' are duplicates or collinear"),
        ({"data": DATA.assign(b=DATA["a"].shift())}, "collinear"),
        ({"variables": ["a", "b", "a + b"]}, "collinear"),
        ({"variables": ["a", "trend"]}, "'trend' follows exactly from its own lags"),
        ({"data": DATA.assign(one=1.0), "exogenous": "one"}, "'one' is constant"),
    ],
)
def test_bad_data_are_refused(options, message):
    with pytest.raises(DataError, match=message):
        model(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": ["a", "bb"]}, "bb"),
        ({"variables": ["a", "a"]}, "twice"),
        ({"variables": []}, "no variables"),
        ({"variables": "a ~ b"}, "is a formula"),
        ({"lags": 0}, "lags must be"),
        ({"exogenous": "lag(a, 4)"}, "which the model explains"),
        ({"exogenous": "trend - 1"}, "only add terms"),
        ({"block_exogenous": "z"}, "no variable 'z'"),
        ({"block_exogenous": ["a", "b"]}, "every variable"),
        ({"block_exogenous": "a", "restrictions": "a[lag(b, 1)] = 1"}, "contradicts"),
        ({"restrictions": "a[lag(b, 3)] = 0"}, r"lag\(b, 3\)"),
        ({"volatility": "2030Q1"}, "none of the rows"),
        ({"volatility": "2020"}, "covers 4 rows"),
        ({"volatility": "2020Q1", "prior": priors.Jeffreys()}, "needs priors.Minnesota"),
        ({"prior": priors.Minnesota(own_lag={"z": 0})}, "own_lag names 'z'"),
        ({"prior": priors.Minnesota(variances=[1, 2, 3])}, "3 values"),
        ({"stationary": "yes"}, "True or False"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(SpecificationError, match=message):
        model(**options)


LABELLED = {"gdp": "100 * log(a)", "rate": "b"}


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("lag(gdp, 2)", "lag(I(100 * log(a)), 2)"),
        ("lag(100*log(a), 1)", "lag(I(100 * log(a)), 1)"),
        ("lag(rate)", "lag(b, 1)"),
        ("lag(b)", "lag(b, 1)"),
    ],
)
def test_a_misspelt_lag_is_told_its_own_name(written, meant):
    with pytest.raises(SpecificationError, match=re.escape(f"Write {meant}.")):
        model(LABELLED, restrictions=f"rate[{written}] = 0")
    assert model(LABELLED, restrictions=f"rate[{meant}] = 0").restrictions


def test_a_lag_that_the_model_lacks_is_offered_no_other():
    with pytest.raises(SpecificationError, match="The model has 2 lags"):
        model(LABELLED, restrictions="rate[lag(b, 3)] = 0")
    options = {"exogenous": "lag(c)"}
    with pytest.raises(SpecificationError, match=re.escape("log(a)), 1), lag(b, 1), lag(c).")):
        model(LABELLED, restrictions="rate[lag(a, 1)] = 0", **options)
    assert model(LABELLED, restrictions="rate[lag(c)] = 0", **options).restrictions


def test_fewer_lags_are_suggested_only_if_some_would_do():
    with pytest.raises(DataError, match=r"Add rows\.$"):
        model(data=DATA.head(4))
    with pytest.raises(DataError, match=r"At least 7 .* or use fewer lags"):
        model(data=DATA.head(5))
    assert model(data=DATA.head(5), lags=1).lags == 1
    assert model(data=DATA.head(7)).lags == 2


@pytest.mark.parametrize(
    "options", [{"tightness": 0}, {"tightness": False}, {"unit_root": True}, {"decay": -1}]
)
def test_bad_hyperparameters_are_refused(options):
    with pytest.raises(SpecificationError, match=next(iter(options))):
        priors.Minnesota(**options)


def test_other_models_refuse_the_prior():
    with pytest.raises(SpecificationError, match="BVAR"):
        SUR("a ~ b", DATA, prior=priors.Minnesota())


def test_a_jump_is_named_unless_its_volatility_is_learned():
    data = DATA.assign(b=DATA["b"] - 20 * (DATA["when"] == "2020Q2"))
    assert not model()._cautions
    assert "volatility='2020Q2'" in model(data=data)._cautions[0]
    assert not any("jumps" in str(c) for c in model(data=data, volatility="2020Q2")._cautions)


def test_a_series_in_differences_is_told_of_own_lag():
    data = DATA.assign(b=np.random.default_rng(1).normal(size=60))
    assert "own_lag={'b': 0}" in model(data=data)._cautions[0].finding
    assert not model(data=data, prior=priors.Minnesota(own_lag={"b": 0}))._cautions


def test_series_that_move_as_one_warn():
    twin = DATA["a"] + 1e-3 * np.random.default_rng(1).normal(size=60)
    assert "'a', 'b' move almost as one" in model(data=DATA.assign(b=twin))._cautions[0].finding


def test_a_trend_from_zero_and_a_late_rise_in_volatility_get_notes():
    rising = DATA.assign(b=DATA["b"] - 50 + DATA["trend"])
    assert [each.name for each in model(data=rising)._cautions] == ["Prior level"]
    steps = np.random.default_rng(2).normal(size=60) * np.where(DATA.index < 44, 1, 4)
    assert "Volatility" in [
        each.name for each in model(data=DATA.assign(b=50 + steps.cumsum()))._cautions
    ]


@pytest.mark.parametrize("lags", [1, 4, 8])
def test_of_the_bundled_quarters_only_a_fall_like_that_of_2020_is_named(lags):
    data = datasets.load("us_quarterly")

    def jumps():
        var = BVAR(["log(realgdp)", "tbilrate"], data, lags=lags, time="quarter")
        return [each for each in var._cautions if isinstance(each, str)]

    assert not jumps()
    data.loc[190, "realgdp"] *= 0.91
    assert "'log(realgdp)' jumps" in jumps()[0]
