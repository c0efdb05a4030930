import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from jaxsur.results.draws import Draws
from jaxsur.results.summaries.parameters import vector_block
from jaxsur.runtime.health import weight_health, weight_problem
from jaxsur.runtime.sample import Sample


def autoregression(seed, phi, parameters, chains, length):
    """Stationary chains of unit variance, (parameters, chains, length)."""
    shocks = np.random.default_rng(seed).normal(size=(parameters, chains, length))
    shocks[..., 1:] *= np.sqrt(1 - phi**2)
    return lfilter([1], [1, -phi], shocks)


def chain_fit(values, named=True, **statistics):
    """Draws of `values` (parameters, chains, length), whose warnings are not issued."""
    beta = values.reshape(len(values), -1).T
    sample = Sample({"beta": beta}, np.zeros(len(beta)), values.shape[1], statistics)
    blocks = [vector_block("beta", "k", [f"beta[{k}]" for k in range(len(values))])] * named
    return Draws(None, sample, method="", reason="", seed=0, prior="", blocks=blocks, quiet=True)


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
# The tail of these holds a whole number of draws: ArviZ 0.23 rounds it up, and ArviZ 1 down.
@pytest.mark.parametrize("n", [30, 900, 250_000])
@pytest.mark.parametrize("spread", [0.05, 1, 4])
def test_weight_health_matches_arviz_and_the_definitions(n, spread):
    import arviz

    log_weights = spread * np.random.default_rng(0).normal(size=n)
    if arviz.__version__.startswith("0."):
        with np.errstate(over="ignore"):
            expected = arviz.psislw(log_weights.copy())[1]
    else:
        from arviz_stats.base import array_stats

        expected = array_stats.psislw(-log_weights)[1]
    health = weight_health(log_weights + 5000)
    weights = np.exp(log_weights)
    assert health.pareto_k == pytest.approx(float(expected), abs=1e-6)
    assert health.ess == pytest.approx(weights.sum() ** 2 / (weights @ weights))
    assert health.weight_cv == pytest.approx(weights.std() / weights.mean())


def test_pareto_k_does_not_depend_on_the_order_of_weights():
    log_weights = np.random.default_rng(0).normal(size=40_000)
    k = weight_health(log_weights).pareto_k
    log_weights = np.sort(log_weights)[::-1]
    assert weight_health(log_weights).pareto_k == k
    # The largest weights all fall in the subsample, whose stride here is 18.
    order = np.argsort(np.arange(40_000) % 18, kind="stable")
    assert weight_health(log_weights[np.argsort(order)]).pareto_k == k


@pytest.mark.parametrize("n", [1, 2, 10, 100, 100_000])
def test_equal_weights_are_healthy(n):
    health = weight_health(np.full(n, -3.0))
    assert (health.ess, health.weight_cv) == (n, 0)
    assert health.pareto_k == -np.inf if n > 20 else np.isnan(health.pareto_k)
    assert weight_problem(np.full(n, -3.0)) is None


def test_healthy_weights_raise_no_alarm():
    rng = np.random.default_rng(1)
    for n in (10, 30, 100, 1000):
        for _ in range(100):
            assert weight_problem(0.4 * rng.normal(size=n)) is None
    faint_tail = np.log1p(1e-8 * rng.pareto(1, 10_000))
    assert weight_health(faint_tail).pareto_k > 0.7
    assert weight_problem(faint_tail) is None
    assert weight_problem(np.where(rng.random(10_000) < 0.1, faint_tail, -np.inf)) is None


def test_degenerate_weights_are_reported():
    rng = np.random.default_rng(2)
    assert "Pareto k" in weight_problem(rng.exponential(size=100_000))
    assert "Pareto k = inf" in weight_problem(1e5 * rng.normal(size=1000))
    assert "20 of 1,000" in weight_problem(np.where(np.arange(1000) < 20, 0, -np.inf))
    for bad in ([-np.inf] * 3, [0, np.nan], [0, np.inf]):
        assert "not finite" in weight_problem(np.array(bad))


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(-1000, 1000) | st.sampled_from([-np.inf, 0, 1]), min_size=1), st.data())
def test_any_weights_have_an_ess_between_one_and_their_number(values, data):
    log_weights = np.repeat([0.0, *values], data.draw(st.integers(1, 40)))
    health = weight_health(log_weights)
    assert 1 <= health.ess <= len(log_weights)
    assert len(log_weights) <= 20 or not np.isnan(health.pareto_k)


@pytest.mark.parametrize(("chains", "length"), [(1, 1000), (4, 25), (4, 2500), (128, 20)])
def test_a_thousand_well_mixed_parameters_raise_no_alarm(chains, length):
    values = autoregression(0, 0.3, 1000, chains, length)
    values[0] = 0.1
    assert chain_fit(values).warnings == ()


@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (1e9, 1e150), (0, 1e-170)])
@pytest.mark.parametrize("fault", ["apart", "drift", "spread", "slow"])
def test_one_bad_parameter_is_named(fault, shift, unit):
    values = autoregression(0, 0.3, 50, 4, 2500)
    if fault == "apart":
        values[7, 0] += 1.5
    elif fault == "drift":
        values[7] += np.linspace(0, 2, 2500)
    elif fault == "spread":
        values[7, 0] *= 0.01
    else:
        values[7] = autoregression(1, 0.99, 1, 4, 2500)
    for named in (True, False):
        assert "beta[7]" in chain_fit((values + shift) * unit, named).warnings[0]


def test_divergences_and_short_or_frozen_chains_are_reported():
    values = autoregression(0, 0, 2, 4, 100)
    assert "3 of the transitions" in chain_fit(values, divergences=3).warnings[0]
    assert "too short" in chain_fit(values[..., :3]).warnings[0]
    assert "never moved" in chain_fit(values * 0).warnings[0]
