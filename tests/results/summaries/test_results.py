import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from runtime.test_health import autoregression
from scipy import stats

from jaxsur.errors import SamplingError, SamplingWarning, SpecificationError
from jaxsur.results.fit import Fit
from jaxsur.results.summaries import parameters
from jaxsur.results.summaries import statistics as summaries
from jaxsur.results.summaries.statistics import Layout
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.weights import positive, resample
from jaxsur.spec.design import Design

DESIGN = Design(
    labels=("b", "a"),
    responses=("u", "v"),
    terms=(("x",), ("x",)),
    y=np.zeros((9, 2)),
    xs=(np.ones((9, 1)),) * 2,
    index=pd.RangeIndex(9),
    dropped=3,
)


def make_fit(beta, log_weights=None, chains=None, statistics=None, unit=1.0, **options):
    """A fit of `beta` (2, draws), whose errors have variances 1 and 4 and correlation 0.5."""
    n = beta.shape[1]
    omega = np.tile(unit * np.array([[1.0, 1], [1, 4]]), (n, 1, 1))
    log_weights = np.zeros(n) if log_weights is None else log_weights
    sample = Sample({"beta": beta.T, "omega": omega}, log_weights, chains, statistics or {})
    options = {"method": "dmc", "reason": "", "seed": 7, "prior": "Jeffreys", **options}
    return Fit(DESIGN, sample, **options)


def weighted(seed=0, n=20_000):
    """Draws from N(0, 2²), and the log weights that make the first row N(1, 1)."""
    draws = 2 * np.random.default_rng(seed).normal(size=(2, n))
    return draws, draws[0] ** 2 / 8 - (draws[0] - 1) ** 2 / 2


def chained(phi=0.5, chains=4, length=1000):
    return autoregression(0, phi, 2, chains, length).reshape(2, -1)


def test_weighted_summary_recovers_the_target():
    table = make_fit(*weighted()).summary(mode=True)
    assert list(table.index) == [
        *("b[x]", "a[x]", "omega[b,b]", "omega[b,a]", "omega[a,a]", "corr[b,a]")
    ]
    assert list(table) == ["mean", "sd", "mcse", "q2.5", "q50", "q97.5", "mode", "ess"]
    row = table.loc["b[x]"]
    assert row["mean"] == pytest.approx(1, abs=4 * row["mcse"])
    assert row["sd"] == pytest.approx(1, abs=4 * row["mcse"])
    assert row["ess"] == pytest.approx((row["sd"] / row["mcse"]) ** 2)
    expected = stats.norm.ppf([0.025, 0.5, 0.975], 1)
    np.testing.assert_allclose(row[["q2.5", "q50", "q97.5"]], expected, atol=10 * row["mcse"])
    np.testing.assert_array_equal(
        table.iloc[2:, :3], [[1, 0, 0], [1, 0, 0], [4, 0, 0], [0.5, 0, 0]]
    )
    assert np.isfinite(table).all(axis=None)


def test_weighted_mcse_matches_the_spread_over_seeds():
    errors = []
    for seed in range(1000):
        draws, log_weights = weighted(seed, 1000)
        found = summaries.moments(draws, Layout(positive(log_weights)[1]))
        errors.append((found["mean"] - [1, 0]) / found["mcse"])
    np.testing.assert_allclose(np.std(errors, axis=0), 1, atol=4 / np.sqrt(2 * 1000))


@pytest.mark.parametrize("chains", [1, 4])
def test_chain_errors_match_an_autoregression(chains):
    draws = autoregression(0, 0.6, 300, chains, 4000 // chains).reshape(300, -1)
    layout = Layout(chains=chains)
    found = summaries.moments(draws, layout)
    tolerance = 4 / np.sqrt(2 * 300)
    assert np.std(found["mean"] / found["mcse"]) == pytest.approx(1, abs=tolerance)
    assert np.std(summaries.geweke(draws, layout)["geweke"]) == pytest.approx(1, abs=tolerance)
    assert np.median(found["ess"]) == pytest.approx(4000 * (1 - 0.6) / (1 + 0.6), rel=0.05)
    assert np.all(found["r_hat"] < 1.03)


def test_chain_diagnostics_show_a_transient_and_keep_leftover_draws():
    draws = chained()
    draws[1].reshape(4, -1)[:, :100] -= 0.6
    draws = np.hstack([draws, np.ones((2, 3))])
    fit = make_fit(draws, chains=4, statistics={"acceptance": 0.8, "divergences": 0})
    table, found = fit.parameter_diagnostics(), fit.diagnostics
    assert set(found) == {"ess", "r_hat", "geweke", "inefficiency", "acceptance", "divergences"}
    assert found["geweke"] == -table.loc["a[x]", "geweke"] > 4
    assert found["inefficiency"] == pytest.approx(4003 / found["ess"])
    assert np.isfinite(table).all(axis=None)
    assert list(fit.summary())[-2:] == ["ess", "r_hat"]
    np.testing.assert_allclose(fit.summary()["mean"][:2], draws.mean(axis=1))
    np.testing.assert_array_equal(fit.draws["beta"], draws.T)
    np.testing.assert_array_equal(fit.to_arviz().posterior["beta"][1], draws.T[1000:2000])


@pytest.mark.parametrize("chains", [None, 4])
@pytest.mark.parametrize(("shift", "unit"), [(1e9, 1), (0, 1e-300), (0, 1e300), (1e9, 1e150)])
def test_results_follow_the_units(shift, unit, chains):
    draws, log_weights = (chained(), None) if chains else weighted(n=4000)
    expected = make_fit(draws, log_weights, chains).summary(mode=True)
    fit = make_fit((draws + shift) * unit, log_weights, chains, unit=unit)
    found = fit.summary(mode=True)
    for column in ("mean", "q2.5", "q97.5"):
        np.testing.assert_allclose(
            found[column][:2] / unit - shift, expected[column][:2], atol=1e-6
        )
    for column, factor in (("sd", unit), ("mcse", unit), ("ess", 1)):
        np.testing.assert_allclose(found[column][:2] / factor, expected[column][:2], rtol=1e-5)
    assert found.loc["corr[b,a]", "mean"] == pytest.approx(0.5)
    printed = next(line for line in str(fit).splitlines() if line.startswith("b[x]")).split()
    np.testing.assert_allclose(
        np.array(printed[1:7], float), found.iloc[0, :6], rtol=0, atol=0.01 * unit
    )


def test_equal_weights_give_the_textbook_summary_and_the_mode_of_a_skewed_density():
    draws = np.random.default_rng(0).gamma(4, size=(2, 100_000))
    row = make_fit(draws).summary(levels=[0.07], mode=True).loc["b[x]"]
    expected = [draws[0].mean(), draws[0].std(ddof=1), stats.sem(draws[0]), 100_000]
    np.testing.assert_allclose(row[["mean", "sd", "mcse", "ess"]], expected)
    assert row["q7"] == np.quantile(draws[0], 0.07)
    assert row["mode"] == pytest.approx(3, abs=0.15)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(-30, 30) | st.just(-np.inf), max_size=50), st.integers(0, 99))
def test_systematic_resampling_is_within_one_of_the_expected_count(values, seed):
    weights = np.exp([*values, 0.0, -np.inf])
    chosen = resample(
        np.array([*values, 0.0, -np.inf]), np.random.default_rng(seed), len(values) + 2
    )
    counts = np.bincount(chosen, minlength=len(weights))
    assert len(chosen) == len(weights)
    assert np.all(np.abs(counts - len(weights) * weights / weights.sum()) < 1 + 1e-9)
    assert not counts[weights == 0].any()


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 99), st.integers(1, 5000))
def test_weighted_quantiles_match_numpy(seed, n):
    rng = np.random.default_rng(seed)
    draws = np.array([rng.standard_cauchy(n), rng.poisson(1, n), rng.random(n) < 0.005])
    weights, levels = rng.dirichlet(np.ones(n)), (0, 0.001, 0.025, 0.5, 0.975, 1)
    found = summaries.quantiles(draws, Layout(weights), levels)
    expected = np.quantile(draws, levels, axis=1, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(list(found.values()), expected)


def test_draws_are_resampled_shuffled_and_reproducible():
    draws, log_weights = weighted()
    order = draws[0].argsort()
    fit, again, other = (make_fit(draws[:, order], log_weights[order], seed=s) for s in (1, 1, 2))
    start = fit.draws["beta"][:2000, 0]
    assert stats.kstest(start, stats.norm(1).cdf).pvalue > 0.001
    assert fit.draws["omega"].shape == (20_000, 2, 2)
    np.testing.assert_array_equal(fit.draws["beta"], again.draws["beta"])
    assert not np.array_equal(fit.draws["beta"], other.draws["beta"])
    assert set(fit.diagnostics) == {"ess", "inefficiency", "pareto_k", "weight_cv"}


def test_a_fit_cannot_be_corrupted_and_survives_pickling():
    fit = make_fit(*weighted(n=500))
    before = str(fit)
    for array in (fit.draws["beta"], fit.weighted_draws["omega"], fit.log_weights):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    table = fit.summary()
    table.iloc[:] = 0
    fit.derive(lambda p: np.negative(draws := p["b[x]"], out=draws))
    np.testing.assert_array_equal(fit.weighted_draws["beta"], weighted(n=500)[0].T)
    assert str(fit) == str(pickle.loads(pickle.dumps(fit))) == before


def test_derive():
    fit = make_fit(*weighted())
    table = fit.derive(
        lambda p: {
            "positive": p["b[x]"] > 0,
            "pair": np.column_stack([p["b[x]"], p["omega[a,b]"] + p["corr[a,b]"]]),
        }
    )
    assert list(table.index) == ["positive", "pair[0]", "pair[1]"]
    mean, _, mcse = table.iloc[0, :3]
    assert mean == pytest.approx(stats.norm.cdf(1), abs=4 * mcse)
    np.testing.assert_allclose(table.loc["pair[0]"], fit.summary().loc["b[x]"])
    assert table.loc["pair[1]", "mean"] == 1.5


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: p["b[z]"], r"Did you mean 'b\[x\]'"),
        (lambda p: p["b[x]"].mean(), r"shape \(\)"),
        (lambda p: [p["b[x]"], p["a[x]"]], r"shape \(2, 500\)"),
        (lambda p: [p["b[x]"], 1], r"shape \(2,\)"),
        (lambda p: p["b[x]"] * 1j, "complex"),
        (lambda p: np.where(p["b[x]"] > 0, 1, np.nan), "NaN or infinite in"),
        (lambda p: {}, "no values"),
        ("b[x]", "takes a function"),
    ],
)
def test_derive_explains_mistakes(function, message):
    with pytest.raises(SpecificationError, match=message):
        make_fit(*weighted(n=500)).derive(function)


@pytest.mark.parametrize("levels", [(5, 95), (np.nan,), "0.5", None])
def test_bad_levels_are_refused(levels):
    with pytest.raises(SpecificationError, match="probabilities"):
        make_fit(*weighted(n=500)).summary(levels)


def test_non_finite_draws_are_an_error_unless_they_have_no_weight():
    draws, log_weights = weighted(n=500)
    draws[1, 0] = np.nan
    with pytest.raises(SamplingError, match=r"a\[x\] is NaN or infinite in 1 of 500"):
        make_fit(draws, log_weights)
    with pytest.raises(SamplingError, match="weights"):
        make_fit(draws, log_weights * np.nan)
    log_weights[0] = -np.inf
    fit = make_fit(draws, log_weights)
    pd.testing.assert_frame_equal(fit.summary(), make_fit(draws[:, 1:], log_weights[1:]).summary())
    assert np.isfinite(fit.draws["beta"]).all()
    assert fit.derive(lambda p: p["a[x]"]).loc["value", "mean"] == fit.summary()["mean"].iloc[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((weighted()[0], 1e4 * weighted()[0][0]), "degenerate"),
        ((chained(0.999), None, 4), r"not converged.* for [ab]\[x\]"),
        ((chained(length=2), None, 4), "too short"),
    ],
)
def test_problems_are_warned_of_kept_and_printed(arguments, message):
    with pytest.warns(SamplingWarning) as caught:
        fit = make_fit(*arguments, cautions=["No mean."], reason="a pilot run said so")
    assert fit.warnings == tuple(str(warning.message) for warning in caught)
    assert caught[0].filename == __file__
    assert pd.Series(fit.warnings).str.contains(message).tolist() == [True, False]
    for part in (*fit.warnings, "pilot run", "Jeffreys", "seed 7", "9 rows (3 dropped", "corr["):
        assert part in str(fit)
    assert "ess" in fit.diagnostics


def test_to_arviz_is_labelled_and_says_that_it_resampled():
    fit = make_fit(*weighted(n=500))
    posterior = fit.to_arviz().posterior
    np.testing.assert_array_equal(
        posterior["beta"].sel(chain=0, coefficient="a[x]"), fit.draws["beta"][:, 1]
    )
    assert posterior["omega"].sel(equation="a", other_equation="a").mean() == 4
    assert "resampled" in posterior.attrs
    assert "resampled" not in make_fit(chained(), chains=4).to_arviz().posterior.attrs


def test_a_model_can_name_its_own_blocks_and_memory_stays_bounded():
    rng = np.random.default_rng(0)
    values = {"lambda": rng.random((200, 50_000)).T, "tau2": np.full(50_000, 2.0)}
    names = [f"lambda[{j}]" for j in range(200)]
    blocks = [parameters.vector_block("lambda", "group", names), parameters.scalar_block("tau2")]
    sample = Sample(values, rng.random(50_000))
    tracemalloc.start()
    fit = Fit(DESIGN, sample, method="dmc", reason="", seed=0, prior="", blocks=blocks)
    table = fit.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(table.index) == [*names, "tau2"]
    expected = np.average(values["lambda"], axis=0, weights=np.exp(sample.log_weights))
    np.testing.assert_allclose(table["mean"], [*expected, 2])
    assert peak < values["lambda"].nbytes / 3


def test_importing_results_does_not_load_arviz():
    code = "import sys, jaxsur.results.fit; sys.exit('arviz' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
