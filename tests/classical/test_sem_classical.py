import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from systems import KMENTA, fulton, klein, kmenta

import jaxsur
from jaxsur.classical import full_information
from jaxsur.errors import DataError, SpecificationError

FOOD = jaxsur.datasets.load("kmenta").assign(one=1.0)
MACRO = jaxsur.datasets.load("us_macro").query("1970 <= year <= 1979")
METHODS = ["ols", "2sls", "liml", "3sls", "fiml", "melo", "bmom"]


def johnston(data=MACRO, **options):
    return jaxsur.SEM(["C ~ Y", "I ~ Y + I_lag"], data, identities="Y = C + I + Z", **options)


def johnston_likelihood(b1, b2, g2):
    u = np.column_stack([MACRO.C - b1 * MACRO.Y, MACRO.I - b2 * MACRO.Y - g2 * MACRO.I_lag])
    density = stats.multivariate_normal(u.mean(0), np.cov(u.T, bias=True))
    return density.logpdf(u).sum() + len(u) * np.log(abs(1 - b1 - b2))


@pytest.mark.parametrize("method", ["2sls", "3sls"])
@pytest.mark.parametrize("tied", [False, True])
def test_kmenta_matches_linearmodels(method, tied):
    from linearmodels.system import IV3SLS

    peer = IV3SLS.from_formula(
        {
            "demand": "consump ~ 1 + income + [price ~ farmPrice + trend]",
            "supply": "consump ~ 1 + farmPrice + trend + [price ~ income]",
        },
        FOOD,
    )
    if tied:
        row = pd.DataFrame([[float("price" in name) for name in peer.param_names]])
        peer.add_constraints(row, pd.Series([0.1]))
    result = peer.fit(method="ols" if method == "2sls" else "gls", cov_type="unadjusted")
    model = kmenta(restrictions=["demand[price] + supply[price] = 0.1"] * tied)
    table = model.classical(method).summary()
    names = [name.replace("[", "_")[:-1] for name in table.index]
    assert_allclose(table["estimate"], result.params[names], rtol=1e-7)
    assert_allclose(table["se"], result.std_errors[names], rtol=1e-7)


def test_liml_matches_linearmodels_with_weights():
    from linearmodels.iv import IVLIML

    weights = np.random.default_rng(0).uniform(0.3, 3, len(FOOD))
    columns = FOOD.consump, FOOD[["one", "income"]], FOOD.price, FOOD[["farmPrice", "trend"]]
    peer = IVLIML(*columns, weights=weights).fit(cov_type="unadjusted", debiased=True)
    table = kmenta(weights=weights).classical("liml", debiased=True).summary()[:3]
    assert_allclose(table["estimate"], peer.params[["one", "price", "income"]], rtol=1e-7)
    assert_allclose(table["se"], peer.std_errors[["one", "price", "income"]], rtol=1e-7)


def test_fiml_is_liml_when_the_other_equation_is_a_reduced_form():
    model = fulton()
    estimates = [model.classical(each).summary()["estimate"][:2] for each in ("liml", "fiml")]
    assert_allclose(*estimates, rtol=1e-8)


def test_just_identified_estimators_agree_in_every_covariance():
    model = jaxsur.SEM({**KMENTA, "supply": "consump ~ price + trend"}, FOOD, endogenous="price")
    expected = model.classical("2sls")
    for method in ("liml", "3sls", "fiml"):
        assert_allclose(model.classical(method).covariance, expected.covariance, rtol=1e-6)


def test_klein_fiml():
    result = klein().classical("fiml")
    slopes = result.summary()["estimate"].filter(regex=r"\[(?!Intercept)")
    expected = [-0.232, 0.386, 0.802, -0.801, 1.052, -0.148, 0.234, 0.285, 0.235]
    assert_allclose(slopes, expected, atol=5e-4)


def test_fiml_and_contours_match_a_direct_likelihood():
    model = johnston()
    result = model.classical("fiml")
    slopes = result.summary()["estimate"][["C[Y]", "I[Y]", "I[I_lag]"]]
    assert_allclose(slopes, [0.655, 0.083, 0.522], atol=5e-4)
    assert_allclose(result.log_likelihood, johnston_likelihood(*slopes))
    grid = [0.6, 0.66, 0.68], [0.0, 0.1]
    held = model.likelihood_contours("C[Y]", "I[Y]", grid, fixed={"I[I_lag]": 0.3})
    profile = model.likelihood_contours("C[Y]", "I[Y]", grid)
    for (a, b), value in profile.stack().items():
        assert_allclose(held.loc[a, b], johnston_likelihood(a, b, 0.3))
        best = optimize.minimize_scalar(lambda g, a=a, b=b: -johnston_likelihood(a, b, g))
        assert_allclose(value, -best.fun)
    default = model.likelihood_contours("C[Y]", "I[I_lag]", 5).to_numpy()
    assert_allclose([default[2, 2], default.max()], result.log_likelihood)


@pytest.mark.parametrize(("method", "balance"), [("melo", 0), ("bmom", 0), ("bmom", 0.75)])
def test_melo_and_bmom_minimise_their_expected_losses(method, balance):
    x = FOOD[["one", "income", "farmPrice", "trend"]].to_numpy()
    y, (n, k) = FOOD[["consump", "price"]].to_numpy(), x.shape
    fitted = x @ np.linalg.lstsq(x, y)[0]
    squares = (y - fitted).T @ (y - fitted)
    omega = stats.invwishart(n - k, squares).mean() if method == "melo" else squares / (n - k)
    # XΠ has mean `fitted` and, summed over rows, covariance k Ω: two more rows of least squares.
    noise = np.linalg.cholesky(k * omega).T
    z = np.block(
        [[x[:, :1], fitted[:, 1:], x[:, 1:2]], [np.zeros((2, 1)), noise[:, 1:], 0 * noise[:, :1]]]
    )
    precision, fit = np.append(fitted[:, 0], noise[:, 0]), np.append(y[:, 0], [0, 0])
    expected = np.linalg.lstsq(z, balance * fit + (1 - balance) * precision)[0]
    table = kmenta().classical(method, balance=balance).summary()
    assert_allclose(table["estimate"][:3], expected, rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_units_and_order_do_not_matter(method):
    scaled = FOOD.assign(price=FOOD.price * 1e6, trend=FOOD.trend * 1e-5)[::-1]
    other = jaxsur.SEM(dict(reversed(KMENTA.items())), scaled, endogenous="price")
    expected = kmenta().classical(method).summary()["z"]
    assert_allclose(other.classical(method).summary()["z"][expected.index], expected, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_an_equality_is_a_substitution(method):
    tied = kmenta(restrictions="supply[farmPrice] = supply[price]").classical(method).summary()
    equations = {**KMENTA, "supply": "consump ~ I(price + farmPrice) + trend"}
    solved = jaxsur.SEM(equations, FOOD, endogenous="price").classical(method).summary()
    assert_allclose(
        tied.drop("supply[farmPrice]")[["estimate", "se"]], solved[["estimate", "se"]], rtol=1e-6
    )


def test_fiml_warns_if_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(full_information, "_STEPS", 1)
    with pytest.warns(jaxsur.JaxsurWarning, match="did not converge"):
        assert "did not converge" in repr(klein().classical("fiml"))


def test_refusals():
    tied = kmenta(restrictions="demand[price] = -supply[price]")
    for message, call in {
        "across equations": lambda: tied.classical("liml"),
        "Use '3sls'": lambda: tied.classical("fgls"),
        "balance": lambda: tied.classical("bmom", balance=2),
        "inequality": kmenta(restrictions="demand[price] < 0").classical,
        "separately": lambda: tied.likelihood_contours("demand[price]", "supply[price]"),
        "Unknown coefficient": lambda: tied.likelihood_contours("price", "supply[price]"),
        "endogenous": tied.breusch_pagan,
    }.items():
        with pytest.raises(SpecificationError, match=message):
            call()
    with pytest.raises(DataError, match="needs 7 rows"):
        johnston(MACRO[:6]).classical("melo")
