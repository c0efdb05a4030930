"""BVAR's posterior and marginal likelihood, against references that share no code with it."""

import numpy as np
import pandas as pd
import pytest

import jaxsur
from jaxsur.priors import Jeffreys, Minnesota
from tests import oracles
from tests.models import bvar_oracle
from tests.models.bvar_oracle import Oracle

SERIES, LAGS = ["a", "b", "c"], 2
SLOPES = [[0.8, 0.1, 0], [0, 0.7, 0.1], [0.1, 0, 0.15], [0.15, 0, 0], [0, 0.1, 0], [0, 0, 0.1]]
ROOT = np.linalg.cholesky([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
FIXED = {"tightness": 0.3, "sum_of_coefficients": 0.7, "unit_root": 1.5}
ONE_LEARNED = FIXED | {"tightness": None}
# Each has the regressors 1, lag(a, 1), lag(b, 1), lag(c, 1), lag(a, 2), lag(b, 2), lag(c, 2).
A, B, C = 0, 7, 14

# The series c is not persistent, on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:.*random walk:jaxsur.JaxsurWarning")


def table(seed=0, rows=60, scales=1.0):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(rows, 3)) @ ROOT.T * np.reshape(scales, (-1, 1))
    b = np.vstack([[0.2, 0.1, 0.8], SLOPES])
    series = bvar_oracle.simulate(b, errors, 3 + rng.normal(size=(LAGS, 3))) * [1, 5, 0.2]
    return pd.DataFrame(series, columns=SERIES).assign(z=4 + 3 * rng.normal(size=len(series)))


def both(data, prior, exogenous=(), dates=(), **options):
    options |= {"exogenous": exogenous, "volatility": [LAGS + date for date in dates]}
    model = jaxsur.BVAR(SERIES, data, lags=LAGS, prior=Minnesota(**prior), **options)
    series, given = data[SERIES].to_numpy(), data[list(exogenous)].to_numpy()
    return model, Oracle(series, LAGS, given, dates, **prior)


def assert_moments(fit, moments):
    """Hyperparameters are compared in logs, since a volatility has no fourth moment."""
    names = [name for name in fit.summary().index if not name.startswith("corr[")]
    reference = oracles.Moments(*np.broadcast_arrays(*moments))
    assert len(names) == len(reference.mean)

    def figures(p):
        for name, mean in zip(names, reference.mean, strict=True):
            plain = name in fit.coefficient_names or name.startswith("omega[")
            gap = (p[name] if plain else np.log(p[name])) - mean
            yield from ((name, gap), (f"variance of {name}", gap**2))

    found = fit.derive(lambda p: dict(figures(p)), levels=())
    expected = np.column_stack([0 * reference.mean, reference.variance]).ravel()
    errors = np.column_stack([reference.mean_error + 0 * reference.mean] * 2)
    errors[:, 1] = reference.variance_error
    # What an equality fixes has no error but that of rounding.
    errors = np.hypot(found["mcse"].fillna(0), errors.ravel()) + 1e-10
    z = (found["mean"] - expected) / errors
    assert (z.abs() < oracles.Z_LIMIT).all(), z[~(z.abs() < oracles.Z_LIMIT)]


def assert_posterior(model, reference, method="auto"):
    fit, (moments, (evidence, error)) = model.fit(8192, seed=1, method=method), reference
    assert_moments(fit, moments)
    found = fit.log_marginal_likelihood(8192, seed=2)
    # The allowance is for the tails that the grid leaves out.
    allowance = 2e-3 if found.mcse > 1e-8 else 1e-7
    assert abs(found.value - evidence) < oracles.Z_LIMIT * np.hypot(found.mcse, error) + allowance


def test_fixed_hyperparameters_give_the_closed_form():
    prior = FIXED | {"decay": 1, "own_lag": [1, 0.8, 0]}
    model, oracle = both(table(), prior, ["z"])
    assert_posterior(model, oracle.exact())


@pytest.mark.slow
@pytest.mark.parametrize("rows", [60, 8])
def test_learned_hyperparameters_match_quadrature(rows):
    model, oracle = both(table(rows=rows), {})
    assert_posterior(model, oracle.exact())


@pytest.mark.slow
def test_stated_variances_and_level_without_the_unit_root_row():
    prior = {"unit_root": False, "variances": [2, 20, 0.01], "level": [1, -9, 3], "own_lag": 0.5}
    model, oracle = both(table(), prior, ["z"])
    assert_posterior(model, oracle.exact(50))


@pytest.mark.slow
def test_a_break_in_volatility_matches_quadrature():
    scales = np.r_[np.ones(45), 5, 1 + 14 * 0.6 ** np.arange(14)]
    model, oracle = both(table(scales=scales), FIXED, dates=(45, 46))
    assert_posterior(model, oracle.exact(31))


def equalities(*rows):
    """Each row is ({coefficient: weight}, value)."""
    matrix = np.zeros((len(rows), 21))
    for row, (weights, _) in zip(matrix, rows, strict=True):
        row[list(weights)] = list(weights.values())
    return matrix, np.array([value for _, value in rows], float)


EQUALITIES = {
    "block": (
        {"block_exogenous": ["c", "b"]},
        [({at + lag: 1}, 0) for at in (B, C) for lag in (1, 4)],
    ),
    "one equation, without its own lag": (
        {"restrictions": ["c[lag(c, 1)] = 0", "c[lag(a, 2)] + 5 * c[lag(b, 1)] = 0.02"]},
        [({C + 3: 1}, 0), ({C + 4: 1, C + 2: 5}, 0.02)],
    ),
    "an own lag alone": ({"restrictions": "c[lag(c, 1)] = 0"}, [({C + 3: 1}, 0)]),
    "scattered": (
        {"restrictions": ["c[lag(c, 1)] = 0", "a[lag(b, 2)] = 0", "a[lag(a, 2)] = b[lag(b, 2)]"]},
        [({C + 3: 1}, 0), ({A + 5: 1}, 0), ({A + 4: 1, B + 5: -1}, 0)],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", EQUALITIES)
def test_equalities_condition_the_prior_of_the_coefficients(case):
    options, rows = EQUALITIES[case]
    model, oracle = both(table(), ONE_LEARNED, **options)
    assert_posterior(model, oracle.restricted(*equalities(*rows), size=80))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsur.SamplingWarning")
def test_a_random_walk_without_its_own_lags_is_left_with_its_whole_variance():
    """The prior's distance from these zeros grows without bound as the tightness falls."""
    walks = np.random.default_rng(0).normal(size=(120, 3)).cumsum(0)
    zeros = ["a[lag(a, 1)] = 0", "a[lag(a, 2)] = 0"]
    model, oracle = both(pd.DataFrame(walks, columns=SERIES), {}, restrictions=zeros)
    table = model.fit(4096, seed=0).summary()
    least = np.linalg.lstsq(np.delete(oracle.x, [1, 4], 1), oracle.y[:, 0])[1][0] / len(oracle.y)
    assert 0.8 * least < table.loc["omega[a,a]", "mean"] < 1.2 * walks[:, 0].var()
    assert table.loc["tightness", "q50"] > 1e-3


@pytest.mark.slow
def test_stationarity_and_inequalities_match_rejection():
    model, oracle = both(table(rows=15), {}, stationary=True)
    b, draws = oracle.draws(40_000)
    stable = bvar_oracle.largest_root(b, LAGS) < 1
    assert 0.3 < stable.mean() < 0.9
    assert_moments(model.fit(8192, seed=1), bvar_oracle.averages(draws[stable]))
    model = both(table(rows=15), {}, stationary=True, restrictions="a[lag(b, 2)] > 0")[0]
    inside = stable & (b[:, 5, 0] > 0)
    assert_moments(model.fit(16384, seed=1), bvar_oracle.averages(draws[inside]))


@pytest.mark.slow
def test_lag_lengths_are_compared_as_models_of_the_same_rows():
    data = table()
    found = both(data, {})[0].compare_lags()
    for lags, row in found.iterrows():
        evidence = Oracle(data[SERIES].to_numpy()[LAGS - lags :], lags).exact()[1][0]
        gap = abs(row["log_marginal_likelihood"] - evidence)
        assert gap < oracles.Z_LIMIT * row["mcse"] + 2e-3
    odds = np.exp(found["log_marginal_likelihood"])
    np.testing.assert_allclose(found["probability"], odds / odds.sum())


@pytest.mark.slow
def test_jeffreys_prior_centres_on_least_squares():
    from statsmodels.tsa.api import VAR

    data = table()
    theirs = VAR(data[SERIES].to_numpy()).fit(LAGS)
    fit = jaxsur.BVAR(SERIES, data, lags=LAGS, prior=Jeffreys()).fit(8192, seed=1)
    inflation = theirs.df_resid / (theirs.df_resid - len(SERIES) - 1)
    variances = inflation * theirs.stderr.T.ravel() ** 2
    oracles.assert_matches(fit, oracles.Moments(theirs.params.T.ravel(), variances))


@pytest.mark.parametrize("seed", range(3))
def test_units_and_the_order_of_the_series_do_not_matter(seed):
    """It has the shape of the closed form's test, so as to compile nothing."""
    rng, data = np.random.default_rng(seed), table(seed)
    units, order = rng.choice([-1, 1], 4) * 10 ** rng.uniform(-8, 8, 4), rng.permutation(3)
    prior = Minnesota(**FIXED, own_lag={"c": 0})
    moved = jaxsur.BVAR(
        [SERIES[j] for j in order], data * units, lags=LAGS, exogenous="z", prior=prior
    ).fit(8192, seed=seed)
    oracle = Oracle(
        data[SERIES].to_numpy(), LAGS, data[["z"]].to_numpy(), own_lag=[1, 1, 0], **FIXED
    )
    (means, variances), (evidence, _) = oracle.exact()
    terms = ["Intercept", *(f"lag({name}, {lag})" for lag in (1, 2) for name in SERIES), "z"]
    factors = np.outer(units[:3], 1 / np.r_[1, units[:3], units]).ravel()
    names = [f"{name}[{term}]" for name in SERIES for term in terms]
    expected = oracles.Moments(means[:24] * factors, variances[:24] * factors**2)
    oracles.assert_matches(moved, expected, names)
    jacobian = len(oracle.y) * np.log(np.abs(units[:3])).sum()
    found = moved.log_marginal_likelihood(8192, seed=0).value
    assert found == pytest.approx(evidence - jacobian, abs=1e-6)


def _from_the_prior(rng, stated):
    """A data set whose size is in reach of double precision, and the parameters behind it.

    Choosing by the data alone leaves each posterior as it is.
    """
    first = np.tile(stated["level"], (LAGS, 1))
    oracle = Oracle(np.vstack([first, first]), LAGS, **stated)
    while True:
        nodes = {name: bvar_oracle.gamma(name).rvs(1, rng) for name in oracle.learned}
        prior = oracle.given(nodes)[0]
        omega = prior.omega(rng)
        b = prior.coefficients(omega, rng)[0]
        series = bvar_oracle.simulate(b, rng.multivariate_normal([0] * 3, omega[0], 8), first)
        if np.abs(series).max() < 1e4:
            truth = np.r_[b.T.ravel(), omega[0][np.triu_indices(3)], *nodes.values()]
            return pd.DataFrame(series, columns=SERIES), truth


def _ranks(fit, truth):
    values, weights = fit.weighted_draws, np.exp(fit.log_weights - fit.log_weights.max())
    omega = values["omega"][:, *np.triu_indices(3)]
    draws = np.column_stack([values["beta"], omega, *(values[k] for k in bvar_oracle.GAMMAS)])
    return weights @ (draws < truth) / weights.sum()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsur.SamplingWarning")
def test_simulation_based_calibration_passes_and_detects_a_wrong_prior():
    rng = np.random.default_rng(0)
    stated = {"variances": np.array([1, 4, 0.25]), "level": np.array([2.0, -3, 1])}
    cases = [_from_the_prior(rng, stated) for _ in range(100)]

    def uniformity(prior):
        models = [jaxsur.BVAR(SERIES, data, lags=LAGS, prior=prior) for data, _ in cases]
        fits = jaxsur.fit_many(models, 1024, seed=0)
        return oracles.uniformity([_ranks(fits[i], case[1]) for i, case in enumerate(cases)])

    assert uniformity(Minnesota(**stated)) > 1e-3
    assert uniformity(Minnesota(**stated | {"variances": 3 * stated["variances"]})) < 1e-3
