"""Turn a kernel into draws: chunks of independent draws, or Markov chains, on every core.

Programs have a fixed shape, so the number of draws never causes a compilation. Every key follows
from the seed and a chunk's or a sweep's number, so the threads' timing never changes a draw.
"""

import itertools
import math
import threading
import time
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._elementary import fold_in, split
from jaxsur.samplers.runtime import Work, cores, program, require_memory
from jaxsur.samplers.sample import Sample

DEFAULT_CHAINS = 4
DEFAULT_WARMUP = 500
_CHUNK_VALUES = 2**16  # one array of this many float64 fills half a core's second-level cache
_SEGMENT_VALUES = 2**17
_SEGMENT_SECONDS = 0.1


@dataclass(frozen=True)
class Run:
    """What the user asked `fit` for."""

    draws: int
    seed: int
    chains: int | None = None
    warmup: int | None = None
    progress: bool | None = None

    def key(self, *stream: int) -> np.ndarray:
        """A raw key. Stream () makes the draws that are kept; pilot runs take others."""
        return np.random.SeedSequence(self.seed, spawn_key=stream).generate_state(2)


def chunk_size(values_per_draw: int) -> int:
    """The draws in a chunk whose largest array has so many values for each draw."""
    return 2 ** int(np.clip(round(math.log2(_CHUNK_VALUES / max(values_per_draw, 1))), 4, 13))


class _Store:
    """Arrays (..., draws) that threads fill; the first result to arrive gives their shapes."""

    def __init__(self, draws: int) -> None:
        self.draws = draws
        self.arrays: dict[str, np.ndarray] = {}
        self._lock = threading.Lock()

    def write(self, start: int, parts: Mapping[str, np.ndarray]) -> None:
        with self._lock:
            if not self.arrays:
                # Two more values a draw: the weights, and their working copy.
                size = sum(part[..., :1].nbytes for part in parts.values()) + 16
                require_memory(self.draws, size)
                self.arrays = {
                    name: np.empty((*part.shape[:-1], self.draws), part.dtype)
                    for name, part in parts.items()
                }
        for name, part in parts.items():
            self.arrays[name][..., start : start + part.shape[-1]] = part


def _draws_first(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.moveaxis(array, -1, 0) for name, array in arrays.items()}


# (key, arguments, size) -> arrays whose last axis has `size` draws; "log_weight" is one of them.
ChunkKernel = Callable[[Array, Any, int], dict[str, Array]]


def _chunk(
    kernel: ChunkKernel, size: int, key: Array, index: Array, arguments: Any
) -> dict[str, Array]:
    return kernel(fold_in(key, index), arguments, size)


def run_chunks(
    kernel: ChunkKernel,
    arguments: Any,
    size: int,
    run: Run,
    *,
    stream: tuple[int, ...] = (),
    only: Collection[str] | None = None,
) -> Sample:
    """Independent weighted draws.

    The outputs named in `only` are kept; by default, all whose names do not start with "_".
    """
    store, work = _Store(run.draws), Work(run.draws, "draws", run.progress)
    indices = itertools.count()

    def wanted(name: str) -> bool:
        return name == "log_weight" or (name[0] != "_" if only is None else name in only)

    def worker() -> None:
        key, placed = jax.device_put((run.key(*stream), arguments))
        draw = program(_chunk, (kernel, size), key, np.uint32(0), placed)
        while not work.stopped and (start := (index := next(indices)) * size) < run.draws:
            count = min(size, run.draws - start)
            chunk = draw(key, np.uint32(index), placed)
            store.write(
                start, {k: np.asarray(v)[..., :count] for k, v in chunk.items() if wanted(k)}
            )
            work.add(count)

    work.run([worker] * min(cores(), -(-run.draws // size)))
    log_weights = store.arrays.pop("log_weight")
    return Sample(_draws_first(store.arrays), log_weights)


class Markov(Protocol, Hashable):
    """One chain's transition. It is hashable and holds no data: those come as `arguments`."""

    def start(self, key: Array, arguments: Any) -> Any:
        """A state, more dispersed than the posterior."""

    def step(self, key: Array, state: Any, arguments: Any, warmup_left: Array) -> Any:
        """The next state. It may adapt while `warmup_left` is positive."""

    def report(self, state: Any, arguments: Any) -> dict[str, Array]:
        """The values to keep. The mean of a scalar named "_name" becomes a statistic."""


def _start(kernel: Markov, key: Array, chains: Array, arguments: Any) -> tuple[Array, Any]:
    def one(chain: Array) -> tuple[Array, Any]:
        start_key, chain_key = split(fold_in(key, chain), 2)
        return chain_key, kernel.start(start_key, arguments)

    keys, states = _each_chain(one, chains)
    return keys, jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), states)


def _each_chain(function: Callable[..., Any], *stacked: Any) -> Any:
    if len(stacked[0]) > 1:
        return jax.vmap(function)(*stacked)
    # Under `vmap` even a single chain would take both sides of every branch.
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacked)))


def _segment(
    kernel: Markov, keys: Array, states: Any, sweeps: Array, arguments: Any
) -> tuple[Any, dict[str, Array]]:
    """Advance chains by `count` sweeps, or as many as the buffers (length, chains, ...) hold."""
    first, count, warmup = sweeps

    def report(states: Any) -> dict[str, Array]:
        return _each_chain(lambda _, state: kernel.report(state, arguments), keys, states)

    shapes = jax.eval_shape(report, states)
    length = int(np.clip(_SEGMENT_VALUES // sum(s.size for s in shapes.values()), 1, 2048))
    buffers = {name: jnp.zeros((length, *s.shape), s.dtype) for name, s in shapes.items()}

    def sweep(i: Array, carry: tuple[Any, dict[str, Array]]) -> tuple[Any, dict[str, Array]]:
        def one(key: Array, state: Any) -> Any:
            return kernel.step(fold_in(key, first + i), state, arguments, warmup - first - i)

        states = _each_chain(one, keys, carry[0])
        write = partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
        return states, jax.tree.map(write, carry[1], report(states))

    return lax.fori_loop(0, jnp.minimum(count, length), sweep, (states, buffers))


def run_chains(kernel: Markov, arguments: Any, run: Run, *, vectorise: bool = True) -> Sample:
    """Markov chains, in one group a core; `vectorise=False` suits steps of varying length."""
    chains = min(DEFAULT_CHAINS, run.draws) if run.chains is None else run.chains
    warmup = DEFAULT_WARMUP if run.warmup is None else run.warmup
    length, spare = divmod(run.draws, chains)
    total = warmup + length + (spare > 0)
    width = -(-chains // cores()) if vectorise else 1
    store, work = _Store(run.draws), Work(chains * total, "sweeps", run.progress)

    def keep(chain: int, position: int, values: dict[str, np.ndarray]) -> None:
        """Store sweeps (..., count), the first of which is `position` after the warm-up."""
        low, high = max(-position, 0), length - position
        count = next(iter(values.values())).shape[-1]
        if low < min(high, count):
            start = chain * length + position + low
            store.write(start, {name: v[..., low:high] for name, v in values.items()})
        if chain < spare and high < count:
            store.write(
                chains * length + chain, {name: v[..., high:] for name, v in values.items()}
            )

    def worker(first_chain: int) -> None:
        members = np.arange(first_chain, first_chain + width, dtype=np.uint32)
        key, placed = jax.device_put((run.key(), arguments))
        keys, states = program(_start, (kernel,), key, members, placed)(key, members, placed)
        advance = program(_segment, (kernel,), keys, states, np.zeros(3, np.int64), placed)
        done, count = 0, 1
        while done < total and not work.stopped:
            began, count = time.monotonic(), min(count, total - done)
            states, buffers = advance(keys, states, np.array([done, count, warmup]), placed)
            values = {k: np.moveaxis(np.asarray(v)[:count], 0, -1) for k, v in buffers.items()}
            count = next(iter(values.values())).shape[-1]
            for member, chain in enumerate(range(first_chain, min(first_chain + width, chains))):
                keep(chain, done - warmup, {name: v[member] for name, v in values.items()})
                work.add(count)
            done += count
            # Short segments keep the progress bar and Ctrl-C prompt.
            pace = _SEGMENT_SECONDS / max(time.monotonic() - began, 1e-6)
            count = max(1, int(count * min(pace, 16)))

    work.run([partial(worker, first) for first in range(0, chains, width)])
    flagged = [name for name in store.arrays if name[0] == "_"]
    statistics = {name[1:]: float(store.arrays.pop(name).mean()) for name in flagged}
    statistics["warmup"] = warmup
    return Sample(_draws_first(store.arrays), np.zeros(run.draws), chains, statistics)
