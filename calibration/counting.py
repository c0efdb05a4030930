"""Run a design on its data sets, and count what happened."""

import re
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

import jaxsur

RIGHT_TARGET, COVERAGE_TARGET, ALARM_TARGET = 0.95, 0.91, 0.02
_ATTEMPTS = 200  # data sets simulated for each one kept, at most


@dataclass
class Outcome:
    """What one data set showed."""

    faults: list[str] | None = None  # against the reference; None if there was none
    covered: list[bool] = field(default_factory=list)  # by 95% interval
    widths: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    refusal: str | None = None  # the error that jaxsur raised
    seed: int = 0

    @property
    def quietly_wrong(self) -> bool:
        """A warning about several modes describes the posterior, and excuses no wrong table."""
        return bool(self.faults) and all(re.search(r"\bmodes\b", each) for each in self.warnings)


def outcome(table: pd.DataFrame, truth: Mapping[str, float], faults: list[str] | None) -> Outcome:
    """With the 95% intervals of the rows of a summary whose true values are given."""
    low, high = table.loc[list(truth), ["q2.5", "q97.5"]].to_numpy().T
    values = np.array(list(truth.values()))
    return Outcome(faults, ((low < values) & (values < high)).tolist(), (high - low).tolist())


@dataclass(frozen=True)
class Design:
    """`trial` simulates a data set and fits it with a seed, or returns None to pass it over."""

    name: str
    trial: Callable[[np.random.Generator, int], Outcome | None]
    data_sets: int
    kind: Literal["friendly", "unfriendly", "multimodal"]
    must_cover: bool = False
    shape: str = ""  # designs that name the same shape share their compiled programs
    must_not_cover: bool = False  # of a wrong model: it shows that the design is a hard one


def run(design: Design, data_sets: int) -> list[Outcome]:
    """A data set depends on the design's name and its own seed, so a longer run extends a short."""
    outcomes = []
    for seed in range(_ATTEMPTS * data_sets):
        rng = np.random.default_rng([zlib.crc32(design.name.encode()), seed])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jaxsur.JaxsurWarning)
            # Rows lost to lags, and cells to impute, are part of the designs.
            warnings.simplefilter("ignore", jaxsur.MissingDataWarning)
            try:
                result = design.trial(rng, seed)
            except jaxsur.JaxsurError as error:
                result = Outcome(refusal=f"{type(error).__name__}: {error}")
        if result is None:
            continue
        own = (each for each in caught if issubclass(each.category, jaxsur.JaxsurWarning))
        result.warnings, result.seed = list(dict.fromkeys(str(each.message) for each in own)), seed
        outcomes.append(result)
        if len(outcomes) == data_sets:
            return outcomes
    raise RuntimeError(f"{design.name} kept {len(outcomes)} of {seed + 1} data sets.")


def coverage(outcomes: Sequence[Outcome]) -> tuple[float, float]:
    """The share covered, and its standard error over data sets, whose intervals are dependent."""
    shares = [np.mean(each.covered) for each in outcomes if each.covered]
    if len(shares) < 2:
        return (shares[0] if shares else np.nan), np.nan
    return np.mean(shares), np.std(shares, ddof=1) / np.sqrt(len(shares))


def _of_kind(results: Mapping[Design, list[Outcome]], kind: str) -> list[Outcome]:
    return [each for design in results if design.kind == kind for each in results[design]]


def missed_targets(results: Mapping[Design, list[Outcome]]) -> list[str]:
    missed = []
    for design, outcomes in results.items():
        if count := sum(each.quietly_wrong for each in outcomes):
            missed.append(f"{design.name}: {count} wrong without a warning")
        if count := sum(each.refusal is not None for each in outcomes):
            missed.append(f"{design.name}: {count} refused")
        if design.must_cover and not (share := coverage(outcomes)[0]) >= COVERAGE_TARGET:
            missed.append(f"{design.name}: coverage is {share:.3f}, below {COVERAGE_TARGET}")
        if design.must_not_cover and not (share := coverage(outcomes)[0]) < COVERAGE_TARGET:
            missed.append(f"{design.name}: a wrong model covers {share:.3f}, so it tests nothing")
    multimodal, friendly = _of_kind(results, "multimodal"), _of_kind(results, "friendly")
    if (right := sum(each.faults == [] for each in multimodal)) < RIGHT_TARGET * len(multimodal):
        missed.append(f"{right} of {len(multimodal)} multimodal right, below {RIGHT_TARGET:.0%}")
    if (alarms := sum(bool(each.warnings) for each in friendly)) > ALARM_TARGET * len(friendly):
        missed.append(f"{alarms} of {len(friendly)} friendly warned, above {ALARM_TARGET:.0%}")
    return missed


def _cells(outcomes: Sequence[Outcome]) -> list[str]:
    judged = [each for each in outcomes if each.faults is not None or each.refusal]
    return [
        str(len(outcomes)),
        f"{sum(each.faults == [] for each in judged)} of {len(judged)}" if judged else "-",
        str(sum(each.quietly_wrong for each in judged)) if judged else "-",
        str(sum(bool(each.warnings) for each in outcomes)),
    ]


def _interval_cells(outcomes: Sequence[Outcome]) -> list[str]:
    covered = [hit for each in outcomes for hit in each.covered]
    if not covered:
        return ["-", "-", "-"]
    share, error = coverage(outcomes)
    width = np.median([width for each in outcomes for width in each.widths])
    shown = f"{share:.3f}" + ("" if np.isnan(error) else f" ({error:.3f})")
    return [f"{sum(covered)} of {len(covered)}", shown, f"{width:.3g}"]


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def row(design: Design, outcomes: Sequence[Outcome]) -> str:
    return _line([design.name, design.kind, *_cells(outcomes), *_interval_cells(outcomes)])


def markdown(results: Mapping[Design, list[Outcome]]) -> str:
    columns = ["design", "kind", "data sets", "right", "quietly wrong", "warned"]
    columns += ["covered", "coverage (se)", "median width"]
    lines = [_line(columns), _line(["---"] * len(columns))]
    lines += [row(design, outcomes) for design, outcomes in results.items()]
    for kind in ("friendly", "unfriendly", "multimodal"):
        if outcomes := _of_kind(results, kind):
            lines.append(_line(["**all**", kind, *_cells(outcomes), "-", "-", "-"]))
    return "\n".join(lines)
