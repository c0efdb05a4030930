import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsur import datasets
from jaxsur.errors import DataError, ImproperPosteriorError
from jaxsur.spec.build import from_arrays, from_formulas, from_panel
from jaxsur.spec.checks import check_design, check_proper

SHARES = ["capitalcost", "laborcost", "energycost", "materialscost"]


@pytest.fixture
def data():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 5)), columns=list("ywxze"))
    return frame.assign(year=np.arange(1990, 2020))


def check(design):
    check_design(design, flat=True)
    check_proper(design)


def grunfeld(name):
    return from_panel("invest ~ value + capital", datasets.load(name), entity="firm", time="year")


@pytest.mark.parametrize(
    "equations",
    [
        ["I(x + 1e-5 * e) ~ x", "w ~ z"],
        [
            "I((year - 2005)**2 + 1e-3 * e) ~ year + I(year**2)",
            "w ~ year + I(year**2) + I(year**3)",
        ],
        ["y ~ x", "I(y + 0.014 * e) ~ x"],
        ["I(y * 1e150) ~ I(x * 1e-150)", "I(w + 1e8) ~ z"],
        ["y ~ 0", "w ~ 0"],
        ["y ~ w + x", "w ~ z"],
        ["I(0.5 + 1e-5 * y) ~ x", "I(0.5 + 1e-5 * w) ~ z"],
    ],
)
def test_hard_but_valid_designs_pass(data, equations):
    check(from_formulas(equations, data))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + w + z + I(1e9 * x - 1e8 * z)", r"collinear regressors: 'x', 'z', 'I\("),
        ("y ~ x + I(0 * z + 3)", r"collinear regressors: 'Intercept', 'I\("),
        ("y ~ x + I(0 * z)", "zero in every row"),
        ("y ~ C(year)", "too few rows: 30 for 30"),
        ("I(2 * x + 1) ~ x", "fits exactly"),
        ("I((year - 2005)**2) ~ year + I(year**2)", "fits exactly"),
        ("I(0 * y + 3) ~ 0 + x", "constant"),
        ("I(0 * y) ~ x", "constant"),
    ],
)
def test_bad_equations_are_named(data, formula, message):
    with pytest.raises(DataError, match=f"'bad'.*{message}"):
        check_design(from_formulas({"good": "w ~ z", "bad": formula}, data), flat=True)


def test_an_informative_prior_allows_collinearity_but_not_an_exact_fit(data):
    check_design(from_formulas(["y ~ x + I(2 * x)", "w ~ C(year) + z"], data), flat=False)
    with pytest.raises(DataError, match="fits exactly"):
        check_design(from_formulas("x ~ z + I(2 * x) + I(3 * x)", data), flat=False)


def test_grunfeld_is_proper_for_five_firms_but_not_eleven():
    check(grunfeld("grunfeld"))
    check_design(grunfeld("grunfeld11"), flat=True)
    with pytest.raises(ImproperPosteriorError, match=r"'IBM'.*priors\.Adaptive\(\)"):
        check_proper(grunfeld("grunfeld11"))


def test_only_the_dependent_equations_are_named(data):
    equations = {"a": "y ~ x", "free": "w ~ e", "b": "I(2 * y + z) ~ z"}
    with pytest.raises(ImproperPosteriorError, match="of 'a', 'b' linearly"):
        check_proper(from_formulas(equations, data))


def test_a_dependence_through_another_equations_regressor_is_harmless(data):
    check(from_formulas({"a": "y ~ x", "b": "I(y + z) ~ x", "c": "w ~ z"}, data))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(2, 5), st.integers(0, 3), st.integers(-1, 1), st.integers(0, 999))
def test_generic_data_are_proper_when_rows_cover_responses_and_regressors(m, p, spare, seed):
    rng = np.random.default_rng(seed)
    n = m + m * p + spare

    def columns(count):
        return rng.normal(size=(n, count)) * 10.0 ** rng.integers(-9, 9, count)

    design = from_arrays(columns(m), [columns(p) for _ in range(m)])
    if spare >= 0:
        check(design)
    else:
        with pytest.raises(ImproperPosteriorError):
            check_proper(design)


def test_many_equations_on_few_rows_need_only_a_proper_prior():
    rng = np.random.default_rng(0)
    design = from_arrays(rng.normal(size=(17, 48)), rng.normal(size=(48, 17, 3)))
    check_design(design, flat=True)
    with pytest.raises(ImproperPosteriorError, match="36 more"):
        check_proper(design)


@pytest.mark.parametrize("flat", [True, False])
@pytest.mark.parametrize("others", [[], ["log(cost)"]])
@pytest.mark.parametrize("whole", [1, 100])
def test_rounded_shares(flat, others, whole):
    data = datasets.load("berndt_wood")
    data[SHARES] *= whole
    equations = [f"{name} ~ log(laborprice)" for name in others + SHARES]
    with pytest.raises(ImproperPosteriorError, match=r"of 'capitalcost'.*sum to.*Drop one"):
        check_design(from_formulas(equations, data), flat=flat)
    for j in range(len(others), len(equations)):
        check(from_formulas(equations[:j] + equations[j + 1 :], data))
