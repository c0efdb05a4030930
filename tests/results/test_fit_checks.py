import subprocess
import sys

import numpy as np
from results.summaries.test_results import make_fit
from runtime.test_health import autoregression, chain_fit

from jaxsur.results.checks import Check, listed
from jaxsur.results.fit import Fit


def test_chains_warn_exactly_when_the_summary_is_past_a_limit():
    """A slow drift under fast noise hides from the lag-one autocorrelation."""
    verdicts = []
    for seed in range(40):
        slow, fast = (
            autoregression(2 * seed + i, phi, 2, 4, 2500) for i, phi in enumerate((0.998, 0))
        )
        fit = chain_fit(fast + (0.1 + seed / 100) * slow)
        ess, r_hat = fit.summary()["ess"].min(), fit.summary()["r_hat"].max()
        verdicts.append(ess < 100 or r_hat > 1.05)
        assert len(fit.warnings) == verdicts[-1]
        if fit.warnings:
            assert f"size is {ess:.0f} for" in fit.warnings[0]
            assert (f"R-hat is {r_hat:.3f}" in fit.warnings[0]) == (r_hat > 1.05)
    assert 5 < sum(verdicts) < 35


def test_a_small_ess_under_passable_weights_is_a_warning():
    beta = np.random.default_rng(0).normal(size=(2, 2000))
    log_weights = np.where(np.arange(2000) < 20, 4.0, 0)
    beta[1, :20] *= 10
    fit = make_fit(beta, log_weights, quiet=True)
    ess = fit.summary().loc["a[x]", "ess"]
    assert ess < 100 < fit._health.ess
    assert f"size is {ess:.0f} for a[x]" in fit.warnings[0]


def test_a_short_run_gets_a_note_and_no_warning():
    fit = chain_fit(autoregression(0, 0.5, 2, 4, 50))
    assert fit.warnings == ()
    assert not any(check.warns for check in listed(fit))
    assert f"are worth {fit.diagnostics['ess']:.0f} independent" in listed(fit)[0].finding


def test_the_list_has_the_fits_warnings_and_a_familys_checks(monkeypatch):
    usual, extra = Fit._checks, [Check("Instruments", "Weak."), Check("Modes", "One.", False)]
    monkeypatch.setattr(Fit, "_checks", lambda fit: [*usual(fit), *extra])
    counts = {"divergences": 3, "float32_error": 0.1}
    values = autoregression(0, 0.999, 2, 4, 1000).reshape(2, -1)
    fit = make_fit(values, None, 4, counts, cautions=["No mean."], quiet=True)
    warned = {check.name: check.finding for check in listed(fit) if check.warns}
    assert list(warned) == ["Convergence", "Divergences", "Rounding", "Warning", "Instruments"]
    assert tuple(warned.values()) == fit.warnings
    assert extra[1] in listed(fit)
    fit.warnings = ("As saved.",)
    assert [check.finding for check in listed(fit) if check.warns] == ["As saved."]


def test_checks_and_summaries_do_not_load_arviz():
    code = (
        "import sys, numpy as np; from jaxsur.results.summaries import statistics as s;"
        "s.moments(np.arange(99.0)[None], s.Layout(None, 4));"
        "import jaxsur.results.checks; sys.exit('arviz' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
