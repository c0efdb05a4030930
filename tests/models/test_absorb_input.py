"""Panels and clusters that would otherwise give a wrong table quietly."""

import numpy as np
import pandas as pd
import pytest

import jaxsur


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(1000), 10)
    return pd.DataFrame({"firm": firm, "year": year, "y": rng.normal(size=1000)}).assign(
        x=rng.normal(size=1000), z=rng.normal(size=1000)
    )


@pytest.mark.parametrize(("stray", "message"), [("f1 ", "spaces"), (" ", "blank")])
def test_levels_that_differ_in_spaces_are_refused(panel, stray, message):
    panel["name"] = "f" + panel["firm"].astype(str)
    panel.loc[3, "name"] = stray
    with pytest.raises(jaxsur.DataError, match=message):
        jaxsur.SUR("y ~ x", panel, absorb="name")


@pytest.mark.parametrize("order", [["firm", "year"], ["year", "firm"]])
def test_a_lagged_response_in_a_short_panel_warns(panel, order):
    panel["before"] = panel.groupby("firm")["y"].shift()
    with pytest.warns(jaxsur.JaxsurWarning, match="'before' is a lag.*Nickell"):
        jaxsur.SUR("y ~ x + before", panel.dropna().sort_values(order), absorb="firm")


def test_clustered_errors_warn_of_one_treated_cluster(panel):
    panel["treated"] = 1.0 * ((panel["firm"] == 0) & (panel["year"] > 4))
    model = jaxsur.SUR("y ~ treated", panel, absorb=["firm", "year"])
    with pytest.warns(jaxsur.JaxsurWarning, match=r"A few clusters decide y\[treated\]"):
        assert "A few clusters" in repr(model.classical(cluster="firm"))


def test_robust_errors_warn_of_weak_instruments(panel):
    with pytest.warns(jaxsur.JaxsurWarning, match="weak.*anderson_rubin"):
        jaxsur.SEM("y ~ [x ~ z]", panel).classical(covariance="robust")


def test_a_printed_fit_mentions_dependence_within_levels(panel):
    slopes = np.random.default_rng(1).normal(size=100)[panel["firm"]]
    assert not jaxsur.SUR("y ~ x", panel, absorb="firm").fit(seed=0)._misfits
    fit = jaxsur.SUR("I(y + s * x) ~ x", panel.assign(s=slopes), absorb="firm").fit(seed=0)
    assert "bootstrap(cluster='firm')" in str(fit)


@pytest.mark.slow
def test_a_printed_fit_mentions_random_effects_that_move_with_a_regressor(panel):
    effects = np.random.default_rng(1).normal(size=100)[panel["firm"]]
    panel["y"] += effects
    assert not jaxsur.SUR("y ~ x", panel, groups="firm").fit(seed=0)._misfits
    panel["x"] += effects
    assert "Use absorb=" in str(jaxsur.SUR("y ~ x", panel, groups="firm").fit(seed=0))
