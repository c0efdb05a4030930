"""Which coefficients Steel's hybrid integrates, which it draws from a poly-t, and in what order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_SAME = 1e-11  # the relative distance within which two regressors are one


class HybridPlan(NamedTuple):
    order: tuple[int, ...]  # of the equations
    regressors: np.ndarray  # (K,): a number for each coefficient, equal where the regressors are
    analytic: np.ndarray  # (K,) masks
    poly_t: np.ndarray

    @property
    def sampled(self) -> np.ndarray:
        return ~(self.analytic | self.poly_t)


def plan_hybrid(
    xs: Sequence[np.ndarray], jacobian: np.ndarray, restricted: np.ndarray, reorder: bool
) -> HybridPlan:
    """The order, among those tried, that leaves the fewest coefficients to importance sampling.

    A coefficient is integrated if it is unrestricted, stays out of the Jacobian (Steel 1991, 2.16),
    and its regressor has such a coefficient in every later equation (2.14). Each equation is tried
    as the last, and the others go before it greedily.
    """
    m = len(xs)
    equations = np.repeat(np.arange(m), [x.shape[1] for x in xs])
    regressors = _number(np.hstack(list(xs)), equations)
    eligible = [set(regressors[(equations == j) & ~jacobian & ~restricted]) for j in range(m)]

    def ending_with(last: int) -> tuple[int, ...]:
        order, shared = [last], eligible[last]
        while rest := [j for j in reversed(range(m)) if j not in order]:
            order.insert(0, rest[int(np.argmax([len(eligible[j] & shared) for j in rest]))])
            shared = shared & eligible[order[0]]
        return tuple(order)

    def in_order(order: tuple[int, ...]) -> HybridPlan:
        analytic, shared = np.zeros(len(equations), bool), eligible[order[-1]]
        for j in reversed(order):
            shared = shared & eligible[j]
            analytic |= (equations == j) & np.isin(regressors, list(shared))
        return HybridPlan(
            order, regressors, analytic, (equations == order[-1]) & jacobian & ~restricted
        )

    orders = [tuple(range(m)), *(ending_with(j) for j in range(m) if reorder)]
    return min(map(in_order, orders), key=lambda each: each.sampled.sum())


def _number(columns: np.ndarray, equations: np.ndarray) -> np.ndarray:
    """The first column that equals each; a repeat within an equation counts as another."""
    numbers, sizes = np.arange(len(equations)), np.hypot.reduce(columns, axis=0)
    for k in range(len(equations)):
        same = np.hypot.reduce(columns[:, :k] - columns[:, [k]], axis=0) <= _SAME * sizes[k]
        same &= ~np.isin(numbers[:k], numbers[:k][equations[:k] == equations[k]])
        if same.any():
            numbers[k] = numbers[same.argmax()]
    return numbers
