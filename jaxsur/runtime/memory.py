"""How much memory is free, and the refusal of runs that need more."""

from contextlib import suppress
from pathlib import Path

import psutil

from jaxsur.errors import ResourceError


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
