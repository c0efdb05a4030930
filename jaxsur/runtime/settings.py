"""The settings of JAX under which jaxsur traces and runs its programs, and its guard against forks.

They hold in one thread and for one block, so the user's own stay as they are.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from jaxsur.errors import ResourceError
from jaxsur.kernels._settings import kernel_settings

_first_process: int | None = None


def refuse_fork() -> None:
    """JAX's threads do not survive a fork, so a child of a process that used them would hang."""
    global _first_process
    _first_process = _first_process or os.getpid()
    if _first_process != os.getpid():
        raise ResourceError(
            "This process was forked from one that had already used jaxsur's samplers, and JAX "
            "would hang in it. Start workers with multiprocessing.get_context('spawn'), or fit "
            "all the models in one call of jaxsur.fit_many."
        )


@contextmanager
def in_precision(single: bool = False) -> Iterator[None]:
    """Trace, place and run in float32, or else in float64."""
    refuse_fork()
    with (
        kernel_settings(),
        jax.enable_x64(not single),
        jax.default_prng_impl("threefry2x32"),
        jax.legacy_prng_key("allow"),
        jax.disable_jit(False),
        jax.debug_nans(False),  # a draw without weight may hold anything
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield
