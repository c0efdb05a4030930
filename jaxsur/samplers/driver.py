"""Turn a kernel into draws: chunks of independent draws, or Markov chains, on every device.

Programs have a fixed shape, so the number of draws never causes a compilation. Every key follows
from the seed and a chunk's or a sweep's number, so neither the threads' timing nor the number and
kind of devices changes a draw.
"""

import itertools
import math
import threading
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from jaxsur.samplers.chains import ChainGroup, Markov
from jaxsur.samplers.chunks import ChunkKernel, Chunks
from jaxsur.samplers.devices import (
    Devices,
    local_devices,
    one_cpu,
    workers,
)
from jaxsur.samplers.precision import STATISTIC, in_precision, narrow, rounding_error
from jaxsur.samplers.runtime import Work, require_memory
from jaxsur.samplers.sample import Sample

DEFAULT_CHAINS = 4
DEFAULT_WARMUP = 500
_CHUNK_VALUES = 2**16  # one array of this many float64 fills half a core's second-level cache
_COMPARED_DRAWS = 512
_SPARE_THREADS = 2  # which keep a core busy while another thread waits to be woken


@dataclass(frozen=True)
class Run:
    """What the user asked `fit` for."""

    draws: int
    seed: int
    chains: int | None = None
    warmup: int | None = None
    progress: bool | None = None
    devices: Devices = field(default_factory=local_devices)
    single: bool = False  # whether the kept draws are made in float32

    @property
    def chain_count(self) -> int:
        return min(DEFAULT_CHAINS, self.draws) if self.chains is None else self.chains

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
                kinds = {
                    k: np.dtype(float if v.dtype.kind == "f" else v.dtype) for k, v in parts.items()
                }
                size = sum(v[..., :1].size * kinds[k].itemsize for k, v in parts.items()) + 16
                require_memory(self.draws, size)
                self.arrays = {
                    name: np.empty((*part.shape[:-1], self.draws), kinds[name])
                    for name, part in parts.items()
                }
        for name, part in parts.items():
            self.arrays[name][..., start : start + part.shape[-1]] = part


def _draws_first(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.moveaxis(array, -1, 0) for name, array in arrays.items()}


def run_chunks(
    kernel: ChunkKernel,
    arguments: Any,
    size: int,
    run: Run,
    *,
    stream: tuple[int, ...] = (),
    only: Collection[str] | None = None,
) -> Sample:
    """Independent weighted draws. Pilot runs, which have a `stream`, are always in float64.

    The outputs named in `only` are kept; by default, all whose names do not start with "_".
    """

    def wanted(name: str) -> bool:
        return name == "log_weight" or (name[0] != "_" if only is None else name in only)

    @cache
    def placed(single: bool) -> Chunks:
        given = narrow(arguments) if single else arguments
        return Chunks(kernel, given, size, run.key(*stream), run.devices)

    placing = threading.Lock()

    def make(run: Run, skipped: int, statistics: dict[str, float]) -> Sample:
        store, work = _Store(run.draws), Work(run.draws, "draws", run.progress)
        calls, end = itertools.count(), skipped + run.draws

        def worker() -> None:
            with in_precision(run.single):
                with placing:
                    chunks = placed(run.single)
                while not work.stopped:
                    first = skipped // size + next(calls) * chunks.count
                    if first * size >= end:
                        break
                    starts = range(first * size, end, size)
                    for start, chunk in zip(starts, chunks(first, wanted), strict=False):
                        low, high = max(skipped - start, 0), min(end - start, size)
                        parts = {name: value[..., low:high] for name, value in chunk.items()}
                        store.write(start + low - skipped, parts)
                        work.add(high - low)

        threads = workers(run.devices) + _SPARE_THREADS * one_cpu(run.devices)
        work.run([worker] * min(threads, -(-run.draws // size)), threads)

        def more(draws: int) -> Sample:
            return make(replace(run, draws=draws, progress=False), end, statistics)

        log_weights = store.arrays.pop("log_weight")
        return Sample(_draws_first(store.arrays), log_weights, None, statistics, more)

    if stream or not run.single:
        return make(replace(run, single=False), 0, {})
    probe = replace(run, draws=_COMPARED_DRAWS, progress=False)
    both = [make(replace(probe, single=single), 0, {}) for single in (False, True)]
    double, single = (
        {name: np.moveaxis(v, 0, -1) for name, v in each.values.items()}
        | {"log_weight": each.log_weights}
        for each in both
    )
    return make(run, 0, {STATISTIC: rounding_error(double, single)})


def run_chains(kernel: Markov, arguments: Any, run: Run, *, vectorise: bool = True) -> Sample:
    """Markov chains, in a group a core or device; `vectorise=False` suits steps of varying length.

    In float32 the warm-up is still in float64.
    """
    chains, devices = run.chain_count, run.devices
    warmup = DEFAULT_WARMUP if run.warmup is None else run.warmup
    width = -(-chains // (workers(devices) if one_cpu(devices) else len(devices)))
    members = np.arange(len(devices) * (width if vectorise else 1), dtype=np.uint32)
    groups = [
        ChainGroup(
            kernel,
            arguments,
            (members + first).reshape(len(devices), -1),
            run.key(),
            warmup,
            devices,
            run.single,
        )
        for first in range(0, chains, len(members))
    ]

    def make(draws: int, progress: bool | None, before: int, sums: dict[str, float]) -> Sample:
        length, spare = divmod(draws, chains)
        first = warmup + before // chains
        total = first + length + (spare > 0)
        store, work = _Store(draws), Work(chains * (total - groups[0].done), "sweeps", progress)

        def keep(chain: int, position: int, values: dict[str, np.ndarray]) -> None:
            """Store sweeps (..., count), the first of which is `position` after `first`."""
            low, high = max(-position, 0), length - position
            count = next(iter(values.values())).shape[-1]
            if low < min(high, count):
                start = chain * length + position + low
                store.write(start, {name: v[..., low:high] for name, v in values.items()})
            if chain < spare and high < count:
                store.write(chains * length + chain, {k: v[..., high:] for k, v in values.items()})

        def worker(group: ChainGroup) -> None:
            while (done := group.done) < total and not work.stopped:
                values = group.advance(total - done)
                for i, chain in enumerate(group.members[group.members < chains].tolist()):
                    keep(chain, done - first, {name: v[i] for name, v in values.items()})
                    work.add(group.done - done)

        work.run([partial(worker, group) for group in groups], workers(devices))
        flagged = [name for name in store.arrays if name[0] == "_"]
        sums = {name: sums.get(name, 0) + store.arrays.pop(name).sum().item() for name in flagged}
        statistics = {
            name[1:]: value if name == "_divergences" else value / (before + draws)
            for name, value in sums.items()
        }
        statistics["warmup"] = warmup
        if run.single:
            statistics[STATISTIC] = max(group.error or 0.0 for group in groups)
        more = partial(make, progress=False, before=before + draws, sums=sums)
        return Sample(_draws_first(store.arrays), np.zeros(draws), chains, statistics, more)

    return make(run.draws, run.progress, 0, {})
