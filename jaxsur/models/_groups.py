"""Random effects: y_t = X_t β + Σ_f u_f[level of row t] + e_t.

Each level of each factor f has its own u_f ~ N(0, Σ_f) across the m equations, and
e_t ~ N(0, Ω / w_t). β and Ω have the user's prior, exactly as it resolves without `groups`.
Independently of them and of each other, every Σ_f = diag(sd) R diag(sd) has

    sd_j ~ half-normal with scale 2 s_j / √(mean of w),    R uniform over correlation matrices,

where s_j² = Σ_t w_t r_tj² / (n - rank X_j), for the residuals r of equation j's own weighted least
squares, without effects or restrictions. Without weights, w is 1.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.models._jax import LogDensity, density_at
from jaxsur.models._system import System
from jaxsur.noise import Noise
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.group_sums import GroupSums
from jaxsur.posterior.priors.conjugate import ConjugatePrior
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.random_effects import (
    Covariances,
    Keys,
    WithEffects,
    first_guesses,
    half_normal,
    inverse_wishart,
)
from jaxsur.posterior.standardise import in_units
from jaxsur.posterior.state_space import CovariancePrior
from jaxsur.posterior.system import Posterior
from jaxsur.priors import Prior
from jaxsur.results.families.random_effects import RandomEffects
from jaxsur.results.summaries.parameters import Block, covariance_blocks, vector_block
from jaxsur.runtime.chains import Chains
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers.auto import Importance, Plan
from jaxsur.samplers.importance import grouped
from jaxsur.samplers.mcmc import grouped as grouped_gibbs
from jaxsur.spec.design import Design
from jaxsur.spec.factors import Factors
from jaxsur.spec.group_checks import check_within, group_cautions

_SCALE = 2.0  # of the half-normal priors, in residual standard deviations
_MOST_WEIGHTED = 45  # covariance parameters for which `auto` tries importance sampling
_LARGEST_ORDER = 600  # of a component's matrix, which every independent draw factorises
_MOST_WORK = 150**3  # the sum of the orders' cubes, beyond which chains are faster
_STORED_WORK = 100**3  # the same, beyond which chains keep the effects that they draw


class Grouped(System):
    """A system that has random effects if its design has groups."""

    def _prepare(
        self, design: Design, prior: Prior, restrictions: Iterable[str] | str, noise: Noise | None
    ) -> None:
        super()._prepare(design, prior, restrictions, noise)
        if design.groups is None:
            return
        if isinstance(self._posterior.prior, ConjugatePrior):
            raise SpecificationError(
                "priors.RecursiveConjugate ties the coefficients to Ω, and cannot be combined with "
                "groups. Use priors.Normal."
            )
        with serial_blas():
            if not self._resolved.scale.any():
                check_within(design)
            self._cautions = (*self._cautions, *group_cautions(design))
        self._posterior = WithEffects.of(self._posterior, self._covariances)

    @property
    def _groups(self) -> Factors:
        assert self._design.groups is not None
        return self._design.groups

    @cached_property
    def _factor_order(self) -> tuple[int, ...]:
        """The factor with the most levels is the cheapest to eliminate first."""
        return tuple(np.argsort(np.negative(self._groups.sizes), kind="stable").tolist())

    @cached_property
    def _group_keys(self) -> Keys:
        # A saved file's variables cannot have every name that a column can.
        names = [re.sub(r"\W", "_", name) for name in self._groups.names]
        if len(set(names)) < len(names):
            names = [f"{name}_{i}" for i, name in enumerate(names)]
        return Keys(tuple((f"sd_{names[f]}", f"cov_{names[f]}") for f in self._factor_order))

    @cached_property
    def _effects_prior(self) -> CovariancePrior:
        weights = self._design.weights
        return half_normal(
            _SCALE / math.sqrt(1 if weights is None else weights.mean()), len(self.labels)
        )

    def _prior_of_effects(self, rng: np.random.Generator, draws: int) -> dict[str, np.ndarray]:
        """A Wishart matrix with m + 1 degrees of freedom has uniform correlations."""
        scales, values = np.diag(self._effects_prior.scale) * self._data.units.scale, {}
        for sd, covariance in self._group_keys.names:
            values[sd] = scales * np.abs(rng.normal(size=(draws, len(scales))))
            root = rng.normal(size=(draws, len(scales), len(scales) + 1))
            root *= (values[sd] / np.linalg.norm(root, axis=2))[..., None]
            values[covariance] = root @ root.mT
        return values

    @cached_property
    def _group_sums(self) -> GroupSums:
        return self._sums_of(self._design)

    def _sums_of(self, design: Design) -> GroupSums:
        assert design.groups is not None
        n = len(design.y)
        columns = in_units(design.y, design.xs, n, self._data.units).columns
        return GroupSums(
            [design.groups.codes[:, f] for f in self._factor_order],
            np.ascontiguousarray(columns.transpose(2, 0, 1)),
            np.ones(n) if design.weights is None else design.weights,
        )

    @cached_property
    def _level_effects(self) -> Any:
        return super()._level_effects if self._design.groups is None else self._random_effects

    @cached_property
    def _random_effects(self) -> RandomEffects:
        return RandomEffects(self._group_sums, self._factor_order, self._group_keys, self._data)

    def _obstacle(self) -> str:
        """Why the effects and the coefficients cannot both be integrated out, if they cannot."""
        errors, prior, _, limits = self._posterior
        if not (isinstance(prior, GaussianPrior) and isinstance(errors, NormalErrors)):
            return (
                "the prior is not a fixed normal or flat one, as Weak(), Normal and Jeffreys() are"
            )
        if limits is not None and len(limits.rows):
            return "the restrictions include inequalities"
        if (order := self._group_sums.orders.max(initial=0)) > _LARGEST_ORDER:
            return f"the crossed factors tie {order:,} effects together"
        return ""

    def _require_integrable(self) -> None:
        if obstacle := self._obstacle():
            raise SpecificationError(
                "With groups, independent draws, NUTS, log_density and marginal likelihoods need "
                f"the effects and the coefficients to integrate out, but {obstacle}. Use "
                "fit(method='auto') or 'gibbs', or change the model."
            )

    def _covariances(self, design: Design | None = None) -> tuple[Covariances, np.ndarray]:
        """The target, on all rows or on those of `design`, and starts for its modes."""
        self._require_integrable()
        sums = self._group_sums if design is None else self._sums_of(design)
        errors, prior, units, limits = self._posterior
        assert isinstance(errors, NormalErrors)
        assert isinstance(prior, GaussianPrior)
        total, (n, m) = len(prior.mean), (len(sums.weights), len(self.labels))
        delta = np.eye(total, total + 1) if limits is None else np.c_[limits.basis, limits.origin]
        one = np.eye(delta.shape[1])[-1]
        offset = delta - np.outer(prior.mean, one)
        white = prior.factor[:, None] * offset if prior.factor.ndim == 1 else prior.factor @ offset
        constant = prior.log_constant + m / 2 * np.log(sums.weights).sum()
        constant += (len(one) - 1 - n * m) / 2 * math.log(2 * math.pi) - n * np.log(
            units.scale
        ).sum()
        omega = inverse_wishart(self._resolved.df, self._resolved.scale)
        effects, starts = first_guesses(sums, omega, self._effects_prior)
        target = Covariances(
            sums.factors[0].classes,
            sums.components,
            omega,
            effects,
            errors.multiplier_map().reshape(-1, total + 1) @ np.vstack([delta, one]),
            delta,
            white.T @ white,
            np.float64(constant),
            units,
            self._group_keys,
        )
        return target, starts

    def _posterior_on(self, rows: np.ndarray) -> Posterior:
        posterior = super()._posterior_on(rows)
        if self._design.groups is None:
            return posterior
        design = replace(self._design.take(rows), groups=self._groups.take(rows))
        if not self._resolved.scale.any():
            check_within(design)
        return WithEffects.of(posterior, partial(self._covariances, design))

    def _plan(self, method: str) -> Plan:
        if not isinstance(posterior := self._posterior, WithEffects):
            return super()._plan(method)
        importance = (Importance.built_by(partial(grouped.scheme, posterior)),)
        if method == "gibbs":
            return Plan(chains=self._gibbs)
        if method == "auto":
            reason = self._obstacle() or self._slowness()
            return (
                Plan(chains=self._gibbs, reason=reason) if reason else Plan(importance, self._gibbs)
            )
        if method not in ("dmc", "nuts"):
            raise SpecificationError(
                f"method={method!r} cannot be combined with groups. Use method='auto', 'dmc', "
                "'gibbs' or 'nuts'."
            )
        self._require_integrable()
        return Plan(importance) if method == "dmc" else Plan(chains=self._nuts, chain_method="nuts")

    @property
    def _work(self) -> float:
        return float((self._group_sums.orders**3.0).sum())

    def _slowness(self) -> str:
        """Why chains would beat independent draws, if they would."""
        m = len(self.labels)
        if (size := (1 + len(self._groups.names)) * m * (m + 1) // 2) > _MOST_WEIGHTED:
            return f"{size} covariance parameters are too many to weight"
        if self._work > _MOST_WORK:
            return f"the crossed factors tie {self._group_sums.orders.max():,} effects together"
        return ""

    def _gibbs(self) -> Chains:
        if self._design.groups is None:
            return super()._gibbs()
        parts = self._group_sums, self._effects_prior, self._group_keys
        return grouped_gibbs.chains(self._posterior, *parts, stores=self._work > _STORED_WORK)

    def _nuts(self) -> Chains:
        if not isinstance(self._posterior, WithEffects):
            return super()._nuts()
        from jaxsur.samplers.mcmc import nuts

        return nuts.chains_from(grouped.locate(self._posterior))

    def _log_density(self) -> LogDensity:
        if not isinstance(self._posterior, WithEffects):
            return super()._log_density()
        with serial_blas():
            return density_at(grouped.locate(self._posterior))

    def _causes_of_modes(self) -> list[str]:
        causes = super()._causes_of_modes()
        if self._design.groups is None:
            return causes
        return [
            "that the levels' means and the rows within them suggest different coefficients",
            *causes,
        ]

    def _blocks(self) -> tuple[Block, ...]:
        blocks, labels = list(super()._blocks()), self.labels
        for f, name in enumerate(() if self._design.groups is None else self._groups.names):
            sd, covariance = self._group_keys.names[self._factor_order.index(f)]
            sds = vector_block(sd, "equation", [f"sd_{name}[{label}]" for label in labels])
            correlations = covariance_blocks(labels, covariance, f"corr_{name}")[1]
            blocks += [replace(sds, axes={"equation": labels}), correlations]
        return tuple(blocks)

    def _assumptions(self) -> list[tuple[str, str]]:
        lines = super()._assumptions()
        if self._design.groups is None:
            return lines
        prior = "half-normal sds, with twice the least-squares residual sd as scale"
        prior += "; uniform correlations" * (len(self.labels) > 1)
        return [
            ("Groups", f"random effects of {self._groups.describe()}"),
            ("Their prior", prior),
            *lines,
        ]
