"""The algebra and samplers of `groups=`, against the dense covariance of all the responses."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from jaxsur import SUR, priors
from jaxsur.errors import ImproperPosteriorError, SpecificationError
from jaxsur.posterior.group_sums import GroupSums
from jaxsur.posterior.random_effects import Clipped, half_normal
from jaxsur.runtime import hashed

FORMULAS = ["a ~ x", "b ~ x + z"]


def table(n=90, seed=0, sd=0.7):
    """`g` and `h` are crossed within sites of two sizes, in which `k` is crossed with both."""
    rng = np.random.default_rng(seed)
    site = rng.integers(0, 3, n)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    data["w"] = rng.uniform(0.5, 6, n)
    data["a"], data["b"] = 1 + data.x + rng.normal(size=n), 30 * rng.normal(size=n)
    for name, sizes in {"g": [14, 14, 14], "h": [1, 2, 6], "k": [2, 2, 2]}.items():
        data[name] = 20 * site + rng.integers(0, np.array(sizes)[site])
        effects = sd * rng.normal(size=(60, 2)) @ [[1, 15], [0, 25]]
        data[["a", "b"]] += effects[data[name]]
    return data


def dense(data, groups, values, weights):
    """The responses, their regressors, their covariance, and each factor's with its effects."""
    ones = np.ones(len(data))
    x = linalg.block_diag(np.c_[ones, data.x], np.c_[ones, data.x, data.z])
    total, links = np.kron(values["omega"], np.diag(1 / weights)), []
    for name in groups:
        dummies = pd.get_dummies(data[name]).to_numpy(float)
        total += np.kron(values[f"cov_{name}"], dummies @ dummies.T)
        links.append(np.kron(values[f"cov_{name}"], dummies))
    return np.r_[data.a, data.b], x, total, links


def test_the_density_is_that_of_all_the_responses():
    data, groups = table(), ["h", "g", "k"]
    prior = priors.Normal(mean=0.5, sd=3.0)
    model = SUR(FORMULAS, data, groups=groups, weights="w", prior=prior)
    target, starts = model._posterior.covariances()
    assert len(target.classes.weights) < data.g.nunique()  # so the classes are interpolated
    points = starts[0][:, None] + 0.1 * np.random.default_rng(0).normal(size=(starts.shape[1], 3))

    @jax.jit
    def evaluate(target, points):
        value, parts = target.log_density(points)
        pairs = zip((target.errors, *target.effects), points.reshape(4, 3, -1), strict=True)
        value -= sum(prior.root(own)[1] for prior, own in pairs)
        return value, target.complete(np.zeros(2, np.uint32), parts, False)

    with jax.enable_x64():
        found, values = jax.device_get(evaluate(target, points))
    for i, value in enumerate(found):
        y, x, total, _ = dense(data, groups, {k: v[..., i] for k, v in values.items()}, data.w)
        expected = stats.multivariate_normal(x.sum(1) / 2, total + 9 * x @ x.T).logpdf(y)
        assert value == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("groups", [["g"], ["h", "g", "k"]])
def test_effects_have_their_joint_conditional_distribution(groups, monkeypatch):
    """Draw 0 has no noise and each other one has one unit of it, which reveals the linear map."""

    def units(values, stream, positions, width):
        places = 1 + (50 * stream + positions[:, None]) * width + np.arange(width)
        return (values["number"][:, None, None] == places).astype(float)

    monkeypatch.setattr(hashed, "normals", units)
    data, draws = table(), 501
    model = SUR(FORMULAS, data, groups=groups, weights="w")
    one = {"beta": np.array([1, 1, 0, 2, -3.0]), "omega": np.array([[3, 20], [20, 2000.0]])}
    one |= {"cov_g": np.array([[1, -9], [-9, 400.0]]), "cov_h": np.array([[0.5, 4], [4, 700.0]])}
    one["cov_k"] = np.array([[1, 20], [20, 400.0]])  # singular
    values = {key: np.repeat(value[None], draws, 0) for key, value in one.items()}
    values["number"] = np.arange(draws)
    sizes, effects = model._design.groups.sizes, model._random_effects
    found = [effects.draw(values, f, np.arange(size + 1)) for f, size in enumerate(sizes)]

    y, x, total, links = dense(data, groups, one, data.w)
    new = np.zeros((len(y), 2, 1))
    link = np.hstack(
        [np.dstack([each.reshape(len(y), 2, -1), new]).reshape(len(y), -1) for each in links]
    )
    pairs = zip(groups, sizes, strict=True)
    prior = linalg.block_diag(*(np.kron(one[f"cov_{g}"], np.eye(size + 1)) for g, size in pairs))
    gain = np.linalg.solve(total, link).T
    mean, covariance = gain @ (y - x @ one["beta"]), prior - gain @ link
    sd = np.sqrt(np.diag(covariance))
    white = (np.hstack([each.mT.reshape(draws, -1) for each in found]) - mean) / sd
    np.testing.assert_allclose(white[0], 0, atol=1e-6)
    np.testing.assert_allclose(white.T @ white, covariance / sd / sd[:, None], atol=1e-6)

    few = {key: value[5:8] for key, value in values.items()}
    for f, size in enumerate(sizes):
        asked = np.array([size, 3, 3, 0])
        np.testing.assert_allclose(effects.draw(few, f, asked), found[f][5:8, asked], rtol=1e-8)


def test_clipped_coordinates_carry_the_stated_prior():
    widths = np.array([0.1, 0.3, 1, 0.2, 0.5, 1])
    prior = Clipped(half_normal(2.0, 3), np.array([0.1, 1, 2]), widths, np.full(6, 0.3))
    rows, columns = np.tril_indices(3, -1)

    def parameters(point):
        root, density = prior.root(point[:, None])
        sds = (root[..., 0] ** 2).sum(1) ** 0.5
        correlations = (root[..., 0] @ root[..., 0].T)[rows, columns] / sds[rows] / sds[columns]
        return jax.numpy.append(sds, correlations), (sds, density[0])

    with jax.enable_x64():
        evaluate = jax.jit(jax.jacfwd(parameters, has_aux=True))
        for point in np.random.default_rng(0).normal(0.2, 0.3, (5, 6)):
            jacobian, (sds, density) = jax.device_get(evaluate(point))
            # Correlation matrices of order 3 fill a volume of π² / 2.
            expected = stats.halfnorm(0, 2).logpdf(sds).sum() - np.log(np.pi**2 / 2)
            assert density == pytest.approx(expected + np.linalg.slogdet(jacobian)[1])


@pytest.mark.parametrize("spread", [1e-9, 1, 10])
def test_few_classes_stand_for_any_weights(spread):
    rng = np.random.default_rng(0)
    weights = np.exp(rng.uniform(-spread, spread, 1000))
    levels = GroupSums([np.arange(1000)], rng.normal(size=(1000, 1, 2)), weights).factors[0]
    assert len(levels.nodes) < 200
    for ratio in 1e-6, 1.0, 1e6:
        found = levels.shares @ (1 / (1 + ratio * levels.nodes))
        np.testing.assert_allclose(found, 1 / (1 + ratio * weights), rtol=1e-5, atol=0)


def test_responses_that_the_effects_fit_exactly_are_refused_or_flagged():
    data = table()
    level = data.groupby("g").a.transform("mean")
    with pytest.raises(ImproperPosteriorError, match="'a' exactly"):
        SUR(FORMULAS, data.assign(a=level), groups="g")
    with pytest.raises(ImproperPosteriorError, match="Within the levels of g"):
        SUR(FORMULAS, data.assign(b=data.a + level + data.z), groups="g")
    model = SUR(FORMULAS, data.assign(a=level), groups="g", prior=priors.Weak())
    assert "rests on the prior" in model._cautions[-1]


def test_what_the_levels_leave_to_the_prior_is_flagged():
    data = table().assign(site=lambda d: d.g // 20, copy=lambda d: -d.g)
    assert "only 3 levels" in SUR(FORMULAS, data, groups="site")._cautions[0]
    assert "take up 6" in SUR("a ~ C(k)", data, groups="k")._cautions[0]
    assert "the same way" in SUR(FORMULAS, data, groups=["g", "copy"])._cautions[0]
    assert not SUR("a ~ x + site + I(x + g)", data, groups=["g", "h"])._cautions


@pytest.mark.parametrize(
    ("options", "method", "message"),
    [
        ({}, "hybrid", "cannot be combined with groups"),
        ({"restrictions": "a[x] > 0"}, "dmc", "inequalities"),
        ({"prior": priors.Adaptive()}, "nuts", "not a fixed normal"),
    ],
)
def test_a_method_that_does_not_apply_says_why(options, method, message):
    with pytest.raises(SpecificationError, match=message):
        SUR(FORMULAS, table(), groups="g", **options).fit(method=method)


def assert_agree(first, second):
    """In means and mean squared deviations, within Monte Carlo errors."""
    one, other = first.summary(), second.summary()
    assert (abs(one["mean"] - other["mean"]) < 4.5 * np.hypot(one.mcse, other.mcse)).all()
    # A kurtosis of up to 5 gives a sd this relative error.
    error = np.sqrt(1 / one.ess + 1 / other.ess)
    assert (abs(np.log(one.sd / other.sd)) < 4.5 * error).all()


@pytest.mark.slow
def test_chains_agree_with_independent_draws_when_the_variances_are_zero():
    options = {"groups": ["g", "h"], "weights": "w", "restrictions": "a[x] = b[z]"}
    model = SUR(FORMULAS, table(200, sd=0), **options)
    weighted, chains = model.fit(20_000, seed=0), model.fit(40_000, seed=0, method="gibbs")
    assert weighted.method == "dmc"
    assert weighted.summary().ess.min() > 20_000 / 4
    assert chains.summary().ess.min() > 40_000 / 20
    assert_agree(weighted, chains)


@pytest.mark.slow
def test_chains_keep_the_effects_of_large_crossed_factors_under_any_prior():
    rng, n = np.random.default_rng(0), 3000
    data = pd.DataFrame({"g": rng.integers(0, 300, n), "h": rng.integers(0, 120, n)})
    data["x"], effects = rng.normal(size=n), rng.normal(size=120)
    data["a"] = rng.normal(size=n) + rng.normal(size=300)[data.g] + effects[data.h]
    model = SUR("a ~ x", data, groups=["h", "g"], prior=priors.Adaptive(), restrictions="a[x] > 0")
    fit = model.fit(2000, seed=0)
    values = dict(fit._sample.values)
    kept = model._random_effects.draw(values, 0, np.arange(120))[..., 0]
    del values["group_effects"]
    redrawn = model._random_effects.draw(values, 0, np.arange(120))[..., 0]
    assert values["beta"][:, 1].min() > 0
    assert np.abs((kept - redrawn).mean(0) / kept.std(0)).max() < 4.5 * np.sqrt(2 / 2000)
    assert np.abs(np.log(kept.std(0) / redrawn.std(0))).max() < 4.5 * np.sqrt(1 / 2000)


@pytest.mark.slow
def test_prior_draws_and_predictions_have_the_effects():
    data = table()
    draws = SUR(FORMULAS, data, groups="g", prior=priors.Weak()).sample_prior(4000, seed=0)
    residuals = data.a - np.polyval(np.polyfit(data.x, data.a, 1), data.x)
    values, scale = draws._parameters, 2 * residuals.std(ddof=2)
    assert stats.kstest(values["sd_g[a]"], stats.halfnorm(0, scale).cdf).pvalue > 1e-3
    assert stats.kstest(values["corr_g[a,b]"], stats.uniform(-1, 2).cdf).pvalue > 1e-3
    assert np.isfinite(draws.predict(data[:2]).summary()["q50"]).all()
