"""A prior that the user writes as a function."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from jaxsur.errors import JaxsurError, SpecificationError, _suggest
from jaxsur.posterior.priors.custom import Coefficients, CustomPrior, Density
from jaxsur.posterior.priors.multipliers import Pattern, Structural
from jaxsur.posterior.priors.normal_approximation import approximate
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors._base import Prior, Resolved
from jaxsur.priors._covariance import COVARIANCE_CHECKS, describe_covariance, resolve_covariance
from jaxsur.priors._values import Values, freeze, freeze_fields, over_coefficients
from jaxsur.runtime.programs import call
from jaxsur.runtime.settings import in_precision
from jaxsur.runtime.threads import serial_blas
from jaxsur.spec.design import Design
from jaxsur.spec.simultaneous import LAG_TERM
from jaxsur.spec.structure import Structure


@dataclass(frozen=True)
class Custom(Prior):
    """Any log density of the coefficients, in the data's units.

    `log_density` takes a dict from coefficient names to scalars, uses `jax.numpy`, and returns a
    scalar, which is -inf outside the support. `proper=True` promises that the density integrates
    to one; otherwise the data must identify every coefficient. `start` is a point of the support,
    needed only if that is too small to find; unnamed coefficients start at least squares.

    Under `SEM` the dict also answers to "impact[y,x]", "long_run[y,x]", "spectral_radius" and
    "stable", for endogenous y and predetermined x.

    Ω has Jeffreys's prior, or an inverse Wishart if `df` or `scale` is given.

    >>> laplace = jaxsur.priors.Custom(lambda b: -jnp.abs(b["demand[income]"]) / 0.5)
    >>> float(laplace.log_density({"demand[income]": 1.0}))
    -2.0
    """

    log_density: Callable[[dict[str, Array]], Any]
    _: KW_ONLY
    proper: bool = False
    start: Values | None = None
    df: float | None = None
    scale: Values | None = None

    def __post_init__(self) -> None:
        if not callable(self.log_density):
            raise SpecificationError(
                "log_density must be a function of a dict of coefficients, "
                f"not {self.log_density!r}."
            )
        if not isinstance(self.proper, bool | np.bool_):
            raise SpecificationError(f"proper must be True or False, not {self.proper!r}.")
        freeze_fields(self, proper=lambda _, value: bool(value), start=freeze, **COVARIANCE_CHECKS)

    @cached_property
    def _function(self) -> Callable[[dict[str, Array]], Any]:
        """Programs are cached by this object, so a new prior sees the current globals."""
        return partial(self.log_density)

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        return self._resolve_over(Coefficients(design.coefficient_names, data.units), design, data)

    def _resolve_system(
        self, structure: Structure, design: Design, data: Standardised, heavy_tails: bool
    ) -> Resolved:
        origins = []
        for name in structure.predetermined:
            lag = LAG_TERM.fullmatch(name)
            origins.append(
                structure.lags.get(name, (lag[1], int(lag[2] or 1)) if lag else (name, 0))
            )
        pattern = Pattern(
            design.coefficient_names,
            structure.endogenous,
            structure.predetermined,
            tuple(map(tuple, structure.fixed.tolist())),
            tuple(structure.variables.tolist()),
            tuple(structure.equations.tolist()),
            tuple(origins),
        )
        return self._resolve_over(Structural(pattern, data.units), design, data)

    def _resolve_over(
        self, parameters: Callable[[Array], dict[str, Array]], design: Design, data: Standardised
    ) -> Resolved:
        """As `_resolve`, where the pytree `parameters` maps δ to the function's argument."""
        flat = 0 if self.proper else max(data.sizes)
        df, scale, cautions = resolve_covariance(self.df, self.scale, design, data, flat)
        centre, transform = np.asarray(data.units.centre), np.asarray(data.units.transform)
        density = Density(self._function, parameters, np.linalg.slogdet(transform)[1])
        smooth = _check_traces(density, len(centre))

        def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = call(_evaluate, (smooth,), density, points)
            if (bad := np.flatnonzero(~(values < np.inf))).size:
                first = bad[np.argmin(np.linalg.norm(points[bad], axis=1))]
                pairs = zip(design.coefficient_names, data.units.beta(points[first]), strict=True)
                where = [f"{name} = {value:.4g}" for name, value in pairs]
                raise SpecificationError(
                    f"The prior's log_density is {values[first]} at {', '.join(where[:12])}"
                    f"{', ...' if len(where) > 12 else ''}. Outside its support it must be -inf: "
                    "write jnp.where(inside, value, -jnp.inf)."
                )
            return values, gradients

        guesses = [np.zeros(len(centre))]
        if self.start is not None:
            guesses.append(over_coefficients("start", self.start, design, centre))
        bases = [columns[:p] for columns, p in zip(data.columns, data.sizes, strict=True)]
        information = block_diag(*(basis @ basis.T for basis in bases))
        starts = np.linalg.solve(transform, (guesses - centre).T).T
        with serial_blas():
            found = approximate(evaluate, information, starts)
        if found is None:
            raise SpecificationError(
                "The prior's log_density is -inf at every point tried. Give a point inside its "
                "support as start={name: value}, or write linear bounds as restrictions."
            )
        prior = CustomPrior._make((density, *found))
        return Resolved(prior, df, scale, self.proper, flat=not self.proper, cautions=cautions)

    def _describe(self) -> str:
        name = getattr(self.log_density, "__name__", type(self.log_density).__name__)
        kind = "proper" if self.proper else "taken as improper"
        return f"Custom({name}, {kind}), {describe_covariance(self.df, self.scale)}"


def _check_traces(density: Density, size: int) -> bool:
    """Refuse a function that JAX cannot trace to a scalar. Return whether it has a gradient."""
    with in_precision():
        point = jax.ShapeDtypeStruct((size,), np.float64)
        arguments = jax.eval_shape(lambda f, delta: f(delta), density.parameters, point)
        try:
            result = jax.eval_shape(density.function, arguments)
            scalar = getattr(result, "shape", None) == () and result.dtype.kind in "iuf"
            if scalar:
                points = jax.ShapeDtypeStruct((2, size), np.float64)
                jax.eval_shape(partial(_evaluate, False), density, points)
        except JaxsurError:
            raise
        except KeyError as error:
            raise SpecificationError(
                f"The prior's log_density asks for {error}, which is not a parameter. "
                f"{_suggest(error.args[0] if error.args else '', arguments)}"
            ) from error
        except Exception as error:
            cause = next(iter(str(error).splitlines()), "").rstrip(".")
            raise SpecificationError(
                f"JAX cannot trace the prior's log_density ({type(error).__name__}: {cause}). "
                "It takes one dict of coefficients. Use jax.numpy in place of math, NumPy and "
                "SciPy, and jnp.where in place of `if`."
            ) from error
        if not scalar:
            raise SpecificationError(
                f"The prior's log_density must return one real number, not {result}. Sum the "
                "terms, and write a condition as jnp.where(condition, 0.0, -jnp.inf)."
            )
        try:
            jax.eval_shape(partial(_evaluate, True), density, points)
        except (NotImplementedError, TypeError, ValueError):
            return False
        return True


def _evaluate(smooth: bool, density: Density, points: Array) -> tuple[Array, Array]:
    if smooth:
        return jax.vmap(jax.value_and_grad(density))(points)
    return jax.vmap(density)(points), points * np.nan
