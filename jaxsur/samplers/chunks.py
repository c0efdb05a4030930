"""Chunks of independent draws on the devices."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxsur.kernels._elementary import fold_in
from jaxsur.samplers.devices import (
    Devices,
    deal,
    device_memory,
    each_of,
    gather,
    program_on,
    share,
)

_MOST_CHUNKS = 64  # in one call on an accelerator: arrays of four million values
_MEMORY_SHARE = 0.2  # of an accelerator's, for each of the two calls in flight

# (key, arguments, size) -> arrays whose last axis has `size` draws; "log_weight" is one of them.
ChunkKernel = Callable[[Array, Any, int], dict[str, Array]]


def _chunks(
    kernel: ChunkKernel, size: int, indices: Array, key: Array, arguments: Any
) -> dict[str, Array]:
    return each_of(lambda index: kernel(fold_in(key, index), arguments, size), indices)


class Chunks:
    """A kernel compiled and placed. A call makes `count` chunks: several on each accelerator."""

    def __init__(
        self, kernel: ChunkKernel, arguments: Any, size: int, key: np.ndarray, devices: Devices
    ) -> None:
        self._devices, self._shared = devices, share((key, arguments), devices)
        memory = device_memory(devices)
        width = 1 if memory is None else _MOST_CHUNKS
        while True:
            self._offsets = np.arange(len(devices) * width, dtype=np.uint32).reshape(-1, width)
            indices = deal(self._offsets, devices)
            self._draw = program_on(devices, _chunks, (kernel, size), indices, *self._shared)
            if memory is None or width == 1:
                break
            usage = self._draw.memory_analysis()
            room = _MEMORY_SHARE * memory / (usage.temp_size_in_bytes + usage.output_size_in_bytes)
            if room >= 1:
                break
            width = max(1, int(width * 2 ** math.floor(math.log2(room))))
        self.count = self._offsets.size

    def __call__(self, first: int, wanted: Callable[[str], bool]) -> list[dict[str, np.ndarray]]:
        made = self._draw(deal(self._offsets + np.uint32(first), self._devices), *self._shared)
        made = gather({k: v for k, v in made.items() if wanted(k)}, self._devices)
        return [{k: v[at] for k, v in made.items()} for at in np.ndindex(self._offsets.shape)]
