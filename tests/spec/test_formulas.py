"""A formula means what it says, or the user is told."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxsur
from jaxsur.errors import DataError, JaxsurWarning, MissingDataWarning, SpecificationError
from jaxsur.spec.build import from_formulas, from_panel
from jaxsur.spec.lags import lag_of
from jaxsur.spec.new_data import read_rows

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.uniform(1, 9, (60, 4)), columns=list("yxzw")).assign(
    g=np.tile(list("abc"), 20), k=np.tile([1, 1.5, 2, 3], 15), flag=RNG.random(60) < 0.5
)
# With {0} and {1} for two numeric columns, and {2} for a factor.
LEARNING = [
    "scale({0}) + scale({1})",
    "I(center({0}) * center({0})) + center({1})",
    "np.where(scale({0}) > 0, scale({0}), 0) + I({0} / {1})",
    "poly({0}, 2) + poly({1}, 2) + C({2})",
    "bs({0}, df=4) + bs({1}, df=4) + {2}",
    "cr(center({0}), df=3):{2} + standardize({1})",
    "I(np.add(*[center(v) ** 2 for v in ({0}, {1})])) + C(k)",
]
NAMES = ["a b", "a_b", "a b c", "GDP (%)", "GDP ($)", "a.b", "1st", "it's", "class", "e", "µ", "."]
PROPERTY = settings(max_examples=30, deadline=None, derandomize=True)


def renamed(terms, names):
    data = DATA.rename(columns=dict(zip("xzg", names, strict=True)))
    return data, from_formulas("y ~ " + terms.format(*(f"`{name}`" for name in names)), data)


@PROPERTY
@given(st.sampled_from(LEARNING), st.permutations(NAMES))
def test_renaming_columns_changes_no_number(terms, names):
    plain = from_formulas("y ~ " + terms.format(*"xzg"), DATA)
    assert_array_equal(renamed(terms, names[:3])[1].xs[0], plain.xs[0])


@PROPERTY
@given(
    st.sampled_from(LEARNING),
    st.permutations(NAMES),
    st.lists(st.integers(0, 59), min_size=1, max_size=5),
)
def test_a_new_row_does_not_depend_on_the_other_new_rows(terms, names, rows):
    data, design = renamed(terms, names[:3])
    assert_allclose(read_rows(design, data.iloc[rows]).xs[0], design.xs[0][rows], atol=1e-12)


def test_each_transform_learns_from_its_own_column():
    data = DATA.assign(**{"GDP (%)": DATA.x, "GDP ($)": 100 * DATA.z})
    x = from_formulas("y ~ 0 + scale(`GDP (%)`) + scale(`GDP ($)`)", data).xs[0]
    assert_allclose(x, (DATA[["x", "z"]] - DATA[["x", "z"]].mean()) / DATA[["x", "z"]].std())


@pytest.mark.parametrize("term", ["I(x / x.iloc[0])", "I(x - x[0])", "np.sort(x)", "I(x / x.size)"])
def test_a_term_that_pools_rows_is_not_predicted(term):
    with pytest.raises(SpecificationError, match="afresh from the new rows"):
        read_rows(from_formulas(f"y ~ {term}", DATA), DATA[:5])


@pytest.mark.filterwarnings("ignore::jaxsur.MissingDataWarning")
@pytest.mark.parametrize("term", ["g", "Q('g')", "C(g)", "I(g)", "lag(g)", "x:Q('g')"])
def test_an_unseen_level_is_refused_however_the_factor_is_written(term):
    with pytest.raises(DataError, match=r"level 'd' in row .*never saw"):
        read_rows(from_formulas(f"y ~ {term}", DATA), DATA[:3].assign(g=list("ada")))


@pytest.mark.parametrize("term", ["lag(x, 2)", "lag(x, k=2)", "lag(x, offset=2)"])
def test_the_length_of_a_lag_may_be_named(term):
    with pytest.warns(MissingDataWarning):
        design = from_formulas(f"y ~ 0 + {term}", DATA)
    assert_array_equal(design.xs[0][:, 0], DATA.x[:-2])
    assert lag_of(design.terms[0][0]) == ("x", 2)


@pytest.mark.parametrize("left", ["`my y`", "log(`my y`)", "scale(`my y`)", "Q('my y')"])
def test_the_dot_leaves_out_what_the_response_reads(left):
    data = DATA[["y", "x"]].rename(columns={"y": "my y"})
    assert from_formulas(f"{left} ~ .", data).terms == (("Intercept", "x"),)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ x + x^2", "I(x**2)"),
        ("y ~ x + x**3", "I(x**3)"),
        ("y ~ z*x^2", "I(x**2)"),
        ("y ~ log(x)^2", "I(log(x)**2)"),
        ("y^2 ~ x", "I(y**2)"),
        ("y ~ x + x:x", "I(x * x)"),
        ("y ~ x*x", "I(x*x)"),
        ("y ~ x - w", "I(x - w)"),
        ("y ~ -x + w", "I(-x)"),
        ("y - w ~ x", "I(y - w)"),
        ("y ~ w + x-z", "`x-z`"),
        ("y ~ z + x-z", "`x-z`"),
        ("y ~ x/w", "I(x/w)"),
        ("y ~ z + 1/x", "I(1/x)"),
        ("y ~ (x+z)/exp(w)", "I((x + z)/exp(w))"),
        ("y ~ (z-1):w", "I(z - 1)"),
        ("y ~ (1-k):w", "I(1 - k)"),
        ("y - 1 ~ x", "I(y - 1)"),
        ("y ~ (1 + z - 1)^2", "I((1 + z - 1)**2)"),
        ("y ~ I((x > 5) + flag)", "1*(x > 5) + (flag)"),
        ("y ~ x + `1`", "Q('1')"),
        ("y ~ x + w + x", "x is written 2 times"),
        ("y ~ x + one", "one level"),
    ],
)
def test_a_term_without_its_effect_is_named(formula, remedy):
    data = DATA.assign(**{"x-z": DATA.x * DATA.z, "one": "all", "1": DATA.w})
    with pytest.warns(JaxsurWarning, match=re.escape(remedy)) as caught:
        design = from_formulas(formula, data)
    assert design.cautions == (str(caught[0].message),)


@pytest.mark.parametrize(
    "right",
    [
        *("(x + z + w)**2", "(x + z)^2 - x:z", "x + z + x*z", ". - g", ". - y", "g/x", "x - 1"),
        *("0 + x", "I(x - z)", "`x-z`", "I((x > 3) ^ flag)", "(x + z)*(x + w)", "x %in% g"),
        *("0 + x - 1", "(1 + x):g", "I(1*(x > 5) + flag)", "flag/x"),
    ],
)
def test_ordinary_formulas_draw_no_warning(right):
    assert from_formulas(f"y ~ {right}", DATA.assign(**{"x-z": DATA.w})).cautions == ()


def test_a_mistyped_column_that_is_taken_from_the_dot_is_named():
    with pytest.warns(JaxsurWarning, match="does not remove xx: the data have no such column"):
        from_formulas("y ~ . - xx", DATA)


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("L.x", "lag(x)"),
        ("L2.x + F.z", "lag(x, 2) + lag(z, -1)"),
        ("L(1/2).x", "lag(x) + lag(x, 2)"),
        ("D.x", "I(x - lag(x))"),
        ("LD.x", "lag(I(x - lag(x)))"),
        ("S4.x", "I(x - lag(x, 4))"),
        ("log(L.x)", "log(lag(x))"),
        ("i.g", "C(g)"),
        ("ib2.k", "C(k, Treatment(2))"),
        ("L(x, 1:2)", "lag(x) + lag(x, 2)"),
        ("{x^2}", "I(x**2)"),
        ("c.x#c.x", "I(x**2)"),
        ("c.x##c.x", "x + I(x**2)"),
        ("i.g##c.x", "C(g)*x"),
        ("diff(x)", "I(x - lag(x))"),
        ("diff(log(x), 4)", "I(log(x) - lag(log(x), 4))"),
        ("lead(x)", "lag(x, -1)"),
        ("I(x^2)", "I(x**2)"),
        ("log(x^2 + z)", "log(x**2 + z)"),
        ("factor(k)", "C(k)"),
        ("as.factor(k)", "C(k)"),
        ("ln(x)", "log(x)"),
        ("sqrt(x)", "np.sqrt(x)"),
        ("ifelse(x > 2, 1, 0)", "np.where(x > 2, 1, 0)"),
        ("x*100", "I(x*100)"),
    ],
)
def test_habits_get_a_spelling_that_works(wrong, right):
    with pytest.raises(SpecificationError, match=re.escape(right)):
        from_formulas(f"y ~ {wrong}", DATA)
    with warnings.catch_warnings(action="ignore", category=MissingDataWarning):
        assert len(from_formulas(f"y ~ {right}", DATA).terms[0]) > 1


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("y ~ x + w | x + z", "[w ~ z]"),
        ("y ~ x + (1 | g)", "C(group)"),
        ("y ~ x + (w = z k)", "[w ~ z + k]"),
        ("y ~ x + [w ~ z]", "jaxsur.SEM"),
        ("y = x + z", "y ~ x + z"),
        ("y ~ log(a.b)", "`a.b`"),
        ("y ~ p-e", "`p-e`"),
    ],
)
def test_other_notations_get_a_hint(formula, hint):
    with pytest.raises(SpecificationError, match=re.escape(hint)):
        from_formulas(formula, DATA.assign(**{"a.b": DATA.w, "p-e": DATA.w}))


def test_a_misreading_is_issued_once_and_stays_with_the_fit(tmp_path):
    with pytest.warns(JaxsurWarning, match=r"I\(x\*\*2\)"):
        model = jaxsur.SUR("y ~ x + x^2", DATA)
    fit = model.fit(2000, seed=0)
    assert len(fit.warnings) == 1
    assert "I(x**2)" in " ".join(str(fit).split())
    fit.warnings = ()  # as a release that did not notice would have saved it
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(JaxsurWarning, match=r"I\(x\*\*2\)"):
        assert len(jaxsur.load(tmp_path / "fit.nc").warnings) == 1


def test_a_panel_names_its_entities_in_one_warning():
    data = DATA.assign(t=np.arange(60) // 3)
    with pytest.warns(JaxsurWarning, match="Equations 'a', 'b', 'c': x\\^2") as caught:
        from_panel("y ~ x^2", data, entity="g", time="t")
    assert len(caught) == 1


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_that_an_equation_never_observes_leaves_it(level):
    data = DATA.assign(w=DATA.w.mask((DATA.g == level) | (DATA.index == 1)))
    with pytest.warns(MissingDataWarning, match=f"'w' is never observed where g is '{level}'"):
        model = jaxsur.SUR(["y ~ g", "w ~ g"], data, missing="impute")
    design = model._design
    assert [len(terms) for terms in design.terms] == [3, 2]
    assert np.argwhere(design.imputable).tolist() == [[1, 1]]
    assert_array_equal(design.observed[:, 1], data.w.notna())
    with pytest.raises(DataError, match=r"add the restriction '(w\[g\[T.c\]\] = 0)'"):
        jaxsur.SUR(["y ~ g", "w ~ g"], data, missing="impute", restrictions="y[g[T.b]] > 0")
    fixed = jaxsur.SUR(["y ~ g", "w ~ g"], data, missing="impute", restrictions="w[g[T.c]] = 0")
    assert "w[g[T.c]]" in fixed.coefficient_names
