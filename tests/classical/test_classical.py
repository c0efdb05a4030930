import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsur
from jaxsur import SUR, noise, priors
from jaxsur.errors import DataError, SpecificationError

KMENTA = jaxsur.datasets.load("kmenta")
MARKET = {"demand": "consump ~ price + income", "supply": "consump ~ price + farmPrice + trend"}
TIED = ["demand[price] + supply[price] = 0.1"]

# Estimates and standard errors from R's systemfit 1.1-28, whose default is `debiased`.
SYSTEMFIT = [
    ("ols", [],
     [99.89542291, -0.3162988049, 0.3346355982, 58.2754312, 0.1603665957, 0.2481332947,
      0.2483023473],
     [7.519362138, 0.09067740749, 0.04542183314, 11.46290989, 0.09488393673, 0.04618785382,
      0.09751776746]),
    ("fgls", [],
     [99.33289424, -0.2754856591, 0.2985504657, 61.96616597, 0.1468840988, 0.2140039803,
      0.3393039448],
     [7.514452481, 0.08850907503, 0.04194535731, 11.08079007, 0.09443509719, 0.03986838658,
      0.06791127376]),
    ("fgls", TIED,
     [89.44154693, -0.1579316404, 0.279415858, 52.37858118, 0.2579316404, 0.2009321835,
      0.3149018048],
     [2.232935655, 0.03874403098, 0.04377419605, 7.934771446, 0.03874403098, 0.04039962679,
      0.06830406654]),
    ("iterated", TIED,
     [91.31028952, -0.07887878459, 0.1791899481, 70.79059067, 0.1788787846, 0.1060216018,
      0.1878081857],
     [0.8585054786, 0.01798482268, 0.02233825334, 4.082503416, 0.01798482268, 0.02029236588,
      0.03169701739]),
]  # fmt: skip


def simulated(seed=0, n=40):
    rng = np.random.default_rng(seed)
    xs = [np.column_stack([np.ones(n), rng.normal(size=(n, p))]) for p in (1, 2, 2)]
    errors = rng.normal(size=(n, 3)) @ [[1, 1.5, -0.2], [0, 2, 0.3], [0, 0, 0.3]]
    return np.column_stack([x.sum(1) for x in xs]) + errors, xs, rng.uniform(0.3, 3, n)


def market(**options):
    return SUR(MARKET, KMENTA, prior=priors.Weak(), **options)


@pytest.mark.parametrize(("method", "restrictions", "estimates", "errors"), SYSTEMFIT)
def test_matches_systemfit(method, restrictions, estimates, errors):
    table = market(restrictions=restrictions).classical(method, debiased=True).summary()
    assert_allclose(table["estimate"], estimates, rtol=1e-6)
    assert_allclose(table["se"], errors, rtol=1e-6)


@pytest.mark.parametrize("method", ["ols", "fgls", "iterated"])
@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_matches_linearmodels(method, restricted, weighted):
    system = pytest.importorskip("linearmodels.system")
    y, xs, weights = simulated()
    # linearmodels scales the weights to a mean of one.
    extra = {"weights": weights / weights.mean()} if weighted else {}
    peer = system.SUR(
        {f"y{j}": {"dependent": y[:, j], "exog": x, **extra} for j, x in enumerate(xs)}
    )
    if restricted:
        peer.add_constraints(pd.DataFrame([[0, 1, 0, -2, 0, 0, 0, 0.0]]), pd.Series([-0.5]))
    expected = peer.fit(
        method="ols" if method == "ols" else "gls",
        iterate=method == "iterated",
        tol=1e-12,
        cov_type="unadjusted",
    )
    restrictions = ["y0[x1] - 2*y1[x1] = -0.5"] * restricted
    model = SUR.from_arrays(y, xs, restrictions=restrictions, **extra)
    result = model.classical(method)
    table = result.summary()
    assert tuple(table.index) == model.coefficient_names
    assert_allclose(table["estimate"], expected.params, rtol=1e-7)
    assert_allclose(result.omega, expected.sigma, rtol=1e-7)
    assert_allclose(result.covariance, expected.cov, rtol=1e-6, atol=1e-12)
    assert_allclose(table["p"], expected.pvalues, atol=1e-7)
    if method == "ols" and not (restricted or weighted):
        test = expected.breusch_pagan()
        assert_allclose(model.breusch_pagan(), (test.stat, test.df, test.pval), atol=1e-9)


def test_breusch_pagan_is_greenes_on_grunfeld():
    data = jaxsur.datasets.load("grunfeld")
    test = SUR.from_panel("invest ~ value + capital", data, entity="firm", time="year")
    statistic, df, p_value = test.breusch_pagan()
    assert (statistic, df) == (pytest.approx(29.06, abs=0.02), 10)
    assert p_value == pytest.approx(stats.chi2.sf(statistic, 10))


@pytest.mark.parametrize("method", ["ols", "fgls", "iterated"])
def test_units_do_not_matter(method):
    y, xs, _ = simulated(1)
    restrictions = ["y0[x1] = y1[x1]"]
    plain = SUR.from_arrays(y, xs, restrictions=restrictions).classical(method).summary()
    xs[2] = xs[2] * [1, 1e9, 1] + [0, 0, 1e6]
    scaled = SUR.from_arrays(y * [1e-9, 1e-9, 1e12], xs, restrictions=restrictions)
    slopes = [name for name in plain.index if name != "y2[x0]"]
    assert_allclose(scaled.classical(method).summary()["z"][slopes], plain["z"][slopes], rtol=1e-6)


def test_prints_fixed_coefficients_and_what_it_ignores():
    result = market(restrictions=["supply[trend] = 0.3"], noise=noise.StudentT(5)).classical()
    row = result.summary().loc["supply[trend]"]
    assert (row["estimate"], row["se"]) == (pytest.approx(0.3), 0)
    for text in ("feasible GLS", "fixed", "noise is ignored", "demand[income]"):
        assert text in str(result)
    assert "ignored" not in str(market().classical())


def test_refusals():
    with pytest.raises(SpecificationError, match="Did you mean 'fgls'"):
        market().classical("gls")
    with pytest.raises(SpecificationError, match="inequality"):
        market(restrictions=["demand[price] < 0"]).classical()
    with pytest.raises(SpecificationError, match="two or more"):
        SUR("consump ~ price", KMENTA).breusch_pagan()
    gappy = KMENTA.assign(other=KMENTA["consump"].where(KMENTA.index > 0) ** 2)
    with pytest.raises(DataError, match="drop"):
        SUR(["consump ~ price", "other ~ income"], gappy, missing="impute").classical()
    data = jaxsur.datasets.load("grunfeld11")
    many = SUR.from_panel(
        "invest ~ value + capital", data, entity="firm", time="year", prior=priors.Weak()
    )
    with pytest.raises(DataError, match="singular"):
        many.classical("iterated")
