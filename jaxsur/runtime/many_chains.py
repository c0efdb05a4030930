"""The Markov chains of many members at once, for any kernel."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._elementary import fold_in, split
from jaxsur.runtime import batches as many
from jaxsur.runtime.chains import Markov
from jaxsur.runtime.driver import DEFAULT_WARMUP, Run
from jaxsur.runtime.machine import Work, require_memory
from jaxsur.runtime.sample import Sample

_LANES = 32
_LANES_IN_TURN = 4
_SEGMENT_VALUES = 2**14  # for each lane
_LONGEST_SEGMENT = 256


class Chains(NamedTuple):
    """One member's chains."""

    kernel: Markov
    arguments: tuple[Any, ...]  # of one shape; the chains take them in turn
    vectorise: bool = True  # False suits steps of varying length, as in `run_chains`


def _start(kernel: Markov, vectorise: bool, lanes: Any) -> tuple[Array, Any]:
    def one(key: Array, chain: Array, arguments: Any) -> tuple[Array, Any]:
        start_key, chain_key = split(fold_in(key, chain), 2)
        return chain_key, kernel.start(start_key, arguments)

    keys, states = many.each_lane(one, vectorise, *lanes)
    return keys, states


def _segment(kernel: Markov, vectorise: bool, lanes: Any, sweeps: Array) -> tuple[Any, Any]:
    """Advance each lane by `count` sweeps, or as many as its buffers (length, ...) hold."""
    first, count, warmup = sweeps

    def chain(key: Array, state: Any, arguments: Any) -> tuple[Any, Any]:
        shapes = jax.eval_shape(kernel.report, state, arguments)
        room = _SEGMENT_VALUES // sum(shape.size for shape in shapes.values())
        length = min(max(room, 8), _LONGEST_SEGMENT)
        buffers = {name: jnp.zeros((length, *s.shape), s.dtype) for name, s in shapes.items()}

        def sweep(i: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state = kernel.step(fold_in(key, first + i), carry[0], arguments, warmup - first - i)
            write = partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
            return state, jax.tree.map(write, carry[1], kernel.report(state, arguments))

        return lax.fori_loop(0, jnp.minimum(count, length), sweep, (state, buffers))

    states, buffers = many.each_lane(chain, vectorise, *lanes)
    return states, buffers


def _width(member: Chains, run: Run) -> int:
    wanted = _LANES if member.vectorise else _LANES_IN_TURN
    return many.block_width(member.arguments[0], wanted, run) * len(run.devices)


def _sample(members: Sequence[Chains], keys: np.ndarray, run: Run, work: Work) -> list[Sample]:
    chains, warmup = run.chain_count, DEFAULT_WARMUP if run.warmup is None else run.warmup
    length, spare = divmod(run.draws, chains)
    total, count, width = warmup + length + (spare > 0), len(members), _width(members[0], run)
    static = members[0].kernel, members[0].vectorise or not many.on_cpu(run)
    arrays: dict[str, np.ndarray] = {}

    for start in range(0, count * chains, width):
        numbers = np.minimum(np.arange(start, start + width), count * chains - 1)
        owner, chain = np.divmod(numbers, chains)
        used = min(width, count * chains - start)
        given = [members[i].arguments for i in owner]
        stacked = many.stack([each[c % len(each)] for each, c in zip(given, chain, strict=True)])
        lanes = keys[owner], chain.astype(np.uint32), stacked
        chain_keys, states = many.run_block(_start, static, lanes, run)
        done = 0
        while done < total:
            many.check(work)
            sweeps = np.array([done, total - done, warmup])
            states, buffers = many.run_block(
                _segment, static, (chain_keys, states, stacked), run, sweeps
            )
            if not arrays:
                require_memory(count * run.draws, sum(b[0, 0].nbytes for b in buffers.values()))
                arrays = {
                    name: np.empty((count, *buffer.shape[2:], run.draws), buffer.dtype)
                    for name, buffer in buffers.items()
                }
            made = min(total - done, next(iter(buffers.values())).shape[1])
            position, done = done - warmup, done + made
            low, high = max(position, 0), min(position + made, length)
            for name, buffer in buffers.items() if done > warmup else ():
                values = np.moveaxis(buffer, 1, -1)
                for row, c, lane in zip(owner[:used], chain, values, strict=False):
                    own = arrays[name][row]
                    own[..., c * length + low : c * length + high] = lane[
                        ..., low - position : high - position
                    ]
                    if c < spare and done == total:
                        own[..., chains * length + c] = lane[..., made - 1]

    samples = []
    for row in range(count):
        kept = {k: np.moveaxis(v[row], -1, 0) for k, v in arrays.items() if k[0] != "_"}
        statistics = {k[1:]: float(v[row].mean()) for k, v in arrays.items() if k[0] == "_"}
        samples.append(Sample(kept, np.zeros(run.draws), chains, statistics | {"warmup": warmup}))
    return samples


def sample(members: Sequence[tuple[Chains, Run]], run: Run) -> dict[int, Sample]:
    """By position, the draws of each (chains, own run), laid out as by `run_chains`."""

    def batch(positions: list[int], work: Work) -> list[Sample]:
        keys = np.array([members[i][1].key() for i in positions])
        return _sample([members[i][0] for i in positions], keys, run, work)

    batches = []
    for group in many.grouped((m.kernel, many.signature(m.arguments)) for m, _ in members):
        batches += many.pieces(group, max(1, _width(members[group[0]][0], run) // run.chain_count))
    return many.in_batches(batch, batches, run)
