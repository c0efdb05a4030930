"""The folder of a batch: whose it is, who is writing, and which blocks are finished."""

import errno
import hashlib
import json
import os
import secrets
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxsur._atomic import atomic_path, partial_files
from jaxsur._version import __version__
from jaxsur.errors import DataError, SpecificationError

_FORMAT, _VERSION = "jaxsur batch", 1
_RECORD, _LOCK, _BLOCKS = "run.json", ".jaxsur.lock", "blocks"
TABLES = ("summary.csv", "status.csv")
_ELSEWHERE = "Choose another --out."


class Folder:
    """Byte 0 of the lock file guards the record and the tables, and byte b guards block b.

    The system drops a process's locks when it dies, so that a kill leaves nothing to clear by hand.
    """

    def __init__(self, path: Path, lock: int) -> None:
        self.path, self._lock = path, lock
        self._new = False
        self.seed = 0
        self._run = ""
        self.began_with: Any = None  # the software, which other versions may take over from

    def begin(self, identity: dict[str, Any], seed: int | None, blocks: Iterable[int]) -> None:
        """Record a new run, or check that this is the one recorded; then claim the blocks."""
        with self.alone():
            record = _read_record(self.path)
            if record is None:
                self._new = True
                seed = secrets.randbits(32) if seed is None else seed
                record = {"format": _FORMAT, "version": _VERSION, "seed": seed, **identity}
                record["software"] = _software()
                _write(self.path / _RECORD, json.dumps(record, indent=2))
            for key, value in (identity if seed is None else {**identity, "seed": seed}).items():
                if record.get(key) != value:
                    raise SpecificationError(
                        f"{self.path} holds another run, which differs in its {key}; see {_RECORD} "
                        "there. Repeat that run's command to resume it, or choose another --out."
                    )
            self.seed, self._run = record["seed"], fingerprint(record)
            self.began_with = record.get("software")
            names = {self._block(number).name: number for number in blocks}
            if not all(_try_lock(self._lock, number) for number in names.values()):
                raise SpecificationError(
                    f"Another jaxsur batch is writing to {self.path}. Wait for it or stop it. "
                    "To share the work, give each process its own --shard I/N."
                )
            (self.path / _BLOCKS).mkdir(exist_ok=True)
            for path, target in (*partial_files(self.path), *partial_files(self.path / _BLOCKS)):
                if target in (*names, *TABLES, _RECORD):
                    path.unlink()

    def recorded(self, key: str) -> Any:
        """One entry of the identity of the run that is there, or None."""
        return (_read_record(self.path) or {}).get(key)

    def withdraw(self) -> None:
        """Forget a run that has only just been recorded, so that a corrected one can follow."""
        with self.alone():
            if self._new and not any((self.path / _BLOCKS).iterdir()):
                (self.path / _BLOCKS).rmdir()
                (self.path / _RECORD).unlink()

    @contextmanager
    def alone(self) -> Iterator[None]:
        while not _try_lock(self._lock, 0):
            time.sleep(0.05)
        try:
            yield
        finally:
            _try_lock(self._lock, 0, release=True)

    def _block(self, number: int) -> Path:
        return self.path / _BLOCKS / f"{number:06d}.json"

    def has(self, number: int) -> bool:
        return os.path.lexists(self._block(number))

    def write(self, number: int, results: list[dict[str, Any]]) -> None:
        check = fingerprint([self._run, number, results])
        _write(
            self._block(number),
            json.dumps({"check": check, "software": _software(), "members": results}),
        )

    def read(self, number: int) -> list[dict[str, Any]]:
        """The results of a block's members, each with the "version" of jaxsur that made it."""
        try:
            block = json.loads(self._block(number).read_bytes())
            if block["check"] == fingerprint([self._run, number, block["members"]]):
                made_by = block.get("software", self.began_with)["jaxsur"]
                return [member | {"version": made_by} for member in block["members"]]
        except (ValueError, KeyError, TypeError, RecursionError):
            pass
        raise DataError(
            f"{self._block(number)} is damaged, or from another run. Remove it and repeat the "
            "command, which fits those members again."
        )

    @contextmanager
    def table(self, name: str) -> Iterator[Any]:
        """A text file for one of the final tables. One that someone has edited is left alone."""
        target = self.path / name
        with atomic_path(target) as partial:
            with partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
                yield file
            if os.path.lexists(target) and _digest(target) != _digest(partial):
                raise DataError(
                    f"{target} is not what this run gives, so it may hold your changes. "
                    "Move it away and repeat the command."
                )


@contextmanager
def open_folder(name: str) -> Iterator[Folder]:
    path = Path(name)
    if os.path.lexists(path) and not path.is_dir():
        raise SpecificationError(f"{path} is not a folder. {_ELSEWHERE}")
    path.mkdir(parents=True, exist_ok=True)
    _read_record(path)  # before the lock file, so that a refusal leaves nothing behind
    lock = os.open(path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        yield Folder(path, lock)
    finally:
        os.close(lock)


def _software() -> dict[str, str]:
    return {"jaxsur": __version__, **{name: version(name) for name in ("jax", "numpy")}}


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _write(path: Path, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(f"{text}\n".encode())


def _read_record(folder: Path) -> dict[str, Any] | None:
    """The folder's record, or None if it holds no name that a batch would use."""
    # The record is looked for last, as another shard writes it first.
    taken = [name for name in (*TABLES, _BLOCKS, _RECORD) if os.path.lexists(folder / name)]
    if not taken:
        return None
    try:
        record = json.loads((folder / _RECORD).read_bytes())
    except (FileNotFoundError, IsADirectoryError, ValueError, RecursionError):
        record = None
    if isinstance(record, dict) and record.get("format") == _FORMAT:
        if record.get("version") != _VERSION:
            raise SpecificationError(
                f"{folder} has format version {record.get('version')!r}, but this jaxsur writes "
                f"{_VERSION}. Upgrade it, or choose another --out."
            )
        if isinstance(record.get("seed"), int):
            return record
    raise SpecificationError(
        f"{folder / taken[-1]} is not known to be from jaxsur batch, which will not overwrite it. "
        f"{_ELSEWHERE}"
    )


def _try_lock(descriptor: int, byte: int, *, release: bool = False) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, byte, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_UNLCK if release else msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            action = fcntl.LOCK_UN if release else fcntl.LOCK_EX | fcntl.LOCK_NB
            fcntl.lockf(descriptor, action, 1, byte)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            return False
        raise OSError(f"Cannot lock files in the folder: {error.strerror}. {_ELSEWHERE}") from None
    return True
