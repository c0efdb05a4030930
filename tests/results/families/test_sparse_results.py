"""SparseFit on draws whose distribution is known, so that nothing is compiled."""

import numpy as np
import pandas as pd
import pytest

import jaxsur
from jaxsur.errors import SamplingWarning, SpecificationError
from jaxsur.results.families.selection import SparseFit, disagreement
from jaxsur.runtime.sample import Sample

DRAWS = 4000
NAMES = ["a[Intercept]", "a[x]", "a[z]", "a[w]", "b[Intercept]", "b[g[T.q]]", "b[g[T.r]]", "b[x]"]
CHANCES = np.array([1, 0.8, 0, 0.001, 1, 0.7, 0.7, 0.1])


@pytest.fixture(scope="module")
def data():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 5)), columns=list("abxzw"))
    return table.assign(g=list("pqr") * 10)


def made(data, change=lambda included: None):
    """Independent indicators, and coefficients N(2, 0.5²) where they are included."""
    model = jaxsur.SparseSUR(["a ~ x + z + w", "b ~ g + x"], data)
    rng = np.random.default_rng(1)
    included = rng.random((DRAWS, 8)) < CHANCES
    included[:, 6] = included[:, 5]
    change(included)
    values = {
        "beta": included * rng.normal(2, 0.5, included.shape),
        "omega": rng.uniform(1, 2, (DRAWS, 1, 1)) * np.eye(2),
        "included": included,
    }
    sample = Sample(values, np.zeros(DRAWS), 4)
    return SparseFit(model._design, sample, method="", reason="", seed=0, prior="", model=model)


@pytest.fixture(scope="module")
def fit(data):
    return made(data)


def test_inclusion_has_binomial_errors(fit):
    table, errors = fit.inclusion_table(), np.sqrt(CHANCES * (1 - CHANCES) / DRAWS)
    assert list(fit.inclusion().index) == NAMES
    assert (abs(fit.inclusion() - CHANCES) <= 4 * errors).all()
    np.testing.assert_allclose(table["mcse"], errors, rtol=0.15, atol=3e-4)
    np.testing.assert_allclose(table["chain_3"], fit.draws["included"][3000:].mean(axis=0))
    assert not fit.warnings


def test_median_and_top_models_name_whole_terms(fit):
    assert fit.median_model() == {"a": ["Intercept", "x"], "b": ["Intercept", "g"]}
    best = fit.top_models(3).loc[1]
    assert list(best[["size", "terms[a]", "terms[b]"]]) == [3, "Intercept + x", "Intercept + g"]
    assert abs(best["probability"] - 0.8 * 0.7 * 0.9) < 4 * best["mcse"]
    one = fit.top_models(100, equation="b")
    assert (abs(one["probability"] - [0.63, 0.27, 0.07, 0.03]) < 4 * one["mcse"]).all()
    assert list(one["size"]) == [2, 0, 3, 1]
    with pytest.raises(SpecificationError, match="Unknown equation"):
        fit.top_models(equation="c")
    with pytest.raises(SpecificationError, match="whole number"):
        fit.top_models(0)


def test_averaged_and_conditional_coefficients(fit):
    averaged, given = fit.summary().loc[NAMES], fit.given_inclusion()
    assert np.isfinite(averaged).all(axis=None)
    assert (abs(averaged["mean"] - 2 * CHANCES) <= 4 * averaged["mcse"]).all()
    common = given[CHANCES > 0.05]
    assert (abs(common["mean"] - 2) < 4 * common["mcse"]).all()
    np.testing.assert_allclose(common["sd"], 0.5, rtol=0.15)
    np.testing.assert_allclose(common["mcse"], 0.5 / np.sqrt(common["draws"]), rtol=0.2)
    assert given.loc["a[z]", "mean":].isna().all()
    (line,) = (line for line in str(fit).splitlines() if line.startswith("a[x]"))
    assert line.endswith(f"{fit.inclusion()['a[x]']:.3f}")
    assert fit.to_arviz().posterior["included"].dims == ("chain", "draw", "coefficient")


def test_predictions_average_over_models(fit):
    new = pd.DataFrame({"x": [3.0], "z": 5.0, "w": 0.0, "g": "p"})
    draws = fit.predict(new).draws[:, 0, 0]
    variance = 0.25 + 9 * (0.8 * 4.25 - 1.6**2) + 1.5
    assert abs(draws.mean() - 6.8) < 4 * np.sqrt(variance / DRAWS)
    assert draws.var() == pytest.approx(variance, rel=0.1)


def test_chains_that_disagree_warn(data):
    def shift(included):
        included[:1000:3, 1] = False

    with pytest.warns(SamplingWarning, match=r"disagree on the inclusion of 1 of 8 .* a\[x\]"):
        made(data, shift)


def test_slow_chains_that_agree_do_not_warn():
    flips = np.random.default_rng(2).random((DRAWS, 200)) < 0.03
    included, names = flips.cumsum(axis=0) % 2 == 1, tuple(map(str, range(200)))
    assert np.ptp(included.reshape(4, -1, 200).mean(axis=1), axis=0).max() > 0.2
    assert disagreement(included, 4, names) is None
    included[:, 7] = np.arange(DRAWS) < DRAWS // 2
    assert "two halves" in disagreement(included, 1, names)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.log_marginal_likelihood(), "top_models"),
        (lambda fit: fit.log_partial_marginal_likelihood(10), "top_models"),
        (lambda fit: jaxsur.compare({"a": fit}, "marginal"), "top_models"),
        (lambda fit: fit.pooling_odds(0.1), "does not apply"),
        (lambda fit: fit.stage_covariances(), "does not apply"),
        (lambda fit: fit.density("a[x]"), "exactly zero"),
        (lambda fit: fit.imputed(), "Nothing was imputed"),
    ],
)
def test_what_does_not_apply_says_so(fit, call, message):
    with pytest.raises(SpecificationError, match=message):
        call(fit)
