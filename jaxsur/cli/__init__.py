"""The `jaxsur` command. Each module in `_COMMANDS` adds one subcommand with `register`."""

import argparse
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxsur._version import __version__
from jaxsur.cli import _batch, _classical, _demo, _fit, _predict, _summary
from jaxsur.cli._output import say
from jaxsur.errors import JaxsurError, JaxsurWarning, ResourceError, SamplingError, _suggest

__all__ = ["main"]

_COMMANDS = (_fit, _summary, _predict, _classical, _batch, _demo)


def _process() -> int:
    """`main` as a whole process, which need not collect the garbage of its imports or at exit."""
    gc.freeze()
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label must not cost the table
    try:
        status = _run(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        _discard_output()
        return 141
    except OSError as error:
        say("error", error)
        _discard_output()
        return 1
    except (SamplingError, ResourceError, MemoryError) as error:
        say("error", str(error) or "Out of memory.")
        return 1
    except JaxsurError as error:
        say("error", _with_flag(error))
        return 2
    except Exception as error:
        if os.environ.get("JAXSUR_DEBUG") == "1":
            raise
        say("error", f"{type(error).__name__}: {error} (JAXSUR_DEBUG=1 shows where.)")
        return 1
    return status


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        hint = ""
        if found := re.search(r"invalid choice: '(.*)' \(choose from (.*)\)", message):
            hint = _suggest(found[1], found[2].replace("'", "").split(", "))
        elif found := re.search(r"unrecognized arguments:.*? (-[\w-]+)", message):
            hint = _suggest(found[1], re.findall(r"--[\w-]+", self.format_help()))
        hint = hint if hint.startswith("Did") else f"See '{self.prog} --help'."
        say("error", f"{message}. {hint}")
        self.exit(2)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Refuse unknown options here, where the subcommand's own are known."""
        arguments, unknown = super().parse_known_args(args, namespace)
        # Before Python 3.12, an optional file that follows a flag is left over.
        late = len(unknown) == 1 and (unknown[0] == "-" or not unknown[0].startswith("-"))
        if late and getattr(arguments, "data", "") is None:
            vars(arguments)["data"] = unknown.pop()
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return arguments, unknown


def _run(argv: Sequence[str] | None) -> int:
    parser = _Parser(prog="jaxsur", description="Bayesian systems of regression equations.")
    parser.add_argument("--version", action="version", version=f"jaxsur {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.register(commands)
    try:
        arguments = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxsurWarning)
        # A full disk or a damaged entry costs a compilation and nothing else.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = _show_warning
        return arguments.run(arguments) or 0


def _show_warning(message: Warning | str, *args: Any, **options: Any) -> None:
    say("warning", message)


def _with_flag(error: JaxsurError) -> str:
    """The message, and the flag for the prior that it recommends, which it names last."""
    named = re.findall(r"priors\.(Weak|Adaptive)\(\)", str(error))
    return f"{error} On the command line: --prior {named[-1].lower()}." if named else str(error)


def _discard_output() -> None:
    """Python flushes stdout again at exit, and would report the same failure."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
