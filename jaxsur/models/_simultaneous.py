"""The posterior of simultaneous equations: whether it exists, its Jacobian and its samplers."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxsur.errors import ImproperPosteriorError, SpecificationError
from jaxsur.models._prior_bias import misleading_prior, prior_shifts
from jaxsur.models._system import System
from jaxsur.models._weak_instruments import weak_instruments
from jaxsur.noise import Noise, StudentT
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.errors.jacobian import Feedback
from jaxsur.posterior.errors.reduced_form_prior import given_gamma, with_prior_rows
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.priors.invariant import InvariantPrior
from jaxsur.posterior.standardise import Standardised
from jaxsur.posterior.system import Simultaneous
from jaxsur.priors import Prior, Weak
from jaxsur.priors._base import Resolved
from jaxsur.priors._outliers import variance_shares
from jaxsur.results.checks import Check
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers import survey
from jaxsur.samplers.auto import Importance, Plan
from jaxsur.samplers.importance import simultaneous
from jaxsur.spec.arguments import choice, whole
from jaxsur.spec.design import Design
from jaxsur.spec.existence import check_identified
from jaxsur.spec.first_stage import first_stages
from jaxsur.spec.identification import complete_gamma, identify, unconfined
from jaxsur.spec.structure import Structure

_IMPORTANCE = ("mixture", "prior", *simultaneous.SINGLE)
# A bias, in standard deviations, at which 95% intervals cover 91% and 83% of the time.
_NOTABLE_BIAS, _LARGE_BIAS = 0.6, 1.0
_FALLBACK = (
    "Importance sampling did not succeed ({reason}), so these draws come from method=%r, whose "
    "chains can miss a second mode or a long ridge. Compare several seeds, or use a tighter prior "
    "or bounds."
)


class SimultaneousSystem(System):
    _structure: Structure
    _posterior: Simultaneous

    def _prepare(
        self, design: Design, prior: Prior, restrictions: Iterable[str] | str, noise: Noise | None
    ) -> None:
        super()._prepare(design, prior, restrictions, noise)
        endogenous = self._structure.variables < len(self._structure.endogenous)
        constant = np.array([term == "Intercept" for terms in design.terms for term in terms])
        with serial_blas():
            found = simultaneous.describe(self._data, endogenous, constant, self._tails.min())
            self._posterior = Simultaneous.of(self._posterior, found)
            self._first_stages = tuple(first_stages(self._structure))
            checks = list(self._instrument_check())
            # With weak instruments no expansion about the estimates can size `Weak`'s bias.
            if not (checks and isinstance(prior, Weak)):
                checks += self._prior_check()
        self._cautions = (*self._cautions, *checks)

    def _instrument_check(self) -> Iterator[Check]:
        remedy = "Report intervals, not means, and look for stronger instruments."
        if isinstance(self._prior, Weak):
            remedy = (
                "priors.Weak() is then likely to mislead, since it pulls slopes towards least "
                "squares. Use prior=priors.Adaptive()."
            )
        elif not isinstance(self._resolved.coefficients, InvariantPrior):
            remedy = "Compare with prior=priors.Adaptive(), which allows for weak instruments."
        limits = self._posterior.constraints
        return weak_instruments(
            self._design, self._structure, self._data, limits, self._first_stages, remedy
        )

    def _prior_check(self) -> Iterator[Check]:
        """Whether `Weak`, or a flat prior on the coefficients, biases the slopes."""
        prior, df, scale = self._resolved, self._resolved.df, self._resolved.scale
        if isinstance(self._prior, Weak):
            name, limit = "priors.Weak()", _NOTABLE_BIAS
        elif isinstance(prior.coefficients, GaussianPrior) and np.all(prior.flat):
            # The prior on Ω is the user's own, and counts only as far as it offsets the controls.
            name, limit = "A flat prior on the coefficients", _LARGE_BIAS
            df, scale = float(np.clip(df, 0, min(self._data.sizes))), 0 * scale
        else:
            return
        shifts = prior_shifts(self._structure, self._data, self._posterior.constraints, df, scale)
        yield from misleading_prior(name, self.coefficient_names, shifts, limit)

    @cached_property
    def _unbounded(self) -> np.ndarray:
        """Whether the restrictions let each equation's endogenous regressors' coefficients grow."""
        return unconfined(self._structure, self._data, True, self._posterior.constraints) > 0

    def _resolve_prior(self, design: Design, data: Standardised) -> Resolved:
        # A prior may be stated on the reduced form, which must therefore exist.
        delta = np.random.default_rng(0).normal(size=len(data.equations)) * np.sqrt(data.n)
        complete_gamma(self._structure, data.units.beta(delta))
        heavy_tails = isinstance(self._noise, StudentT)
        return self._prior._resolve_system(self._structure, design, data, heavy_tails)

    def _check_existence(
        self, design: Design, data: Standardised, limits: Constraints | None
    ) -> None:
        check_identified(design, data, self._resolved.flat, limits)
        structure = self._structure
        if design is self._design:
            self._identification = identify(design, structure, data, limits)
            flat = False if self._resolved.proper else self._resolved.flat
            self._tails = self._tail_orders(unconfined(structure, data, flat, limits))
        needed = structure.instruments.shape[1] + len(design.labels)
        if not self._resolved.scale.any() and data.n < needed:
            raise ImproperPosteriorError(
                f"Under an improper prior on Ω this system needs {needed} rows, one for each "
                f"equation and predetermined variable, but has {data.n}. "
                "Use prior=priors.Adaptive()."
            )

    def _tail_orders(self, directions: np.ndarray) -> np.ndarray:
        """For each equation, the order below which its coefficients' moments can exist.

        Where the instruments' coefficients vanish, the equation's own are free to grow, which
        leaves the degree of over-identification. With feedback the likelihood also ignores a
        rescaling of the equation, which only the power of |Ω| in the prior resists.
        """
        spare = self._structure.instruments.shape[1] - directions
        feedback = self._identification.feedback
        rescaled = np.where(feedback, self._resolved.df - directions, np.inf)
        # Identities bring instruments into a loop with known coefficients, which cannot vanish.
        anchored = feedback & (spare > 0) & bool(self._structure.identities)
        orders = np.where(anchored, rescaled, np.minimum(spare, rescaled))
        orders = np.where(directions > 0, orders, np.inf)
        if orders.min() > 0 or not self._resolved.coefficients.normal:
            return orders
        j = int(np.argmin(np.where(orders > 0, np.inf, spare)))
        label, remedy = self.labels[j], "Use prior=priors.Adaptive(), or bound the coefficients"
        if spare[j] <= 0:
            raise ImproperPosteriorError(
                f"Equation {label!r} is just identified, so a flat prior on its coefficients "
                f"leaves the posterior improper. {remedy}, or add an instrument."
            )
        power = len(self.labels) + 1 + directions[feedback].max()
        raise ImproperPosteriorError(
            f"Equation {label!r} feeds back on its regressors, so under this flat prior the "
            f"posterior is improper along a ridge. {remedy}, or give priors.Jeffreys a power above "
            f"{power}."
        )

    def _errors(self, design: Design, data: Standardised) -> Any:
        errors: Any
        structure = self._structure
        count, m = len(structure.endogenous), len(design.labels)

        def gamma(beta: np.ndarray) -> np.ndarray:
            return structure.spread @ structure.matrix(beta)[..., :count, :m]

        (centre, transform, scale), rows, prior = data.units, float(data.n), self._resolved
        if isinstance(invariant := prior.coefficients, InvariantPrior):
            # This scale only places the first guess of Ω, which must not count outlying rows.
            student = isinstance(self._noise, StudentT)
            shares = variance_shares(design, data) if student else np.ones(m)
            errors = self._noise._errors(design, data, prior._replace(scale=np.diag(shares)))
            log_scale = invariant.log_scale - np.log(shares).sum() / 2
            errors = given_gamma(errors, data, invariant.gamma, prior.df, log_scale)
            rows += prior.df
        else:
            errors = super()._errors(design, data)
        if not self._identification.feedback.any() and np.isclose(
            abs(np.linalg.det(gamma(centre))), 1
        ):
            return errors
        slopes = np.moveaxis(gamma(np.eye(len(centre))) - gamma(0 * centre), 0, -1) @ transform
        # Scaled by the primary variables' reduced-form errors, Γ is near an orthogonal matrix.
        y, x = structure.weighted[:, list(structure.primary)], structure.instruments
        unexplained = y - x @ (x.T @ y)
        root = np.linalg.qr(np.vstack([unexplained, 1e-9 * y]), mode="r") / np.sqrt(self._data.n)
        return Feedback(
            errors,
            root @ gamma(centre) / scale,
            np.tensordot(root, slopes, 1) / scale[:, None],
            np.float64(rows),
            np.log(scale).sum() - np.linalg.slogdet(root)[1],
        )

    def _in_jacobian(self) -> np.ndarray:
        """Whether det Γ depends on each coefficient, as it does if it does at a generic point."""
        result, structure = super()._in_jacobian(), self._structure
        if isinstance(self._posterior.errors, Feedback):
            count, point = len(structure.endogenous), np.random.default_rng(0).random(len(result))
            inverse = np.abs(np.linalg.inv(structure.matrix(point + 0.5)[:count]))
            inside = np.flatnonzero(structure.variables < count)
            cofactors = inverse[structure.equations[inside], structure.variables[inside]]
            result[inside] = cofactors > 1e-13 * inverse.max()
        return result

    def _rows_and_scale(self) -> tuple[Standardised, np.ndarray]:
        if isinstance(prior := self._resolved.coefficients, InvariantPrior):
            return with_prior_rows(self._data, prior.gamma), 0 * self._resolved.scale
        return super()._rows_and_scale()

    def _recursive_order(self) -> np.ndarray:
        # An equation drawn before those of its regressors would be drawn by least squares.
        return np.argsort(self._identification.causes, kind="stable")

    def _plan(self, method: str, importance: str | None = None, stages: int | None = None) -> Plan:
        if importance is not None or stages is not None:
            if method not in ("auto", "dmc"):
                raise SpecificationError(
                    f"importance and stages belong to method='dmc', not {method!r}. "
                    "Leave them out, or change the method."
                )
            return self._named_importance("mixture" if importance is None else importance, stages)
        if method in ("gibbs", "dmc-recursive") and isinstance(self._posterior.errors, Feedback):
            raise SpecificationError(
                f"method={method!r} needs a triangular system, and this one has feedback. "
                "Use method='auto'."
            )
        return super()._plan(method)

    def _automatic(self) -> Plan:
        method = "nuts" if isinstance(self._posterior.errors, Feedback) else "gibbs"
        return self._plan(method)._replace(
            importance=self._importance(), fallback_warning=_FALLBACK % method
        )

    def _causes_of_modes(self) -> list[str]:
        instruments = "that the instruments are weak, or that some are invalid and so disagree"
        return [instruments, *self._causes_in_errors()]

    def _importance(self) -> tuple[Importance, ...]:
        return (Importance.built_by(partial(simultaneous.adaptive, self._posterior)),)

    def _named_importance(self, name: str, stages: int | None) -> Plan:
        choice("importance", name, _IMPORTANCE)
        stages = None if stages is None else whole("stages", stages, 1)
        if name == "mixture":
            build = partial(simultaneous.adaptive, self._posterior, stages)
        elif name == "prior":
            if stages not in (None, 1):
                raise SpecificationError(
                    "importance='prior' is never recalibrated, so it has one stage. "
                    "Leave out stages."
                )
            build = partial(simultaneous.from_prior, self._posterior)
        else:
            df = simultaneous.SINGLE[name]
            build = partial(simultaneous.single, self._posterior, df, stages or 2)
        too_light = simultaneous.SINGLE.get(name, 0) >= 2 * self._tails.min() > 0
        warning = (
            f"The posterior has heavier tails than importance={name!r} can cover, so the Monte "
            "Carlo errors may be too small. Use importance='mixture'."
        )
        return Plan(
            (Importance.built_by(build),),
            warnings=(warning,) if too_light else (),
            search=Importance(survey.notable, self._posterior) if name != "prior" else None,
        )
