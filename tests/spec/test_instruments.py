"""Instruments as other packages write them, against those packages' estimates."""

import warnings

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVLIML
from linearmodels.system import IV3SLS, IVSystemGMM
from numpy.testing import assert_allclose

import jaxsur
from jaxsur import JaxsurWarning, priors

N = 1000
Z1, Z2, Z3, U1, U2, V1, V2, W = np.random.default_rng(1).normal(size=(8, N))
DATA = pd.DataFrame({"z1": Z1, "z2": Z2, "z3": Z3, "w": W, "d": (W > 0) * 1.0})
DATA["g"] = pd.Categorical(np.tile(list("abcb"), N // 4))
DATA["x1"], DATA["x2"] = Z1 + 0.8 * Z2 + Z3 + 0.6 * U1 + V1, Z2 + Z3 + 0.6 * U2 + V2
DATA["y1"], DATA["y2"] = 1 + DATA.x1 + U1 + 0.8 * Z2, 1 + DATA.x2 + U2 + 0.5 * U1
DATA["f"] = pd.Categorical(np.array(list("klm"))[np.argmax([U1, 2 * Z1, 2 * Z3], axis=0)])
OWN = {"y1": "y1 ~ 1 + [x1 ~ z1 + z3]", "y2": "y2 ~ 1 + [x2 ~ z2 + z3]"}
KLEIN = [
    "consump ~ corpProf + corpProfLag + wages",
    "invest ~ corpProf + corpProfLag + capitalLag",
    "privWage ~ gnp + gnpLag + trend",
]
LISTS = {"endogenous": ["corpProf", "wages", "gnp"], "instruments": ["govExp", "taxes", "govWage"]}


def assert_agrees(fit, reference, label=None):
    """linearmodels names a system's coefficients `label_term`."""
    pairs = [(label, name) if label else name.split("_", 1) for name in reference.params.index]
    table = fit.summary().loc[[f"{equation}[{term}]" for equation, term in pairs]]
    assert_allclose(table["estimate"], reference.params, 1e-7)
    assert_allclose(table["se"], reference.std_errors, 1e-7)


@pytest.fixture
def own():
    with pytest.warns(JaxsurWarning, match="does not list 'z.' among its instruments") as caught:
        model = jaxsur.SEM(OWN, DATA)
    assert ["'y1' does not list 'z2'" in str(each.message) for each in caught] == [True, False]
    return model


@pytest.mark.parametrize(("method", "peer"), [("2sls", IV2SLS), ("liml", IVLIML)])
def test_single_equation_methods_keep_to_each_equations_brackets(own, method, peer):
    for label, formula in OWN.items():
        reference = peer.from_formula(formula, DATA).fit(cov_type="unadjusted")
        assert_agrees(own.classical(method), reference, label)


def test_three_stage_least_squares_with_different_instruments_is_gmm(own):
    model = IVSystemGMM.from_formula(OWN, DATA, weight_type="unadjusted")
    table, reference = own.classical("3sls").summary(), model.fit(cov_type="unadjusted")
    assert_allclose(table["estimate"][:4], reference.params, 1e-7)
    # The peer estimates Ω again, from the last residuals.
    assert_allclose(table["se"][:4], reference.std_errors, 0.01)
    assert abs(table["estimate"]["y1[x1]"] - 1) < 6 * table["se"]["y1[x1]"]


def test_instruments_that_every_equation_lists_draw_no_warning():
    both = {"y1": "y1 ~ z2 + [x1 ~ z1 + z3]", "y2": "y2 ~ [x2 ~ z2 + z3]"}
    assert jaxsur.SEM(both, DATA, instruments="z1")._design.cautions == ()


@pytest.mark.parametrize(
    "formula",
    [
        "y2 ~ 1 + d + [x1 + x1:d ~ z1 + z1:d]",
        "y2 ~ 1 + w + [f ~ z1 + z3]",
        "y2 ~ 1 + [C(f) ~ z1 + z3 + g]",
    ],
)
def test_endogenous_interactions_and_factors(formula):
    numbers = pd.get_dummies(DATA, dtype=float)
    plain = formula.replace("C(f)", "f").replace("[f", "[f_l + f_m").replace("+ g", "+ g_b + g_c")
    reference = IV2SLS.from_formula(plain, numbers).fit(cov_type="unadjusted")
    table = jaxsur.SEM(formula, DATA).classical().summary()[: len(reference.params)]
    assert_allclose(table["estimate"], reference.params, 1e-7)
    assert_allclose(table["se"], reference.std_errors, 1e-7)


@pytest.mark.slow
def test_a_slope_for_each_level_is_fitted_predicted_and_saved(tmp_path):
    data = DATA.assign(y=DATA.x1 * (1 + (DATA.g == "c")) + U1)
    model = jaxsur.SEM("y ~ g + [x1 + x1:g ~ z1 + z1:g]", data)
    assert model.endogenous == ("y", "x1", "x1:g[T.b]", "x1:g[T.c]")
    for level in "bc":
        data[f"x{level}"], data[f"z{level}"] = (data[v] * (data.g == level) for v in ("x1", "z1"))
    reference = IV2SLS.from_formula("y ~ 1 + g + [x1 + xb + xc ~ z1 + zb + zc]", data).fit()
    assert_allclose(model.classical().summary()["estimate"][:6], reference.params, 1e-7)
    model.fit(2000, seed=0).save(tmp_path / "fit.nc")
    fit = jaxsur.load(tmp_path / "fit.nc")
    assert 0.3 < fit.probability(f"y[x1:g[T.c]] < {reference.params['xc']}") < 0.7
    known = fit._new_rows(data[:4], None, ["x1:g[T.c]"])[1]
    assert_allclose(known[:, 3], data.xc[:4])


def simultaneous():
    gamma = np.linalg.inv([[1, -0.5], [0.7, 1]])
    q, p = gamma @ [Z1 + Z3 + U1, Z2 + W + U2 + 0.5 * U1]
    return DATA.assign(q=q, p=p, v=V1)


def test_a_simultaneous_system_in_brackets():
    equations = {"q": "q ~ 1 + z1 + z3 + [p ~ z2 + w]", "p": "p ~ 1 + z2 + w + [q ~ z1 + z3]"}
    reference = IV3SLS.from_formula(equations, simultaneous()).fit(cov_type="unadjusted")
    model = jaxsur.SEM(equations, simultaneous())
    assert model.labels == ("q", "p")
    assert_agrees(model.classical("3sls"), reference)


def test_an_instrument_that_no_equation_of_a_complete_system_has():
    equations = {"q": "q ~ 1 + z1 + [p ~ z2 + v]", "p": "p ~ 1 + z2 + [q ~ z1 + v]"}
    with pytest.warns(JaxsurWarning, match="make no use of 'v'"):
        model = jaxsur.SEM(equations, simultaneous())
    assert "v" not in model.predetermined
    reference = IV3SLS.from_formula(equations, simultaneous()).fit(cov_type="unadjusted")
    assert_agrees(model.classical("3sls"), reference)


def test_klein_with_a_list_of_instruments_is_klein_with_its_identities():
    data = jaxsur.datasets.load("klein").dropna()
    model = jaxsur.SEM(KLEIN, data, **LISTS)
    three_stage = model.classical("3sls").summary()["estimate"]
    assert_allclose(three_stage[:4], [16.4408, 0.1249, 0.1631, 0.7901], atol=5e-5)  # systemfit's
    assert "wages = privWage + govWage (found in the data)" in repr(model)
    identities = [
        "gnp = consump + invest + govExp",
        "corpProf = gnp - taxes - privWage",
        "wages = privWage + govWage",
    ]
    stated = jaxsur.SEM(KLEIN, data, identities=identities)
    assert_allclose(model.classical("fiml").summary(), stated.classical("fiml").summary(), 1e-4)


def test_identities_are_found_in_single_precision():
    model = jaxsur.SEM(KLEIN, jaxsur.datasets.load("klein").dropna().astype("float32"), **LISTS)
    assert "corpProf = consump + invest - privWage + govExp - taxes (" in repr(model)
    assert_allclose(model.classical("3sls").summary()["estimate"].iloc[1], 0.1249, atol=5e-5)


@pytest.mark.parametrize("second", ["y2 ~ w + x1", "y2 ~ x1 + [x2 ~ z2]"])
def test_a_regressor_that_only_other_brackets_make_endogenous_is_named(second):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = jaxsur.SEM(["y1 ~ w + [x1 ~ z1]", second], DATA)
    assert "'y2' has 'x1' outside brackets" in str(caught[0].message)
    assert np.isfinite(model.classical().summary()["se"]).all()


def test_equal_models_in_other_spellings():
    def slopes(*arguments, **options):
        return jaxsur.SEM(*arguments, DATA, **options).classical().summary()["estimate"]

    plain = slopes("y2 ~ g + [x1 + x1:g ~ z1 + z1:g]")[:6]
    listed = slopes("y2 ~ g + x1*g", endogenous=["x1", "g:x1"], instruments=["z1", "z1:g"])
    assert_allclose(listed[:6], plain)
    both = slopes(["y1 ~ g + [x1:g ~ z1 + z1:g]", "y2 ~ g + [x1 + x1:g ~ z1 + z1:g]"])
    assert_allclose(both[plain.index], plain)
    levels = slopes("y2 ~ [x1 ~ z1:C(g, levels=['b', 'a', 'c'])]")
    assert_allclose(levels[:2], slopes("y2 ~ [x1 ~ z1:g]")[:2])


def test_a_stated_prior_keeps_its_reduced_forms_and_hears_of_the_identity():
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = jaxsur.datasets.load("klein").dropna()
        model = jaxsur.SEM(KLEIN, data, **LISTS, prior=priors.Weak())
    assert "wages[govWage]" in model.coefficient_names
    assert "satisfy wages = privWage + govWage exactly" in str(caught[1].message)


def test_one_left_hand_side_twice_suggests_endogenous():
    data = jaxsur.datasets.load("kmenta")
    market = {"demand": "consump ~ price + income", "supply": "consump ~ price + farmPrice + trend"}
    for model in (jaxsur.SUR, jaxsur.SEM):
        for equations in (market, list(market.values())):
            with pytest.raises(jaxsur.JaxsurError, match="endogenous=") as caught:
                model(equations, data)
            assert "prior" not in str(caught.value)
    assert "endogenous='price'" in jaxsur.SUR(market, data, prior=priors.Weak())._cautions[-1]
    assert jaxsur.SEM(market, data, endogenous="price").endogenous == ("consump", "price")
