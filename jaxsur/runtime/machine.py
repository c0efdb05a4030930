"""The machine that a run uses: compiled programs, worker threads, memory and the progress bar."""

import os
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import jax
import psutil
from threadpoolctl import ThreadpoolController

from jaxsur.errors import ResourceError

# On a CPU, use whole AVX-512 registers, and keep a program on one thread: the workers fill the
# cores better than XLA's own splitting does. Other processors ignore these options.
_COMPILER_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_SECONDS_BEFORE_PROGRESS = 2.0
_POLL_SECONDS = 0.1

_compiling = threading.Lock()


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def program(function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any) -> Any:
    """`function(*static, *arguments)` compiled for the shapes of the arguments, once a process."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(map(_type, leaves))
    setting = jax.default_device.value, jax.enable_x64.value
    with _compiling:
        return _compile(function, static, structure, types, setting)


def _type(leaf: Any) -> jax.ShapeDtypeStruct:
    kind, sharding = jax.typeof(leaf), getattr(leaf, "sharding", None)
    if not isinstance(sharding, jax.sharding.NamedSharding):
        sharding = None
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding)


@lru_cache(maxsize=256)
def _compile(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    structure: Any,
    types: tuple[Any, ...],
    setting: Hashable,
) -> Any:
    jitted = jax.jit(partial(function, *static), compiler_options=_COMPILER_OPTIONS)
    return jitted.lower(*jax.tree.unflatten(structure, types)).compile()


def call(function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any) -> Any:
    """Run a `program` once, in float64, and return NumPy arrays."""
    with jax.enable_x64(True):
        return jax.device_get(program(function, static, *arguments)(*arguments))


class Progress:
    """A bar that is shown on request or, by default, to a watcher who has waited a while."""

    def __init__(self, unit: str, wanted: bool | None) -> None:
        self._unit, self._wanted, self._started = unit, wanted, time.monotonic()
        self._bar: Any = None

    def show(self, done: int, total: int) -> None:
        if self._bar is None and self._due(done, total):
            from tqdm import tqdm

            self._bar = tqdm(total=total, unit=f" {self._unit}", unit_scale=True)
        if self._bar is not None:
            self._bar.total = total
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _due(self, done: int, total: int) -> bool:
        if self._wanted is not None:
            return self._wanted
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        waited = time.monotonic() - self._started > _SECONDS_BEFORE_PROGRESS
        return watched and waited and 0 < done < total


class Work:
    """A count of finished units that worker threads add to, and their order to stop."""

    def __init__(self, total: int, unit: str, progress: bool | None) -> None:
        self.total, self.unit, self.progress = total, unit, progress
        self.done = 0
        self.stopped = False
        self._lock = threading.Lock()

    def add(self, count: int) -> None:
        with self._lock:
            self.done += count

    def run(self, tasks: Sequence[Callable[[], Any]], threads: int | None = None) -> list[Any]:
        """Run the tasks in float64, by default on all cores, and return their results.

        The calling thread only waits, so Ctrl-C reaches it at once, even during a compilation.
        """
        device = jax.default_device.value

        def run_one(task: Callable[[], Any]) -> Any:
            with jax.enable_x64(True), jax.default_device(device):
                return task()

        bar = Progress(self.unit, self.progress)
        pool = ThreadPoolExecutor(threads or cores(), thread_name_prefix="jaxsur")
        try:
            futures = [pool.submit(run_one, task) for task in tasks]
            while True:
                finished, pending = wait(futures, _POLL_SECONDS, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                bar.show(self.done, self.total)
                if not pending:
                    return [future.result() for future in futures]
        finally:
            self.stopped = True
            pool.shutdown(wait=False, cancel_futures=True)
            bar.close()


_blas_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_users = 0


@cache
def _blas_controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (JAX calls SciPy's LAPACK, which must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread while any fit runs: its idle threads spin and starve the workers."""
    global _blas_users
    with _blas_lock:
        if _blas_users == 0:
            _blas_limit.enter_context(_blas_controller().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.close()


def available_memory() -> int:
    """Free bytes, or a container's limit less this process's use where that is smaller."""
    free = psutil.virtual_memory().available
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limit = int((Path("/sys/fs/cgroup") / name).read_text())
            free = min(free, limit - psutil.Process().memory_info().rss)
    return int(free)


def require_memory(draws: int, bytes_per_draw: int) -> None:
    """Refuse a run whose draws would not fit."""
    needed = draws * bytes_per_draw
    if needed > 2**26 and needed > (free := available_memory()):
        raise ResourceError(
            f"{draws:,} draws need {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"are free. Ask for fewer than {free // bytes_per_draw:,} draws, or keep only "
            "some, as in fit(draws, keep=10_000)."
        )
