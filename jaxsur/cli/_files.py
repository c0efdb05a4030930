"""The files that a command writes beside its table."""

import argparse
import os
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

from jaxsur.cli._output import say
from jaxsur.errors import JaxsurError, SpecificationError

# What a name's ending promises, and how to get that or the nearest thing to it.
_ENDINGS = {
    ".nc .nc4 .netcdf .h5 .hdf5": "--out {name}",
    ".html .htm": "--report {name}",
    ".csv": "--format csv > {name}",
    ".json": "--format json > {name}",
    ".tex": "--format latex > {name}",
    ".txt .log": "--format table > {name}",
    ".md .rst .tsv .xlsx .xls .ods .dta .sav .rds .rdata .mat .parquet .feather": (
        "--format csv > {stem}.csv, and convert that table"
    ),
    ".pdf .doc .docx .odt .rtf .pptx": "--report {stem}.html, and print or convert that page",
    ".png .jpg .jpeg .svg .eps": "--report {stem}.html, which holds the plots",
    ".pkl .pickle .npy .npz .zip .gz .toml .yaml .yml .xml": "--out {stem}.nc, for jaxsur.load",
}
_WRITES = {"--out": "the saved fit in NetCDF", "--report": "an HTML page"}

Output = tuple[str | None, Callable[[str], object]]  # a file's name, and what writes it


def flag_for(name: str) -> str | None:
    """The flag that gives what a file's name promises, if its ending is a well-known one."""
    stem, ending = os.path.splitext(name)
    way = next((way for own, way in _ENDINGS.items() if ending.lower() in own.split()), None)
    return way and way.format(name=shlex.quote(name), stem=shlex.quote(stem))


def _warn_of_ending(flag: str, name: str) -> None:
    if flag in _WRITES and (way := flag_for(name)) not in (None, f"{flag} {shlex.quote(name)}"):
        ending = os.path.splitext(name)[1]
        say("warning", f"{flag} {name} writes {_WRITES[flag]}, not a {ending} file. Use {way}.")


def add_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE.html", help="also write a page with the plots")


def check(outputs: Iterable[tuple[str, str | None]], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file."""
    taken = {name: "an input" for name in inputs if name not in (None, "-")}
    for flag, name in outputs:
        if name is None:
            continue
        if name in ("", "-"):
            raise SpecificationError(f"{flag} needs the name of a file, not {name!r}.")
        target = Path(os.path.realpath(os.path.expanduser(name)))
        for other, role in taken.items():
            if _same(target, str(other)):
                raise SpecificationError(f"{flag} {name} is also {role}. Choose another name.")
        taken[str(target)] = f"given to {flag}"
        if problem := ("it names a folder" if name.endswith(os.sep) else _unwritable(target)):
            raise SpecificationError(f"Cannot write {flag} {name}: {problem}. Choose another path.")
        _warn_of_ending(flag, name)


def _same(target: Path, other: str) -> bool:
    try:
        return target.samefile(other)
    except OSError:
        return target == Path(os.path.realpath(other))


def _unwritable(target: Path) -> str | None:
    try:
        if target.exists() and not target.is_file():
            return "it is a folder or a device"
        if target.exists() and not os.access(target, os.W_OK):
            return "it is read-only"
        if not target.parent.is_dir():
            return f"there is no folder {target.parent}"
        with tempfile.TemporaryFile(dir=target.parent):
            return None
    except OSError as error:
        return error.strerror


def print_and_write(text: Callable[[], str], files: Iterable[Output]) -> int:
    """The exit status. A failure to print, or to write one file, costs none of the others."""
    stopped, status = None, 0
    try:
        print(text())
        sys.stdout.flush()
    except Exception as error:
        stopped = error
    for name, write in files:
        try:
            if name is not None:
                write(name)
        except (OSError, JaxsurError, MemoryError) as error:
            cause = getattr(error, "strerror", None) or str(error) or "Out of memory"
            say("error", f"{name} was not written: {cause.rstrip('.')}.")
            status = 1
    if stopped is not None:
        raise stopped
    return status
