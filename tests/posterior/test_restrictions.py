"""Equalities and inequalities, against references that never see a restriction's text."""

import pickle

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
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
from scipy import stats

import jaxsur
from jaxsur import SUR, priors
from jaxsur.kernels._truncated import truncated_normal_quantile, truncated_normal_sweep
from jaxsur.spec.restrictions import parse_restrictions

Y, XS = simulate(0, n=60, correlation=0.6)
METHODS = ["dmc", "gibbs", "dmc-recursive", pytest.param("nuts", marks=pytest.mark.slow)]
SLOW = [pytest.param(m, marks=pytest.mark.slow) for m in ("gibbs", "dmc-recursive", "nuts")]


def integrate(beta):
    """Moments of the coefficients, from a uniform grid (count, K)."""
    small = np.linalg.qr(np.column_stack([Y, *XS]), mode="r")
    u = [small[:, :1] - small[:, 2:4] @ beta[:, :2].T, small[:, 1:2] - small[:, 4:] @ beta[:, 2:].T]
    s = [[np.einsum("tc,tc->c", a, b) for b in u] for a in u]
    log_weights = -len(Y) / 2 * np.log(s[0][0] * s[1][1] - s[0][1] ** 2)
    w = np.exp(log_weights - log_weights.max())
    mean = np.average(beta, 0, w)
    return Moments(mean, np.average((beta - mean) ** 2, 0, w))


@pytest.fixture(scope="module")
def free():
    return SUR.from_arrays(Y, XS).fit(100_000, seed=0).summary()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_equalities_and_a_bound_that_leaves_a_millionth(method):
    equalities = ["y0[x0] = y1[x0]", "y1[x1] + 2*y1[x2] = -1e-3 + y0[x1]"]

    def grid(slopes, intercepts, others):
        b, a, c = (axis.ravel() for axis in np.meshgrid(slopes, intercepts, others))
        return np.column_stack([a, b, a, b - 1e-3 - 2 * c, c])

    def cells(low, high, count):
        return low + (np.arange(count) + 0.5) * (high - low) / count

    centre = integrate(grid(*[cells(-3, 3, 50)] * 3))
    (a, b, *_, c), (sa, sb, *_, sc) = centre.mean, np.sqrt(centre.variance)
    floor = b + stats.t.isf(1e-6, 57) * sb
    points = grid(
        cells(floor, floor + 4 * sb, 240),
        cells(a - 12 * sa, a + 12 * sa, 36),
        cells(c - 16 * sc, c + 16 * sc, 48),
    )
    model = SUR.from_arrays(Y, XS, restrictions=[*equalities, f"y0[x1] > {floor:.17g}"])
    fit = model.fit(20_000, seed=1, method=method)
    assert_matches(fit, integrate(points))
    assert fit.summary()["ess"].min() > 1500
    beta = fit.weighted_draws["beta"]
    assert (beta[:, 0] == beta[:, 2]).all()
    assert (beta[:, 1] > floor).all()
    np.testing.assert_allclose(beta[:, 3] + 2 * beta[:, 4] - beta[:, 1], -1e-3, atol=1e-13)


@pytest.mark.parametrize("method", ["dmc", *SLOW])
@pytest.mark.parametrize("shape", ["box", "triangle"])
def test_inequalities_match_rejection_from_the_dense_oracle(method, shape, free):
    a, b = (round(free["mean"][name], 2) for name in ("y0[x1]", "y1[x1]"))
    restrictions = [f"{a} < y0[x1] <= {a + 0.2}", f"y1[x1] >= {b - 0.1}"]
    total = a + b + 0.2 if shape == "triangle" else np.inf
    if shape == "triangle":
        restrictions.append(f"y0[x1] + y1[x1] < {total}")

    def allowed(d):
        x, z = d[..., 1], d[..., 3]
        return (a < x) & (x <= a + 0.2) & (z >= b - 0.1) & (x + z < total)

    draws = dense_gibbs(Y, XS)
    kept = draws.swapaxes(0, 1)[allowed(draws).T]
    reference = chain_moments(kept[: len(kept) // 100 * 100].reshape(100, -1, 8).swapaxes(0, 1))
    fit = SUR.from_arrays(Y, XS, restrictions=restrictions).fit(20_000, seed=2, method=method)
    assert_matches(fit, reference)
    assert allowed(fit.weighted_draws["beta"]).all()


@pytest.mark.parametrize("method", ["dmc", *SLOW])
def test_a_narrow_interval_is_the_equality(method):
    narrow = ["0.3 < y0[x1] < 0.3000001", "-50 < y1[x1]"]
    fit = SUR.from_arrays(Y, XS, restrictions=narrow).fit(20_000, seed=3, method=method)
    shifted = Y - np.outer(XS[0][:, 1], [0.3, 0])
    reference = chain_moments(dense_gibbs(shifted, [XS[0][:, :1], XS[1]], sweeps=300))
    assert_matches(fit, reference, fit.summary().index.drop("y0[x1]")[:7])
    assert_matches(fit, Moments(np.array([0.30000005]), np.array([1e-14 / 12])), ["y0[x1]"])


def translog(dropped):
    data = jaxsur.datasets.load("berndt_wood")
    inputs = ["capital", "labor", "energy", "materials"]
    total = sum(data[f"{each}cost"] for each in inputs)
    kept = [each for each in inputs if each != dropped]
    for each in inputs:
        data[f"{each}cost"] /= total
        data[each] = np.log(data[f"{each}price"] / data[f"{dropped}price"])
    equations = {each: f"{each}cost ~ {' + '.join(kept)}" for each in kept}
    symmetry = [f"{a}[{b}] = {b}[{a}]" for a in kept for b in kept if a < b]
    return SUR(equations, data, restrictions=symmetry).fit(50_000, seed=4)


def test_translog_shares_do_not_depend_on_the_equation_dropped():
    names = ["capital[Intercept]", "capital[capital]", "capital[labor]", "labor[labor]"]
    names.append("omega[capital,labor]")
    assert_matches(translog("energy"), fit_moments(translog("materials"), names), names)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_restrictions_follow_the_units(factor):
    def summary(scale):
        text = [f"y0[x0] * {scale} = y1[x0]", f"y1[x1] + 2*y1[x2] = {scale}*y0[x1]", "y0[x1] > 1"]
        fit = SUR.from_arrays(Y * [1, scale], XS, restrictions=text).fit(20_000, seed=5)
        return fit_moments(fit, fit.coefficient_names), np.array([1, 1, scale, scale, scale])

    (plain, _), (scaled, units) = summary(1), summary(factor)
    errors = np.hypot(plain.mean_error, scaled.mean_error / units)
    assert np.abs((scaled.mean / units - plain.mean) / errors).max() < Z_LIMIT


def test_a_fixed_coefficient_is_exactly_constant():
    model = SUR.from_arrays(Y, XS, restrictions=["y0[x1] = 0.1", "y1[x1] = y0[x1]", "y1[x2] > -9"])
    table = model.fit(4000, seed=0).summary()
    assert table.loc[["y0[x1]", "y1[x1]"], ["q2.5", "q97.5"]].eq(0.1).all(axis=None)
    assert table.loc["y0[x1]", "sd"] == 0
    assert "y1[x1] = y0[x1]" in str(model)


def test_equalities_can_identify_and_make_proper():
    twice = [XS[0], np.column_stack([XS[1], XS[1][:, 1]])]
    with pytest.raises(jaxsur.DataError, match="collinear"):
        SUR.from_arrays(Y, twice, restrictions="y0[x1] = 0")
    fit = SUR.from_arrays(Y, twice, restrictions="y1[x1] = y1[x3]").fit(20_000, seed=0)
    reference = chain_moments(dense_gibbs(Y, [XS[0], XS[1] * [1, 2, 1]], sweeps=200))
    assert_matches(fit, reference, fit.summary().index.drop("y1[x3]")[:8])

    data = jaxsur.datasets.load("grunfeld11")
    first, *others = data["firm"].unique()
    pooled = [f"{firm}[{x}] = {first}[{x}]" for firm in others for x in ("value", "capital")]
    panel = {"entity": "firm", "time": "year"}
    SUR.from_panel("invest ~ value + capital", data, restrictions=pooled, **panel)
    with pytest.raises(jaxsur.ImproperPosteriorError):
        SUR.from_panel("invest ~ value + capital", data, restrictions=pooled[:4], **panel)


@pytest.mark.parametrize(
    ("restrictions", "message"),
    [
        (["y0[x9] = 1"], r"unknown name 'y0\[x9\]'. Did you mean"),
        (["price > 0"], "unknown name 'price'"),
        (["omega[y0,y1] > 0"], "unknown name"),
        (["y0[x1] = 1", "y1[x1] = y0[x1]", "y1[x1] = 2"], r"'y1\[x1\] = 2' contradicts"),
        (["y0[x1] = 1", "y0[x1] > 1"], "contradicts"),
        (["y0[x1] > 1", "y1[x2] > 0", "y0[x1] < y1[x1] < 0"], r"> 1', 'y0\[x1\] < y1.*contradict"),
        (["1 <= y0[x1] <= 1"], "no room"),
        (["y0[x1] * y1[x1] = 1"], "not linear"),
        (["y0[x1] / 0 = 1"], "divides by zero"),
        (["y0[x1]"], "must compare"),
        (["y0[x1] != 0"], "must compare"),
        (["2 y0[x1] = 1"], "cannot be read"),
        (["y0[x1] > 0 # < 1"], "cannot be read"),
        (["1 < 2"], "two numbers"),
        (["y0[x1] < 1e999"], "not finite"),
        (["__import__('os') = 1"], "unknown name"),
        (["y0[x0] = y0[x1] = y1[x0] = y1[x1] = y1[x2] = 0"], "every coefficient"),
        ([3], "must be a string"),
    ],
)
def test_bad_restrictions_are_named(restrictions, message):
    with pytest.raises(jaxsur.SpecificationError, match=message):
        SUR.from_arrays(Y, XS, restrictions=restrictions)


NAMES = [
    "a[x]",
    "a[x:z]",
    "ba[x]",
    "US Steel[I(x ** 2)]",
    "a-1[C(g)[T.b = c]]",
    "é[bs(x, df=4)[1]]",
]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.floats(-1e9, 1e9).filter(bool), min_size=7, max_size=7),
    st.permutations(range(6)),
    st.integers(1, 5),
    st.sampled_from(["=", "==", ">", ">=", "<", "≤"]),
)
def test_any_linear_form_is_read_back(weights, order, cut, relation):
    left = " + ".join(f"{weights[k]!r}*{NAMES[k]}" for k in order[:cut])
    right = "+".join(f"{NAMES[k]} * {-weights[k]!r}" for k in order[cut:])
    (read,) = parse_restrictions([f"{left} {relation} ({right}) - {weights[6]!r}"], NAMES)
    assert read.weights.tolist() == [-w if relation in "<≤" else w for w in weights]
    assert read.equality == (relation in "==")


@pytest.mark.parametrize(
    ("low", "high"), [(-np.inf, np.inf), (-1, 0.5), (5, np.inf), (-41, -40), (300, np.inf), (9, 12)]
)
def test_truncated_quantiles(low, high):
    u = np.linspace(0.001, 0.999, 50)
    with jax.enable_x64(True):
        x = jax.jit(truncated_normal_quantile)(u, np.full(50, low * 1.0), np.full(50, high * 1.0))
    np.testing.assert_allclose(np.sort(x), stats.truncnorm.ppf(u, low, high), rtol=1e-9, atol=1e-12)


def test_a_truncated_sweep_keeps_its_distribution_and_is_reversible():
    rng = np.random.default_rng(0)
    precision, mean = np.linalg.inv(0.8 + 0.2 * np.eye(3)), np.array([1.0, 0.0, -0.5])
    rows, floors = np.array([[1.0, 0], [0, 1], [-0.6, -0.8]]), np.array([0, -0.5, -1.5])
    before = rng.multivariate_normal(mean, np.linalg.inv(precision), 100_000)
    before = before[(before[:, 1:] @ rows.T >= floors).all(axis=1)]

    def z(shift):
        with jax.enable_x64(True):
            keys = jax.random.split(jax.random.PRNGKey(0), len(before))
            after = np.asarray(sweep(keys, before, precision, shift, rows, floors, np.eye(2)))
        return paired_z(
            *(
                np.column_stack([a, a**2, a[:, 0] * a[:, 1], a[:, 1] * b[:, 2]])
                for a, b in ((before, after), (after, before))
            )
        )

    sweep = jax.jit(jax.vmap(truncated_normal_sweep, in_axes=(0, 0, *[None] * 5)))
    assert z(precision @ mean) < Z_LIMIT < z(precision @ mean + 0.2)


def test_the_probability_of_a_statement():
    fit = SUR.from_arrays(Y[:, :1], XS[:1]).fit(50_000, seed=0)
    estimate, (squares,), *_ = np.linalg.lstsq(XS[0], Y[:, 0])
    law = stats.t(58, estimate[1], np.sqrt(squares / 58 * np.linalg.inv(XS[0].T @ XS[0])[1, 1]))
    low, high = law.ppf([0.1, 0.7])
    for statement, truth in [
        (f"{low} < y0[x1] <= {high}", 0.6),
        (f"not exp(y0[x1]) > {np.exp(low)} or y0[ x1 ]^3 > {high**3}", 0.4),
        (f"sqrt(omega[y0, y0]) > 0 and abs(y0[x1] - {law.mean()}) > {high - law.mean()}", 0.6),
    ]:
        probability = fit.probability(statement)
        assert abs(probability - truth) < Z_LIMIT * probability.mcse < 0.02
    for statement, message in [("y0[x1] = 0", "equality"), ("log(-omega[y0,y0]) > 0", "undefined")]:
        with pytest.raises(jaxsur.SpecificationError, match=message):
            fit.probability(statement)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "dmc-recursive", "nuts"])
@pytest.mark.parametrize("prior", ["Weak", "Normal", "Shrinkage", "Hierarchical", "Custom"])
def test_methods_agree_under_every_prior(prior, method, lowered_for_cuda):
    arguments = {"Normal": (0, 0.5), "Custom": (lambda p: -3 * abs(p["y1[x1]"]),)}
    restrictions = ["y0[x0] = y1[x0]", "y0[x1] > y1[x1] + 0.2", "0 < y1[x2] < 1"]
    model = SUR.from_arrays(
        Y, XS, prior=getattr(priors, prior)(*arguments.get(prior, ())), restrictions=restrictions
    )
    fit = model.fit(30_000, seed=6, method=method)
    assert_matches(fit, fit_moments(model.fit(10**5, seed=7, method="dmc"), fit.coefficient_names))
    beta = fit.weighted_draws["beta"]
    assert (beta[:, 1] > beta[:, 3] + 0.2).all()
    assert lowered_for_cuda() > 1


def test_a_fit_and_its_model_survive_pickling():
    fit = SUR.from_arrays(Y[:, :1], XS[:1]).fit(2000, seed=0)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.predict().summary().equals(fit.predict().summary())
