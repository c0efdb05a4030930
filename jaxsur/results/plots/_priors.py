"""Marginal densities of the prior, to draw beside the posterior's."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxsur.errors import JaxsurError
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.results.draws import Draws
from jaxsur.results.families.prior import sample_prior
from jaxsur.results.summaries.marginals import Marginals
from jaxsur.results.summaries.parameters import Block, Parameters, scalar_block
from jaxsur.runtime.driver import Run
from jaxsur.runtime.health import weight_problem
from jaxsur.runtime.machine import serial_blas
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.evidence import marginal_likelihood

_DRAWS, _MIXED = 20_000, 2000  # that are smoothed, and of normal densities that are averaged
_STREAM = 26  # apart from whatever else the seed drives
IMPROPER, UNKNOWN = "it is improper", "its marginal is not available"
SIMULATED = "it must be simulated, as plot_density does"

Curve = np.ndarray | str  # a density on a grid, or why there is none


def smooth(
    fit: Draws, draws: np.ndarray, grid: Any = None, log_weights: np.ndarray | None = None
) -> Any:
    """As `fit.density`, for other draws."""
    sample = Sample({"x": draws}, np.zeros(len(draws)) if log_weights is None else log_weights)
    options: Any = {"method": "", "reason": "", "seed": 0, "prior": "", "quiet": True}
    alone = Marginals(fit._design, sample, blocks=[scalar_block("x")], **options)
    return alone.density("x", grid)["density"]


class PriorCurves:
    """`simulate` allows the samplers that must first be compiled."""

    def __init__(self, fit: Any, simulate: bool) -> None:
        self._fit, self._model, self._simulate = fit, fit._model, simulate
        self._run = Run(_DRAWS, int(fit.seed))

    def curve(self, name: str, grid: np.ndarray) -> Curve:
        """Its area is the probability that the parameter is not exactly zero."""
        block = self._fit._parameters._owners[name]
        rng = np.random.default_rng([_STREAM, self._run.seed])
        try:
            if hasattr(self._model, "_space"):
                return self._drifting(block, name, grid, rng)
            if block.key == "omega":
                return self._covariance(block, name, grid, rng)
            if hasattr(self._model, "_selection"):
                return self._selected(block.positions[name][0], grid, rng)
            return self._regression(block, name, grid)
        except JaxsurError:
            return UNKNOWN

    def _regression(self, block: Block, name: str, grid: np.ndarray) -> Curve:
        resolved, posterior = self._model._resolved, self._model._posterior
        prior, units = resolved.coefficients, posterior.units
        if block.key == "beta" and isinstance(prior, GaussianPrior):
            k = block.positions[name][0]
            row = np.asarray(units.transform)[k]
            spread, factor = (
                np.diag(x) if x.ndim == 1 else np.asarray(x) for x in (prior.spread, prior.factor)
            )
            # A coefficient's prior is proper if it has no part in a flat direction.
            proper = np.linalg.norm(row - row @ spread @ factor) < 1e-8 * np.linalg.norm(row)
            if posterior.constraints is None and (proper or resolved.proper):
                mean = np.asarray(units.centre)[k] + row @ np.asarray(prior.mean)
                return _normals(grid, mean, np.array([np.sum((row @ spread) ** 2)]))
            if proper and not resolved.proper:
                return UNKNOWN
        own = block.key == "beta" or block.key in resolved.reported
        if own and not resolved.proper:
            if not isinstance(prior, GaussianPrior):
                return "the coefficients' joint prior is not known to be proper"
            return IMPROPER + " apart from the restrictions" * (posterior.constraints is not None)
        if not self._simulate:
            return SIMULATED
        sample = self._coefficients if own else self._everything
        if block.key not in sample.values or weight_problem(sample.log_weights):
            return UNKNOWN
        draws = Parameters([block], sample.values)[name]
        return np.asarray(smooth(self._fit, draws, grid, sample.log_weights))

    @cached_property
    def _coefficients(self) -> Sample:
        with serial_blas():
            return marginal_likelihood.sample_coefficients(self._model._posterior, self._run)[0]

    @cached_property
    def _everything(self) -> Sample:
        return sample_prior(self._model, self._run)._sample

    def _covariance(
        self, block: Block, name: str, grid: np.ndarray, rng: np.random.Generator
    ) -> Curve:
        """A diagonal block of an inverse Wishart matrix is inverse Wishart too."""
        from scipy import stats

        if hasattr(self._model, "_selection"):
            prior, units = self._model._selection, self._model._selection.spread
        else:
            prior, units = self._model._resolved, self._model._posterior.units.scale
        scale, spare = prior.scale * np.outer(units, units), float(prior.df) - len(units)
        if spare <= -1 or not np.diag(scale).all():
            return IMPROPER
        i, j = block.positions[name]
        if i == j:
            return np.asarray(stats.invgamma.pdf(grid, (spare + 1) / 2, scale=scale[i, i] / 2))
        pairs = stats.invwishart.rvs(spare + 2, scale[np.ix_([i, j], [i, j])], _DRAWS, rng)
        return self._entry(block, pairs, (0, 1), grid)

    def _entry(self, block: Block, matrices: np.ndarray, at: Any, grid: np.ndarray) -> Curve:
        draws = type(block)("x", positions={"x": at}).read({"x": matrices}, "x")
        return np.asarray(smooth(self._fit, draws, grid))

    def _selected(self, k: int, grid: np.ndarray, rng: np.random.Generator) -> Curve:
        """Normal given the terms that are in, since each is orthogonal to those that always are."""
        prior = self._model._selection
        j, column = divmod(int(prior.position[k]), prior.group.shape[1])
        group, parts = prior.group[j], prior.transform[j, column] ** 2 / prior.precision[j]
        if group[column] >= 0:
            slab = _normals(grid, 0, parts[group == group[column]].sum(keepdims=True))
            return np.asarray(slab * prior.a / (prior.a + prior.b))
        terms = np.bincount(group[group >= 0], parts[group >= 0])
        included = rng.random((_MIXED, len(terms))) < rng.beta(prior.a, prior.b, (_MIXED, 1))
        return _normals(grid, prior.centre[j, column], parts[group < 0].sum() + included @ terms)

    def _drifting(
        self, block: Block, name: str, grid: np.ndarray, rng: np.random.Generator
    ) -> Curve:
        """The last period's coefficients are normal given the covariance of the drift."""
        space, at = self._model._space, block.positions[name]
        if block.key != "beta":
            return self._spread(block, space.spreads[block.key], at, grid, rng)
        reach = [self._model._loadings[at[0]]]
        for _ in self._model._times:
            reach.append(reach[-1] @ self._model._transition)
        first, shocks = reach[-1] * space.state_units, np.array(reach[:-1])
        variances = np.sum((first @ space.root) ** 2, keepdims=True)
        if (drift := space.spreads.get("drift")) is not None:
            places = np.eye(len(drift.scale))[drift.place]
            loads = places.T @ (shocks.T @ shocks * drift.pattern) @ places
            used = np.flatnonzero(np.diag(loads))
            blocks = _blocks(drift, used, _MIXED, rng)
            variances = variances + np.einsum("dij,ij->d", blocks, loads[np.ix_(used, used)])
        return _normals(grid, first @ space.mean, variances)

    def _spread(
        self, block: Block, spread: Any, at: Any, grid: np.ndarray, rng: np.random.Generator
    ) -> Curve:
        from scipy import stats

        i, j = at
        if i != j:
            pairs = _blocks(spread, spread.place[[i, j]], _DRAWS, rng)
            return self._entry(block, pairs * spread.pattern[np.ix_(at, at)], (0, 1), grid)
        size = np.sum(spread.scale[spread.place[i]] ** 2) * spread.pattern[i, i]
        if spread.df is None:  # the square of a half-normal
            return np.asarray(stats.chi2.pdf(grid, 1, scale=size))
        df = spread.df - (len(spread.scale) - 1) * spread.full
        return np.asarray(stats.invgamma.pdf(grid, df / 2, scale=size / 2))


def _blocks(spread: Any, used: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Prior draws of the rows and columns `used` of a `Spread`'s block S."""
    from scipy import stats

    d, k, scale = len(spread.scale), len(used), spread.scale[used]
    if not spread.full or not k:
        squares = rng.chisquare(1 if spread.df is None else spread.df, (count, k))
        variances = scale.reshape(k) ** 2 * (squares if spread.df is None else 1 / squares)
        return np.asarray(variances[..., None] * np.eye(k))
    if spread.df is not None:
        draws = stats.invwishart.rvs(float(spread.df) - d + k, scale @ scale.T, count, rng)
        return np.reshape(draws, (count, k, k))
    # Unit vectors in d + 1 dimensions have inner products that are uniform on correlation matrices.
    roots = rng.standard_normal((count, k, d + 1))
    sds = np.linalg.norm(scale, axis=1) * np.abs(rng.standard_normal((count, k)))
    roots *= (sds / np.linalg.norm(roots, axis=2))[..., None]
    return np.asarray(roots @ roots.mT)


def _normals(grid: np.ndarray, mean: Any, variances: np.ndarray) -> np.ndarray:
    """The average of normal densities with one mean."""
    densities = np.exp(-((grid[:, None] - mean) ** 2) / (2 * variances))
    return np.asarray((densities / np.sqrt(2 * np.pi * variances)).mean(axis=1))
