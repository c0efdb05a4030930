"""Vector autoregressions from specs, in files and in `fit_many`."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxsur
from jaxsur import priors
from jaxsur.errors import SpecificationError

pytestmark = pytest.mark.filterwarnings("ignore::jaxsur.errors.SamplingWarning")
DATA = jaxsur.datasets.load("us_quarterly")
SERIES = {"gdp": "100 * log(realgdp)", "rate": "tbilrate"}
SPEC = {"variables": SERIES, "lags": 2, "time": "quarter"}
QUARTERS = pd.PeriodIndex(DATA.quarter, freq="Q")


def model(data=DATA, **options):
    return jaxsur.BVAR(data=data, **SPEC | options)


def restored(fit, folder, **options):
    fit.save(folder / "fit.nc")
    again = jaxsur.load(folder / "fit.nc", **options)
    assert str(again) == str(fit)
    assert again.forecast(2).summary().equals(fit.forecast(2).summary())
    assert str(again.stability()) == str(fit.stability())
    return again


def test_a_spec_gives_every_option():
    options = {
        "exogenous": ["log(pop)"],
        "block_exogenous": "gdp",
        "stationary": True,
        "volatility": ["1980Q2"],
        "restrictions": ["rate[lag(tbilrate, 2)] = 0"],
    }
    arguments = {"own_lag": {"rate": 0.9}, "unit_root": False, "tightness": 0.3, "level": [790, 3]}
    built = jaxsur.from_spec(SPEC | options | {"prior": {"type": "minnesota", **arguments}}, DATA)
    assert str(built) == str(model(prior=priors.Minnesota(**arguments), **options))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lags": None}, "needs 'lags'"),
        ({"lags": "2"}, "lags"),
        ({"variables": SERIES | {"lags": 2}}, r"'lags' is under \[variables\]"),
        ({"variables": {"a": 1}}, "must be text"),
        ({"variables": ["cpi"] * 2001}, "at most 2,000"),
        ({"variables": ["cpi.diff()"]}, "not allowed"),
        ({"exogenous": ["pop.diff()"]}, "not allowed"),
        ({"equations": ["cpi ~ m1"]}, "takes no 'equations'"),
        ({"noise": "t"}, "not bvar"),
        ({"entity": "m1"}, "takes no 'entity'"),
        ({"volatility": datetime.date(1980, 4, 1)}, "quotes round a date"),
    ],
)
def test_a_bad_spec_is_refused(change, message):
    with pytest.raises(SpecificationError, match=message):
        jaxsur.from_spec(SPEC | change, DATA)


def test_a_large_system_is_within_a_specs_limits():
    walks = np.exp(np.random.default_rng(0).normal(size=(300, 20)).cumsum(axis=0) / 50)
    data = pd.DataFrame(walks).add_prefix("industrial_production_")
    spec = {"variables": [f"100 * log({name})" for name in data], "lags": 12}
    assert len(jaxsur.from_spec(spec, data).coefficient_names) == 20 * 241


@pytest.mark.parametrize("given", [SERIES.copy, lambda: iter(SERIES.values())])
def test_labels_and_iterators_are_saved(given, tmp_path):
    options = {"lags": 2, "time": "quarter", "prior": priors.Jeffreys()}
    restored(jaxsur.BVAR(given(), DATA, **options).fit(500, seed=0), tmp_path)
    restored(jaxsur.BVAR(variables=given(), data=DATA, **options).fit(500, seed=0), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("times", [DATA.quarter, QUARTERS, QUARTERS.to_timestamp()])
def test_a_saved_fit_keeps_its_dates_and_its_prior(times, tmp_path):
    prior = priors.Minnesota(
        tightness=0.3, sum_of_coefficients=False, unit_root=1, own_lag={"rate": 0.9}
    )
    built = model(DATA.assign(quarter=times), volatility=iter([times[85]]), prior=prior)
    again = restored(built.fit(500, seed=0), tmp_path)
    assert str(again.model) == str(built)
    assert again.model._prior == prior


@pytest.mark.slow
def test_a_custom_prior_is_not_needed_to_forecast(tmp_path):
    prior = priors.Custom(lambda p: -(p["rate[Intercept]"] ** 2) / 8)
    restored(model(prior=prior).fit(500, seed=0), tmp_path)


@pytest.mark.slow
def test_many_give_the_answers_of_single_fits():
    models = [model(DATA[:150]), model(DATA[53:]), model(prior=priors.Jeffreys())]
    for seed, fit in enumerate(jaxsur.fit_many(models, 500, seed=range(3))):
        alone = models[seed].fit(500, seed=seed)
        pd.testing.assert_frame_equal(fit.summary(), alone.summary(), rtol=1e-6)
