"""The normal, shrinkage and custom priors, against densities written out in NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import (
    Z_LIMIT,
    Moments,
    assert_matches,
    chain_moments,
    dense_gibbs,
    fit_moments,
    paired_z,
    simulate,
)
from scipy import linalg, stats

import jaxsur
from jaxsur import priors
from jaxsur.errors import JaxsurError, SamplingWarning, SpecificationError
from jaxsur.posterior.conditional import Conditional
from jaxsur.posterior.standardise import standardise
from jaxsur.spec.design import Design

Y, XS = simulate(3, n=25, sizes=(2, 2))
NAMES = ["y0[x0]", "y0[x1]", "y1[x0]", "y1[x1]"]
LAMBDAS = ["lambda[y0]", "lambda[y1]"]
MEAN = np.array([0.5, -0.5, 0.0, 1.0])
BLOCKS = linalg.block_diag([[2.0, 0.6], [0.6, 1.0]], [[1.5, -0.5], [-0.5, 3.0]])
CROSSED = BLOCKS + np.kron([[0, 1], [1, 0]], [[1.1, 0.0], [0.0, -0.9]])
SHAPE, SCALE = np.array([2.0, 3.0]), np.array([1.5, 0.5])

DESIGN = Design(("y0", "y1"), ("y0", "y1"), (("x0", "x1"),) * 2, Y, tuple(XS), pd.RangeIndex(25))
DATA = standardise(Y, XS, len(Y))
EDGE = DATA.units.centre[1] + 0.1


def model(prior, y=Y, xs=XS, **options):
    return jaxsur.SUR.from_arrays(y, xs, prior=prior, **options)


def resolve(prior):
    return prior._resolve(DESIGN, DATA)


def standard(beta):
    return np.linalg.solve(DATA.units.transform, (beta - DATA.units.centre).T).T


def shrinkage(precision, **options):
    return priors.Shrinkage(MEAN, precision, lambda_shape=SHAPE, lambda_scale=SCALE, **options)


def awkward(p, xp=jnp):
    """An exponential above an edge, a Laplace density far narrower than the data's, two normals."""
    excess = p["y0[x1]"] - EDGE
    normals = -(p["y0[x0]"] ** 2 + p["y1[x0]"] ** 2) / 2 - np.log(2 * np.pi)
    laplace = np.log(10) - 20 * xp.abs(p["y1[x1]"] - 0.3)
    return xp.where(excess > 0, np.log(2) - 2 * excess + normals + laplace, -np.inf)


AWKWARD = priors.Custom(awkward, proper=True)


def draw_awkward(rng, count):
    a, c = rng.normal(size=(2, count))
    return np.column_stack(
        [a, EDGE + rng.exponential(0.5, count), c, rng.laplace(0.3, 0.05, count)]
    )


def draw_shrinkage(rng, count, precision):
    lambdas = rng.gamma(SHAPE, SCALE, (count, 2))
    unit = rng.multivariate_normal(np.zeros(4), np.linalg.inv(precision), count)
    return np.column_stack([MEAN + unit / np.sqrt(lambdas).repeat(2, axis=1), lambdas])


def posterior_from_prior(draws):
    """Moments of prior draws (count, β and more), weighted by the likelihood with Ω integrated."""
    stacked = np.column_stack([*XS, Y])
    cross, ones = stacked.T @ stacked, np.ones((len(draws), 1))
    a = np.hstack([-draws[:, :2], 0 * draws[:, :2], ones, 0 * ones])
    b = np.hstack([0 * draws[:, :2], -draws[:, 2:4], 0 * ones, ones])
    aa, ab, bb = (np.einsum("rk,rk->r", u @ cross, v) for u, v in ((a, a), (a, b), (b, b)))
    weights = (aa * bb - ab**2) ** (-len(Y) / 2)
    weights /= weights.sum()
    assert 1 / (weights @ weights) > 1000
    mean = weights @ draws
    squares = (draws - mean) ** 2
    variance = weights @ squares
    errors = np.sqrt(weights**2 @ squares), np.sqrt(weights**2 @ (squares - variance) ** 2)
    return Moments(mean, variance, *errors)


CASES = {
    "blocks": (shrinkage(BLOCKS), lambda rng, count: draw_shrinkage(rng, count, BLOCKS)),
    "crossed": (shrinkage(CROSSED), lambda rng, count: draw_shrinkage(rng, count, CROSSED)),
    "custom": (AWKWARD, draw_awkward),
}


@pytest.fixture(scope="module")
def references():
    rng = np.random.default_rng(0)
    return {case: posterior_from_prior(draw(rng, 1_000_000)) for case, (_, draw) in CASES.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "case"),
    [
        pytest.param(method, case, marks=() if method == "dmc" else pytest.mark.slow)
        for method in ("dmc", "gibbs", "dmc-recursive", "nuts")
        for case in CASES
        if (method, case) != ("nuts", "custom")  # it diverges at the edge, and warns
    ],
)
def test_every_method_matches_weighted_prior_draws(case, method, references, lowered_for_cuda):
    draws = {"nuts": 12_000, "gibbs": 40_000}.get(method, 200_000)
    fit = model(CASES[case][0]).fit(draws, seed=1, method=method)
    assert_matches(fit, references[case], NAMES if case == "custom" else NAMES + LAMBDAS)
    if case == "custom":
        assert fit.draws["beta"][:, 1].min() > EDGE
    else:
        assert fit.draws["lambda"].shape == (draws, 2)
    if method == "gibbs":
        assert fit.summary()["ess"].min() > draws / 5
        assert case == "blocks" or fit.diagnostics["acceptance"] > 0.3
    if method in ("dmc", "gibbs"):
        assert lowered_for_cuda()


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [*CASES, "normal", "the paper's proposal"], ids=lambda case: case.split()[-1]
)
def test_a_step_keeps_the_joint_distribution_unless_it_is_wrong(case):
    prior, draw = {
        **CASES,
        "normal": (
            priors.Normal(MEAN, precision=CROSSED),
            lambda rng, count: rng.multivariate_normal(MEAN, np.linalg.inv(CROSSED), count),
        ),
        "the paper's proposal": (shrinkage(CROSSED, proposal=(2, 2)), CASES["crossed"][1]),
    }[case]
    right = resolve(prior).coefficients
    if case == "normal":
        wrong = right._replace(precision=1.3 * right.precision)
    elif case == "custom":
        shifted = DATA.units._replace(centre=DATA.units.centre + np.array([0.15, 0, 0, 0]))
        parameters = type(right.density.parameters)(tuple(NAMES), shifted)
        wrong = right._replace(density=type(right.density)(right.density.function, parameters, 0.0))
    else:
        wrong = right._replace(concentration=right.concentration + 0.25)
    rng, count, information = np.random.default_rng(2), 30_000, 0.1
    before = draw(rng, count)
    delta, lambdas = standard(before[:, :4]), before[:, 4:]
    observed = delta + rng.normal(size=delta.shape) / np.sqrt(information)

    def sweep(prior, key, delta, lambdas, observed):
        state = prior.start(key, delta)
        state = state._replace(lambdas=lambdas) if lambdas.size else state
        likelihood = Conditional(information * jnp.eye(4), information * observed, None)
        delta, state = prior.step(key, delta, state, likelihood)
        return delta, state.lambdas if lambdas.size else lambdas

    def features(delta, lambdas):
        offset = np.tanh(DATA.units.centre + delta @ DATA.units.transform.T - MEAN)
        values = np.column_stack([offset, np.log(lambdas), np.tanh((delta - observed) / 3)])
        rows, columns = np.triu_indices(values.shape[1])
        return np.column_stack([values, values[:, rows] * values[:, columns]])

    with jax.enable_x64(True):
        keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
        step = jax.jit(jax.vmap(sweep, (None, 0, 0, 0, 0)))
        after = [jax.device_get(step(p, keys, delta, lambdas, observed)) for p in (right, wrong)]
    good, bad = (paired_z(features(delta, lambdas), features(*each)) for each in after)
    assert good < Z_LIMIT < bad


def test_densities_are_normalised_in_standard_coordinates():
    beta = np.array([0.2, EDGE + 0.3, -0.4, 0.6])
    jacobian = np.linalg.slogdet(DATA.units.transform)[1]
    hyper = np.array([0.3, -0.7])

    def ours(prior, hyper=np.zeros(0)):  # noqa: B008
        with jax.enable_x64(True):
            density = jax.jit(lambda p: p.log_density(standard(beta), hyper))
            return float(density(resolve(prior).coefficients)) - jacobian

    covariance = np.linalg.inv(CROSSED)
    expected = stats.multivariate_normal.logpdf(beta, MEAN, covariance)
    assert ours(priors.Normal(MEAN, covariance=covariance)) == pytest.approx(expected)
    assert ours(AWKWARD) == pytest.approx(awkward(dict(zip(NAMES, beta, strict=True)), np))
    expected = sum(
        stats.multivariate_t.logpdf(beta[k], MEAN[k], np.linalg.inv(a * b * BLOCKS[k, k]), 2 * a)
        for k, a, b in zip((slice(2), slice(2, 4)), SHAPE, SCALE, strict=True)
    )
    assert ours(shrinkage(BLOCKS)) == pytest.approx(expected)
    widths = 1 / np.sqrt(SHAPE + 1)
    lambdas = np.exp(resolve(shrinkage(CROSSED)).coefficients.location + widths * hyper)
    roots = np.sqrt(lambdas).repeat(2)
    expected = stats.multivariate_normal.logpdf(beta, MEAN, covariance / roots / roots[:, None])
    expected += np.sum(stats.gamma.logpdf(lambdas, SHAPE, scale=SCALE) + np.log(lambdas * widths))
    assert ours(shrinkage(CROSSED), hyper) == pytest.approx(expected)


def test_shrinkage_weights_average_one_and_its_prior_draws_are_right():
    prior, count = resolve(shrinkage(BLOCKS)).coefficients, 100_000

    def draw(prior, keys):
        weighted = prior.complete(keys[0], jnp.zeros((4, count)), jnp.zeros((0, count)), True)
        return jnp.exp(weighted["log_weight"]), jax.vmap(prior.draw_normal)(keys)

    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
        weights, (mean, root, named) = jax.device_get(jax.jit(draw)(prior, keys))
    assert abs(weights.mean() - 1) < Z_LIMIT * stats.sem(weights)
    delta = mean + (root @ rng.normal(size=(count, 4, 1)))[..., 0]
    ours = np.column_stack([DATA.units.beta(delta.T).T, named["lambda"]])
    assert stats.ks_2samp(ours, draw_shrinkage(rng, count, BLOCKS)).pvalue.min() > 1e-4


def test_a_normal_and_inverse_wishart_prior_matches_the_dense_sampler():
    scale = np.array([[4.0, -2.0], [-2.0, 9.0]])
    fit = model(priors.Normal(MEAN, precision=5 * CROSSED, df=7, scale=scale)).fit(100_000, seed=0)
    draws = dense_gibbs(Y, XS, mean=MEAN, precision=5 * CROSSED, df=7, scale=scale, sweeps=300)
    assert_matches(fit, chain_moments(draws))


def test_ways_of_writing_one_normal_prior_agree():
    sd = np.array([2.0, 0.5, 2.0, 3.0])
    table = pd.DataFrame(np.diag(sd**2), NAMES, NAMES).iloc[::-1, ::-1]
    ways = [
        priors.Normal({"y1[x1]": 2, "x1": 1}, {"y1[x1]": 3, "x0": 2, "x1": 0.5}),
        priors.Normal(pd.Series([2, 1], ["y1[x1]", "y0[x1]"]), covariance=table),
        priors.Normal([0, 1, 0, 2], covariance=sd**2),
        priors.Normal([0, 1, 0, 2], precision=np.diag(sd**-2.0)),
    ]
    transform = DATA.units.transform
    for prior in ways:
        resolved = resolve(prior)
        assert resolved.proper
        assert np.allclose(resolved.coefficients.mean, standard(np.array([0, 1, 0, 2])))
        assert np.allclose(resolved.coefficients.precision, transform.T / sd**2 @ transform)


@pytest.mark.parametrize(
    ("prior", "flat"),
    [
        (priors.Normal(sd={"x1": 1}), [1, 0, 1, 0]),
        (priors.Normal(sd=[1, 1, np.inf, 1]), [0, 0, 1, 0]),
        (priors.Normal(precision=0), [1, 1, 1, 1]),
        (priors.Normal(precision=linalg.block_diag(1, [[1, -1], [-1, 1]], 1e-20)), [0, 1, 1, 0]),
    ],
)
def test_coefficients_without_a_spread_are_flat(prior, flat):
    resolved = resolve(prior)
    assert not resolved.proper
    assert list(resolved.flat) == flat


def test_the_covariance_prior_has_defaults():
    sd = DATA.units.scale
    assert not resolve(priors.Normal(sd=1)).scale.any()
    by_name = resolve(priors.Normal(sd=1, scale={"y1": 3, "y0": 2}))
    assert by_name.df == 4
    assert np.allclose(by_name.scale * np.outer(sd, sd), np.diag([2, 3]))
    assert np.allclose(resolve(priors.Shrinkage(df=10)).scale, 7 * np.eye(2))


def test_priors_keep_their_own_copy_and_print_it():
    mean, sd = MEAN.copy(), {"x1": 2.0}
    normal, shrunk = priors.Normal(0, sd, df=5), priors.Shrinkage(mean, CROSSED)
    mean[0], sd["x1"] = 9, 9
    assert (normal.sd["x1"], shrunk.mean[0]) == (2, 0.5)
    assert {normal, shrunk} == set(pickle.loads(pickle.dumps([normal, shrunk])))
    assert "sd={x1: 2}), flat on any others, inverse Wishart(df=5" in normal._describe()
    assert "λ ~ gamma(shape=1, scale=10)" in str(model(shrunk))


def test_default_shrinkage_ignores_units_and_origins():
    stretch = np.array([[1, 40.0], [0, 1e-3]])
    moved = model(priors.Shrinkage(), 1e4 * Y + 3e5, [x @ stretch for x in XS])
    fits = [each.fit(20_000, seed=0) for each in (model(priors.Shrinkage()), moved)]
    first, second = (fit.summary()["mean"] for fit in fits)
    assert np.allclose(first[LAMBDAS], second[LAMBDAS], rtol=1e-4)
    assert np.allclose(1e7 * first[NAMES[1::2]], second[NAMES[1::2]], rtol=1e-4)


def test_the_papers_proposal_comes_with_a_caution():
    with pytest.warns(SamplingWarning, match="seldom reaches small values"):
        model(shrinkage(BLOCKS, proposal=(2, 2))).fit(seed=0, method="dmc")


@pytest.mark.slow
def test_a_collinear_copy_shares_the_effect_under_shrinkage():
    xs = [XS[0][:, [1, 1]], XS[1]]
    fit = model(priors.Shrinkage(lambda_shape=5), xs=xs).fit(40_000, seed=0, method="gibbs")
    assert_matches(fit, fit_moments(fit, NAMES[1::-1]), NAMES[:2])
    with pytest.raises(JaxsurError, match="collinear"):
        model(priors.Normal(sd={"y1[x0]": 1}), xs=xs)


@pytest.mark.parametrize("width", [np.inf, 1e-5])
def test_a_custom_support_far_from_the_data_is_found(width):
    low = EDGE + 1.5

    def inside(slope):
        return (slope > low) & (slope < low + width)

    start = None if width == np.inf else {"y0[x1]": low + width / 2}
    custom = priors.Custom(lambda p: jnp.where(inside(p["y0[x1]"]), 0.0, -jnp.inf), start=start)
    prior = resolve(custom).coefficients
    covariance = np.linalg.inv(prior.precision + np.eye(4))
    delta = np.random.default_rng(0).multivariate_normal(covariance @ prior.shift, covariance, 2000)
    assert inside(DATA.units.beta(delta.T)[1]).mean() > 0.5
    assert delta[:, 2:].std(axis=0).min() > 0.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: priors.Normal(), "exactly one of"),
        (lambda: priors.Normal(sd=1, precision=1), "exactly one of"),
        (lambda: priors.Normal(sd=0), "sd must be positive"),
        (lambda: priors.Normal(sd="1"), "sd must be a number"),
        (lambda: priors.Normal(sd=1e-30), "restriction"),
        (lambda: priors.Normal(np.nan, 1), "mean must be finite"),
        (lambda: priors.Normal([1, 2], 1), "2 values, but the model has 4"),
        (lambda: priors.Normal(sd={"y0[x11]": 1}), r"Did you mean 'y0\[x1\]'"),
        (lambda: priors.Normal({"x0": 1}, {"x1": 1}), "has a mean but a flat prior"),
        (lambda: priors.Normal(covariance=np.ones((4, 4))), "positive definite"),
        (lambda: priors.Normal(covariance=np.tri(4)), "symmetric"),
        (lambda: priors.Normal(precision=np.eye(3)), "3 x 3"),
        (lambda: priors.Normal(sd=1, df=1), "df > 1"),
        (lambda: priors.Normal(sd=1, scale=np.eye(3)), "2 equations"),
        (lambda: priors.Shrinkage(lambda_shape=0), "positive"),
        (lambda: priors.Shrinkage(lambda_scale={"y0": 1}), "no value for equation 'y1'"),
        (lambda: priors.Shrinkage(proposal=5), "shape, scale"),
        (lambda: priors.Custom(1.0), "must be a function"),
        (lambda: priors.Custom(lambda p: p["y0[x11]"]), r"Did you mean 'y0\[x1\]'"),
        (lambda: priors.Custom(lambda p: 0.0 if p["y0[x0]"] > 0 else 1.0), "cannot trace"),
        (lambda: priors.Custom(lambda p: jnp.stack(list(p.values()))), "one real number"),
        (lambda: priors.Custom(lambda p: p["y0[x0]"] > 0), "one real number"),
        (lambda: priors.Custom(lambda p: None), "one real number"),
        (lambda: priors.Custom(lambda p: jnp.log(p["y0[x1]"] - EDGE)), "is nan at y0"),
        (lambda: priors.Custom(lambda p: -jnp.inf), "-inf at every point"),
    ],
)
def test_bad_priors_are_refused(make, message):
    with pytest.raises(SpecificationError, match=message):
        resolve(make())
