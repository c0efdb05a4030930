"""`jaxsur batch`: one model for each group of a table, or for each of many files."""

import argparse
import os
import re
import warnings
from collections.abc import Sequence
from typing import Any

from jaxsur._version import __version__
from jaxsur.cli import _dynamics, _extras, _files, _model, _read, _sampling
from jaxsur.cli._block import build, fit_block
from jaxsur.cli._folder import TABLES, Folder, fingerprint, open_folder
from jaxsur.cli._members import Member, read_members
from jaxsur.cli._output import say
from jaxsur.cli._tables import write_tables
from jaxsur.errors import JaxsurError, ResourceError, SpecificationError
from jaxsur.models._run import checked_run
from jaxsur.models.sem import SEM
from jaxsur.models.specification import Specification
from jaxsur.spec.arguments import whole
from jaxsur.spec.clusters import cluster_codes
from jaxsur.spec.files import Options

_MOST_SHOWN = 10  # errors; the status table has them all
_NO_EFFECT = ("seed", "progress", "threads")  # on results, but for the seed, which is kept apart
_EARLIER_DEFAULT = (
    "This run began when the default prior of a SEM was weak, and keeps that prior. "
    "For the present default, adaptive, choose another --out."
)


def register(commands: Any) -> None:
    about = "fit one model to each group of a table, or to each of many files"
    parser = commands.add_parser("batch", help=about, description=about)
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help="tables, as for fit; - for stdin")
    add("--out", required=True, metavar="DIR", help="the folder for results; repeat to resume")
    add(
        "--by",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="fit each group of rows that agree in these columns",
    )
    add("--block-size", type=int, default=32, metavar="N", help="members saved together: 32")
    add("--shard", type=_shard, default=(1, 1), metavar="I/N", help="do part I of N, from 1")
    _read.add_options(parser)
    _model.add_options(parser)
    _sampling.add_options(parser, seed=None)
    _sampling.add_bootstrap(parser)
    _extras.add_options(parser, hidden=True)
    parser.set_defaults(run=run)


def _shard(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not I/N with I from 1 to N, as in 2/8")
    return int(found[1]), int(found[2])


def run(arguments: argparse.Namespace) -> int:
    asked = ["--test"] * bool(arguments.test) + ["--effects"] * bool(arguments.effects)
    for flag in asked + _dynamics.flags_given(arguments):
        raise SpecificationError(
            f"batch keeps only each fit's summary, so it takes no {flag}. Use 'jaxsur fit' on one "
            "data set, or jaxsur.fit_many in Python."
        )
    specification = _model.specification(arguments)
    size = whole("--block-size", arguments.block_size, 1)
    seed = _checked_seed(specification.fit_options)
    if _files.flag_for(arguments.out):
        say(
            "warning",
            f"--out {arguments.out} writes a folder, not a file. The table of results is "
            f"{os.path.join(arguments.out, TABLES[0])}.",
        )
    _sampling.use_cache(arguments)
    key_names, members, data = read_members(arguments, specification.entity)
    model = _first_model(specification, members)
    blocks = {n + 1: members[n * size : (n + 1) * size] for n in range(-(-len(members) // size))}
    part, parts = arguments.shard
    mine = {number: blocks[number] for number in list(blocks)[part - 1 :: parts]}
    default_of_sem = isinstance(model, SEM) and "prior" not in specification.settings
    del model
    with open_folder(arguments.out) as folder:
        # A record names the prior of a SEM. One that does not is from when `Weak` was the default.
        earlier = default_of_sem and folder.recorded("model") == _model_fingerprint(specification)
        if default_of_sem and not earlier:
            specification = specification.with_prior("adaptive")
        identity = _reading(arguments) | _identity(specification, data, key_names, size)
        folder.begin(identity, seed, mine)
        if earlier:
            specification = specification.with_prior("weak")
            say("batch", _EARLIER_DEFAULT)
        if isinstance(began := folder.began_with, dict) and began.get("jaxsur") != __version__:
            say("batch", f"This run began with jaxsur {began.get('jaxsur')}. Its blocks are kept.")
        try:
            failed = _work(folder, specification, mine)
        except (SpecificationError, ResourceError):
            if parts == 1:
                folder.withdraw()
            raise
        with folder.alone():
            if waiting := sum(not folder.has(number) for number in blocks):
                print(
                    f"Shard {part}/{parts} is finished. Blocks left to other shards: {waiting:,}."
                )
                return int(failed > 0)
            counts = write_tables(folder, list(blocks), key_names)
    print(
        f"{len(members) - counts['error']:,} of {len(members):,} fitted, {counts['warning']:,} "
        f"with warnings; {counts['error']:,} failed. Seed {folder.seed}. "
        f"See {' and '.join(str(folder.path / name) for name in TABLES)}."
    )
    return int(counts["error"] > 0)


def _checked_seed(options: dict[str, Any]) -> int | None:
    seed, chains, warmup = map(options.get, ("seed", "chains", "warmup"))
    checked = checked_run(
        options.get("draws", 10_000), seed, chains, warmup, None, threads=options.get("threads")
    )
    return None if seed is None else checked.seed


def _first_model(specification: Specification, members: Sequence[Member]) -> Any:
    """A mistake such as a misspelt column is one error, before any folder is tied to it."""
    first = None
    for member in members:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                model = build(specification, member)
                if "cluster" in specification.fit_options:
                    cluster_codes(model, specification.fit_options["cluster"])
                return model
        except JaxsurError as error:
            first = first or f"{member.name}: {error}"
    raise SpecificationError(f"No member can be fitted. {first}")


def _reading(arguments: argparse.Namespace) -> dict[str, Any]:
    """The reading flags that were given. Without any, a record has nothing to say of them."""
    defaults = vars(Options())
    given = {
        key: sorted(set(value)) if isinstance(value, tuple) else value
        for key, value in vars(_read.options(arguments)).items()
        if value != defaults[key]
    }
    return {"reading flags": given or None}


def _model_fingerprint(specification: Specification) -> str:
    settings = specification.settings | ({"bootstrap": True} if specification.bootstraps else {})
    return fingerprint(sorted(item for item in settings.items() if item[0] != "fit"))


def _identity(
    specification: Specification, data: str, key_names: Sequence[str], size: int
) -> dict[str, Any]:
    """All that results depend on, but for the seed. The order of keys is not part of it."""
    options = sorted(specification.fit_options.items())
    return {
        "grouping": list(key_names),
        "model": _model_fingerprint(specification),
        "data": data,
        "options": {key: repr(value) for key, value in options if key not in _NO_EFFECT},
        "block size": size,
    }


def _work(folder: Folder, specification: Specification, blocks: dict[int, list[Member]]) -> int:
    """Fit the blocks that are not yet saved, and count the failures in all of them."""
    saved = {number for number in blocks if folder.has(number)}
    total, done = sum(map(len, blocks.values())), sum(len(blocks[number]) for number in saved)
    say("batch", f"{done:,} of {total:,} done; {'resuming' if saved else 'starting'}")
    failed = 0
    for number, members in blocks.items():
        if number not in saved:
            folder.write(number, fit_block(specification, members, folder.seed))
        for member, result in zip(members, folder.read(number), strict=True):
            failed += bool(result["error"])
            if result["error"] and failed <= _MOST_SHOWN:
                say("error", f"{member.name}: {result['error']}")
        if number not in saved:
            done += len(members)
            say("batch", f"{done:,} of {total:,} done" + f", {failed:,} failed" * (failed > 0))
    return failed
