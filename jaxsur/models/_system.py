"""What models with fixed coefficients share: a design, a prior, restrictions and errors."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.models._bootstrap import Bootstraps
from jaxsur.models._classical import Classical
from jaxsur.models._fixed_effects import FixedEffects
from jaxsur.models._jax import LogDensity, density_of_system
from jaxsur.models._model import Model
from jaxsur.models._run import checked_run
from jaxsur.noise import Noise, Normal, StudentT
from jaxsur.noise._base import Serial
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.errors.jacobian import Feedback
from jaxsur.posterior.errors.learned_covariance import LearnedErrors
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.errors.row_covariance import RowCovariance, among_rows
from jaxsur.posterior.priors.conjugate import ConjugatePrior
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.protocols import Errors
from jaxsur.posterior.shared_regressors import integrated_out
from jaxsur.posterior.standardise import Standardised, in_units, standardise
from jaxsur.posterior.system import Posterior
from jaxsur.posterior.target import Located
from jaxsur.priors import Prior
from jaxsur.priors._base import Resolved
from jaxsur.results.families.prior import PriorDraws, sample_prior
from jaxsur.results.fit import Fit
from jaxsur.results.summaries.parameters import Block, reported_blocks, system_blocks
from jaxsur.runtime.chains import Chains
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers import survey
from jaxsur.samplers.auto import Importance, Plan
from jaxsur.samplers.importance import (
    covariance_first,
    hybrid,
    orders,
    recursive,
)
from jaxsur.samplers.importance.hybrid_plan import HybridPlan, plan_hybrid
from jaxsur.samplers.mcmc import equationwise, gibbs, learned_equationwise, pooled_rows
from jaxsur.spec.checks import check_design
from jaxsur.spec.design import Design
from jaxsur.spec.existence import check_identified, check_nonsingular
from jaxsur.spec.lags import lag_of
from jaxsur.spec.restrictions import constrain, parse_restrictions, restriction_texts
from jaxsur.spec.size import check_system

_MOST_NAMED = 8


class System(Classical, Bootstraps, Model[Fit]):
    _methods: ClassVar[tuple[str, ...]] = (
        "auto",
        "dmc",
        "dmc-recursive",
        "gibbs",
        "nuts",
        "hybrid",
        "dmc-covariance",
    )
    _result: type[Fit] = Fit
    _takes_restrictions = True

    def _prepare(
        self, design: Design, prior: Prior, restrictions: Iterable[str] | str, noise: Noise | None
    ) -> None:
        noise = Normal() if noise is None else noise
        if not isinstance(prior, Prior):
            raise SpecificationError(
                f"prior must come from jaxsur.priors, such as priors.Adaptive(), not {prior!r}."
            )
        if not isinstance(noise, Noise):
            raise SpecificationError(
                f"noise must come from jaxsur.noise, such as noise.StudentT(), not {noise!r}."
            )
        if design.factors is not None and noise != Normal():
            raise SpecificationError(
                f"{'absorb' if design.absorbed else 'groups'} needs independent normal errors. "
                f"Leave out noise, or put the effects in formulas: C({design.factors.names[0]})."
            )
        check_system(len(design.labels), 0, 0, sum(map(len, design.terms)))
        self._design, self._prior, self._noise = design, prior, noise
        self._restrictions = restriction_texts(restrictions)
        parsed = parse_restrictions(self._restrictions, design.coefficient_names)
        with serial_blas():
            equalities = any(each.equality for each in parsed)
            check_design(design, flat=prior._relies_on_data and not equalities)
            small = design.compressed
            self._data = data = standardise(small.y, small.xs, design.free_rows, design.counts)
            limits, units = constrain(parsed, data.units) if parsed else (None, data.units)
            self._resolved = self._resolve_prior(design, data)
            if isinstance(noise, StudentT):
                self._resolved = prior._with_outliers(self._resolved, design, data)
            self._check_existence(design, data, limits)
            errors = self._errors(design, data)
        self._cautions = self._resolved.cautions
        self._posterior = Posterior(
            errors, prior._restricted(self._resolved, limits), units, limits
        )

    def _resolve_prior(self, design: Design, data: Standardised) -> Resolved:
        return self._prior._resolve(design, data)

    def _check_existence(
        self, design: Design, data: Standardised, limits: Constraints | None
    ) -> None:
        check_identified(design, data, self._resolved.flat, limits)
        if not self._resolved.scale.any():
            check_nonsingular(design, data, limits)

    def _errors(self, design: Design, data: Standardised) -> Errors:
        errors, wrap = self._noise._errors(design, data, self._resolved), self._resolved.wrap
        return errors if wrap is None else wrap(errors)

    def _posterior_on(self, rows: np.ndarray) -> Posterior:
        """The posterior from the rows in a mask, with the same prior, units and restrictions."""
        design, resolved = self._design.take(rows), self._resolved
        small = design.compressed
        data = in_units(small.y, small.xs, design.free_rows, self._data.units)
        if not (resolved.proper and resolved.scale.any()):
            self._check_existence(design, data, self._posterior.constraints)
        return self._posterior._replace(errors=self._errors(design, data))

    def _restricted_by(self, texts: Iterable[str]) -> Self:
        """The same model under more restrictions."""
        model = object.__new__(type(self))
        vars(model).update({key: vars(self)[key] for key in vars(self).keys() & {"_structure"}})
        model._prepare(self._design, self._prior, (*self._restrictions, *texts), self._noise)
        return model

    @cached_property
    def _level_effects(self) -> Any:
        """What draws the effect of each level given the parameters, if the model has levels."""
        absorbed = self._design.absorbed
        return absorbed and FixedEffects(self._design, absorbed.dummies)

    @property
    def noise(self) -> Noise:
        return self._noise

    @property
    def restrictions(self) -> tuple[str, ...]:
        return self._restrictions

    def sample_prior(self, draws: int = 10_000, *, seed: int | None = None) -> PriorDraws:
        """Draws from a proper prior, under the restrictions; their `predict` is the prior's."""
        return sample_prior(self, checked_run(draws, seed, None, None, None))

    def hybrid_plan(self) -> pd.DataFrame:
        """For each coefficient, how `method="hybrid"` treats it, and its equation's step."""
        steps = self._hybrid_steps
        how = np.select([steps.analytic, steps.poly_t], ["analytic", "poly-t"], "sampled")
        step = np.argsort(steps.order)[self._data.equations] + 1
        return pd.DataFrame({"treatment": how, "step": step}, index=list(self.coefficient_names))

    def _plan(self, method: str) -> Plan:
        posterior = self._posterior
        search = Importance(survey.notable, posterior)
        if method == "auto":
            method = self._prior._only_method or method
        if isinstance(posterior.errors, LearnedErrors):
            if method == "auto":
                return self._gibbs_plan(reason="the prior on Ω has hyperparameters")
            if method in ("hybrid", "dmc-covariance", "dmc-recursive"):
                raise SpecificationError(
                    f"method={method!r} needs a fixed prior on Ω, and priors.Adaptive() learns "
                    "it. Use method='auto', 'gibbs', 'dmc' or 'nuts', or change the prior."
                )
        if method == "hybrid":
            plan = self._hybrid()
            # This prior has no density with Ω integrated out, in which to search.
            return (
                plan
                if isinstance(posterior.prior, ConjugatePrior)
                else plan._replace(search=search)
            )
        if isinstance(posterior.prior, ConjugatePrior):
            posterior.prior.refuse()
        if method == "dmc-covariance":
            return Plan((self._covariance_first(),), importance_method=method, search=search)
        if method == "dmc-recursive":
            arguments = posterior, *self._rows_and_scale(), self._recursive_order()
            build = partial(recursive.scheme, *arguments)
            return Plan((Importance.built_by(build),), importance_method=method, search=search)
        if method == "nuts":
            return Plan(
                chains=self._nuts, chain_method="nuts", search=search, chains_from=_nuts_from
            )
        if method == "gibbs":
            return self._gibbs_plan()
        return Plan(self._importance(), search=search) if method == "dmc" else self._automatic()

    def _independent_plan(self) -> Plan:
        return self._plan(self._prior._only_method or "dmc")

    def _log_density(self) -> LogDensity:
        return density_of_system(self._posterior)

    def _automatic(self) -> Plan:
        if equationwise.applies(self._posterior):
            if reduced := integrated_out(self._posterior, most_own=equationwise.LARGE - 1):
                return self._gibbs_plan(orders.samplers(reduced))
            return self._gibbs_plan(reason="a large system, drawn equation by equation")
        if self._many_equations:
            return self._gibbs_plan(reason="the equations are as many as the rows")
        if self._noise._may_have_unit_root(self._posterior.errors):
            return self._gibbs_plan(reason="the errors may have a unit root")
        return self._gibbs_plan(self._importance())

    def _gibbs_plan(self, importance: tuple[Importance, ...] = (), reason: str = "") -> Plan:
        """A large system's modes are not searched for, since each step of that would cost K³."""
        large = sum(self._data.sizes) >= equationwise.LARGE
        search = None if large else Importance(survey.notable, self._posterior)
        # A `reason` comes from method="auto", which is free to change its mind.
        plan = Plan(
            importance,
            self._gibbs,
            reason=reason,
            search=search,
            chains_from=partial(gibbs.chains_from, errors=self._among_rows),
            weighs_modes=bool(reason),
        )
        if self._mixed is None:
            return plan
        if pooled_rows.starts_on_both_sides(self._mixed):
            return plan._replace(search=None, one_chain_warning=pooled_rows.ONE_CHAIN_WARNING)
        return plan._replace(chains_from=partial(pooled_rows.chains_from, model=self._mixed))

    def _causes_in_errors(self) -> list[str]:
        design, causes = self._design, []
        if isinstance(self._noise, Serial):
            lags = {lag[0] for terms in design.terms for lag in map(lag_of, terms) if lag}
            causes.append(
                "that a lagged response and the serial errors can trade roots, so keep one of them"
                if lags & set(design.responses)
                else "that the regressors and the serial errors can explain the same persistence"
            )
        if isinstance(self._noise, StudentT):
            causes.append("an outlying or mistyped row, which one mode fits and another discards")
        if design.observed is not None:
            causes.append("too few complete rows to settle the errors' correlations")
        return causes

    def _causes_of_modes(self) -> list[str]:
        causes = self._causes_in_errors()
        if not np.all(self._resolved.flat):
            causes.append("that the prior and the data are in conflict")
        if len(set(self._design.terms)) > 1:
            causes.append(
                "that an equation omits a regressor, so that the equations fit each other's errors"
            )
        return causes

    def _importance(self) -> tuple[Importance, ...]:
        return orders.samplers(self._posterior)

    def _gibbs(self) -> Chains:
        if learned_equationwise.applies(self._posterior):
            return learned_equationwise.chains(self._posterior, self._data)
        if equationwise.applies(self._posterior):
            return equationwise.chains(self._posterior, self._data, self._resolved.scale)
        if self._mixed is not None:
            return pooled_rows.chains(self._mixed)
        return gibbs.chains(self._posterior, self._among_rows)

    @property
    def _many_equations(self) -> bool:
        """As many as the rows, with too many coefficients for any proposal."""
        many = sum(self._data.sizes) > orders.MOST_COEFFICIENTS
        return many and self._among_rows is not None

    @cached_property
    def _mixed(self) -> pooled_rows.MixedModel | None:
        among_rows = self._among_rows if self._many_equations else None
        return pooled_rows.mixed_model(self._posterior, among_rows)

    @cached_property
    def _among_rows(self) -> RowCovariance | None:
        if self._data.n > len(self.labels):
            return None
        return among_rows(self._posterior.errors, *self._rows_and_scale())

    def _nuts(self) -> Chains:
        from jaxsur.samplers.mcmc import nuts

        return nuts.chains(self._posterior)

    def _rows_and_scale(self) -> tuple[Standardised, np.ndarray]:
        """Rows whose errors' cross-products, with the scale, are those that Ω's posterior has."""
        return self._data, self._resolved.scale

    def _recursive_order(self) -> np.ndarray:
        return np.arange(len(self.labels))

    def _in_jacobian(self) -> np.ndarray:
        """Whether det Γ depends on each coefficient."""
        return np.zeros(len(self.coefficient_names), bool)

    def _normal_errors(self, method: str) -> NormalErrors:
        errors: object = self._posterior.errors
        errors = errors.errors if isinstance(errors, Feedback) else errors
        if not isinstance(errors, NormalErrors):
            raise SpecificationError(
                f"method={method!r} needs independent normal errors and no imputed values. "
                "Use method='auto', under a prior other than priors.RecursiveConjugate."
            )
        return errors

    def _covariance_first(self) -> Importance:
        posterior = self._posterior._replace(errors=self._normal_errors("dmc-covariance"))
        if (inside := self._in_jacobian()).any():
            raise SpecificationError(
                "method='dmc-covariance' needs a triangular system, and this one has feedback "
                f"through {self.coefficient_names[inside.argmax()]}. Use method='dmc'."
            )
        if not covariance_first.applies(posterior):
            raise SpecificationError(
                "method='dmc-covariance' needs a flat or normal prior on the coefficients, and no "
                "inequalities. Use method='dmc'."
            )
        return Importance.built_by(partial(covariance_first.scheme, posterior))

    @cached_property
    def _hybrid_steps(self) -> HybridPlan:
        self._normal_errors("hybrid")
        prior, conjugate = self._posterior.prior, isinstance(self._posterior.prior, ConjugatePrior)
        if not (conjugate or (isinstance(prior, GaussianPrior) and not prior.precision.any())):
            raise SpecificationError(
                "method='hybrid' needs a flat prior on the coefficients, such as "
                f"priors.Jeffreys(), or priors.RecursiveConjugate, not {self._prior._describe()}. "
                "Use method='dmc', or change the prior."
            )
        restricted = np.zeros(len(self.coefficient_names), bool)
        for each in parse_restrictions(self._restrictions, self.coefficient_names):
            restricted |= each.weights[:-1] != 0
        # The conjugate prior is defined on the equations in the order in which they are written.
        xs = self._design.compressed.xs
        return plan_hybrid(xs, self._in_jacobian(), restricted, not conjugate)

    def _hybrid(self) -> Plan:
        small, prior = self._design.compressed, self._resolved
        arguments = self._data, small.y, small.xs, prior.df, prior.scale, self._hybrid_steps
        treatments = "; ".join(
            f"{how}: "
            + (", ".join(names) if len(names) <= _MOST_NAMED else f"{len(names)} coefficients")
            for how, names in self.hybrid_plan().groupby("treatment").groups.items()
        )
        build = partial(hybrid.scheme, self._posterior, *arguments)
        return Plan((Importance.built_by(build),), importance_method="hybrid", reason=treatments)

    def _blocks(self) -> tuple[Block, ...]:
        reported: dict[str, Mapping[str, Sequence[Any]]] = {
            **self._resolved.reported,
            **self._noise._reported(self._design),
        }
        return (*system_blocks(self._design), *reported_blocks(reported))

    def _assumptions(self) -> list[tuple[str, str]]:
        errors = [] if self._noise == Normal() else [("Errors", self._noise._describe())]
        if (absorbed := self._design.absorbed) is not None:
            errors.append(("Fixed effects", absorbed.describe()))
        return errors + super()._assumptions() + [("Given", text) for text in self._restrictions]


def _nuts_from(located: Located) -> Chains:
    from jaxsur.samplers.mcmc import nuts

    return nuts.chains_from(located)
