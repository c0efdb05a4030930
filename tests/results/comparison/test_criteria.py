from dataclasses import replace

import numpy as np
import pytest
from predictive_oracles import (
    OMEGA,
    exact_sample,
    fit_of,
    fixed_fit,
    least_squares,
    log_evidence,
    simulate,
)
from scipy import special, stats

import jaxsur
from jaxsur import DataError, SamplingWarning, SpecificationError, compare
from jaxsur.results.summaries import arviz_adapter
from jaxsur.runtime.sample import Sample
from jaxsur.spec import build

N = 60
# Bounded errors and regressors: no row is so influential that leave-one-out has to warn.
X = np.column_stack([np.ones(N), np.linspace(-2, 2, N)])
ERRORS = np.random.default_rng(0).uniform(-2, 2, (N, 3)) @ np.linalg.cholesky(OMEGA).T
Y = X @ [[1, 2, 3], [0.5, -1, 0]] + ERRORS


def exact_fit(y=Y, x=X, draws=4000, **options):
    design = build.from_arrays(y, [x] * y.shape[1])
    return fit_of(design, exact_sample(y, x, draws, **options))


@pytest.fixture(scope="module", params=["equal", "weighted", "chains"])
def fit(request):
    if request.param != "chains":
        return exact_fit(draws=10_000, inflation=1.4 if request.param == "weighted" else 1.0)
    # Chains that stand still for three steps at a time.
    fit = exact_fit()
    values = {key: value.repeat(3, axis=0) for key, value in fit.draws.items()}
    return fit_of(fit._design, Sample(values, np.zeros(12_000), chains=4))


@pytest.mark.parametrize("df", [None, 3.0, "drawn"])
def test_log_likelihood_with_weights_and_unobserved_cells(df):
    rng = np.random.default_rng(0)
    w, observed = rng.uniform(0.5, 3, N), ~np.eye(N, 3, dtype=bool)
    observed[5, 1:] = False
    design = build.from_arrays(Y * observed, [X * observed[:, [j]] for j in range(3)])
    design = replace(design, weights=w, observed=observed)
    fit = fixed_fit(design, df=None if df == "drawn" else df, omega=OMEGA)
    if df == "drawn":
        fit = fit_of(design, Sample({**fit.draws, "df": np.array([9.0, 3.0])}, np.zeros(2)))
        fit._model._noise = jaxsur.noise.StudentT()
    mean = X @ fit.draws["beta"][1].reshape(3, 2).T
    for t, value in enumerate(fit.log_likelihood()[1]):
        seen = observed[t]
        law = mean[t, seen], OMEGA[np.ix_(seen, seen)] / w[t]
        law = stats.multivariate_normal(*law) if df is None else stats.multivariate_t(*law, df=3)
        assert value == pytest.approx(law.logpdf(Y[t, seen]))


def test_dic_and_bpic_match_the_wishart_moments(fit):
    s, df, m = least_squares(Y, X)[1], N - 2, 3
    constant = N * (m * np.log(2 * np.pi) + np.linalg.slogdet(s)[1])
    digammas = special.digamma((df - np.arange(m)) / 2).sum()
    mean = constant - N * (m * np.log(2) + digammas) + N * m
    at_mean = constant - N * m * np.log(df - m - 1) + m * (df - m - 1)
    dic, bpic = fit.dic(), fit.bpic()
    assert abs(dic.value - (2 * mean - at_mean)) < 4 * dic.mcse < 1
    assert abs(bpic.value - (3 * mean - 2 * at_mean)) < 4 * bpic.mcse
    assert abs(dic.effective_parameters - (mean - at_mean)) < 2 * dic.mcse


def test_the_trace_penalty_is_that_of_the_information_matrices():
    """Skewed errors put tr(J⁻¹I) well above the number of parameters, which is 12."""
    y, x = simulate(3000)
    y[:, 0] += 2 * np.random.default_rng(1).exponential(size=3000)
    b, s, v = least_squares(y, x)
    distance = np.einsum("ti,ij,tj->t", y - x @ b, np.linalg.inv(s / 3000), y - x @ b)
    trace = np.einsum("ti,ij,tj,t", x, v, x, distance) + (np.mean(distance**2) - 3) / 2
    bpic = exact_fit(y, x, 1500).bpic("trace")
    assert abs(bpic.effective_parameters - trace) < 2 * bpic.mcse < trace - 12


def test_loo_matches_refitting(fit):
    exact = [
        log_evidence(Y, X) - log_evidence(np.delete(Y, t, 0), np.delete(X, t, 0)) for t in range(N)
    ]
    loo = fit.loo()
    assert abs(loo.value - sum(exact)) < 4 * loo.mcse < 0.6
    np.testing.assert_allclose(loo.pointwise, exact, atol=2 * loo.mcse)
    assert loo.se == pytest.approx(N * stats.sem(exact), rel=0.02)


@pytest.mark.slow
def test_monte_carlo_errors_are_the_spread_over_seeds():
    fits = [exact_fit(draws=3000, seed=seed, inflation=1.3) for seed in range(50)]
    for results in zip(*((fit.dic(), fit.bpic("trace"), fit._loo) for fit in fits), strict=True):
        values, errors = np.array([(result.value, result.mcse) for result in results]).T
        assert values.std(ddof=1) / errors.mean() == pytest.approx(1, abs=0.3)


def test_arviz_agrees_and_sticky_chains_count_for_less():
    fit = exact_fit()
    theirs = arviz_adapter._arviz().loo(fit.to_arviz(log_likelihood=True))
    elpd = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    assert elpd == pytest.approx(fit.loo().value, abs=0.01)
    values = {key: value.repeat(4, axis=0) for key, value in fit.draws.items()}
    sticky = fit_of(fit._design, Sample(values, np.zeros(16_000), chains=4))
    assert sticky.loo().mcse == pytest.approx(fit.loo().mcse, rel=0.2)


def test_an_outlier_is_named():
    y = Y.copy()
    y[7, 0] += 30
    fit = exact_fit(y, draws=1000)
    with pytest.warns(SamplingWarning, match="Pareto k .* in row 7"):
        assert fit.loo().pareto_k.idxmax() == 7
    with pytest.warns(SamplingWarning, match="Fit 'only': Pareto k"):
        assert compare({"only": fit})["warning"].all()
    with pytest.raises(jaxsur.SamplingError, match="100 draws"):
        exact_fit(draws=20).loo()


@pytest.mark.parametrize("criterion", ["loo", "dic", "bpic"])
def test_compare_ranks_whatever_the_order_of_equations(criterion):
    fits = {"flat": exact_fit(Y[:, ::-1], X[:, :1]), "sloped": exact_fit()}
    table = compare(fits, criterion)
    flat, sloped = (getattr(fit, criterion)() for fit in fits.values())
    assert list(table.index) == ["sloped", "flat"]
    assert table[criterion].tolist() == [sloped.value, flat.value]
    np.testing.assert_allclose(table["difference"], [0, flat.value - sloped.value])
    paired = N * stats.sem(flat.pointwise - sloped.pointwise)
    np.testing.assert_allclose(table["difference_se"], [0, paired])


def test_compare_refuses_other_data():
    fit = exact_fit(draws=100)
    for y, x, message in [
        (Y[1:], X[1:], "60 and 59 rows"),
        (Y[:, :2], X, "3 and 2 equations"),
        (Y * [1, 2, 1], X, "equation 'y1'"),
        (Y[::-1], X[::-1], "equation 'y0'"),
    ]:
        with pytest.raises(DataError, match=message):
            compare({"a": fit, "b": exact_fit(y, x, 100)})
    for arguments in [([fit],), ({"a": 1},), ({"a": fit}, "aic"), ({"a": fit}, "partial")]:
        with pytest.raises(SpecificationError):
            compare(*arguments)


@pytest.mark.slow
def test_compare_gives_partial_bayes_factors():
    y, training, designs = Y[:, 2:], np.arange(N) % 4 == 0, {"sloped": X, "flat": X[:, :1]}
    fits = {name: jaxsur.SUR.from_arrays(y, [x]).fit(seed=0) for name, x in designs.items()}
    exact = {
        name: log_evidence(y, x) - log_evidence(y[training], x[training])
        for name, x in designs.items()
    }
    table = compare(fits, "partial", training=training)
    best, worst = sorted(exact, key=exact.get, reverse=True)
    assert list(table.index) == [best, worst]
    row = table.loc[worst]
    factor = exact[worst] - exact[best]
    assert abs(row["log_bayes_factor"] - factor) < 4 * row["log_bayes_factor_mcse"] < 0.2
    assert row["probability"] == pytest.approx(special.expit(row["log_bayes_factor"]))
    with pytest.raises(jaxsur.JaxsurError, match=r"Fit 'sloped'.*proper"):
        compare(fits, "marginal")
