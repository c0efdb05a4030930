"""One program on several devices, of this host or of all that `jax.distributed` joined."""

import math
from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsur.runtime import programs, threads

Devices = tuple[Any, ...]

MEMORY_SHARE = 0.2  # of an accelerator's, for each of the two calls in flight
_AXIS = "devices"
_SHARDED, _REPLICATED = PartitionSpec(_AXIS), PartitionSpec()


def local_devices() -> Devices:
    """This process's devices, or the one that `jax.default_device` names."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def across_hosts(devices: Devices) -> bool:
    return len({device.process_index for device in devices}) > 1


def one_cpu(devices: Devices) -> bool:
    return len(devices) == 1 and devices[0].platform == "cpu"


def accelerated(devices: Devices) -> bool:
    return device_memory(devices) is not None


def workers(devices: Devices) -> int:
    """The threads that keep the devices busy.

    A lone CPU device runs one call on each core. Elsewhere one thread copies results while another
    computes, except across hosts, which must all make their calls in the same order.
    """
    if one_cpu(devices):
        return threads.cores()
    return 1 if across_hosts(devices) else min(2, threads.cores())


def device_memory(devices: Devices) -> int | None:
    """The bytes that JAX may use on each accelerator; None for a CPU."""
    own = [device for device in devices if device.process_index == jax.process_index()]
    if own[0].platform == "cpu":
        return None
    return min((device.memory_stats() or {}).get("bytes_limit", 2**31) for device in own)


@cache
def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


def _place(tree: Any, devices: Devices, spec: PartitionSpec) -> Any:
    sharding = NamedSharding(_mesh(devices), spec)

    def place(leaf: Any) -> jax.Array:
        array = np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.asarray(leaf).dtype))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(place, tree)


def replicate(tree: Any, devices: Devices) -> Any:
    """A copy of NumPy arrays on each device."""
    if len(devices) == 1:
        return jax.device_put(tree, devices[0])
    return _place(tree, devices, _REPLICATED)


def shard(tree: Any, devices: Devices) -> Any:
    """NumPy arrays (devices, ...), with one slice for each device."""
    return tree if len(devices) == 1 else _place(tree, devices, _SHARDED)


def gather(tree: Any, devices: Devices) -> Any:
    """Sharded arrays in NumPy, whole on every host."""
    if across_hosts(devices):
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(tree, tiled=True)
    return jax.tree.map(np.asarray, tree)


def from_every_host(values: np.ndarray, devices: Devices) -> np.ndarray:
    """Each device's host's `values`, (devices, ...)."""
    return gather(shard(np.stack([values] * len(devices)), devices), devices)


def map_rows(function: Callable[..., Any], *stacked: Any) -> Any:
    """`function` of each row of the arrays, side by side on one device."""
    if len(stacked[0]) > 1:
        return jax.vmap(function)(*stacked)
    # Under `vmap` even a single row would take both sides of every branch.
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacked)))


def _on_each_device(
    function: Callable[..., Any], static: tuple[Hashable, ...], mesh: Mesh | None, *arguments: Any
) -> Any:
    count = 1 + isinstance(arguments[0], programs.Donated)
    sharded = (arguments[0].value, arguments[1]) if count == 2 else arguments[:1]

    def one(sharded: tuple[Any, ...], replicated: tuple[Any, ...]) -> Any:
        result = function(*static, *jax.tree.map(lambda leaf: leaf[0], sharded), *replicated)
        return jax.tree.map(lambda leaf: leaf[None], result)

    if mesh is None:
        return one(sharded, arguments[count:])
    # Devices never talk to each other, and the check would refuse a loop with a constant start.
    mapped = jax.shard_map(
        one, mesh=mesh, in_specs=(_SHARDED, _REPLICATED), out_specs=_SHARDED, check_vma=False
    )
    return mapped(sharded, arguments[count:])


def program_on(
    devices: Devices,
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    sharded: Any,
    *replicated: Any,
) -> Any:
    """`function(*static, a device's slice, *replicated)`, compiled. Its results are sharded.

    If the first argument is `Donated`, the second is sharded too.
    """
    mesh = _mesh(devices) if len(devices) > 1 else None
    with jax.default_device(devices[0] if mesh is None else None):
        return programs.program(_on_each_device, (function, static, mesh), sharded, *replicated)


def widest(width: int, devices: Devices, compiled: Callable[[int], Any]) -> int:
    """`width`, halved until two calls of its program take a modest share of an accelerator."""
    memory = device_memory(devices)
    while memory is not None and width > 1:
        usage = compiled(width).memory_analysis()
        room = MEMORY_SHARE * memory / (usage.temp_size_in_bytes + usage.output_size_in_bytes)
        if room >= 1:
            break
        width = max(1, int(width * 2 ** math.floor(math.log2(room))))
    return width
