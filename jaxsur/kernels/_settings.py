"""The settings of JAX that the kernels rely on, whatever the user's are."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def kernel_settings() -> Iterator[None]:
    """A context or a decorator. A GPU would else multiply float32 with ten bits of mantissa."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
