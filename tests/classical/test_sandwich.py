"""Robust and clustered errors and Wald tests, against linearmodels and dense formulas."""

import numpy as np
import pandas as pd
import pytest
from clustered import DATA, table
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxsur
from jaxsur.errors import DataError, JaxsurWarning, SpecificationError

SUR = {"a": "a ~ 1 + x + z1", "b": "b ~ 1 + x + v + z2"}
SEM = {"a": "a ~ 1 + x + [p ~ v + z1 + z2 + z3]", "b": "b ~ 1 + x + v + [p ~ z1 + z2 + z3]"}


def options(cluster, debiased):
    ours = {"cluster": "g"} if cluster else {"covariance": "robust"}
    theirs = {"cov_type": "robust"}
    if cluster:
        theirs = {"cov_type": "clustered", "clusters": DATA.g.to_numpy(), "group_debias": debiased}
    return ours | {"debiased": debiased}, theirs | {"debiased": debiased}


def assert_same(ours, theirs, rtol=1e-7):
    names = [name.replace("[", "_")[:-1] for name in ours.covariance.index]
    own = [k for k, name in enumerate(names) if name in theirs.params]
    names = [names[k] for k in own]
    assert len(names) == len(theirs.params)
    assert_allclose(ours.summary()["estimate"].iloc[own], theirs.params[names], rtol=rtol)
    assert_allclose(ours.covariance.iloc[own, own], theirs.cov.loc[names, names], rtol, rtol / 1e3)


def tie(peer):
    row = [{"a_x": 1.0, "b_x": -1.0}.get(name, 0.0) for name in peer.param_names]
    peer.add_constraints(pd.DataFrame([row]), pd.Series([0.0]))


@pytest.mark.parametrize("method", ["ols", "fgls", "iterated"])
@pytest.mark.parametrize("cluster", [False, True])
@pytest.mark.parametrize("variant", ["plain", "debiased", "tied", "weighted"])
def test_sur_matches_linearmodels(method, cluster, variant):
    from linearmodels.system import SUR as Peer

    weights = {"a": DATA.w, "b": DATA.w} if variant == "weighted" else None
    peer = Peer.from_formula(SUR, DATA, weights=weights)
    if variant == "tied":
        tie(peer)
    ours, theirs = options(cluster, variant == "debiased")
    theirs |= {"method": "ols" if method == "ols" else "gls", "iterate": method == "iterated"}
    restrictions = ["a[x] = b[x]"] * (variant == "tied")
    model = jaxsur.SUR(SUR, DATA, restrictions=restrictions, weights=weights and "w")
    assert_same(model.classical(method, **ours), peer.fit(tol=1e-12, **theirs), 1e-6)


@pytest.mark.parametrize("cluster", [False, True])
@pytest.mark.parametrize(("method", "tied"), [("2sls", False), ("2sls", True), ("3sls", True)])
def test_sem_matches_linearmodels(method, cluster, tied):
    from linearmodels.system import IV3SLS

    peer = IV3SLS.from_formula(SEM, DATA)
    if tied:
        tie(peer)
    ours, theirs = options(cluster, not tied)
    model = jaxsur.SEM(SEM, DATA, restrictions=["a[x] = b[x]"] * tied)
    found = peer.fit(method="ols" if method == "2sls" else "gls", **theirs)
    assert_same(model.classical(method, **ours), found)


@pytest.mark.parametrize("method", ["ols", "2sls", "liml"])
@pytest.mark.parametrize("debiased", [False, True])
def test_one_weighted_equation_matches_linearmodels(method, debiased):
    from linearmodels.iv import IV2SLS, IVLIML

    formula = "a ~ 1 + x + p" if method == "ols" else SEM["a"]
    peer = (IVLIML if method == "liml" else IV2SLS).from_formula(formula, DATA, weights=DATA.w)
    errors = peer.fit(cov_type="clustered", clusters=DATA.g, debiased=debiased).std_errors
    model = jaxsur.SEM(SEM["a"], DATA, weights="w")
    ours = model.classical(method, cluster="g", debiased=debiased).summary()["se"]
    assert_allclose(ours[[f"a[{name}]" for name in errors.index]], errors, rtol=1e-7)


def test_3sls_with_each_equations_own_instruments_is_dense_gmm():
    equations = {"a": "a ~ x + [p ~ z1 + z2]", "b": "b ~ x + v + [p ~ z1 + z3]"}
    with pytest.warns(JaxsurWarning, match="does not list"):
        result = jaxsur.SEM(equations, DATA).classical("3sls", cluster="g")
    columns = ["one x z1 z2", "one x v z1 z3", "one x v z1 z2 z3"]
    zs = [DATA[each.split()].to_numpy() for each in columns]
    names = result.summary().index.str.replace("Intercept", "one")
    x = block_diag(*(DATA[[n[2:-1] for n in names if n[0] == label]] for label in "abp"))
    z, n = block_diag(*zs), len(DATA)
    u = DATA[list("abp")].to_numpy().T.ravel() - x @ result.summary()["estimate"].to_numpy()
    weight = np.linalg.inv(z.T @ np.kron(result.omega, np.eye(n)) @ z)
    bread = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight)
    sums = pd.DataFrame(z * u[:, None]).groupby(np.tile(DATA.g, 3)).sum().to_numpy()
    assert_allclose(result.covariance, bread @ sums.T @ sums @ bread.T, atol=1e-11)


def test_fiml_has_the_sandwich_of_2sls_when_exactly_identified():
    model = jaxsur.SEM("a ~ x + [p ~ z1]", DATA, weights="w")
    first, second = (model.classical(each, cluster="g").covariance for each in ("fiml", "2sls"))
    assert_allclose(first, second, rtol=1e-5, atol=1e-10)
    with pytest.raises(SpecificationError, match="no sandwich"):
        model.classical("melo", covariance="robust")


@pytest.mark.parametrize("covariance", ["unadjusted", "robust"])
@pytest.mark.parametrize(("family", "method"), [("SUR", "ols"), ("SEM", "2sls"), ("SEM", "liml")])
def test_absorbed_effects_count_as_dummies_do(family, method, covariance):
    build, formula = getattr(jaxsur, family), {"SUR": SUR, "SEM": SEM}[family]["a"]
    models = (
        build(formula, DATA, absorb=["g", "year"], weights="w"),
        build(formula + " + C(g) + C(year)", DATA, weights="w"),
    )
    short, long = (m.classical(method, covariance=covariance, debiased=True) for m in models)
    own = [name for name in short.summary().index if name[0] == "a"]
    assert_allclose(short.summary().loc[own], long.summary().loc[own], rtol=1e-6)


def test_effects_nested_in_the_clusters_do_not_count():
    from linearmodels.panel import PanelOLS

    panel = DATA.assign(t=DATA.groupby("g").cumcount()).set_index(["g", "t"])
    peer = PanelOLS.from_formula("a ~ x + z1 + EntityEffects", panel)
    theirs = peer.fit(cov_type="clustered", cluster_entity=True, debiased=False).cov.to_numpy()
    model, n = jaxsur.SUR(SUR["a"], DATA, absorb="g"), len(DATA)
    assert_allclose(model.classical(cluster="g").covariance, theirs, rtol=1e-8)
    # fixest's factor: two slopes, and one for the nested effects.
    small = model.classical(cluster="g", debiased=True).covariance
    assert_allclose(small, theirs * 50 / 49 * (n - 1) / (n - 3), rtol=1e-8)
    both = jaxsur.SUR(SUR["a"], DATA, absorb=["g", "year"]).classical(cluster="g", debiased=True)
    years = jaxsur.SUR(SUR["a"] + " + C(year)", DATA, absorb="g")
    years = years.classical(cluster="g", debiased=True).covariance
    assert_allclose(both.covariance, years.iloc[:2, :2], rtol=1e-7)


def test_breusch_pagan_counts_the_rows_that_effects_leave():
    short = jaxsur.SUR(SUR, DATA, absorb="g").breusch_pagan().statistic
    long = jaxsur.SUR([text + " + C(g)" for text in SUR.values()], DATA).breusch_pagan().statistic
    assert short == pytest.approx(long * 350 / 400)


def test_wald_matches_linearmodels():
    from linearmodels.iv import IV2SLS
    from linearmodels.system import SUR as Peer

    peer = IV2SLS.from_formula(SEM["a"], DATA).fit(cov_type="clustered", clusters=DATA.g)
    theirs = peer.wald_test(formula=["x = 1", "p = 0.5"])
    result = jaxsur.SEM(SEM["a"], DATA).classical(cluster="g")
    assert result.wald(["a[x] = 1", "a[p] = 0.5"]) == pytest.approx((theirs.stat, 2, theirs.pval))

    peer = Peer.from_formula(SUR, DATA).fit(cov_type="robust")
    rows = pd.DataFrame([{"a_x": 1, "b_x": -1}, {"a_z1": 2, "b_v": 1}], columns=peer.params.index)
    rows = rows.fillna(0).to_numpy(float)
    miss = rows @ peer.params.to_numpy() - [0, 0.1]
    expected = miss @ np.linalg.solve(rows @ peer.cov.to_numpy() @ rows.T, miss)
    texts = ["a[x] = b[x]", "2*a[z1] + b[v] = 0.1", "3*b[x] = 3*a[x]"]
    test = jaxsur.SUR(SUR, DATA).classical(covariance="robust").wald(texts)
    assert test[:2] == pytest.approx((expected, 2))


def test_wald_leaves_out_what_is_imposed():
    result = jaxsur.SUR(SUR, DATA, restrictions="a[x] = b[x]").classical()
    assert result.wald("x = 0")[:2] == pytest.approx((result.summary()["z"]["a[x]"] ** 2, 1))
    with pytest.raises(SpecificationError, match="already impose"):
        result.wald("a[x] = b[x]")


def test_few_or_uneven_clusters_warn_and_limit_a_test():
    model = jaxsur.SUR(SUR, DATA)
    with pytest.warns(JaxsurWarning, match="only 6 clusters by year"):
        result = model.classical(cluster="year")
    assert "Errors:  robust, in 6 clusters by year" in str(result)
    assert "Note:    There are only 6" in str(result)
    assert "Errors:  unadjusted" in str(model.classical())
    with pytest.raises(DataError, match="at most 5 restrictions"):
        result.wald([f"{name} = 0" for name in model.coefficient_names[:6]])
    with pytest.warns(JaxsurWarning, match="dominate: the largest has 75%"):
        model.classical(cluster=np.minimum(np.arange(400), 100))


def test_a_singular_sandwich_is_refused():
    with pytest.raises(DataError, match="no robust standard error"):
        jaxsur.SUR("a ~ C(g)", DATA).classical(cluster="g")
    with pytest.warns(JaxsurWarning, match="A few clusters decide"):
        result = jaxsur.SUR("a ~ x + C(g)", DATA).classical(cluster="g")
    with pytest.raises(DataError, match="singular"):
        result.wald([f"a[C(g)[T.{k}]] = 0" for k in (1, 2, 3)])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"covariance": "hac"}, "Unknown covariance"),
        ({"covariance": "clustered"}, "cluster='firm'"),
        ({"covariance": "unadjusted", "cluster": "g"}, "needs a sandwich"),
    ],
)
def test_bad_covariances(given, message):
    with pytest.raises(SpecificationError, match=message):
        jaxsur.SUR(SUR, DATA).classical(**given)


@pytest.mark.parametrize("seed", range(3))
def test_units_and_orders_do_not_matter(seed):
    data, rng = table(seed), np.random.default_rng(seed)
    scales = dict(zip(["a", "b", "x", "p", "z1"], 10.0 ** rng.integers(-9, 9, 5), strict=True))
    other = data.assign(**{k: data[k] * s for k, s in scales.items()}).sample(
        frac=1, random_state=1
    )
    other["x"] += 1e5 * scales["x"]

    def statistics(equations, frame):
        model = jaxsur.SEM(equations, frame)
        test = model.classical("3sls", cluster="g").wald(["a[x] = b[p] = 0", "b[v] = 0"])
        return (
            test.statistic,
            model.hansen(cluster="g").statistic["a"],
            model.sargan().statistic["b"],
        )

    assert_allclose(statistics(dict(reversed(SEM.items())), other), statistics(SEM, data), 1e-6)
