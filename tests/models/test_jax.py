"""A model's density and sampler inside a user's own JAX programs."""

from functools import cache, partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import systems
from oracles import Z_LIMIT, simulate
from scipy import special, stats

from jaxsur import (
    SEM,
    SUR,
    TVP,
    SamplingError,
    SamplingWarning,
    SparseSUR,
    SpecificationError,
    noise,
    priors,
)

Y, XS = simulate(0, n=40, sizes=(3, 3))
sur = partial(SUR.from_arrays, Y, XS)


def market():
    """Two equations with feedback, whose strong instruments leave one mode."""
    x, z, u, v = np.random.default_rng(0).normal(size=(4, 100))
    a, b = np.linalg.solve([[1, -0.5], [0.8, 1]], [2 * x + u, 2 * z + u / 2 + v])
    data = pd.DataFrame({"a": a, "b": b, "x": x, "z": z})
    return SEM(["a ~ b + x", "b ~ a + z"], data, prior=priors.Normal(0.0, 2.0))


MODELS = {
    "plain": sur,
    "restricted": partial(sur, restrictions=["y0[x1] > 0", "y0[x2] = y1[x2]"]),
    "shrinkage": partial(sur, prior=priors.Shrinkage()),
    "student": partial(sur, noise=noise.StudentT()),
    "var": partial(sur, noise=noise.VAR(), prior=priors.Weak()),
    "feedback": market,
    "tvp": partial(TVP.from_arrays, *simulate(0, n=25, sizes=(2,))),
}
OTHERS = {
    "hierarchical": partial(sur, prior=priors.Hierarchical()),
    "custom": lambda: sur(prior=priors.Custom(lambda p: -jnp.abs(p["y0[x1]"]))),
    "vma": partial(sur, noise=noise.VMA(), prior=priors.Weak()),
    "imputing": lambda: SUR.from_arrays(
        np.where(Y[3, 0] == Y, np.nan, Y), XS, missing="impute", prior=priors.Weak()
    ),
}
BATCHES = 80


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@cache
def built(name):
    model = (MODELS | OTHERS)[name]()
    return model, model.log_density()


@cache
def sampler_of(name):
    return built(name)[0].sampler()


@cache
def reference(name):
    fit = built(name)[0].fit(40_000, seed=1)
    return {**fit.weighted_draws, "log_weight": fit.log_weights}


def assert_same_posterior(draws, expected):
    """β's first two moments, and those of a bounded function of every parameter, by batch means."""
    assert set(draws) | {"log_weight"} == set(expected)
    names = ["beta", *sorted(set(expected) - {"beta", "log_weight"})]

    def columns(values):
        return np.hstack([np.reshape(values[name], (len(values[name]), -1)) for name in names])

    low, centre, high = np.nanquantile(columns(expected), [0.25, 0.5, 0.75], axis=0)
    varies = high > low

    def moments(values):
        weights = special.softmax(values.get("log_weight", np.zeros(len(values["beta"]))))
        x = np.where(weights[:, None] > 0, columns(values) - centre, 0)[:, varies]
        x /= (high - low)[varies]
        x = np.hstack([x[:, : expected["beta"].shape[1]], np.arctan(x)])
        x = np.hstack([x, x**2])
        parts = (weights[:, None] * (x - weights @ x)).reshape(BATCHES, -1, x.shape[1]).sum(1)
        return weights @ x, BATCHES * stats.sem(parts)

    (found, error), (wanted, other_error) = moments(draws), moments(expected)
    assert np.abs((found - wanted) / np.hypot(error, other_error)).max() < Z_LIMIT


def test_the_density_is_the_dense_formula(x64):
    """Under Jeffreys's prior p(β | y) ∝ |U'U|^(-n/2), and β is linear in the point."""
    target, points = built("plain")[1], np.random.default_rng(0).normal(size=(5, 6))
    beta = np.asarray(target.parameters(points)["beta"]).reshape(5, 2, 3)
    u = Y - np.einsum("jtk,pjk->ptj", XS, beta)
    gaps = jax.vmap(target)(points) + 40 / 2 * np.linalg.slogdet(u.mT @ u)[1]
    assert np.ptp(gaps) < 1e-9
    assert np.abs(jax.grad(target)(target.start)).max() < 0.05


@pytest.mark.slow
def test_programs_trace_once_and_take_any_key():
    target, sampler = built("plain")[1], sampler_of("plain")

    @jax.jit
    @chex.assert_max_traces(1)
    def program(key, point):
        return sampler(key, 7), target(point)

    (first, value), (second, _) = (program(jax.random.key(i), target.start + i) for i in (0, 1))
    assert {name: (each.shape, each.dtype) for name, each in first.items()} == {
        "beta": ((7, 6), np.float32),
        "omega": ((7, 2, 2), np.float32),
        "log_weight": ((7,), np.float32),
    }
    assert not np.isin(first["beta"], second["beta"]).any()
    chex.assert_trees_all_close(sampler(jax.random.PRNGKey(0), 7), first, rtol=1e-4)
    with jax.default_prng_impl("rbg"):
        assert np.isfinite(sampler(jax.random.PRNGKey(0), 7)["beta"]).all()
    assert not jax.config.jax_enable_x64
    with jax.enable_x64(True):
        assert target(target.start).dtype == np.float64
        assert abs(target(target.start) - value) < 1e-3


def test_mistakes_are_named():
    target, sampler, key = built("plain")[1], sampler_of("plain"), jax.random.key(0)
    for call, message in [
        (lambda: target(np.zeros(5)), r"\(6,\), not \(5,\)"),
        (lambda: target(np.zeros((6, 6))), r"jax\.vmap"),
        (lambda: target.parameters(0.0), r"not \(\)"),
        (lambda: sampler(0, 10), "one JAX key"),
        (lambda: sampler(jax.random.split(key), 10), r"jax\.vmap"),
        (lambda: sampler(key, 0), "draws"),
        (lambda: jax.jit(sampler)(key, 10), "static_argnums=1"),
        (SparseSUR.from_arrays(Y, XS).log_density, "fit"),
        (SparseSUR.from_arrays(Y, XS).sampler, "fit"),
        (sur(prior=priors.RecursiveConjugate(1.0)).log_density, r"model\.sampler\(\)"),
    ]:
        with pytest.raises(SpecificationError, match=message):
            call()


@pytest.mark.slow
def test_float32_is_refused_where_it_is_wrong():
    model = SUR.from_arrays(Y + 1e8, XS)
    target, sampler = model.log_density(), model.sampler()
    for call in (lambda: target.parameters(target.start), lambda: sampler(jax.random.key(0), 1)):
        with pytest.raises(SamplingError, match="jax_enable_x64"):
            jax.jit(call)()
    long = SUR.from_arrays(*simulate(0, n=500_000, sizes=(3, 3))).log_density()
    with pytest.raises(SamplingError, match="jax_enable_x64"):
        jax.grad(long)(long.start)
    with jax.enable_x64(True):
        assert np.abs(jax.grad(long)(long.start + 1) + 1).max() < 0.02


def blackjax_nuts(key, target, draws):
    import blackjax

    first, second = jax.random.split(key)
    warmup = blackjax.window_adaptation(blackjax.nuts, target)
    (state, settings), _ = warmup.run(first, target.start, 500)
    step = blackjax.nuts(target, **settings).step

    def advance(state, key):
        state = step(key, state)[0]
        return state, state.position

    return jax.lax.scan(advance, state, jax.random.split(second, draws))[1]


def numpyro_nuts(key, target, draws):
    from numpyro.infer import MCMC, NUTS

    kernel = NUTS(potential_fn=lambda point: -target(point))
    chain = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
    chain.run(key, init_params=target.start)
    return chain.get_samples()


@pytest.mark.slow
@pytest.mark.parametrize("nuts", [blackjax_nuts, numpyro_nuts])
@pytest.mark.parametrize("name", MODELS)
def test_other_libraries_find_the_posterior_of_fit(name, nuts, x64):
    target = built(name)[1]
    points = nuts(jax.random.key(0), target, 8000)
    assert_same_posterior(jax.vmap(target.parameters)(points), reference(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS | OTHERS)
def test_the_sampler_inside_jit_and_vmap_finds_the_posterior_of_fit(name, x64):
    sampler = jax.jit(jax.vmap(sampler_of(name), (0, None)), static_argnums=1)
    draws = sampler(jax.random.split(jax.random.key(0), 2), 10_000)
    merged = {key: np.concatenate(np.asarray(value)) for key, value in draws.items()}
    assert all(np.isfinite(merged[key]).all() for key in merged if key != "log_weight")
    assert_same_posterior(merged, reference(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS | OTHERS)
def test_single_draws_and_gradients_in_float32(name):
    target = built(name)[1]
    draw = sampler_of(name)(jax.random.key(0), 1)
    slopes = jax.grad(lambda x: target(x) + target.parameters(x)["beta"].sum())(target.start)
    assert {(len(value), value.dtype.name) for value in draw.values()} == {(1, "float32")}
    assert np.isfinite(slopes).all()


@pytest.mark.slow
def test_the_comparison_notices_a_wrong_posterior(x64):
    """A shared key must not share the noise of Ω, and points that are too wide must fail."""
    target = built("plain")[1]
    points = blackjax_nuts(jax.random.key(0), target, 8000)
    complete = jax.vmap(target.parameters, (0, None))
    assert_same_posterior(complete(points, jax.random.key(1)), reference("plain"))
    with pytest.raises(AssertionError):
        assert_same_posterior(complete(1.1 * points, jax.random.key(1)), reference("plain"))


@pytest.mark.slow
def test_the_density_integrates_to_the_marginal_likelihood(x64):
    """A regression on a constant, against quadrature over its mean and log variance."""
    y = Y[:, :1]
    prior = priors.Normal(1.0, 2.0, df=3, scale=2.0)
    target = SUR.from_arrays(y, [np.ones((40, 1))], prior=prior).log_density()
    grid = np.linspace(-12, 12, 241)
    mean, variance = y.mean() + grid[:, None] / 6, y.var() * np.exp(grid / 6)
    joint = stats.norm.logpdf(y[..., None], mean, np.sqrt(variance)).sum(0) + np.log(variance)
    joint += stats.norm.logpdf(mean, 1, 2) + stats.invgamma.logpdf(variance, 3 / 2, scale=2 / 2)
    found = special.logsumexp(jax.vmap(target)(grid[:, None]), b=0.1)
    assert found == pytest.approx(special.logsumexp(joint, b=(0.1 / 6) ** 2), abs=1e-6)


@pytest.mark.slow
def test_a_gradient_flows_through_the_draws_despite_zero_weights(x64):
    sampler = systems.kmenta().sampler()

    def loss(action, draws):
        return jax.nn.softmax(draws["log_weight"]) @ (draws["beta"][:, 1] - action) ** 2

    key = jax.random.key(0)
    slope = jax.jit(jax.grad(lambda action: loss(action, sampler(key, 100_000))))(1.0)
    draws = jax.tree.map(np.asarray, sampler(key, 100_000))
    void = draws["log_weight"] == -np.inf
    assert void.any()
    assert (np.linalg.eigvalsh(draws["omega"][void]) > 0).all()
    mean = special.softmax(draws["log_weight"]) @ draws["beta"][:, 1]
    assert slope == pytest.approx(2 * (1 - mean))


@pytest.mark.slow
def test_working_memory_does_not_grow_faster_than_the_result(x64):
    program = jax.jit(sampler_of("student"), static_argnums=1).lower(jax.random.key(0), 10**6)
    usage = program.compile().memory_analysis()
    assert usage.temp_size_in_bytes < 2 * usage.output_size_in_bytes


@pytest.mark.slow
def test_the_conjugate_prior_has_a_sampler(x64):
    model = sur(prior=priors.RecursiveConjugate(1.0))
    fit = model.fit(40_000, seed=1)
    expected = {**fit.weighted_draws, "log_weight": fit.log_weights}
    assert_same_posterior(model.sampler()(jax.random.key(0), 20_000), expected)


@pytest.mark.slow
def test_degenerate_weights_are_announced():
    comb = priors.Custom(lambda p: 200 * (jnp.cos(300 * p["y0[x1]"]) + jnp.cos(300 * p["y1[x1]"])))
    with pytest.warns(SamplingWarning, match=r"degenerate.*log_density"):
        sur(prior=comb).sampler()


def test_a_sampler_gives_the_warnings_of_a_fit():
    with pytest.warns(SamplingWarning) as caught:
        SUR.from_arrays(Y[:7], [x[:7] for x in XS]).sampler()
    assert any("heavy tails" in str(each.message) for each in caught)


def test_a_density_of_nothing_is_refused():
    with pytest.raises(SpecificationError, match="sampler"):
        SUR.from_arrays(Y, [x[:, :0] for x in XS]).log_density()
