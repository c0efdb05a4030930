"""JAX's compilation cache, in a directory that only its user can write to."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled samplers on disk, so that later processes start sooner.

    Call it before the first fit; it holds for all of JAX in this process. The default directory is
    `JAXSUR_CACHE_DIR`, or else the user's cache directory. Returns the directory, or None, with
    the cache left off, if it cannot be written or if others can write to it: its files are code.

    >>> jaxsur.enable_compilation_cache("compiled").name  # doctest: +SKIP
    'compiled'
    >>> jaxsur.enable_compilation_cache(jaxsur.__file__) is None  # not a directory
    True
    """
    import jax
    from platformdirs import user_cache_path

    try:
        chosen = directory or os.environ.get("JAXSUR_CACHE_DIR") or user_cache_path("jaxsur", False)
        path = Path(chosen).expanduser().resolve()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):  # the second where there is no home directory
        return None
    exposed = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    if exposed or not os.access(path, os.W_OK | os.X_OK):
        return None
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return path


def despite_cache_faults(compile_program: Callable[[], Any]) -> Any:
    """Compile, replacing a damaged entry of the cache, or giving up a cache that does not work.

    JAX writes an entry in place, so a kill can leave half of one, of which it would warn for ever.
    """
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    settings = jax.config.values
    if (directory := settings["jax_compilation_cache_dir"]) is None:
        return compile_program()
    jax.config.update("jax_raise_persistent_cache_errors", True)
    try:
        with suppress(Exception):
            return compile_program()
        with suppress(Exception):
            _remove_damaged(Path(directory))
            return compile_program()
    finally:
        name = "jax_raise_persistent_cache_errors"
        jax.config.update(name, settings[name])
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    try:
        return compile_program()
    except Exception:  # the fault is the program's
        jax.config.update("jax_compilation_cache_dir", directory)
        reset_cache()
        raise


def _remove_damaged(directory: Path) -> None:
    from jax._src.compilation_cache import decompress_executable

    for entry in directory.glob("*-cache"):
        try:
            whole = bool(decompress_executable(entry.read_bytes()))
        except Exception:  # of whichever compression JAX uses
            whole = False
        if not whole:
            entry.unlink(missing_ok=True)
