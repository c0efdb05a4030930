"""Independent draws, made a chunk at a time, for one data set or for a batch of them.

Chunk i of a run follows from the run's key and i, whichever thread or device makes it.
"""

import itertools
import math
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.errors import SamplingError
from jaxsur.kernels._elementary import evenly, fold_in
from jaxsur.runtime import batches
from jaxsur.runtime.devices import (
    accelerated,
    across_hosts,
    gather,
    map_rows,
    one_cpu,
    program_on,
    replicate,
    shard,
    widest,
    workers,
)
from jaxsur.runtime.driver import Run, Store, draws_first, held_as, stream_key
from jaxsur.runtime.memory import require_memory
from jaxsur.runtime.precision import STATISTIC, narrow, rounding_error
from jaxsur.runtime.programs import Donated
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.settings import in_precision
from jaxsur.runtime.tally import Frame, Sums, Tally, add
from jaxsur.runtime.threads import Work, capped

_CHUNK_VALUES = 2**16  # one array of this many float64 fills half a core's second-level cache
_COMPARED_DRAWS = 512
_SPARE_THREADS = 2  # which keep a core busy while another thread waits to be woken
_MOST_CHUNKS = 64  # in one call on an accelerator: arrays of four million values
_SHORT_CALL = 2**14  # draws, in a call of a pilot run or a short one
_LEAST_CALLS = 32  # of a long run, whose last call is partly wasted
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
    """A kernel compiled and placed. A call makes `count` chunks: several on each accelerator.

    It makes about `wanted` draws or fewer, and so may leave some of this host's devices idle.
    """

    def __init__(self, job: "Job", key: np.ndarray, run: Run, wanted: int) -> None:
        static, count = (job.kernel, job.size, run.even), max(wanted // job.size, 1)
        self.devices = devices = run.devices if across_hosts(run.devices) else run.devices[:count]
        self._shared, self._size = replicate((key, job.arguments), devices), job.size

        def compiled(width: int) -> Any:
            indices = shard(np.zeros((len(devices), width), np.uint32), devices)
            return program_on(devices, _chunks, static, indices, *self._shared)

        most = _MOST_CHUNKS if accelerated(devices) else 1
        width = min(most, 1 << max(count // len(devices), 1).bit_length() - 1)
        self.width = widest(width, devices, compiled)
        self._draw, self.count = compiled(self.width), len(devices) * self.width
        self._offsets = np.arange(self.count, dtype=np.uint32).reshape(-1, self.width)

    def on_devices(self, first: int) -> dict[str, Array]:
        """Arrays (devices, width, ..., size)."""
        return dict(
            self._draw(shard(self._offsets + np.uint32(first), self.devices), *self._shared)
        )

    def __call__(self, first: int, wanted: Callable[[str], bool]) -> list[dict[str, np.ndarray]]:
        made = gather({k: v for k, v in self.on_devices(first).items() if wanted(k)}, self.devices)
        return [{k: v[at] for k, v in made.items()} for at in np.ndindex(self._offsets.shape)]

    def add_to(self, tally: Tally, firsts: range, span: range, single: bool, work: Work) -> Donated:
        """Sums of those draws of the calls from `firsts` whose numbers are in `span`."""
        devices, size, adding = self.devices, self._size, None
        sums, starts = tally.lend(devices, 0, self.width * size), self._offsets[:, 0].astype(int)
        shared = replicate((tally.frame, np.array([span.start, span.stop])), devices)
        names = {"log_weight", *(name for each in tally.frame.places for name in each)}
        for first in firsts:
            batches.check(work)
            with in_precision(single):
                values = self.on_devices(first)
            made = {name: values[name] for name in names}, shard((starts + first) * size, devices)
            adding = adding or program_on(devices, _tallied, (), sums, made, *shared)
            sums = Donated(adding(sums, made, *shared))
            sums.value.filled.block_until_ready()
            work.add(min((first + self.count) * size, span.stop) - max(first * size, span.start))
        return sums


def _tallied(sums: Sums, made: tuple[dict[str, Array], Array], frame: Frame, span: Array) -> Sums:
    values = {
        name: jnp.moveaxis(value, 0, -2).reshape(*value.shape[1:-1], -1)
        for name, value in made[0].items()
    }
    numbers = made[1] + jnp.arange(len(logs := values["log_weight"]))
    wanted = (numbers >= span[0]) & (numbers < span[1])
    return add(sums, frame, values, jnp.where(wanted, logs, -jnp.inf))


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
    size, wanted, placing = job.size, partial(_wanted, only), threading.Lock()
    in_a_call = max(0 if stream else max(run.planned, run.draws) // _LEAST_CALLS, _SHORT_CALL)

    @cache
    def place(single: bool) -> Chunks:
        given = job._replace(arguments=narrow(job.arguments)) if single else job
        return Chunks(given, run.key(*stream), run, in_a_call)

    def placed(single: bool) -> Chunks:
        with in_precision(single), placing:
            return place(single)

    def continued(sample: Sample, run: Run, end: int) -> Sample:
        statistics = sample.statistics

        def more(draws: int) -> Sample:
            return make(replace(run, draws=draws), end, statistics)

        def tallied(draws: int, tally: Tally, stride: int) -> Sample:
            work, span = Work(draws, "draws", run.progress), range(end, end + draws)
            (chunks,) = work.run([partial(placed, run.single)])
            work, threads = Work(draws, "draws", run.progress), workers(run.devices)
            firsts = range(end // size, -(-span.stop // size), chunks.count)
            # Each thread takes fixed calls, so that timing changes no sum.
            turns = [firsts[i::threads] for i in range(min(threads, len(firsts)))]
            tasks = [partial(chunks.add_to, tally, each, span, run.single, work) for each in turns]
            for sums in work.run(tasks, threads):
                tally.collect(sums, chunks.devices)
            return continued(Sample({}, np.zeros(0), None, statistics), run, span.stop)

        return replace(sample, more=more, tallied=tallied)

    def make(run: Run, skipped: int, statistics: dict[str, float]) -> Sample:
        store, work = Store(run.draws), Work(run.draws, "draws", run.progress)
        calls, end = itertools.count(), skipped + run.draws

        def worker() -> None:
            with in_precision(run.single):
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

        threads = workers(run.devices) + _SPARE_THREADS * (one_cpu(run.devices) and not capped())
        work.run([worker] * min(threads, -(-run.draws // size)), threads)
        log_weights = store.arrays.pop("log_weight")
        values = draws_first(store.arrays)
        return continued(
            Sample(values, log_weights, None, statistics, scrambles=run.scrambles), run, end
        )

    if stream or not run.single:
        return make(replace(run, single=False), 0, {})
    probe = replace(run, draws=_COMPARED_DRAWS, progress=False)
    both = [make(replace(probe, single=single), 0, {}) for single in (False, True)]
    return make(run, 0, {STATISTIC: _gap(*both)})


def _gap(double: Sample, single: Sample) -> float:
    def arrays(sample: Sample) -> dict[str, np.ndarray]:
        values = {name: np.moveaxis(value, 0, -1) for name, value in sample.values.items()}
        return values | {"log_weight": sample.log_weights}

    return rounding_error(arrays(double), arrays(single))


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
            stacked = partial(self._stacked, {i: jobs[i] for i in piece}, stream, only)
            if stream or not run.single:
                yield stacked(replace(run, single=False))
                continue
            probe = replace(run, draws=_COMPARED_DRAWS)
            doubles, singles = stacked(replace(probe, single=False)), stacked(probe)
            samples = stacked(run)
            for i in piece:
                with suppress(SamplingError):  # which a fit of that data set alone will raise
                    samples[i].statistics[STATISTIC] = _gap(doubles[i], singles[i])
            if safe := {i: each for i, each in samples.items() if each.statistics}:
                yield safe

    def _stacked(
        self, jobs: dict[int, Job], stream: tuple[int, ...], only: tuple[str, ...] | None, run: Run
    ) -> dict[int, Sample]:
        assert self.work is not None
        keys = np.array([stream_key(self.seeds[i], stream) for i in jobs])
        with in_precision(run.single):
            values = _stacked_draws(list(jobs.values()), keys, only, run, self.work)
        log_weights = values.pop("log_weight")
        values = {name: np.moveaxis(value, -1, 1) for name, value in values.items()}
        return {
            i: Sample(
                {name: value[row] for name, value in values.items()},
                log_weights[row],
                scrambles=run.scrambles,
            )
            for row, i in enumerate(jobs)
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
    kernel, arguments, whole = jobs[0].kernel, jobs[0].arguments, jobs[0].size
    size = jobs[0].size_in_batch or whole
    stacked = batches.stack([job.arguments for job in jobs])
    stacked, each = narrow(stacked) if run.single else stacked, -(-run.draws // size)
    total, devices = len(jobs) * each, run.devices
    # A chunk fills a CPU's vector registers by itself, and stays in the cache only by itself.
    static = kernel, size, run.even, only, accelerated(devices)

    def lanes(start: int, width: int) -> tuple[np.ndarray, np.ndarray, Any]:
        numbers = np.arange(start, start + width * len(devices))
        owners, chunks = np.divmod(np.minimum(numbers, total - 1), each)
        arrays = keys[owners], chunks.astype(np.uint32), batches.take(stacked, owners)
        return owners, chunks, batches.placed(arrays, devices)

    def compiled(width: int) -> Any:
        return program_on(devices, _lanes, static, lanes(0, width)[2])

    width = batches.block_width(arguments, _BLOCK_CHUNKS * whole // size, total, run)
    draw = compiled(width := widest(width, devices, compiled))
    arrays: dict[str, np.ndarray] = {}
    for start in range(0, total, width * len(devices)):
        batches.check(work)
        (owners, chunks, placed), used = lanes(start, width), slice(total - start)
        made = gather(draw(placed), devices)
        block = {name: value.reshape(len(owners), *value.shape[2:]) for name, value in made.items()}
        if not arrays:
            require_memory(total * size, sum(value[0, ..., :1].nbytes for value in block.values()))
            arrays = {
                name: np.empty((len(jobs), *value.shape[1:-1], each, size), held_as(value.dtype))
                for name, value in block.items()
            }
        for name, value in block.items():
            arrays[name][owners[used], ..., chunks[used], :] = value[used]
    return {
        name: array.reshape(*array.shape[:-2], each * size)[..., : run.draws]
        for name, array in arrays.items()
    }
