"""Run the manual's examples."""

import argparse
import sys
from pathlib import Path

from docs.tools import examples, pages

parser = argparse.ArgumentParser()
parser.add_argument("--update", nargs="*", metavar="PAGE", required=True)
failed = False
for name in parser.parse_args().update or pages.all_pages():
    page = Path(name) if Path(name).is_file() else pages.DOCS / f"{Path(name).stem}.md"
    outcome = examples.run(page)
    page.write_text(pages.with_outputs(page.read_text("utf-8"), outcome.printed), "utf-8")
    for figure, image in outcome.figures.items():
        (pages.DOCS / "figures").mkdir(exist_ok=True)
        (pages.DOCS / "figures" / figure).write_bytes(image)
    print(*outcome.problems or [f"{page.name}: ok"], sep="\n", flush=True)
    failed |= bool(outcome.problems)
sys.exit(failed)
