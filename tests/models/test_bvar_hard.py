"""Posteriors of the hyperparameters that a single t at the mode would get wrong."""

import numpy as np
import pandas as pd
import pytest

from jaxsur import BVAR, SamplingError, SamplingWarning, priors

pytestmark = pytest.mark.slow
WALKS = np.random.default_rng(0).normal(size=(120, 3)).cumsum(axis=0)


def fit(y, **options):
    return BVAR(list("abc"), pd.DataFrame(y, columns=list("abc")), lags=2, **options).fit(seed=0)


def test_a_zero_against_the_priors_mean_leaves_no_false_mode_at_zero_tightness():
    with pytest.warns(SamplingWarning, match="The data reject"):
        table = fit(WALKS, restrictions=["a[lag(a, 1)] = 0", "a[lag(a, 2)] = 0"]).summary()
    x = np.column_stack([np.ones(118), WALKS[1:-1, 1:], WALKS[:-2, 1:]])
    least_squares = np.linalg.lstsq(x, WALKS[2:, 0])[1][0] / 118
    assert 0.8 * least_squares < table.loc["omega[a,a]", "mean"] < WALKS[:, 0].var()


def test_steep_trends_have_a_second_mode_at_a_tiny_tightness():
    with pytest.warns(SamplingWarning, match="2 modes"):
        assert fit(WALKS + 50 * np.arange(120)[:, None]).diagnostics["ess"] > 1000


def test_an_explosive_series_cannot_be_made_stationary():
    with pytest.raises(SamplingError, match="No draw obeys stationary=True"):
        fit(WALKS + 100 * 1.05 ** np.arange(120)[:, None], stationary=True, prior=priors.Jeffreys())
