"""What independent draws (`chunks`) and Markov chains (`chains`) share: a run, its keys, its store.

Programs have a fixed shape, so the number of draws never causes a compilation. Every key follows
from the seed and a chunk's or a sweep's number, so neither the threads' timing nor the number and
kind of devices changes a draw.
"""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from jaxsur.kernels._sobol import SCRAMBLES
from jaxsur.runtime.devices import Devices, local_devices
from jaxsur.runtime.memory import require_memory

DEFAULT_CHAINS = 4
DEFAULT_WARMUP = 500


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
    even: bool = False  # whether independent draws come from scrambled Sobol points
    planned: int = 0  # the draws of the whole fit, if this is only a first round
    threads: int | None = None  # the most, if the user caps them
    padded: bool = False  # whether a compilation would cost more than padded arrays do

    @property
    def scrambles(self) -> int | None:
        return SCRAMBLES if self.even else None

    @property
    def chain_count(self) -> int:
        return min(DEFAULT_CHAINS, self.draws) if self.chains is None else self.chains

    def key(self, *stream: int) -> np.ndarray:
        """A raw key. Stream () makes the draws that are kept; pilot runs take others."""
        return stream_key(self.seed, stream)


def stream_key(seed: int, stream: tuple[int, ...] = ()) -> np.ndarray:
    return np.random.SeedSequence(seed, spawn_key=stream).generate_state(2)


class Store:
    """Arrays (..., draws) that threads fill; the first result to arrive gives their shapes."""

    def __init__(self, draws: int) -> None:
        self.draws = draws
        self.arrays: dict[str, np.ndarray] = {}
        self._lock = threading.Lock()

    def write(self, start: int, parts: Mapping[str, np.ndarray]) -> None:
        with self._lock:
            if not self.arrays:
                # Two more values a draw: the weights, and their working copy.
                kinds = {name: held_as(part.dtype) for name, part in parts.items()}
                size = sum(v[..., :1].size * kinds[k].itemsize for k, v in parts.items()) + 16
                require_memory(self.draws, size)
                self.arrays = {
                    name: np.empty((*part.shape[:-1], self.draws), kinds[name])
                    for name, part in parts.items()
                }
        for name, part in parts.items():
            self.arrays[name][..., start : start + part.shape[-1]] = part


def held_as(dtype: np.dtype) -> np.dtype:
    return np.dtype(float if dtype.kind == "f" else dtype)


def draws_first(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.moveaxis(array, -1, 0) for name, array in arrays.items()}
