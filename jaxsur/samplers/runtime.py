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
    types = tuple(jax.typeof(leaf) for leaf in leaves)
    with _compiling:
        return _compile(function, static, structure, types, jax.default_device.value)


@lru_cache(maxsize=256)
def _compile(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    structure: Any,
    types: tuple[Any, ...],
    device: Hashable,
) -> Any:
    shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    jitted = jax.jit(partial(function, *static), compiler_options=_COMPILER_OPTIONS)
    return jitted.lower(*jax.tree.unflatten(structure, shapes)).compile()


def call(function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any) -> Any:
    """Run a `program` once, in float64, and return NumPy arrays."""
    with jax.enable_x64(True):
        return jax.device_get(program(function, static, *arguments)(*arguments))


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

    def run(self, tasks: Sequence[Callable[[], Any]]) -> list[Any]:
        """Run the tasks on all cores, in float64, and return their results.

        The calling thread only waits, so Ctrl-C reaches it at once, even during a compilation.
        """
        device = jax.default_device.value

        def run_one(task: Callable[[], Any]) -> Any:
            with jax.enable_x64(True), jax.default_device(device):
                return task()

        started, bar = time.monotonic(), None
        pool = ThreadPoolExecutor(cores(), thread_name_prefix="jaxsur")
        try:
            futures = [pool.submit(run_one, task) for task in tasks]
            while True:
                finished, pending = wait(futures, _POLL_SECONDS, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if bar is None and self._wants_bar(time.monotonic() - started):
                    from tqdm import tqdm

                    bar = tqdm(total=self.total, unit=f" {self.unit}", unit_scale=True)
                if bar is not None:
                    bar.update(self.done - bar.n)
                if not pending:
                    return [future.result() for future in futures]
        finally:
            self.stopped = True
            pool.shutdown(wait=False, cancel_futures=True)
            if bar is not None:
                bar.close()

    def _wants_bar(self, seconds: float) -> bool:
        if self.progress is not None:
            return self.progress
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return watched and seconds > _SECONDS_BEFORE_PROGRESS and 0 < self.done < self.total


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
            f"are free. Ask for fewer than {free // bytes_per_draw:,} draws."
        )
