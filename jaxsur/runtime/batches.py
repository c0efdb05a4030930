"""Run one program on many models at once, by stacking their arguments.

A lane is one piece of one data set's work: a chunk of its draws, or one of its chains. A block is a
fixed number of lanes, so neither the number of data sets nor `draws` causes a compilation on a
CPU. Each lane brings its own key and arguments, so no lane can affect another.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxsur.errors import JaxsurError
from jaxsur.runtime.devices import MEMORY_SHARE, Devices, device_memory, shard, workers
from jaxsur.runtime.driver import Run
from jaxsur.runtime.threads import Work

# What one data set can cause. Anything else is a fault of the program, and is raised.
FAILURES = (JaxsurError, np.linalg.LinAlgError)
_BLOCK_BYTES = 2**25  # about what a CPU's block takes, with its intermediate arrays

Result = TypeVar("Result")


def signature(tree: Any) -> Hashable:
    """What two sets of arguments must share for one program to serve both."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *[getattr(leaf, "shape", ()) for leaf in leaves]


def grouped(keys: Iterable[Hashable]) -> list[list[int]]:
    """The positions of equal keys, in order of first appearance."""
    groups: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys):
        groups.setdefault(key, []).append(position)
    return list(groups.values())


def stack(trees: Sequence[Any]) -> Any:
    """Trees of one `signature` as one tree, with a new first axis."""
    columns = zip(*map(jax.tree.leaves, trees), strict=True)
    return jax.tree.unflatten(jax.tree.structure(trees[0]), map(np.array, columns))


def take(stacked: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], stacked)


def breadth(run: Run) -> int:
    """How many times a CPU's work one of the devices has room for, as a power of two."""
    room = int(MEMORY_SHARE * (device_memory(run.devices) or 0) / _BLOCK_BYTES)
    return 1 << max(room, 1).bit_length() - 1


def block_width(tree: Any, wanted: int, lanes: int, run: Run) -> int:
    """A device's lanes: `wanted` on a CPU, or fewer for large arguments.

    An accelerator takes more, up to its share of all the `lanes` as a power of two.
    """
    room = max(1, 2**19 // sum(np.size(leaf) for leaf in jax.tree.leaves(tree)))
    width = min(wanted, 2 ** (room.bit_length() - 1))
    share = 1 << (-(-lanes // len(run.devices)) - 1).bit_length()
    return max(width, min(width * breadth(run), share))


def each_lane(function: Callable[..., Any], vectorise: bool, *lanes: Any) -> Any:
    """`function` of each lane: side by side, or one after another inside the program."""
    if vectorise:
        return jax.vmap(function)(*lanes)
    return lax.map(lambda lane: function(*lane), lanes)


def placed(lanes: Any, devices: Devices) -> Any:
    """Arrays (lanes, ...), with an equal share of the lanes on each device."""
    count = len(devices)
    return shard(
        jax.tree.map(lambda x: x.reshape(count, len(x) // count, *x.shape[1:]), lanes), devices
    )


def in_batches(
    function: Callable[[list[int], Work], Sequence[Result | None]],
    batches: Sequence[list[int]],
    run: Run,
) -> dict[int, Result]:
    """By position, the results of `function(batch, work)` on all workers, without the failures."""
    results: dict[int, Result] = {}
    work, waiting = Work(sum(map(len, batches)), "models", run.progress), iter(batches)

    def worker() -> None:
        while not work.stopped and (batch := next(waiting, None)):
            # The results are checked, so one data set's overflow need not trouble the caller.
            with suppress(*FAILURES), np.errstate(all="ignore"):
                found = zip(batch, function(batch, work), strict=True)
                results.update({i: result for i, result in found if result is not None})
            work.add(len(batch))

    if batches:
        threads = min(workers(run.devices), len(batches))
        work.run([worker] * threads, threads)
    return results


def check(work: Work) -> None:
    """End a worker whose caller has left."""
    if work.stopped:
        raise CancelledError


def pieces(positions: list[int], size: int) -> list[list[int]]:
    return [positions[start : start + size] for start in range(0, len(positions), size)]
