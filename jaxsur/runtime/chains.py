"""Markov chains on the devices, for one data set (`run_chains`) or for many (`run_batch`).

A sampler describes its work as `Chains`. Chains are put in groups of a fixed size, and one program
advances a group by a segment of sweeps. The states stay on the devices between segments.
"""

import time
from bisect import bisect_left
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._elementary import fold_in, split
from jaxsur.kernels._loops import either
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
    workers,
)
from jaxsur.runtime.driver import DEFAULT_WARMUP, Run, Store, draws_first
from jaxsur.runtime.precision import STATISTIC, narrow, rounding_error
from jaxsur.runtime.programs import Donated
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.settings import in_precision
from jaxsur.runtime.tally import BATCHES, Frame, Sums, Tally, add
from jaxsur.runtime.threads import Work

_COMPARED_SWEEPS = 48  # made in both precisions, to measure the error of float32
_GROUP_VALUES, _CHAIN_VALUES = 2**17, 2**13  # a segment's buffers hold whichever is more
_SEGMENT_SECONDS = 0.1
_FIXED_SWEEPS = 16  # of a segment on an accelerator
_BATCH_SWEEPS = 256  # the least that a batch asks of a segment: its progress counts no sweeps
_BATCH_WIDTH, _UNEVEN_WIDTH = 32, 4  # for `batches.block_width`: if `vectorise`, and if not


class Markov(Protocol, Hashable):
    """One chain's transition. It is hashable and holds no data: those come as `arguments`."""

    def start(self, key: Array, arguments: Any) -> Any:
        """A state, more dispersed than the posterior."""

    def step(self, key: Array, state: Any, arguments: Any, warmup_left: Array) -> Any:
        """The next state. It may adapt while `warmup_left` is positive."""

    def report(self, state: Any, arguments: Any) -> dict[str, Array]:
        """The values to keep. A scalar "_name" gives a statistic: its mean, or divergences' sum."""


class Chains(NamedTuple):
    """The Markov chains of one data set, ready to run."""

    kernel: Markov
    arguments: tuple[Any, ...]  # of one shape; the chains take them in turn
    vectorise: bool = True  # on a CPU, where False suits steps of varying length
    warmup: int = DEFAULT_WARMUP  # sweeps, unless the run gives its own number
    # If the kernel plans its adaptation ahead: the kernel for a warm-up of so many sweeps.
    with_warmup: Callable[[int], Markov] | None = None


def run_chains(job: Chains, run: Run) -> Sample:
    """One data set's chains, in a group for each core or device.

    In float32 the warm-up is still in float64.
    """
    job, devices = _settle_warmup(job, run), run.devices
    width = -(-run.chain_count // (workers(devices) if one_cpu(devices) else len(devices)))
    common = len(job.arguments) == 1
    width = width if job.vectorise or accelerated(devices) else 1
    groups = _groups([job], [run.seed], run, width, common)

    def extend(
        draws: int,
        tally: Tally | None = None,
        stride: int = 1,
        *,
        earlier: _Record | None,
    ) -> Sample:
        record = _Record(draws, run.chain_count, job.warmup, earlier, stride)
        work = Work(run.chain_count * (record.end - groups[0].done), "sweeps", run.progress)
        if tally is None:
            work.run([partial(g.fill, [record], work, work.add) for g in groups], workers(devices))
        else:
            tasks = [partial(group.add_to, tally, record, work) for group in groups]
            for group, (sums, statistics) in zip(
                groups, work.run(tasks, workers(devices)), strict=True
            ):
                tally.collect(sums, devices, group.numbers)
                record.count(statistics)
        onward = partial(extend, earlier=record)
        return _with_error(replace(record.sample(), more=onward, tallied=onward), groups, 0)

    return extend(run.draws, earlier=None)


def _with_error(sample: Sample, groups: Sequence["_Group"], data_set: int) -> Sample:
    if errors := [group.errors[data_set] for group in groups if data_set in group.errors]:
        sample.statistics[STATISTIC] = max(errors)
    return sample


def run_batch(jobs: Sequence[Chains], seeds: Sequence[int], run: Run) -> list[Sample | None]:
    """The chains of many data sets. None marks a job whose batch failed.

    Jobs of one kernel and shape share programs. Each gets the draws that `run_chains` makes from
    its seed, to rounding, but cannot make `more`.
    """
    jobs = [_settle_warmup(job, run) for job in jobs]

    def width(job: Chains) -> int:
        if not job.vectorise and not accelerated(run.devices):
            return 1
        wanted = _BATCH_WIDTH if job.vectorise else _UNEVEN_WIDTH
        return batches.block_width(job.arguments[0], wanted, len(jobs) * run.chain_count, run)

    def run_together(positions: list[int], work: Work) -> list[Sample]:
        batch, own_seeds = [jobs[i] for i in positions], [seeds[i] for i in positions]
        records = [_Record(run.draws, run.chain_count, job.warmup) for job in batch]
        groups = _groups(batch, own_seeds, run, width(batch[0]), common=False)
        for group in groups:
            group.fill(records, work)
            group.release()
        return [_with_error(record.sample(), groups, i) for i, record in enumerate(records)]

    kinds = [(j.kernel, j.vectorise, j.warmup, batches.signature(j.arguments[0])) for j in jobs]
    pieces = []
    for alike in batches.grouped(kinds):
        size = width(jobs[alike[0]]) * len(run.devices) // run.chain_count
        pieces += batches.pieces(alike, max(size, 1))
    samples = batches.in_batches(run_together, pieces, run)
    return [samples.get(position) for position in range(len(jobs))]


def _settle_warmup(job: Chains, run: Run) -> Chains:
    warmup = job.warmup if run.warmup is None else run.warmup
    kernel = job.kernel if job.with_warmup is None else job.with_warmup(warmup)
    return job._replace(kernel=kernel, warmup=warmup)


class _Record:
    """One data set's draws, laid out as `Sample` describes. They may continue `earlier` ones."""

    def __init__(
        self,
        draws: int,
        chains: int,
        warmup: int,
        earlier: "_Record | None" = None,
        stride: int = 1,
    ) -> None:
        before: int = earlier._total if earlier else 0
        self._sums: dict[str, float] = dict(earlier._sums) if earlier else {}
        self._total: int = before + draws
        self._chains, self._warmup = chains, warmup
        self._length, self._spare = divmod(draws, chains)
        # Sweeps from `begin` up to `end` are kept; the last, if spare, only of the first chains.
        self.begin = warmup + before // chains
        self.end = self.begin + self._length + (self._spare > 0)
        # Or, of a run that is tallied, only these.
        self.thinned = range(self.begin + (warmup - self.begin) % stride, self.end, stride)
        self._store = Store(draws if stride == 1 else chains * len(self.thinned))

    def keep_thinned(self, chain: int, sweep: int, values: dict[str, np.ndarray]) -> None:
        """Store a chain's values (..., 1) of one of the `thinned` sweeps."""
        self._store.write(chain * len(self.thinned) + self.thinned.index(sweep), values)

    def count(self, statistics: dict[str, float]) -> None:
        for name, total in statistics.items():
            self._sums[name] = self._sums.get(name, 0) + total

    def keep(self, chain: int, first: int, values: dict[str, np.ndarray]) -> None:
        """Store what is wanted of a chain's values (..., sweeps), which start at sweep `first`."""
        position, count = first - self.begin, next(iter(values.values())).shape[-1]
        low, high = max(-position, 0), self._length - position
        if low < min(high, count):
            start = chain * self._length + position + low
            self._store.write(start, {name: v[..., low:high] for name, v in values.items()})
        if chain < self._spare and high < count:
            start = self._chains * self._length + chain
            self._store.write(start, {name: v[..., high:] for name, v in values.items()})

    def sample(self) -> Sample:
        """Hand over the draws, with the statistics of these and all earlier ones."""
        arrays, self._store.arrays = self._store.arrays, {}
        self.count({name: arrays.pop(name).sum().item() for name in [*arrays] if name[0] == "_"})
        statistics = {
            name[1:]: total if name == "_divergences" else total / self._total
            for name, total in self._sums.items()
        }
        statistics["warmup"] = self._warmup
        return Sample(draws_first(arrays), np.zeros(self._store.draws), self._chains, statistics)


class _Chain(NamedTuple):
    """Which chain of which data set this is, and what it starts from."""

    data_set: int
    number: int
    key: np.ndarray
    stream: int  # its number among the chains that have this key
    arguments: Any


def _groups(
    jobs: Sequence[Chains], seeds: Sequence[int], run: Run, width: int, common: bool
) -> list["_Group"]:
    """The jobs' chains, `width` to a device. `common` says that all have the same arguments."""
    chains = []
    for data_set, (job, seed) in enumerate(zip(jobs, seeds, strict=True)):
        # Each of a job's sets of arguments has a seed of its own.
        sets = len(job.arguments)
        keys = [replace(run, seed=sets * seed + turn).key() for turn in range(sets)]
        for number in range(run.chain_count):
            stream, turn = divmod(number, sets)
            chains.append(_Chain(data_set, number, keys[turn], stream, job.arguments[turn]))
    size = width * len(run.devices)
    return [
        _Group(jobs[0], chains[first : first + size], size, common or size == 1, run)
        for first in range(0, len(chains), size)
    ]


def _start(kernel: Markov, chains: tuple[Array, Array, Any], common: Any) -> tuple[Array, Any, Any]:
    """Each chain's key, first state and own arguments. Either those or `common` are None."""

    def one(key: Array, stream: Array, own: Any) -> tuple[Array, Any]:
        start_key, chain_key = split(fold_in(key, stream), 2)
        return chain_key, kernel.start(start_key, common if own is None else own)

    keys, states = map_rows(one, *chains)
    # A weakly typed state would change its type in the first sweep.
    states = jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), states)
    return keys, states, chains[2]


def _segment(
    kernel: Markov, fixed: bool, chains: tuple[Array, Any, Any], sweeps: Array, common: Any
) -> tuple[Any, dict[str, Array]]:
    """Advance chains by `count` sweeps, or as many as the buffers (length, chains, ...) hold.

    A `fixed` segment is short, and always runs to its end, with no effect beyond `count`.
    """
    (keys, states, own), (first, count, warmup) = chains, sweeps

    def each_chain(function: Callable[[Array, Any, Any], Any], states: Any) -> Any:
        if own is None:
            return map_rows(lambda key, state: function(key, state, common), keys, states)
        return map_rows(function, keys, states, own)

    report = partial(each_chain, lambda _, state, arguments: kernel.report(state, arguments))
    shapes = jax.eval_shape(report, states)
    room = max(_GROUP_VALUES, _CHAIN_VALUES * len(keys))
    length = int(np.clip(room // sum(s.size for s in shapes.values()), 1, 2048))
    length = _FIXED_SWEEPS if fixed else length
    buffers = {name: jnp.zeros((length, *s.shape), s.dtype) for name, s in shapes.items()}

    def sweep(i: Array, carry: tuple[Any, dict[str, Array]]) -> tuple[Any, dict[str, Array]]:
        def step(key: Array, state: Any, arguments: Any) -> Any:
            return kernel.step(fold_in(key, first + i), state, arguments, warmup - first - i)

        states = each_chain(step, carry[0])
        states = either(i < count, states, carry[0]) if fixed else states
        write = partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
        return states, jax.tree.map(write, carry[1], report(states))

    return lax.fori_loop(
        0, length if fixed else jnp.minimum(count, length), sweep, (states, buffers)
    )


def _tallied(
    carried: tuple[Sums, dict[str, Array]],
    made: tuple[dict[str, Array], Array],
    frame: Frame,
    span: Array,
) -> tuple[Sums, dict[str, Array]]:
    """Add a segment's buffers, of the chains that are no padding, to sums and statistics."""
    (sums, statistics), (buffers, real), (first, count, batch) = carried, made, span
    sweeps = jnp.arange(len(next(iter(buffers.values()))))[:, None]
    counted = ((sweeps < count) & real).ravel()
    slots = (jnp.arange(len(real)) * BATCHES + (first + sweeps) // batch).ravel()
    values = {
        k: jnp.moveaxis(v.reshape(len(counted), *v.shape[2:]), 0, -1) for k, v in buffers.items()
    }
    statistics = {
        k: total + jnp.where(counted, values[k], 0).sum() for k, total in statistics.items()
    }
    return add(sums, frame, values, jnp.where(counted, 0.0, -jnp.inf), slots), statistics


def _sweep_of(buffers: dict[str, Array], index: Array) -> dict[str, Array]:
    return {name: value[index] for name, value in buffers.items() if name[0] != "_"}


class _Group:
    """Chains that advance together. Copies of the last one pad them to `size`."""

    def __init__(
        self, job: Chains, chains: list[_Chain], size: int, common: bool, run: Run
    ) -> None:
        self._kernel, self._warmup, self._chains, self._size = job.kernel, job.warmup, chains, size
        self._common = chains[0].arguments if common else None
        self._devices, self._single = run.devices, run.single
        self.done = 0  # sweeps
        self.errors: dict[int, float] = {}  # of float32 by data set, once the chains run in it
        self._state: Any = None
        self._fixed = accelerated(run.devices)
        self._pace = 1  # the sweeps that should take `_SEGMENT_SECONDS`

    @property
    def numbers(self) -> list[int]:
        return [chain.number for chain in self._chains]

    def release(self) -> None:
        """Free the devices' memory."""
        self._state = None

    def fill(
        self, records: Sequence[_Record], work: Work, count: Callable[[int], None] | None = None
    ) -> None:
        """Run until each data set's record has these chains' draws, and `count` their sweeps."""
        while (first := self.done) < records[0].end:
            batches.check(work)
            pace = self._pace if count else max(self._pace, _BATCH_SWEEPS)
            buffers = self._advance(min(records[0].end - first, pace))
            if self.done > records[0].begin:
                values = self._on_host(buffers, self.done - first)
                for i, chain in enumerate(self._chains):
                    own = {name: v[i] for name, v in values.items()}
                    records[chain.data_set].keep(chain.number, first, own)
            if count is not None:
                count((self.done - first) * len(self._chains))

    def add_to(self, tally: Tally, record: _Record, work: Work) -> tuple[Donated, dict[str, float]]:
        """Run on to the record's end: the sums, and those of the statistics."""
        devices, carried = self._devices, None
        real = batches.placed(np.arange(self._size) < len(self._chains), devices)
        frame, lent = replicate(tally.frame, devices), tally.lend(devices, real.shape[1], 0)
        while (first := self.done) < record.end:
            batches.check(work)
            buffers = self._advance(min(record.end - first, self._pace))
            if carried is None:
                zeros = {name: np.zeros(len(devices)) for name in buffers if name[0] == "_"}
                carried = Donated((lent.value, jax.tree.map(jnp.asarray, shard(zeros, devices))))
            span = np.array([first - self._warmup, self.done - first, tally.batch])
            arguments = carried, (buffers, real), frame, replicate(span, devices)
            carried = Donated(program_on(devices, _tallied, (), *arguments)(*arguments))
            low, high = (bisect_left(record.thinned, each) for each in (first, self.done))
            self._keep(buffers, first, record.thinned[low:high], record)
            work.add((self.done - first) * len(self._chains))
        assert carried is not None
        statistics = gather(carried.value[1], devices)
        return Donated(carried.value[0]), {k: v.sum().item() for k, v in statistics.items()}

    def _keep(self, buffers: dict[str, Array], first: int, sweeps: range, record: _Record) -> None:
        devices, take = self._devices, None
        for sweep in sweeps:
            index = replicate(np.int64(sweep - first), devices)
            take = take or program_on(devices, _sweep_of, (), buffers, index)
            values = gather(take(buffers, index), devices)
            values = {k: v.reshape(self._size, *v.shape[2:], 1) for k, v in values.items()}
            for i, number in enumerate(self.numbers):
                record.keep_thinned(number, sweep, {name: v[i] for name, v in values.items()})

    def _on_host(self, buffers: dict[str, Array], count: int) -> dict[str, np.ndarray]:
        """The first sweeps, as (chains, ..., sweeps)."""
        whole = gather(buffers, self._devices)
        moved = {name: np.moveaxis(v[:, :count], 1, -1) for name, v in whole.items()}
        return {name: v.reshape(self._size, *v.shape[2:]) for name, v in moved.items()}

    def _advance(self, count: int) -> dict[str, Array]:
        """Buffers (devices, length, chains, ...) that begin with up to `count` more sweeps."""
        if self._state is None:
            self._begin()
        if self._single and self.done < self._warmup:
            count = min(count, self._warmup - self.done)
        elif self._single and not self.errors:
            self._halve_precision()
        began = time.monotonic()
        self._state, buffers = self._sweeps(self._state, self.done, count)
        count = min(count, next(iter(jax.block_until_ready(buffers).values())).shape[1])
        self.done += count
        # Short segments keep the progress bar and Ctrl-C prompt, but hosts must agree on them.
        pace = _SEGMENT_SECONDS / max(time.monotonic() - began, 1e-6)
        self._pace = max(1, int(count * (16 if across_hosts(self._devices) else min(pace, 16))))
        self._pace = _FIXED_SWEEPS if self._fixed else self._pace
        return buffers

    def _begin(self) -> None:
        devices, own = self._devices, self._common is None
        padded = self._chains + self._chains[-1:] * (self._size - len(self._chains))
        rows = [(c.key, np.uint32(c.stream), c.arguments if own else None) for c in padded]
        sharded = batches.placed(batches.stack(rows), devices)
        common = replicate(self._common, devices)
        self._state = program_on(devices, _start, (self._kernel,), sharded, common)(sharded, common)
        self._sweeps = self._compile(self._state, common, single=False)

    def _compile(self, state: Any, common: Any, single: bool) -> Callable[..., Any]:
        """A function (state, first sweep, count) -> (state, buffers)."""
        devices, warmup, integer = self._devices, self._warmup, np.int32 if single else np.int64

        def sweeps(state: Any, first: int, count: int) -> tuple[Any, dict[str, Array]]:
            with in_precision(single):
                span = replicate(np.array([first, count, warmup], integer), devices)
                states, buffers = segment(state, span, common)
            return (state[0], states, state[2]), buffers

        with in_precision(single):
            span = replicate(np.zeros(3, integer), devices)
            segment = program_on(
                devices, _segment, (self._kernel, self._fixed), state, span, common
            )
        return sweeps

    def _halve_precision(self) -> None:
        """Compare single sweeps from the same states, since whole chains may drift apart."""
        devices, state = self._devices, self._state
        halve = program_on(devices, narrow, (), state)
        with in_precision(True):
            common = replicate(narrow(self._common), devices)
        sweeps = self._compile(halve(state), common, single=True)
        doubles, singles = [], []
        for sweep in range(self.done, self.done + _COMPARED_SWEEPS):
            singles.append(self._on_host(sweeps(halve(state), sweep, 1)[1], 1))
            state, buffers = self._sweeps(state, sweep, 1)
            doubles.append(self._on_host(buffers, 1))
        owners = np.array([chain.data_set for chain in self._chains])
        for data_set in np.unique(owners).tolist():
            rows = np.flatnonzero(owners == data_set)
            double, single = (
                {
                    k: np.concatenate([row for each in made for row in each[k][rows]], -1)
                    for k in made[0]
                }
                for made in (doubles, singles)
            )
            self.errors[data_set] = rounding_error(double, single)
        self._state, self._sweeps = halve(self._state), sweeps
