"""The hierarchical prior, against the paper's own sampler, quadrature and Geweke's test."""

import pickle

import jax
import numpy as np
import pytest
from oracles import Z_LIMIT, Moments, assert_matches, chain_moments, flatten, paired_z
from scipy import linalg, special, stats

import jaxsur
from jaxsur import priors
from jaxsur.errors import SamplingWarning, SpecificationError
from jaxsur.posterior.conditional import Conditional
from jaxsur.posterior.priors.hierarchical import UpperStages

ROWS, DF, SCALE = 24, 8.0, 4.0
A0 = np.tile(np.eye(2), (3, 1))
RNG = np.random.default_rng(0)
XS = [np.column_stack([np.ones(ROWS), 0.5 + RNG.normal(size=ROWS)]) for _ in range(3)]
Y = np.column_stack([x @ ([1, -0.5] + 0.2 * RNG.normal(size=2)) for x in XS])
Y += RNG.multivariate_normal(np.zeros(3), 0.4 + 0.6 * np.eye(3), ROWS)
X = linalg.block_diag(*XS).reshape(3, ROWS, 6)
XX, XY = np.einsum("ita,jtb->ijab", X, X), np.einsum("ita,tj->ija", X, Y)

B1 = np.array([[3.0, 1.0], [1.0, 2.0]])
TAU2 = {"tau2": (10, 1), "B1": B1, "mu0": [0.5, 0.0]}
WISHART = {
    "B0": 0.5 * np.eye(6) + 0.3 * np.eye(6, k=1) / 2 + 0.3 * np.eye(6, k=-1) / 2,
    "B0_df": 15,
    "A1": [[1.0], [-0.5]],
    "B1": B1,
    "B1_df": 12,
    "mu0": [0.3],
    "M0": 2.0,
}
VARIANTS = {"tau2": TAU2, "wishart": WISHART}


def model(restrictions=(), y=Y, xs=XS, **options):
    prior = priors.Hierarchical(df=DF, scale=SCALE, **options)
    return jaxsur.SUR.from_arrays(y, xs, prior=prior, restrictions=restrictions)


def gaussian(rng, precision, shift):
    covariance = np.linalg.inv(precision)
    noise = np.linalg.cholesky(covariance) @ rng.normal(size=(*shift.shape, 1))
    return (covariance @ shift[..., None] + noise)[..., 0]


def wishart(rng, df, inverse_scale):
    root = np.linalg.cholesky(np.linalg.inv(inverse_scale))
    count, size, _ = root.shape
    normals = root @ rng.normal(size=(count, size, int(df)))
    return normals @ normals.mT


def outer(u):
    return u[:, :, None] * u[:, None]


def times(matrices, vectors):
    return (matrices @ vectors[..., None])[..., 0]


def paper_gibbs(prior, sweeps=500, chains=120):
    """Section 2.1 as printed, with whole Wishart draws: name -> (sweeps, chains, k)."""
    rng, full = np.random.default_rng(5), "B0_df" in prior
    a1 = np.array(prior.get("A1", np.eye(2)))
    mu, beta0 = np.tile(prior["mu0"], (chains, 1)), np.zeros((chains, 2))
    inverse, p0, p1 = (np.tile(a, (chains, 1, 1)) for a in (np.eye(3), np.eye(6), linalg.inv(B1)))
    kept = []
    for _ in range(sweeps + 60):
        shift = np.tensordot(inverse, XY) + times(p0, beta0 @ A0.T)
        beta = gaussian(rng, np.tensordot(inverse, XX) + p0, shift)
        residuals = Y - (X @ beta.T).T
        inverse = wishart(rng, DF + ROWS, SCALE * np.eye(3) + residuals.mT @ residuals)
        beta0 = gaussian(rng, p1 + A0.T @ p0 @ A0, times(p1, mu @ a1.T) + times(p0, beta) @ A0)
        u = beta - beta0 @ A0.T
        if full:
            p0 = wishart(rng, prior["B0_df"] + 1, prior["B0"] + outer(u))
            shift = prior["mu0"][0] / prior["M0"] + times(p1, beta0) @ a1
            mu = gaussian(rng, 1 / prior["M0"] + a1.T @ p1 @ a1, shift)
            p1 = wishart(rng, prior["B1_df"] + 1, B1 + outer(beta0 - mu @ a1.T))
            last = mu
        else:
            df, scale = prior["tau2"]
            last = ((scale + (u**2).sum(1)) / rng.chisquare(df + 6, chains))[:, None]
            p0 = np.eye(6) / last[:, None]
        values = np.hstack([flatten(beta, np.linalg.inv(inverse)), beta0, last])
        kept.append((values, np.hstack([np.linalg.inv(p)[:, 0, :2] for p in (p0, p1)])))
    return tuple(np.array(part[60:]) for part in zip(*kept, strict=True))


@pytest.fixture(scope="module")
def references():
    return {name: paper_gibbs(prior) for name, prior in VARIANTS.items()}


def names(fit):
    index = list(fit.summary().index)
    return [*index[:12], "beta0[x0]", "beta0[x1]", "tau2" if "tau2" in index else "mu[0]"]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("variant", "method"),
    [
        ("tau2", "gibbs"),
        slow("wishart", "gibbs"),
        ("tau2", "dmc"),
        slow("wishart", "dmc"),
        slow("tau2", "dmc-recursive"),
        slow("wishart", "nuts"),
    ],
)
def test_every_method_matches_the_papers_sampler(variant, method, references, lowered_for_cuda):
    draws = 8000 if method == "nuts" else 40_000
    fit = model(**VARIANTS[variant]).fit(draws, seed=1, method=method)
    assert_matches(fit, chain_moments(references[variant][0]), names(fit))
    if method == "gibbs":
        assert lowered_for_cuda()


@pytest.mark.slow
def test_stage_covariances_match_the_papers_sampler(references):
    drawn = model(**WISHART).fit(40_000, seed=2, method="gibbs", chains=4).stage_covariances()
    ours = np.hstack([drawn[name][:, 0, :2] for name in ("B0", "B1")])
    ours, theirs = (
        chain_moments(ours.reshape(80, -1, 4).swapaxes(0, 1)),
        chain_moments(references["wishart"][1]),
    )
    assert np.all(
        np.abs(ours.mean - theirs.mean) < Z_LIMIT * np.hypot(ours.mean_error, theirs.mean_error)
    )


@pytest.mark.parametrize("method", ["gibbs", "dmc"])
def test_pooling_odds_match_counted_draws(method, references):
    fit = model(**TAU2).fit(40_000, seed=3, method=method)
    for epsilon, row in fit.pooling_odds([0.06, 0.1, 0.2]).iterrows():
        counted = chain_moments(1.0 * (references["tau2"][0][..., -1:] <= epsilon))
        before = stats.invgamma.cdf(epsilon, 5, scale=0.5)
        ratio = np.exp(special.logit(counted.mean[0]) - special.logit(before))
        error = ratio * counted.mean_error[0] / counted.variance[0]
        assert abs(row["odds_ratio"] - ratio) < Z_LIMIT * np.hypot(row["mcse"], error)
        assert row["prior"] == pytest.approx(before)
    with pytest.warns(SamplingWarning, match="Almost no draw"):
        fit.pooling_odds(1e-4)
    with pytest.raises(SpecificationError, match="epsilon"):
        fit.pooling_odds(0)


def test_the_error_of_the_odds_is_their_spread_over_seeds():
    built = model(**TAU2)
    runs = [built.fit(2000, seed=s, method="gibbs").pooling_odds(0.1).iloc[0] for s in range(30)]
    ratio = np.std([r["odds_ratio"] for r in runs], ddof=1) / np.mean([r["mcse"] for r in runs])
    assert abs(np.log(ratio)) < Z_LIMIT / np.sqrt(2 * 29)


def pooled_limit(floor):
    """By quadrature: β0 when τ² vanishes, on the side of a bound on the slope."""
    edges = np.linspace(floor, 0.5, 301)
    grid = np.stack(np.meshgrid(np.linspace(-0.5, 2.5, 150), (edges[1:] + edges[:-1]) / 2), -1)
    grid = grid.reshape(-1, 2)
    residuals = Y - (X @ A0 @ grid.T).T
    density = -(ROWS + DF) / 2 * np.linalg.slogdet(SCALE * np.eye(3) + residuals.mT @ residuals)[1]
    weights = special.softmax(density + stats.multivariate_normal.logpdf(grid, TAU2["mu0"], B1))
    return weights @ grid, weights @ (grid - weights @ grid) ** 2


@pytest.mark.parametrize(
    ("method", "restrictions", "floor", "lost"),
    [
        ("gibbs", (), -1.5, 0),
        ("dmc", (), -1.5, 0),
        slow("gibbs", ("y0[x1] = y1[x1]", "y2[x1] > -0.4"), -0.4, 1),
        slow("gibbs", ("y0[x1] = y1[x1]",), -1.5, 1),
        slow("nuts", (), -1.5, 0),
    ],
)
def test_it_mixes_when_tau2_is_tiny(method, restrictions, floor, lost):
    built = model(restrictions, **TAU2 | {"tau2": (20, 2e-9)})
    fit = built.fit(8000, seed=4, method=method)
    mean, variance = pooled_limit(floor)
    # The data cannot see τ²; an equality between deviations adds a factor 1 / τ to its prior.
    tau2 = stats.invgamma((20 + lost) / 2, scale=1e-9)
    reference = Moments(np.r_[mean, mean, tau2.mean()], np.r_[variance, variance, tau2.var()])
    assert_matches(fit, reference, ["beta0[x0]", "beta0[x1]", "y2[x0]", "y2[x1]", "tau2"])
    assert fit.summary()["ess"].min() > 800


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_step_keeps_the_joint_distribution(variant):
    """Geweke's test, with the parameters drawn as the paper writes them and Ω known."""
    options, rng, count = VARIANTS[variant], np.random.default_rng(6), 20_000
    built = model(**options)
    prior, units = built._resolved.coefficients, built._posterior.units
    if variant == "tau2":
        scales = 1 / rng.chisquare(10, (count, 1))
        beta0 = rng.multivariate_normal(options["mu0"], B1, count)
        u = np.sqrt(scales) * rng.normal(size=(count, 6))
    else:
        mu = rng.normal(0.3, np.sqrt(2), (count, 1))
        u, eta = (
            gaussian(rng, wishart(rng, df, np.tile(b, (count, 1, 1))), np.zeros((count, len(b))))
            for df, b in ((15, options["B0"]), (12, B1))
        )
        beta0 = mu * [1, -0.5] + eta
        sizes = [1 + (v @ linalg.inv(b) * v).sum(1) for v, b in ((u, options["B0"]), (eta, B1))]
        scales = np.transpose(sizes) / rng.chisquare([16, 13], (count, 2))
    delta = linalg.solve(units.transform, (beta0 @ A0.T + u - units.centre).T).T
    precision = 0.3 * np.eye(6) + 0.1
    shift = delta @ precision + rng.multivariate_normal(np.zeros(6), precision, count)

    def step(prior, key, delta, scales, shift):
        likelihood = Conditional(precision, shift, None)
        delta, state = prior.step(key, delta, UpperStages(scales, None), likelihood)
        return delta, state.scales, prior.report(state)["beta0"]

    def features(delta, scales, beta0):
        u = units.centre + delta @ units.transform.T - beta0 @ A0.T
        misfit = (delta * (shift - delta @ precision / 2)).sum(1)
        values = np.hstack([delta, np.log(scales), beta0, u / np.sqrt(scales[:, :1])])
        return np.column_stack([values, values**2, misfit])

    keys = jax.random.split(jax.random.PRNGKey(0), count)
    run = jax.jit(jax.vmap(step, (None, 0, 0, 0, 0)))
    for wrong, candidate in enumerate([prior, prior._replace(shapes=prior.shapes + 0.5)]):
        with jax.enable_x64(True):
            after = jax.device_get(run(candidate, keys, delta, scales, shift))
        z = paired_z(features(delta, scales, beta0), features(*after))
        assert (z > Z_LIMIT) == bool(wrong)


def test_the_density_is_normalised_and_prior_draws_follow_it():
    built = model(pool=["x1"], tau2=(10, 1), B1=2, B1_df=9, mu0=0.3, M0=1.5)
    prior, units = built._resolved.coefficients, built._posterior.units
    delta, hyper = np.random.default_rng(7).normal(size=(6, 4)), np.log([[0.2] * 4, [0.3] * 4])
    keys = jax.random.split(jax.random.PRNGKey(0), 20_000)
    with jax.enable_x64(True):
        ours = np.asarray(jax.jit(prior.log_density)(delta, hyper))
        mean, root, values = jax.device_get(jax.jit(jax.vmap(prior.draw_normal))(keys))
    beta = (units.centre[:, None] + units.transform @ delta).T

    # Each intercept has the weak prior's conditional: about the one that fits the mean.
    slopes = stats.multivariate_normal([0.3] * 3, 0.2 * np.eye(3) + 0.3 * 2 + 1.5)
    centres = Y.mean(0) - beta[:, 1::2] * [x[:, 1].mean() for x in XS]
    expected = stats.norm.logpdf(beta[:, ::2], centres, 2.5 * Y.std(0)).sum(1)
    expected += slopes.logpdf(beta[:, 1::2]) + np.linalg.slogdet(units.transform)[1]
    expected += stats.invgamma.logpdf([0.2, 0.3], [5, 4.5], scale=0.5).sum() + np.log(0.06)
    np.testing.assert_allclose(ours, expected, rtol=1e-9)

    drawn = mean + times(root, np.random.default_rng(8).normal(size=mean.shape))
    slope = (units.centre + drawn @ units.transform.T)[:, 1]
    beta0, mu = values["beta0"][:, 0], values["mu"][:, 0]
    for sample, distribution in (
        (slope - beta0, stats.t(10, scale=np.sqrt(0.1))),
        (beta0 - mu, stats.t(9, scale=np.sqrt(2 / 9))),
        (mu, stats.norm(0.3, np.sqrt(1.5))),
    ):
        assert stats.kstest(sample, distribution.cdf).pvalue > 1e-4


@pytest.mark.parametrize("pool", [None, "x1"])
def test_the_defaults_ignore_units_and_the_order_of_equations(pool):
    def density(y, xs, beta):
        built = jaxsur.SUR.from_arrays(y, xs, prior=priors.Hierarchical(pool))
        units = built._posterior.units
        delta = linalg.solve(units.transform, (beta - units.centre).T)
        with jax.enable_x64(True):
            return jax.jit(type(p := built._resolved.coefficients).log_density)(p, delta, hyper)

    rng = np.random.default_rng(9)
    beta, hyper = rng.normal(size=(5, 3, 2)), rng.normal(size=(1, 5))
    changed = (beta[:, ::-1] * [1e5, 1e9]).reshape(5, 6)
    other = density(1e5 * Y[:, ::-1], [x * [1, 1e-4] for x in XS[::-1]], changed)
    np.testing.assert_allclose(other, density(Y, XS, beta.reshape(5, 6)), rtol=1e-7)


def test_a_prior_is_plain_data():
    matrix = np.eye(2)
    prior = priors.Hierarchical(["x1", "x0"], B1=matrix, mu0={"x0": 1, "x1": 2})
    matrix[0, 0] = 5
    assert prior.B1 == ((1, 0), (0, 1))
    assert {pickle.loads(pickle.dumps(prior)), eval(repr(prior), vars(priors))} == {prior}
    assert "pooling x1, x0" in str(jaxsur.SUR.from_arrays(Y, XS, prior=prior))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pool": ["x11"]}, "no equation has. Did you mean 'x1'"),
        ({"pool": []}, "pool must name terms"),
        ({"pool": "x1", "A0": A0}, "only one"),
        ({"tau2": (6, 1), "B0_df": 9}, "only one"),
        ({"tau2": 0.1}, "a pair"),
        ({"tau2": (6, -1)}, "positive"),
        ({"B0_df": 5}, "greater than 5"),
        ({"B1_df": 1}, "greater than 1"),
        ({"A0": A0[:4]}, "4 rows"),
        ({"A0": np.ones((6, 2))}, "linearly dependent"),
        ({"A1": [1, 2]}, "must be a matrix"),
        ({"B1": [[1, 2], [2, 1]]}, "positive definite"),
        ({"B1": {"x0": 1}}, "no value for 'x1'"),
        ({"mu0": [1, 2, 3]}, "3 values"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(SpecificationError, match=message):
        model(**options)
