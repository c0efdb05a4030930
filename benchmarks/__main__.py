"""Run groups of benchmarks: modules whose `run(quick)` yields titled tables and figures."""

import argparse
import os
import pkgutil
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from benchmarks import bayesm
from benchmarks._families import FAMILIES
from benchmarks._output import Report, describe
from benchmarks.measure import environment

_SHARED = {"__main__", "bayesm", "measure", "problems", "rival"}
GROUPS = [
    each.name
    for each in pkgutil.iter_modules([str(Path(__file__).parent)])
    if each.name not in _SHARED and each.name[0] != "_"
]


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}")
    parser.add_argument(
        "--families",
        nargs="+",
        choices=FAMILIES,
        metavar="FAMILY",
        help=f"limit the suite to any of {', '.join(FAMILIES)}",
    )
    parser.add_argument("--quick", action="store_true", help="check that it runs; measure nothing")
    results = Path(__file__).parent / "results"
    parser.add_argument("--out", type=Path, default=results, help="the folder for the results")
    options = parser.parse_args(arguments)
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"no group {', '.join(sorted(unknown))}; choose from {', '.join(GROUPS)}")
    options.groups = options.groups or (["suite"] if options.families else GROUPS)
    if options.families and "suite" not in options.groups:
        parser.error("--families belongs to the group suite; add it, or leave the families out")
    return options


def main(arguments: Sequence[str] | None = None) -> None:
    options = _options(arguments)
    machine = environment() | {"R": bayesm.version() or "absent"}
    print(describe(machine))
    failures = []
    for group in options.groups:
        report = Report(options.out, group, options.quick, machine)
        chosen = {"families": options.families} if group == "suite" else {}
        try:
            for title, item in import_module(f"benchmarks.{group}").run(options.quick, **chosen):
                print(f"\n{title}\n{report.add(title, item)}", flush=True)
        except (SystemExit, Exception) as error:  # the other groups are still worth running
            if not isinstance(error, SystemExit):
                traceback.print_exc()
            report.fail(str(error) or repr(error))
            failures.append(f"{group} failed: {error}")
        print(f"\nWritten to {report.stem}.json and .md")
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    # Or this process would take most of a GPU's memory from the ones that it starts.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    main()
