"""Sums of draws that are taken on the devices, so that the draws never reach the host.

Each worker or device adds to `Sums` of its own, and the host collects them once, at the end.
"""

import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._sobol import SCRAMBLES
from jaxsur.runtime.devices import Devices, gather, program_on, replicate, shard
from jaxsur.runtime.programs import Donated
from jaxsur.runtime.settings import in_precision

BATCHES = 256  # of each chain
_LARGEST_LOG_WEIGHT = 300.0  # above `top`; the square of a larger weight would overflow
_LEAST_TAIL = 2**15
_PIECE = 2048  # draws of the host's that one call adds

Arrays = Any


class Frame(NamedTuple):
    """How draws become terms. A parameter x is read as z = (x - origin) / scale."""

    # For each block of parameters, by the name of an array: their places (1, any) in a flattened
    # draw. With (3, any), they are the first over the roots of the other two.
    places: tuple[dict[str, Arrays], ...]
    origin: Arrays  # (p,)
    scale: Arrays
    squashed: Arrays  # (p,): whether z has no variance, so that z / (1 + |z|) stands in for it
    top: Arrays  # w = exp(log weight - top)
    tail_length: Arrays  # how many of the largest log weights are wanted


class Sums(NamedTuple):
    """With x for z or its stand-in. A last axis of `SCRAMBLES` holds every so many draws."""

    # (8, p, SCRAMBLES): of w z, w x, w x², w x³, w x⁴, w where the draw is zero, w² x and w² x²
    powers: Arrays
    weights: Arrays  # (3, SCRAMBLES): of w, w², and one where w is not zero
    extremes: Arrays  # (2, p, SCRAMBLES): the greatest of minus the draws, and of the draws
    mass: Arrays  # (p, bins): of w, by z / (1 + |z|), without the draws that are zero
    batches: Arrays  # (p, chains · BATCHES): of x
    tail: Arrays  # the log weights above `floor`, in its first `filled` places
    floor: Arrays
    filled: Arrays


def squash(z: Arrays) -> Arrays:
    return z / (1 + abs(z))


def add(
    sums: Sums, frame: Frame, values: dict[str, Array], logs: Array, slots: Array | None = None
) -> Sums:
    """Draws (..., n) with log weights `logs`, and for chains with their places in `batches`."""
    spare = -len(logs) % SCRAMBLES
    draws = jnp.concatenate([_read(values, *next(iter(each.items()))) for each in frame.places])
    draws = jnp.pad(draws, ((0, 0), (0, spare)))
    logs = jnp.pad(logs.astype(float), (0, spare), constant_values=-jnp.inf)
    counted, origin = logs != -jnp.inf, frame.origin[:, None]
    w = jnp.exp(jnp.minimum(logs - frame.top, _LARGEST_LOG_WEIGHT))
    z = jnp.where(counted, (draws - origin) / frame.scale[:, None], 0)
    x, (p, bins) = jnp.where(frame.squashed[:, None], squash(z), z), sums.mass.shape
    zero, wx = jnp.where(draws == 0, w, 0), w * x

    def in_turns(terms: Array) -> Array:
        return terms.reshape(*terms.shape[:-1], -1, SCRAMBLES)

    terms = w * z, wx, wx * x, wx * x * x, wx * x * x * x, zero, wx * w, wx * wx
    signed = [jnp.where(counted, each, -jnp.inf) for each in (-draws, draws)]
    cells = ((squash(z) + 1) * (bins / 2)).astype(np.int32).clip(0, bins - 1)
    cells += bins * np.arange(p, dtype=np.int32)[:, None]
    mass = sums.mass.ravel().at[cells.ravel()].add((w - zero).ravel(), mode="promise_in_bounds")
    sums = sums._replace(
        powers=sums.powers + jnp.stack([in_turns(each).sum(-2) for each in terms]),
        weights=sums.weights + in_turns(jnp.stack([w, w * w, counted])).sum(-2),
        extremes=jnp.maximum(sums.extremes, jnp.stack([in_turns(s).max(-2) for s in signed])),
        mass=mass.reshape(p, bins),
    )
    if slots is None:
        return _add_to_tail(sums, logs, frame.tail_length)
    batches = sums.batches.at[:, jnp.pad(slots, (0, spare))]
    return sums._replace(batches=batches.add(x, mode="drop"))


def _read(values: dict[str, Array], name: str, places: Array) -> Array:
    flat = values[name].reshape(-1, values[name].shape[-1]).astype(float)
    first, *others = flat.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return first / jnp.sqrt(others[0]) / jnp.sqrt(others[1]) if others else first


def _add_to_tail(sums: Sums, logs: Array, length: Array) -> Sums:
    """Append those above the floor. When room runs short, keep the largest and raise the floor."""
    above, room = logs > sums.floor, len(sums.tail)
    ends = sums.filled + jnp.cumsum(above, dtype=np.int32)
    tail = sums.tail.at[jnp.where(above, ends - 1, room)].set(logs, mode="drop")

    def trimmed() -> tuple[Array, Array, Array]:
        ordered = -jnp.sort(-tail)
        kept = jnp.where(jnp.arange(room) < length, ordered, -jnp.inf)
        return kept, ordered[length - 1], length

    full = ends[-1] + len(logs) > room
    tail, floor, filled = lax.cond(full, trimmed, lambda: (tail, sums.floor, ends[-1]))
    return sums._replace(tail=tail, floor=floor, filled=filled)


class Tally:
    """The host's totals, in `sums`. It lends empty ones to devices, and takes them back filled."""

    def __init__(self, frame: Frame, bins: int, chains: int | None) -> None:
        self.frame, self._bins, self.chains = frame, bins, chains
        self.sums = _empty(len(frame.origin), bins, chains or 0, 0, np)
        self.draws = 0  # which the caller counts
        self.batch = 1  # sweeps
        self._lock = threading.Lock()

    def expect(self, draws: int) -> None:
        """Double the batches of chains until so many more draws fit."""
        while self.chains and (self.draws + draws) // self.chains > BATCHES * self.batch:
            batches = self.sums.batches.reshape(-1, self.chains, BATCHES)
            pairs = batches[..., ::2] + batches[..., 1::2]
            batches = np.concatenate([pairs, np.zeros_like(pairs)], axis=-1)
            self.sums = self.sums._replace(batches=batches.reshape(self.sums.batches.shape))
            self.batch *= 2

    def lend(self, devices: Devices, chains: int, draws: int) -> Donated:
        """Empty sums, for so many chains and so many draws a call on each device."""
        wanted = max(_LEAST_TAIL, 1 << int(self.frame.tail_length).bit_length())
        shape = len(self.frame.origin), self._bins, chains, 0 if chains else 2 * wanted + 2 * draws
        with in_precision():
            rows = shard(np.zeros(len(devices)), devices)
            return Donated(program_on(devices, _empty_on_device, shape, rows)(rows))

    def collect(self, lent: Donated, devices: Devices, chains: list[int] | None = None) -> None:
        """`chains` are the numbers of those on the devices, without any padding at their end."""
        with in_precision():
            new = gather(lent.value, devices)
        with self._lock:
            old, p = self.sums, len(self.frame.origin)
            if chains:
                batches = new.batches.swapaxes(0, 1).reshape(p, -1, BATCHES)[:, : len(chains)]
                old.batches.reshape(p, -1, BATCHES)[:, chains] += batches
            self.sums = old._replace(
                powers=old.powers + new.powers.sum(0),
                weights=old.weights + new.weights.sum(0),
                extremes=np.maximum(old.extremes, new.extremes.max(0)),
                mass=old.mass + new.mass.sum(0),
                tail=np.sort(np.append(old.tail, new.tail))[-int(self.frame.tail_length) :],
            )

    def add_from_host(self, values: dict[str, np.ndarray], logs: np.ndarray) -> None:
        """The run's next draws, which are already here, laid out as in a `Sample`."""
        draws, chains = len(logs), self.chains or 0
        self.expect(draws)
        with in_precision():
            devices = (jax.local_devices()[0],)
            sums, frame = self.lend(devices, chains, _PIECE), replicate(self.frame, devices)
            names = {name for each in self.frame.places for name in each}
            for start in range(-(self.draws % SCRAMBLES), draws, _PIECE):
                t = np.arange(start, start + _PIECE)
                taken, slots = t.clip(0, draws - 1), None
                if chains:
                    chain, sweep = np.divmod(t, max(draws // chains, 1))
                    slots = chain * BATCHES + (self.draws // chains + sweep) // self.batch
                    slots[(t < 0) | (t >= draws // chains * chains)] = chains * BATCHES
                some = {name: np.moveaxis(values[name][taken], 0, -1) for name in names}
                parts = some, np.where(t == taken, logs[taken], -np.inf), slots
                arguments = sums, jax.tree.map(lambda leaf: leaf[None], parts), frame
                sums = Donated(program_on(devices, _add_piece, (), *arguments)(*arguments))
        self.collect(sums, devices, list(range(chains)))
        self.draws += draws


def _empty(p: int, bins: int, chains: int, tail: int, xp: Any) -> Sums:
    return Sums(
        powers=xp.zeros((8, p, SCRAMBLES)),
        weights=xp.zeros((3, SCRAMBLES)),
        extremes=xp.full((2, p, SCRAMBLES), -np.inf, float),
        mass=xp.zeros((p, bins)),
        batches=xp.zeros((p, chains * BATCHES)),
        tail=xp.full(tail, -np.inf, float),
        floor=xp.full((), -np.inf, float),
        filled=xp.zeros((), np.int32),
    )


def _empty_on_device(p: int, bins: int, chains: int, tail: int, _: Array) -> Sums:
    return _empty(p, bins, chains, tail, jnp)


def _add_piece(sums: Sums, piece: tuple[Any, ...], frame: Frame) -> Sums:
    return add(sums, frame, *piece)
