"""What follows from draws of a time-varying model, checked on draws made by hand."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxsur
from jaxsur.results.families.drifting import DriftingFit
from jaxsur.runtime.sample import Sample

DRAWS = 20_000
LOADINGS, TRANSITION = np.vstack([np.eye(2), [[1, 0.5], [0, 1]]]), np.array([[1, 0.2], [0, 0.7]])
OMEGA, DRIFT = np.array([[1, 0.4], [0.4, 0.5]]), np.array([[0.3, 0.1], [0.1, 0.2]])
DEVIATION = 0.1 * (np.eye(4) + 0.5)
YEARS = pd.RangeIndex(2000, 2012, name="year")
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 4)), YEARS, list("abxz"))
PAST, FUTURE = TABLE[:9].drop(2003), TABLE[9:]
PATH = np.random.default_rng(1).normal(size=(9, 2))


def made(states=PATH, data=PAST, formulas=("a ~ x", "b ~ z"), log_weights=None, **covariances):
    design = jaxsur.SUR(list(formulas), data, prior=jaxsur.priors.Weak())._design
    model = SimpleNamespace(
        _design=design,
        _prior=jaxsur.priors.Weak(),
        _noise=jaxsur.noise.Normal(),
        _times=YEARS[:9],
        _periods=design.index.to_numpy() - 2000,
        _loadings=LOADINGS,
        _transition=TRANSITION,
        _state_names=("level", "slope"),
    )
    values = {"omega": OMEGA, "drift": DRIFT, "deviation": DEVIATION} | covariances
    values = {k: np.broadcast_to(v, (DRAWS, *v.shape)) for k, v in values.items() if v is not None}
    values["states"] = np.broadcast_to(states, (DRAWS, 9, 2))
    values["beta"] = values["states"][:, -1] @ LOADINGS.T
    sample = Sample(values, np.zeros(DRAWS) if log_weights is None else log_weights)
    return DriftingFit(design, sample, method="hand", reason="", seed=0, prior="", model=model)


def regressors(row):
    return linalg.block_diag([1, row.x], [1, row.z])


def test_paths_are_labelled_and_weighted():
    states = PATH + np.random.default_rng(2).normal(size=(DRAWS, 9, 2))
    log_weights = 0.5 * states[:, 3, 1]  # tilts that normal's mean by a half
    log_weights[0], states[0] = -np.inf, np.nan
    fit = made(states, log_weights=log_weights)
    row = fit.states([0.975]).loc[2003, "slope"]
    assert abs(row["mean"] - PATH[3, 1] - 0.5) < 4 * row["mcse"]
    assert row["q97.5"] == pytest.approx(PATH[3, 1] + 0.5 + 1.96, abs=0.08)
    table = fit.coefficient_paths()
    assert table.index.names == ["year", "coefficient"]
    assert tuple(table.loc[2008].index) == fit.coefficient_names
    exact = np.average(states[1:] @ LOADINGS.T, 0, np.exp(log_weights[1:]))
    np.testing.assert_allclose(table["mean"], exact.ravel())
    posterior = fit.to_arviz().posterior
    picked = posterior["states"].sel(time=2003, state="slope")
    np.testing.assert_array_equal(picked[0], fit.draws["states"][:, 3, 1])


@pytest.mark.parametrize("deviation", [DEVIATION, None])
def test_rows_use_their_own_state_across_a_gap(deviation):
    fit = made(deviation=deviation)
    residuals, densities = fit.residuals().draws[0], fit.log_likelihood()[0]
    given = fit.predict(given="a").expected.draws[0]
    for i, row in enumerate(PAST.itertuples()):
        x = regressors(row)
        error = [row.a, row.b] - x @ LOADINGS @ PATH[row.Index - 2000]
        scale = OMEGA if deviation is None else OMEGA + x @ deviation @ x.T
        np.testing.assert_allclose(residuals[i], error)
        assert densities[i] == pytest.approx(stats.multivariate_normal.logpdf(error, cov=scale))
        assert given[i, 1] == pytest.approx(row.b - error[1] + scale[0, 1] / scale[0, 0] * error[0])
    with pytest.raises(jaxsur.SpecificationError, match="forecast"):
        fit.predict(FUTURE)


def test_forecast_is_the_dense_gaussian():
    power = np.linalg.matrix_power
    spread = np.block([[power(TRANSITION, t - s) * (s <= t) for s in range(3)] for t in range(3)])
    x = linalg.block_diag(*map(regressors, FUTURE.itertuples()))
    z = x @ np.kron(np.eye(3), LOADINGS) @ spread
    mean = z[:, :2] @ TRANSITION @ PATH[-1]
    covariance = z @ np.kron(np.eye(3), DRIFT) @ z.T + x @ np.kron(np.eye(3), DEVIATION) @ x.T
    covariance += np.kron(np.eye(3), OMEGA)

    forecast, y = made().forecast(3, FUTURE[["x", "z"]]), FUTURE[["a", "b"]].to_numpy()
    np.testing.assert_allclose(forecast.expected.draws[0].ravel(), mean)
    white = (forecast.draws.reshape(DRAWS, 6) - mean) @ np.linalg.inv(linalg.cholesky(covariance))
    assert np.abs(white.mean(0)).max() < 4 / np.sqrt(DRAWS)
    assert np.abs(np.cov(white.T) - np.eye(6)).max() < 4 * np.sqrt(2 / DRAWS)
    density = stats.multivariate_normal.logpdf
    assert forecast.log_density(y) == pytest.approx(density(y.ravel(), mean, covariance))
    last = forecast.log_density(y, by_row=True).iloc[-1]
    assert last == pytest.approx(density(y[-1], mean[4:], covariance[4:, 4:]))


@pytest.mark.filterwarnings("ignore::jaxsur.MissingDataWarning")
def test_forecasts_with_lags_cover_paths_simulated_from_the_definition():
    rng, data = np.random.default_rng(3), TABLE[:9]
    state, y = np.tile(PATH[-1], (DRAWS, 1)), data[["a", "b"]].to_numpy()[-1]
    for _ in range(3):
        state = state @ TRANSITION.T + rng.multivariate_normal([0, 0], DRIFT, DRAWS)
        beta = state @ LOADINGS.T + rng.multivariate_normal(np.zeros(4), DEVIATION, DRAWS)
        errors = rng.multivariate_normal([0, 0], OMEGA, DRAWS)
        y = beta[:, ::2] + beta[:, 1::2] * y[..., ::-1] + errors
    forecast = made(data=data, formulas=["a ~ lag(b)", "b ~ lag(a)"]).forecast(3)
    for level, bound in forecast.summary([0.05, 0.95]).loc[2011, ["q5", "q95"]].items():
        share = (y < bound.to_numpy()).mean(0)
        assert np.abs(share - int(level[1:]) / 100).max() < 4 * np.sqrt(2 * 0.05 * 0.95 / DRAWS)
    gap = forecast.expected.draws[:, -1].mean(0) - y.mean(0)
    assert (np.abs(gap) < 4 * y.std(0) * np.sqrt(2 / DRAWS)).all()


def test_evidence_is_the_models():
    fit, other = made(), made()
    fit._model._log_evidence = lambda rows, run: (-9 if rows is None else -rows.sum(), 0.3, ())
    other._model._log_evidence = lambda rows, run: (-20 if rows is None else -5, 0.4, ["Poor."])
    assert fit.log_marginal_likelihood().value == -9
    assert fit.log_partial_marginal_likelihood(3).value == -6
    with pytest.warns(jaxsur.SamplingWarning, match="Poor"):
        factor = jaxsur.partial_bayes_factor(fit, other, 3)
    assert (factor.value, factor.mcse) == pytest.approx((9, 0.5**0.5))
