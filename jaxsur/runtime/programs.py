"""Programs: functions compiled once for each shape of their arguments."""

import gc
import threading
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax

from jaxsur._cache import despite_cache_faults
from jaxsur.runtime.memory import share_of_mappings
from jaxsur.runtime.settings import in_precision

# On a CPU, use whole AVX-512 registers, and keep a program on one thread: the workers fill the
# cores better than XLA's own splitting does. Other processors ignore these options.
_COMPILER_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_MOST_PROGRAMS = 256
# A program maps hundreds of pieces of memory, and XLA crashes if the system refuses it one.
_MOST_MAPPINGS = 0.7  # of the limit
_compiling = threading.Lock()
_kept: dict[Hashable, Any] = {}  # in the order of their last use


class Donated(NamedTuple):
    """An argument whose memory the program may reuse for its results."""

    value: Any


def program(function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any) -> Any:
    """`function(*static, *arguments)` compiled for the shapes of the arguments, once a process."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(map(_type, leaves))
    setting = jax.default_device.value, jax.enable_x64.value
    with in_precision(not jax.enable_x64.value), _compiling:
        return _compile(function, static, structure, types, setting)


def _type(leaf: Any) -> jax.ShapeDtypeStruct:
    kind, sharding = jax.typeof(leaf), getattr(leaf, "sharding", None)
    if not isinstance(sharding, jax.sharding.NamedSharding):
        sharding = None
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding)


def _compile(*signature: Any) -> Any:
    if (compiled := _kept.pop(signature, None)) is None:
        _make_room()
        compiled = _compile_anew(*signature)
    _kept[signature] = compiled
    return compiled


def _make_room() -> None:
    """If need be, forget the quarter of the programs that have gone unused for longest."""
    if len(_kept) >= _MOST_PROGRAMS or share_of_mappings() > _MOST_MAPPINGS:
        for signature in list(_kept)[: len(_kept) // 4]:
            del _kept[signature]
        gc.collect()


def _compile_anew(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    structure: Any,
    types: tuple[Any, ...],
    setting: Hashable,
) -> Any:
    arguments = jax.tree.unflatten(structure, types)
    donated = [i for i, each in enumerate(arguments) if isinstance(each, Donated)]
    jitted = jax.jit(
        partial(function, *static), donate_argnums=donated, compiler_options=_COMPILER_OPTIONS
    )
    return despite_cache_faults(jitted.lower(*arguments).compile)


def call(function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any) -> Any:
    """Run a `program` once, in float64, and return NumPy arrays."""
    with in_precision():
        return jax.device_get(program(function, static, *arguments)(*arguments))
