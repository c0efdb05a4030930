"""Worker threads, their progress bar, and the limit on BLAS's own threads."""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

from jaxsur.errors import SpecificationError
from jaxsur.runtime import cgroups
from jaxsur.runtime.settings import in_precision

_SECONDS_BEFORE_PROGRESS = 2.0
_POLL_SECONDS = 0.1


_cap: ContextVar[int | None] = ContextVar("threads", default=None)


def cores() -> int:
    """The cores that this process may keep busy."""
    return int(min(_visible_cores(), _most_threads()))


def capped() -> bool:
    """Whether more threads than `cores` would overstep a cap or a quota."""
    return _most_threads() < math.inf


@contextmanager
def at_most(threads: int | None) -> Iterator[None]:
    """Cap the threads of the work that this block starts."""
    token = _cap.set(threads)
    try:
        yield
    finally:
        _cap.reset(token)


def _visible_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _most_threads() -> float:
    given = str(_cap.get() or os.environ.get("JAXSUR_THREADS", "")).strip()
    if given and not (given.isdecimal() and len(given) < 19 and int(given)):
        raise SpecificationError(
            f"JAXSUR_THREADS must be a whole number of at least 1, not {given!r}. "
            "Correct it or unset it."
        )
    return min(int(given) if given else math.inf, _quota())


@cache
def _quota() -> float:
    quota = cgroups.cpu_quota()
    return math.ceil(quota) if quota < math.inf else quota


class Progress:
    """A bar, shown on request or, by default, after two seconds in a terminal or notebook."""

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
    """A count of finished units that worker threads add to, and a flag that tells them to stop."""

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
            with in_precision(), jax.default_device(device):
                return task()

        bar = Progress(self.unit, self.progress)
        pool = ThreadPoolExecutor(threads or cores(), thread_name_prefix="jaxsur")
        try:
            futures = [pool.submit(copy_context().run, run_one, task) for task in tasks]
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
