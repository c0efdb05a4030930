"""The warning that the data reject a vector autoregression's equalities."""

import re

import numpy as np
import pandas as pd
import pytest

from jaxsur import BVAR, SamplingWarning, priors


def walks(seed, rows=100, series=3, effect=0.0, early=1.0):
    """Random walks. The last one's step moves the first, a period later, by `effect`."""
    steps = np.random.default_rng(seed).normal(size=(rows, series))
    steps[: rows // 3] *= early
    steps[1:, 0] += effect * steps[:-1, -1]
    return pd.DataFrame(50 + steps.cumsum(axis=0), columns=list("abcdef")[:series])


def finding(data, lags=2, **options):
    cautions = BVAR(list(data), data, lags=lags, **options)._cautions
    return "".join(c.finding for c in cautions if getattr(c, "name", "") == "Restrictions")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"block_exogenous": "a"}, "a[lag(c, 1)]"),
        ({"block_exogenous": "a", "volatility": 90}, "a[lag(c, 1)]"),
        ({"restrictions": ["b[lag(a, 2)] = 0", "a[lag(c, 1)] = 0"]}, "a[lag(c, 1)]"),
        ({"restrictions": "b[lag(b, 1)] = 0.2"}, "b[lag(b, 1)]"),
        ({"restrictions": "a[lag(c, 1)] = b[lag(c, 1)]"}, "a[lag(c, 1)], b[lag(c, 1)]"),
    ],
)
def test_a_false_equality_is_named_in_any_units(options, named):
    data = walks(0, effect=1)
    assert f"on {named}:" in finding(data, **options)
    assert finding(1e6 * data, **options) == finding(data, **options)


def test_the_statistic_is_the_classical_f_over_the_variance_inflation():
    data = walks(0, effect=1)
    y = data.to_numpy()
    x, response = np.column_stack([np.ones(98), y[1:-1], y[:-2]]), y[2:, 0]
    hat, others = (z @ np.linalg.pinv(z) for z in (x, np.delete(x, 3, axis=1)))
    residuals, imposed = response - hat @ response, response - 0.2 * x[:, 3]
    f = (((imposed - others @ imposed) ** 2).sum() / (residuals @ residuals) - 1) * 91
    variances = residuals**2 / (1 - hat.diagonal())
    inflation = max(variances @ (hat - others).diagonal() / variances.mean(), 1)
    found = re.search(r"F\(1, 91\) = ([\d.]+)", finding(data, restrictions="a[lag(c, 1)] = 0.2"))
    assert float(found[1]) == round(f / inflation, 1)


@pytest.mark.parametrize("early", [1, 2.5])
def test_true_equalities_seldom_warn_despite_unit_roots_and_a_fall_in_volatility(early):
    options = {"block_exogenous": list("abc"), "restrictions": "f[Intercept] = 0"}
    alarms = [bool(finding(walks(seed, 200, 6, early=early), 4, **options)) for seed in range(50)]
    assert sum(alarms) <= 1


def test_too_few_rows_for_least_squares_give_no_verdict():
    assert not finding(walks(0, rows=12, effect=5), block_exogenous="a")


def test_the_fit_warns():
    prior = priors.Minnesota(tightness=0.2, sum_of_coefficients=False, unit_root=False)
    model = BVAR(list("abc"), walks(0, effect=1), lags=2, block_exogenous="a", prior=prior)
    with pytest.warns(SamplingWarning, match="The data reject"):
        assert len(model.fit(500, seed=0).warnings) == 1
