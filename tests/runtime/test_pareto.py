"""Pareto smoothing, against ArviZ's."""

import numpy as np
import pytest
from scipy.special import log_softmax

from jaxsur.runtime.pareto import smoothed


def by_arviz(log_weights, efficiency):
    import arviz

    with np.errstate(all="ignore"):
        if arviz.__version__.startswith("0."):
            return arviz.psislw(log_weights.copy(), efficiency)
        from arviz_stats.base import array_stats

        return array_stats.psislw(-log_weights, r_eff=efficiency)


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
# The tail of these holds a whole number of draws: ArviZ 0.23 rounds it up, and ArviZ 1 down.
@pytest.mark.parametrize(("n", "efficiency"), [(100, 1.0), (10_000, 1.0), (10_000, 0.25)])
@pytest.mark.parametrize("spread", [0.05, 1, 8])
def test_smoothed_weights_and_k_match_arviz(n, efficiency, spread):
    log_weights = spread * np.random.default_rng(0).normal(size=n)
    found, k = smoothed(log_weights + 5000, efficiency)
    expected, expected_k = by_arviz(log_weights, efficiency)
    assert k == pytest.approx(float(expected_k), abs=1e-6)
    np.testing.assert_allclose(log_softmax(found), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("largest", "expected"), [(0.0, -np.inf), (1e4, np.inf), (np.inf, np.inf), (np.nan, np.inf)]
)
def test_a_tail_that_cannot_be_fitted_is_left_as_it_is(largest, expected):
    log_weights = np.append(np.zeros(199), largest)
    found, k = smoothed(log_weights, 1.0)
    assert k == expected
    np.testing.assert_array_equal(found, log_weights)


def test_a_tail_of_one_repeated_weight_does_not_pass():
    assert smoothed(np.append(np.linspace(0, 1, 150), np.full(50, 3.0)), 1.0)[1] == np.inf
