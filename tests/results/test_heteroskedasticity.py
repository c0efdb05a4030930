import re

import numpy as np
import pandas as pd
import pytest

import jaxsur
from jaxsur.results.heteroskedasticity import strongest


def table(seed, n=300, power=0.0, heavy=False):
    rng = np.random.default_rng(seed)
    x, z, v = rng.normal(size=(3, n))
    u = (rng.standard_t(4, n) if heavy else rng.normal(size=n)) * np.exp(power * x)
    x = np.exp(x) if heavy else x
    p = 2 * z + v + 0.3 * u
    return pd.DataFrame({"x": x, "z": z, "p": p, "y": x + u, "q": x + p + u})


def test_a_fit_notes_it_wherever_it_is_shown(tmp_path):
    from statsmodels.formula.api import ols

    data = table(0, 1000, 0.6)
    fit = jaxsur.SUR("y ~ x", data).fit(1000, seed=0)
    assert not fit.warnings
    assert "_misfits" not in vars(fit)
    peer = ols("y ~ x", data).fit()
    ratio = float(re.search(r"y\[x\] is ([\d.]+) times", str(fit))[1])
    assert ratio == pytest.approx(peer.HC2_se["x"] / peer.bse["x"], abs=0.051)
    fit.save(tmp_path / "fit.nc")
    fit.report(tmp_path / "fit.html")
    views = fit._repr_html_(), (tmp_path / "fit.html").read_text("utf-8")
    for view in (str(fit), str(jaxsur.load(tmp_path / "fit.nc")), *views):
        assert "model.bootstrap()" in view
    assert "heteroskedastic" not in str(jaxsur.SUR("y ~ x", table(0, 1000)).fit(1000, seed=0))


def test_it_is_seen_through_instruments_and_cured_by_weights():
    data = table(1, 30_000, 0.6)
    assert strongest(jaxsur.SEM("q ~ x + [p ~ z]", data))[0] == "q[x]"
    assert strongest(jaxsur.SUR("y ~ x", data, weights=np.exp(-1.2 * data.x))) is None
    assert strongest(jaxsur.SUR("y ~ x", table(1, 30_000, 0.1))) is None  # certain, but slight


def test_rows_that_effects_or_dummies_fit_are_no_evidence():
    data = table(2, 2000)
    data["g"] = np.where(data.index < 1000, -data.index, data.index // 2)
    data["spike"] = 1.0 * (data.index == 1500)
    assert strongest(jaxsur.SUR("y ~ x + spike", data)) is None
    assert strongest(jaxsur.SUR("y ~ x", data, absorb="g")) is None


@pytest.mark.slow
@pytest.mark.parametrize("heavy", [False, True])
def test_false_alarms_are_rare(heavy):
    tables = (table(seed, (50, 200)[seed % 2], heavy=heavy) for seed in range(300))
    assert sum(bool(strongest(jaxsur.SUR("y ~ x + z", each))) for each in tables) <= 6
