"""How much memory is free, and the refusal of runs that need more."""

from pathlib import Path

import psutil

from jaxsur.errors import ResourceError
from jaxsur.runtime import cgroups


def available_memory() -> int:
    """The machine's free bytes, or those of the job or container if they are fewer."""
    own = psutil.Process().memory_info().rss
    return int(min(psutil.virtual_memory().available, cgroups.free_memory(own)))


def share_of_mappings() -> float:
    """How many memory mappings the process has, of those that Linux allows it; elsewhere zero."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def require_memory(draws: int, bytes_per_draw: int) -> None:
    """Refuse a run whose draws would not fit."""
    needed = draws * bytes_per_draw
    if needed > 2**26 and needed > (free := available_memory()):
        raise ResourceError(
            f"{draws:,} draws need {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"are free. Ask for fewer than {free // bytes_per_draw:,} draws, or keep only "
            "some, as in fit(draws, keep=10_000)."
        )
