"""Specifying simultaneous equations, and the samplers that they share with SUR."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import assert_matches, chain_moments, dense_gibbs, fit_moments
from systems import KLEIN, KLEIN_IDENTITIES, KMENTA, fulton, klein, kmenta

import jaxsur
from jaxsur import SEM, priors
from jaxsur.posterior.errors.jacobian import Feedback

KLEIN_DATA = jaxsur.datasets.load("klein").set_index("year").dropna()


def market(n=80):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 7)), columns=["x", "z1", "z2", "z3", "e", "v", "t"])
    data["w"] = data.z1 + data.z2 - data.z3 + data.x + data.v
    data["r"] = data.z1 - data.z2 + data.t
    return data.assign(y=1 + data.w / 2 + data.x + data.e + data.v, g=list("ab") * (n // 2))


DATA = market()


def test_three_ways_to_give_instruments_are_one_system():
    models = [
        SEM("y ~ x + [w ~ z1 + z2]", DATA),
        SEM("y ~ x + w", DATA, endogenous="w", instruments=["z1", "z2"]),
        SEM(["y ~ x + w", "w ~ x + z1 + z2"], DATA),
    ]
    for model in models:
        assert model.coefficient_names == models[2].coefficient_names
        assert model.endogenous == ("y", "w")
        np.testing.assert_allclose(model._posterior.errors.gram, models[2]._posterior.errors.gram)
    assert "y: over-identified by 1\n  w: reduced form" in str(models[0])


def test_several_endogenous_regressors_with_factors_and_awkward_names():
    data = DATA.rename(columns={"w": "unit price"})
    model = SEM("y ~ C(g) + x:g + [`unit price` + np.exp(r) ~ z1 + z2 + I(z3**2)]", data)
    assert model.labels == ("y", "unit price", "np.exp(r)")
    assert set(model._design.terms[1]) == set(model.predetermined)
    assert "y: over-identified by 1" in str(model)


def test_the_printed_model():
    assert "demand: over-identified by 1\n  supply: just identified" in str(kmenta())
    text = str(klein())
    assert "Endogenous: consump, invest, privWage, gnp, corpProf, wages" in text
    assert text.count("over-identified by 4") == 3


def test_the_jacobian_is_that_of_the_whole_system():
    derived = KLEIN | {"consump": "consump ~ corpProf + corpProfLag + I(privWage + govWage)"}
    weak = {"prior": priors.Weak()}  # the default's density has a power of det Γ of its own
    for model in (
        klein(**weak),
        SEM(derived, KLEIN_DATA, identities=KLEIN_IDENTITIES[:2], **weak),
    ):
        delta = np.random.default_rng(0).normal(size=(12, 5))
        a1, a3, b1, c1 = model._data.units.beta(delta)[[1, 3, 5, 9]]
        expected = 21 * np.log(np.abs(1 - (a1 + b1) * (1 - c1) - a3 * c1))
        with jax.enable_x64(True):
            values = jax.jit(Feedback.log_jacobian)(model._posterior.errors, delta)
        np.testing.assert_allclose(values, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        ("y ~ x + [w + r ~ z1]", {}, "'y' fails the order condition"),
        (["y ~ w + r + x", "w ~ z1 + z2", "r ~ x"], {}, "'y' fails the rank condition"),
        ("y ~ [w ~ z1]", {"restrictions": "w[z1] = 0"}, "'y' fails the rank condition"),
        ("y ~ w", {"endogenous": "w"}, "incomplete: add an equation"),
        ({"a": "y ~ w + x", "b": "y ~ w + z1"}, {}, "List the other endogenous"),
        ({"a": "y ~ x", "b": "y ~ z1", "c": "w ~ r"}, {"endogenous": "r"}, "do not determine"),
        ("y ~ w", {"instruments": "z1"}, "instruments have no use"),
        ("y ~ [w ~ z1 + y]", {}, "both endogenous and an instrument"),
        ("y ~ I(w**2) + [w ~ z1 + z2]", {}, "not linearly"),
        ("y ~ [w ~ z9]", {}, "no column 'z9'"),
        ("y ~ x", {"identities": "w = z1 + nothing"}, "unknown name 'nothing'"),
        ("y ~ x", {"identities": "w = z1 * z2"}, "not linear"),
        ("y ~ x", {"identities": "w + r = z1"}, "one name on the left"),
        ("y ~ [w ~ z1]", {"prior": priors.Jeffreys()}, "'y' is just identified"),
        ("y ~ [w ~ z1]", {"prior": priors.Jeffreys(), "restrictions": "y[w] > 0"}, "just identi"),
        ("y ~ [w ~ z1]", {"lags": {"z1": "x"}}, "'x' is not endogenous"),
        ("y ~ [w ~ z1]", {"noise": jaxsur.noise.VAR()}, "does not take VAR"),
        ("y ~ [w ~ z1]", {"missing": "impute"}, "missing"),
    ],
)
def test_bad_systems_are_named(equations, options, message):
    with pytest.raises(jaxsur.JaxsurError, match=message):
        SEM(equations, DATA, **options)


def test_a_broken_identity_names_its_row():
    data = KLEIN_DATA.copy()
    data.loc[1930, "taxes"] += 0.1
    with pytest.raises(jaxsur.DataError, match=r"'corpProf = gnp - taxes - privWage' in row 1930"):
        SEM(KLEIN, data, identities=KLEIN_IDENTITIES)
    with pytest.raises(jaxsur.SpecificationError, match="follows from the others"):
        SEM(KLEIN, KLEIN_DATA, identities=[*KLEIN_IDENTITIES[:2], "wages = wages"])


def test_flat_priors_that_leave_a_posterior_and_those_that_do_not():
    with pytest.raises(jaxsur.ImproperPosteriorError, match=r"ridge.*power above 8"):
        klein(prior=priors.Jeffreys())
    assert fulton(prior=priors.Jeffreys())._tails.tolist() == [1, np.inf]
    bounded = SEM("y ~ [w ~ z1]", DATA, prior=priors.Jeffreys(), restrictions="0 < y[w] < 1")
    assert np.isinf(bounded._tails).all()
    # A restriction may stand in for an instrument.
    SEM(["y ~ w + x", "w ~ x"], DATA, restrictions="y[x] = 1")
    with pytest.raises(jaxsur.SpecificationError, match="triangular"):
        kmenta().fit(method="gibbs")


@pytest.mark.parametrize("seed", range(4))
def test_identification_ignores_units_and_order(seed):
    rng = np.random.default_rng(seed)
    data = jaxsur.datasets.load("kmenta").sample(frac=1, random_state=seed)
    data *= 10.0 ** rng.integers(-6, 7, data.shape[1])
    equations = dict(reversed(KMENTA.items())) if seed % 2 else KMENTA
    text = str(SEM(equations, data, endogenous="price"))
    assert "with feedback" in text
    assert "demand: over-identified by 1" in text
    with pytest.raises(jaxsur.SpecificationError, match="order condition"):
        SEM(equations | {"demand": "consump ~ price + trend"}, data, endogenous="price")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "dmc-recursive"])
def test_a_triangular_system_matches_the_dense_oracle(method):
    prior = priors.Normal(0, 3.0, df=5, scale=2.0)
    fit = SEM("y ~ [w ~ z1 + z2]", DATA, prior=prior).fit(40_000, seed=0, method=method)
    xs = [DATA.assign(c=1)[names].to_numpy() for names in (["c", "w"], ["c", "z1", "z2"])]
    draws = dense_gibbs(DATA[["y", "w"]].to_numpy(), xs, precision=1 / 9, df=5, scale=2 * np.eye(2))
    assert_matches(fit, chain_moments(draws))


@pytest.mark.slow
def test_the_recursion_under_shrinkage_agrees_with_gibbs():
    model = SEM("y ~ [w ~ z1 + z2]", DATA, prior=priors.Shrinkage())
    chains = model.fit(60_000, seed=1, method="gibbs")
    names = [*model.coefficient_names, "lambda[y]", "lambda[w]", "omega[y,w]"]
    fit = model.fit(40_000, seed=0, method="dmc-recursive")
    assert_matches(fit, fit_moments(chains, names), names)
