"""Words agree with their numbers."""

import numpy as np
import pytest

from jaxsur._words import counted, plural


@pytest.mark.parametrize(
    ("number", "text"),
    [
        (0, "0 draws"),
        (1, "1 draw"),
        (np.int64(1), "1 draw"),
        (1.3, "1 draw"),
        (1e3, "1,000 draws"),
    ],
)
def test_a_noun_agrees_with_the_number_that_is_shown(number, text):
    assert counted(number, "draw") == text


def test_irregular_words():
    assert [plural(n, "is", "are") for n in range(3)] == ["are", "is", "are"]
    assert counted(2, "row is", "rows are") == "2 rows are"
