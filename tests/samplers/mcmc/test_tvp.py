"""Drifting coefficients, against a dense joint Gaussian and the joint-distribution test."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import Z_LIMIT, Moments, assert_matches, fit_moments, paired_z
from scipy import linalg, stats

import jaxsur
from jaxsur import TVP, priors
from jaxsur.runtime.driver import Run
from jaxsur.runtime.programs import call
from jaxsur.samplers.mcmc import interweaving
from replicate import _growth

PRIOR = priors.Drifting(mean=0.5, covariance=4, df=8, scale=6, drift_df=8, drift_scale=1)


def series(seed=0, n=14, drift=0.4):
    rng = np.random.default_rng(seed)
    x = rng.normal(1, 1, n)
    y = x * (1 + drift * rng.normal(size=n).cumsum()) + rng.normal(size=n)
    return pd.DataFrame({"year": 1990 + np.arange(n), "x": x, "y": y}).drop(index=5)


def small(data, **options):
    return TVP("y ~ 0 + x", data, time="year", transition=0.9, **options)


def quadrature(data):
    """The evidence, and the moments of the last state, Ω, the drift and the absent year's state."""
    t, x, y = data["year"].to_numpy() - 1990, data["x"].to_numpy(), data["y"].to_numpy()
    powers = 0.9 ** np.arange(1, t[-1] + 2)
    paths = linalg.toeplitz(powers / 0.9, np.zeros(len(powers)))
    omega, drift = (g.ravel() for g in np.meshgrid(*[np.exp(np.linspace(-6, 4, 70))] * 2))
    states = 4 * np.outer(powers, powers) + drift[:, None, None] * (paths @ paths.T)
    cross = states[:, :, t] * x
    total = cross[:, t] * x[:, None] + omega[:, None, None] * np.eye(len(t))
    precision, gap = np.linalg.inv(total), y - 0.5 * powers[t] * x
    logs = -(np.linalg.slogdet(2 * np.pi * total)[1] + precision @ gap @ gap) / 2
    logs += stats.invgamma(4, scale=3).logpdf(omega) + stats.invgamma(4, scale=0.5).logpdf(drift)
    weights = np.exp(logs) * omega * drift * (10 / 69) ** 2
    evidence, weights = np.log(weights.sum()), weights / weights.sum()
    means = 0.5 * powers + cross @ precision @ gap
    variances = np.einsum("gii->gi", states - cross @ precision @ cross.swapaxes(1, 2))
    first = np.column_stack([means[:, -1], omega, drift, means[:, 5]])
    second = first**2 + np.column_stack([variances[:, -1], 0 * omega, 0 * drift, variances[:, 5]])
    return evidence, weights @ first, weights @ second - (weights @ first) ** 2


@pytest.mark.parametrize("method", ["dmc", "gibbs"])
def test_matches_quadrature_across_an_absent_year(method, lowered_for_cuda):
    model = small(series(), prior=PRIOR)
    fit = model.fit(20_000, seed=1, method=method)
    _, mean, variance = quadrature(series())
    assert_matches(fit, Moments(mean[:3], variance[:3]))
    assert list(model._times) == list(range(1990, 2004))
    absent, ess = fit.draws["states"][:, 5, 0], fit.diagnostics["ess"]
    assert abs(absent.mean() - mean[3]) < Z_LIMIT * np.sqrt(variance[3] / ess)
    assert abs(absent.var() / variance[3] - 1) < Z_LIMIT * np.sqrt(3 / ess)
    assert lowered_for_cuda() > 0


@pytest.mark.parametrize("rows", [13, 9])
def test_evidence_matches_quadrature(rows):
    model = small(series(), prior=PRIOR)
    value, error, doubts = model._log_evidence(np.arange(13) < rows, Run(20_000, 2))
    assert abs(value - quadrature(series()[:rows])[0]) < Z_LIMIT * error < 0.03
    assert not doubts


def test_units_do_not_matter():
    data = series()
    plain = small(data)._space
    other = small(data.assign(y=data["y"] * 1e6, x=data["x"] * 1e-3))._space
    for name in ("y", "z", "mean", "root"):
        np.testing.assert_allclose(getattr(other, name), getattr(plain, name), rtol=1e-9)
    for name, factor in (("omega", 1e12), ("drift", 1e18)):
        np.testing.assert_allclose(other.priors[name].scale, plain.priors[name].scale)
        np.testing.assert_allclose(other.priors[name].pattern, factor * plain.priors[name].pattern)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": priors.Jeffreys()}, "no posterior"),
        ({"constant": ["z"]}, "names no coefficient"),
        ({"transition": 1.5}, "explode"),
        ({"transition": [1, 0.5], "constant": "x"}, "held constant"),
        ({"restricted": True, "drift": "full"}, "Give it or them"),
        ({"prior": priors.Drifting(deviation_df=3, deviation_scale=1)}, "has no deviation"),
        ({"drift": "full", "prior": priors.Drifting(drift_df=1, drift_scale=1)}, "improper"),
        ({"loadings": np.ones((3, 1))}, "a row for each"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jaxsur.JaxsurError, match=message):
        TVP("y ~ x", series(), time="year", **options)


def two_levels(restricted=False):
    """A transition matrix, shared deviations and an unobserved cell, under each kind of prior."""
    rng = np.random.default_rng(3)
    xs, y = rng.normal(size=(2, 6, 2)), rng.normal(size=(6, 2))
    y[2, 0] = np.nan
    prior = priors.Drifting(df=7, scale=4, deviation_df=7, deviation_scale=2)
    options = {"drift": "full", "deviation": "shared", "transition": [[0.9, 0.2], [0, 0.7]]}
    if restricted:
        # Three terms, so that the correlations are not all unconditional.
        xs = rng.normal(size=(2, 6, 3))
        prior = priors.Drifting(df=7, scale=4, drift_df=7, drift_scale=1)
        options = {"restricted": True}
    return TVP.from_arrays(y, xs, pooled=True, missing="impute", prior=prior, **options)._space


def prior_roots(block, count, rng):
    d = len(block.scale)
    if not block.full:
        variances = stats.invgamma(block.df / 2, scale=block.scale**2 / 2).rvs((count, d), rng)
        return np.sqrt(variances)[:, None] * np.eye(d)
    if block.df is not None:
        matrix = stats.invwishart(block.df, block.scale @ block.scale.T).rvs(count, rng)
        return np.linalg.cholesky(matrix)
    cube = np.tril(rng.uniform(-1, 1, (3 * count, d, d)), -1)
    cube = cube + cube.swapaxes(1, 2) + np.eye(d)
    correlation = cube[np.linalg.eigvalsh(cube)[:, 0] > 0][:count]
    sd = np.abs(rng.normal(size=(count, d))) * np.diag(block.scale)
    return sd[..., None] * np.linalg.cholesky(correlation)


def _sweeps(keys, space, y, roots):
    kernel = interweaving.Interweaving()

    def one(keys, y, roots):
        model = space._replace(y=y)
        start = kernel.start(keys[0], model)._replace(roots=roots, log_step=np.float64(-0.3))
        start = start._replace(tuning=start.tuning._replace(log_step=np.float64(-0.3)))
        state = jax.lax.scan(lambda s, k: (kernel.step(k, s, model, 0), None), start, keys[1:])[0]
        return state.roots, state.path

    return jax.lax.map(lambda row: one(*row), (keys, y, roots))


@pytest.mark.slow
@pytest.mark.parametrize("restricted", [False, True])
def test_joint_distribution(restricted):
    space, count, rng = two_levels(restricted), 4000, np.random.default_rng(4)
    roots, noise = {}, {}
    for name, block in space.priors.items():
        root = prior_roots(block, count, rng)
        roots[name] = root if block.full else np.einsum("cii->ci", root)
        white = rng.normal(size=(count, 6, len(block.embedding), len(block.scale)))
        noise[name] = np.einsum("rai,cij,ctrj->cta", block.embedding, root, white)
        if name == "deviation":
            noise[name] = np.einsum("rati,cij,ctrj->cta", space.exposure, root, white)
    state, path = space.mean + rng.normal(size=(count, len(space.mean))) @ space.root.T, []
    transition = np.diag(space.transition) if restricted else space.transition
    for t in range(6):
        state = state @ transition.T + noise["drift"][:, t]
        path.append(state)
    path = np.stack(path, 1)
    y = np.einsum("atq,ctq->cta", space.z, path) + noise["omega"] + noise["deviation"]
    y = y.swapaxes(1, 2) * space.observed

    def features(roots, path):
        columns = [path[:, 2], path[:, -1] ** 2, np.log(np.diff(path, axis=1) ** 2).mean(1)]
        columns.append(np.log((y - np.einsum("atq,ctq->cat", space.z, path))[..., 3:] ** 2).mean(2))
        for _, root in sorted(roots.items()):
            variances = root**2
            if root.ndim == 3:
                variances, (i, j) = variances.sum(2), np.tril_indices(root.shape[1], -1)
                covariances = (root[:, i] * root[:, j]).sum(2)
                correlations = covariances / np.sqrt(variances[:, i] * variances[:, j])
                columns += [correlations, correlations**2]
            columns += [np.log(variances), np.log(variances) ** 2]
        return np.column_stack(columns)

    keys = rng.integers(2**32, size=(count, 9, 2), dtype=np.uint32)
    before = features(roots, path)
    assert paired_z(before, features(*call(_sweeps, (), keys, space, y, roots))) < Z_LIMIT
    # A slightly wrong prior in the deviations' conditionals.
    block = space.priors["deviation"]
    change = {"scale": 1.15 * block.scale} if restricted else {"df": np.float64(8)}
    wrong = space._replace(priors=space.priors | {"deviation": block._replace(**change)})
    assert paired_z(before, features(*call(_sweeps, (), keys, wrong, y, roots))) > Z_LIMIT


def _round_trip(block, points):
    roots, density = block.root(points)
    return density, block.point(roots[..., 0] * np.array([1, -1, 1]))


@pytest.mark.slow
@pytest.mark.parametrize("prior", [None, priors.Drifting(drift_df=5, drift_scale=np.eye(3) + 0.3)])
def test_priors_of_full_covariances_integrate_to_one(prior):
    rng = np.random.default_rng(8)
    model = TVP.from_arrays(
        rng.normal(size=(20, 1)), [rng.normal(size=(20, 3))], drift="full", prior=prior
    )
    proposal = stats.multivariate_t(np.zeros(6), df=5)
    points = proposal.rvs(100_000, rng)
    density, back = call(_round_trip, (), model._space.priors["drift"], points.T)
    weights = np.nan_to_num(np.exp(density - proposal.logpdf(points)))
    assert abs(weights.mean() - 1) < Z_LIMIT * stats.sem(weights) < 0.1
    np.testing.assert_allclose(back, points[0])


def _density(space, point):
    roots, prior = space.roots(point)
    return space.log_density(point) - prior, space.report(roots, np.zeros((6, 2, 1)))


@pytest.mark.slow
def test_two_level_likelihood_is_the_dense_one():
    space = two_levels()
    value, values = call(_density, (), space, np.random.default_rng(5).normal(size=(9, 1)))
    rng = np.random.default_rng(3)
    xs, y = rng.normal(size=(2, 6, 2)), rng.normal(size=(6, 2)).ravel()
    omega, drift, deviation = (values[name][..., 0] for name in ("omega", "drift", "deviation"))
    rows = [linalg.block_diag(*xs[:, t]) for t in range(6)]
    powers = [np.linalg.matrix_power([[0.9, 0.2], [0, 0.7]], k) for k in range(7)]
    paths = np.block([[powers[t - s] * (s <= t) for s in range(7)] for t in range(1, 7)])
    effects = linalg.block_diag(*xs.swapaxes(0, 1)) @ paths
    root = space.root * space.state_units[:, None]
    total = effects @ linalg.block_diag(root @ root.T, *[drift] * 6) @ effects.T
    total += linalg.block_diag(*(omega + row @ deviation @ row.T for row in rows))
    mean, seen = effects[:, :2] @ (space.mean * space.state_units), np.arange(12) != 4
    expected = stats.multivariate_normal(mean[seen], total[seen][:, seen]).logpdf(y[seen])
    np.testing.assert_allclose(value, expected, rtol=1e-9)


@pytest.mark.slow
def test_methods_mix_and_agree_without_drift():
    model = TVP("y ~ x", series(n=101, drift=0).drop(columns="year").reset_index(drop=True))
    fit = model.fit(10_000, seed=6, method="gibbs")
    table = fit.summary()
    assert table["ess"].min() > 500
    assert (table.loc[["drift[y[Intercept]]", "drift[y[x]]"], "q2.5"] < 1e-4).all()
    for method in ("dmc", "nuts"):
        other = model.fit(4000, seed=7, method=method)
        assert_matches(fit, fit_moments(other, table.index), table.index)


@pytest.mark.slow
def test_the_restricted_form_converges_on_the_growth_regression():
    panel, layout = _growth.load().panel, {"entity": "country", "time": "year"}
    prior = priors.Drifting(deviation_df=10, deviation_scale=[30] + [0.02] * 7)
    model = TVP.from_panel(
        _growth.FORMULA, panel, pooled=True, restricted=True, prior=prior, **layout
    )
    table = model.fit(seed=0).summary()
    assert table["ess"].min() > 200
    assert table["r_hat"].max() < 1.05
