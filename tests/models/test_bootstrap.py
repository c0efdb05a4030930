"""The Bayesian bootstrap, against a closed form and against refits with weights of their own."""

import numpy as np
import pandas as pd
import pytest
from oracles import Z_LIMIT, flatten
from scipy import linalg, sparse

import jaxsur
from jaxsur import SEM, SUR, DataError, SamplingWarning, SpecificationError, noise
from jaxsur.models import _bootstrap
from jaxsur.models._resampling import Resampling
from jaxsur.models._resampling_checks import heavy_tails, resampling_checks
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers import bootstrap
from jaxsur.spec.clusters import cluster_codes

EQUATIONS = {"a": "a ~ x", "b": "b ~ x + z"}
N = 300


def simulate(seed=0, n=N):
    """Heteroskedastic and clustered, with a curve that the equations leave out."""
    rng, g = np.random.default_rng(seed), np.arange(n) // 5
    x, z, v, t, u, e, f = rng.normal(size=(7, n))
    u = u * np.sqrt(0.5 + x**2) + rng.normal(size=n)[g]
    w = 2 * (z + v + t) + u + e
    columns = {"a": x + 0.3 * x**2 + u, "b": 3 * (x + z + u + e), "s": w + x + u, "r": w + e + f}
    return pd.DataFrame(columns).assign(x=x, z=z, v=v, t=t, w=w, g=g, k=rng.uniform(0.5, 2, n))


DATA = simulate()


@pytest.fixture(scope="module")
def fit():
    return SUR(EQUATIONS, DATA).bootstrap(4000, cluster="g", seed=0)


def refit(y, xs, weights, *, zs=None, steps=2, equal=None, rows=None):
    """The stacked estimator by textbook formulas. `equal` is a pair of tied coefficients."""
    root, m, rows = np.sqrt(weights)[:, None], y.shape[1], weights.sum() if rows is None else rows
    y, xs = y * root, [x * root for x in xs]
    k = sum(x.shape[1] for x in xs)
    free = np.eye(k) if equal is None else linalg.null_space([np.subtract(*np.eye(k)[equal])])
    omega, ends = np.eye(m), np.cumsum([x.shape[1] for x in xs])[:-1]

    def products(left, right, scales):
        return np.block([[scales[i, j] * left[i].T @ right[j] for j in range(m)] for i in range(m)])

    for _ in range(steps):
        if zs is None:
            information = products(xs, xs, np.linalg.inv(omega))
            score = products(xs, y.T[..., None], np.linalg.inv(omega)).sum(1)
        else:
            own = [z * root for z in zs]
            slopes = products(own, xs, np.eye(m))
            weighted = np.linalg.solve(products(own, own, omega), slopes).T
            information = weighted @ slopes
            score = weighted @ products(own, y.T[..., None], np.eye(m)).sum(1)
        beta = free @ np.linalg.solve(free.T @ information @ free, free.T @ score)
        errors = y - np.array([x @ b for x, b in zip(xs, np.split(beta, ends), strict=True)]).T
        omega = errors.T @ errors / rows
    return beta, omega


def looped(one, codes, draws=2000):
    rng = np.random.default_rng(1)
    with serial_blas():
        made = [one(rng.dirichlet(np.ones(codes.max() + 1))[codes]) for _ in range(draws)]
    return flatten(*map(np.array, zip(*made, strict=True)))


def assert_same_distribution(fit, theirs, columns=slice(None)):
    ours = flatten(fit.draws["beta"], fit.draws["omega"])[:, columns]
    for power in (1, 2):
        a, b = ((each - ours.mean(0)) ** power for each in (ours, theirs))
        errors = np.sqrt(a.var(0) / len(a) + b.var(0) / len(b))
        assert np.abs((a.mean(0) - b.mean(0)) / errors).max() < Z_LIMIT


def columns(*names):
    return DATA.assign(Intercept=1.0)[list(names)].to_numpy()


Y, XS = columns("a", "b"), [columns("Intercept", "x"), columns("Intercept", "x", "z")]
G = DATA["g"].to_numpy()


def test_clustered_gls_matches_refits(fit):
    assert_same_distribution(fit, looped(lambda w: refit(Y, XS, w), G))


def test_a_mean_has_rubins_moments():
    y = np.random.default_rng(0).exponential(size=45)
    draws = SUR("y ~ 1", {"y": y}).bootstrap(200_000, seed=0, method="ols").draws
    n, d = len(y), draws["beta"][:, 0] - y.mean()
    third = 2 * np.mean((y - y.mean()) ** 3) / (n + 1) / (n + 2)
    pairs = (d, 0), (d**2, y.var() / (n + 1)), (d**3, third)
    for terms, exact in (*pairs, (draws["omega"], y.var() * n / (n + 1))):
        assert abs(terms.mean() - exact) < Z_LIMIT * terms.std() / np.sqrt(len(terms))


def test_units_collinearity_and_the_order_of_rows_change_no_draw(fit):
    moved = DATA.assign(x=1e-6 * DATA.x + 1, a=1e9 * DATA.a).sample(frac=1, random_state=0)
    other = SUR(EQUATIONS, moved).bootstrap(4000, cluster=moved["g"].to_numpy(), seed=0)
    scales = np.array([1e15, 1e6, 1])
    expected = fit.draws["beta"][:, [1, 3, 4]]
    np.testing.assert_allclose(other.draws["beta"][:, [1, 3, 4]] / scales, expected, atol=1e-6)


def test_the_seed_alone_fixes_the_draws(fit):
    again = fit.model.bootstrap(100, cluster="g", seed=0, threads=1)
    np.testing.assert_array_equal(again.draws["beta"], fit.draws["beta"][:100])


@pytest.mark.slow
def test_rows_that_are_multiplied_out_in_the_kernel_give_the_same_draws(fit, monkeypatch):
    monkeypatch.setattr(bootstrap, "_STORED_VALUES", 0)
    model = fit.model
    assert (
        Resampling(model, cluster_codes(model, DATA.index // 2)).job(True).arguments[0][0] is None
    )
    late = model.bootstrap(500, cluster=DATA.index // 2, seed=0)
    monkeypatch.undo()
    early = model.bootstrap(500, cluster=DATA.index // 2, seed=0)
    np.testing.assert_allclose(late.draws["beta"], early.draws["beta"], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ols", "fgls"])
def test_an_equality_and_weights_match_refits(method, lowered_for_cuda):
    model = SUR(EQUATIONS, DATA, restrictions="a[x] = b[x]", weights="k")
    fit, k = model.bootstrap(seed=0, method=method), DATA["k"].to_numpy()
    options = {"steps": 1 + (method == "fgls"), "equal": [1, 3], "rows": 1}
    assert_same_distribution(fit, looped(lambda w: refit(Y, XS, w * k, **options), np.arange(N)))
    np.testing.assert_array_equal(*fit.draws["beta"][:, [1, 3]].T)
    assert lowered_for_cuda() > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*instruments:jaxsur.JaxsurWarning")
@pytest.mark.parametrize(("method", "second"), [("3sls", "z + v"), ("3sls", "t + v")])
def test_instrumented_equations_match_refits(method, second, lowered_for_cuda):
    model = SEM(["s ~ x + [w ~ z + v]", f"r ~ x + [w ~ {second}]"], DATA)
    fit = model.bootstrap(seed=0, method=method, cluster="g")
    xs = [columns(*terms) for terms in model._design.terms]
    zs = [columns("Intercept", "x", *names.split(" + ")) for names in ("z + v", second)] + xs[2:]
    y, steps = columns("s", "r", "w"), 1 + (method == "3sls")
    assert_same_distribution(fit, looped(lambda w: refit(y, xs, w, zs=zs, steps=steps), G, 1000))
    assert lowered_for_cuda() > 0


@pytest.mark.slow
def test_two_stage_least_squares_matches_linearmodels_and_has_its_views(tmp_path):
    from linearmodels import IV2SLS

    fit = SEM("s ~ x + [w ~ z + v]", DATA).bootstrap(seed=0)
    arrays = columns("s"), columns("Intercept", "x"), columns("w"), columns("z", "v")
    weights = np.random.default_rng(0).exponential(size=(200, N))
    with serial_blas():
        theirs = [IV2SLS(*arrays, weights=w).fit(cov_type="unadjusted").params for w in weights]
    assert_same_distribution(fit, np.array(theirs), slice(3))
    assert "two-stage least squares" in str(fit)
    fit.save(tmp_path / "fit.nc")
    loaded = jaxsur.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.multipliers().summary(), fit.multipliers().summary())
    assert np.isfinite(loaded.predict(DATA.head(2)).expected.summary()["sd"]).all()
    assert "could not be made" not in loaded.report()


@pytest.mark.slow
def test_effects_nested_in_the_clusters_equal_their_dummies():
    fit = SUR(EQUATIONS, DATA, absorb="g").bootstrap(cluster="g", seed=0)
    xs = [np.hstack([x[:, 1:], np.eye(N // 5)[G]]) for x in XS]
    # Weights that are constant in a level leave the projection on its dummy as it is.
    y, *within = (
        each - np.eye(N // 5)[G] @ np.linalg.lstsq(np.eye(N // 5)[G], each)[0]
        for each in (Y, *(x[:, 1:] for x in XS))
    )
    w = np.random.default_rng(0).exponential(size=N // 5)[G]
    np.testing.assert_allclose(refit(Y, xs, w)[0][[0, 61, 62]], refit(y, within, w)[0])
    assert_same_distribution(fit, looped(lambda w: refit(y, within, w, rows=0.8 * w.sum()), G))
    for needs_effects in (fit.predict, fit.residuals, lambda: fit.effects("g")):
        with pytest.raises(SpecificationError, match="The bootstrap"):
            needs_effects()
    assert "could not be made" not in fit.report()


@pytest.mark.slow
@pytest.mark.parametrize("clustered", [False, True])
def test_two_units_a_level_have_the_spread_of_their_differences(clustered, lowered_for_cuda):
    """Clustering on the level is exact. Without the wider weights the sds would be 29% too low."""
    rng, unit = np.random.default_rng(0), np.arange(4000) // (1 + clustered)
    data = pd.DataFrame({"unit": unit, "level": unit // 2, "x": rng.normal(size=4000)[unit]})
    data["y"] = rng.normal(size=4000)[unit]
    # Levels of one row, and large ones in which x does not vary, must change nothing.
    idle = pd.DataFrame({"unit": 4000 + np.arange(2000), "x": 1.0, "y": rng.normal(size=2000)})
    idle["level"] = np.maximum(idle["unit"], 5000)
    model = SUR("y ~ x", pd.concat([data, idle], ignore_index=True), absorb="level")
    ours = model.bootstrap(seed=0, method="ols", cluster="unit" if clustered else None)
    x, y = (data[name] - data.groupby("level")[name].transform("mean") for name in "xy")
    scores = (x * (y - x * (x @ y) / (x @ x))).groupby(data["level"]).sum()
    ratio = ours.summary().loc["y[x]", "sd"] / (np.sqrt(scores @ scores) / (x @ x))
    assert abs(ratio - 1) < Z_LIMIT / np.sqrt(2 * 10_000)
    assert lowered_for_cuda() > 0


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "a"])
def test_two_sparse_factors_leave_the_exact_spread_of_normal_errors(cluster):
    """Without the wider weights the ratio would be about 0.65, or 0.8 with clusters."""
    rng, n = np.random.default_rng(0), 18_000
    x, y = rng.normal(size=(2, n))
    codes = np.arange(n) // 3, rng.integers(n // 4, size=n)
    model = SUR("y ~ x", dict(zip("ab", codes, strict=True), x=x, y=y), absorb=["a", "b"])
    fit = model.bootstrap(seed=0, method="ols", cluster=cluster)
    dummies = sparse.hstack([sparse.csr_array((np.ones(n), (range(n), each))) for each in codes])
    x -= dummies @ sparse.linalg.lsqr(dummies, x)[0]
    # A sandwich on G clusters has a relative error of about √(2 / G), and the draws add theirs.
    error = np.sqrt(2 / 6000 + 1 / 20_000)
    assert abs(fit.draws["beta"].std() * np.sqrt(x @ x) - 1) < Z_LIMIT * error


def findings(model, cluster=None):
    clusters = None if cluster is None else cluster_codes(model, cluster)
    return " ".join(check.finding for check in resampling_checks(Resampling(model, clusters)))


@pytest.mark.parametrize(
    ("formula", "cluster", "expected"),
    [
        ("a ~ x", G // 6, "only 10 clusters"),
        ("a ~ x", np.minimum(np.arange(N), 100), "dominate"),
        ("a ~ x + I(1.0 * (g < 3))", G, r"A few clusters decide a[I("),
        ("a ~ x + I(z ** 6)", None, "A few rows decide a[I("),
        ("a ~ x + C(g)", G, "60 clusters are too few for 61 coefficients"),
        ("a ~ x + C(g)", None, "61 coefficients for 300 rows"),
    ],
)
def test_doubtful_designs_are_named(formula, cluster, expected):
    assert expected in findings(SUR(formula, DATA), cluster)


def test_instruments_that_are_weak_only_once_rows_are_clustered_are_named():
    rng, g = np.random.default_rng(0), np.arange(3000) // 50
    z, u = np.linalg.qr(rng.normal(size=(60, 2)))[0].T[:, g]
    model = SEM("y ~ [w ~ z]", {"z": z, "w": 0.25 * z + u, "y": u + rng.normal(size=3000), "g": g})
    assert findings(model) == ""
    assert "The instruments are weak in y (effective F" in findings(model, "g")


def test_an_sd_that_a_few_draws_decide_is_named():
    a, b = np.random.default_rng(0).normal(size=(2, 10_000))
    draws = {"ratio": a / (b + 3), "strong": a / (b + 10), "skewed": a**2, "fixed": 0 * a + 0.1}
    (check,) = heavy_tails(draws)
    assert "sd of ratio. Use" in check.finding


def test_a_warning_is_issued_and_kept(fit):
    with pytest.warns(SamplingWarning, match="dominate"):
        uneven = fit.model.bootstrap(100, cluster=np.minimum(np.arange(N), 59), seed=0)
    assert "dominate" in str(uneven)
    assert "only 30 rows" in findings(SUR("a ~ x", DATA.head(30)))


def test_singular_draws_are_counted_or_refused():
    beta, omega = np.ones((10, 1)), np.ones((10, 1, 1))
    beta[0], omega[1] = np.nan, 0
    sample = Sample({"beta": beta, "omega": omega}, np.zeros(10))
    kept, (check,) = _bootstrap._without_singular(sample)
    assert len(kept.log_weights) == 8
    assert check.finding.startswith("In 2 of 10 draws")
    beta[:6] = np.inf
    with pytest.raises(jaxsur.SamplingError, match="In 6 of 10 draws"):
        _bootstrap._without_singular(sample)


@pytest.mark.parametrize(
    ("model", "call", "message"),
    [
        ({"restrictions": "a[x] > 0"}, {}, "inequality"),
        ({"noise": noise.VAR()}, {}, "serial"),
        ({"missing": "impute"}, {}, "impute"),
        ({"groups": "g"}, {}, "cluster='g'"),
        ({}, {"method": "2sls"}, "fgls"),
        ({}, {"cluster": "nowhere"}, "nowhere"),
        ({}, {"cluster": np.ones(N)}, "constant"),
        ({}, {"draws": 0}, "draws"),
    ],
)
def test_what_it_cannot_do_is_refused(model, call, message):
    data = DATA.assign(a=DATA["a"].mask(DATA.index == 3)) if "missing" in model else DATA
    built = SUR(EQUATIONS, data, **model)
    with pytest.raises((SpecificationError, DataError), match=message):
        built.bootstrap(**call)


def test_the_prior_and_the_noise_are_ignored(fit):
    model = SUR(EQUATIONS, DATA, prior=jaxsur.priors.Normal(sd=0.01), noise=noise.StudentT())
    other = model.bootstrap(4000, cluster="g", seed=0)
    pd.testing.assert_frame_equal(other.summary(), fit.summary())
    assert str(other) == str(fit)
    assert np.isfinite(other.predict(DATA.head(2)).expected.summary()["sd"]).all()


def test_it_says_what_it_is_and_survives_a_file(fit, tmp_path):
    assert "whole population" in str(fit)
    assert "feasible GLS, reweighting the 60 clusters by g" in str(fit)
    fit.save(tmp_path / "fit.nc")
    loaded = jaxsur.load(tmp_path / "fit.nc")
    assert (type(loaded), str(loaded)) == (type(fit), str(fit))


def test_what_needs_a_likelihood_is_refused(fit):
    prediction = fit.predict(DATA.head(2))
    np.testing.assert_allclose(
        prediction.expected.draws[..., 0], fit.draws["beta"][:, :2] @ XS[0][:2].T
    )
    for call in (
        fit.loo,
        fit.dic,
        fit.bpic,
        fit.log_likelihood,
        fit.log_marginal_likelihood,
        prediction.summary,
        lambda: prediction.log_density(DATA.head(2)),
        lambda: fit.predict(DATA.head(2), given=["a"]),
        lambda: jaxsur.compare({"one": fit}),
    ):
        with pytest.raises(SpecificationError, match="bootstrap has no prior"):
            call()


@pytest.mark.slow
def test_plots_and_the_report_leave_out_the_prior_and_the_predictive_check(fit):
    page = fit.report()
    assert "could not be made" not in page
    assert "Predictive check" not in page
    for figure in (fit.plot(), fit.plot_density()):
        assert "prior" not in {line.get_gid() for axes in figure.axes for line in axes.lines}
    with pytest.raises(SpecificationError, match="bootstrap has no prior"):
        fit.plot_predictive_check()
