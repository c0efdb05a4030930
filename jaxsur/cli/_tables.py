"""The two tables that a finished batch gathers from its blocks."""

import csv
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from jaxsur.cli._folder import TABLES, Folder
from jaxsur.results.export.records import as_text

_STATUS = ("status", "seed", "method", "rows", "warnings", "error")


def status_of(result: dict[str, Any]) -> str:
    return "error" if result["error"] else "warning" if result["warnings"] else "ok"


def write_tables(folder: Folder, blocks: Sequence[int], key_names: Sequence[str]) -> Counter[str]:
    """Write them, holding one block at a time, and count the members by status."""

    def results() -> Iterator[dict[str, Any]]:
        return (result for number in blocks for result in folder.read(number))

    # Only members that were fitted by chains have r_hat.
    columns = list(dict.fromkeys(name for each in results() for name in each.get("columns", ())))
    mixed = len({each["version"] for each in results()}) > 1
    facts, header = (*_STATUS, "version") if mixed else _STATUS, list[str]()
    for name in key_names:
        while name in (*header, "parameter", *columns, *facts):
            name = f"by_{name}"
        header.append(as_text(name))
    counts: Counter[str] = Counter()
    with folder.table(TABLES[0]) as first, folder.table(TABLES[1]) as second:
        summary, status = (csv.writer(file, lineterminator="\n") for file in (first, second))
        summary.writerow([*header, "parameter", *columns])
        status.writerow([*header, *facts])
        for result in results():
            key = [as_text(part) for part in result["key"]]
            for name, *cells in result.get("summary", ()):
                own = dict(zip(result["columns"], cells, strict=True))
                summary.writerow([*key, as_text(name), *(own.get(each, "") for each in columns)])
            shown = result | {"status": status_of(result), "warnings": " ".join(result["warnings"])}
            status.writerow([*key, *(as_text(str(shown.get(name, ""))) for name in facts)])
            counts[status_of(result)] += 1
    return counts
