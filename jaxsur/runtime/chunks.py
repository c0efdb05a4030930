"""Independent draws, made a chunk at a time, for one data set or for a batch of them.

Chunk i of a run follows from the run's key and i, whichever thread or device makes it.
"""

import itertools
import math
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsur.kernels._elementary import evenly, fold_in
from jaxsur.runtime import batches
from jaxsur.runtime.devices import (
    device_memory,
    gather,
    map_rows,
    one_cpu,
    program_on,
    replicate,
    shard,
    workers,
)
from jaxsur.runtime.driver import Run, Store, draws_first, stream_key
from jaxsur.runtime.memory import require_memory
from jaxsur.runtime.precision import STATISTIC, in_precision, narrow, rounding_error
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.threads import Work

_CHUNK_VALUES = 2**16  # one array of this many float64 fills half a core's second-level cache
_COMPARED_DRAWS = 512
_SPARE_THREADS = 2  # which keep a core busy while another thread waits to be woken
_MOST_CHUNKS = 64  # in one call on an accelerator: arrays of four million values
_MEMORY_SHARE = 0.2  # of an accelerator's, for each of the two calls in flight
_BLOCK_CHUNKS = 4  # chunks of a single fit's size in one call for a batch
_HELD_PILOT_DRAWS = 2**17  # of a batch, on each CPU device

# (key, arguments, size) -> arrays whose last axis has `size` draws; "log_weight" is one of them.
ChunkKernel = Callable[[Array, Any, int], dict[str, Array]]


def _chunk(
    kernel: ChunkKernel, size: int, even: bool, key: Array, index: Array, arguments: Any
) -> dict[str, Array]:
    if even:
        return evenly(lambda own: kernel(own, arguments, size), key, index, size)
    return kernel(fold_in(key, index), arguments, size)


def _chunks(
    kernel: ChunkKernel, size: int, even: bool, indices: Array, key: Array, arguments: Any
) -> dict[str, Array]:
    return map_rows(lambda index: _chunk(kernel, size, even, key, index, arguments), indices)


class Chunks:
    """A kernel compiled and placed. A call makes `count` chunks: several on each accelerator."""

    def __init__(
        self, kernel: ChunkKernel, arguments: Any, size: int, key: np.ndarray, run: Run
    ) -> None:
        devices, static = run.devices, (kernel, size, run.even)
        self._devices, self._shared = devices, replicate((key, arguments), devices)
        memory = device_memory(devices)
        width = 1 if memory is None else _MOST_CHUNKS
        while True:
            self._offsets = np.arange(len(devices) * width, dtype=np.uint32).reshape(-1, width)
            indices = shard(self._offsets, devices)
            self._draw = program_on(devices, _chunks, static, indices, *self._shared)
            if memory is None or width == 1:
                break
            usage = self._draw.memory_analysis()
            room = _MEMORY_SHARE * memory / (usage.temp_size_in_bytes + usage.output_size_in_bytes)
            if room >= 1:
                break
            width = max(1, int(width * 2 ** math.floor(math.log2(room))))
        self.count = self._offsets.size

    def __call__(self, first: int, wanted: Callable[[str], bool]) -> list[dict[str, np.ndarray]]:
        made = self._draw(shard(self._offsets + np.uint32(first), self._devices), *self._shared)
        made = gather({k: v for k, v in made.items() if wanted(k)}, self._devices)
        return [{k: v[at] for k, v in made.items()} for at in np.ndindex(self._offsets.shape)]


def chunk_size(values_per_draw: int) -> int:
    """The draws in a chunk whose largest array has so many values for each draw."""
    return 1 << min(max(round(math.log2(_CHUNK_VALUES / max(values_per_draw, 1))), 5), 13)


def _wanted(only: Collection[str] | None, name: str) -> bool:
    return name == "log_weight" or (name[0] != "_" if only is None else name in only)


class Job(NamedTuple):
    """One data set's kernel, its arguments and the draws in a chunk."""

    kernel: ChunkKernel
    arguments: Any
    size: int
    size_in_batch: int | None = None  # smaller, if a batch's runs may be too short to fill a chunk
    pad: Callable[["Job"], "Job"] | None = None  # the same draws from arrays of common sizes
    rows: Mapping[str, int] = {}  # of the outputs that are padded


def run_chunks(
    job: Job, run: Run, *, stream: tuple[int, ...] = (), only: Collection[str] | None = None
) -> Sample:
    """Independent weighted draws. Pilot runs, which have a `stream`, are always in float64.

    The outputs named in `only` are kept; by default, all whose names do not start with "_".
    """
    job = job.pad(job) if run.padded and job.pad else job
    (kernel, arguments, size, *_), wanted = job, partial(_wanted, only)

    @cache
    def placed(single: bool) -> Chunks:
        given = narrow(arguments) if single else arguments
        return Chunks(kernel, given, size, run.key(*stream), run)

    placing = threading.Lock()

    def make(run: Run, skipped: int, statistics: dict[str, float]) -> Sample:
        store, work = Store(run.draws), Work(run.draws, "draws", run.progress)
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
                        parts = {
                            name: value[: job.rows.get(name)][..., low:high]
                            for name, value in chunk.items()
                        }
                        store.write(start + low - skipped, parts)
                        work.add(high - low)

        threads = workers(run.devices) + _SPARE_THREADS * one_cpu(run.devices)
        work.run([worker] * min(threads, -(-run.draws // size)), threads)

        def more(draws: int) -> Sample:
            return make(replace(run, draws=draws, progress=False), end, statistics)

        log_weights = store.arrays.pop("log_weight")
        values = draws_first(store.arrays)
        return Sample(values, log_weights, None, statistics, more, scrambles=run.scrambles)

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


@dataclass(frozen=True)
class Batch:
    """The data sets that are sampled together: those of `seeds`, or else the one of `run`.

    A single fit spreads its chunks over the threads. A batch runs on one thread, which reports to
    `work`, and each of its calls makes chunks of several data sets.
    """

    run: Run
    seeds: Sequence[int] = ()
    work: Work | None = None

    def draw(
        self,
        jobs: Mapping[int, Job],
        draws: int,
        stream: tuple[int, ...] = (),
        only: tuple[str, ...] | None = None,
    ) -> Iterator[dict[int, Sample]]:
        """The draws of jobs of one shape, by position; of pilot runs, a few data sets at a time."""
        run = replace(self.run, draws=draws, progress=False if stream else self.run.progress)
        if self.work is None:
            for i, job in jobs.items():
                yield {i: run_chunks(job, run, stream=stream, only=only)}
            return
        held = _HELD_PILOT_DRAWS * batches.breadth(run) * len(run.devices) // draws
        for piece in batches.pieces(list(jobs), max(held if stream else len(jobs), 1)):
            keys = np.array([stream_key(self.seeds[i], stream) for i in piece])
            values = _stacked_draws([jobs[i] for i in piece], keys, only, run, self.work)
            log_weights = values.pop("log_weight")
            values = {name: np.moveaxis(value, -1, 1) for name, value in values.items()}
            yield {
                i: Sample(
                    {name: value[row] for name, value in values.items()},
                    log_weights[row],
                    scrambles=run.scrambles,
                )
                for row, i in enumerate(piece)
            }


def _lanes(
    kernel: ChunkKernel,
    size: int,
    even: bool,
    only: tuple[str, ...] | None,
    vectorise: bool,
    lanes: Any,
) -> dict[str, Array]:
    def chunk(key: Array, index: Array, arguments: Any) -> dict[str, Array]:
        values = _chunk(kernel, size, even, key, index, arguments)
        return {name: value for name, value in values.items() if _wanted(only, name)}

    return dict(batches.each_lane(chunk, vectorise, *lanes))


def _stacked_draws(
    jobs: Sequence[Job], keys: np.ndarray, only: tuple[str, ...] | None, run: Run, work: Work
) -> dict[str, np.ndarray]:
    """Arrays (data sets, ..., draws)."""
    kernel, arguments, whole, smaller, *_ = jobs[0]
    size = smaller or whole
    stacked = batches.stack([job.arguments for job in jobs])
    width = batches.block_width(arguments, _BLOCK_CHUNKS * whole // size, run) * len(run.devices)
    # A chunk fills a CPU's vector registers by itself, and stays in the cache only by itself.
    static = kernel, size, run.even, only, not batches.on_cpu(run)
    each = -(-run.draws // size)
    total = len(jobs) * each
    arrays: dict[str, np.ndarray] = {}
    for start in range(0, total, width):
        batches.check(work)
        owners, chunks = np.divmod(np.minimum(np.arange(start, start + width), total - 1), each)
        lanes = keys[owners], chunks.astype(np.uint32), batches.take(stacked, owners)
        block, used = batches.run_block(_lanes, static, lanes, run), slice(total - start)
        if not arrays:
            require_memory(total * size, sum(value[0, ..., :1].nbytes for value in block.values()))
            arrays = {
                name: np.empty((len(jobs), *value.shape[1:-1], each, size), value.dtype)
                for name, value in block.items()
            }
        for name, value in block.items():
            arrays[name][owners[used], ..., chunks[used], :] = value[used]
    return {
        name: array.reshape(*array.shape[:-2], each * size)[..., : run.draws]
        for name, array in arrays.items()
    }
