"""Every model family by every sampler that applies: speed, memory and error."""

import sys
import traceback
from collections.abc import Iterable

import pandas as pd

from benchmarks import _error, _plots, bayesm, measure
from benchmarks._families import FAMILIES, SAMPLERS, Family
from benchmarks.measure import Effort, Profile, Tables
from jaxsur.runtime.threads import serial_blas

_REFERENCE_DRAWS = 200_000
_DEFAULT = [name for name in FAMILIES if name != "hierarchical-wishart"]  # that is its own group
_KEY = ["family", "sampler"]
_SPEED = ["draws", "seconds", "draws/s", "ESS/s", "× NUTS", "× bayesm"]
_COST = ["cold s", "warm s", "peak MB", "device MB"]
_ERROR = ["mean error / sd", "mean error / mcse", "sd error %", "sd error / mcse"]


def _profile(family: Family, sampler: str, quick: bool) -> Profile:
    effort = Effort.of(quick)
    effort = effort._replace(seconds=family.patience * effort.seconds)
    if sampler != "bayesm":
        return measure.in_new_process(measure.fit_profile, family.build, sampler, effort, quick)
    assert family.peer is not None
    return bayesm.profile(family.peer(), family.names, effort)


def _row(run: Profile, reference: pd.DataFrame, heavy: bool) -> dict[str, object]:
    with serial_blas():  # idle threads would spin into the next measurement
        found = _error.estimates(run.posterior, heavy)
    error = _error.error(found, reference)
    return {
        "draws": run.draws,
        "seconds": run.seconds,
        "draws/s": run.draws / run.seconds,
        "ESS/s": found["ess"].min(skipna=False) / run.seconds,
        "cold s": run.cold_seconds,
        "warm s": run.warm_seconds,
        "peak MB": run.peak_bytes / 1e6,
        "device MB": run.device_peak_bytes / 1e6,
        **dict(zip(_ERROR, error._replace(sd_share=100 * error.sd_share), strict=True)),
        "agrees": error.agrees,
    }


def run(quick: bool, families: Iterable[str] | None = None) -> Tables:
    rows: list[dict[str, object]] = []
    sources, notes = [], []
    for name in dict.fromkeys(families or _DEFAULT):
        family = FAMILIES[name]
        with serial_blas():
            draws = _REFERENCE_DRAWS // (5 if quick else 1)
            reference = family.reference(family.names, draws, family.heavy)
        sources.append(
            {
                "family": name,
                "problem": family.problem,
                "reference": family.source,
                "its ESS": reference["ess"].min(),
                "compared": "median, IQR / 1.35" if family.heavy else "mean, sd",
            }
        )
        excluded = {**({} if bayesm.version() else {"bayesm": bayesm.ABSENT}), **family.excluded}
        for sampler in SAMPLERS:
            key = {"family": name, "sampler": sampler}
            if sampler in excluded:
                notes.append(key | {"note": f"Not run: {excluded[sampler]}."})
                continue
            print(f"Timing {name} by {sampler} ...", file=sys.stderr)
            try:
                profile = _profile(family, sampler, quick)
            except Exception as error:  # the other measurements are worth keeping
                traceback.print_exc()
                notes.append(key | {"note": f"Failed: {error!r}"})
                rows.append(key | {"agrees": False})
                continue
            rows.append(key | _row(profile, reference, family.heavy))
            notes += [key | {"note": f"Warning: {text}"} for text in profile.warnings]

    table = pd.DataFrame(rows, columns=[*_KEY, *_SPEED, *_COST, *_ERROR, "agrees"])
    for label, peer in (("× NUTS", "nuts"), ("× bayesm", "bayesm")):
        speeds = table[table["sampler"] == peer].set_index("family")["ESS/s"]
        table[label] = table["ESS/s"] / table["family"].map(speeds)

    yield "Problems, and references that share no code with the samplers", pd.DataFrame(sources)
    yield "A whole warm fit of a second or more; the ESS is the smallest", table[_KEY + _SPEED]
    fewest = Effort.of(quick).fewest_draws
    yield f"The first and second fits of {fewest:,} draws in a new process", table[_KEY + _COST]
    yield "The worst parameter's errors against the reference", table[[*_KEY, *_ERROR, "agrees"]]
    if notes:
        yield "Samplers that do not apply, and warnings", pd.DataFrame(notes)
    yield "Speed", _plots.by_family(table, ["ESS/s", "draws/s"])
    yield "Cost", _plots.by_family(table, _COST if table["device MB"].any() else _COST[:-1])
    limits = dict.fromkeys(_ERROR[1::2], _error.LARGEST_GAP)
    yield "Error", _plots.by_family(table, _ERROR, limits)

    if not (differing := table[~table["agrees"]]).empty:
        pairs = ", ".join(differing["sampler"] + " on " + differing["family"])
        sys.exit(f"These failed or differ from the reference, so their speeds are void: {pairs}.")
