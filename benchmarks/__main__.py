"""Run groups of benchmarks. A group is a module whose `run(quick)` yields titled tables."""

import argparse
import json
import pkgutil
from datetime import UTC, datetime
from importlib import import_module
from pathlib import Path

import pandas as pd

from benchmarks.measure import environment

_SHARED = {"__main__", "bayesm", "measure", "problems"}
GROUPS = [
    each.name
    for each in pkgutil.iter_modules([str(Path(__file__).parent)])
    if each.name not in _SHARED and each.name[0] != "_"
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}")
    parser.add_argument("--quick", action="store_true", help="check that it runs; measure nothing")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"no group {', '.join(sorted(unknown))}; choose from {', '.join(GROUPS)}")

    machine = environment()
    print(", ".join(f"{name}: {value}" for name, value in machine.items()))
    folder = Path(__file__).parent / "results"
    folder.mkdir(exist_ok=True)
    for group in options.groups or GROUPS:
        stamp = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
        path = folder / f"{group}-{stamp}{'-quick' if options.quick else ''}.json"
        tables = {}
        record = {"group": group, "quick": options.quick, "environment": machine, "tables": tables}
        for title, table in import_module(f"benchmarks.{group}").run(options.quick):
            if not isinstance(table.index, pd.RangeIndex):
                table = table.reset_index(names=table.index.name or "case")
            text = table.to_string(index=False, float_format=_number, na_rep="-")
            print(f"\n{title}\n{text}", flush=True)
            tables[title] = json.loads(table.to_json(orient="records"))
            path.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        print(f"\nWritten to {path}")


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


if __name__ == "__main__":
    main()
