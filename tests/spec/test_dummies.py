"""Least squares on dummies, against the dense matrix, by each way of solving it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsur.runtime import hashed
from jaxsur.spec import dummies


def drawn_codes(rng, kind):
    n = 90
    first, second = rng.integers(0, 30, n), rng.integers(0, 9, n)
    columns = {
        "crossed": [second, first],
        "disconnected": [first, second + 9 * (first % 3)],
        "chain": [np.arange(n) // 3, (np.arange(n) + 1) // 3],
        "nested": [first, second, second // 3, first // 5],
        "age, period and cohort": [first % 7, second, second - first % 7],
        "pairs": [first % 4 * 9 + second, first // 8 * 9 + second, first % 4 * 9 + first // 8],
    }[kind]
    return np.array([np.unique(each, return_inverse=True)[1] for each in columns]).T


@pytest.mark.parametrize("limits", [(200, 3000), (0, 3000), (0, 0)], ids=str)
@pytest.mark.parametrize(
    "kind", ["crossed", "disconnected", "chain", "nested", "age, period and cohort", "pairs"]
)
@settings(max_examples=4, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000), weighted=st.booleans())
def test_rank_residuals_and_identified_sums_are_those_of_the_dummies(limits, kind, seed, weighted):
    rng = np.random.default_rng(seed)
    codes = drawn_codes(rng, kind)
    sizes, n = tuple(codes.max(axis=0) + 1), len(codes)
    weights = np.exp(rng.normal(size=n)) if weighted else None
    root = np.sqrt(weights)[:, None] if weighted else np.ones((n, 1))

    def dense(rows):
        return np.hstack([np.eye(size)[own] for size, own in zip(sizes, rows.T, strict=True)])

    matrix = dense(codes)
    columns = np.column_stack([rng.normal(size=n), 1e6 + matrix @ rng.normal(size=sum(sizes))])
    expected = columns - matrix @ np.linalg.lstsq(matrix * root, columns * root, rcond=1e-10)[0]
    new = np.array([rng.integers(0, size, 20) for size in sizes]).T
    outside = dense(new) - dense(new) @ np.linalg.pinv(matrix, 1e-10) @ matrix
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dummies, "_FEW_LEVELS", limits[0])
        patch.setattr(dummies, "_MOST_DENSE", limits[1])
        found = dummies.Dummies(codes, sizes, weights)
        residuals, identified = found.residuals(columns), found.identifies(new)
    assert found.rank == np.linalg.matrix_rank(matrix)
    np.testing.assert_allclose(residuals[:, 0], expected[:, 0], atol=1e-9)
    assert not residuals[:, 1].any()
    np.testing.assert_array_equal(identified, np.abs(outside).max(axis=1) < 1e-8)


def test_hashed_normals_are_independent_and_do_not_depend_on_what_else_is_asked():
    count = 20_000
    values = {"omega": (1 + 1e-12 * np.arange(count))[:, None, None] * np.eye(2)}
    whole = hashed.normals(values, 1, np.arange(4), 2)
    columns = np.hstack(
        [whole.reshape(count, -1), hashed.normals(values, 2, np.arange(1), 2)[:, 0]]
    )
    columns = np.hstack([columns, np.roll(columns, 1, axis=0)])
    assert np.abs(columns.mean(axis=0)).max() < 4 / np.sqrt(count)
    errors = (np.cov(columns.T) - np.eye(20)) / np.sqrt((1 + np.eye(20)) / count)
    assert np.abs(errors).max() < 4
    part = hashed.normals({"omega": values["omega"][5:8]}, 1, np.array([3, 1]), 2)
    np.testing.assert_array_equal(part, whole[5:8, [3, 1]])
