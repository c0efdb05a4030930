"""Simultaneous equations and instrumental variables."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsur.errors import ImproperPosteriorError, SpecificationError
from jaxsur.models._companions import Companions
from jaxsur.models._hybrid import Hybrid
from jaxsur.models._importance import Importance
from jaxsur.noise import Noise
from jaxsur.noise._base import Serial
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.errors.jacobian import Feedback
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors import Prior, RecursiveConjugate, Weak
from jaxsur.results.families.structural import StructuralFit
from jaxsur.results.storage.recipe import recorded
from jaxsur.runtime.driver import Run
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.importance import recursive
from jaxsur.spec.arguments import choice
from jaxsur.spec.design import Design
from jaxsur.spec.existence import check_identified
from jaxsur.spec.identification import identify, unconfined
from jaxsur.spec.simultaneous import from_equations


class SEM(Companions, Hybrid, Importance):
    """Equations that determine several variables together, analysed with full information.

    The left-hand sides of `equations` and `identities` are endogenous, as is what `endogenous`
    lists. `y ~ x + [w ~ z1 + z2]`, or `instruments`, completes the system with reduced-form
    equations on all predetermined variables. `lags` names columns that hold lags of endogenous
    variables, as in `{"gnpLag": "gnp"}`; `lag(gnp)` in a formula needs no entry. The prior
    defaults to `priors.Weak()`. The other arguments are those of `SUR`.
    """

    _result = StructuralFit

    @recorded
    def __init__(
        self,
        equations: Mapping[Any, str] | Sequence[str] | str,
        data: Any,
        *,
        identities: Iterable[str] | str = (),
        endogenous: Iterable[str] | str = (),
        instruments: Iterable[str] | str = (),
        lags: Mapping[str, Any] | None = None,
        prior: Prior | None = None,
        restrictions: Iterable[str] | str = (),
        noise: Noise | None = None,
        missing: str = "drop",
        weights: Any = None,
        time: str | None = None,
    ) -> None:
        choice("missing", missing, ("drop",))
        if isinstance(noise, Serial):  # reduced forms and their predictions assume independent rows
            raise SpecificationError(
                f"SEM does not take {type(noise).__name__} errors. Add lags of the endogenous "
                "variables to the equations instead."
            )
        design, self._structure = from_equations(
            equations,
            data,
            identities=identities,
            endogenous=endogenous,
            instruments=instruments,
            lags=lags,
            weights=weights,
            time=time,
        )
        self._prepare(design, Weak() if prior is None else prior, restrictions, noise)

    @property
    def endogenous(self) -> tuple[str, ...]:
        return self._structure.endogenous

    @property
    def predetermined(self) -> tuple[str, ...]:
        """The exogenous variables and the lags."""
        return self._structure.predetermined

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
                f"equation and predetermined variable, but has {data.n}. Use prior=priors.Weak()."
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
        label, remedy = self.labels[j], "Use prior=priors.Weak(), or bound the coefficients"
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
        errors, structure = super()._errors(design, data), self._structure
        count, m = len(structure.endogenous), len(design.labels)

        def gamma(beta: np.ndarray) -> np.ndarray:
            return structure.spread @ structure.matrix(beta)[..., :count, :m]

        centre, transform, scale = data.units
        if not self._identification.feedback.any() and np.isclose(
            abs(np.linalg.det(gamma(centre))), 1
        ):
            return errors
        slopes = np.moveaxis(gamma(np.eye(len(centre))) - gamma(0 * centre), 0, -1) @ transform
        # Scaled by the primary variables' reduced-form errors, Γ is near an orthogonal matrix.
        y, x = structure.weighted[:, list(structure.primary)], structure.instruments
        unexplained = y - x @ (x.T @ y)
        root = np.linalg.qr(np.vstack([unexplained, 1e-9 * y]), mode="r") / np.sqrt(
            len(self._design.y)
        )
        return Feedback(
            errors,
            root @ gamma(centre) / scale,
            np.tensordot(root, slopes, 1) / scale[:, None],
            np.float64(data.n),
            np.log(scale).sum() - np.linalg.slogdet(root)[1],
        )

    def _sample(self, method: str, run: Run) -> Sample:
        if method in ("gibbs", "dmc-recursive") and isinstance(self._posterior.errors, Feedback):
            raise SpecificationError(
                f"method={method!r} needs a triangular system, and this one has feedback. "
                "Use method='auto'."
            )
        if method == "dmc-recursive" and not isinstance(self._prior, RecursiveConjugate):
            # An equation drawn before those of its regressors would be drawn by least squares.
            order = np.argsort(self._identification.causes, kind="stable")
            return recursive.sample(self._posterior, self._data, self._resolved.scale, run, order)
        return super()._sample(method, run)

    def _assumptions(self) -> list[tuple[str, str]]:
        return [("Identity", text) for text in self._structure.identities] + super()._assumptions()

    def __repr__(self) -> str:
        structure, (degrees, endogenous, feedback, _) = self._structure, self._identification
        lines = [
            super().__repr__(),
            f"Endogenous: {', '.join(self.endogenous)}",
            f"Predetermined: {', '.join(self.predetermined)}",
            f"Identification ({'with feedback' if feedback.any() else 'triangular'}):",
        ]
        for label, degree, count in zip(self.labels, degrees, endogenous, strict=True):
            status = f"over-identified by {degree}" if degree > 0 else "just identified"
            if degree < 0:
                status = "identified by restrictions across equations"
            if not count:
                status = (
                    "reduced form" if label in structure.completed else "no endogenous regressor"
                )
            lines.append(f"  {label}: {status}")
        return "\n".join(lines)
