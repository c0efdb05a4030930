"""The result of fitting simultaneous equations."""

from collections.abc import Mapping
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from jaxsur.posterior.priors.invariant import InvariantPrior
from jaxsur.results.families.prior import StructuralPriorDraws
from jaxsur.results.families.structural_views import StructuralViews
from jaxsur.results.prediction.distribution import RowDistribution, WithIdentities
from jaxsur.results.storage.parts import read_fields, write_fields
from jaxsur.results.summaries.tails import lacking
from jaxsur.spec import future
from jaxsur.spec.design import Design
from jaxsur.spec.structure import Structure

# The arrays and the tuples of `Structure` that a file holds. Their names are part of its format.
_SAVED = (
    ("values", "fixed", "variables", "equations"),
    ("endogenous", "predetermined", "identities", "primary", "completed"),
)


class StructuralFit(StructuralViews):
    """A `Fit` of simultaneous equations, with their reduced form, multipliers and instruments.

    Predictions and forecasts are of all the endogenous variables, and obey the identities.

    >>> fit = jaxsur.SEM("consump ~ income + [price ~ farmPrice + trend]", data).fit(seed=0)
    >>> fit.multipliers().axes["effect"]
    ('consump', 'price')
    """

    _prior_draws = StructuralPriorDraws
    _prior_free = (*StructuralViews._prior_free, "_structure", "_identification", "_tails")

    @cached_property
    def _orders(self) -> dict[str, float]:
        orders = dict(super()._orders)
        for name, order in self._structural_orders.items():
            orders[name] = min(order, orders.get(name, np.inf))
        return orders

    @cached_property
    def _structural_orders(self) -> dict[str, float]:
        """Those of `_orders` that the instruments set, however many rows there are."""
        tails, labels = self._equation_orders, self._design.labels
        own = tails[self._structure.equations]
        flat = np.broadcast_to(self._model._resolved.flat, own.shape)
        orders = dict(zip(self.coefficient_names, np.where(flat, own, np.inf), strict=True))
        # An error grows with its equation's coefficients, and Ω holds products of two errors.
        for i, j in combinations_with_replacement(range(len(labels)), 2):
            if rate := 1 / tails[i] + 1 / tails[j]:
                orders[f"omega[{labels[i]},{labels[j]}]"] = 1 / rate
        return {
            name: float(order)
            for name, order in orders.items()
            if order <= 2 and np.ptp(self._parameters[name]) > 0
        }

    def _tail_problem(self) -> str | None:
        if not self._structural_orders:
            return super()._tail_problem()
        lacks = lacking(self._orders)
        pairs = zip(self._design.labels, self._equation_orders, strict=True)
        if isinstance(self._model._resolved.coefficients, InvariantPrior):
            return (
                f"The posterior has {lacks}, so summaries show NaN. The instruments of "
                f"{', '.join(repr(label) for label, order in pairs if order < np.inf)} do not rule "
                "out coefficients of any size, which leaves the prior's Cauchy tails. Use the "
                "quantiles, or bound the endogenous regressors' coefficients."
            )
        limits = ", ".join(f"{order:g} in {label!r}" for label, order in pairs if order < np.inf)
        return (
            f"The posterior has {lacks}, so summaries show NaN. Under a flat prior, coefficients "
            f"have moments only below an order set by the over-identification ({limits}), and "
            "variances below half that. Use the quantiles, or bound the coefficients."
        )

    def _future(self, steps: int, new_data: Any) -> future.Future:
        ahead = future.of_structure(self._structure, steps, new_data)
        self._check_declared()
        return ahead

    def _period(
        self, beta: np.ndarray, xs: list[np.ndarray], errors: RowDistribution
    ) -> RowDistribution | WithIdentities:
        return self._solved(beta, xs[0][:, None], errors)

    def _period_errors(self, beta: np.ndarray, xs: list[np.ndarray], y: np.ndarray) -> np.ndarray:
        matrix = self._structure.matrix(beta)[..., : len(self._design.labels)]
        return np.asarray(np.einsum("dv,dvj->dj", np.hstack([y, xs[0]]), matrix))

    def _family_document(self) -> dict[str, Any]:
        structure = self._structure
        lags = {name: list(origin) for name, origin in structure.lags.items()}
        return {"structure": write_fields(structure, *_SAVED) | {"lags": lags}}

    @staticmethod
    def _restored_attributes(document: Mapping[str, Any], design: Design) -> dict[str, Any]:
        stored = document["structure"]
        lags = {name: (origin, lag) for name, (origin, lag) in stored["lags"].items()}
        return {"_structure": Structure(**read_fields(stored, *_SAVED), lags=lags, source=design)}

    @staticmethod
    def _rebuilt_arrays(document: Mapping[str, Any], model: Any) -> dict[str, tuple[Any, Any]]:
        stored, built = document["structure"], model._structure
        names = [*stored["endogenous"], *stored["predetermined"]]
        same = names == [*built.endogenous, *built.predetermined]
        return {
            "variables": (stored["values"], built.values if same else None),
            "identities": (stored["fixed"], built.fixed),
        }
