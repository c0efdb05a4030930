"""Write a file so that a reader, or a crash, finds the old one or the new one and never a part."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PARTIAL = re.compile(r"\.(.+)\.[0-9a-f]{16}\.partial")
_LONGEST_STEM = 50  # characters, so that a name of four-byte ones still fits


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """An empty file beside `path` to write to, which replaces `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # renaming over /dev/null would destroy it
        raise OSError(f"Cannot write {os.fspath(path)}: it is a folder or a device, not a file.")
    partial = target.with_name(f".{target.name[:_LONGEST_STEM]}.{secrets.token_hex(8)}.partial")
    try:
        partial.touch(exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def partial_files(folder: Path) -> Iterator[tuple[Path, str]]:
    """The unfinished files in a folder, such as a kill leaves, each with its target's name."""
    for path in folder.iterdir():
        if found := _PARTIAL.fullmatch(path.name):
            yield path, found[1]
