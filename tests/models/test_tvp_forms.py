"""Each form of a time-varying model, from the data to the comparison with static fits."""

import numpy as np
import pandas as pd
import pytest
from oracles import Z_LIMIT, assert_matches, fit_moments
from samplers.mcmc.test_tvp import PRIOR, quadrature, series, small

import jaxsur
from jaxsur import TVP, priors
from jaxsur.cli import main

FIXED = {"mean": 0.5, "covariance": 4, "df": 8, "scale": 6}


@pytest.mark.parametrize("frequency", ["MS", "ME", "QS", "QE", "YE", "W", "B", "D", "h"])
@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_absent_dates_are_labelled(frequency, zone):
    dates = pd.date_range("2001-03-19", periods=14, freq=frequency, tz=zone)
    data = series()
    model = TVP("y ~ x", data.assign(year=dates[data.index]), time="year")
    assert list(model._times) == list(dates)


@pytest.mark.parametrize("kind", ["period", "text", "date", "quarter"])
def test_absent_times_of_other_kinds_are_labelled(kind):
    quarters = pd.period_range("2001Q1", periods=14, freq="Q")
    dates = quarters.to_timestamp()
    stamps, expected = {
        "period": (quarters, quarters),
        "text": (dates.strftime("%Y-%m-%d"), dates),
        "date": (dates.date, dates),
        "quarter": (quarters.astype(str), quarters),
    }[kind]
    data = series()
    model = TVP("y ~ x", data.assign(year=stamps[data.index]), time="year")
    assert list(model._times) == list(expected)


def test_a_shared_diagonal_has_one_variance_for_each_term():
    data = series().assign(w=lambda table: table["y"] ** 2)
    model = TVP(["y ~ x", "w ~ x"], data, time="year", pooled=True, deviation="shared_diagonal")
    block = model._space.priors["deviation"]
    variances = block.covariance(np.array([[2.0], [3.0]]))[..., 0]
    assert block.size == 2
    np.testing.assert_allclose(variances, np.kron(np.eye(2), np.diag(np.diag(variances)[:2])))


@pytest.mark.slow
def test_against_a_static_model():
    data = series()
    static = jaxsur.SUR(["y ~ 0 + x"], data, time="year", prior=priors.Normal(**FIXED)).fit(seed=0)
    held = small(data, constant="x", prior=priors.Drifting(**FIXED)).fit(seed=1, method="gibbs")
    assert_matches(held, fit_moments(static, static.summary().index), static.summary().index)
    assert not np.ptp(held.draws["states"], axis=1).any()
    factor = jaxsur.partial_bayes_factor(held, static, 9)
    assert abs(factor.value) < Z_LIMIT * factor.mcse < 0.05

    fits = {"static": static, "drifting": small(data, prior=PRIOR).fit(seed=2, method="gibbs")}
    row = jaxsur.compare(fits, "partial", training=9).loc["drifting"]
    assert abs(row["partial"] - quadrature(data)[0] + quadrature(data[:9])[0]) < Z_LIMIT * row.mcse
    table = jaxsur.compare({"static": static, "held": held}, "dic")
    assert abs(table["difference"]).max() < Z_LIMIT * np.hypot(*table["mcse"])


@pytest.mark.slow
def test_weights_and_chains_agree_with_loadings_and_full_deviations():
    rng = np.random.default_rng(0)
    dates = pd.date_range("2001-01-01", periods=25, freq="MS")
    data = pd.DataFrame(rng.normal(1, 1, (25, 2)), dates, ["x", "z"])
    beta = 0.3 * rng.normal(size=(25, 1)).cumsum(0) * [1, 2] + 0.5 * rng.normal(size=(25, 1))
    data[["a", "b"]] = data * beta + rng.normal(size=(25, 2))
    model = TVP(
        ["a ~ 0 + x", "b ~ 0 + z"],
        data[:23].drop(dates[4]),
        loadings=pd.DataFrame({"common": [2, 1]}, ["b[z]", "a[x]"]),
        deviation="full",
        errors="diagonal",
    )
    fit, chains = model.fit(20_000, seed=1), model.fit(20_000, seed=2, method="gibbs")
    assert fit.method == "dmc"
    names = fit.summary().index
    assert_matches(chains, fit_moments(fit, names), names)
    assert list(fit.states().index) == [(date, "common") for date in dates[:23]]
    np.testing.assert_allclose(fit.draws["beta"], fit.draws["states"][:, -1] * [1, 2])
    assert np.isfinite(fit.forecast(2, data[23:]).log_density(data[23:][["a", "b"]]))


@pytest.mark.slow
def test_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("JAXSUR_NO_CACHE", "1")
    series().to_csv(path := tmp_path / "data.csv", index=False)
    options = ["--model", "tvp", "--time", "year", "--method", "gibbs", "--seed", "0"]
    assert main(["fit", str(path), "-e", "y ~ 0 + x", *options]) == 0
    out = capsys.readouterr().out
    assert "drift[y[x]]" in out
    assert "1 over 14 periods, random walk" in out
