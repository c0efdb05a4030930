"""Sobol points under independent nested scrambles (Owen 1995), by Burley's (2020) hashing.

Draw t of a run is point t // SCRAMBLES of scramble t % SCRAMBLES. So any number of draws holds the
start of each scramble, and the scrambles' estimates differ by their Monte Carlo errors. All words
here have their bits reversed, which lets a carry reach the digits that follow it.
"""

from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SCRAMBLES = 32
DIMENSIONS = 1024
_BITS = 32
_IN_ORDER = 16  # leading dimensions, all of whose pairs are evenly spread


@cache
def directions(dimensions: int) -> np.ndarray:
    """(dimensions, bits): what each bit of a point's index adds to each coordinate."""
    lines = Path(__file__).with_suffix(".txt").read_text(encoding="ascii").splitlines()
    lines = [line for line in lines if line[0] != "#"][: dimensions - 1]
    rows = [[1] * (_BITS + 1), *(list(map(int, line.split())) for line in lines)]
    polynomials, degrees = np.array([(row[0], len(row) - 1) for row in rows]).T
    numbers = np.array([row[1:] + [0] * (_BITS + 1 - len(row)) for row in rows])
    for b in range(1, _BITS):  # Bratley and Fox's (1988) recurrence
        late, back = np.flatnonzero(degrees <= b), np.arange(1, b + 1)
        spare = degrees[late, None] - back
        terms = (numbers[late][:, b - back] << back) * (
            polynomials[late, None] >> spare.clip(0) & 1
        )
        oldest = numbers[late, b - degrees[late]]
        numbers[late, b] = np.bitwise_xor.reduce(terms * (spare >= 0), axis=1) ^ oldest
    return np.asarray(_reversed((numbers << np.arange(_BITS)[::-1]).astype(np.uint32)))


@cache
def _dealt() -> np.ndarray:
    """(DIMENSIONS, SCRAMBLES): each row is a hand of dimensions from its own octave.

    Some pairs of late dimensions are far from even. Were they the same in all scrambles, a quantity
    that rests on such a pair would be estimated much worse than from random points.
    """
    dealt, rng = np.tile(np.arange(DIMENSIONS)[:, None], SCRAMBLES), np.random.default_rng(0)
    for start in 2 ** np.arange(_IN_ORDER.bit_length() - 1, DIMENSIONS.bit_length() - 1):
        dealt[start : 2 * start] = rng.permuted(dealt[start : 2 * start], axis=0)
    return dealt


def _hands(words: Array) -> Array:
    """The row of `_dealt` for each coordinate, given a random word for each.

    Two hands may still hold several uneven pairs. So that no two coordinates get them in every run,
    the high bits of each octave's first word reorder the octave.
    """
    rows = np.arange(len(words), dtype=np.uint32)
    starts = np.array([1 << max(row.bit_length() - 1, 0) for row in range(len(words))], np.uint32)
    masks = np.where(rows < _IN_ORDER, 0, starts - 1).astype(np.uint32)
    first = words.at[np.minimum(starts, rows)].get(mode="promise_in_bounds")
    return (first >> (_BITS - DIMENSIONS.bit_length()) & masks) ^ rows


def _reversed(words: Array | np.ndarray) -> Array | np.ndarray:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        words = (words >> shift) & np.uint32(mask) | (words & np.uint32(mask)) << shift
    return words >> 16 | words << 16


def _scrambled(words: Array, offset: Array, factor: Array) -> Array:
    """Each bit is flipped by a hash of the lower ones, with Vegdahl's (2021) constants.

    A uniform `offset` makes the result exactly uniform.
    """
    words ^= words * np.uint32(0x3D20ADEA)
    words = (words + offset) * (factor | 1)
    words ^= words * np.uint32(0x05526C56)
    return words ^ words * np.uint32(0x53A22864)


def points(chunk: Array, size: int, offsets: Array, factors: Array) -> Array:
    """The 32-bit fractions (coordinates, size) of one chunk of a run.

    `size` is a power of two, at least `SCRAMBLES`. The random words `offsets` and `factors` are
    (1 + coordinates, SCRAMBLES). The first of each shuffles the order, so that every k-th point is
    a fair sample too, and the other rows scramble the digits.
    """
    count = size // SCRAMBLES
    if count * SCRAMBLES != size or count.bit_count() != 1:
        raise ValueError(f"A chunk of {size} draws does not divide among the scrambles.")
    varying, hands = count.bit_length() - 1, _hands(factors[1:, 0])
    order = _reversed(chunk.astype(np.uint32) * count + lax.iota(np.uint32, count))
    order = _scrambled(jnp.asarray(order), offsets[0, 0], factors[0, 0])
    bits = (order[:, None] >> np.arange(_BITS, dtype=np.uint32)[::-1]) & 1  # (count, bits)
    table = directions(max(1 << (len(hands) - 1).bit_length(), _IN_ORDER))
    dealt = _dealt()[: len(table), None]
    # One lookup of whole rows, since looking up each direction by itself slows a draw by a tenth.
    rows = np.hstack([dealt.astype(np.uint32), *(table[dealt, b] for b in range(varying))])
    held = jnp.asarray(rows).at[hands].get(mode="promise_in_bounds")
    # The high bits of the index are the same throughout a chunk.
    shared = lax.reduce(table[:, varying:] * bits[0, varying:], np.uint32(0), lax.bitwise_xor, (1,))
    shared = shared.at[held[:, 0].astype(np.int32)].get(mode="promise_in_bounds")

    def words() -> Array:
        words = shared[:, None]
        for b in range(varying):
            words ^= held[:, 1 + b, None] * bits[:, b, None]
        return jnp.asarray(_reversed(_scrambled(words, offsets[1:, None], factors[1:, None])))

    # A branch that is always taken keeps XLA from fusing this loop with its neighbours on a CPU,
    # where the fused loop would not vectorise.
    always = lax.platform_dependent(cpu=lambda: chunk != np.uint32(2**32 - 1), default=lambda: True)
    made = lax.cond(always, words, lambda: jnp.zeros((len(hands), count, SCRAMBLES), np.uint32))
    return jnp.asarray(made).reshape(len(hands), size)
