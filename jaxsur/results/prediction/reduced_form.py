"""Predictions of simultaneous equations, through their reduced form."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.posterior.priors.invariant import InvariantPrior
from jaxsur.priors._tails import PriorTails, prior_tails
from jaxsur.results.families.effects import Multipliers
from jaxsur.results.prediction.distribution import Responses, RowDistribution, WithIdentities
from jaxsur.results.prediction.predictive import Predictive
from jaxsur.results.prediction.row_draws import RowDraws
from jaxsur.results.summaries.tails import Limit, lowest
from jaxsur.spec import future, lags
from jaxsur.spec import new_data as reader
from jaxsur.spec.design import Design
from jaxsur.spec.new_data import Rows

# Below this Wald statistic, the Cauchy tail of `priors.Adaptive` would decide a slope's variance.
_CAUCHY_TAIL = 20


class Reduced(Multipliers, Predictive):
    @cached_property
    def _explained(self) -> Design:
        """Every endogenous variable, on all the predetermined ones."""
        structure = self._structure
        source, names = structure.source, structure.endogenous
        specs = {
            name: spec.subset([term])
            for spec in source.regressor_specs
            for term, columns, _ in lags.terms_of(spec)
            for name in columns
            if name in names
        } | dict(zip(source.responses, source.response_specs, strict=True))
        y, x = np.split(structure.values, [len(names)], axis=1)
        return replace(
            source,
            labels=names,
            responses=names,
            terms=(structure.predetermined,) * len(names),
            y=y,
            xs=(x,) * len(names),
            response_specs=tuple(specs[name] for name in names),
        )

    @property
    def _modelled(self) -> Design:
        whole = self._explained
        labels = tuple(whole.labels[i] for i in self._structure.primary)
        return replace(self._design, labels=labels, y=whole.y[:, self._scored])

    @property
    def _scored(self) -> np.ndarray:
        return np.isin(range(len(self._structure.endogenous)), self._structure.primary)

    @cached_property
    def _prior_tails(self) -> PriorTails:
        """Under `priors.Adaptive` a coefficient is Cauchy, or scales with an error that is."""
        tails = prior_tails(self._model._prior, self._model)
        invariant = isinstance(self._model._resolved.coefficients, InvariantPrior)
        return tails._replace(coefficients=1.0) if invariant else tails

    def _row_limit(self, rows: Rows, noisy: bool) -> Limit:
        return self._reduced_limit(1, noisy)

    def _path_limit(self, ahead: future.Future, noisy: bool) -> Limit:
        powers = np.arange(1, len(ahead.rows) + 1)[:, None] if any(ahead.links) else 1
        return self._reduced_limit(powers, noisy)

    def _reduced_limit(self, powers: Any, noisy: bool) -> Limit:
        orders, reason = self._tails.regression(noisy)
        return lowest(self._pole(powers), Limit(orders.min(), reason))

    def _distribution(self, values: Mapping[str, np.ndarray], rows: Rows) -> Responses:
        mean = np.zeros((len(values["beta"]), 1, len(self._design.labels)))
        mean = mean + self._row_effects(values, rows)
        errors = RowDistribution(mean, values["omega"], rows.weights, self._degrees(values))
        return self._solved(values["beta"], rows.xs[0], errors)

    def _solved(self, beta: np.ndarray, x: np.ndarray, errors: RowDistribution) -> WithIdentities:
        """The endogenous variables y = (e - x B) Γ⁻¹, for x (..., rows, L)."""
        structure = self._structure
        count, primary, spread = len(structure.endogenous), structure.primary, structure.spread
        m, others = len(primary), np.flatnonzero(~self._scored)
        offset = np.zeros((*x.shape[:-1], count))
        offset[..., others] = (
            -x @ structure.fixed[count:, m:] @ np.linalg.inv(structure.fixed[others, m:])
        )
        gamma, b = np.split(structure.matrix(beta)[..., :m], [count], axis=1)
        inverse = np.linalg.inv(spread @ gamma)
        root = np.linalg.cholesky(errors.scale).mT @ inverse
        mean = (errors.mean - x @ b - offset @ gamma) @ inverse
        return WithIdentities(
            errors._replace(mean=mean, scale=root.mT @ root), list(primary), spread, offset
        )

    def _new_rows(self, new_data: Any, weights: Any, given: Any) -> tuple[Rows, np.ndarray]:
        structure, design = self._structure, self._explained
        if new_data is None:
            rows = reader.read_rows(design, None, weights)
        else:
            skipped = [structure.endogenous] * len(structure.source.labels)
            rows = reader.read_terms(structure.source, skipped, new_data, weights)
            rows = future.predetermined(structure, rows)
        known = reader.read_given(design, new_data, rows, given)
        for j in np.flatnonzero(~np.isnan(known).all(axis=0) & ~self._scored):
            raise SpecificationError(
                f"given: {design.labels[j]!r} follows from the identities. Give some of "
                f"{', '.join(map(repr, self._modelled.labels))}."
            )
        if not np.isnan(known[:, self._scored]).any():
            raise SpecificationError("Every response is given, so none is left to predict.")
        return rows, known

    def residuals(self) -> RowDraws:
        """The structural equations' errors: `.draws` (draws, rows, m) and `.summary()`."""
        return super().residuals()

    @property
    def _residual_limit(self) -> Limit:
        reason = "An equation's errors have the heavy tails of its coefficients."
        return lowest(Limit(self._equation_orders, reason), super()._residual_limit)

    @cached_property
    def _equation_orders(self) -> np.ndarray:
        """The order below which each equation's coefficients can have moments, where known."""
        model: Any = self._model
        if isinstance(prior := model._resolved.coefficients, InvariantPrior):
            (kept, weights), units = self._weighting, model._data.units
            beta = self._sample.values["beta"][slice(None) if kept is None else kept]
            wald = prior.wald_of_infinity(
                np.linalg.inv(units.transform) @ (beta - units.centre).T, weights
            )
            return np.where(model._unbounded & (wald < _CAUCHY_TAIL), 1.0, np.inf)
        return np.asarray(model._tails if prior.normal else np.full(len(model._tails), np.inf))
