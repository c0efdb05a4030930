"""Linux's limits on this process, as Slurm, Docker and Kubernetes set them.

A limit on any enclosing group binds too. psutil reads none of them, and joblib only the outermost.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The limit, the use and the prefix in memory.stat, in versions 2 and 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it. A container shows only some."""
    lines: list[str] = []
    with suppress(OSError, ValueError):
        lines = _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            mount, own = _MOUNT / controller if controllers else _MOUNT, Path(name.lstrip("/"))
            yield from (mount / part for part in (own, *own.parents) if ".." not in part.parts)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except (OSError, ValueError):
        return []


def cpu_quota() -> float:
    """How many cores' time the tightest group allows."""
    quota = math.inf
    for group in _groups("cpu"):
        older = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        with suppress(ValueError):  # no file, or "max"
            allowed, period = map(int, _words(group / "cpu.max") or older)
            quota = min(quota, allowed / period) if min(allowed, period) > 0 else quota
    return quota


def free_memory(own: int) -> float:
    """Bytes under the tightest limit. A group uses at least the `own` bytes of this process."""
    free = math.inf
    for group in _groups("memory"):
        for limit, use, prefix in _MEMORY_FILES:
            with suppress(ValueError, IndexError):
                words = _words(group / "memory.stat")
                counts = dict(zip(words[::2], words[1::2], strict=False))
                # The system gives up cached files before it refuses memory.
                cached = sum(int(counts.get(f"{prefix}{k}active_file", 0)) for k in ("", "in"))
                used = max(sum(map(int, _words(group / use))) - cached, own)
                free = min(free, int(_words(group / limit)[0]) - used)
    return max(free, 0)
