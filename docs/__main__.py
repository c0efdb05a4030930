"""Run the manual's examples and build its site, in build/docs."""

import argparse
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from docs.tools import examples, pages


def _page(name: str) -> Path:
    for path in (Path(name), pages.DOCS / name, pages.DOCS / f"{name}.md"):
        if path.is_file():
            return path.resolve()
    raise argparse.ArgumentTypeError(f"there is no page {name}")


def _run(page: Path) -> examples.Outcome:
    start = time.perf_counter()
    outcome = examples.run(page)
    success = f"{page.name}: ok, {time.perf_counter() - start:.0f} s"
    print("\n".join(outcome.problems) or success, flush=True)
    return outcome


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m docs", description=__doc__)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--update",
        nargs="*",
        type=_page,
        metavar="PAGE",
        help="write the outputs and figures into these pages (or all), and build no site",
    )
    mode.add_argument("--no-run", action="store_true", help="build from the pages' own outputs")
    options = parser.parse_args(arguments)

    chosen = [] if options.no_run else options.update or pages.all_pages()
    with ThreadPoolExecutor(2) as pool:
        outcomes = dict(zip(chosen, pool.map(_run, chosen), strict=True))
    failed = [page.name for page, outcome in outcomes.items() if outcome.problems]
    if options.update is not None:
        for page, outcome in outcomes.items():
            page.write_text(pages.with_outputs(page.read_text("utf-8"), outcome.printed), "utf-8")
            outcome.save_figures(pages.DOCS / "figures")
    else:
        from docs.tools import site  # it imports jaxsur, which is slow

        if site.build(outcomes):
            print(f"The site is {site.SITE / 'index.html'}")
        else:
            failed.append("the site")
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
