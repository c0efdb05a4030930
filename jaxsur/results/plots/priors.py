"""Marginal densities of the prior, to draw beside the posterior's."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxsur.errors import JaxsurError
from jaxsur.posterior.errors import wishart_hyperprior
from jaxsur.posterior.errors.learned_covariance import LearnedErrors
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.results.draws import Draws
from jaxsur.results.families.prior import sample_prior
from jaxsur.results.summaries.marginals import Marginals
from jaxsur.results.summaries.parameters import Block, Parameters, scalar_block
from jaxsur.runtime.driver import Run
from jaxsur.runtime.health import weight_problem
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers.evidence import marginal_likelihood

DRAWS = 20_000  # for a kernel estimate
COMPONENTS = 2000  # of a scale mixture of normals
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
    """The prior's marginal densities. A family with a prior of its own overrides `_marginal`.

    `simulate` allows the samplers that must first be compiled.
    """

    def __init__(self, fit: Any, simulate: bool) -> None:
        self._fit, self._model, self._simulate = fit, fit._model, simulate
        self._run = Run(DRAWS, int(fit.seed))

    def curve(self, name: str, grid: np.ndarray) -> Curve:
        """Its area is the probability that the parameter is not exactly zero."""
        block = self._fit._parameters._owners[name]
        rng = np.random.default_rng([_STREAM, self._run.seed])
        try:
            return self._marginal(block, name, grid, rng)
        except JaxsurError:
            return UNKNOWN

    def _marginal(
        self, block: Block, name: str, grid: np.ndarray, rng: np.random.Generator
    ) -> Curve:
        if block.key == "omega" and self._model._resolved.rescale is None:
            prior, units = self._model._resolved, self._model._posterior.units.scale
            if isinstance(self._model._posterior.errors, LearnedErrors):
                return self._learned_wishart(units, block, name, grid, rng)
            return self._inverse_wishart(prior, units, block, name, grid, rng)
        resolved, posterior = self._model._resolved, self._model._posterior
        if self._fit._design.groups is not None and any(
            block.key in pair for pair in self._model._group_keys.names
        ):
            return self._of_random_effects(block.positions[name], grid)
        prior, units = resolved.coefficients, posterior.units
        if block.key == "beta" and isinstance(prior, GaussianPrior):
            k = block.positions[name][0]
            row = np.asarray(units.transform)[k]
            root, factor = (
                np.diag(x) if x.ndim == 1 else np.asarray(x) for x in (prior.root, prior.factor)
            )
            # A coefficient's prior is proper if it has no part in a flat direction.
            proper = np.linalg.norm(row - row @ root @ factor) < 1e-8 * np.linalg.norm(row)
            if posterior.constraints is None and (proper or resolved.proper):
                mean = np.asarray(units.centre)[k] + row @ np.asarray(prior.mean)
                return normal_mixture(grid, mean, np.array([np.sum((row @ root) ** 2)]))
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

    def _of_random_effects(self, position: tuple[int, ...], grid: np.ndarray) -> Curve:
        """An sd is half-normal, and an entry of a uniform correlation matrix is a beta variate."""
        from scipy import stats

        scales = np.diag(self._model._effects_prior.scale) * self._model._posterior.units.scale
        if len(position) == 1:
            return np.asarray(stats.halfnorm.pdf(grid, 0, scales[position]))
        return np.asarray(stats.beta.pdf(grid, len(scales) / 2, len(scales) / 2, -1, 2))

    @cached_property
    def _coefficients(self) -> Sample:
        with serial_blas():
            return marginal_likelihood.sample_coefficients(self._model._posterior, self._run)[0]

    @cached_property
    def _everything(self) -> Sample:
        return sample_prior(self._model, self._run)._sample

    def _inverse_wishart(
        self,
        prior: Any,
        units: np.ndarray,
        block: Block,
        name: str,
        grid: np.ndarray,
        rng: np.random.Generator,
    ) -> Curve:
        """If Ω (m, m) ~ IW(df, S), a diagonal block of k rows is IW(df - m + k, S's own block)."""
        from scipy import stats

        scale, spare = prior.scale * np.outer(units, units), float(prior.df) - len(units)
        if spare <= -1 or not np.diag(scale).all():
            return IMPROPER
        i, j = block.positions[name]
        if i == j:
            return np.asarray(stats.invgamma.pdf(grid, (spare + 1) / 2, scale=scale[i, i] / 2))
        pairs = stats.invwishart.rvs(spare + 2, scale[np.ix_([i, j], [i, j])], DRAWS, rng)
        return self._entry(block, pairs, (0, 1), grid)

    def _learned_wishart(
        self, units: np.ndarray, block: Block, name: str, grid: np.ndarray, rng: np.random.Generator
    ) -> Curve:
        """Ω_ii = D_ii² k / χ²(k + 2) is a mixture of log-normals. The rest are simulated."""
        from scipy import stats

        i, j = block.positions[name]
        if i == j:
            k = np.exp(rng.uniform(0, wishart_hyperprior.LOG_MOST_ROWS, COMPONENTS))
            centres = units[i] ** 2 * k / rng.chisquare(k + 2)
            width = 2 * wishart_hyperprior.LOG_SD
            return np.asarray(stats.lognorm.pdf(grid[:, None], width, 0, centres).mean(1))
        pairs = wishart_hyperprior.prior_draws(rng, DRAWS, len(units), 2)
        return self._entry(block, pairs * np.outer(units[[i, j]], units[[i, j]]), (0, 1), grid)

    def _entry(self, block: Block, matrices: np.ndarray, at: Any, grid: np.ndarray) -> Curve:
        draws = type(block)("x", positions={"x": at}).read({"x": matrices}, "x")
        return np.asarray(smooth(self._fit, draws, grid))


def normal_mixture(grid: np.ndarray, mean: Any, variances: np.ndarray) -> np.ndarray:
    """The average of the densities N(mean, v) over the `variances` v."""
    densities = np.exp(-((grid[:, None] - mean) ** 2) / (2 * variances))
    return np.asarray((densities / np.sqrt(2 * np.pi * variances)).mean(axis=1))
