"""Programs: functions compiled once for each shape of their arguments."""

import threading
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax

# On a CPU, use whole AVX-512 registers, and keep a program on one thread: the workers fill the
# cores better than XLA's own splitting does. Other processors ignore these options.
_COMPILER_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_compiling = threading.Lock()


def program(function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any) -> Any:
    """`function(*static, *arguments)` compiled for the shapes of the arguments, once a process."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(map(_type, leaves))
    setting = jax.default_device.value, jax.enable_x64.value
    with _compiling:
        return _compile(function, static, structure, types, setting)


def _type(leaf: Any) -> jax.ShapeDtypeStruct:
    kind, sharding = jax.typeof(leaf), getattr(leaf, "sharding", None)
    if not isinstance(sharding, jax.sharding.NamedSharding):
        sharding = None
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding)


@lru_cache(maxsize=256)
def _compile(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    structure: Any,
    types: tuple[Any, ...],
    setting: Hashable,
) -> Any:
    jitted = jax.jit(partial(function, *static), compiler_options=_COMPILER_OPTIONS)
    return jitted.lower(*jax.tree.unflatten(structure, types)).compile()


def call(function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any) -> Any:
    """Run a `program` once, in float64, and return NumPy arrays."""
    with jax.enable_x64(True):
        return jax.device_get(program(function, static, *arguments)(*arguments))
