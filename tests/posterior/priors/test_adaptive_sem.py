"""`priors.Adaptive` in simultaneous equations, against quadrature on the reduced form."""

import instrumental
import numpy as np
import pandas as pd
import pytest
import systems
from oracles import Z_LIMIT, assert_matches, fit_moments
from scipy import stats

import jaxsur
from jaxsur import SEM, noise, priors
from jaxsur.priors._outliers import inflations

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
weak = pytest.mark.filterwarnings("ignore::jaxsur.SamplingWarning")


def assert_follows(fit, reference, slope=lambda p: p["y[x]"]):
    slopes, cdf, *_ = reference
    cuts = np.interp(LEVELS, cdf, slopes)
    below = fit.derive(lambda p: slope(p)[:, None] < cuts)
    assert np.abs((below["mean"] - LEVELS) / below["mcse"]).max() < Z_LIMIT


def market(n=500):
    z1, z2, u1, u2 = np.random.default_rng(0).normal(size=(4, n))
    q, p = np.linalg.solve([[1, 1], [-0.5, 1]], [0.4 * z1 + u1, 0.4 * z2 + u2])
    return pd.DataFrame({"q": q, "p": p, "z1": z1, "z2": z2, "state": np.arange(n) % 50})


@pytest.mark.slow
@weak
@pytest.mark.parametrize(("n", "f", "correlation"), [(200, 3.5, 0.5), (200, 1, 0.8), (30, 4, 0.5)])
def test_weak_instruments_match_the_quadrature_from_either_side(n, f, correlation):
    data = instrumental.simulate(n, 4, f, correlation)
    fit = SEM(instrumental.formula(data), data).fit(seed=0)
    assert fit.method == "dmc"
    reference = instrumental.posterior(data)
    assert_follows(fit, reference)
    # The prior's cut-off moves a mass of 0.01, which the smaller errors of Sobol points would show.
    mirrored = SEM(instrumental.formula(data, "x", "y"), data).fit(seed=1, points="random")
    assert_follows(mirrored, reference, lambda p: 1 / p["x[y]"])
    *_, evidence, error = reference
    estimate = fit.log_marginal_likelihood()
    assert abs(estimate.value - evidence) < Z_LIMIT * np.hypot(estimate.mcse, error) < 0.15


def test_moments_are_shown_only_where_the_instruments_tame_the_tails():
    data = instrumental.simulate(200, 4, 1, 0.8)
    with pytest.warns(jaxsur.SamplingWarning) as caught:
        table = SEM(instrumental.formula(data), data).fit(seed=0).summary()
    assert any("no mean or sd for y[Intercept], y[x]" in str(each.message) for each in caught)
    assert table.loc["y[x]", ["mean", "sd"]].isna().all()
    assert table.loc["x[z0]"].notna().all()


def test_strong_instruments_give_liml():
    data = instrumental.simulate(2000, 4, 500, 0.8)
    model = SEM(instrumental.formula(data), data)
    row, liml = model.fit(seed=0).summary().loc["y[x]"], model.classical("liml").summary()
    assert abs(row["q50"] - liml.loc["y[x]", "estimate"]) < 0.06 * row["sd"]
    assert row["sd"] == pytest.approx(liml.loc["y[x]", "se"], rel=0.04)


@weak
@pytest.mark.slow
@pytest.mark.parametrize(("k", "f"), [(1, 8), (30, 1), (100, 2)])
def test_one_or_many_instruments_match_the_quadrature(k, f):
    data = instrumental.simulate(2000, k, f, 0.5)
    fit = SEM(instrumental.formula(data), data).fit(seed=0)
    assert fit.method == "dmc"
    assert_follows(fit, instrumental.posterior(data))


@weak
@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"method": name} for name in ("gibbs", "nuts", "dmc-recursive", "dmc-covariance")),
        *({"importance": name} for name in ("student", "prior")),
    ],
    ids=str,
)
def test_every_method_matches_the_quadrature(options):
    data = instrumental.simulate(40, 4, 7, 0.3, seed=3)
    model = SEM(instrumental.formula(data), data)
    assert len(model._resolved.coefficients.rates) == 1
    fit = model.fit(60_000, seed=2, **options)
    assert fit.derive(lambda p: p["y[x]"] < 1)["ess"].min() > 1000
    assert_follows(fit, instrumental.posterior(data))


@pytest.mark.slow
@pytest.mark.parametrize("controls", [(" + C(state)", " + C(state)"), (" + C(state)", "")])
def test_idle_controls_leave_a_system_with_feedback_alone(controls):
    """Under `Weak` they move the supply slope from 0.5 to 14. They move FIML a little too."""
    tables = []
    for first, second in (("", ""), controls):
        model = SEM([f"q ~ p + z1{first}", f"p ~ q + z2{second}"], market())
        tables.append(model.fit(seed=0).summary().loc[["q[p]", "p[q]", "q[z1]", "p[z2]"]])
    plain, controlled = tables
    assert (abs(controlled["q50"] - plain["q50"]) < 0.4 * plain["sd"]).all()
    np.testing.assert_allclose(controlled["sd"], plain["sd"], rtol=0.2)


@weak
@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: systems.kmenta(restrictions=["supply[trend] = 0.25", "demand[income] > 0.3"]),
        lambda: systems.kmenta(noise=noise.StudentT(5)),
        lambda: systems.klein(
            restrictions=["0 < consump[corpProf] < 1", "0 < invest[corpProf] < 1"]
        ),
    ],
    ids=["restricted", "student", "identities"],
)
def test_the_mixture_agrees_with_nuts_on_feedback(build):
    model = build()
    weighted, chains = model.fit(40_000, seed=0), model.fit(20_000, seed=1, method="nuts")
    assert weighted.method == "dmc"
    cuts = weighted.summary((0.1, 0.5, 0.9)).filter(like="q")
    first, second = (
        fit.derive(
            lambda p: {name: p[name][:, None] < cuts.loc[name].values for name in cuts.index}
        )
        for fit in (weighted, chains)
    )
    errors = np.hypot(first["mcse"], second["mcse"])
    assert (abs(first["mean"] - second["mean"]) <= Z_LIMIT * errors).all()


@weak
@pytest.mark.slow
def test_student_errors_with_many_degrees_are_normal_ones():
    data = instrumental.simulate(40, 4, 30, 0.5)
    normal, student = (
        SEM(instrumental.formula(data), data, noise=each) for each in (None, noise.StudentT(1e5))
    )
    reference = normal.fit(40_000, seed=0)
    names = list(reference.summary().index)
    for method in ("dmc", "gibbs"):
        fit = student.fit(40_000, seed=1, method=method)
        assert_matches(fit, fit_moments(reference, names), names)
    first, second = (each.log_marginal_likelihood() for each in (fit, reference))
    assert abs(first.value - second.value) < Z_LIMIT * np.hypot(first.mcse, second.mcse)


@weak
def test_prior_draws_follow_the_reduced_forms_prior():
    data = instrumental.simulate(200, 4, 3.5, 0.5)
    draws = SEM(instrumental.formula(data), data).sample_prior(4000, seed=0).draws
    y, z = data[["y", "x"]].to_numpy(), np.c_[np.ones(200), data.filter(like="z")]
    residuals = y - z @ np.linalg.lstsq(z, y)[0]
    sigma, slope = residuals.T @ residuals / 195, draws["beta"][:, 1]
    a = np.stack([slope, np.ones(4000)])
    first_stage = (z[:, 1:] - z[:, 1:].mean(axis=0)) @ draws["beta"][:, 3:].T
    concentration = (first_stage**2).sum(axis=0) * (a * np.linalg.solve(sigma, a)).sum(axis=0)
    variance = sigma[0, 0] - 2 * slope * sigma[0, 1] + slope**2 * sigma[1, 1]
    cauchy = stats.cauchy(sigma[0, 1] / sigma[1, 1], np.linalg.det(sigma) ** 0.5 / sigma[1, 1])
    # χ²(4) times an inverse gamma(1/2, 6 / 4) is 12 times an F(4, 1).
    for values, law in (
        (slope, cauchy),
        (concentration / 12, stats.f(4, 1)),
        (draws["omega"][:, 0, 0] / variance, stats.invgamma(0.5, scale=0.5)),
    ):
        assert stats.kstest(values, law.cdf).pvalue > 1e-3


@weak
def test_restricted_prior_draws_are_those_that_rejection_keeps():
    data, bounds = instrumental.simulate(200, 4, 3.5, 0.5), ["0 < y[x] < 2", "x[z0] > 0.1 * y[x]"]
    free = SEM(instrumental.formula(data), data).sample_prior(40_000, seed=0).draws["beta"]
    kept = free[(free[:, 1] > 0) & (free[:, 1] < 2) & (free[:, 3] > 0.1 * free[:, 1])]
    prior = SEM(instrumental.formula(data), data, restrictions=bounds).sample_prior(20_000, seed=1)
    assert prior.method == "direct simulation"
    for k, name in enumerate(prior.coefficient_names):
        below = prior.probability(f"{name} < {np.median(kept[:, k])}")
        assert abs(below - 0.5) < Z_LIMIT * np.hypot(below.mcse, 0.5 / np.sqrt(len(kept)))


@pytest.mark.slow
def test_a_modest_effect_among_idle_controls_is_not_shrunk():
    data, rng = market(), np.random.default_rng(1)
    idle = pd.DataFrame(rng.normal(size=(500, 8))).add_prefix("w")
    data = data.join(idle).assign(promotion=rng.choice(["no", "yes"], 500))
    shift = 0.12 * data["w0"] + 0.3 * (data["promotion"] == "yes")
    data = data.assign(q=data["q"] + shift / 1.5, p=data["p"] + shift / 3)
    model = SEM([f"q ~ p + z1 + promotion + C(state) + {' + '.join(idle)}", "p ~ q + z2"], data)
    names = ["q[w0]", "q[promotion[T.yes]]"]
    found = model.fit(4000, seed=0).summary().loc[names]
    plain = SEM(["q ~ p + z1 + promotion + w0", "p ~ q + z2"], data).classical("fiml").summary()
    assert (abs(found["q50"] - plain.loc[names, "estimate"]) < 0.5 * found["sd"]).all()
    np.testing.assert_allclose(found["sd"], plain.loc[names, "se"], rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("column", ["y", "c"])
@pytest.mark.parametrize("family", [SEM, jaxsur.SUR])
@pytest.mark.filterwarnings("ignore:The posterior has no mean or sd .* Under a flat prior")
def test_student_errors_discount_a_mistyped_cell_in_the_prior_too(family, column):
    clean, control = instrumental.simulate(200, 2, 150, 0.5), np.random.default_rng(0).normal
    clean = clean.assign(c=(c := control(size=200)), y=clean["y"] + c)
    dirty = clean.copy()
    dirty.loc[3, column] = 9999
    formula = "y ~ c + [x ~ z0 + z1]" if family is SEM else "y ~ c + x"
    # A t row is discounted, not dropped: in a regressor it still pulls. So the reference keeps it.
    before, after = (
        family(formula, dirty, noise=noise.StudentT(4), prior=prior)
        .fit(seed=0)
        .summary((0.16, 0.5, 0.84))
        .loc[["y[x]", "y[c]"]]
        .eval("spread = (q84 - q16) / 2")  # the flat prior leaves the system no sd
        for prior in (priors.Jeffreys(), priors.Adaptive())
    )
    assert (abs(after["q50"] - before["q50"]) < 0.3 * before["spread"]).all()
    np.testing.assert_allclose(after["spread"], before["spread"], rtol=0.15)


@pytest.mark.parametrize(("column", "match"), [("y", "too wide"), ("x", "near zero")])
def test_weak_warns_when_a_mistyped_cell_has_set_its_scale(column, match):
    data, options = instrumental.simulate(200, 2, 150, 0.5), {"noise": noise.StudentT(4)}
    assert not jaxsur.SUR("y ~ x", data, prior=priors.Weak(), **options)._cautions
    data.loc[3, column] = 9999
    (caution,) = jaxsur.SUR("y ~ x", data, prior=priors.Weak(), **options)._cautions
    assert match in caution


def test_it_is_the_default():
    assert systems.fulton().prior == priors.Adaptive()


def test_normal_data_give_student_errors_the_prior_of_normal_ones():
    rng = np.random.default_rng(0)
    frames = (pd.DataFrame(rng.normal(size=(40, 2)), columns=["y", "x"]) for _ in range(100))
    widened = [inflations(jaxsur.SUR("y ~ x", frame)._design)[0] > 1.001 for frame in frames]
    assert sum(widened) <= 2
