"""What a custom prior of simultaneous equations may ask for besides the coefficients.

Everything is for one draw and uses no LAPACK, so that it is safe under `vmap` and on a GPU.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.errors import SpecificationError, _suggest
from jaxsur.posterior.standardise import Units

_SQUARINGS = 32


@dataclass(frozen=True)
class Pattern:
    """Where the coefficients lie in A = [Γ; B], as in `spec.structure.Structure`; hashable."""

    names: tuple[str, ...]
    endogenous: tuple[str, ...]
    predetermined: tuple[str, ...]
    fixed: tuple[tuple[float, ...], ...]
    variables: tuple[int, ...]
    equations: tuple[int, ...]
    # For each predetermined variable, what it is a lag of and by how much; or itself and zero.
    origins: tuple[tuple[str, int], ...]


@jax.tree_util.register_pytree_node_class
class Quantities(dict[str, Array]):
    """The coefficients by name. A multiplier is computed only if it is looked up."""

    def __init__(self, pattern: Pattern, coefficients: Any) -> None:
        super().__init__(zip(pattern.names, coefficients, strict=True))
        self._pattern = pattern

    def tree_flatten(self) -> tuple[list[Array], Pattern]:
        return [self[name] for name in self._pattern.names], self._pattern

    @classmethod
    def tree_unflatten(cls, pattern: Pattern, coefficients: Any) -> "Quantities":
        return cls(pattern, coefficients)

    def __missing__(self, name: str) -> Array:
        pattern = self._pattern
        sources = {"impact": pattern.predetermined, "long_run": self._exogenous}
        known = {
            f"{kind}[{y},{x}]": (kind, i, j)
            for kind, names in sources.items()
            for i, y in enumerate(pattern.endogenous)
            for j, x in enumerate(names)
        }
        if name in known:
            kind, i, j = known[name]
            return self._impact()[i, j] if kind == "impact" else self._long_run()[i, j]
        if name in ("spectral_radius", "stable"):
            radius = _spectral_radius(self._companion())
            return radius < 1 if name == "stable" else radius
        hint = _suggest(name, [*self, *known, "spectral_radius", "stable"])
        raise SpecificationError(
            f"The prior's log_density asks for {name!r}, which is neither a coefficient nor a "
            f"multiplier. {hint}"
        )

    @cached_property
    def _exogenous(self) -> tuple[str, ...]:
        origins = dict.fromkeys(origin for origin, _ in self._pattern.origins)
        return tuple(name for name in origins if name not in self._pattern.endogenous)

    def _matrix(self) -> Array:
        """A = [Γ; B]."""
        pattern, beta = self._pattern, jnp.stack(self.tree_flatten()[0])
        places = np.array(pattern.variables), np.array(pattern.equations)
        return jnp.asarray(pattern.fixed, beta.dtype).at[places].add(-beta)

    def _impact(self) -> Array:
        """The impact multipliers Π' = -(B Γ⁻¹)', (G, L)."""
        return -_solve(self._matrix().T)

    def _long_run(self) -> Array:
        """Π' of the steady state, in which every lag equals its variable."""
        pattern = self._pattern
        if not any(periods for _, periods in pattern.origins):
            raise _no_dynamics()
        rows = [*pattern.endogenous, *(origin for origin, _ in pattern.origins)]
        merge = np.array([[a == b for b in (*pattern.endogenous, *self._exogenous)] for a in rows])
        return -_solve(self._matrix().T @ merge.astype(float))

    def _companion(self) -> Array:
        """The companion matrix of the lagged endogenous variables."""
        endogenous, origins = self._pattern.endogenous, self._pattern.origins
        lags = {(y, p) for y, last in origins if y in endogenous for p in range(1, last + 1)}
        if not (state := sorted(lags)):
            raise _no_dynamics()
        shift = np.array([[(y, p - 1) == each for each in state] for y, p in state], float)
        rows = np.array([[(y, 1) == each for y in endogenous] for each in state], float)
        columns = np.array([[origin == each for each in state] for origin in origins], float)
        return shift + rows @ self._impact() @ columns


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Structural:
    """From δ (K,) to what a user's function receives."""

    pattern: Pattern = field(metadata={"static": True})
    units: Units

    def __call__(self, delta: Array) -> dict[str, Array]:
        return Quantities(self.pattern, self.units.beta(delta))


def _no_dynamics() -> SpecificationError:
    return SpecificationError(
        "The prior's log_density asks about dynamics, but the system has no lagged endogenous "
        "variable. Write lag(y) in a formula, or declare a column with lags={'yLag': 'y'}."
    )


def _solve(augmented: Array) -> Array:
    """A⁻¹B from [A B], by Gauss-Jordan elimination with partial pivoting."""
    size = len(augmented)
    rows = jnp.arange(size)

    def eliminate(matrix: Array, k: Array) -> tuple[Array, None]:
        chosen = jnp.argmax(jnp.where(rows >= k, jnp.abs(matrix[:, k]), -1))
        pivot = matrix[chosen] / matrix[chosen, k]
        matrix = jnp.where((rows == chosen)[:, None], matrix[k], matrix)
        return jnp.where((rows == k)[:, None], pivot, matrix - matrix[:, k, None] * pivot), None

    return lax.scan(eliminate, augmented, rows)[0][:, size:]


def _spectral_radius(matrix: Array) -> Array:
    """Gelfand's limit of |A^k|^(1/k), by repeated squaring."""
    if len(matrix) == 1:
        return jnp.abs(matrix[0, 0])

    def square(power: Array, _: None) -> tuple[Array, Array]:
        size = jnp.maximum(jnp.abs(power).max(), jnp.finfo(power.dtype).tiny ** 0.25)
        power = power / size
        return jnp.sum(power[:, :, None] * power, axis=1), jnp.log(size)

    logs = lax.scan(square, matrix, length=_SQUARINGS)[1]
    return jnp.exp(logs @ 0.5 ** jnp.arange(_SQUARINGS, dtype=matrix.dtype))
