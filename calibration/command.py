"""Count the wrong tables, the coverage and the false alarms of default fits."""

import argparse
import json
import multiprocessing
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path

from calibration import counting
from calibration.counting import Design, Outcome
from calibration.designs import DESIGNS


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    names = [design.name for design in DESIGNS]
    parser = argparse.ArgumentParser(
        prog="python -m calibration", description=__doc__, epilog=f"Designs: {', '.join(names)}"
    )
    add = parser.add_argument
    add("designs", nargs="*", metavar="DESIGN", help="names, or how they begin; by default all")
    size = parser.add_mutually_exclusive_group().add_argument
    size("--data-sets", type=int, metavar="N", help="for each design, in place of its own number")
    size("--quick", action="store_true", help="one data set each, to check that it runs")
    add("--workers", type=int, default=2, metavar="N", help="processes; 2 by default")
    add("--resume", action="store_true", help="keep the designs that an earlier run finished")
    add("--out", type=Path, default=Path(__file__).parent / "results", help="the results' folder")
    options = parser.parse_args(arguments)
    if options.workers < 1 or (options.data_sets is not None and options.data_sets < 1):
        parser.error("--data-sets and --workers must be at least 1")
    chosen = set()
    for start in options.designs or [""]:
        if not (found := {name for name in names if name.startswith(start)}):
            parser.error(f"no design begins with {start}; choose from {', '.join(names)}")
        chosen |= found
    options.designs = [design for design in DESIGNS if design.name in chosen]
    return options


def _run(options: argparse.Namespace, designs: list[Design]) -> dict[str, list[Outcome]]:
    """Each design is saved and printed as it finishes."""
    results = {}
    for design in designs:
        count = 1 if options.quick else options.data_sets or design.data_sets
        path, start = options.out / f"{design.name}-{count}.json", time.process_time()
        if options.resume and path.exists():
            outcomes = [Outcome(**each) for each in json.loads(path.read_text("utf-8"))]
        else:
            outcomes = counting.run(design, count)
            unfinished = path.with_suffix(".part")
            unfinished.write_text(json.dumps([asdict(each) for each in outcomes], indent=1))
            unfinished.replace(path)
        lines = [f"{counting.row(design, outcomes)} {time.process_time() - start:.0f} CPU-s"]
        for each in outcomes:
            alarms = each.warnings if design.kind == "friendly" else []
            if findings := [each.refusal] if each.refusal else [*(each.faults or []), *alarms]:
                lines.append(f"    seed {each.seed}: {findings[0]}")
        print("\n".join(lines), file=sys.stderr, flush=True)
        results[design.name] = outcomes
    return results


def main(arguments: Sequence[str] | None = None) -> None:
    options = _options(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    by_shape: dict[str, list[Design]] = {}
    for design in options.designs:
        by_shape.setdefault(design.shape or design.name, []).append(design)
    if options.workers == 1:
        parts = [_run(options, options.designs)]
    else:
        with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
            parts = list(pool.map(partial(_run, options), by_shape.values()))
    by_name = {name: outcomes for part in parts for name, outcomes in part.items()}
    results = {design: by_name[design.name] for design in options.designs}
    print(table := counting.markdown(results))
    if options.quick:
        print("\nA quick run shows that the battery runs, and measures nothing.")
        missed = [f"{name}: {each.refusal}" for name, (each,) in by_name.items() if each.refusal]
    else:
        (options.out / "table.md").write_text(table + "\n", "utf-8")
        missed = counting.missed_targets(results)
    if missed:
        sys.exit("\nMissed:\n" + "\n".join(f"- {each}" for each in missed))
