"""The design, the parameters' names and the draws, to and from a saved fit's document.

The keys are the format, which docs/reports.md describes. They are listed here, not taken from the
classes' fields, so that a new field cannot change the files.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxsur.results.summaries.parameters import Block, Correlations
from jaxsur.results.summaries.streaming import Totals
from jaxsur.runtime.health import WeightHealth
from jaxsur.runtime.sample import Sample
from jaxsur.spec.design import Design, read_only
from jaxsur.spec.factors import Factors

Stored = Mapping[str, Any]

_DESIGN = ("index", "entity", "time", "weights", "observed", "imputable", "kept", "dropped")
_DESIGN_TUPLES = ("labels", "responses", "formulas")
_FACTORS = ("absorbed", "groups")  # only where the model has them
_TOTALS = ("draws", "positive", "moments", "frame", "mass", "zero")


def write_fields(value: Any, plain: Iterable[str], tuples: Iterable[str] = ()) -> dict[str, Any]:
    """Some fields of `value` by name. Files hold its `tuples` as lists."""
    lists = {key: list(getattr(value, key)) for key in tuples}
    return lists | {key: getattr(value, key) for key in plain}


def read_fields(stored: Stored, plain: Iterable[str], tuples: Iterable[str] = ()) -> dict[str, Any]:
    return {key: stored[key] for key in plain} | {key: tuple(stored[key]) for key in tuples}


def write_design(design: Design) -> Stored:
    regressors = design.known_xs or design.xs
    distinct = {id(x): x for x in regressors}
    places = {key: place for place, key in enumerate(distinct)}
    factors = {key: _write_factors(each) for key in _FACTORS if (each := getattr(design, key))}
    return write_fields(design, ("y", *_DESIGN), _DESIGN_TUPLES) | {
        **factors,
        "terms": [list(terms) for terms in design.terms],
        "columns_of_terms": [
            {str(term): list(columns) for term, columns in spec.term_indices.items()}
            for spec in design.regressor_specs
        ],
        "matrices": list(distinct.values()),
        "matrix_of_equation": [places[id(x)] for x in regressors],
    }


def read_design(stored: Stored) -> Design:
    """The arrays that were fitted, without the transforms that would extend them to new rows."""
    known = tuple(read_only(stored["matrices"][place]) for place in stored["matrix_of_equation"])
    xs, observed = known, stored["observed"]
    if observed is not None:
        xs = tuple(
            x if rows.all() else read_only(np.where(rows[:, None], x, 0.0))
            for x, rows in zip(known, observed.T, strict=True)
        )
    return Design(
        terms=tuple(map(tuple, stored["terms"])),
        y=read_only(stored["y"]),
        xs=xs,
        known_xs=() if observed is None else known,
        **read_fields(stored, _DESIGN, _DESIGN_TUPLES),
        **{key: _read_factors(stored[key], stored["weights"]) for key in _FACTORS if key in stored},
    )


def _write_factors(factors: Factors) -> Stored:
    return write_fields(factors, ("codes",), ("names", "levels"))


def _read_factors(stored: Stored, weights: np.ndarray | None) -> Any:
    return Factors(weights=weights, **read_fields(stored, ("codes",), ("names", "levels")))


def write_block(block: Block) -> Stored:
    return {
        "array": block.key,
        "correlations": isinstance(block, Correlations),
        "axes": {name: list(labels) for name, labels in block.axes.items()},
        "positions": {name: list(position) for name, position in block.positions.items()},
        "aliases": block.aliases,
    }


def read_block(stored: Stored) -> Block:
    kind = Correlations if stored["correlations"] else Block
    positions = {name: tuple(position) for name, position in stored["positions"].items()}
    return kind(stored["array"], stored["axes"], positions, stored["aliases"])


def write_sample(sample: Sample) -> Stored:
    stored = write_fields(sample, ("values", "log_weights", "chains", "totals", "scrambles"))
    if (totals := sample.totals) is not None:
        health = totals.health and write_fields(totals.health, ("ess", "pareto_k", "weight_cv"))
        stored["totals"] = write_fields(totals, _TOTALS) | {"health": health and [*health.values()]}
    return stored | {"statistics": {key: float(value) for key, value in sample.statistics.items()}}


def read_sample(stored: Stored) -> Sample:
    if (totals := stored["totals"]) is not None:
        health = totals["health"] and WeightHealth(*totals["health"])
        totals = Totals(health=health, **read_fields(totals, _TOTALS))
    values, log_weights = stored["values"], stored["log_weights"]
    scrambles = stored.get("scrambles")  # which a fit of random draws may lack
    chains, statistics = stored["chains"], stored["statistics"]
    return Sample(values, log_weights, chains, statistics, totals=totals, scrambles=scrambles)
