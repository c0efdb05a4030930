"""`absorb=` from the outside: against closed forms, dense dummies and `C()` terms."""

import numpy as np
import pandas as pd
import pytest
from oracles import (
    Z_LIMIT,
    assert_matches,
    chain_moments,
    dense_gibbs,
    fit_moments,
    shared_regressors,
)
from scipy import linalg, stats

import jaxsur
from jaxsur import SEM, SUR, JaxsurError, priors

SHARED = {"a": "a ~ x + z", "b": "b ~ x + z"}
DIFFERENT = {"a": "a ~ x", "b": "b ~ z + v"}
BOTH = ["firm", "year"]
DUMMIES = " + C(firm) + C(year)"


def panel(layout="unbalanced", seed=0, n=70):
    """Effects that are large and correlated with the regressors, so that leaving them in shows."""
    rng = np.random.default_rng(seed)
    firm, year = rng.choice(8, n, p=np.arange(3, 11) / 52), rng.integers(5, size=n)
    if layout == "singletons":
        firm[:6], year[5:8] = 8 + np.arange(6), 5 + np.arange(3)
    elif layout == "disconnected":
        year += 5 * (firm % 3)
    elif layout == "chain":  # each firm meets only its neighbours, the slowest case for iteration
        firm, year = np.arange(n) // 5, (np.arange(n) + 2) // 5
    data = pd.DataFrame({"firm": firm, "year": year, "plant": rng.integers(4, size=n)})
    data["sector"], data["cohort"] = firm // 3, year - firm
    effects = rng.normal(size=(6, 20))[:, firm] + rng.normal(size=(6, 20))[:, year]
    data["w"] = np.exp(rng.normal(size=n))
    x, z, v, r, s = effects[:5] + rng.normal(size=(5, n))
    errors = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], n).T
    a = 10 + x + 3 * effects[0] + errors[0]
    b = z - v + 3 * effects[5] + 2 * errors[1]
    price = 2 * r - 2 * s + effects[5] + errors[1]
    return data.assign(a=a, b=b, x=x, z=z, v=v, r=r, s=s, p=price, q=a - price)


def indicators(data, factors):
    return np.hstack([pd.get_dummies(data[name]).to_numpy(float) for name in factors])


def contrasts(data, factors, columns, weights=None):
    """The columns in an orthonormal basis of what the dummies leave: a row a degree of freedom."""
    root = np.ones((len(data), 1)) if weights is None else np.sqrt(data[[weights]].to_numpy())
    basis = linalg.null_space((root * indicators(data, factors)).T)
    return basis.T @ (root * data[list(columns)].to_numpy())


def run(model, draws=20_000, **options):
    return model.fit(draws, seed=1, progress=False, **options)


def with_dummies(equations):
    return {label: formula + DUMMIES for label, formula in equations.items()}


def assert_same_posterior(absorbed, explicit):
    names = list(absorbed.summary().index)
    assert_matches(absorbed, fit_moments(explicit, names), names)


def assert_same_draws(first, second):
    """Two sets of independent draws have the same means and variances."""
    first, second = (each.reshape(len(each), -1) for each in (first, second))
    centre = first.mean(axis=0)
    for power in (1, 2):
        z = stats.ttest_ind((first - centre) ** power, (second - centre) ** power).statistic
        assert np.abs(z).max() < Z_LIMIT


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("layout", "factors"),
    [
        ("unbalanced", "firm"),
        ("unbalanced", "firm year"),
        ("singletons", "firm year"),
        ("disconnected", "firm year"),
        ("chain", "firm year"),
        ("unbalanced", "firm year plant"),
        ("disconnected", "plant year firm"),
        ("unbalanced", "sector firm"),
        ("unbalanced", "firm year sector"),
        ("unbalanced", "firm year cohort"),  # age, period and cohort lose one more degree
    ],
)
def test_shared_regressors_give_the_closed_form(layout, factors, weights):
    data, factors = panel(layout), factors.split()
    fit = run(SUR(SHARED, data, absorb=factors, weights=weights))
    assert list(fit.coefficient_names) == ["a[x]", "a[z]", "b[x]", "b[z]"]
    y, x = (contrasts(data, factors, columns, weights) for columns in ("ab", "xz"))
    assert_matches(fit, shared_regressors(y, x))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "gibbs", "dmc-recursive"])
def test_different_regressors_match_a_dense_sampler(method):
    data = panel("singletons")
    y, *xs = (contrasts(data, BOTH, columns, "w") for columns in ("ab", "x", "zv"))
    fit = run(SUR(DIFFERENT, data, absorb=BOTH, weights="w"), method=method)
    assert_matches(fit, chain_moments(dense_gibbs(y, xs)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"restrictions": ["a[x] = b[z]"]},
        {"restrictions": ["a[x] > 1"]},
        {"prior": priors.Normal(mean={"x": 0.5}, sd={"x": 0.1}, df=6, scale=3)},
    ],
    ids=["equality", "inequality", "normal prior"],
)
def test_restrictions_and_priors_act_as_with_dummies(options):
    data = panel()
    absorbed = run(SUR(DIFFERENT, data, absorb=BOTH, **options))
    assert_same_posterior(absorbed, run(SUR(with_dummies(DIFFERENT), data, **options)))


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, "w"])
def test_a_simultaneous_system_equals_that_with_dummies(weights):
    data, equations = panel(n=120), {"q": "q ~ p + x", "p": "p ~ r + s + x"}
    # Proper on the slopes, so that their moments exist, and flat on the dummies.
    prior = priors.Normal(sd=dict.fromkeys("prsx", 3), df=6, scale=3)
    options = {"prior": prior, "weights": weights}
    absorbed = run(SEM(equations, data, absorb=BOTH, **options))
    assert_same_posterior(absorbed, run(SEM(with_dummies(equations), data, **options)))


def test_dropped_rows_take_their_levels_with_them():
    data = panel()
    data.loc[(data["firm"] == 2) | (data.index % 11 == 0), "x"] = np.nan
    with pytest.warns(jaxsur.JaxsurWarning, match="rows"):
        model = SUR(SHARED, data, absorb=BOTH)
    y, x = (contrasts(data.dropna(), BOTH, columns) for columns in ("ab", "xz"))
    fit = run(model)
    assert_matches(fit, shared_regressors(y, x))
    assert 2 not in fit.effects("firm").index


@pytest.mark.parametrize("seed", range(3))
def test_order_units_and_labels_change_nothing(seed):
    rng, data = np.random.default_rng(seed), panel("disconnected", seed)
    unit = 10.0 ** rng.integers(-6, 7)
    changed = data.sample(frac=1, random_state=seed).assign(
        firm=lambda d: "f" + (d["firm"] * 7 % 11).astype(str),
        year=lambda d: pd.to_datetime(-d["year"], unit="D"),
        x=lambda d: unit * (d["x"] + 1e4),
    )
    changed["a"] += 1e5 * rng.normal(size=8)[data["firm"][changed.index]]
    models = SUR(SHARED, data, absorb=BOTH), SUR(SHARED, changed, absorb=BOTH[::-1])
    before, after = (model.classical("ols").summary().to_numpy()[:, :2] for model in models)
    np.testing.assert_allclose(after * np.c_[[unit, 1, unit, 1]], before, rtol=1e-6)
    y, x = (contrasts(data, BOTH, columns) for columns in ("ab", "xz"))
    assert_matches(run(models[1]), shared_regressors(y, x * [unit, 1]))


@pytest.mark.parametrize("weights", [None, "w"])
def test_effects_and_expected_responses_have_the_closed_form(weights):
    data = panel("singletons").iloc[np.r_[:5, 6:70]]  # row 5 is connected to no other
    fit = run(SUR(SHARED, data, absorb=BOTH, weights=weights))
    root = np.sqrt(data[["w"]].to_numpy()) if weights else 1.0
    x = np.hstack([indicators(data, BOTH), data[["x", "z"]]])
    inverse, y = np.linalg.pinv(root * x, 1e-10), root * data[["a", "b"]].to_numpy()
    errors = y - root * x @ inverse @ y
    variances = (errors**2).sum(axis=0) / (len(x) - np.linalg.matrix_rank(x) - 3)

    def check(draws, combinations):
        gaps = draws - combinations @ inverse @ y
        gaps /= np.sqrt(np.outer(((combinations @ inverse) ** 2).sum(axis=1), variances))
        for values in (gaps, gaps**2 - 1):
            assert np.abs(values.mean(axis=0) / stats.sem(values)).max() < Z_LIMIT

    start, unit = 0, np.eye(x.shape[1])
    for factor in BOTH:
        effects = fit.effects(factor)
        assert list(effects.index) == sorted(set(data[factor]))
        own, start = unit[start : start + len(effects.index)], start + len(effects.index)
        check(np.diff(effects.draws, axis=1), np.diff(own, axis=0))
    check(fit.predict(seed=0).expected.draws, x)
    check(fit.predict(data.iloc[[9, 0, 9]], seed=0).expected.draws, x[[9, 0, 9]])


@pytest.mark.slow
def test_effects_and_predictions_equal_those_with_dummies():
    data = panel()
    absorbed = run(SUR(DIFFERENT, data, absorb=BOTH))
    explicit = run(SUR(with_dummies(DIFFERENT), data))
    names = list(explicit.coefficient_names)
    columns = [[names.index(f"{y}[C(firm)[T.{k}]]") for y in "ab"] for k in range(1, 8)]
    effects = absorbed.effects("firm").draws
    assert_same_draws(effects[:, 1:] - effects[:, :1], explicit.draws["beta"][:, columns])
    new = panel(seed=1).head(6)
    ours, theirs = absorbed.predict(new, seed=0), explicit.predict(new, seed=1)
    assert_same_draws(ours.draws, theirs.draws)
    assert_same_draws(np.diff(ours.expected.draws, axis=1), np.diff(theirs.expected.draws, axis=1))
    assert_same_draws(absorbed.residuals().draws, explicit.residuals().draws)


def test_what_the_data_cannot_predict_is_refused():
    data = panel("disconnected")
    fit = run(SUR(SHARED, data, absorb=BOTH))
    with pytest.raises(JaxsurError, match="firm"):
        fit.predict(data.head(1).assign(firm=99))
    with pytest.raises(JaxsurError, match="firm"):
        fit.predict(data.head(1).drop(columns="firm"))
    with pytest.raises(JaxsurError, match="firm"):
        fit.effects("plant")
    # No chain of rows links this firm to this year, so the sum of their effects is arbitrary.
    with pytest.raises(JaxsurError):
        fit.predict(data.head(1).assign(firm=0, year=6))


def test_a_saved_fit_has_the_same_effects_and_predictions(tmp_path):
    data = panel().assign(firm=lambda d: "f" + d["firm"].astype(str))
    fit = run(SUR(SHARED, data, absorb=BOTH, weights="w"))
    fit.save(tmp_path / "fit.nc")
    loaded = jaxsur.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.effects("firm").summary(), fit.effects("firm").summary())
    first, second = (each.predict(data.head(3), seed=0).draws for each in (fit, loaded))
    np.testing.assert_allclose(first, second)


@pytest.mark.parametrize("kind", [SUR, SEM])
@pytest.mark.parametrize("term", ["sector", "cohort", "I(1000000000 + firm / 7)"])
def test_an_absorbed_regressor_is_named(kind, term):
    with pytest.raises(JaxsurError, match="absorb") as caught:
        kind({"a": f"a ~ x + {term}", "b": "b ~ z"}, panel(), absorb=BOTH)
    assert term in str(caught.value)


def test_regressors_that_differ_by_an_effect_are_named():
    data = panel().assign(twin=lambda d: d["x"] + np.sqrt(d["firm"]))
    with pytest.raises(JaxsurError, match="twin"):
        SUR({"a": "a ~ x + twin", "b": "b ~ z"}, data, absorb=BOTH)


@pytest.mark.parametrize(("kind", "option"), [(SUR, "absorb"), (SEM, "absorb"), (SUR, "groups")])
@pytest.mark.parametrize(
    ("column", "cause"),
    [("frim", "frim"), ("same", "constant"), ("holes", "missing"), ("each", "each of the")],
)
def test_bad_columns_are_refused(kind, option, column, cause):
    data = panel().assign(same="k", holes=lambda d: d["firm"].where(d.index != 3), each=range(70))
    with pytest.raises(JaxsurError, match=cause) as caught:
        kind(DIFFERENT, data, **{option: column})
    assert column in str(caught.value)


def test_the_refusal_of_a_wide_panel_points_here():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 2)), columns=["y", "x"])
    data["firm"], data["year"] = np.divmod(np.arange(300), 5)
    with pytest.raises(JaxsurError, match="absorb="):
        run(SUR.from_panel("y ~ x", data, entity="firm", time="year"))
