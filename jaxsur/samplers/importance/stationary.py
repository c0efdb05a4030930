"""Any importance sampler of a vector autoregression, with no weight on its explosive draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsur.kernels._stability import is_stable
from jaxsur.runtime.chunks import ChunkKernel
from jaxsur.samplers.auto import Importance
from jaxsur.samplers.importance.calibration import Scheme


@dataclass(frozen=True)
class _Kernel:
    """Each equation's coefficients must begin with an intercept, and go on lag by lag."""

    kernel: ChunkKernel
    lags: int

    def __call__(self, key: Array, arguments: Any, size: int) -> dict[str, Array]:
        values = self.kernel(key, arguments, size)
        sds = jnp.sqrt(jnp.einsum("iid->id", values["omega"]))
        m = len(sds)
        slopes = values["beta"].reshape(m, -1, size)[:, 1 : 1 + self.lags * m]
        # In the errors' units, so that the test's threshold means the same for every series.
        matrices = slopes.reshape(m, self.lags, m, size).swapaxes(0, 1) * sds / sds[:, None]
        stable = is_stable(matrices)
        return values | {"log_weight": jnp.where(stable, values["log_weight"], -jnp.inf)}


@dataclass(frozen=True)
class _Schemes:
    schemes: Callable[[Sequence[Any]], Sequence[Scheme | None]]
    lags: int

    def __call__(self, posteriors: Sequence[Any]) -> list[Scheme | None]:
        return [each and self._truncated(each) for each in self.schemes(posteriors)]

    def _truncated(self, scheme: Scheme) -> Scheme:
        """The proposal is fitted to the whole posterior, of which few draws may be stationary."""
        return scheme._replace(
            kernel=_Kernel(scheme.kernel, self.lags),
            pilot_kernel=scheme.pilot_kernel or scheme.kernel,
            pad=None,
        )


def truncated(importance: Importance, lags: int) -> Importance:
    return importance._replace(schemes=_Schemes(importance.schemes, lags))
