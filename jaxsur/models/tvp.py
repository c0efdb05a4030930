"""Regressions whose coefficients drift over time."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from jaxsur import noise
from jaxsur._words import counted
from jaxsur.errors import ImproperPosteriorError, SpecificationError
from jaxsur.models import _drift
from jaxsur.models._jax import LogDensity, density_of_state_space
from jaxsur.models._model import Model
from jaxsur.posterior.summed_drifts import summed
from jaxsur.priors import Jeffreys, Prior, Weak
from jaxsur.priors._drifting import Drifting
from jaxsur.results.families.drifting import DriftingFit
from jaxsur.results.storage.recipe import recorded
from jaxsur.results.summaries.parameters import Block, system_blocks
from jaxsur.runtime.chains import Chains
from jaxsur.runtime.driver import Run
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers.auto import Importance, Plan
from jaxsur.samplers.evidence import marginal_likelihood
from jaxsur.samplers.importance import drifting
from jaxsur.samplers.mcmc.interweaving import Interweaving
from jaxsur.spec import build
from jaxsur.spec.arguments import choice
from jaxsur.spec.checks import check_design
from jaxsur.spec.design import Design
from jaxsur.spec.series import periods

_FORMS = ("diagonal", "full", "scalar")
_MOST_WEIGHTED = 24  # variance parameters for which `auto` tries importance sampling
_MOST_SUMMED = 32  # the same, where most of them only split a sum


class TVP(Model[DriftingFit]):
    """y_t = X_t β_t + ε_t, with β_t = A0 θ_t + u_t and θ_t = T θ_(t-1) + η_t.

    By default each coefficient is its own random walk: β_t = θ_t. With `pooled=True` there is one
    state for each term, from which each equation's coefficient deviates; `loadings` gives any
    other A0. `transition` is T: a number, a diagonal or a matrix. `constant` lists coefficients or
    terms that neither drift nor deviate.

    The covariances of ε, η and u are set by `errors` ("full" by default), `drift` and `deviation`
    ("diagonal"): each is "diagonal", "full" or "scalar". `deviation` may also be "shared", one
    full matrix for all equations, "shared_diagonal", or "none", its default without pooling or
    loadings. `restricted=True` is Min and Zellner's (1993) form: scalar, scalar and shared.

    The prior is `priors.Weak()` or a `priors.Drifting`. Absent periods and dropped rows are
    missing observations. A model is checked when it is built and never changes afterwards.

    >>> tvp = jaxsur.TVP("consump ~ income", data, constant="Intercept")
    >>> tvp.coefficient_names
    ('consump[Intercept]', 'consump[income]')
    """

    _methods = ("auto", "dmc", "gibbs", "nuts")
    _result = DriftingFit

    @recorded
    def __init__(
        self,
        equations: Mapping[Any, str] | Sequence[str] | str,
        data: Any,
        *,
        pooled: bool = False,
        transition: Any = None,
        prior: Prior | None = None,
        constant: Iterable[str] | str = (),
        errors: str | None = None,
        drift: str | None = None,
        deviation: str | None = None,
        restricted: bool = False,
        loadings: Any = None,
        time: str | None = None,
        missing: str = "drop",
    ) -> None:
        self._prepare(
            build.from_formulas(equations, data, missing=missing, time=time, dynamic=True),
            pooled=pooled,
            transition=transition,
            prior=prior,
            constant=constant,
            errors=errors,
            drift=drift,
            deviation=deviation,
            restricted=restricted,
            loadings=loadings,
        )

    @classmethod
    @recorded
    def from_panel(
        cls,
        formula: str,
        data: Any,
        *,
        entity: str,
        time: str,
        missing: str = "drop",
        **options: Any,
    ) -> Self:
        """One equation for each entity of long data. The options are those of `TVP`."""
        design = build.from_panel(formula, data, entity=entity, time=time, missing=missing)
        model = cls.__new__(cls)
        model._prepare(design, **options)
        return model

    @classmethod
    @recorded
    def from_arrays(
        cls, y: Any, xs: Iterable[Any], *, missing: str = "drop", **options: Any
    ) -> Self:
        """From y (n, m) and m arrays (n, p_j), named y0, y1, ... and x0, x1, ...; no intercept."""
        model = cls.__new__(cls)
        model._prepare(build.from_arrays(y, xs, missing=missing), **options)
        return model

    def _prepare(
        self,
        design: Design,
        *,
        pooled: bool = False,
        transition: Any = None,
        prior: Prior | None = None,
        constant: Iterable[str] | str = (),
        errors: str | None = None,
        drift: str | None = None,
        deviation: str | None = None,
        restricted: bool = False,
        loadings: Any = None,
    ) -> None:
        prior = Weak() if prior is None else prior
        if isinstance(prior, Jeffreys):
            raise ImproperPosteriorError(
                "The likelihood stays positive as a variance of drifting coefficients goes to "
                "zero, so Jeffreys's prior gives no posterior. Use priors.Weak() or Drifting()."
            )
        if not isinstance(prior, Weak | Drifting):
            raise SpecificationError(
                f"TVP takes priors.Weak() or priors.Drifting(...), not {prior!r}."
            )
        if restricted:
            if (errors, drift, deviation) != (None, None, None):
                raise SpecificationError(
                    "restricted=True sets errors, drift and deviation. Give it or them."
                )
            errors, drift, deviation = "scalar", "scalar", "shared"
        if deviation is None:
            deviation = "diagonal" if pooled or loadings is not None else "none"
        forms = {
            "omega": choice("errors", "full" if errors is None else errors, _FORMS),
            "drift": choice("drift", "diagonal" if drift is None else drift, _FORMS),
        }
        if choice("deviation", deviation, (*_FORMS, "shared", "shared_diagonal", "none")) != "none":
            forms["deviation"] = deviation
        self._design, self._prior, self._noise = design, prior, noise.Normal()
        self._periods = periods(design)
        self._times = _drift.time_axis(design.index, self._periods)
        self._shape = shape = _drift.structure(
            design, pooled, loadings, transition, constant, forms
        )
        self._loadings, self._transition = shape.loadings, shape.transition
        self._state_names = shape.names
        explicit = prior if isinstance(prior, Drifting) else Drifting()
        with serial_blas():
            check_design(
                design, flat=explicit.covariance is None and len(shape.names) == len(shape.loadings)
            )
            self._space = _drift.state_space(design, self._periods, shape, explicit)
        self._cautions = _drift.uncentred(design, shape) if explicit.drift_df is None else ()

    def _plan(self, method: str) -> Plan:
        space = self._space
        importance: tuple[Importance, ...] = (Importance.built_by(partial(drifting.scheme, space)),)
        gibbs = partial(Chains, Interweaving(), (space,))
        large = space.dimension > _MOST_WEIGHTED
        if (sums := summed(space)) is not None:
            by_sums = Importance.built_by(partial(drifting.summed_scheme, sums))
            importance = (by_sums,) if large else (*importance, by_sums)
        if method == "dmc":
            return Plan(importance)
        search = None if large else Importance(drifting.notable, space)
        if method == "gibbs":
            return Plan(chains=gibbs, search=search)
        if method == "nuts":
            return Plan(chains=self._nuts, chain_method="nuts", search=search)
        if large and (sums is None or space.dimension > _MOST_SUMMED):
            reason = f"{space.dimension} variance parameters are too many to weight"
            return Plan(chains=gibbs, reason=reason)
        return Plan(importance, gibbs)

    def _causes_of_modes(self) -> list[str]:
        return ["that the data cannot tell drift in the coefficients from noise in the responses"]

    def _log_density(self) -> LogDensity:
        return density_of_state_space(self._space)

    def _nuts(self) -> Chains:
        from jaxsur.samplers.mcmc import numpyro_drifting, nuts

        mode = drifting.modes(self._space)[0]
        arguments = self._space, mode.centre, mode.root
        return nuts.model_chains(numpyro_drifting.model, numpyro_drifting.finish, arguments)

    def _log_evidence(
        self, mask: np.ndarray | None, run: Run
    ) -> tuple[float, float, tuple[str, ...]]:
        """The log marginal likelihood of the rows in a mask, its error and any warnings."""
        # All rows are masked too, so that both halves of a partial likelihood share programs.
        space, kept = self._space, np.zeros(self._space.y.shape)
        kept[:, self._periods if mask is None else self._periods[mask]] = 1
        space = space._replace(
            y=space.y * kept,
            z=space.z * kept[..., None],
            observed=kept if space.observed is None else kept * space.observed,
            exposure=None if space.exposure is None else space.exposure * kept[..., None],
        )
        with serial_blas():
            found = marginal_likelihood.by_importance(drifting.scheme(space), run)
        return found.value, found.mcse, (found.problem,) if found.problem else ()

    def _blocks(self) -> tuple[Block, ...]:
        beta, omega, correlations = system_blocks(self._design)
        states, coefficients = self._state_names, self.coefficient_names
        blocks = [beta, omega, correlations]
        if self._shape.forms["omega"] != "full":
            blocks[1:] = [self._variances("omega", "equation", self.labels)]
        blocks.append(self._variances("drift", "state", states))
        if "deviation" in self._space.priors:
            blocks.append(self._variances("deviation", "coefficient", coefficients))
        return (*blocks, Block("states", {"time": list(self._times), "state": states}))

    def _variances(self, key: str, axis: str, names: Sequence[str]) -> Block:
        """Names for the distinct variances of a covariance matrix."""
        form, prior = self._shape.forms[key], self._space.priors.get(key)
        terms = [term for equation in self._design.terms for term in equation]
        positions: dict[str, tuple[int, ...]] = {}
        for i in [] if prior is None else np.flatnonzero(np.diag(prior.pattern)).tolist():
            name = terms[i] if form.startswith("shared") else names[i]
            name = f"{name},{name}" if key == "omega" else name
            positions.setdefault(key if form == "scalar" else f"{key}[{name}]", (i, i))
        return Block(key, {axis: names, f"other_{axis}": names}, positions)

    def _assumptions(self) -> list[tuple[str, str]]:
        """What a printed model or fit says besides its prior."""
        shape, q = self._shape, len(self._state_names)
        motion = "random walk" if (shape.transition == np.eye(q)).all() else "given transition"
        text = f"{q} over {counted(len(self._times), 'period')}, {motion}"
        forms = "; ".join(f"{key} {form}" for key, form in shape.forms.items())
        lines = [("States", text), ("Forms", forms)]
        if shape.fixed.any():
            lines.append(("Fixed", ", ".join(np.array(self.coefficient_names)[shape.fixed])))
        return lines
