"""Random bits, the logarithm and the normal quantile, written so that XLA vectorises them.

On a CPU, XLA runs Threefry as a rolled loop and calls a scalar `log` for float64. Either one
stops a fused loop from vectorising, and together they are most of the cost of a posterior draw.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsur.kernels import _sobol

Result = TypeVar("Result")

_SPLIT_STREAM = np.uint32(2**32 - 1)
_SCRAMBLE_STREAM = np.uint32(2**32 - 2)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))

# Wichura (1988), algorithm AS 241: numerator and denominator of the rational approximation in
# the centre, the near tail and the far tail, highest power first.
# fmt: off
_NUMERATORS = (
    (2.5090809287301226727e+3, 3.3430575583588128105e+4, 6.7265770927008700853e+4,
     4.5921953931549871457e+4, 1.3731693765509461125e+4, 1.9715909503065514427e+3,
     1.3314166789178437745e+2, 3.3871328727963666080e+0),
    (7.74545014278341407640e-4, 2.27238449892691845833e-2, 2.41780725177450611770e-1,
     1.27045825245236838258e+0, 3.64784832476320460504e+0, 5.76949722146069140550e+0,
     4.63033784615654529590e+0, 1.42343711074968357734e+0),
    (2.01033439929228813265e-7, 2.71155556874348757815e-5, 1.24266094738807843860e-3,
     2.65321895265761230930e-2, 2.96560571828504891230e-1, 1.78482653991729133580e+0,
     5.46378491116411436990e+0, 6.65790464350110377720e+0),
)
_DENOMINATORS = (
    (5.2264952788528545610e+3, 2.8729085735721942674e+4, 3.9307895800092710610e+4,
     2.1213794301586595867e+4, 5.3941960214247511077e+3, 6.8718700749205790830e+2,
     4.2313330701600911252e+1, 1.0),
    (1.05075007164441684324e-9, 5.47593808499534494600e-4, 1.51986665636164571966e-2,
     1.48103976427480074590e-1, 6.89767334985100004550e-1, 1.67638483018380384940e+0,
     2.05319162663775882187e+0, 1.0),
    (2.04426310338993978564e-15, 1.42151175831644588870e-7, 1.84631831751005468180e-5,
     7.86869131145613259100e-4, 1.48753612908506148525e-2, 1.36929880922735805310e-1,
     5.99832206555887937690e-1, 1.0),
)
# fmt: on


def _threefry(key: Array, shape: tuple[int, ...], stream: ArrayLike) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al. 2011) of the counters (stream, 0), (stream, 1), ..."""
    size = math.prod(shape)
    if size > 2**32:
        raise ValueError(f"One key gives at most 2**32 variates, not {size}; split the key.")
    # `key_data` would read a raw key by the user's default generator.
    words = key if key.dtype == np.uint32 else jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), np.uint32)
    schedule = (words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA))
    high = jnp.full(shape, schedule[0] + jnp.asarray(stream, np.uint32))
    low = lax.iota(np.uint32, size).reshape(shape) + schedule[1]
    for group in range(5):
        for shift in _ROTATIONS[group % 2]:
            high = lax.add(high, low)
            left = lax.shift_left(low, np.uint32(shift))
            right = lax.shift_right_logical(low, np.uint32(32 - shift))
            low = lax.bitwise_xor(lax.bitwise_or(left, right), high)
        high = lax.add(high, schedule[(group + 1) % 3])
        low = lax.add(low, schedule[(group + 2) % 3] + np.uint32(group + 1))
    return high, low


@dataclass(frozen=True)
class EvenKey:
    """Stands in for a chunk's key while its kernel is traced, and hands out evenly spread variates.

    Each array with the chunk's draws last takes the next coordinates of the points, so a kernel
    should ask first for what matters most. All else is drawn from `key`.
    """

    key: Array
    uniforms: Array  # (coordinates, draws)
    normals: Array  # their quantiles
    taken: list[int]  # shared with the keys that are split off

    def take(self, pool: Array, shape: tuple[int, ...], random: Callable[..., Array]) -> Array:
        """The next rows of a pool, and `random(key, shape)` for what it cannot supply."""
        rows, first, size = math.prod(shape[:-1]), sum(self.taken), pool.shape[1]
        if shape[-1:] != (size,) or not (even := min(rows, len(pool) - first)):
            return random(self.key, shape)
        self.taken.append(even)
        variates = lax.slice_in_dim(pool, first, first + even)
        if even < rows:
            variates = jnp.concatenate([variates, random(self.key, (rows - even, size))])
        return variates.reshape(shape)

    def spread(self, used: Array) -> "EvenKey":
        """A key whose coordinates go to the `used` rows alone. The other rows get the median."""
        rows = jnp.maximum(jnp.cumsum(used) - 1, 0)

        def dealt(pool: Array, median: float) -> Array:
            taken = pool[: len(used)].at[rows].get(mode="promise_in_bounds")
            return jnp.where(used[:, None], taken, median)

        return replace(self, uniforms=dealt(self.uniforms, 0.5), normals=dealt(self.normals, 0))


def evenly(kernel: Callable[[Any], Result], key: Array, chunk: Array, size: int) -> Result:
    """`kernel(key)` for one chunk of a run, with variates from scrambled Sobol points."""
    taken: list[int] = []

    @jax.jit
    def given(uniforms: Array, normals: Array) -> Result:
        taken.clear()
        return kernel(EvenKey(fold_in(key, chunk), uniforms, normals, taken))

    # Tracing shows how many coordinates are needed, and then one loop can make them all.
    pool = jax.ShapeDtypeStruct((_sobol.DIMENSIONS, size), jax.dtypes.canonicalize_dtype(float))
    given.eval_shape(pool, pool)
    count = max(sum(taken), 1)
    seeds = _threefry(key, (count + 1, _sobol.SCRAMBLES), _SCRAMBLE_STREAM)
    uniforms = _uniform(_sobol.points(chunk, size, *seeds), np.uint32(2**31), pool.dtype)
    pools, unused = (uniforms, normal_quantile(uniforms)), ((0, _sobol.DIMENSIONS - count), (0, 0))
    return cast(Result, given(*(jnp.pad(each, unused) for each in pools)))


def plain(key: Array | EvenKey) -> Array:
    """A key that is an array, as `scan` and `vmap` need, and whose variates are random."""
    return key.key if isinstance(key, EvenKey) else key


def split(key: Array | EvenKey, count: int, stream: ArrayLike = _SPLIT_STREAM) -> Any:
    """`count` independent raw keys, (count, 2); each stream of a key gives others."""
    # Without the barrier XLA copies this arithmetic into every loop that uses one of the keys.
    keys = lax.optimization_barrier(jnp.stack(_threefry(plain(key), (count,), stream), axis=-1))
    return [replace(key, key=each) for each in keys] if isinstance(key, EvenKey) else keys


def fold_in(key: Array | EvenKey, index: Array | int) -> Array:
    """The raw key that `key` assigns to an index."""
    return jnp.asarray(split(plain(key), 1, index)[0])


def open_uniform(
    key: Array | EvenKey, shape: tuple[int, ...], dtype: DTypeLike, stream: ArrayLike | None = None
) -> Array:
    """Uniforms on a grid strictly inside (0, 1) and symmetric about 1/2.

    Different streams of one key are independent, which spares a `split` in a hot loop.
    """
    if isinstance(key, EvenKey) and stream is None:
        return key.take(key.uniforms, shape, partial(open_uniform, dtype=dtype)).astype(dtype)
    return _uniform(*_threefry(plain(key), shape, 0 if stream is None else stream), dtype)


def _uniform(high: Array, low: Any, dtype: DTypeLike) -> Array:
    if np.dtype(dtype) == np.float64:
        bits = (high.astype(np.uint64) << 20) | (low >> 12).astype(np.uint64)
        one_to_two = lax.bitcast_convert_type(bits | np.uint64(0x3FF << 52), np.float64)
        return one_to_two - (1 - 2.0**-53)
    one_to_two = lax.bitcast_convert_type((high >> 9) | np.uint32(0x7F << 23), np.float32)
    return (one_to_two - np.float32(1 - 2.0**-24)).astype(dtype)


def _positive_log(x: Array) -> Array:
    if x.dtype != np.float64:
        return jnp.log(x)
    # x = 2^e f with f in [1/√2, √2), and log f = 2 atanh((f - 1) / (f + 1)).
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    fraction = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    ratio = (fraction - 1) / (fraction + 1)
    square = ratio * ratio
    series = square * (2 / 21)
    for power in range(19, 1, -2):
        series = lax.mul(lax.add(series, np.float64(2 / power)), square)
    return exponent.astype(np.int32) * np.float64(math.log(2)) + ratio * (2 + series)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """`jnp.log`, to a few units in the last place."""
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), _positive_log(x), edge)


log.defjvps(lambda tangent, _, x: tangent / x)


def log_add(a: Array, b: Array) -> Array:
    """log(exp(a) + exp(b)), for a and b that are not both infinite."""
    return jnp.maximum(a, b) + log(1 + jnp.exp(-jnp.abs(a - b)))


def normal_quantile(p: Array) -> Array:
    """The standard normal quantile of p, for p strictly inside (0, 1)."""
    offset = p - 0.5
    depth = jnp.sqrt(-_positive_log(jnp.minimum(p, 1 - p)))
    central, near = jnp.abs(offset) <= 0.425, depth <= 5
    point = jnp.where(central, 0.180625 - offset * offset, depth - jnp.where(near, 1.6, 5.0))
    point = point.astype(p.dtype)

    def polynomial(table: tuple[tuple[float, ...], ...]) -> Array:
        values = []
        for row in np.asarray(table, p.dtype):
            value = lax.add(lax.mul(point, row[0]), row[1])
            for coefficient in row[2:]:
                value = lax.add(lax.mul(value, point), coefficient)
            values.append(value)
        return lax.select(central, values[0], lax.select(near, values[1], values[2]))

    factor = jnp.where(central, offset, jnp.sign(offset))
    return factor * polynomial(_NUMERATORS) / polynomial(_DENOMINATORS)
