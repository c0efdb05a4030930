"""The orders below which the moments of parameters and predictions exist.

With Ω integrated out, the coefficients have the density |U'U|^(-(n + ν)/2) times their prior, for
ν degrees of freedom in Ω's prior. It falls as r^-(n + ν) when one equation's errors grow as r. If d
flat coefficients can grow with them, in regressors that q other equations also have, that region
has a volume of r^(d + q), so those coefficients have moments below n + ν - d - q. Given them, an
error's standard deviation has moments below n + ν - m + 1. Student t errors change neither order.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxsur.noise._base import Noise, Values
from jaxsur.priors._tails import PriorTails
from jaxsur.results.summaries.parameters import Block, Correlations
from jaxsur.spec.design import Design
from jaxsur.spec.restrictions import parse_restrictions

_ZERO = 1e-8  # a distance between vectors of length one
_MOST_NAMED = 12


class Limit(NamedTuple):
    """Moments exist below `orders`, and `reason` is a sentence that says why no higher."""

    orders: Any = np.inf
    reason: str = ""


def lowest(*limits: Limit) -> Limit:
    """The least of the orders, with the reasons of those that leave no standard deviation."""
    orders = np.min(np.broadcast_arrays(*(each.orders for each in limits)), axis=0)
    reasons = (each.reason for each in limits if np.any(each.orders <= 2))
    return Limit(orders, " ".join(dict.fromkeys(reasons)))


def lacking(orders: dict[str, float]) -> str:
    """A phrase such as "no mean or sd for a, b and no sd for c"."""
    groups = {
        "mean or sd": [name for name, order in orders.items() if order <= 1],
        "sd": [name for name, order in orders.items() if order > 1],
    }
    return " and ".join(f"no {k} for {some_of(names)}" for k, names in groups.items() if names)


def some_of(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


class Tails:
    """The tails of a model's posterior. `weights` are those of its draws, and sum to one."""

    _reason = (
        "There are few rows for so many equations and coefficients, which leaves heavy tails whose "
        "moments may not exist. Add rows, or use a proper prior such as priors.Adaptive()."
    )

    def __init__(
        self, model: Any, design: Design, prior: PriorTails, values: Values, weights: np.ndarray
    ) -> None:
        self._model, self._design, self._prior = model, design, prior
        self._values, self._weights = values, weights
        self._owners = np.repeat(np.arange(len(design.xs)), [x.shape[1] for x in design.xs])

    @property
    def _noise(self) -> Noise:
        noise: Noise = self._model._noise
        return noise

    @cached_property
    def _rows(self) -> np.ndarray:
        """The rows that tell of each equation's errors."""
        return np.asarray(self._design.counts - self._noise._rows_spent(len(self._design.xs)))

    @cached_property
    def _flat(self) -> np.ndarray:
        flat = np.broadcast_to(self._prior.flat, self._owners.shape)
        return flat & ~self._confined if flat.any() else flat

    @cached_property
    def _confined(self) -> np.ndarray:
        """The coefficients that the restrictions bound on both sides, by Farkas's lemma."""
        result = np.zeros(len(self._owners), bool)
        if not self._model._restrictions:
            return result
        from scipy.optimize import nnls

        parsed = parse_restrictions(self._model._restrictions, self._design.coefficient_names)
        rows = [each.weights[:-1] for each in parsed]
        cone = np.array(rows + [-each.weights[:-1] for each in parsed if each.equality])
        for i in np.flatnonzero((cone > 0).any(axis=0) & (cone < 0).any(axis=0)):
            axis = np.eye(1, len(result), int(i))[0]
            result[i] = max(nnls(cone.T, axis)[1], nnls(cone.T, -axis)[1]) < _ZERO
        return result

    def light(self, degree: int) -> bool:
        """Whether a bound shows that all products of so many coefficients or errors have an sd."""
        m, flat = len(self._rows), np.broadcast_to(self._prior.flat, self._owners.shape)
        spare = self._rows + self._prior.df - m + 1 - np.bincount(self._owners, flat, m)
        return bool(min(spare.min(), self._under_t_priors.min(initial=np.inf)) > 2 * degree)

    @property
    def _under_t_priors(self) -> np.ndarray:
        return np.asarray(self._prior.coefficients + self._rows[self._owners])

    @cached_property
    def _exact(self) -> tuple[np.ndarray, np.ndarray]:
        coefficients, power = self._under_t_priors.astype(float), self._rows + self._prior.df
        if (flat := self._flat).any():
            owners = self._owners[flat]
            columns = np.hstack(self._design.compressed.xs)[:, flat]
            coefficients[flat] = power[owners] - _dimensions(columns, owners)
        scales = np.minimum(power - len(power) + 1, self.by_equation(coefficients))
        # The counts are cautious with missing cells, and a proper posterior has a positive order.
        return coefficients.clip(0.5), scales.clip(0.5)

    def orders(self, degree: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Those of the coefficients (K,) and of the errors' scales (m,), a unit root apart.

        They are reported as infinite if `light(degree)`, which is quick to tell.
        """
        if self.light(degree):
            return np.full(len(self._owners), np.inf), np.full(len(self._rows), np.inf)
        return self._exact

    def by_equation(self, orders: np.ndarray) -> np.ndarray:
        """The least order of each equation's coefficients."""
        result = np.full(len(self._design.xs), np.inf)
        np.minimum.at(result, self._owners, orders)
        return result

    def regression(self, noisy: bool) -> Limit:
        """By equation: of x'β or, if `noisy`, of x'β plus a normal error."""
        coefficients, scales = self.orders()
        means = self.by_equation(coefficients)
        return Limit(np.minimum(means, scales) if noisy else means, self._reason)

    def errors(self, known: Any = 0) -> Limit:
        """Of an error given the parameters and `known` others in its row."""
        order = self._noise._error_order(self._values, self._weights)
        reason = "Student t errors have moments only below their degrees of freedom"
        return Limit(order + known, f"{reason}, which may be as few as {order:.2g}.")

    @cached_property
    def _unit_roots(self) -> Sequence[int]:
        return self._noise._unit_roots(self._design, self._values, self._weights)

    @cached_property
    def levels(self) -> Limit:
        """By coefficient: at a distance ε from a unit root, a flat constant has variance ∝ 1 / ε.

        The density of ε tends to a positive limit, which leaves moments below 2. At the root -1
        the same holds for a regressor that alternates in sign.
        """
        orders = np.full(len(self._owners), np.inf)
        for root in self._unit_roots if np.any(self._prior.flat) else ():
            series = float(root) ** np.arange(len(self._design.y))
            for j, x in enumerate(self._design.xs):
                own = self._owners == j
                x = _unit_columns(x[:, self._flat[own]])
                shares = np.linalg.lstsq(x, series / np.sqrt(len(series)))[0]
                if np.abs(np.sqrt(len(series)) * x @ shares - series).max() < np.sqrt(_ZERO):
                    orders[np.flatnonzero(own & self._flat)[np.abs(shares) > _ZERO]] = 2
        return Limit(
            orders,
            "The data do not rule out a unit root in the errors, near which they say nothing of a "
            "constant with a flat prior; priors.Adaptive() would bound it.",
        )

    @property
    def level_by_equation(self) -> Limit:
        return self.levels._replace(orders=self.by_equation(self.levels.orders))

    @property
    def stationary(self) -> Limit:
        """Of an error whose neighbours are unknown, as its variance grows near a unit root."""
        order = self._noise._stationary_order(fitted=bool(self._rows.any()))
        return Limit(
            order if order <= 2 and self._unit_roots else np.inf,
            "The errors may be near a unit root, where their stationary variance has no bound.",
        )

    def parameters(self, blocks: Sequence[Block]) -> tuple[dict[str, float], str]:
        """The orders of the named parameters that lack an sd, and the reasons."""
        if self.light(2) and not np.isfinite(self.levels.orders).any():
            return {}, ""
        coefficients, scales = self.orders(2)
        with np.errstate(divide="ignore"):
            omega = 1 / np.add.outer(1 / scales, 1 / scales)  # by Hölder's inequality
        arrays = {"beta": np.minimum(coefficients, self.levels.orders), "omega": omega}
        arrays |= self._others
        orders = {
            name: float(arrays[block.key][at if arrays[block.key].ndim else ()])
            for block in blocks
            if block.key in arrays and not isinstance(block, Correlations)
            for name, at in block.positions.items()
        }
        least = min(
            each.min(initial=np.inf) for each in (coefficients, omega, *self._others.values())
        )
        reason = lowest(Limit(least, self._reason), self.levels).reason
        return {name: order for name, order in orders.items() if order <= 2}, reason

    @property
    def _others(self) -> dict[str, np.ndarray]:
        return {}


class TailsOfPrior(Tails):
    """The same with no rows, which leaves the prior's own tails."""

    _reason = "The prior has heavy tails; more degrees of freedom would lighten them."

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.zeros(len(self._design.xs))

    def light(self, degree: int) -> bool:
        return False

    @cached_property
    def _exact(self) -> tuple[np.ndarray, np.ndarray]:
        scales = self._rows + self._prior.df - len(self._rows) + 1
        return np.where(self._confined, np.inf, self._under_t_priors), scales

    @cached_property
    def _unit_roots(self) -> Sequence[int]:
        return self._noise._unit_roots(None, self._values, self._weights)

    @property
    def _others(self) -> dict[str, np.ndarray]:
        return {key: np.array(order) for key, order in self._prior.hyperparameters}


def _unit_columns(x: np.ndarray) -> np.ndarray:
    return np.asarray(x / np.hypot.reduce(x, axis=0, initial=0).clip(1e-300))


def _dimensions(columns: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For each flat regressor, the largest d + q among the sets of regressors that hold it."""
    columns, equations = _unit_columns(columns), np.unique(owners)
    spans = np.empty((len(owners), len(equations)), bool)  # whether an equation has a regressor
    for i, j in enumerate(equations):
        own = columns[:, owners == j]
        spans[:, i] = np.hypot.reduce(columns - own @ np.linalg.lstsq(own, columns)[0]) < _ZERO
    result = np.zeros(len(owners))
    for i, j in enumerate(equations):
        own = spans[owners == j]
        distinct = np.unique(own, axis=0)
        pairs = (distinct[:, None] & distinct).reshape(-1, len(equations))
        groups = np.unique(np.vstack([pairs, np.eye(len(equations), dtype=bool)[i]]), axis=0)
        held = (own[:, None] >= groups).all(axis=2)  # (regressors, groups of equations)
        result[owners == j] = (held * (held.sum(axis=0) + groups.sum(axis=1) - 1)).max(axis=1)
    return result
