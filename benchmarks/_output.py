"""One run of a group, as files: JSON, Markdown, and a PNG for each figure."""

import json
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd


class Report:
    """The files are rewritten with each addition, so that a failure loses nothing before it."""

    def __init__(self, folder: Path, group: str, quick: bool, machine: dict[str, Any]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.stem = folder / f"{group}-{datetime.now(UTC):%Y%m%dT%H%M%SZ}{'-quick' * quick}"
        self._record: dict[str, Any] = {"group": group, "quick": quick, "environment": machine}
        self._record |= {"tables": {}, "figures": {}}
        self._page = [f"# {group}", describe(machine)]
        if quick:
            self._page.append("**A quick run: it shows that the code runs, and measures nothing.**")

    def add(self, title: str, item: Any) -> str:
        """Record a table or a Matplotlib figure, and return its text for a terminal."""
        if isinstance(item, pd.DataFrame):
            if not isinstance(item.index, pd.RangeIndex):
                item = item.reset_index(names=item.index.name or "case")
            self._record["tables"][title] = json.loads(
                item.to_json(orient="records", double_precision=15)
            )
            shown = item.map(_cell)
            text, markdown = shown.to_string(index=False), _markdown(shown)
        else:
            path = Path(f"{self.stem}-{len(self._record['figures']) + 1}.png")
            item.savefig(path, dpi=120)
            self._record["figures"][title] = path.name
            text, markdown = str(path), f"![{title}]({path.name})"
        self._page += [f"## {title}", markdown]
        self._write()
        return text

    def fail(self, reason: str) -> None:
        self._record["failure"] = reason
        self._page.insert(1, f"**Failed.** {reason}")
        self._write()

    def _write(self) -> None:
        Path(f"{self.stem}.json").write_text(json.dumps(self._record, indent=2) + "\n", "utf-8")
        Path(f"{self.stem}.md").write_text("\n\n".join(self._page) + "\n", "utf-8")


def describe(machine: dict[str, Any]) -> str:
    return "; ".join(f"{name}: {value}" for name, value in machine.items())


def _cell(value: Any) -> str:
    if pd.isna(value):
        return "-"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    cells = ([re.sub(r"\s+", " ", str(c)).replace("|", r"\|") for c in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)
