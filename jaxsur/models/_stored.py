"""The parts of a fit, from the document that `jaxsur.results.storage.saving` writes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsur.results.summaries.parameters import Block, _Correlations
from jaxsur.results.summaries.streaming import Totals
from jaxsur.runtime.health import WeightHealth
from jaxsur.runtime.sample import Sample
from jaxsur.spec.design import Design, read_only

Stored = Mapping[str, Any]


def design(stored: Stored) -> Design:
    """The arrays that were fitted, without the transforms that would extend them to new rows."""
    known = tuple(read_only(stored["matrices"][place]) for place in stored["matrix_of_equation"])
    xs, observed = known, stored["observed"]
    if observed is not None:
        xs = tuple(
            x if rows.all() else read_only(np.where(rows[:, None], x, 0.0))
            for x, rows in zip(known, observed.T, strict=True)
        )
    return Design(
        labels=tuple(stored["labels"]),
        responses=tuple(stored["responses"]),
        terms=tuple(map(tuple, stored["terms"])),
        y=read_only(stored["y"]),
        xs=xs,
        index=stored["index"],
        dropped=stored["dropped"],
        formulas=tuple(stored["formulas"]),
        entity=stored["entity"],
        time=stored["time"],
        weights=stored["weights"],
        observed=observed,
        imputable=stored["imputable"],
        known_xs=() if observed is None else known,
        kept=stored["kept"],
    )


def block(stored: Stored) -> Block:
    kind = _Correlations if stored["correlations"] else Block
    positions = {name: tuple(position) for name, position in stored["positions"].items()}
    return kind(stored["array"], stored["axes"], positions, stored["aliases"])


def sample(stored: Stored) -> Sample:
    if (totals := stored["totals"]) is not None:
        totals = Totals(
            draws=totals["draws"],
            positive=totals["positive"],
            health=totals["health"] and WeightHealth(*totals["health"]),
            moments=totals["moments"],
            frame=totals["frame"],
            mass=totals["mass"],
            zero=totals["zero"],
        )
    values, log_weights = stored["values"], stored["log_weights"]
    return Sample(values, log_weights, stored["chains"], stored["statistics"], totals=totals)
