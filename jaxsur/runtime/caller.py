"""Run inside a user's own JAX program, with its precision and its keys, and change neither.

Under JAX's default, float32, a function's first call measures its rounding error against float64,
as `fit` does, and refuses a large one.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsur.errors import SamplingError, SpecificationError
from jaxsur.runtime.precision import narrow
from jaxsur.runtime.settings import in_precision


def in_float32() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float32


def call(function: Callable[..., Any], single: bool, arguments: Any, *inputs: Any) -> Any:
    """`function(arguments, *inputs)`, with the float64 `arguments` rounded if `single`."""
    with in_precision(single):
        return function(narrow(arguments) if single else arguments, *inputs)


def raw_key(key: Array) -> Array:
    """Two 32-bit words from one key of any kind."""
    try:
        return jax.random.bits(key, (2,), np.uint32)
    except (TypeError, ValueError) as error:
        raise SpecificationError(
            "key must be one JAX key, such as jax.random.key(0). For several keys, use jax.vmap."
        ) from error


@contextmanager
def measuring_float32() -> Iterator[None]:
    """Compute at once, even while the user's `jit` is tracing, and give a refusal its remedy."""
    try:
        with jax.core.eval_context():
            yield
    except SamplingError as error:
        raise SamplingError(
            "JAX is working in float32, whose rounding errors are too large for this model. Call "
            "jax.config.update('jax_enable_x64', True) first, or work inside jax.enable_x64()."
        ) from error
