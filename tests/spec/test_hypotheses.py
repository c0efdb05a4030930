"""Joint linear statements, from their text to Rβ = r."""

import numpy as np
import pytest

from jaxsur.errors import SpecificationError
from jaxsur.spec.hypotheses import as_restrictions, parse_hypothesis

NAMES = ("a[Intercept]", "a[x]", "a[log(x)]", "US Steel[Intercept]", "US Steel[x]", "US Steel[z]")
UNIT = np.eye(7)


def assert_same_set(hypothesis, rows):
    """Each of `rows` times (β, 1) is zero."""
    found = np.column_stack([hypothesis.matrix, -hypothesis.values])
    rank = np.linalg.matrix_rank(rows)
    assert len(found) == np.linalg.matrix_rank(found) == rank
    assert np.linalg.matrix_rank(np.vstack([found, rows])) == rank


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("Intercept = 0", UNIT[[0, 3]]),
        ("a[x] = US Steel[x] = 0", UNIT[[1, 4]]),
        ("x = z = 0", UNIT[[1, 4, 5]]),
        ("log(x) = 2", [UNIT[2] - 2 * UNIT[6]]),
        ("x + z = 1", [UNIT[4] + UNIT[5] - UNIT[6]]),
        ("x = a[x]", [UNIT[4] - UNIT[1]]),
        (["x = 0", "a[x] = US Steel[x]", "2 * a[x] = 0"], UNIT[[1, 4]]),
    ],
)
def test_statements(text, rows):
    assert_same_set(parse_hypothesis(text, NAMES), rows)


def test_what_the_model_imposes_is_left_out():
    given = ["a[x] = US Steel[x]", "a[x] > -1"]
    assert len(parse_hypothesis("x = 0", NAMES, given).matrix) == 1
    with pytest.raises(SpecificationError, match="already impose"):
        parse_hypothesis("2 * a[x] = 2 * US Steel[x]", NAMES, given)
    with pytest.raises(SpecificationError, match="contradicts the model's"):
        parse_hypothesis("a[x] = US Steel[x] + 1", NAMES, given)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x > 0", "inequality"),
        ("b[x] = 0", r"unknown name 'b\[x\]'"),
        ("Intercpt = 0", "Did you mean 'Intercept'"),
        (["x = 0", "a[x] = 1"], "contradicts"),
        ("x = x", "holds whatever"),
        ("x = 0 = 1", "two numbers"),
        ("log(x) = z", "no equation has together"),
        ("x * z = 0", "not linear"),
        ("x", "compare two sides"),
        ([], "nothing to test"),
        (None, "a string or a list"),
        ([1], "must be a string"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(SpecificationError, match=message):
        parse_hypothesis(text, NAMES)


def test_random_rows_survive_their_text_and_lose_only_the_redundant():
    rng = np.random.default_rng(0)
    for _ in range(20):
        rank = rng.integers(1, 5)
        rows = rng.integers(1, 9, (rank + 2, rank)) @ rng.integers(-9, 9, (rank, 7)) / 8
        blank = parse_hypothesis("x = 0", NAMES)
        texts = as_restrictions(blank._replace(matrix=rows[:, :-1], values=-rows[:, -1]), NAMES)
        assert_same_set(parse_hypothesis(texts, NAMES), rows)
