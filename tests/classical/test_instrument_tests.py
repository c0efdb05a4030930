"""Sargan, Hansen and Anderson-Rubin, against linearmodels and regressions by statsmodels."""

import warnings

import numpy as np
import pytest
from clustered import DATA, table
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxsur
from jaxsur.errors import DataError, JaxsurWarning, SpecificationError

FORMULA = "a ~ 1 + x + [p ~ z1 + z2 + z3]"
KINDS = {"unadjusted": {}, "robust": {"covariance": "robust"}, "clustered": {"cluster": "g"}}


@pytest.mark.parametrize("weights", [None, "w"])
def test_sargan_and_hansen_match_linearmodels(weights):
    from linearmodels.iv import IV2SLS, IVGMM

    model, given = jaxsur.SEM(FORMULA, DATA, weights=weights), {"weights": DATA.get(weights)}
    robust = IVGMM.from_formula(FORMULA, DATA, **given)
    grouped = IVGMM.from_formula(FORMULA, DATA, weight_type="clustered", clusters=DATA.g, **given)
    # linearmodels leaves the weights out of its Sargan test, so it gets weighted columns.
    scaled = DATA.mul(np.sqrt(DATA.w if weights else DATA.one), axis=0)
    plain = IV2SLS.from_formula("a ~ 0 + one + x + [p ~ z1 + z2 + z3]", scaled)
    for ours, theirs in [
        (model.sargan(), plain.fit().sargan),
        (model.hansen(), robust.fit().j_stat),
        (model.hansen(cluster="g"), grouped.fit().j_stat),
    ]:
        assert list(ours.index) == ["a"]
        assert_allclose(ours.loc["a"], [theirs.stat, theirs.df, theirs.pval], rtol=1e-7)


def test_equalities_and_absorbed_effects():
    fixed = jaxsur.SEM("a ~ x + v + [p ~ z1 + z2]", DATA, restrictions="a[v] = 0.2")
    moved = jaxsur.SEM("c ~ x + [p ~ z1 + z2 + v]", DATA.assign(c=DATA.a - 0.2 * DATA.v))
    assert_allclose(fixed.sargan(), moved.sargan())
    assert_allclose(fixed.hansen(), moved.hansen())
    first, second = fixed.anderson_rubin("a[p]"), moved.anderson_rubin("c[p]")
    assert_allclose(first.intervals, second.intervals)

    short, long = jaxsur.SEM(FORMULA, DATA, absorb="g"), jaxsur.SEM(FORMULA + " + C(g)", DATA)
    assert_allclose(short.sargan().statistic, long.sargan().statistic * 350 / 400)
    assert_allclose(short.hansen(cluster="g"), long.hansen(cluster="g"))
    for kind in ("unadjusted", "robust"):
        sets = [m.anderson_rubin("a[p]", covariance=kind).intervals for m in (short, long)]
        assert_allclose(*sets)


def p_value(data, value, kind):
    from statsmodels.api import OLS

    options = {
        "unadjusted": {},
        "robust": {"cov_type": "HC1"},
        "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": data.g.to_numpy()}},
    }[kind]
    x = data[["one", "x", "z1", "z2", "z3"]].to_numpy()
    fit = OLS((data.a - value * data.p).to_numpy(), x).fit(use_t=True, **options)
    return float(fit.f_test(np.eye(5)[2:]).pvalue)


def quietly(data):
    with warnings.catch_warnings(action="ignore", category=JaxsurWarning):  # of weak instruments
        return jaxsur.SEM(FORMULA, data)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_anderson_rubin_inverts_the_f_test_whatever_the_shape(kind):
    cases = [DATA, DATA.assign(a=DATA.a + 3 * DATA.z2)]
    cases += [table(seed, strength=0.03) for seed in range(3)]
    cases += [each.assign(a=each.a + each.z2) for each in cases[2:]]
    shapes = set()
    for data in cases:
        found = quietly(data).anderson_rubin("a[p]", 0.95, **KINDS[kind])
        shapes.add((len(found.intervals), found.bounded))
        for end in filter(np.isfinite, np.ravel(found.intervals)):
            assert p_value(data, end, kind) == pytest.approx(0.05, rel=1e-6)
        for value in np.tan(np.linspace(-1.57, 1.57, 21)):
            assert (value in found) == (p_value(data, value, kind) >= 0.05)
        assert ("empty" in str(found)) == (not found.intervals)
        assert ("unbounded" in str(found)) == (not found.bounded)
    assert shapes >= {(0, True), (1, True), (1, False), (2, False)}


@pytest.mark.parametrize("kind", KINDS)
def test_the_ends_of_an_anderson_rubin_interval_have_its_level(kind):
    ((low, high),) = quietly(DATA).anderson_rubin("a[p]", 0.9, **KINDS[kind]).intervals
    assert_allclose([p_value(DATA, end, kind) for end in (low, high)], 0.1, rtol=1e-6)


def test_the_subset_test_minimises_over_other_endogenous_regressors():
    model = jaxsur.SEM("a ~ x + [p + q ~ z1 + z2 + z3]", DATA)
    z, x = DATA[["one", "x", "z1", "z2", "z3"]].to_numpy(), DATA[["one", "x"]].to_numpy()

    def ratio(other, value):
        u = (DATA.a - value * DATA.p - other * DATA.q).to_numpy()
        return np.linalg.lstsq(x, u)[1][0] / np.linalg.lstsq(z, u)[1][0] - 1

    for end in model.anderson_rubin("a[p]", 0.9).intervals[0]:
        least = optimize.minimize_scalar(ratio, (-1, 1), args=(end,)).fun
        assert least * 395 / 2 == pytest.approx(stats.f.ppf(0.9, 2, 395), rel=1e-6)
    with pytest.raises(SpecificationError, match="only endogenous"):
        model.anderson_rubin("a[p]", cluster="g")


@pytest.mark.parametrize("kind", KINDS)
def test_anderson_rubin_follows_the_units(kind):
    other = DATA.assign(a=DATA.a * 1e9 + 5e12, p=DATA.p * -1e-6, z1=DATA.z1 * 1e-8)
    first, second = (quietly(d).anderson_rubin("a[p]", **KINDS[kind]) for d in (DATA, other))
    assert_allclose(np.ravel(second.intervals)[::-1], -1e15 * np.ravel(first.intervals), 1e-8)


def test_refusals():
    model = jaxsur.SEM(FORMULA, DATA)
    with pytest.raises(SpecificationError, match="exactly identified"):
        jaxsur.SEM("a ~ x + [p ~ z1]", DATA).sargan()
    with pytest.raises(SpecificationError, match=r"Did you mean 'a\[p\]'"):
        model.anderson_rubin("a[pp]")
    with pytest.raises(SpecificationError, match="level must be a probability"):
        model.anderson_rubin("a[p]", 95)
    with pytest.raises(SpecificationError, match="restrictions fix"):
        jaxsur.SEM(FORMULA, DATA, restrictions="a[p] = 0.5").anderson_rubin("a[p]")
    with pytest.raises(SpecificationError, match="across equations"):
        jaxsur.SEM(FORMULA, DATA, restrictions="a[x] = p[x]").hansen()
    with pytest.warns(JaxsurWarning), pytest.raises(DataError, match="needs more clusters"):
        model.hansen(cluster=DATA.g % 2)
    single = jaxsur.SEM("a ~ x + [p ~ z1 + d]", DATA.assign(d=1.0 * (DATA.index == 3)))
    assert single.hansen().df["a"] == 1
    dummies = jaxsur.SEM("a ~ [p ~ C(year)]", DATA.assign(p=DATA.p + 3 * DATA.year))
    with pytest.warns(JaxsurWarning), pytest.raises(DataError, match="singular"):
        dummies.anderson_rubin("a[p]", cluster="year")
