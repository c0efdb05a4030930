"""What a model says of its instruments, its prior and its regressors, before any draw."""

import numpy as np
import pandas as pd
import pytest
import systems
from scipy import stats

import jaxsur
from jaxsur import SEM, TVP, priors
from jaxsur.models._prior_bias import prior_shifts
from jaxsur.spec.first_stage import FirstStage, wald


def said(model):
    return " ".join(each if isinstance(each, str) else each.finding for each in model._cautions)


def instrumented(k, f, correlation, n=200, seed=0):
    """A formula, and data in which the slope is 1 and the expected first-stage F is f."""
    rng = np.random.default_rng(seed)
    z, (u, v) = rng.normal(size=(n, k)), rng.normal(size=(2, n))
    x = z.sum(1) * np.sqrt((f - 1) / n) + v
    y = x + correlation * v + np.sqrt(1 - correlation**2) * u
    data = pd.DataFrame(z).add_prefix("z")
    return f"y ~ [x ~ {' + '.join(data)}]", data.assign(x=x, y=y)


def market(groups, n=500):
    """Supply and demand, with fixed effects that do nothing."""
    z1, z2, u1, u2 = np.random.default_rng(0).normal(size=(4, n))
    q, p = np.linalg.solve([[1, 1], [-0.5, 1]], [0.4 * z1 + u1, 0.4 * z2 + u2])
    data = pd.DataFrame({"q": q, "p": p, "z1": z1, "z2": z2, "g": np.arange(n) % groups})
    return ["q ~ p + z1 + C(g)", "p ~ q + z2 + C(g)"], data


@pytest.mark.parametrize(
    ("k", "f", "weak"), [(1, 1, True), (4, 3, True), (30, 1, True), (1, 60, False), (100, 3, False)]
)
def test_instruments_are_weak_unless_strong_or_many(k, f, weak):
    formula, data = instrumented(k, f, 0.5, n=1000)
    model = SEM(formula, data)
    z = np.column_stack([np.ones(1000), data.filter(like="z")])
    residual = np.linalg.lstsq(z, data.x)[1][0]
    exact = (1000 * data.x.var(ddof=0) / residual - 1) * (999 - k) / k
    assert f"First stage: F = {exact:.1f} for x in y ({k} instrument" in str(model)
    assert (f"weak in y (first-stage F = {exact:.1f})" in said(model)) == weak
    assert bool(said(model)) == weak
    if weak:
        assert "likely to mislead" in said(SEM(formula, data, prior=priors.Weak()))


def test_two_regressors_with_one_first_stage_are_named():
    z1, z2, z3, z4, u, v1, v2, v3 = np.random.default_rng(0).normal(size=(8, 400))
    data = pd.DataFrame({"z1": z1, "z2": z2, "z3": z3, "z4": z4, "c": z3 + v3})
    data = data.assign(a=z1 + z2 + v1, b=1000 * (z1 + z2 + v2), y=u + v1)
    formula = "y ~ [a + b + c ~ z1 + z2 + z3 + z4]"
    text = said(SEM(formula, data))
    assert "y[a], y[b] each have a strong first stage" in text
    assert "y[c]" not in text
    assert not said(SEM(formula, data, restrictions="y[a] = y[b]"))
    assert not said(SEM(formula, data, restrictions="y[a] = 0"))


def test_restrictions_count_towards_strength():
    _, data = instrumented(30, 1, 0.5)
    rng = np.random.default_rng(1)
    data = data.assign(w=data.x + 0.33 * data.z0, r=data.z1 + rng.normal(size=200))
    # The other equation's thirty regressors are not instruments for w.
    others = " + ".join(f"z{i}" for i in range(30))
    assert not said(SEM(["y ~ w", "w ~ z0", f"r ~ {others}"], data))
    assert "F = " in said(SEM(["y ~ w", "w ~ z5", f"r ~ {others}"], data))
    zeros = [f"w[z{i}] = 0" for i in range(1, 30)]
    assert "weak in y" in said(SEM(["y ~ w", f"w ~ {others}"], data))
    assert not said(SEM(["y ~ w", f"w ~ {others}"], data, restrictions=zeros))
    tied = ["y ~ x", "x ~ z2", "r ~ z1"]
    assert "weak in y" in said(SEM(tied, data))
    assert not said(SEM(tied, data, restrictions="y[x] = r[z1]"))
    assert not said(SEM(tied, data, restrictions="y[x] = 1"))
    assert not said(SEM(["y ~ w + z0", "w ~ z0"], data, restrictions="y[z0] = 0"))
    assert "weak in y" in said(SEM(["y ~ x + z0", "x ~ z0"], data, restrictions="y[z0] = 0"))


@pytest.mark.parametrize(
    ("k", "truth"),
    [(30, [0]), (30, [15]), (1, [5]), (4, [5e4]), (4, [0, 200]), (4, [60, 60]), (10, [9, 20, 300])],
)
def test_intervals_for_the_concentration_cover(k, truth):
    rng, g, df, runs, covered = np.random.default_rng(0), len(truth), 200, 200, []
    for _ in range(runs):
        signal = np.eye(k, g) * np.sqrt(truth) + rng.normal(size=(k, g))
        noise = rng.normal(size=(df, g))
        between, total = signal.T @ signal, signal.T @ signal + noise.T @ noise
        roots = np.sort(np.linalg.eigvals(np.linalg.solve(total, between)).real)
        own = np.diag(between) / np.diag(total)
        stage = FirstStage(0, ("x",) * g, k, df, wald(own, df), wald(roots, df))
        ends = np.array([stage.concentration(0, 0.95), stage.weakest(0.95)])
        covered.append((ends[:, 1] <= truth[0]) & (truth[0] <= ends[:, 2]))
    assert np.sum(covered, axis=0).min() >= stats.binom.ppf(0.001, runs, 0.95)


def by_quadrature(data):
    """The median and half the 68% interval of the slope, under `Weak`'s prior on Ω."""
    data, b = data - data.mean(), np.linspace(-3, 5, 4001)
    w, z = data[["y", "x"]].to_numpy(), data.filter(like="z").to_numpy()
    (n, k), left = z.shape, w - z @ np.linalg.lstsq(z, w)[0]
    total, within, a = w.T @ w, left.T @ left, np.array([np.ones_like(b), -b])
    s1, s2 = np.linalg.det(total) / total[1, 1] / (n - 2), within[1, 1] / (n - k - 1)
    uu, rr = (s1 + (a * (each @ a)).sum(0) for each in (total, within))
    rest = s2 + within[1, 1] - (within[1] @ a) ** 2 / rr
    log = -(n + 3) * np.log(uu) - np.log(rr / uu) - (n + 3 - k) * np.log(rest)
    density = np.exp((log - log.max()) / 2)
    low, median, high = np.interp([0.16, 0.5, 0.84], density.cumsum() / density.sum(), b)
    return median, (high - low) / 2


@pytest.mark.parametrize(
    ("k", "f", "correlation", "cause"),
    [
        (4, 20, 0.98, "endogeneity is strong"),
        (30, 10, 0.8, "instruments are many"),
        (4, 100, 0.8, None),
        (1, 40, 0.5, None),
    ],
)
def test_weak_prior_warns_where_quadrature_shows_a_bias(k, f, correlation, cause):
    formula, data = instrumented(k, f, correlation)
    model = SEM(formula, data, prior=priors.Weak())
    median, sd = by_quadrature(data)
    bias = (median - model.classical("liml").summary().loc["y[x]", "estimate"]) / sd
    prior = model._resolved
    shifts = prior_shifts(model._structure, model._data, None, prior.df, prior.scale)
    assert sum(shifts.values())[1] == pytest.approx(bias, rel=0.4, abs=0.1)  # first order only
    if cause is None:
        assert not said(model)
    else:
        assert cause in said(model)
        assert "Use prior=priors.Adaptive()" in said(model)
    assert "mislead" not in said(SEM(formula, data))


def test_controls_under_feedback():
    assert not said(SEM(*market(2), prior=priors.Weak()))
    assert not said(SEM(*market(50)))
    assert "have many controls. To first order it moves p[q] up" in said(
        SEM(*market(12), prior=priors.Weak())
    )
    bounded = {"prior": priors.Jeffreys(), "restrictions": ["-9 < q[p] < 0", "0 < p[q] < 9"]}
    assert "A flat prior" in said(SEM(*market(50), **bounded))
    assert not said(SEM(*market(2), **bounded))
    assert "mislead" not in said(systems.klein(prior=priors.Jeffreys(power=13)))
    # Without feedback, |det Γ| is one.
    formula, data = instrumented(2, 50, 0.5)
    assert not said(SEM(f"{formula} + C(g)", data.assign(g=data.index % 50), prior=priors.Weak()))


def test_a_drifting_slope_far_from_zero():
    x, y = np.random.default_rng(0).normal(size=(2, 60))
    data = pd.DataFrame({"x": x + 20, "near": x + 1, "y": y})
    assert "y[x] (mean 20" in said(TVP("y ~ x", data))
    assert "y[x]" in said(TVP("y ~ x", data, drift="full", constant="Intercept"))
    for formula in ("y ~ center(x)", "y ~ near", "y ~ 0 + x"):
        assert not said(TVP(formula, data))
    given = priors.Drifting(drift_df=4, drift_scale=0.01)
    for options in ({"constant": "x"}, {"drift": "full"}, {"prior": given}):
        assert not said(TVP("y ~ x", data, **options))
    with pytest.warns(jaxsur.MissingDataWarning):
        assert not said(TVP("y ~ center(lag(x))", data))


@pytest.mark.parametrize("family", [TVP, jaxsur.SparseSUR])
def test_families_that_refuse_adaptive(family):
    with pytest.raises(jaxsur.SpecificationError, match=r"priors.Weak\(\) or .*not Adaptive"):
        family("y ~ x", instrumented(1, 1, 0)[1], prior=priors.Adaptive())
