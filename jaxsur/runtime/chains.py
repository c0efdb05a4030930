"""Markov chains on the devices, advanced a segment at a time."""

import time
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._elementary import fold_in, split
from jaxsur.runtime.devices import (
    Devices,
    across_hosts,
    deal,
    each_of,
    gather,
    one_cpu,
    program_on,
    share,
    workers,
)
from jaxsur.runtime.driver import DEFAULT_WARMUP, Run, Store, draws_first
from jaxsur.runtime.machine import Work
from jaxsur.runtime.precision import STATISTIC, in_precision, narrow, rounding_error
from jaxsur.runtime.sample import Sample

_COMPARED_SWEEPS = 48
_SEGMENT_VALUES = 2**17
_SEGMENT_SECONDS = 0.1


class Markov(Protocol, Hashable):
    """One chain's transition. It is hashable and holds no data: those come as `arguments`."""

    def start(self, key: Array, arguments: Any) -> Any:
        """A state, more dispersed than the posterior."""

    def step(self, key: Array, state: Any, arguments: Any, warmup_left: Array) -> Any:
        """The next state. It may adapt while `warmup_left` is positive."""

    def report(self, state: Any, arguments: Any) -> dict[str, Array]:
        """The values to keep. A scalar "_name" gives a statistic: its mean, or divergences' sum."""


def _start(kernel: Markov, chains: Array, key: Array, arguments: Any) -> tuple[Array, Any]:
    def one(chain: Array) -> tuple[Array, Any]:
        start_key, chain_key = split(fold_in(key, chain), 2)
        return chain_key, kernel.start(start_key, arguments)

    keys, states = each_of(one, chains)
    return keys, jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), states)


def _segment(
    kernel: Markov, chains: tuple[Array, Any], sweeps: Array, arguments: Any
) -> tuple[Any, dict[str, Array]]:
    """Advance chains by `count` sweeps, or as many as the buffers (length, chains, ...) hold."""
    (keys, states), (first, count, warmup) = chains, sweeps

    def report(states: Any) -> dict[str, Array]:
        return each_of(lambda _, state: kernel.report(state, arguments), keys, states)

    shapes = jax.eval_shape(report, states)
    length = int(np.clip(_SEGMENT_VALUES // sum(s.size for s in shapes.values()), 1, 2048))
    buffers = {name: jnp.zeros((length, *s.shape), s.dtype) for name, s in shapes.items()}

    def sweep(i: Array, carry: tuple[Any, dict[str, Array]]) -> tuple[Any, dict[str, Array]]:
        def one(key: Array, state: Any) -> Any:
            return kernel.step(fold_in(key, first + i), state, arguments, warmup - first - i)

        states = each_of(one, keys, carry[0])
        write = partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
        return states, jax.tree.map(write, carry[1], report(states))

    states, buffers = lax.fori_loop(0, jnp.minimum(count, length), sweep, (states, buffers))
    return (keys, states), buffers


class ChainGroup:
    """Chains (devices, width) that advance together. Their states stay on the devices."""

    def __init__(
        self,
        kernel: Markov,
        arguments: Any,
        members: np.ndarray,
        key: np.ndarray,
        warmup: int,
        devices: Devices,
        single: bool,
    ) -> None:
        self._kernel, self._arguments, self._key, self._warmup = kernel, arguments, key, warmup
        self._devices, self._single = devices, single
        self.members = members
        self.done = 0
        self.error: float | None = None  # of float32, once the chains run in it
        self._chains: Any = None
        self._pace = 1

    def advance(self, count: int) -> dict[str, np.ndarray]:
        """The values (members, ..., sweeps) of up to `count` more sweeps."""
        if self._chains is None:
            self._start()
        if self._single and self.done < self._warmup:
            count = min(count, self._warmup - self.done)
        elif self._single and self.error is None:
            self._halve_precision()
        began = time.monotonic()
        self._chains, values = self._sweeps(self._chains, self.done, min(count, self._pace))
        count = next(iter(values.values())).shape[-1]
        self.done += count
        # Short segments keep the progress bar and Ctrl-C prompt, but hosts must agree on them.
        pace = _SEGMENT_SECONDS / max(time.monotonic() - began, 1e-6)
        self._pace = max(1, int(count * (16 if across_hosts(self._devices) else min(pace, 16))))
        return values

    def _start(self) -> None:
        devices = self._devices
        key, placed = share((self._key, self._arguments), devices)
        given = deal(self.members, devices), key, placed
        self._chains = program_on(devices, _start, (self._kernel,), *given)(*given)
        self._sweeps = self._compile(self._chains, placed, single=False)

    def _compile(self, chains: Any, placed: Any, single: bool) -> Callable[..., Any]:
        devices, integer = self._devices, np.int32 if single else np.int64

        def sweeps(chains: Any, first: int, count: int) -> tuple[Any, dict[str, np.ndarray]]:
            with in_precision(single):
                span = share(np.array([first, count, self._warmup], integer), devices)
                chains, buffers = advance(chains, span, placed)
                buffers = gather(buffers, devices)
            moved = {name: np.moveaxis(v[:, :count], 1, -1) for name, v in buffers.items()}
            return chains, {k: v.reshape(self.members.size, *v.shape[2:]) for k, v in moved.items()}

        with in_precision(single):
            span = share(np.zeros(3, integer), devices)
            advance = program_on(devices, _segment, (self._kernel,), chains, span, placed)
        return sweeps

    def _halve_precision(self) -> None:
        """Compare single sweeps from the same states, since whole chains may drift apart."""
        devices, chains = self._devices, self._chains
        halve = program_on(devices, narrow, (), chains)
        with in_precision(True):
            placed = share(narrow(self._arguments), devices)
        sweeps = self._compile(halve(chains), placed, single=True)
        doubles, singles = [], []
        for sweep in range(self.done, self.done + _COMPARED_SWEEPS):
            singles.append(sweeps(halve(chains), sweep, 1)[1])
            chains, values = self._sweeps(chains, sweep, 1)
            doubles.append(values)
        double, single = (
            {k: np.stack([row[..., 0] for each in made for row in each[k]], -1) for k in made[0]}
            for made in (doubles, singles)
        )
        self.error = rounding_error(double, single)
        self._chains, self._sweeps = halve(self._chains), sweeps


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
        store, work = Store(draws), Work(chains * (total - groups[0].done), "sweeps", progress)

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
        return Sample(draws_first(store.arrays), np.zeros(draws), chains, statistics, more)

    return make(run.draws, run.progress, 0, {})
