"""Rebuild the papers' tables and figures.

A study is a module whose `run(quick=False, data=())` yields titled tables, figures and remarks.
`data` holds the paths that the user names; the module's docstring says what they must contain.
"""

import argparse
import pkgutil
import re
import sys
from importlib import import_module
from pathlib import Path

import pandas as pd

import jaxsur

_HERE = Path(__file__).parent
STUDIES = [each.name for each in pkgutil.iter_modules([str(_HERE)]) if each.name[0] != "_"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m replicate", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--data", nargs="+", type=Path, default=[], help="files for one study")
    parser.add_argument("--quick", action="store_true", help="few draws: check that it runs")
    parser.add_argument("--out", type=Path, default=_HERE / "results", help="where files go")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study {', '.join(sorted(unknown))}; choose from {', '.join(STUDIES)}")
    if options.data and len(options.studies) != 1:
        parser.error("--data needs exactly one study")
    options.out.mkdir(parents=True, exist_ok=True)
    for study in options.studies or STUDIES:
        print(f"\n== {study}")
        for title, item in import_module(f"replicate.{study}").run(options.quick, options.data):
            stem = options.out / f"{study}-{re.sub(r'[^a-z0-9]+', '-', title.lower())[:60]}"
            if isinstance(item, pd.DataFrame):
                item.to_csv(f"{stem}.csv")
                item = item.to_string(float_format="{:.4g}".format, na_rep="-")
            elif not isinstance(item, str):
                item.savefig(f"{stem}.png", dpi=120)
                item = f"Written to {stem}.png"
            print(f"\n{title}\n{item}", flush=True)


if __name__ == "__main__":
    try:
        main()
    except (jaxsur.JaxsurError, OSError) as error:
        sys.exit(f"replicate: {error}")
